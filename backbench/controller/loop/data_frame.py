"""A plan as a frame, and the frame's slots as the receiver needs them."""

from __future__ import annotations

import numpy as np

from backbench.common.units import ComplexArray
from backbench.controller.air.exchange import Air, Exchange
from backbench.controller.air.frame import Frame, Window
from backbench.controller.air.receiver import SlotLayout
from backbench.firmware_interface.messages import Mode
from backbench.solver import Plan


def data_frame(air: Air, delimiter_beam: ComplexArray, plan: Plan) -> Frame:
    """Each beam outlasts its tag's slot by a guard at both ends. A tag meters its wait and its own slot."""
    config, frame = air.config, air.new_frame(delimiter_beam)
    guard_s, first_s = config.air.guard_s, frame.length_s + config.air.guard_s
    for position, slot in enumerate(plan.slots):
        burst = frame.send(slot.tx_beam, slot.duration * config.usable_s + 2 * guard_s)
        level = int(np.abs(np.subtract(air.boards[slot.tag].rc_levels, slot.rc)).argmin())
        own = Window(burst.start_s + guard_s, burst.end_s - guard_s, Mode.PACKETS, level)
        frame.windows[slot.tag] += [Window(first_s, own.start_s), own] if position else [own]
    frame.pause(config.air.frame_s - frame.length_s)
    return frame


def slot_layouts(air: Air, plan: Plan, exchange: Exchange) -> tuple[SlotLayout, ...]:
    layouts = []
    for slot in plan.slots:
        own, header = exchange.frame.windows[slot.tag][-1], exchange.schedules[slot.tag].header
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
