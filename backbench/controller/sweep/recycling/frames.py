"""One frame of the experiment on air: a steady beam, a source that alternates, and listeners that read."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from backbench.common.errors import InputError
from backbench.common.units import ComplexArray
from backbench.controller.air.exchange import Air, Exchange
from backbench.controller.air.frame import Window
from backbench.controller.config import Config
from backbench.controller.sounding.readings import IDLE_S
from backbench.controller.sweep.recycling.records import STEPS, Arm, Beam, Readings
from backbench.firmware_interface.air_format import DELIMITER_S
from backbench.firmware_interface.messages import Mode

_SETTLE_S = 1e-3  # five time constants of the slowest harvester that sounding takes for instant
_READING_S = 5e-3
_SHORTEST_READING_S = 0.5e-3
_LAGS_IN_STEP = 6
_LONGEST_STEP_S = 0.06  # Beyond this, a room drifts by more within a frame than the order cancels.
_LEAD_S = 2e-3  # The amplifier and the harvesters settle before the first step.
_POLL_S = 5e-3  # for each tag


def timing(config: Config, lag_s: float) -> tuple[float, float, float]:
    """Return a step's length, and when its reading starts and ends, for the slowest listener."""
    guard_s, settle_s = config.air.guard_s, max(_SETTLE_S, config.sounding.settle_s, config.air.guard_s)
    wanted_s = settle_s + max(_READING_S, config.sounding.reading_s) + guard_s
    wanted_s = max(wanted_s, min(_LAGS_IN_STEP * lag_s, _LONGEST_STEP_S))
    room_s = config.longest_frame_s - DELIMITER_S - _LEAD_S - 3 * guard_s
    step_s = min(wanted_s, room_s / (STEPS + 1))
    # The later a reading starts, the less it depends on the time constant being right.
    settle_s = min(max(settle_s, min(2 * lag_s, step_s / 3)), 0.8 * step_s)
    if step_s - settle_s - guard_s < _SHORTEST_READING_S:
        raise InputError(
            f"radio.sample_rate_hz: the radio's buffer holds {config.longest_frame_s:.2g} s at this rate, "
            f"too little for {STEPS} readings; lower it, sounding.settle_s or air.guard_s"
        )
    return step_s, settle_s, step_s - guard_s


def measure(
    air: Air,
    delimiter_beam: ComplexArray,
    weights: ComplexArray,
    beam: Beam,
    arm: Arm,
    order: str,
    zero_s: float,
) -> Iterator[Readings]:
    """Send one frame. The two arms differ only in the mode that the source is given for its A steps."""
    config, frame = air.config, air.new_frame(delimiter_beam)
    ids = [tag.id for tag in config.tags]
    source, listeners = ids.index(beam.source), [ids.index(one.tag) for one in beam.listeners]
    first_s = frame.send(weights, _LEAD_S + STEPS * beam.step_s).start_s + _LEAD_S
    edges_s = (first_s + beam.step_s * np.arange(STEPS + 1)).tolist()
    modes = {"A": Mode.TONE if arm == "answer" else Mode.ABSORB, "B": Mode.ABSORB}
    level = len(air.boards[source].levels) - 1
    for letter, start_s, end_s in zip(order, edges_s, edges_s[1:], strict=False):
        frame.windows[source].append(Window(start_s, end_s, modes[letter], level))
        for tag in listeners:
            frame.windows[tag].append(Window(start_s + beam.read_from_s, start_s + beam.read_until_s))
    room_s = config.longest_frame_s - frame.length_s
    frame.pause(max(min(room_s, IDLE_S), 2 * config.air.guard_s))
    before_s = air.on_air_s
    exchange = air.exchange(frame, capture=False, meter=True)
    repeats = (air.on_air_s - before_s - _POLL_S * len(ids)) / frame.length_s
    for tag in listeners:
        meters = exchange.meters[tag]
        yield Readings(
            beam=beam.beam,
            listener=ids[tag],
            arm=arm,
            time_s=max(air.now_s() - zero_s, 0.0),
            tx_power_w=float(np.vdot(weights, weights).real),
            order=order,
            harvested_w=tuple(air.boards[tag].harvested_w(meter) or 0.0 for meter in meters),
            samples=tuple(meter.samples for meter in meters),
            fault=_fault(exchange, source, tag, repeats),
        )


def _fault(exchange: Exchange, source: int, listener: int, repeats: float) -> str | None:
    meters = exchange.meters[listener]
    if not meters or not all(meter.samples for meter in meters):
        return "listener out of sync"
    # A source that missed a repeat may have been silent in the very one that the listener read.
    heard, listener_heard = (exchange.states[tag].delimiters for tag in (source, listener))
    if (
        not exchange.meters[source]
        or exchange.states[source].cut_frames
        or heard < min(listener_heard, repeats)
    ):
        return "source out of sync"
    return "listener's ADC clipped" if any(meter.clipped_samples for meter in meters) else None
