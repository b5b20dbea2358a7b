import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from backbench.solver import InfeasibleError, Plan, evaluate, solve
from backbench.solver.harvester import PiecewiseHarvester
from backbench.solver.problem import only_tags
from benchmarks.solver_draws import KINDS, KNEE_CURVE, draw, moved, odd_draw

SEEDS = st.integers(0, 10_000)


def efficiency(problem, **options):
    try:
        return solve(problem, **options).energy_efficiency
    except InfeasibleError:
        return 0.0


def test_reference_problems_reach_their_best_known_values(references, outside_score):
    for name, (problem, known) in references.items():
        if known["best_known"]:
            value, faults = outside_score(problem, plan := solve(problem))
            assert not faults, name
            assert plan.energy_efficiency == pytest.approx(value)
            assert value >= 0.99 * known["best_known"], name
        else:
            with pytest.raises(InfeasibleError, match="no feasible plan exists"):
                solve(problem)


def test_free_order_reaches_its_best_known_values(references, outside_score):
    for name, (problem, known) in references.items():
        # benchmarks/solver_quality.py has them all; of the larger ones, a few must do here.
        is_quick = problem.tag_count <= 3 or name.endswith("n5-m4-0")
        if known.get("best_known_free_order") and is_quick:
            value, faults = outside_score(problem, solve(problem, order="free"))
            assert not faults, name
            assert value >= 0.99 * known["best_known_free_order"], name


@pytest.mark.parametrize("changes", [{}, {"harvesters": KNEE_CURVE}, {"sinr_gap_db": 6, "rate_cap": 7}])
def test_one_tag_matches_a_grid_over_power_and_rc(changes):
    problem = replace(draw("bench", 1, 1, 3), antenna_peak_w=None, **changes)
    power_w, rc = np.geomspace(1e-3, 0.3, 1500)[:, None], np.geomspace(1e-3, 1, 1500)
    incident_w = power_w * (abs(problem.h_forward) ** 2).sum()
    sinr = rc * incident_w * (abs(problem.h_backward) ** 2).sum() / (1e-8 * power_w + 1e-10)
    rate = np.minimum(np.log2(1 + sinr / 10 ** (problem.sinr_gap_db / 10)), problem.rate_cap or np.inf)
    is_fed = problem.harvesters[0].harvested_w((1 - rc) * incident_w) >= 1e-4
    assert efficiency(problem) == pytest.approx((is_fed * rate / (power_w + 1e-4)).max(), rel=3e-3)


def test_rc_levels_match_trying_every_combination():
    problem = draw("levels", 3, 2, 2)
    levels = problem.rc_levels[0]
    best = max(efficiency(replace(problem, rc_levels=[[a], [b]])) for a in levels for b in levels)
    assert efficiency(problem) >= 0.999 * best > 0


def test_odd_problems_get_plans_within_every_limit(assert_within_limits):
    solved = 0
    for problem in map(odd_draw, range(30)):
        try:
            plan = solve(problem)
        except InfeasibleError:
            continue
        solved += 1
        assert_within_limits(problem, plan)
        score = evaluate(problem, plan.slots)
        assert (score.harvested_j >= score.consumed_j * (1 - 1e-6)).all()
        assert (score.rate >= problem.min_rate * (1 - 1e-6)).all()
    assert solved >= 15  # About a third of such draws have no plan.


@settings(max_examples=10)
@given(st.sampled_from(KINDS), SEEDS)
def test_a_channels_phase_changes_nothing(kind, seed):
    problem, rng = draw(kind, seed, 3, 3), np.random.default_rng(seed)
    turned = {
        key: getattr(problem, key) * np.exp(2j * np.pi * rng.random((3, 1)))
        for key in ("h_forward", "h_backward", "h_tag_to_tag")
    }
    assert efficiency(replace(problem, **turned)) == pytest.approx(efficiency(problem), rel=1e-3)


@settings(max_examples=10)
@given(SEEDS, st.sampled_from([1e-12, 1e-6, 1e-3, 1e3, 1e9]))
def test_another_unit_of_power_only_rescales_the_result(seed, unit):
    problem = draw("bench", seed, 4, 3)
    keys = "energy_budget_j", "noise_w", "backscatter_power_w", "standby_power_w", "antenna_peak_w"
    curve = PiecewiseHarvester(efficiency=0.45, sensitivity_w=2e-5 * unit, saturation_w=5e-3 * unit)
    scaled = replace(problem, harvesters=curve, **{key: getattr(problem, key) * unit for key in keys})
    assert efficiency(scaled) * unit == pytest.approx(efficiency(problem), rel=1e-3)


@settings(max_examples=2)
@given(st.sampled_from(["paper", "bench"]), SEEDS, st.permutations(range(4)))
def test_under_free_order_the_numbering_changes_nothing(kind, seed, numbering):
    problem = draw(kind, seed, 4, 2)
    free = efficiency(problem, order="free")
    assert efficiency(only_tags(problem, numbering), order="free") == pytest.approx(free, rel=1e-6)
    assert free >= 0.999 * efficiency(problem)


@pytest.mark.parametrize("kind", KINDS)
def test_a_warm_start_follows_a_moved_channel(kind):
    problem, rng = draw(kind, 1), np.random.default_rng(0)
    plan = solve(problem)
    for _ in range(2):
        warm = solve(later := moved(problem, rng), warm_start=plan)
        assert warm.warm_started
        assert warm.energy_efficiency >= 0.99 * efficiency(later)


@pytest.mark.parametrize("options", [{}, {"order": "free"}, {"method": "equal-time", "serve": "most"}])
def test_a_warm_start_read_back_from_json_gives_the_same_bits(options):
    problem, rng = draw("table", 1, 3, 3), np.random.default_rng(0)
    plan = solve(problem, **options)
    assert plan == solve(problem, **options)
    for _ in range(8):
        problem, stored = moved(problem, rng), Plan.from_dict(json.loads(json.dumps(plan.to_dict())))
        plan = solve(problem, warm_start=plan, **options)
        assert plan == solve(problem, warm_start=stored, **options)


def test_a_warm_start_that_does_not_fit_gives_the_cold_plan():
    problem = draw("paper", 0)
    cold = solve(problem)
    broken = replace(cold, anchor={**cold.anchor, "on": (1e9,)})
    for other in (solve(draw("paper", 1)), solve(draw("paper", 0, 3)), solve(draw("paper", 0, 5, 2)), broken):
        assert solve(problem, warm_start=other) == cold


def test_the_most_tags_are_solved(assert_within_limits):
    problem = draw("linear", 0, 64, 2)
    plan = solve(problem)
    assert len(plan.slots) == 64
    assert_within_limits(problem, plan)


def test_joint_does_not_import_cvxpy(example):
    code = "import sys, backbench.solver as s; s.solve(s.load_problem(sys.argv[1])); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code, example], text=True).split()
    assert "daqp" in modules
    assert "cvxpy" not in modules


@pytest.mark.parametrize(
    ("problem", "best_found"),
    [
        pytest.param(odd_draw(45), 767.36, id="an EIRP limit that silences antennas"),
        pytest.param(odd_draw(4), 731.20, id="unlike curves"),
        pytest.param(odd_draw(5096), 38.84, id="a long charge on a logistic curve"),
        pytest.param(odd_draw(32), 360.48, id="a rate cap"),
        pytest.param(draw("paper", 289, 5, 2), 937.75, id="few antennas"),
        pytest.param(draw("levels", 223, 7, 4), 1077.79, id="many tags with levels"),
    ],
)
def test_optima_far_from_the_usual_starts_are_found(problem, best_found):
    assert efficiency(problem) >= 0.99 * best_found
