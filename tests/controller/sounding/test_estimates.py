"""Estimates against the simulator's hidden truth, and against theory."""

import numpy as np
import pytest

from backbench.controller.air.frame import Burst, Window
from backbench.controller.sounding.estimate import Estimate
from backbench.controller.sounding.pilot import measure_cascade
from backbench.controller.sounding.sounder import Sounder
from backbench.drivers.radio import RadioError
from backbench.drivers.sim.radio import Chains

STILL = ("sim.doppler_hz=0", "sim.tx_error_db=[0]", "sim.rx_error_db=[0]")


def db(amplitude):
    return 20 * np.log10(amplitude)


def beam_loss_db(estimate, truth):
    return -db(abs(np.vdot(estimate, truth)) / np.linalg.norm(estimate) / np.linalg.norm(truth))


def sound(loop):
    return Estimate.from_dict(loop.run_round(0).estimate)


def mean_beam_loss_db_at_20_db(antennas, draws):
    """The SNR is that of the whole burst: all its tones and receivers together."""
    rng, rate_hz, times_s = np.random.default_rng(antennas), 600e3, np.arange(4800) / 600e3
    losses_db = []
    for _ in range(draws):
        forward, backward = rng.normal(size=(2, 2 * antennas)).view(complex)
        pilots = np.exp(2j * np.pi * 250 * np.outer(np.arange(antennas), times_s))
        tone = 4 / np.pi * np.sin(2 * np.pi * (80_020 * times_s + rng.random()))
        echo = np.outer(backward, forward @ pilots * tone)
        noise_w_per_hz = np.sum(np.abs(echo) ** 2) / rate_hz / 100
        noise = rng.normal(0, np.sqrt(noise_w_per_hz * rate_hz / 2), (antennas, 9600)).view(complex)
        received = echo + noise + 300 * pilots.sum(axis=0)
        burst = Burst(0, 8e-3, np.ones(antennas, complex), 250)
        cascade = measure_cascade(received, burst, Window(0, 8e-3), 80e3, 1.0, rate_hz, noise_w_per_hz)
        losses_db.append(beam_loss_db(cascade.forward, forward))
    return np.mean(losses_db)


@pytest.mark.parametrize("antennas", [2, 4])
def test_the_beam_loses_under_0_2_db_at_20_db_of_pilot_snr(antennas):
    assert mean_beam_loss_db_at_20_db(antennas, draws=60) < 0.2


@pytest.mark.parametrize("name", ["pluto-2x2", "fmcomms5-4x4"])
def test_channels_match_the_truth_through_unknown_chain_phases(sim_loop, name):
    loop, world = sim_loop(*STILL, name=name)
    estimate, truth, chains = sound(loop), world.room.at(0), Chains(world)
    pairs = [
        *zip(estimate.h_forward.conj(), truth.forward * chains.tx_gains, strict=True),
        *zip(estimate.h_backward, truth.backward * chains.rx_gains, strict=True),
    ]
    for found, true in pairs:
        assert beam_loss_db(found, true) < 0.01
        assert db(np.linalg.norm(found) / np.linalg.norm(true)) == pytest.approx(0, abs=0.15)
    assert np.abs(estimate.leakage) == pytest.approx(np.abs(truth.leakage), rel=0.01)
    assert estimate.tag_to_tag == pytest.approx(np.abs(truth.tag_to_tag), rel=0.15, abs=0.003)


def test_noise_and_self_interference_match_theory(sim_loop):
    loop, _ = sim_loop(*STILL, "sim.noise_figure_db=55", "sim.phase_noise_dbc_hz=-90", "air.bit_rate_bps=1e4")
    estimate = sound(loop)
    noise_dbm = 10 * np.log10(estimate.noise_covariance_w.diagonal().real) + 30
    assert noise_dbm == pytest.approx([-174 + 55 + 10 + 40] * 2, abs=0.7)
    assert 10 * np.log10(estimate.leakage_noise) == pytest.approx(-90 + 40, abs=0.7)


def test_a_path_lost_in_the_meters_noise_is_unresolved_and_planned_as_zero(sim_loop):
    apart = ("tags.0.sim.position_m=[0.5, 1.1]", "tags.1.sim.position_m=[0.5, -0.7]")
    loop, _ = sim_loop(*apart, "tag_defaults.sim.adc_noise_counts=60", name="pluto-1x1")
    record = loop.run_round(0)
    assert record.estimate["tag_to_tag"] == [[0, None], [None, 0]]
    assert not np.any(record.problem["h_tag_to_tag"])


def test_a_path_whose_swing_saturates_the_listener_is_measured_lower(sim_loop):
    loop, world = sim_loop(*STILL, name="paper")
    true = np.abs(world.room.at(0).tag_to_tag)
    assert true.max() > 0.8
    assert sound(loop).tag_to_tag == pytest.approx(true, rel=0.15)


def test_a_large_bench_learns_its_pairs_over_several_rounds(sim_loop):
    loop, _ = sim_loop("tags=7", "sim.tag_distance_m=[0.9, 1]")
    unknown = [np.isnan(Estimate.from_dict(loop.run_round(n).estimate).tag_to_tag).sum() for n in range(3)]
    assert unknown == [6, 2, 0]


def test_a_tag_that_saturates_is_probed_lower(sim_loop):
    close = ("tags.0.sim.position_m=[0.17, 0.28]", "tags.0.sim.detector_threshold_dbm=-20")
    loop, world = sim_loop(*STILL, *close, "tag_defaults.max_input_dbm=30")
    found, true = sound(loop).h_forward[0], world.room.at(0).forward[0]
    assert db(np.linalg.norm(found) / np.linalg.norm(true)) == pytest.approx(0, abs=0.2)


def test_readings_that_stray_from_the_curve_are_flagged(sim_loop):
    knee = "{model: table, input_dbm: [-14, -10, -6, 5], output_dbm: [-35, -18, -11, -3]}"
    errors_db = sound(sim_loop(f"tags.1.sim.harvester={knee}")[0]).curve_errors_db
    assert errors_db[0] < 0.2 and errors_db[1] > 2


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (["tags.1.sim.detector_threshold_dbm=20"], "no sync"),
        (["tags.1.sim.position_m=[60, 0]", "sim.sync=wire"], "too weak"),
        (["tags.1.sim.harvester_scale=0"], "unpowered"),
        (["tags.1.sim.adc_full_scale_v=0.05"], "unreadable"),
    ],
)
def test_a_tag_that_cannot_be_sounded_gets_its_cause(sim_loop, settings, cause):
    record = sim_loop(*settings)[0].run_round(0)
    assert record.status == "infeasible" and f"tag 2: {cause}" in record.reason
    assert [row.cause for row in record.tags] == [None, cause, None]


@pytest.mark.parametrize("isolation_db", [5, 18, 30, 60, 80])
def test_the_receive_gain_suits_the_leakage(sim_loop, isolation_db):
    loop, _ = sim_loop(f"sim.isolation_db={isolation_db}", "radio.rx_attenuation_db=25")
    captures = []
    assert loop.run_round(0, captures.append).status == "ok"
    assert 100 < np.abs(captures[0].counts).max() < 1500


def test_the_receiver_stays_under_its_limit_from_the_first_frame_on(sim_loop, monkeypatch):
    peaks_w, from_air = [], Chains.from_air

    def watch(chains, received, gain_db):
        peaks_w.append(np.abs(received).max() ** 2)
        return from_air(chains, received, gain_db)

    monkeypatch.setattr(Chains, "from_air", watch)
    sim_loop(*STILL, "sim.isolation_db=0", "radio.rx_attenuation_db=0")[0].run_round(0)
    assert len(peaks_w) > 1 and max(peaks_w) < 10 ** (-4.8 / 10) / 1000


def test_a_deaf_receiver_is_reported(sim_loop):
    with pytest.raises(RadioError, match="does not hear the transmitter"):
        sim_loop("sim.isolation_db=150")


def test_small_corrections_that_add_up_have_a_tag_sounded_again(sim_loop):
    loop, _ = sim_loop("sim.doppler_hz=0", "air.longest_round_s=0.01")
    for index in range(2):
        loop.run_round(index)
    knowledge, now_s, due = loop.state.knowledge, loop.air.now_s(), []
    for _ in range(3):
        knowledge = knowledge.corrected(1, -0.4, -0.4, now_s)
        due.append([track.needs_pilot(now_s) and track.needs_probe(now_s) for track in knowledge.tracks])
    assert due == [[False] * 3, [False] * 3, [False, True, False]]
    sounder = Sounder(loop.air, knowledge)
    gains = [np.linalg.norm(one.h_forward[1]) for one in (sounder.renew(0), loop.state.knowledge.estimate)]
    assert gains[0] == pytest.approx(gains[1], rel=0.02)
    assert sounder.knowledge.tracks[1].learnt_db == 0
