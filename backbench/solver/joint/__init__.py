"""The joint method, which moves all variables at once, and the four benchmarks that restrict it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from backbench.solver.exact import TOLERANCE, Violation, evaluate, highest_power_w
from backbench.solver.infeasibility import InfeasibleError, most_power_w, nearest_miss, quick_proof
from backbench.solver.joint.model import MARGIN, SINR, Goal, Model, Point, stretched, unit
from backbench.solver.joint.newton import Optimum
from backbench.solver.joint.order import Order, promising_orders
from backbench.solver.joint.search import find_optimum, rough_value
from backbench.solver.joint.starts import within_limits
from backbench.solver.joint.warm import Anchor, cold_anchor, follow
from backbench.solver.plan import Plan, renumbered
from backbench.solver.problem import Problem, only_tags

_NEXT_TO_NOTHING = 1e-6  # the weight of energy for max-throughput; with none, power would have no price


def _common_powers_w(problem: Problem) -> list[float]:
    """Return the paper's power, the budget over the frame, then steps down to what the limits allow."""
    top_w = min(problem.energy_budget_j, most_power_w(problem))
    safe_w = 0.999 * float(highest_power_w(problem, unit(problem.h_forward)).min())
    if top_w <= safe_w:
        return [top_w]
    if top_w < problem.energy_budget_j:
        top_w = max(0.98 * top_w, safe_w)
    steps = min(int(np.ceil(np.log(top_w / safe_w) / 0.2)), 6)
    return list(map(float, np.geomspace(top_w, safe_w, 1 + steps)))


def models(problem: Problem, method: str) -> list[Model]:
    """Return the method's models. Each after the first is for when those before it have no plan."""
    if method == "equal-power":
        return [Model(problem, Goal(fixed_power_w=power_w)) for power_w in _common_powers_w(problem)]
    if method == "no-recycling":
        problem = replace(problem, recycling="off")
    weight = _NEXT_TO_NOTHING if method == "max-throughput" else 1.0
    return [Model(problem, Goal(energy_weight=weight, equal_time=method == "equal-time"))]


def _plan(model: Model, point: Point, method: str, anchor: Anchor) -> Plan:
    """The plan's efficiency is left at 0 for the exact model to fill in."""
    point = _spending_all(model, point) if method == "max-throughput" else stretched(model, point)
    return Plan(point.slots(), 0.0, method, warm_started=anchor["chain"][0] > 0, anchor=anchor)


def _spending_all(model: Model, point: Point) -> Point:
    """Raise all powers by one factor, each up to its limits, until the budget is spent.

    More power never lowers a rate, but where self-interference rules it adds too little for a search to see.
    """
    highest_w = np.maximum(highest_power_w(model.problem, point.direction) * (1 - MARGIN), point.power_w)
    power_w = point.power_w
    for _ in range(model.count):
        is_free = power_w < highest_w
        spare_j = model.problem.energy_budget_j * (1 - MARGIN) - point.duration @ power_w
        if spare_j > 0 and is_free.any():
            power_w = np.minimum(power_w * (1 + spare_j / (point.duration @ (power_w * is_free))), highest_w)
    return replace(point, power_w=power_w)


def _holds_packets(model: Model) -> bool:
    """Equal slots may be too short for some tag's packet."""
    return bool((model.longest >= model.problem.min_durations * (1 - TOLERANCE)).all())


def _causes(model: Model, optimum: Optimum, violations: Sequence[Violation]) -> Sequence[Violation]:
    """A failed search lets all constraints slip alike. Blame `min_sinr` only where it had a price."""
    if not model.has_floor:
        return violations
    prices = optimum.prices.constraints
    floors = prices[:-2].reshape(model.count, -1)[:, SINR]
    if floors.sum() < 0.05 * prices.sum():
        return [violation for violation in violations if violation.constraint != "min_sinr"] or violations
    idle = {("min_sinr", tag) for tag in (floors < 0.2 * floors.max()).nonzero()[0].tolist()}
    return [v for v in violations if (v.constraint, v.tag) not in idle] or violations


def solve_cold(problem: Problem, method: str) -> Plan:
    for model in models(problem, method):
        optimum = find_optimum(model)
        if optimum.is_feasible and _holds_packets(model):
            return _plan(model, optimum.point, method, cold_anchor(model, optimum))
    nearest = within_limits(model, optimum.point)
    if violations := evaluate(model.problem, nearest.slots()).violations:
        raise nearest_miss(_causes(model, optimum, violations))
    return _plan(model, nearest, method, cold_anchor(model, optimum))


def solve_in_best_order(problem: Problem, method: str) -> Plan:
    def estimate(order: Order) -> float:
        part = only_tags(problem, order)
        return -np.inf if quick_proof(part, any_order=False) else rough_value(models(part, method)[-1])

    plans, errors = [], []
    for order in promising_orders(problem, estimate):
        try:
            plans.append(renumbered(solve_cold(only_tags(problem, order), method), order))
        except InfeasibleError as error:
            errors.append(error.renumbered(order))
    if not plans:
        raise errors[0]
    return max(plans, key=objective)


def objective(plan: Plan) -> float:
    """Return what a cold solve maximised."""
    return plan.anchor["cold"][0]


def solve_warm(problem: Problem, method: str, earlier: Plan) -> Plan | None:
    """Return the plan near `earlier`, whose slots are for the problem's tags in their order, or None."""
    power_w = earlier.slots[0].tx_power_w
    model = min(models(problem, method), key=lambda model: abs(model.most_power_w - power_w))
    found = follow(model, earlier)
    return _plan(model, found[0].point, method, found[1]) if found else None
