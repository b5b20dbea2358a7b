"""What is on air through time: the antenna meter, and channels that move under a frame."""

import numpy as np
import pytest

from backbench.drivers.sim.noise import white_noise
from backbench.drivers.sim.world import World
from backbench.firmware_interface.messages import Mode
from tests.drivers.sim.support import RATE_HZ, frame, scene, schedule


def test_the_meter_counts_parts_of_frames_and_outlasts_rounds():
    world = World(scene(name="pluto-2x2"))
    sent = np.zeros((2, 6000), complex)
    sent[0, :3000], sent[1] = 1j, 0.5  # 1.25 W for 5 ms, then 0.25 W for 5 ms
    world.advance(1)
    world.transmit(sent)
    world.advance(0.0020005)
    assert world.radiated_j == pytest.approx(1.25 * 0.0020005)
    world.advance(0.0349995)
    world.transmit(sent * 2)
    world.advance(0.001)
    world.start_round(7)
    world.advance(1e6)
    assert world.radiated_j == pytest.approx(3 * 7.5e-3 + 1.25 * 0.005 + 0.25 * 0.002 + 5 * 0.001)
    assert world.on_air_s == pytest.approx(0.038)


def test_leakage_echo_and_incident_power_follow_the_room_within_and_across_frames():
    settings = ("sim.doppler_hz=2", "sim.rician_k_db=3", "sim.phase_noise_dbc_hz=-200", "sim.sync=wire")
    world, empty = World(scene(*settings, "sim.isolation_db=150")), World(scene(*settings))
    schedule(world, 0, Mode.HOLD_POSITIVE, 3, 0.002, 0.095)
    places = np.arange(6000, 5 * 60_000, 12_000)
    heard, truths = [], []
    for one in (world, empty):
        one.transmit(frame(0.1, power_w=1))
        times_s = one.now_s + places / RATE_HZ
        truths.append([one.room.at(time_s) for time_s in times_s])
        incident_w = [abs(truth.forward[0, 0]) ** 2 for truth in truths[-1]]
        assert one.incident_w(0, times_s) == pytest.approx(incident_w, rel=2e-3)
        heard.append(one.listen(5 * 60_000)[0, places])
    echoes = np.array([np.sqrt(0.6) * truth.forward[0, 0] * truth.backward[0, 0] for truth in truths[0]])
    assert np.abs(echoes - echoes[0]).max() > 0.5 * np.abs(echoes).mean()
    assert np.abs(heard[0] - echoes).max() < 0.02 * np.abs(echoes).mean()
    leakage = np.abs([truth.leakage[0, 0] for truth in truths[1]])
    assert np.ptp(leakage) > 5e-3 * leakage.mean()
    assert np.abs(heard[1]) == pytest.approx(leakage, rel=3e-4)


def test_a_tag_that_fades_misses_those_repeats():
    world = World(scene("sim.doppler_hz=2", "sim.rician_k_db=-40"))
    link, _ = schedule(world, 0, Mode.TONE, 0, 0.002, 0.015)
    gains = np.abs(world.room.at(world.now_s + 0.001 + 0.02 * np.arange(50)).forward[:, 0, 0]) ** 2
    world.transmit(frame(0.02, power_w=1e-6 / np.median(gains)))
    world.advance(0.999)
    world.silence()
    assert link.state().delimiters == pytest.approx(25, abs=1)


def test_the_noise_is_white_and_normal():
    noise = white_noise(np.random.default_rng(0), 400_001).astype(float)
    assert (noise.mean(), noise.var(), np.mean(noise**4)) == pytest.approx((0, 1, 3), abs=0.03)
    assert np.mean(np.abs(noise) > 3) == pytest.approx(0.0027, rel=0.15)
    assert max(abs(np.mean(noise[lag:] * noise[:-lag])) for lag in range(1, 9)) < 0.006
