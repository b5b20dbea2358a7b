"""The levels that the chip makes by pulse width: its pin edges against what its handshake reports."""

from contextlib import closing

import numpy as np
import pytest

from backbench.firmware_interface.messages import Mode
from tests.firmware import toolchain
from tests.firmware.emulated_tag import EmulatedTag, linked
from tests.firmware.schedules import IDENTITIES, MS, activate, run_frames, schedule_of

pytestmark = pytest.mark.parametrize("front_end", ["on-off", "three-state"])
# The default tones, as the host sets them for clocks that are right, 1.5% slow and 1.5% fast.
HALF_PERIODS = (100, 80, 99, 79, 101, 81)
OWN_RC_LEVELS = {
    "on-off": "0.002 0.01 0.02 0.033 0.05 0.07 0.1 0.13 0.17 0.2 0.25",
    "three-state": "0.01 0.03 0.05 0.08 0.15 0.2 0.35 0.6 0.8 0.9 1",
}


def measured_levels(tag, link, half_period):
    """Yield each level's RC, total reflection and mean, over whole periods of a tone."""
    starts = MS + 2 * MS * np.arange(len(link.hello().levels))
    slots = [(int(start), int(start) + 2 * MS, Mode.TONE, level) for level, start in enumerate(starts)]
    activate(link, schedule_of(*slots, tone0_half_period_ticks=half_period))
    (zero,) = run_frames(tag, 1, starts[-1] + 3 * MS)
    ticks = np.arange(100 * 2 * half_period)
    for start in starts:
        gamma = tag.reflection(zero + start + MS // 10 + ticks)
        sideband = np.mean(gamma * np.exp(-1j * np.pi * ticks / half_period))
        yield abs(sideband) ** 2 / (2 / np.pi) ** 2, np.mean(gamma**2), gamma.mean()


def assert_levels_are_as_reported(tag, half_periods):
    with linked(tag) as link:
        levels = link.hello().levels
        for half_period in half_periods:
            rc, reflected, mean = np.transpose(list(measured_levels(tag, link, half_period)))
            errors_db = 10 * np.log10(rc / [level.rc for level in levels])
            assert abs(errors_db).max() <= 0.3, (half_period, errors_db)
            assert reflected == pytest.approx([level.reflected for level in levels], abs=0.015)
            assert mean == pytest.approx([level.mean_reflection for level in levels], abs=0.015)


def test_the_default_levels_are_within_0_3_db(chip):
    assert_levels_are_as_reported(chip, HALF_PERIODS)


def test_a_labs_own_levels_are_within_0_3_db(emulator, front_end, tmp_path):
    built = toolchain.build_hex(tmp_path, f"FRONT_END={front_end}", f"RC_LEVELS={OWN_RC_LEVELS[front_end]}")
    with closing(EmulatedTag(emulator, built, IDENTITIES[front_end])) as tag:
        assert_levels_are_as_reported(tag, HALF_PERIODS[:2] + HALF_PERIODS[-1:])
