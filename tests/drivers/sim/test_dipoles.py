"""Close tags against the textbook's dipoles, and against NEC's."""

from dataclasses import replace

import numpy as np
import pytest

from backbench.drivers.sim.channels import SPEED_OF_LIGHT_M_S, Room
from backbench.drivers.sim.dipoles import mutual_impedance_ohm
from tests.drivers.sim.support import STILL, scene

WAVELENGTH_M = SPEED_OF_LIGHT_M_S / 915e6


def channels(places_m, *settings):
    base = scene(*STILL, "tags.0.sim.antenna_gain_dbi=2.15", *settings)
    boards = [base.tags[0].board.model_copy(update={"position_m": tuple(place)}) for place in places_m]
    return Room(replace(base, tags=tuple(replace(base.tags[0], board=board) for board in boards))).at(0)


def pair(distance_m, *settings):
    """Two tags that the transmit antenna lights alike."""
    return channels([(50, 0.2 - distance_m / 2), (50, 0.2 + distance_m / 2)], *settings)


def test_mutual_impedances_are_the_textbook_s():
    found_ohm = mutual_impedance_ohm(np.array([0, 0.1, 0.25, 0.5, 1.0]))
    assert found_ohm == pytest.approx(
        [73.1 + 42.5j, 67.3 + 7.5j, 40.8 - 28.3j, -12.5 - 29.9j, 4 + 17.7j], abs=0.5
    )


# From nec2c at 915 MHz: wires of 0.479 wavelengths and 0.2 mm radius in 21 segments, matched when alone.
# The shade is a load's current under a broadside plane wave, over that of a lone wire.
@pytest.mark.parametrize(
    ("distance_m", "path_db", "path_deg", "shade_db"),
    [
        (0.02, -3.88, 17, -3.49),
        (0.05, -6.06, -17, -3.0),
        (0.1, -10.48, -62, -1.7),
        (0.16, -13.29, -113, 0.43),
        (0.3, -17.57, 100, 0.27),
    ],
)
def test_a_pair_couples_and_shades_as_in_nec(distance_m, path_db, path_deg, shade_db):
    close = pair(distance_m)
    assert 20 * np.log10(abs(close.tag_to_tag[0, 1])) == pytest.approx(path_db, abs=0.1)
    assert np.angle(close.tag_to_tag[0, 1], deg=True) == pytest.approx(path_deg, abs=10)
    assert 20 * np.log10(abs(close.forward[0, 0] / pair(1).forward[0, 0])) == pytest.approx(
        shade_db, abs=0.05
    )


def test_far_tags_follow_friis_and_nothing_jumps_on_the_way():
    distances_m = np.arange(0.2, 0.6, 0.004)
    gains = np.array([pair(distance_m).tag_to_tag[0, 1] for distance_m in distances_m])
    friis = 1.6406 * WAVELENGTH_M / (4 * np.pi * distances_m)
    assert np.abs(20 * np.log10(np.abs(gains) / friis)).max() < 1
    assert abs(gains[-1]) == pytest.approx(friis[-1], rel=1e-4)
    assert np.abs(gains[1:] / gains[:-1] - 1).max() < 0.15


@pytest.mark.parametrize("spread_m", [0, 0.003, 0.03, 0.1, 0.3, 1])
def test_no_cluster_of_tags_makes_energy(spread_m):
    rng = np.random.default_rng(0)
    for count in (2, 3, 8, 24):
        between = channels(5 + rng.uniform(0, spread_m, (count, 2))).tag_to_tag
        assert between == pytest.approx(between.T)
        assert np.linalg.norm(between, 2) <= 1 + 1e-9


def test_added_loss_parts_the_tags_and_leaves_far_ones_their_channels():
    clear, lossy = pair(1), pair(1, "sim.tag_to_tag_loss_db=20")
    assert lossy.tag_to_tag == pytest.approx(clear.tag_to_tag / 10)
    assert (lossy.forward == clear.forward).all()
    assert abs(pair(0.02, "sim.tag_to_tag_loss_db=120").tag_to_tag[0, 1]) < 1e-6
