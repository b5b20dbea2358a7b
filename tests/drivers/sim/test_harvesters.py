"""The harvester's capacitor against the solution of its differential equation."""

import numpy as np
import pytest

from backbench.drivers.sim.world import World
from backbench.firmware_interface.messages import Mode
from tests.drivers.sim.support import STILL, frame, scene, schedule

FINE_ADC = ("tags.0.sim.adc_bits=16", "tags.0.sim.adc_noise_counts=0")


def lagging_world(lag_s):
    world = World(scene(*STILL, *FINE_ADC, f"tags.0.sim.harvester_lag_s={lag_s}"))
    incident_w = 0.1 * abs(world.room.at(0).forward[0, 0]) ** 2
    return world, float(world.scene.tags[0].harvester.harvested_w(incident_w))


def read_w(world, link, plan):
    """Return the mean of V^2 / R over the tag's slot."""
    board, (meter,) = world.scene.tags[0].board, link.read_meters(plan)
    return meter.sum_squared_counts / meter.samples * (board.adc_full_scale_v / 2**16) ** 2 / board.load_ohm


@pytest.mark.parametrize("lag_s", [50e-6, 0.01, 0.1, 1, 30])
def test_the_load_charges_through_frames_and_drains_through_silence(lag_s):
    world, output_w = lagging_world(lag_s)
    world.transmit(np.full((1, 6000), np.sqrt(0.1)))
    world.advance(0.3)
    world.silence()
    assert world.harvested_j[0] == pytest.approx(0.3 * output_w, rel=1e-4)
    silent_since_s = world.now_s
    link, plan = schedule(world, 0, Mode.ABSORB, 0, 0.02, 0.03)
    world.advance(0.05)
    left = -np.expm1(-0.3 / lag_s) * np.exp((silent_since_s - world.now_s) / lag_s)
    world.transmit(frame(0.04))
    world.advance(0.035)
    # The delimiter's gaps cost 0.5 ms, around 0.56 ms into the frame.
    times_s = np.linspace(0.02, 0.03, 1000)
    share = 1 + (left - 1) * np.exp(-times_s / lag_s) - 5e-4 / lag_s * np.exp((5.6e-4 - times_s) / lag_s)
    assert read_w(world, link, plan) == pytest.approx(output_w * share.mean(), rel=2e-3)


def test_a_round_starts_with_an_empty_capacitor_whatever_came_before():
    readings_w = []
    for charge_s in (0, 0.5):
        world, _ = lagging_world(1)
        world.transmit(frame(0.04))
        world.advance(charge_s)
        world.start_round(3)
        link, plan = schedule(world, 0, Mode.ABSORB, 0, 0.02, 0.03)
        world.transmit(frame(0.04))
        world.advance(0.035)
        readings_w.append(read_w(world, link, plan))
    assert readings_w[0] == readings_w[1] > 0
