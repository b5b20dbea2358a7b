"""Algorithm 1 of Gu, Li, Xu, Li and Sun: Dinkelbach's method around an alternation of two convex problems."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from backbench.common.errors import InputError
from backbench.solver import joint
from backbench.solver.exact import evaluate
from backbench.solver.joint.model import Model, Point, unit
from backbench.solver.options import PAPER_METHODS
from backbench.solver.paper.matched import matched_starts
from backbench.solver.paper.steps import beam_step, best, price_of, time_step, value
from backbench.solver.paper.subproblems import LARGEST_MATRIX, Subproblems
from backbench.solver.plan import Plan
from backbench.solver.problem import Problem

_TOLERANCE = 1e-5  # the paper's chi, as a share of the efficiency
# From a low start it may creep on for hundreds of iterations, which add a few percent in all.
_LOW_START_TOLERANCE = 1e-3
_MOST_ITERATIONS = 1000  # the paper's S_max


def solve_paper(
    problem: Problem, start: str | float, method: str = "paper", deadline_s: float = math.inf
) -> Plan:
    """Return the best plan so far once time.monotonic passes `deadline_s`, but not before there is one."""
    if min(problem.tag_count, problem.antenna_count) > LARGEST_MATRIX:
        sizes = f"{problem.tag_count} tags on {problem.antenna_count} antennas"
        limit = f"at most {LARGEST_MATRIX} tags on more than {LARGEST_MATRIX} antennas"
        raise InputError(f"the method {method} takes {limit}, got {sizes}; use joint")
    restriction = PAPER_METHODS[method]
    tolerance = _LOW_START_TOLERANCE if start == "least-power" else _TOLERANCE
    runs: list[tuple[float, Plan]] = []
    for model in joint.models(problem, restriction):
        convex = Subproblems(model, deadline_s)
        if start == "least-power":
            convex.allow_release()
        for point in () if start == "joint" else matched_starts(convex, start):
            runs.append(_alternate(convex, point, tolerance))
            if convex.is_out_of_time:
                break
        if runs:
            break
    else:
        plan = joint.solve_cold(problem, restriction) if start == "joint" else _any_plan(model, restriction)
        runs.append(_alternate(convex, _point_of(model, plan), tolerance))
    return replace(max(runs, key=lambda run: run[0])[1], method=method, timed_out=convex.is_out_of_time)


def _any_plan(model: Model, restriction: str) -> Plan:
    """Return a feasible plan that was not chosen for its efficiency, where the restriction allows one."""
    if model.goal.fixed_power_w:
        return joint.solve_cold(model.problem, restriction)
    shortest = 1 / model.count if model.goal.equal_time else model.problem.min_duration
    return joint.solve_cold(replace(model.problem, min_duration=shortest), "max-throughput")


def _point_of(model: Model, plan: Plan) -> Point:
    beams = np.array([slot.tx_beam for slot in plan.slots])
    duration, rc = np.array([(slot.duration, slot.rc) for slot in plan.slots]).T
    return Point(duration, rc, (np.abs(beams) ** 2).sum(axis=1), unit(beams), model.exists)


def _alternate(convex: Subproblems, point: Point, tolerance: float) -> tuple[float, Plan]:
    """Return the goal's last value, and the plan. A step that is infeasible or worse is not taken."""
    model = convex.model
    points, reached = [point], value(model, point)
    while len(points) <= _MOST_ITERATIONS and not convex.is_out_of_time:
        price = price_of(model, reached)
        for step in (time_step, beam_step):
            offers = [step(one, point, price) for one in convex.readings(point) if not convex.is_out_of_time]
            point = best(model, point, *offers) or point
        points.append(point)
        earlier, reached = reached, value(model, point)
        if reached - earlier < tolerance * reached:
            break
    trace = tuple(evaluate(model.problem, one.slots()).energy_efficiency for one in points)
    return reached, Plan(point.slots(), trace[-1], trace=trace)
