"""Front ends and capacitors through the whole loop, with no key set for them."""

import numpy as np
import pytest

import backbench
from backbench.controller.loop.data_frame import own_window

MIXED = (
    "tags.0.sim.front_end=on-off",
    "tags.1.sim.front_end=three-state",
    "tags.1.sim.harvester_lag_s=0.01",
    "tags.2.sim.harvester_lag_s=0.1",
)


def column(records, name):
    return np.array([[getattr(row, name) for row in record.tags] for record in records], dtype=float)


def assert_keeps_to_its_plan(records):
    assert {record.status for record in records} == {"ok"}
    assert column(records, "sinr_db_measured") == pytest.approx(column(records, "sinr_db_planned"), abs=1)
    assert column(records, "harvested_j_measured") == pytest.approx(
        column(records, "harvested_j_planned"), rel=0.1
    )
    assert column(records, "needs_met").all()


@pytest.mark.parametrize(
    "settings",
    [*([f"tag_defaults.sim.front_end={kind}"] for kind in ("taps", "on-off", "three-state")), MIXED],
)
def test_each_front_end_keeps_to_its_plan(sim_loop, settings):
    loop, _ = sim_loop(*settings, "tag_defaults.sim.structural_gamma=0.6", "air.longest_round_s=0.6")
    assert_keeps_to_its_plan([loop.run_round(index) for index in range(4)])


@pytest.mark.parametrize("lag_s", [50e-6, 0.3e-3, 1e-3, 3e-3, 0.03, 1.0])
def test_a_capacitor_is_timed_and_does_not_spoil_the_plan(sim_loop, lag_s):
    loop, _ = sim_loop(f"tag_defaults.sim.harvester_lag_s={lag_s}")
    records = [loop.run_round(index) for index in range(2)]
    assert_keeps_to_its_plan(records)
    found_s = [row.harvester_lag_s for row in records[-1].tags]
    assert found_s == ([None] * 3 if lag_s < 2e-4 else pytest.approx([lag_s] * 3, rel=0.02, abs=6e-5))
    assert column(records, "metered_frames").min() * 0.2 >= min(lag_s, 1)


@pytest.mark.parametrize("lag_s", [0.01, 1.0])
def test_the_harvest_through_a_capacitor_is_what_the_rectifier_gave(sim_loop, monkeypatch, lag_s):
    """The last tag's metered span is the whole frame, so the simulator's own total is the truth."""
    loop, world = sim_loop(f"tags.2.sim.harvester_lag_s={lag_s}", "sim.doppler_hz=0", name="usrp-b210")
    loop.run_round(0)
    exchange, taken = loop.air.exchange, []

    def watched(frame, **options):
        before_j = world.harvested_j[2]
        done = exchange(frame, **options)
        taken.append((frame, (world.harvested_j[2] - before_j) / options.get("frames", 1)))
        return done

    monkeypatch.setattr(loop.air, "exchange", watched)
    row = loop.run_round(1).tags[2]
    frame, true_j = taken[-1]
    assert own_window(frame.windows[2]).start_s == row.start_s
    assert row.harvested_j_measured == pytest.approx(true_j, rel=0.06)


def test_the_mixed_bench_keeps_to_its_plan_through_the_emulator(cli, emulated_bench, tmp_path):
    """The emulator's room moves by the wall clock, so here it stands still."""
    settings = ("tag_defaults.sim.structural_gamma=0.6", "air.longest_round_s=0.4", "sim.doppler_hz=0")
    bench = emulated_bench("pluto-2x2", *MIXED, *settings)
    result = cli("run", bench.path, "--backend=hardware", "--rounds=2", "--out", tmp_path / "run")
    assert result.code == 0, result.err
    rows = backbench.open_run(tmp_path / "run").table
    # The noise differs from run to run here, and one short slot's SINR scatters by half a dB.
    assert (rows.sinr_db_measured - rows.sinr_db_planned).groupby(rows.tag).mean().abs().max() < 1
    assert rows.harvested_j_measured.tolist() == pytest.approx(rows.harvested_j_planned.tolist(), rel=0.1)
    assert rows.needs_met.tolist() == [True] * 6
    assert "tag 3: metered over 2 frames" in result.out and "tag 1: metered over" not in result.out
