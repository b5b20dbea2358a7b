"""The local optimum of one on/off pattern, by sequential quadratic programming."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from backbench.common.units import FloatArray
from backbench.solver.joint.model import ENERGY, FIRST_TERM, MARGIN, Model, Point, State
from backbench.solver.joint.shares import ABSORBED
from backbench.solver.joint.step import Expansion, Prices, Step

PENALTY = 30.0  # per neper of violation: above the prices of all but the narrowest problems
_STIFFNESS = 1.0  # of the augmented Lagrangian that judges a step
_LEAST_DAMPING = 1e-4
_MOST_ITERATIONS = 60
_NO_SHARE = 1e-6
ROUGH, FINE = 1e-3, MARGIN / 2  # violations at which a search compares results, and at which it ends


@dataclass(frozen=True)
class Optimum:
    state: State
    prices: Prices
    low_rc: FloatArray
    high_rc: FloatArray
    value: float  # the objective, less a penalty where the constraints cannot be met
    is_feasible: bool

    @property
    def point(self) -> Point:
        return self.state.point


def first_prices(model: Model) -> Prices:
    prices = np.zeros(model.count * model.width + 2)
    prices[ENERGY : -2 : model.width] = 1 / model.count
    return Prices(prices)


def _merit(state: State, step: Step) -> float:
    prices = step.prices.constraints
    stiffness = _STIFFNESS * max(1.0, prices.max())
    slack = np.minimum(state.constraints + step.shortfall, prices / stiffness)
    return state.objective + float(slack @ (prices - stiffness / 2 * slack))


def _with_rcs_inside(model: Model, point: Point, low_rc: FloatArray, high_rc: FloatArray) -> Point:
    """A tag that does not harvest in its own slot loses nothing by reflecting all that it can."""
    inside = np.minimum(np.maximum(point.rc, low_rc), np.minimum(high_rc, np.maximum(low_rc, 1 - 1e-6)))
    on = point.on
    can_harvest = low_rc < 1
    if model.shares:
        can_harvest = (low_rc < high_rc) | (model.shares.at(low_rc)[0][ABSORBED:].min(axis=0) > _NO_SHARE)
    if not can_harvest.all():
        on = on.copy()
        np.fill_diagonal(on, on.diagonal() & can_harvest)
    return replace(point, rc=np.where(on.diagonal(), inside, high_rc), on=on)


def _tidied(model: Model, state: State, prices: Prices, is_settled: bool) -> Point | None:
    """Drop terms that cost more than their negligible output; once settled, count those that come free."""
    point, curves = state.point, model.curves
    local = prices.constraints[:-2].reshape(model.count, -1)
    on = point.on
    if curves.is_soft.any():
        is_minor = point.duration[:, None] * state.output_w < 0.05 * model.by_term(state.harvested_j)
        on = on & ~(curves.is_soft & is_minor & (local[:, FIRST_TERM:][:, : model.harvest_terms] > 0))
    if is_settled:
        least_w = curves.threshold_w * np.where(curves.is_soft, 10, 1 + 2 * ROUGH)
        flows = model.exists & (model.time_shares(point.rc) > _NO_SHARE)
        on = on | (flows & (state.term_w[:, : model.harvest_terms] > least_w))
    return replace(point, on=on) if (on != point.on).any() else None


def climb(
    model: Model,
    point: Point,
    rcs: tuple[FloatArray, FloatArray],
    prices: Prices,
    *,
    tolerance: float = ROUGH,
    to_beat: float = -np.inf,
    damping: float = 0.03,
    penalty: float = PENALTY,
) -> Optimum:
    """Climb from `point`, with RCs in the given ranges. Give up once `to_beat` is out of reach."""
    state = State(model, _with_rcs_inside(model, point, *rcs))
    value, is_feasible = -np.inf, False
    for _ in range(_MOST_ITERATIONS):
        advance = _advance(Expansion(model, state, *rcs), prices, damping, penalty)
        if advance is None:
            break
        step, reached, damping = advance
        forecast = state.objective + step.gain - penalty * step.shortfall
        state, prices = reached, step.prices
        value = _value(state, step, penalty)
        is_met = state.violation <= step.shortfall * 1.02 + tolerance
        is_feasible = state.violation <= tolerance and step.shortfall < FINE
        is_settled = is_met and step.curvature < 1e-4 + 0.01 * penalty * step.shortfall
        if tidy := _tidied(model, state, prices, is_settled):
            state = State(model, _with_rcs_inside(model, tidy, *rcs))
        elif is_settled or max(value, forecast) + 4 * step.curvature < to_beat:
            break
    if not is_feasible:
        value = min(value, state.objective - penalty * state.violation)
    return Optimum(state, prices, *rcs, value, is_feasible and state.violation <= tolerance)


def _value(state: State, step: Step, penalty: float) -> float:
    """Estimate the value once the remaining violation is removed."""
    missed = np.minimum(state.constraints + step.shortfall, 0)
    return state.objective + float(step.prices.constraints @ missed) - penalty * step.shortfall


def _advance(
    expansion: Expansion, prices: Prices, damping: float, penalty: float
) -> tuple[Step, State, float] | None:
    """Return an accepted step, the state that it reaches and the next damping."""
    model, state = expansion.model, expansion.state
    hessian = expansion.convex_hessian(prices)
    for _ in range(5):
        step = expansion.step(hessian, prices, damping, penalty)
        if step is None:
            damping = max(10 * damping, 0.01)
            continue
        before = _merit(state, step)
        expected = state.objective + step.gain - before
        for length in (1.0, 0.4, 0.1):
            reached = State(model, expansion.moved(length * step.change))
            achieved = _merit(reached, step) - before
            if achieved >= 0.05 * length * expected - 1e-9:
                factor = 3 / length**0.5 if length < 1 else 0.2 if achieved > 0.6 * expected else 1.5
                return step, reached, max(damping * factor, _LEAST_DAMPING)
        damping = max(30 * damping, 0.1)
    return None
