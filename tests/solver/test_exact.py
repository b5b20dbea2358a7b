import json
from dataclasses import replace

import numpy as np
import pytest

from backbench.solver import Plan, Problem, Slot, evaluate
from backbench.solver.harvester import PiecewiseHarvester
from benchmarks.solver_draws import draw

PAIR = Problem(
    h_forward=[[0.1, 0], [0.05j, 0.1]],
    h_backward=[[0.1], [0.2]],
    h_tag_to_tag=[[0, 0.5], [0.9, 0]],
    energy_budget_j=1,
    self_interference=1e-5,
    noise_w=1e-5,
    min_rate=0.1,
    backscatter_power_w=1e-3,
    standby_power_w=1e-4,
    harvesters=PiecewiseHarvester(efficiency=0.5, sensitivity_w=1e-3, saturation_w=1),
)
SLOTS = [Slot(0, 0.5, 0.6, [1, 0]), Slot(1, 0.25, 1, [0, 1])]


def test_rates_and_efficiency_follow_the_equations():
    score = evaluate(PAIR, SLOTS)
    assert score.sinr == pytest.approx([3, 20])
    assert score.consumed_j == pytest.approx([5e-4, 3e-4])
    assert score.energy_efficiency == pytest.approx((1 + 0.25 * np.log2(21)) / 0.7508)
    assert not score.violations


@pytest.mark.parametrize(("recycling", "watts"), [("separate", 1.25e-3), ("summed", 2e-3), ("off", 1.25e-3)])
def test_recycled_power_below_the_sensitivity_counts_only_in_a_sum(recycling, watts):
    assert evaluate(replace(PAIR, recycling=recycling), SLOTS).harvested_j == pytest.approx([1e-3, watts / 2])


def test_the_gap_divides_the_sinr_and_the_cap_limits_the_rate():
    score = evaluate(replace(PAIR, sinr_gap_db=10 * np.log10(3), rate_cap=2), SLOTS)
    assert score.rate == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize(
    "changes",
    [
        {"antenna_peak_w": 0.5},
        {"total_peak_w": 0.5},
        {"eirp_limit_w": 5, "antenna_gain_db": 10},
        {"leakage_limit_w": 0.02, "leakage": [[0.2, 0.1]]},
        {"max_incident_w": 5e-3},
        {"min_duration": 0.5},
        {"energy_budget_j": 0.375},
        {"min_rate": [2, 0]},
    ],
)
def test_a_limit_missed_by_half_is_named_with_3_db(changes):
    worst = max(evaluate(replace(PAIR, **changes), SLOTS).violations, key=lambda v: v.shortfall_db)
    assert (worst.constraint, worst.shortfall_db) == (next(iter(changes)), pytest.approx(3.01, abs=0.01))


def test_reference_plans_score_their_known_values(test_data, references):
    paths = [path for path in (test_data / "problems/plans").glob("*.json") if path.stem in references]
    assert paths
    for path in paths:
        problem, known = references[path.stem]
        score = evaluate(problem, Plan.from_dict(json.loads(path.read_text())).slots)
        assert score.energy_efficiency == pytest.approx(known["best_known"], rel=1e-5)


@pytest.mark.parametrize("recycling", ["separate", "summed", "off"])
def test_random_plans_score_as_with_the_outside_scorer(outside_score, recycling):
    rng, problem = np.random.default_rng(0), replace(draw("bench", 0, 4, 2), recycling=recycling)
    for _ in range(40):
        beams = 0.12 * rng.normal(size=(4, 4)).view(complex)
        slots = [Slot(tag, 0.4 * rng.random(), rng.random(), beams[tag]) for tag in rng.permutation(4)]
        score = evaluate(problem, slots)
        efficiency, faults = outside_score(problem, Plan(tuple(slots), 0))
        assert score.energy_efficiency == pytest.approx(efficiency)
        starved = [violation for violation in score.violations if violation.constraint == "energy"]
        assert len(starved) == sum("harvests" in fault for fault in faults)
        assert bool(score.violations) == bool(faults)


def test_a_plan_shows_as_a_table_and_its_method_stays_text():
    page = Plan(
        (Slot(2, 0.25, 0.5, [0.1]), Slot(1, 0.5, 1, [0])), 12.5, "<b>:plan", unserved=(0,)
    )._repr_html_()
    assert "&lt;b&gt;:plan: 12.5 bit/Hz/J; not served: tag 0" in page
    assert "<td>0</td><td>2</td><td>25.0%</td><td>0.5</td><td>10.0</td>" in page
