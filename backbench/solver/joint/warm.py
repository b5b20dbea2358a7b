"""Warm starts: what a plan remembers of its optimum, and the climb from there on moved channels.

After a small move, the earlier pattern is climbed again. After a larger one since the last search, other
patterns and RC levels are tried too. After a large one since the last cold solve, another cold solve is due.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from backbench.common.units import FloatArray
from backbench.solver.joint.model import Model, Point, unit
from backbench.solver.joint.newton import Optimum
from backbench.solver.joint.search import resume
from backbench.solver.joint.step import Prices
from backbench.solver.plan import Plan

Anchor = Mapping[str, tuple[float, ...]]
_SEARCH_DRIFT, _COLD_DRIFT = 0.045, 0.11  # of any tag's forward channel, apart from its phase
_SEARCH_CHANGE, _COLD_CHANGE = 0.2, 1.0  # of any other quantity, in nepers
_SEARCH_LOSS, _COLD_LOSS = 0.06, 0.2  # of the objective, in nepers
_LONGEST_CHAIN = 50


def _shape(model: Model) -> tuple[float, ...]:
    problem = model.problem
    shape = model.count, problem.antenna_count, model.layers, model.width
    options = model.has_floor, problem.packet_duration is not None, problem.objective == "delivered"
    return tuple(map(float, (*shape, *options) if any(options) else shape))


def _quantities(model: Model) -> FloatArray:
    """Return the logarithms of what shapes an optimum, apart from the forward channels."""
    problem, curves = model.problem, model.curves
    paths = model.by_tag(np.maximum(model.via_tag[:, : model.harvest_terms], 0).sum(axis=0))
    per_tag = model.echo, paths + 0.02, model.least_rate, model.draw_unit_w, curves.knee_w, curves.efficiency
    others = problem.noise_w, problem.self_interference + 1e-30, problem.energy_budget_j, model.shortest.min()
    link = (problem.min_sinr, problem.packet_duration, problem.packet_bits if model.is_delivered else None)
    optional = [values + 1e-30 for values in link if values is not None]
    return np.asarray(np.log(np.concatenate([*per_tag, others, *optional])))


def _floats(arrays: Mapping[str, ArrayLike]) -> dict[str, tuple[float, ...]]:
    return {key: tuple(np.asarray(values, dtype=float).tolist()) for key, values in arrays.items()}


def _snapshot(model: Model, optimum: Optimum) -> FloatArray:
    return np.concatenate([[optimum.value], _quantities(model), model.problem.h_forward.view(float).ravel()])


def _state(model: Model, optimum: Optimum, chain: float) -> dict[str, ArrayLike]:
    priced = optimum.prices.constraints.nonzero()[0]
    on = optimum.point.on.ravel().nonzero()[0]
    state: dict[str, ArrayLike] = {
        "on": on,
        "priced": priced,
        "prices": optimum.prices.constraints[priced],
        "chain": [chain],
    }
    if model.problem.packet_duration is not None:
        packets = optimum.point.packets
        state |= {"packet": model.packet, "packets": [] if packets is None else packets}
    return state


def cold_anchor(model: Model, optimum: Optimum) -> Anchor:
    return _floats({"shape": _shape(model), "cold": _snapshot(model, optimum), **_state(model, optimum, 0)})


def _has_moved(model: Model, snapshot: tuple[float, ...], most_drift: float, most_change: float) -> bool:
    quantities, then = _quantities(model), np.array(snapshot[1:])
    channels = then[len(quantities) :].view(complex).reshape(model.matched.shape)
    overlap = np.abs((channels.conj() * model.problem.h_forward).sum(axis=1))
    squared_drift = ((np.abs(channels) ** 2).sum(axis=1) + model.gain - 2 * overlap) / model.gain
    change = np.abs(then[: len(quantities)] - quantities)
    return not (squared_drift.max() <= most_drift**2 and change.max() <= most_change)


def _recall(model: Model, plan: Plan) -> tuple[Point, Prices]:
    on = np.zeros(model.exists.shape, bool)
    on.flat[list(map(int, plan.anchor["on"]))] = True
    prices = np.zeros(model.count * model.width + 2)
    prices[list(map(int, plan.anchor["priced"]))] = plan.anchor["prices"]
    beams = np.array([slot.tx_beam for slot in plan.slots]).reshape(model.matched.shape)
    duration, rc = np.array([(slot.duration, slot.rc) for slot in plan.slots]).T
    if not (
        beams.any(axis=1).all() and 0 <= prices.min() <= prices.max() < 1e6 and 0 < rc.min() <= rc.max() <= 1
    ):
        raise ValueError("no solve gives such a plan")
    power_w = np.clip((np.abs(beams) ** 2).sum(axis=1), model.least_power_w, model.most_power_w)
    packets = _counted_packets(model, plan.anchor)
    duration = duration.clip(*model.time_range(packets)[:2])
    return Point(duration, rc, power_w, unit(beams), on & model.exists, packets), Prices(prices)


def _has_same_packets(model: Model, anchor: Anchor) -> bool:
    return model.problem.packet_duration is None or anchor["packet"] == tuple(model.packet.tolist())


def _counted_packets(model: Model, anchor: Anchor) -> FloatArray | None:
    if not anchor.get("packets") or not _has_same_packets(model, anchor):
        return None
    packets = np.array(anchor["packets"]).reshape(model.count)
    if not (packets.min() >= model.is_delivered and model.shortest_for(packets).sum() <= 1 + 1e-9):
        raise ValueError("these packets do not fit")
    return packets


def follow(model: Model, plan: Plan) -> tuple[Optimum, Anchor] | None:
    """Return the optimum near a plan for the same tags in the same order, or None if a cold solve is due."""
    anchor = plan.anchor
    try:
        chain, cold = anchor["chain"][0], anchor["cold"]
        searched = anchor.get("searched", cold)
        if (
            anchor["shape"] != _shape(model)
            or chain >= _LONGEST_CHAIN
            or model.gain.min() * model.echo.min() == 0
        ):
            return None
        is_near = not _has_moved(model, searched, _SEARCH_DRIFT, _SEARCH_CHANGE)
        if not is_near and _has_moved(model, cold, _COLD_DRIFT, _COLD_CHANGE):
            return None
        is_near = is_near and _has_same_packets(model, anchor)
        point, prices = _recall(model, plan)
    except (LookupError, ValueError, OverflowError):
        return None  # The plan was made elsewhere, or edited.
    levels = model.problem.rc_levels
    if is_near and (not levels or all(rc in row for rc, row in zip(point.rc, levels, strict=True))):
        optimum = resume(model, point, prices, searches=False)
        if optimum.is_feasible and abs(optimum.value - searched[0]) < _SEARCH_LOSS:
            return optimum, {**anchor, **_floats(_state(model, optimum, chain + 1))}
    optimum = resume(model, point, prices, searches=True)
    if optimum.is_feasible and abs(optimum.value - cold[0]) < _COLD_LOSS:
        return optimum, {
            **anchor,
            **_floats({"searched": _snapshot(model, optimum), **_state(model, optimum, chain + 1)}),
        }
    return None
