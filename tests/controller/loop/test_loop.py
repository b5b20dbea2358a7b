import dataclasses

import numpy as np
import pytest

from backbench.controller.config import shipped_configs
from backbench.drivers.sim.radio import SimRadio


def column(records, name):
    return np.array([[getattr(row, name) for row in record.tags] for record in records], dtype=float)


@pytest.mark.parametrize(
    "name", [name for name in shipped_configs() if name not in ("tutorial", "busy-room")]
)
def test_each_shipped_bench_measures_what_it_planned(sim_loop, name):
    loop, _ = sim_loop("air.longest_round_s=0.4", name=name)
    records = [loop.run_round(index) for index in range(8)]
    assert {record.status for record in records} == {"ok"}
    sinr_error_db = column(records, "sinr_db_measured") - column(records, "sinr_db_planned")
    harvest_ratio = column(records, "harvested_j_measured") / column(records, "harvested_j_planned")
    assert 0 < np.median(np.abs(sinr_error_db)) < 1
    assert 0 < np.median(np.abs(harvest_ratio - 1)) < 0.1
    if name != "paper":
        has_energy = column(records, "harvested_j_measured") >= column(records, "consumed_j")
        assert np.mean(has_energy & (column(records, "rate_measured") >= 0.5)) >= 0.95
        assert (column(records, "packets_good") == column(records, "packets_sent")).all()
    assert (column(records, "packets_sent") >= 1).all()


def test_the_log_adds_up(sim_loop):
    loop, _ = sim_loop("air.bit_rate_bps=10000", "air.payload_bytes=8")
    first, record = loop.run_round(0), loop.run_round(1)
    usable_s = 0.2 - record.overhead_s
    assert record.overhead_s == pytest.approx(1.2e-3 + 8 * 100e-6)
    assert 0 < record.delimiter_j < record.radiated_j and record.sounding_j > 0 and record.sounding_s > 0.05
    for before, row in zip(first.tags, record.tags, strict=True):
        assert row.packets_sent == row.duration * usable_s // 13.6e-3
        assert row.goodput_bps == row.packets_good * 64 / 0.2
        assert row.rate_measured == pytest.approx(
            row.duration * np.log2(1 + 10 ** (row.sinr_db_measured / 10))
        )
        assert row.ledger_j == pytest.approx(before.ledger_j + row.harvested_j_measured - row.consumed_j)
        assert (
            (record.frames - 1) * row.packets_sent
            <= row.delivered_bits / 64
            <= record.frames * row.packets_sent
        )
        assert row.metered_frames == record.frames > 2
    assert record.air_j == pytest.approx(record.bring_up_j + record.sounding_j + record.data_j)
    assert record.data_j - record.unheard_j == pytest.approx(record.frames * record.radiated_j)
    bits = sum(row.delivered_bits for row in record.tags)
    assert record.bits_per_j == pytest.approx(bits / (record.air_j + record.tags_j))
    spent_j = record.radiated_j - record.delimiter_j + sum(row.consumed_j for row in record.tags)
    rate = sum(row.rate_measured for row in record.tags)
    assert record.efficiency_measured == pytest.approx(rate * usable_s / spent_j, rel=0.02)


def test_a_harvester_that_halves_after_sounding_shows_in_the_log(sim_loop):
    record = sim_loop("sim.events=[{tag: 2, harvester_scale: 0.5, after_sounding: true}]")[0].run_round(0)
    ratios = column([record], "harvested_j_measured") / column([record], "harvested_j_planned")
    assert ratios[0] == pytest.approx([1, 0.5, 1], abs=0.04)
    assert [row.energy_met for row in record.tags] == [True, False, True]
    assert record.tags[1].ledger_j < 0


def test_a_harvester_that_was_always_half_as_good_shows_as_a_weaker_forward_path(sim_loop):
    good, poor = (sim_loop(f"tags.0.sim.harvester_scale={scale}")[0].run_round(0) for scale in (1, 0.5))
    assert poor.tags[0].forward_gain_db - good.tags[0].forward_gain_db < -2.5
    assert poor.efficiency_measured < 0.9 * good.efficiency_measured


@pytest.mark.parametrize(
    ("sync", "harvested_j", "cause"), [("envelope", None, "no sync"), ("wire", 0, "too weak")]
)
def test_a_tag_blocked_after_sounding_shows_in_the_log(sim_loop, sync, harvested_j, cause):
    event = "{tag: 3, blockage_db: 50, after_sounding: true, first_round: 1, last_round: 1}"
    loop, _ = sim_loop(f"sim.events=[{event}]", f"sim.sync={sync}")
    before, blocked, after = (loop.run_round(index).tags[2] for index in range(3))
    assert blocked.sinr_db_planned > 15
    assert (blocked.sinr_db_measured, blocked.rate_measured) == (None, None)
    assert (blocked.goodput_bps, blocked.rate_met, blocked.cause) == (0, False, cause)
    assert blocked.harvested_j_measured == pytest.approx(harvested_j, abs=1e-9)
    assert before.goodput_bps > 0 and after.goodput_bps > 0


def test_the_others_are_served_when_one_tag_cannot_be(sim_loop):
    record = sim_loop("plan.serve=most", "tags.1.backscatter_power_w=0.1")[0].run_round(0)
    assert [row.cause for row in record.tags] == [None, "unserved", None]
    assert [row.goodput_bps is not None and row.goodput_bps > 0 for row in record.tags] == [True, False, True]


@pytest.mark.parametrize("budget_j", [1, 1.5e-3])
def test_slots_fill_the_frame_or_the_budget(sim_loop, budget_j):
    record = sim_loop(f"plan.energy_budget_j={budget_j}")[0].run_round(0)
    spent_j = sum(row.duration * row.tx_power_w for row in record.tags) * (0.2 - record.overhead_s)
    assert max(column([record], "duration").sum(), spent_j / budget_j) == pytest.approx(1, abs=1e-3)


def test_the_papers_algorithm_takes_its_start_from_the_config(sim_loop):
    stalled, best = (
        sim_loop("plan.method=paper", f"plan.paper_start={start}")[0].run_round(0).efficiency_measured
        for start in ("full-power", "joint")
    )
    assert best > 1.5 * stalled


def test_slots_that_are_just_long_enough_at_the_rate_cap_meet_their_need(sim_loop):
    loop, _ = sim_loop("plan.rate_cap=1", "sim.rician_k_db=40", "seed=112", name="pluto-1x1")
    records = [loop.run_round(index) for index in range(4)]
    assert column(records, "duration") == pytest.approx(0.5, abs=1e-5)
    assert column(records, "rate_met").all()


def test_an_infeasible_round_says_how_its_joules_are_scaled(sim_loop):
    record = sim_loop("plan.method=equal-time", "plan.energy_budget_j=3e-4")[0].run_round(0)
    assert record.status == "infeasible"
    assert " J " in record.reason and record.reason.endswith("per second of frame")


@pytest.mark.parametrize("cause", ["clipped", "overflow"])
def test_a_spoilt_capture_keeps_no_measurement(sim_loop, monkeypatch, cause):
    loop, _ = sim_loop()
    capture = SimRadio.capture

    def spoil_data_frames(radio, samples):
        taken = capture(radio, samples)
        if samples == 240_000 and cause == "clipped":
            taken.counts[0, 5000] = 2047
        return dataclasses.replace(taken, overflowed=samples == 240_000 and cause == "overflow")

    with monkeypatch.context() as patch:
        patch.setattr(SimRadio, "capture", spoil_data_frames)
        record = loop.run_round(0)
    assert (record.status, record.efficiency_measured) == ("invalid", None)
    assert {(row.cause, row.goodput_bps, row.harvested_j_measured) for row in record.tags} == {
        (cause, None, None)
    }
    assert loop.run_round(1).status == "ok"


def test_the_radio_is_silent_after_an_error_in_a_frame(sim_loop, monkeypatch):
    loop, world = sim_loop()
    monkeypatch.setattr(SimRadio, "capture", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        loop.run_round(0)
    assert not world.is_transmitting


@pytest.mark.parametrize(
    "settings",
    [
        ["tag_defaults.sim.clock_error=0.03"],
        ["tag_defaults.sim.clock_error=-0.03", "air.frame_s=1"],
        ["radio.sample_rate_hz=2500000", "air.carrier_offset_hz=300000", "air.frame_s=0.06"],
        ["radio.sample_rate_hz=521000", "air.bit_rate_bps=2400", "air.payload_bytes=1"],
        ["air.tone0_hz=160000", "air.tone1_hz=141000", "air.bit_rate_bps=19000", "air.payload_bytes=32"],
        ["radio.board=fmcomms5", "radio.tx_antennas=3", "radio.rx_antennas=1"],
        [
            "radio.board=virtual",
            "radio.tx_antennas=16",
            "radio.rx_antennas=3",
            "air.frame_s=0.1",
            "limits.eirp_dbm=null",
        ],
        ["tags=1", "limits.total_peak_dbm=17", "sounding.tag_to_tag=false"],
        ["tags=24", "sim.tag_distance_m=[0.6, 1]", "tag_defaults.min_rate=0.01", "air.frame_s=0.5"],
        ["plan.order=free", "plan.sinr_gap_db=8", "plan.rate_cap=5"],
    ],
    ids=" ".join,
)
def test_other_benches_keep_to_their_plans(sim_loop, settings):
    record = sim_loop(*settings, "sim.doppler_hz=0.002")[0].run_round(0)
    assert record.status == "ok", record.reason
    for row in record.tags:
        assert row.sinr_db_measured == pytest.approx(row.sinr_db_planned, abs=1.5)
        assert row.packets_good == row.packets_sent > 0
        assert row.energy_met and row.rate_met
