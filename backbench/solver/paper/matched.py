"""Starts for Algorithm 1, with every beam aimed at its own tag. The paper names none."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from backbench.common.units import FloatArray
from backbench.solver.exact import highest_power_w
from backbench.solver.joint.model import Model, Point
from backbench.solver.joint.search import rc_ranges
from backbench.solver.paper.steps import best, maximises_rate, time_step, usable_rcs, value
from backbench.solver.paper.subproblems import Subproblems

_FIVE_SHARES = (1.0, 0.3, 0.1, 0.03, 0.01)
_FACTORS = (1.05, 1.1, 1.2, 1.35, 1.5, 1.75, 2, 2.5, 3, 4, 6, 10, 20, 50, 100, 1000)
_FALLS_TO_STOP = 2
_RUNS = 2


def matched_starts(convex: Subproblems, start: str | float) -> Iterable[Point]:
    """Return the feasible starts of this name, or at this power."""
    model = convex.model
    if model.goal.fixed_power_w:
        return _feasible(convex, [np.full(model.count, model.goal.fixed_power_w)])
    # Where self-interference rules, the rate barely grows with power, so a low start would never rise.
    if start == "least-power" and not maximises_rate(model) and (points := _low_starts(convex)):
        return points
    power_w = np.minimum(model.problem.energy_budget_j if isinstance(start, str) else start, _top_w(model))
    return _feasible(
        convex, (share * power_w for share in (_FIVE_SHARES if start == "best-of-5" else (1.0,)))
    )


def _top_w(model: Model) -> FloatArray:
    return 0.999 * highest_power_w(model.problem, model.matched)


def _feasible(convex: Subproblems, powers_w: Iterable[FloatArray]) -> Iterator[Point]:
    """Solve for durations and RCs at each set of powers, with Dinkelbach's variable at 0."""
    model = convex.model
    low_rc, high_rc = rc_ranges(model)
    half = low_rc if model.shares else np.minimum(high_rc, 0.5)
    for power_w in powers_w:
        rc = np.where(
            (1 - half) * power_w * model.gain > 2 * model.curves.knee_w[: model.count], half, low_rc
        )
        point = Point(np.full(model.count, 1 / model.count), rc, power_w, model.matched, model.exists)
        point = replace(point, rc=np.maximum(rc, usable_rcs(model, point)[0]))
        if found := best(model, *(time_step(one, point, 0.0) for one in convex.readings(point))):
            yield found


def _least_powers_w(model: Model) -> FloatArray:
    """Return the least power at which each tag feeds itself in its own slot, and its echo is heard."""
    problem = model.problem
    low_rc = rc_ranges(model)[0]
    absorbed = 1 + model.via_at(low_rc).diagonal() * low_rc
    with np.errstate(divide="ignore", invalid="ignore"):
        draws_w = problem.backscatter_power_w / model.time_shares(low_rc).diagonal()
        pairs = zip(problem.harvesters, draws_w, strict=True)
        input_w = np.array([curve.required_input_w(draw_w) for curve, draw_w in pairs])
        # What the SINR floor takes of the incident power; without a floor, an echo as strong as the noise.
        reflected_w = np.maximum(model.least_sinr, 1) * problem.noise_w / model.echo
        gain = np.maximum(model.gain - model.least_sinr * problem.self_interference / model.echo, 0)
        fed_w = input_w / np.maximum(absorbed, 0) / model.gain
        return np.asarray(np.fmax(fed_w, (input_w + reflected_w) / gain))


def _low_starts(convex: Subproblems) -> list[Point]:
    """Climb from the least powers until the efficiency falls, and return the best starts on the way."""
    model = convex.model
    least_w, top_w = _least_powers_w(model), _top_w(model)
    # A tag that cannot feed itself lives on earlier slots, and its own gets the first tag's power.
    least_w = np.where(least_w < top_w, least_w, least_w[0])
    rungs_w = np.unique(np.minimum(np.outer(_FACTORS, least_w), top_w), axis=0)
    points, values = [], []
    for point in _feasible(convex, rungs_w[np.isfinite(rungs_w).all(axis=1)]):
        points.append(point)
        values.append(value(model, point))
        if convex.is_out_of_time or np.argmax(values) < len(values) - _FALLS_TO_STOP:
            break
    return [points[index] for index in np.argsort(values)[::-1][:_RUNS]]
