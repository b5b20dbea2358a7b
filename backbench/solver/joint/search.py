"""The search over on/off patterns and RC levels."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from backbench.common.units import FloatArray
from backbench.solver.infeasibility import rc_range
from backbench.solver.joint.model import Model, Point
from backbench.solver.joint.moves import promising_moves, releases
from backbench.solver.joint.newton import FINE, Optimum, climb, first_prices
from backbench.solver.joint.packets import best_counts, snapped
from backbench.solver.joint.starts import charger_starts, relay_start, scattered_starts, self_powered_start
from backbench.solver.joint.step import Prices

_WORTHWHILE = 3e-4  # the least gain that replaces the best plan so far
_LEAST_PROMISE = -2e-3  # Prices are rough, so a cold search also tries moves that promise a small loss.
_PATIENCE = 6
_CLOSE = 0.02  # A second start that ends this near the best is searched from too.
_NEAR_MISS = 0.3  # a violation, in nepers, that more effort may still remove
_MOST_TAGS_TO_SCATTER = 12
_SCATTERED_STARTS, _SCATTERED_SEARCHES = 8, 3
_SCATTERED_LOSS = 0.25  # in nepers; no search starts further below the best
_LEVEL_CLIMBS = 10  # after which the search of RC levels no longer turns back
_COUNTING_TURNS = 3


def rc_ranges(model: Model) -> tuple[FloatArray, FloatArray]:
    low_rc, high_rc = rc_range(model.problem)
    return np.where(low_rc > 0, low_rc, 1e-6), high_rc


def _is_better(one: Optimum, other: Optimum) -> bool:
    if one.is_feasible != other.is_feasible:
        return one.is_feasible
    # Without a plan the value is mostly penalty, and creeping after it only delays the answer.
    return one.value > other.value + (
        _WORTHWHILE if one.is_feasible else 0.02 * abs(other.value - other.state.objective)
    )


def _to_beat(best: Optimum) -> float:
    return best.value + _WORTHWHILE


def _feeds_everyone(model: Model, point: Point) -> bool:
    return bool((model.by_tag(point.on.sum(axis=0)) >= model.needs_energy).all())


def _with_a_release(model: Model, trial: Optimum, best: Optimum) -> Optimum:
    """A new pattern often has one term too many. Drop the dearest where that could make it the best."""
    for move in releases(model, trial)[:1]:
        point, rcs = move.applied_to(trial.point), (trial.low_rc, trial.high_rc)
        is_new = (point.on != best.point.on).any() and _feeds_everyone(model, point)
        if is_new and trial.value < best.value < trial.value + 3 * move.promise:
            return climb(model, point, rcs, trial.prices, to_beat=_to_beat(best))
    return trial


def _improved(
    model: Model, best: Optimum, least_promise: float, patience: int, *, keeps_levels: bool = False
) -> Optimum:
    """Try moves until `patience` of them in a row have failed."""
    rcs, tried = rc_ranges(model), set()

    def first_gain(best: Optimum) -> Optimum | None:
        failures = 0
        for move in promising_moves(model, best, rcs, least_promise):
            point = move.applied_to(best.point)
            if move.key in tried or not _feeds_everyone(model, point):
                continue
            tried.add(move.key)
            is_moved = model.tags == move.slot
            ranges = np.where(is_moved, rcs[0], best.low_rc), np.where(is_moved, rcs[1], best.high_rc)
            trial = climb(model, point, ranges, best.prices, to_beat=_to_beat(best))
            trial = _with_a_release(model, trial, best)
            if keeps_levels and _is_better(trial, best):
                trial = _on_levels(model, trial, best)
            if _is_better(trial, best):
                return trial
            if (failures := failures + 1) == patience:
                break
        return None

    while better := first_gain(best):
        best = better
    return best


def _level_choices(model: Model, optimum: Optimum) -> list[tuple[FloatArray, FloatArray]]:
    """Return RC ranges that fix the RC furthest from a level to each level around it, or none."""
    levels, rcs = model.problem.rc_levels or (), optimum.point.rc.tolist()
    distances = [
        min(max(level / rc, rc / level) for level in row) for row, rc in zip(levels, rcs, strict=False)
    ]
    if max(distances, default=1) < 1 + 1e-9:
        return []
    slot = int(np.argmax(distances))
    above = int(np.searchsorted(levels[slot], rcs[slot]))
    is_slot, around = model.tags == slot, levels[slot][above - 1 : above + 1]
    return [(np.where(is_slot, rc, optimum.low_rc), np.where(is_slot, rc, optimum.high_rc)) for rc in around]


def _on_levels(model: Model, relaxed: Optimum, best: Optimum | None = None) -> Optimum:
    """Search depth first: fix one RC after another to each level around it, and solve for the rest again."""
    waiting, climbs = [relaxed], 0
    while waiting and (best is None or climbs < _LEVEL_CLIMBS):
        node = waiting.pop()
        if best and not (node.is_feasible and _is_better(node, best)):
            continue
        choices = _level_choices(model, node)
        to_beat = _to_beat(best) if best and best.is_feasible else -np.inf
        waiting += _ranked(climb(model, node.point, rcs, node.prices, to_beat=to_beat) for rcs in choices)[
            ::-1
        ]
        climbs += len(choices)
        best = best if choices else node
    return best or relaxed


def _ranked(optima: Iterable[Optimum]) -> list[Optimum]:
    return sorted(optima, key=lambda optimum: (not optimum.is_feasible, -optimum.value))


def _polished(model: Model, best: Optimum) -> Optimum:
    """Meet the constraints to the last digit. A near miss gets another chance under a higher penalty."""
    if (best.is_feasible and best.state.violation <= FINE) or best.state.violation > _NEAR_MISS:
        return best
    rcs = (best.point.rc, best.point.rc) if model.problem.rc_levels else (best.low_rc, best.high_rc)
    return climb(model, best.point, rcs, best.prices, tolerance=FINE, penalty=1e3)


def _climbs(model: Model, starts: list[Point]) -> list[Optimum]:
    """Return the optimum of each start, the best first."""
    rcs, found = rc_ranges(model), []
    to_beat = -np.inf
    for start in starts:
        found.append(climb(model, start, rcs, first_prices(model), to_beat=to_beat))
        to_beat = max(to_beat, _to_beat(found[-1]))
    return _ranked(found)


def rough_value(model: Model) -> float:
    """Estimate the objective at a third of the cost, with continuous RCs."""
    best = _climbs(model, charger_starts(model, rc_ranges(model)[1], shares=(0.2,), directions=2))[0]
    return _improved(model, best, 3e-3, 1).value - (not best.is_feasible)


def _candidates(model: Model) -> list[Optimum]:
    """Return the optima of the starts, the best first."""
    rcs = rc_ranges(model)
    # A curve that bends both ways can have a second optimum, with a long and gentle charge.
    shares = (0.1, 0.5) if model.curves.is_piecewise else (0.1, 0.5, 0.85)
    starts = charger_starts(model, rcs[1], shares, directions=3)
    if model.count > 1:
        starts += charger_starts(model, rcs[1], shares=(0.1,), directions=1, charger=1)
    found = _climbs(model, starts)
    if model.count > 2:
        relay = climb(
            model, relay_start(model, starts[0]), rcs, first_prices(model), to_beat=found[0].value - 0.05
        )
        while _is_better(leaner := _with_a_release(model, relay, found[0]), relay):
            relay = leaner
        found = _ranked([*found, relay])
    if not found[0].is_feasible:
        found = _ranked([*found, *_climbs(model, [self_powered_start(model, rcs[1])])])
    return found


def _searched(model: Model, relaxed: Optimum, patience: int) -> Optimum:
    """Return the best on RC levels that moves reach from an optimum with continuous RCs."""
    relaxed = _improved(model, relaxed, _LEAST_PROMISE, patience)
    best = _on_levels(model, relaxed)
    if relaxed.is_feasible and best.value < relaxed.value - 3e-3:
        best = _improved(model, best, 0, 2, keeps_levels=True)
    return best


def _in_whole_packets(model: Model, best: Optimum) -> Optimum:
    """Return the polished optimum. Counts and patterns are searched in turn, since each shifts the other."""
    best = _polished(model, best)
    if model.problem.packet_duration is None or not best.is_feasible:
        return best
    if not model.is_delivered:
        whole = best if model.is_time_fixed else _polished(model, snapped(model, best))
        return whole if whole.is_feasible else best
    rcs, whole = rc_ranges(model), best
    for _ in range(_COUNTING_TURNS):
        counted = best_counts(model, whole, rcs, partial(_on_levels, model))
        if counted is whole:
            break
        whole = _searched(model, climb(model, counted.point, rcs, counted.prices), 3)
        if not _is_better(whole, counted):
            whole = counted
            break
    whole = _polished(model, whole)
    return whole if whole.is_feasible else best


def _is_rugged(model: Model, first: Optimum, best: Optimum) -> bool:
    """Tell whether optima far from the usual starts are likely enough to be worth three times the effort."""
    problem = model.problem
    fewest = 3 if model.curves.is_piecewise else 2
    if not fewest <= model.count <= _MOST_TAGS_TO_SCATTER or best.state.violation > _NEAR_MISS:
        return False
    has_corners = not model.curves.is_piecewise or problem.rate_cap or (problem.rc_levels and model.count > 3)
    is_crowded = model.count > 2 * problem.antenna_count or model.is_time_fixed
    return bool(has_corners or is_crowded or not best.is_feasible or best.value > first.value + 0.05)


def _from_scattered_starts(model: Model, best: Optimum) -> Optimum:
    """Climb from random starts, and search from the best few distinct optima that they reach."""
    rcs, seen = rc_ranges(model), [best.value]
    floor = best.value - _SCATTERED_LOSS if best.is_feasible else -np.inf
    starts = scattered_starts(model, rcs[1], _SCATTERED_STARTS)
    for rival in _ranked(climb(model, start, rcs, first_prices(model), to_beat=floor) for start in starts):
        is_new = all(abs(rival.value - value) > _WORTHWHILE for value in seen)
        if is_new and rival.value > floor and len(seen) <= _SCATTERED_SEARCHES:
            seen.append(rival.value)
            trial = _searched(model, rival, 3)
            best = trial if _is_better(trial, best) else best
    return best


def find_optimum(model: Model) -> Optimum:
    first, *others = _candidates(model)
    best = _searched(model, first, _PATIENCE)
    for rival in others:
        if (
            best.value - _CLOSE < rival.value < first.value - _WORTHWHILE
            and (rival.point.on != first.point.on).any()
        ):
            best = _ranked([best, _searched(model, rival, 2)])[0]
            break
    if _is_rugged(model, first, best):
        best = _from_scattered_starts(model, best)
    return _in_whole_packets(model, best)


def resume(model: Model, point: Point, prices: Prices, *, searches: bool) -> Optimum:
    """Climb from a point that was optimal for a similar problem; with `searches`, also try other patterns."""
    rcs = rc_ranges(model)
    if not searches:
        if model.problem.rc_levels:
            rcs = point.rc, point.rc
        return climb(model, point, rcs, prices, tolerance=FINE, damping=1e-3)
    relaxed = climb(model, replace(point, packets=None), rcs, prices, damping=3e-3)
    return _in_whole_packets(model, _searched(model, relaxed, 3))


def settle(model: Model, point: Point) -> Optimum:
    """Return the optimum of a point's own pattern."""
    return _polished(model, _on_levels(model, climb(model, point, rc_ranges(model), first_prices(model))))
