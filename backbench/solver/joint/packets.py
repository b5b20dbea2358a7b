"""Slots of whole packets: the counts that deliver most, and snapping under the paper's objective."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from backbench.common.units import FloatArray
from backbench.solver.exact import whole_packets
from backbench.solver.joint.model import BITS_WEIGHT, BoolArray, Model, Point, State, stretched
from backbench.solver.joint.newton import PENALTY, Optimum, climb
from backbench.solver.joint.step import Expansion

SNAPPING_LOSS = 5e-3  # the share of the paper's objective that whole packets may cost
_MOST_SNAPS = 12
_IDLE = 2e-3  # the share of the frame that snapping may leave over, to be spread over all slots
_FULL = 1 + 1e-9  # what slots that fill the frame may add up to
_LEAST_PROMISE = 5e-4
_MOST_TRIALS, _MOST_TRIALS_IN_A_CROWD = 20, 8
_BOX_TAGS, _BOX_SIZE = 8, 7000  # Counts are enumerated for so many tags at once, in so many combinations.
_SCALES = np.linspace(1.1, 0.3, 33)[:, None]

Rcs = tuple[FloatArray, FloatArray]


def _fits(model: Model, packets: FloatArray) -> BoolArray:
    return np.asarray(model.shortest_for(packets).sum(axis=-1) <= _FULL)


def _with_packets(model: Model, point: Point, packets: FloatArray) -> Point:
    """Give each slot these packets. What a slot had beyond its packets it keeps, as far as there is room."""
    shortest, longest, _ = model.time_range(packets)
    is_longer = point.duration > 1.001 * model.time_range(point.packets)[0]
    spare = np.maximum(np.minimum(point.duration, longest) - shortest, 0) * is_longer
    share = min(1.0, max(1 - shortest.sum(), 0) / (spare.sum() + 1e-30))
    return replace(point, duration=shortest + share * spare, packets=packets)


def _filling_the_frame(model: Model, optimum: Optimum) -> Optimum:
    state = State(model, stretched(model, optimum.point))
    return replace(optimum, state=state, value=optimum.value + state.objective - optimum.state.objective)


def snapped(model: Model, best: Optimum) -> Optimum:
    """Fix one slot after another at whole packets, while all that together costs next to nothing.

    The other slots give or take the difference, so the frame stays full.
    """
    best = _filling_the_frame(model, best)
    least = best.value - SNAPPING_LOSS
    rcs = (best.point.rc, best.point.rc) if model.problem.rc_levels else (best.low_rc, best.high_rc)
    is_open = np.ones(model.count, bool)
    for _ in range(_MOST_SNAPS):
        counts = best.point.duration / model.packet
        # A slot that rests at its one packet is left free, and is snapped only if it moves.
        is_broken = is_open & (counts > 1 + 1e-9)
        if not is_broken.any():
            break
        slot = int(np.where(is_broken, counts, np.inf).argmin())
        is_open[slot], nearest = False, np.round(counts[slot])
        for count in (nearest, nearest + np.sign(counts[slot] - nearest)):
            packets = np.zeros(model.count) if best.point.packets is None else best.point.packets.copy()
            packets[slot] = count
            if count * model.packet[slot] * _FULL < model.shortest[slot] or not _fits(model, packets):
                continue
            trial = climb(model, _with_packets(model, best.point, packets), rcs, best.prices, to_beat=least)
            if trial.is_feasible and trial.value >= least and trial.state.fullness > 1 - _IDLE:
                best = trial
                break
    return best


class _Cuts:
    """What the climbs so far say of other counts.

    The least energy that feeds given slots is nearly convex in their lengths. So each climb's prices give a
    plane below it or, where the climb failed, a plane beyond which no slots can be fed.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.planes: list[tuple[Optimum, FloatArray]] = []

    def add(self, optimum: Optimum) -> None:
        expansion = Expansion(self.model, optimum.state, optimum.low_rc, optimum.high_rc)
        costs = expansion.time_costs(optimum.prices)
        # A frame that is exactly full has no price of its own.
        self.planes.append(
            (optimum, np.maximum(costs - optimum.state.is_time_fixed * min(costs.min(), 0), 0))
        )

    def promise(self, packets: FloatArray) -> FloatArray:
        """Return the highest value that each row of counts may reach."""
        model = self.model
        shortest = model.shortest_for(packets)
        worth = BITS_WEIGHT * np.log(packets @ model.packet_bits)
        promise = np.full(len(packets), np.inf)
        for optimum, costs in self.planes:
            state = optimum.state
            growth = (shortest - state.point.duration) @ costs
            if optimum.is_feasible:
                cost = BITS_WEIGHT * np.log(state.bits.sum()) - optimum.value
                promise = np.minimum(promise, worth - cost - np.log(np.maximum(1 + growth, 1e-3)))
            else:
                promise[growth > 0.8 * PENALTY * np.expm1(-state.violation)] = -np.inf
        return promise

    def box(self, centre: FloatArray) -> FloatArray:
        """Return all counts near `centre`; with many tags, those of the tags that a change suits best."""
        count = self.model.count
        tags = np.arange(count)
        if count > _BOX_TAGS:
            more = self.promise(centre + np.eye(count))
            fewer = self.promise(np.maximum(centre - np.eye(count), 1))
            rankings = np.argsort([-more, np.where(centre > 1, -fewer, np.inf)], axis=1, kind="stable")
            tags = np.array(list(dict.fromkeys(rankings.T.ravel().tolist()))[:_BOX_TAGS])
        width = min(int(_BOX_SIZE ** (1 / len(tags))), 64)
        lowest = np.maximum(centre[tags] - width // 2, 1)
        most = np.minimum(np.floor(_FULL / self.model.packet[tags]) - lowest + 1, width).astype(int)
        offsets = np.indices(tuple(most)).reshape(len(tags), -1).T
        box = np.tile(centre, (len(offsets), 1))
        box[:, tags] = lowest + offsets
        return box


def best_counts(
    model: Model, start: Optimum, rcs: Rcs, on_levels: Callable[[Optimum, Optimum | None], Optimum]
) -> Optimum:
    """Return the best whole counts for the pattern of `start`. `on_levels` rounds RCs, to beat a rival."""
    cuts = _Cuts(model)
    cuts.add(relaxed := climb(model, replace(start.point, packets=None), rcs, start.prices))
    duration = stretched(model, relaxed.point).duration
    best = start if start.point.packets is not None else _rounded_down(model, start)
    if best.point.packets is None:
        return best
    ray = _SCALES * duration / model.packet
    ray = np.maximum(np.floor(np.vstack([ray + 0.01, ray + 0.25, ray + 0.5])), 1)
    tried: list[FloatArray] = []
    for _ in range(_MOST_TRIALS if model.count <= _BOX_TAGS else _MOST_TRIALS_IN_A_CROWD):
        assert best.point.packets is not None
        pool = np.vstack([ray, cuts.box(best.point.packets)])
        pool = pool[_fits(model, pool)]
        promise = cuts.promise(pool)
        for packets in tried:
            promise[(pool == packets).all(axis=1)] = -np.inf
        if promise.max() < best.value + _LEAST_PROMISE:
            break
        tried.append(pool[promise.argmax()])
        cuts.add(trial := climb(model, _with_packets(model, best.point, tried[-1]), rcs, best.prices))
        if trial.is_feasible and trial.value > best.value:
            best = on_levels(trial, best)
    return best


def _rounded_down(model: Model, start: Optimum) -> Optimum:
    """A slot may be longer than its packets, so rounding down always leaves a plan."""
    point = stretched(model, start.point)
    rcs = (point.rc, point.rc) if model.problem.rc_levels else (start.low_rc, start.high_rc)
    # The search keeps a margin to the frame's end, which packets that fill it exactly do not need.
    for slack in (1 + 1e-3, 1):
        packets = np.maximum(whole_packets(point.duration * slack, model.packet), 1)
        if _fits(model, packets):
            found = climb(model, _with_packets(model, point, packets), rcs, start.prices)
            if found.is_feasible:
                return found
    return start
