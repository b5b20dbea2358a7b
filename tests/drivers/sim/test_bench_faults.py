"""The amplifier's compression and the interferer."""

import numpy as np
import pytest

from backbench.common.units import to_dbm
from backbench.drivers.sim.radio import Chains
from backbench.drivers.sim.world import World
from tests.drivers.sim.support import RATE_HZ, scene


@pytest.mark.parametrize(("typed", "wanted_dbm"), [("17", [17, 17]), ("[17, 12]", [17, 12])])
def test_each_amplifier_loses_one_db_at_its_output_point(typed, wanted_dbm):
    ramp = np.tile(np.geomspace(20, 2047, 2000), (2, 1)).astype(complex)
    linear_dbm, found_dbm = (
        to_dbm(np.abs(Chains(World(scene(*settings, name="pluto-2x2"))).to_air(ramp, 0.0)) ** 2)
        for settings in ([], [f"sim.amplifier_p1db_dbm={typed}"])
    )
    lost_db = linear_dbm - found_dbm
    assert [np.interp(1, *one) for one in zip(lost_db, found_dbm, strict=True)] == pytest.approx(
        wanted_dbm, abs=0.01
    )
    assert np.abs(lost_db[:, 0]).max() < 0.01 and (np.diff(found_dbm) > 0).all()


def test_bursts_have_their_level_and_share_in_silence_however_they_are_captured():
    one, other = (World(scene("sim.interferer={power_dbm: -40, duty: 0.1}", name="pluto-2x2")) for _ in "ab")
    heard = one.listen(RATE_HZ)
    is_on = heard[0] != 0
    assert is_on.mean() == pytest.approx(0.1, rel=0.01)
    assert np.abs(to_dbm(np.abs(heard[:, is_on]) ** 2) + 40).max() < 0.01
    bands = (np.abs(np.fft.fftshift(np.fft.fft(heard[0]))) ** 2).reshape(12, -1).sum(axis=1)
    assert bands[1:-1] / bands.sum() == pytest.approx(0.1, rel=0.15)
    middle = np.flatnonzero(is_on)[100]
    other.advance(middle / RATE_HZ)
    assert other.listen(1000) == pytest.approx(heard[:, middle : middle + 1000], rel=1e-3)
