"""Simulated benches that are driven by hand, without the controller."""

import numpy as np

from backbench.controller.config import load_config
from backbench.drivers.sim.serial_line import SimLine
from backbench.firmware_interface.air_format import DELIMITER_RUNS_S, TIME_ZERO_S
from backbench.firmware_interface.link import TagLink
from backbench.firmware_interface.messages import Header, Schedule, TagSlot

RATE_HZ = 600_000
CLOCK_HZ = 16_000_000
TONE_HZ = 80_000
STILL = ("sim.doppler_hz=0", "sim.rician_k_db=100", "sim.max_clock_error=0")


def scene(*settings, name="pluto-1x1"):
    return load_config(name, [f"radio.sample_rate_hz={RATE_HZ}", *settings]).scene()


def frame(length_s, power_w=0.1, antennas=1):
    """A delimiter, then a carrier from the first antenna."""
    sent = np.zeros((antennas, round(length_s * RATE_HZ)), np.complex64)
    sent[0] = np.sqrt(power_w)
    runs = np.round(np.array(DELIMITER_RUNS_S) * RATE_HZ).astype(int)
    sent[0, : runs.sum()] *= np.repeat(np.arange(runs.size) % 2 == 0, runs)
    return sent


def schedule(world, index, mode, level, start_s, end_s, frames=1):
    """Give a tag one slot, timed from the frame's start, and return the link to it and its schedule."""
    half_period = CLOCK_HZ // TONE_HZ // 2
    header = Header(
        schedule_id=1,
        slot_count=1,
        metered_frames=frames,
        payload_bytes=8,
        lease_ms=60_000,
        bit_ticks=1600,
        tone0_half_period_ticks=half_period,
        tone1_half_period_ticks=half_period // 2,
    )
    ticks = (round((time_s - TIME_ZERO_S) * CLOCK_HZ) for time_s in (start_s, end_s))
    link = TagLink(SimLine(world, index), "tag")
    link.hello()
    plan = Schedule(header, (TagSlot(*ticks, mode, level),))
    link.stage(plan)
    link.commit(plan)
    return link, plan
