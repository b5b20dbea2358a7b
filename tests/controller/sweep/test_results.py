from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from tests.controller.sweep import policies
from tests.controller.sweep.support import POLICIES, SMALL, table, tables

WATCHED = f"methods: ['{POLICIES}:first', '{POLICIES}:second']\n"
SHORT_FRAMES = "air.frame_s: 0.04, plan.energy_budget_j: 0.004"


@pytest.fixture
def seen():
    for problems in policies.seen.values():
        problems.clear()
    return policies.seen


def test_one_tag_on_a_cable_reaches_the_optimum_of_a_grid_search(sweep):
    sweep("""
config: pluto-1x1
seeds: 1
model: {self_interference_db: -80, noise_dbm: -90, continuous_rc: true, air_overhead: false}
set:
  tags: 1
  plan.margin_db: 0
  tag_defaults:
    backscatter_power_w: 20e-6
    harvester: {model: piecewise, efficiency: 0.5, sensitivity_w: 1e-6, saturation_w: 1}
vary:
  tag_defaults.sim.cable_loss_db: [20, 26]
""")
    rc = np.linspace(0.001, 0.999, 5000)
    for row, gain in zip(table("out"), (10**-2, 10**-2.6), strict=True):
        power_w = 20e-6 / (0.5 * (1 - rc) * gain)
        rate = np.log2(1 + rc * gain**2 * power_w / (1e-8 * power_w + 1e-12))
        assert float(row["efficiency"]) == pytest.approx((rate / (power_w + 20e-6)).max(), rel=1e-3)


def test_means_count_infeasible_draws_as_zero_and_agree_with_scipy(sweep):
    shown = sweep("""
methods: [joint, equal-time]
seeds: 8
set: {tags: 3}
vary: {tag_defaults.backscatter_power_w: [160e-6]}
""").out
    draws = {method: [r for r in table("out") if r["method"] == method] for method in ("joint", "equal-time")}
    values = {method: np.array([float(r["efficiency"] or 0) for r in rows]) for method, rows in draws.items()}
    for row in table("out", "summary.csv"):
        own = values[row["method"]]
        misses = [draw for draw in draws[row["method"]] if draw["status"] == "infeasible"]
        assert 0 < len(misses) < 7 and all(draw["reason"] and not draw["efficiency"] for draw in misses)
        assert (int(row["draws"]), int(row["infeasible"])) == (8, len(misses))
        assert f"[{len(misses)}]" in shown and f"[{len(misses)}]" in Path("out/summary.txt").read_text()
        columns = {("mean", "ci95"): own, ("mean_feasible", "ci95_feasible"): own[own > 0]}
        if row["method"] != "joint":
            columns["difference", "ci95_difference"] = own - values["joint"]
        for (mean, half_width), sample in columns.items():
            low, high = stats.ttest_1samp(sample, 0).confidence_interval(0.95)
            assert float(row[mean]) == pytest.approx(sample.mean())
            assert float(row[half_width]) == pytest.approx((high - low) / 2)


@pytest.mark.parametrize("metric", ["efficiency", "rc"])
def test_a_point_without_any_plan_stays_in_the_table(sweep, metric):
    shown = sweep(f"config: pluto-1x1\nseeds: 2\nshow: {metric}\nset: {{tags: 1, tags.0.min_rate: 60}}").out
    assert table("out")[0]["reason"] in shown
    (row,) = table("out", "summary.csv")
    assert (row["infeasible"], row["mean_feasible"]) == ("2", "")
    assert row["mean"] == ("0.0" if metric == "efficiency" else "")


def test_methods_and_points_meet_the_same_channels_and_seeds_do_not(sweep, seen):
    sweep(f"{WATCHED}seeds: 2\nset: {{tags: 2}}\nvary: {{tag_defaults.min_rate: [0.1, 0.2]}}")
    assert [p.to_dict() for p in seen["first"]] == [p.to_dict() for p in seen["second"]]
    low, high, next_seed, _ = (problem.h_forward for problem in seen["first"])
    assert np.array_equal(low, high) and not np.allclose(low, next_seed)


def test_a_further_tag_or_antenna_leaves_the_other_channels_as_they_were(sweep, seen):
    sweep(f"""
methods: ['{POLICIES}:first']
seeds: 1
model: {{cluster: {{distance_m: 6, radius_m: 5}}}}  # too far apart to shade each other
vary: {{tags + radio.tx_antennas: [1, 2]}}
""")
    small, large = seen["first"]
    assert large.h_forward.shape == (2, 2)
    assert np.array_equal(small.h_forward, large.h_forward[:1, :1])


def test_on_sim_methods_meet_the_same_room_in_every_round(sweep, seen):
    sweep(f"""{WATCHED}
config: pluto-1x1
backend: sim
seeds: 1
rounds: 2
set: {{{SHORT_FRAMES}, sim.doppler_hz: 0.1, sim.rician_k_db: 6}}
""")
    first, second = (np.abs([problem.h_forward for problem in seen[name]]) for name in ("first", "second"))
    assert np.array_equal(first[0], second[0])
    assert first[1] == pytest.approx(second[1], rel=0.01)
    assert first[1] != pytest.approx(first[0], rel=0.01)


def test_a_draw_on_sim_is_the_mean_of_a_run_with_its_seed(sweep, cli):
    from backbench import open_run

    sweep(f"config: pluto-1x1\nbackend: sim\nseeds: [7]\nrounds: 2\nset: {{{SHORT_FRAMES}}}")
    settings = [f"--set={pair.replace(': ', '=')}" for pair in SHORT_FRAMES.split(", ")]
    assert (
        cli("run", "pluto-1x1", "--backend=sim", "--seed=7", "--rounds=2", "--out=run", *settings).code == 0
    )
    rounds, (row,) = open_run("run").rounds, table("out")
    assert row["bench"] == "simulated"
    assert float(row["efficiency"]) == pytest.approx(rounds["efficiency_measured"].mean())
    assert float(row["goodput_bps"]) == pytest.approx(rounds["goodput_bps"].mean())


def test_quick_runs_the_first_seeds_and_the_full_study_keeps_them(sweep):
    study = f"{SMALL}quick: {{seeds: 2}}"
    sweep(study, "--quick")
    assert {row["seed"] for row in table("out")} == {"0", "1"}
    assert "4 draws to run; 8 are stored already" in sweep(study).err


def test_each_axis_has_a_column_that_other_figures_leave_empty(sweep):
    sweep("config: pluto-1x1\nseeds: 1\nfigures: {a: {vary: {tags: [1]}}, b: {vary: {rounds: [2]}}}")
    for rows in tables("out").values():
        assert {(row["figure"], row["tags"], row["rounds"]) for row in rows} == {
            ("a", "1", ""),
            ("b", "", "2"),
        }


def test_the_cause_of_a_failure_is_printed_beside_draws_that_worked(sweep, monkeypatch):
    monkeypatch.setenv("FAULT", "my own slip")
    study = f"seeds: 1\nmethods: [joint, '{POLICIES}:fragile']\nset: {{tag_defaults.min_rate: 0.25}}\n"
    assert "ValueError: my own slip" in sweep(study, code=1).out


def test_a_varied_default_that_misses_one_tag_is_noted_once(sweep):
    study = "vary:\n  tag_defaults.backscatter_power_w: [1e-5, 2e-5]\n"
    assert sweep(study, "--check").out.count("does not reach tag 3") == 1
    assert "note" not in sweep(study + "set: {tags: 3}\n", "--check").out
