"""Algorithm 1: its low start, the benchmarks that it solves, its time limit and the link's needs."""

import json
from dataclasses import replace
from itertools import count

import numpy as np
import pytest

from backbench.common.errors import InputError
from backbench.solver import evaluate, solve
from backbench.solver.options import PAPER_METHODS
from backbench.solver.paper import subproblems
from benchmarks.solver_draws import draw, with_front_ends, with_link


@pytest.fixture(scope="module")
def problem():
    return draw("paper", 0, 3, 2)


@pytest.fixture(scope="module")
def plans(problem):
    return {method: solve(problem, method, paper_start="least-power") for method in PAPER_METHODS}


def test_the_least_power_start_reaches_a_quarter_of_the_best_known(references, outside_score):
    problem, known = references["paper-n5-m4-8"]
    efficiency, faults = outside_score(problem, solve(problem, "paper", paper_start="least-power"))
    assert not faults and efficiency >= 0.25 * known["best_known"]


@pytest.mark.parametrize("kind", ["logistic", "table", "levels"])
def test_the_least_power_start_suits_any_curve(kind, assert_within_limits):
    problem = draw(kind, 1, 3, 3)
    plan = solve(problem, "paper", paper_start="least-power")
    assert_within_limits(problem, plan)
    assert plan.trace[0] >= 0.25 * solve(problem).energy_efficiency


def test_each_benchmark_keeps_its_restriction(problem, plans, outside_score):
    for method, plan in plans.items():
        assert outside_score(problem, plan) == (pytest.approx(plan.energy_efficiency), [])
        assert plan.method == method and len(plan.trace) > 1
    assert [slot.duration for slot in plans["paper-equal-time"].slots] == pytest.approx([1 / 3] * 3)
    assert [slot.tx_power_w for slot in plans["paper-equal-power"].slots] == pytest.approx([1] * 3)
    assert not evaluate(replace(problem, recycling="off"), plans["paper-no-recycling"].slots).violations
    rates = {method: evaluate(problem, plan.slots).rate.sum() for method, plan in plans.items()}
    assert rates["paper-max-throughput"] >= 0.999 * max(rates.values())


def test_recycled_terms_at_their_threshold_do_not_hold_a_low_start_back():
    problem = draw("paper", 2, 4, 2)
    close = replace(problem, h_tag_to_tag=np.full((4, 4), 0.3))
    plans = [solve(close, method, paper_start="least-power") for method in ("paper", "paper-no-recycling")]
    assert plans[0].energy_efficiency >= 0.98 * plans[1].energy_efficiency


def test_a_time_limit_gives_the_best_plan_so_far(problem, monkeypatch):
    whole = solve(problem, "paper")
    at_once = solve(problem, "paper", time_limit_s=0)
    assert at_once.timed_out and not whole.timed_out
    assert at_once.trace == whole.trace[:1] and at_once.energy_efficiency < whole.energy_efficiency
    # A clock that ticks a second at each look lets the limit fall within the first iteration.
    monkeypatch.setattr(subproblems.time, "monotonic", count().__next__)
    cut = solve(problem, "paper", time_limit_s=6)
    assert cut.timed_out and len(cut.trace) == 2 and cut.trace[1] <= whole.trace[1]


def test_the_command_says_that_the_time_ran_out(problem, cli, tmp_path):
    (tmp_path / "problem.json").write_text(json.dumps(problem.to_dict()))
    outcome = cli("solve", tmp_path / "problem.json", "--method=paper", "--time-limit=0")
    assert (outcome.code, outcome.err) == (0, "") and "best plan so far" in outcome.out


@pytest.mark.parametrize("kind", ["paper", "levels"])
def test_plans_meet_a_floor_and_a_packet_that_they_would_miss(kind):
    problem = draw(kind, 1, 3, 3)
    free = solve(problem, "paper", paper_start="least-power")
    sinr, durations = evaluate(problem, free.slots).sinr, np.array([slot.duration for slot in free.slots])
    floor = [1.3, 0.5, 0.5] * sinr
    packet = np.where(durations == durations.min(), 1.2, 0.1) * durations
    needy = replace(problem, min_sinr=floor, packet_duration=packet)
    plan = solve(needy, "paper", paper_start="least-power")
    assert (evaluate(problem, plan.slots).sinr >= floor * (1 - 1e-6)).all()
    assert ([slot.duration for slot in plan.slots] >= packet * (1 - 1e-6)).all()
    assert plan.energy_efficiency >= 0.5 * free.energy_efficiency


def test_it_plans_for_pulsed_front_ends_on_a_link():
    problem = with_link(with_front_ends(draw("levels", 1, 3, 3), 1), 1)
    plan = solve(problem, "paper", paper_start="least-power")
    assert plan.energy_efficiency >= 0.3 * solve(problem).energy_efficiency


def test_silent_antennas_beyond_sixteen_change_nothing(problem, plans):
    wide = replace(problem, h_forward=np.pad(problem.h_forward, ((0, 0), (0, 62))))
    plan = solve(wide, "paper", paper_start="least-power")
    assert plan.trace == pytest.approx(plans["paper"].trace, rel=0.01) and plan.trace[-1] > plan.trace[0]
    with pytest.raises(InputError, match="at most 16 tags on more than 16 antennas"):
        solve(draw("paper", 0, 17, 17), "paper")
