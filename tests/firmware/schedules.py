"""Schedules and sync patterns for the tests, in ticks of a 16 MHz tag."""

import numpy as np
import pytest

from backbench.firmware_interface.levels import FRONT_ENDS, default_levels
from backbench.firmware_interface.messages import UNSET_TAG_ID, Header, Identity, Mode, Schedule, TagSlot

CLOCK_HZ = 16_000_000
US, MS = 16, 16_000
IDENTITY = Identity(UNSET_TAG_ID, (1, 1), CLOCK_HZ, 16, 10, 2.5, 10_000, (0.05, 0.15, 0.35, 0.6))
IDENTITIES = {name: IDENTITY.with_levels(name, default_levels(name)) for name in FRONT_ENDS}
taps_only = pytest.mark.parametrize("front_end", ["taps"])  # For what no front end changes.
DELIMITER_US = (200, 100, 100, 300, 200, 100, 200)
_HEADER = {
    "schedule_id": 7,
    "metered_frames": 1,
    "payload_bytes": 8,
    "tone0_half_period_ticks": 100,
    "tone1_half_period_ticks": 80,
    "bit_ticks": 1600,
    "lease_ms": 5000,
}


def schedule_of(*slots, **header):
    """Each slot is (start, end, mode, level)."""
    fields = _HEADER | {"slot_count": len(slots)} | header
    return Schedule(Header(**fields), tuple(TagSlot(*slot) for slot in slots))


def random_schedule(rng, longest_ticks=2 * MS, **header):
    """Sixteen slots of every mode and level, with many of them as short and close as is allowed."""
    slots, end = [], 0
    for mode in rng.permutation([*Mode] * 3 + [Mode.PACKETS]):
        start = end + rng.choice([0 if end else 100 * US, 100 * US, rng.integers(100 * US, MS)])
        end = start + rng.choice([200 * US, rng.integers(200 * US, longest_ticks)])
        slots.append((int(start), int(end), int(mode), int(rng.integers(4))))
    return schedule_of(*slots, **header)


def delimiter_edges(zero, runs_us=DELIMITER_US):
    """Return the eight edges of a delimiter whose last rising edge is at `zero`."""
    edges = np.cumsum([0, *runs_us]) * US
    return edges - edges[-2] + zero


def send_frames(tag, count, period):
    """Lay delimiters ahead of the tag, and return their time zeros."""
    zeros = tag.now + 2 * MS + period * np.arange(count)
    tag.drive_sync(np.concatenate([delimiter_edges(zero) for zero in zeros]))
    return zeros


def run_frames(tag, count, period):
    zeros = send_frames(tag, count, period)
    tag.run(zeros[-1] + period - tag.now)
    return zeros


def period_of(schedule):
    """The shortest frame that holds the schedule and a delimiter."""
    return schedule.slots[-1].end_ticks + sum(DELIMITER_US[:-1]) * US


def activate(link, schedule):
    link.stage(schedule)
    link.commit(schedule)
    return schedule
