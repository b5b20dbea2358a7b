"""Each level's numbers, against the spectrum of its waveform."""

from dataclasses import replace

import numpy as np
import pytest

from backbench.firmware_interface.levels import FRONT_ENDS, Level, default_levels, harmonic
from backbench.firmware_interface.messages import Identity, Mode

BOARD = Identity(1, (1, 0), 16_000_000, 16, 10, 2.5, 10_000, (0.1, 0.4))


def one_period(front_end, level):
    phase = (np.arange(40_000) + 0.5) / 40_000
    from_middle = np.minimum(phase, 1 - phase)
    if front_end == "on-off":
        return level.amplitude * (from_middle < level.pulse_share / 2)
    positive, negative = from_middle < level.pulse_share / 4, 0.5 - from_middle < level.pulse_share / 4
    return level.amplitude * (1.0 * positive - negative)


@pytest.mark.parametrize("rcs, loss_db", [(None, 0), (None, 0.8), ((0.02, 0.11, 0.17), 0.8)])
@pytest.mark.parametrize("front_end", FRONT_ENDS)
def test_a_level_describes_its_waveform(front_end, rcs, loss_db):
    levels = default_levels(front_end, rcs, loss_db)
    assert rcs is None or tuple(level.rc for level in levels) == rcs
    for level in levels:
        wave = one_period(front_end, level)
        series = 2 * np.fft.rfft(wave).real / wave.size
        assert (series[1] * np.pi / 4) ** 2 == pytest.approx(level.rc, rel=3e-3)
        assert np.mean(wave**2) == pytest.approx(level.reflected, rel=3e-3)
        assert wave.mean() == pytest.approx(level.mean_reflection, abs=1e-4)
        expected = [level.amplitude * harmonic(front_end, level.pulse_share, n) for n in range(1, 6)]
        assert series[1:6] == pytest.approx(expected, abs=1e-3)
        assert level.reflected + level.absorbed * level.time_share <= 1 + 1e-12
        if front_end != "taps":
            assert 20 * np.log10(level.amplitude) == pytest.approx(-2 * loss_db, abs=0.02)


def test_an_rc_out_of_reach_is_refused():
    with pytest.raises(ValueError, match=r"0\.25 at most, not 0\.35"):
        default_levels("on-off", (0.1, 0.35))


def test_a_board_that_names_no_front_end_has_taps():
    assert BOARD.levels == (Level(0.1, 0.1, 0.9, 1), Level(0.4, 0.4, 0.6, 1))


def test_a_measured_rc_leaves_the_pulses_as_they_are():
    board = replace(BOARD.with_levels("on-off", default_levels("on-off", [0.25])), rc_levels=(0.16,))
    assert (board.levels[0].absorbed, board.levels[0].amplitude) == pytest.approx((0.5, 0.8))


@pytest.mark.parametrize(
    "front_end, reflections, harvests",
    [("taps", (0.5, -0.5), (0.75, 0.75)), ("on-off", (1, 0), (0, 1)), ("three-state", (1, -1), (0, 0))],
)
def test_held_states(front_end, reflections, harvests):
    board = BOARD.with_levels(front_end, default_levels(front_end, [0.25]))
    held = [board.held_level(mode, 0) for mode in (Mode.HOLD_POSITIVE, Mode.HOLD_NEGATIVE)]
    assert [one.mean_reflection for one in held] == pytest.approx(reflections, abs=1e-3)
    assert [one.absorbed * one.time_share for one in held] == pytest.approx(harvests)
