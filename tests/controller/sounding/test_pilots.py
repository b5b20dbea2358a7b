"""Another transmitter's bursts must not pass for the bench's noise."""

import dataclasses

import numpy as np
import pytest

from backbench.controller.sounding.sounder import Sounder


def noises_db(sounder, count):
    """Return each sounding's noise under the pilots and in silence."""
    sounder.sound()
    backgrounds = [sounder.sound_pilots()[0] for _ in range(count)]
    return 10 * np.log10([(one.pilot_noise_w, np.trace(one.noise_covariance_w).real) for one in backgrounds])


def change_room(world, **changes):
    world.scene = dataclasses.replace(world.scene, sim=world.scene.sim.model_copy(update=changes))


@pytest.mark.parametrize("name", ["pluto-2x2", "usrp-b210"])
def test_bursts_leave_the_noise_as_it_is_without_them(sim_loop, name):
    quiet, disturbed = (
        noises_db(Sounder(sim_loop("sounding.pilot_backoff_db=10", *room, name=name)[0].air), 25)
        for room in ((), ("sim.interferer={power_dbm: -40, duty: 0.1}",))
    )
    assert disturbed - np.median(quiet, axis=0) == pytest.approx(0, abs=3)


def test_pilots_are_sent_again_only_while_the_noise_is_above_the_known_one(sim_loop):
    loop, world = sim_loop("sounding.pilot_backoff_db=10", "sim.interferer={power_dbm: -50, duty: 1}")
    interferer = world.scene.sim.interferer
    change_room(world, interferer=None)
    sounder = Sounder(loop.air)
    sounder.sound()

    def frames_sent():
        first = loop.air.schedule_id
        sounder.sound_pilots()
        return loop.air.schedule_id - first

    assert frames_sent() == 1
    change_room(world, interferer=interferer)
    assert frames_sent() == 2
    sounder.sound()
    assert frames_sent() == 1
