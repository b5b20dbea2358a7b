import dataclasses
import json
import re

import pytest

from backbench.common.errors import BenchError
from backbench.controller.loop.loop import Loop
from backbench.solver import InfeasibleError

QUICK = ("air.frame_s=0.06", "air.longest_round_s=0.01", "sounding.tag_to_tag=false")
HELD = ("radio.rx_attenuation_db=0", "sim.isolation_db=14")
NOISY = "sim.phase_noise_dbc_hz=-66"
COMPRESSED = "sim.amplifier_p1db_dbm=17"
BURSTS = "sim.interferer.power_dbm=-40"
FLOODED = "sim.oscillator_leakage_dbfs=-24"


@pytest.fixture
def first_round(sim_loop):
    return lambda *changes, name="pluto-2x2": sim_loop(*QUICK, *changes, name=name)[0].run_round(0)


def number_after(words, text):
    return float(re.search(rf"{words} (-?[.\d]+)", text)[1])


def causes(record):
    return [row.cause for row in record.tags]


@pytest.mark.parametrize("name", ["pluto-1x1", "usrp-b210"])
def test_the_advised_attenuation_frees_the_power_and_much_less_does_not(sim_loop, first_round, name):
    record = first_round(*HELD, "sim.isolation_db=11", name=name)
    assert record.status == "infeasible" and set(record.bench_faults) == {"receiver limit"}
    assert set(causes(record)) - {None} == {"receiver limit"} and "closer" not in record.reason
    more_db = number_after("add", record.bench_faults["receiver limit"])
    for less_db, is_free in ((0, True), (3, False)):
        loop, _ = sim_loop(
            *QUICK, "sim.isolation_db=11", f"radio.rx_attenuation_db={more_db - less_db}", name=name
        )
        limits = loop.air.front_end.beam_limits
        worst_w = (abs(limits.leakage).sum(axis=1).max()) ** 2 * limits.antenna_w
        assert (worst_w <= limits.receiver_w) == is_free
        if is_free:
            cured = loop.run_round(0)
            assert cured.status == "ok" and not cured.bench_faults


@pytest.mark.parametrize(
    ("changes", "kind"),
    [
        ([NOISY], "leakage noise"),
        (["sim.amplifier_p1db_dbm=3"], "compression"),
        ([FLOODED, "sim.sync=wire"], "oscillator leakage"),
        (
            [
                "tag_defaults.backscatter_power_w=150e-6",
                "radio.rx_attenuation_db=0",
                "sim.isolation_db=17",
                "plan.margin_db=3",
            ],
            "receiver limit",
        ),
    ],
)
def test_a_round_without_a_plan_names_the_fault_and_no_tag(first_round, changes, kind):
    record = first_round(*changes, "plan.energy_budget_j=1")
    assert record.status == "infeasible" and set(record.bench_faults) == {kind}
    assert set(causes(record)) - {None} == {kind} and kind in record.reason and "closer" not in record.reason


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (["radio.rx_attenuation_db=0", "sim.isolation_db=26", "tags.1.sim.harvester_scale=0"], "unpowered"),
        ([COMPRESSED, "tags.1.sim.harvester_scale=0"], "unpowered"),
        (["sim.oscillator_leakage_dbfs=-35", "tags.1.sim.detector_threshold_dbm=20"], "no sync"),
        (["sim.phase_noise_dbc_hz=-92", "sim.sync=wire", "tags.1.sim.cable_loss_db=90"], "too weak"),
    ],
)
def test_a_broken_tag_on_a_flawed_bench_keeps_its_blame(first_round, changes, cause):
    assert causes(first_round(*changes)) == [None, cause, None]


def test_a_tag_that_is_left_out_for_the_noise_is_not_just_unserved(first_round):
    record = first_round("sim.phase_noise_dbc_hz=-78", "plan.serve=most")
    assert record.status == "ok" and set(causes(record)) == {None, "leakage noise"}


def test_compression_spares_a_true_curve_but_not_a_wrong_one_and_the_advised_peak_avoids_it(first_round):
    wrong = "{model: table, input_dbm: [-30, 10], output_dbm: [-45, 15]}"
    record = first_round(COMPRESSED, f"tags.1.sim.harvester={wrong}")
    assert [row.curve_error_db > 1 for row in record.tags] == [False, True, False]
    peak_dbm = number_after("antenna_peak_dbm to", record.bench_faults["compression"])
    assert 12 < peak_dbm < 16
    cured = first_round(COMPRESSED, f"limits.antenna_peak_dbm={peak_dbm}")
    assert cured.status == "ok" and not cured.bench_faults


@pytest.mark.parametrize(("level_dbm", "duty"), [(-40, 0.1), (-25, 0.4), (-45, 1)])
def test_interference_has_its_level_and_share_and_passes_for_no_other_fault(first_round, level_dbm, duty):
    record = first_round(f"sim.interferer.power_dbm={level_dbm}", f"sim.interferer.duty={duty}")
    assert set(record.bench_faults) == {"interference"} and set(causes(record)) <= {None, "interference"}
    message = record.bench_faults["interference"]
    assert number_after("with", message) == pytest.approx(level_dbm, abs=1)
    assert number_after("antennas,", message) == pytest.approx(100 * duty, rel=0.2)


def test_an_interferer_that_comes_and_goes_is_followed(sim_loop):
    loop, world = sim_loop(*QUICK, "sim.interferer.power_dbm=-30", name="pluto-1x1")
    loud = world.scene
    quiet = dataclasses.replace(loud, sim=loud.sim.model_copy(update={"interferer": None}))
    seen = []
    for index, scene in enumerate([quiet] + [loud] * 2 + [quiet] * 8):
        world.scene = scene
        seen.append("interference" in (loop.run_round(index).bench_faults or {}))
    assert (seen[0], seen[2], seen[-1]) == (False, True, False)


def test_an_interferer_that_hides_every_frame_is_named(sim_loop):
    loop, world = sim_loop(*QUICK, "sim.interferer={power_dbm: -8, duty: 0}", name="pluto-1x1")
    sim = world.scene.sim
    always = sim.model_copy(update={"interferer": sim.interferer.model_copy(update={"duty": 1})})
    world.scene = dataclasses.replace(world.scene, sim=always)
    record = loop.run_round(0)
    assert record.status == "invalid" and record.reason.startswith("interference")
    assert set(record.bench_faults) == {"interference"}
    with pytest.raises(BenchError, match=r"interference hides the transmitter.*-8 dBm"):
        sim_loop("sim.interferer={power_dbm: -8, duty: 1}", name="pluto-1x1")


def test_either_remedy_for_the_oscillators_leakage_brings_sync_back(first_round):
    record = first_round(FLOODED)
    assert set(causes(record)) - {None} == {"oscillator leakage"} and "no sync" not in record.reason
    by_db = number_after("thresholds by", record.bench_faults["oscillator leakage"])
    cured = first_round(FLOODED, f"tag_defaults.sim.detector_threshold_dbm={-30 + by_db}")
    assert cured.status == "ok" and not cured.bench_faults
    weaker = first_round(FLOODED, f"limits.antenna_peak_dbm={20 - by_db}")
    assert not weaker.bench_faults and "no sync" not in causes(weaker)


def test_a_flooded_tag_in_a_null_of_the_delimiter_is_not_taken_for_deaf(first_round):
    record = first_round("sim.oscillator_leakage_dbfs=-20", "air.frame_s=0.2", name="fmcomms5-4x4")
    assert set(causes(record)) - {None} == {"oscillator leakage"}


def test_sounding_by_hand_names_the_fault_too(sim_loop):
    with pytest.raises(InfeasibleError, match=r"receiver limit: .* dB of attenuation"):
        sim_loop(*QUICK, *HELD, "sim.isolation_db=8")[0].sound(0)


def test_the_checks_are_booked_and_a_faulty_run_resumes_exactly(sim_loop):
    changes = (*QUICK, FLOODED, BURSTS, COMPRESSED, "sim.tx_error_db=[0]")
    loop, world = sim_loop(*changes)
    first, second = (loop.run_round(index) for index in range(2))
    assert set(second.bench_faults) == {"oscillator leakage", "interference", "compression"}
    assert first.air_s + second.air_s == pytest.approx(world.on_air_s, rel=0.005)
    fresh, _ = sim_loop(*changes)
    fresh._bench.start_round(-1)
    resumed = Loop(fresh._bench, fresh.air.config, json.loads(json.dumps(first.state)))
    resumed.air.books.take()
    assert dataclasses.replace(resumed.run_round(1), wall_s={}) == dataclasses.replace(second, wall_s={})


def test_a_tag_that_mvdr_hears_well_does_not_clear_the_noise_that_hides_the_others(sim_loop):
    noisy = ("sim.phase_noise_dbc_hz=-75", "sim.isolation_db=20", "air.combining=mvdr")
    tags = ("tag_defaults.sim.front_end=on-off", "tag_defaults.sim.structural_gamma=0.6")
    loop, _ = sim_loop(*noisy, *tags)
    seen = {cause for index in range(3) for cause in causes(loop.run_round(index))}
    assert seen - {None} == {"leakage noise"}
