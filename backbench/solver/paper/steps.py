"""The two steps of Algorithm 1. Each offers points, and the exact model picks among them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from backbench.common.units import ComplexArray, FloatArray
from backbench.solver.exact import evaluate, highest_power_w
from backbench.solver.joint.model import TINY, Model, Point, unit
from backbench.solver.joint.search import rc_ranges
from backbench.solver.levels import Rows
from backbench.solver.paper.subproblems import Subproblems, full_sinr
from backbench.solver.paper.terms import MARGIN

_RANDOM_DRAWS = 50


def maximises_rate(model: Model) -> bool:
    return model.goal.energy_weight < 1


def value(model: Model, point: Point | None) -> float:
    """Return the exact efficiency, or the sum rate where that is the goal; 0 where a constraint is broken."""
    if point is None:
        return 0.0
    score = evaluate(model.problem, point.slots())
    if score.violations:
        return 0.0
    return float(score.rate.sum()) if maximises_rate(model) else score.energy_efficiency


def price_of(model: Model, efficiency: float) -> float:
    """Return Dinkelbach's variable, in nats for each joule."""
    return 0.0 if maximises_rate(model) else efficiency * np.log(2)


def best(model: Model, *points: Point | None) -> Point | None:
    """Return the first of the best feasible points."""
    values = [value(model, point) for point in points]
    return points[int(np.argmax(values))] if max(values) else None


def usable_rcs(model: Model, point: Point) -> tuple[FloatArray, FloatArray]:
    """Return each tag's lowest and highest RC. Under fixed beams, a floor on the SINR is one on the RC."""
    low_rc, high_rc = rc_ranges(model)
    if not model.has_floor:
        return low_rc, high_rc
    least_rc = model.least_sinr / np.maximum(full_sinr(model, point), TINY)
    if not model.problem.rc_levels:
        return np.clip(MARGIN * least_rc, low_rc, high_rc), high_rc
    pairs = zip(model.problem.rc_levels, least_rc, strict=True)
    return np.array(
        [next((rc for rc in levels if rc >= least), levels[-1]) for levels, least in pairs]
    ), high_rc


def time_step(convex: Subproblems, point: Point, price: float) -> Point | None:
    """Solve for durations and RCs. With RC levels, round and solve for the durations again."""
    model = convex.model
    if model.shares and model.problem.rc_levels:
        return _level_by_level(convex, point, price, model.problem.rc_levels)
    relaxed = convex.time_and_rc(point, price, usable_rcs(model, point))
    if relaxed is None or not model.problem.rc_levels:
        return relaxed
    pairs = zip(model.problem.rc_levels, relaxed.rc * 1.001, strict=True)
    below = np.array([max(level for level in levels if level <= rc) for levels, rc in pairs])
    choices = (below,) if (below == point.rc).all() or not price else (below, point.rc)
    return best(model, *(convex.time_and_rc(replace(point, rc=rc), price, (rc, rc)) for rc in choices))


def _level_by_level(convex: Subproblems, point: Point, price: float, levels: Rows) -> Point | None:
    """Move one RC at a time: where levels have shares of their own, (12) holds only at a level."""
    model = convex.model

    def timed(rc: FloatArray) -> Point | None:
        return best(model, convex.time_and_rc(replace(point, rc=rc), price, (rc, rc)))

    found = timed(point.rc)
    for tag, row in enumerate(levels):
        above, below = [rc for rc in row if rc > point.rc[tag]], [rc for rc in row if rc < point.rc[tag]]
        for ladder in (above, below[::-1]):
            for rc in ladder:
                if found is None or convex.is_out_of_time:
                    return found
                trial = timed(found.with_slot(tag, rc=rc).rc)
                if value(model, trial) <= value(model, found):
                    break
                found = trial
    return found


def beam_step(convex: Subproblems, point: Point, price: float) -> Point | None:
    """Solve the semidefinite relaxation, and recover one beam for each slot."""
    model, matrices = convex.model, convex.covariances(point, price)
    if matrices is None:
        return None
    points = list(_rank_one(model, point, matrices))
    if model.goal.fixed_power_w:
        points = [replace(recovered, power_w=point.power_w) for recovered in points]
    return best(model, *points)


def _rank_one(model: Model, point: Point, matrices: ComplexArray) -> Iterator[Point]:
    """Yield the principal eigenvectors and, if a rank is above one, beams from Gaussian randomisation."""
    values, vectors = np.linalg.eigh(matrices)
    values = np.maximum(values, 1e-100)
    yield replace(point, direction=vectors[:, :, -1], power_w=values[:, -1])
    if (values[:, -1] > (1 - 1e-7) * values.sum(axis=1)).all():
        return
    rows = model.rows[: model.count]
    wanted_w = np.einsum("ni,sij,nj->sn", rows, matrices, rows.conj()).real
    matters = model.above_threshold(point)[:, : model.count] | np.eye(model.count, dtype=bool)
    normal = np.random.default_rng(0).normal(size=(_RANDOM_DRAWS, *values.shape, 2)).view(complex)[..., 0]
    normal[0] = np.eye(values.shape[1])[-1]
    directions = unit((vectors @ (np.sqrt(values) * normal)[..., None])[..., 0])
    # Each beam is scaled until every tag that counts on it gets what the relaxation promised.
    powers_w = (
        (matters * wanted_w / (np.abs(directions @ rows.T) ** 2 + 1e-100)).max(axis=-1).clip(1e-100, 1e20)
    )
    cheapest = np.where(powers_w <= highest_power_w(model.problem, directions), powers_w, np.inf).argmin(
        axis=0
    )
    yield replace(point, direction=directions[cheapest, model.tags], power_w=powers_w[cheapest, model.tags])
    for direction, power_w in zip(directions[:10], powers_w, strict=False):
        yield replace(point, direction=direction, power_w=power_w)
