"""The round's third step: a plan as a frame, sent over and over, and all that came back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from backbench.common.units import ComplexArray
from backbench.controller.air.exchange import Air, Exchange
from backbench.controller.air.frame import Frame, Link, Window
from backbench.controller.air.receiver import SlotLayout
from backbench.controller.air.repeats import Heard, receive_repeats
from backbench.firmware_interface.messages import MIN_SLOT_S, Mode
from backbench.solver import Plan

_SHORTEST_DARK_S, _LONGEST_DARK_S = 1e-3, 12e-3
_DARK_SHARE_OF_LAG = 0.03


@dataclass(frozen=True)
class Echo:
    exchange: Exchange
    frames: int
    layouts: tuple[SlotLayout, ...]
    heard: list[Heard] | None  # for each slot; None if the capture is spoilt, or holds no frame


def data_frame(
    air: Air,
    delimiter_beam: ComplexArray,
    plan: Plan,
    links: Sequence[Link] = (),
    lags_s: Sequence[float] = (),
) -> Frame:
    """Each beam outlasts its tag's slot by a guard at both ends. A tag meters its wait and its own slot.

    A tag with a capacitor also meters a silence before and after those, to show what it stored meanwhile.
    """
    config, frame = air.config, air.new_frame(delimiter_beam)
    guard_s, frame.links = config.air.guard_s, dict(enumerate(links))
    slow = [slot.tag for slot in plan.slots if lags_s and lags_s[slot.tag]]
    room_s = (config.longest_frame_s - config.air.frame_s) / (len(slow) + 1) - 2 * guard_s
    dark_s = {tag: _dark_s(lags_s[tag], room_s) for tag in slow if room_s > 2 * MIN_SLOT_S}
    added_s = _watch_in_silence(frame, dark_s, guard_s)
    first_s = frame.length_s + guard_s
    for position, slot in enumerate(plan.slots):
        burst = frame.send(slot.tx_beam, slot.duration * config.usable_s + 2 * guard_s)
        level = int(np.abs(np.subtract(air.boards[slot.tag].rc_levels, slot.rc)).argmin())
        own = Window(burst.start_s + guard_s, burst.end_s - guard_s, Mode.PACKETS, level)
        frame.windows[slot.tag] += [Window(first_s, own.start_s), own] if position else [own]
        if slot.tag in dark_s:
            added_s += _watch_in_silence(frame, {slot.tag: dark_s[slot.tag]}, guard_s)
    frame.pause(config.air.frame_s + added_s - frame.length_s)
    return frame


def _dark_s(lag_s: float, room_s: float) -> float:
    return min(float(np.clip(_DARK_SHARE_OF_LAG * lag_s, _SHORTEST_DARK_S, _LONGEST_DARK_S)), room_s)


def _watch_in_silence(frame: Frame, dark_s: dict[int, float], guard_s: float) -> float:
    """Add a silence in which each of these tags meters for its time, up to its end. Return its length."""
    if not dark_s:
        return 0.0
    length_s = max(dark_s.values()) + 2 * guard_s
    frame.pause(length_s)
    for tag, window_s in dark_s.items():
        frame.windows[tag].append(Window(frame.length_s - guard_s - window_s, frame.length_s - guard_s))
    return length_s


def own_window(windows: Sequence[Window]) -> Window:
    return next(window for window in windows if window.mode == Mode.PACKETS)


def play(air: Air, plan: Plan, frame: Frame, frames: int) -> Echo:
    exchange = air.exchange(frame, capture=True, meter=True, frames=frames)
    layouts, heard = slot_layouts(air, plan, exchange), None
    if exchange.capture and not exchange.is_clipped and not exchange.is_overflowed:
        scale, config = air.front_end.rx_root_w_per_count, air.config
        rates = (config.radio.sample_rate_hz, config.air.carrier_offset_hz)
        heard = receive_repeats(exchange.capture.counts, scale, exchange.frame_samples, *rates, layouts)
    return Echo(exchange, frames, layouts, heard)


def slot_layouts(air: Air, plan: Plan, exchange: Exchange) -> tuple[SlotLayout, ...]:
    layouts = []
    for slot in plan.slots:
        own, header = own_window(exchange.frame.windows[slot.tag]), exchange.schedules[slot.tag].header
        layouts.append(
            SlotLayout(
                tag_id=air.config.tags[slot.tag].id,
                schedule_id=header.schedule_id,
                start_s=own.start_s,
                end_s=own.end_s,
                tones_hz=air.tones_hz(slot.tag, header),
                bit_rate_bps=air.tick_rate_hz(slot.tag) / header.bit_ticks,
                payload_bytes=header.payload_bytes,
                rx_beam=slot.rx_beam,
            )
        )
    return tuple(layouts)
