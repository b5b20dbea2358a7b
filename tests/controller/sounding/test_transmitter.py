import numpy as np
import pytest

from backbench.common.units import from_dbm, to_db, to_dbm
from backbench.controller.sounding.sounder import Sounder
from backbench.drivers.sim import radio

EXACT = "sim.tx_error_db=[0]"


def checked(loop):
    sounder = Sounder(loop.air)
    sounder.sound_pilots()
    sounder.check_transmitter()
    return sounder.knowledge.transmitter


@pytest.mark.parametrize(
    "gain",
    [lambda load: 1 - 0.1 * load, lambda load: np.minimum(1, 1 / np.sqrt(load + 1e-9))],
    ids=["cubic", "hard limiter"],
)
def test_each_antennas_loss_is_measured_whatever_the_amplifiers_law(sim_loop, monkeypatch, gain):
    monkeypatch.setattr(radio, "_compression", lambda sent, knee_w: gain(np.abs(sent) ** 2 / knee_w))
    found = checked(sim_loop(EXACT, "sim.amplifier_p1db_dbm=[50, 16]", "sim.interferer.power_dbm=-30")[0])
    true_db = -to_db(gain(found.asked_w / from_dbm(np.array([[50], [16]]))) ** 2)
    assert true_db[1, -1] > 2 and found.losses_db == pytest.approx(true_db, abs=0.1)


@pytest.mark.parametrize(("noise_dbc_hz", "oscillator_dbfs"), [(-100, -45), (-75, -25)])
def test_phase_noise_and_the_oscillator_are_measured(sim_loop, noise_dbc_hz, oscillator_dbfs):
    flaws = (f"sim.phase_noise_dbc_hz={noise_dbc_hz}", f"sim.oscillator_leakage_dbfs={oscillator_dbfs}")
    found = checked(sim_loop(EXACT, *flaws, name="pluto-1x1")[0])
    assert to_db(found.phase_noise_per_hz) == pytest.approx(noise_dbc_hz, abs=2)
    # Full scale is 3 dB over the limit of 20 dBm.
    assert to_dbm(found.oscillator_w) == pytest.approx(23 + oscillator_dbfs, abs=0.5)
    assert found.losses_db.max() < 0.1


def test_the_ladder_stays_under_a_close_tags_rating(sim_loop):
    loop, world = sim_loop("tags.0.sim.cable_loss_db=12", "tags.0.max_input_dbm=0", name="pluto-1x1")
    assert -6 < to_dbm(checked(loop).asked_w.max() * abs(world.room.at(0).forward[0, 0]) ** 2) < 0
