"""Each front end's echo, harvest and effect on a neighbour, against an ideal switch's formulas."""

import numpy as np
import pytest

from backbench.common.errors import InputError
from backbench.drivers.sim.world import World
from backbench.firmware_interface.messages import Mode
from tests.drivers.sim.support import RATE_HZ, STILL, TONE_HZ, frame, scene, schedule

LINEAR = "tag_defaults.harvester={model: piecewise, efficiency: 0.5, sensitivity_w: 0, saturation_w: 1}"


def answering(*settings, mode=Mode.TONE, name="pluto-1x1"):
    """Return a world 3 ms into a frame in which its first tag answers at its first level."""
    world = World(scene(*STILL, "sim.isolation_db=150", *settings, name=name))
    schedule(world, 0, mode, 0, 0.002, 0.03)
    world.transmit(frame(0.04, power_w=1, antennas=world.scene.radio.tx_antennas))
    world.advance(0.003)
    return world


def lines(world):
    """Return the reflection coefficient's mean and the sizes of its first three harmonics."""
    truth = world.room.at(0)
    gamma = world.listen(1200)[0] / truth.forward[0, 0] / truth.backward[0, 0]
    spectrum = np.fft.fft(gamma)[:: 1200 * TONE_HZ // RATE_HZ] / 1200
    return [spectrum[0].real, *np.abs(spectrum[1:4])]


def ideal_lines(front_end, share):
    phase = (np.arange(100_000) + 0.5) / 100_000
    pulses = 1.0 * (phase < share)
    if front_end == "three-state":
        pulses = (phase % 0.5 < share / 2) * np.where(phase < 0.5, 1, -1)
    return np.abs(np.fft.fft(pulses)[:4]) / phase.size


@pytest.mark.parametrize(
    ("front_end", "rc", "share"), [("on-off", 0.125, 0.25), ("three-state", 0.25, 1 / 3)]
)
def test_pulses_have_their_harmonics_and_chop_the_harvest(front_end, rc, share):
    world = answering(LINEAR, f"tags.0.sim.front_end={front_end}", f"tags.0.sim.rc_levels=[{rc}]")
    assert lines(world) == pytest.approx(ideal_lines(front_end, share), abs=3e-3)
    before_j = world.harvested_j[0]
    world.advance(0.01)
    absorbing_j = 0.01 * 0.5 * abs(world.room.at(0).forward[0, 0]) ** 2
    assert world.harvested_j[0] - before_j == pytest.approx((1 - share) * absorbing_j, rel=1e-3)


def test_a_board_can_differ_from_what_it_reports():
    board = "tags.0.sim={rc_levels: [0.2], true_rc_levels: [0.4], switch_loss_db: 1, position_m: [1, 0]}"
    world = answering(LINEAR, board)
    assert world.tags[0].identity.rc_levels == (0.2,)
    assert (lines(world)[1] * np.pi / 2) ** 2 == pytest.approx(0.4 * 10**-0.2, rel=0.01)
    before_j = world.harvested_j[0]
    world.advance(0.01)
    absorbing_j = 0.01 * 0.5 * abs(world.room.at(0).forward[0, 0]) ** 2
    assert world.harvested_j[0] - before_j == pytest.approx(0.6 * 10**-0.1 * absorbing_j, rel=1e-3)


def test_an_on_off_tag_gives_its_neighbour_the_mean_of_its_two_states():
    def neighbour_w(mode):
        settings = ("tags.0.sim.front_end=on-off", "tags.0.sim.rc_levels=[0.125]")
        world = answering(*settings, "tags.1.sim.position_m=[1.05, 0.3]", mode=mode, name="pluto-2x2")
        return world.incident_w(1, np.array([world.now_s]))[0]

    absorbing_w, held_w = neighbour_w(Mode.ABSORB), neighbour_w(Mode.HOLD_POSITIVE)
    assert abs(held_w / absorbing_w - 1) > 0.2
    assert neighbour_w(Mode.TONE) == pytest.approx(0.75 * absorbing_w + 0.25 * held_w, rel=1e-3)


def test_a_structural_term_acts_like_a_load_that_always_reflects():
    held = answering("tags.0.sim.rc_levels=[0.36]", mode=Mode.HOLD_NEGATIVE, name="pluto-2x2")
    matched = answering("tags.0.sim.structural_gamma=0.6", mode=Mode.ABSORB, name="pluto-2x2")
    for index in (1, 2):
        found_w, wanted_w = (one.incident_w(index, np.array([one.now_s])) for one in (matched, held))
        assert found_w == pytest.approx(wanted_w, rel=1e-4)
    assert matched.listen(8) == pytest.approx(held.listen(8), rel=0.02)


@pytest.mark.parametrize(
    ("board", "message"),
    [
        ("{front_end: on-off, rc_levels: [0.3]}", r"sim\.rc_levels.*0\.25 at most"),
        ("{true_rc_levels: [0.3]}", r"true_rc_levels.*4 levels"),
    ],
)
def test_levels_that_no_such_board_has_are_refused(board, message):
    with pytest.raises(InputError, match=message):
        scene(f"tags.0.sim={board}")
