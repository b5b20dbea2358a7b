"""Changes of the on/off pattern that an optimum's prices say may pay.

At fixed prices the Lagrangian is a sum over slots. So many beams, powers and RCs can be tried for each slot
alone, on the exact curves, and only the few that gain need a Newton climb.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from backbench.common.units import ComplexArray, FloatArray
from backbench.solver.exact import highest_power_w
from backbench.solver.joint.model import (
    ENERGY,
    FIRST_TERM,
    RATE,
    SINR,
    TINY,
    IndexArray,
    Model,
    Point,
    unit,
)
from backbench.solver.joint.newton import Optimum

_TARGETS = 4  # later tags that one slot's candidates aim at
_LEANS = np.array([0.3, 1.0])
_SAME_PATTERN_PROMISE = 3e-3  # what another optimum of the present pattern must promise
_TERMS_AT_ONCE = 250  # keeps the arrays of candidates in the cache


@dataclass(frozen=True)
class Move:
    promise: float  # the estimated gain in the objective
    slot: int
    changes: dict[str, Any]

    @property
    def key(self) -> tuple[int, bytes]:
        return self.slot, self.changes["on"].tobytes()

    def applied_to(self, point: Point) -> Point:
        return point.with_slot(self.slot, **self.changes)


class _Pricing:
    """What rate, power and each output are worth at an optimum."""

    def __init__(
        self, model: Model, optimum: Optimum, rcs: tuple[FloatArray, FloatArray], least: float
    ) -> None:
        self.model, self.state, self.point, self.least_promise = model, optimum.state, optimum.point, least
        state, prices = optimum.state, optimum.prices.constraints
        self.rcs = np.column_stack([rcs[1], np.clip(np.minimum(self.point.rc, 0.4), *rcs)])
        self.via_tag = np.stack([model.via_at(rc)[:, : model.harvest_terms] for rc in self.rcs.T], axis=1)
        self.time_shares = np.stack([model.time_shares(rc) for rc in self.rcs.T], axis=1)
        # Without a threshold, a term counts towards the pattern from a third of its output at the knee.
        self.faint_w = model.curves.is_soft * model.curves.knee_w * model.curves.efficiency / 3
        self.local = prices[:-2].reshape(model.count, -1)
        self.per_output = model.by_term(self.local[:, ENERGY] / state.harvested_j) * model.exists
        self.per_rate = (not model.is_delivered) / state.total_rate + self.local[:, RATE] / state.rate
        self.per_power = model.goal.energy_weight / state.spent_j + prices[-1] / state.transmitted_j
        worth = self.per_rate * state.rate / self.point.duration - self.per_power * self.point.power_w
        self.present = worth + (self.per_output * state.output_w).sum(axis=1)
        if model.has_floor:
            self.present += self._floor_worth(state.sinr, model.tags)

    def _floor_worth(self, sinr: FloatArray, slots: IndexArray) -> FloatArray:
        """Return what it costs, for each unit of time, to fall short of `min_sinr`."""
        shortfall = np.minimum(np.log((sinr + TINY) / (self.model.least_sinr[slots] + TINY)), 0)
        return np.asarray(shortfall * np.maximum(self.local[slots, SINR], 0.3) / self.point.duration[slots])

    def _targets(self, slots: IndexArray) -> IndexArray:
        """Return each slot's own tag, and the later ones that are most worth feeding."""
        model = self.model
        appeal = (self.per_output[slots, : model.count] + TINY) * model.gain
        appeal = np.where(model.tags > slots[:, None], appeal, -1.0)
        others = np.argsort(-appeal, axis=1, kind="stable")[:, : min(_TARGETS, model.count - 1)]
        return np.column_stack([slots, np.maximum(others, slots[:, None])])

    def _best_chargers(self, slots: IndexArray) -> ComplexArray:
        """Return the beams whose harvest would be worth most if every curve were a straight line."""
        model, channels = self.model, self.model.problem.h_forward
        per_input = self.per_output[slots] * model.curves.efficiency
        weights = per_input[:, : model.count].copy()
        recycled = per_input * np.maximum(model.via_tag[slots, : model.harvest_terms], 0)
        weights[np.arange(len(slots)), slots] = recycled.sum(axis=1) + TINY
        return np.asarray(np.linalg.eigh((channels.T * weights[:, None]) @ channels.conj())[1][..., -1])

    def _directions(self, slots: IndexArray, targets: IndexArray) -> ComplexArray:
        """Return the present beam, the matched one, the best charger, and the first two leant to targets."""
        bases = np.stack([self.point.direction[slots], self.model.matched[slots]], axis=1)
        if bases.shape[-1] == 1:
            return bases[:, :1]
        aims = self.model.matched[targets]
        aims = aims[:, None] * np.exp(1j * np.angle(bases @ aims.conj().transpose(0, 2, 1)))[..., None]
        aims[:, 1, 0] = unit(aims[:, 1].sum(axis=1))
        leant = bases[:, :, None, None] + _LEANS[:, None] * aims[:, :, :, None]
        leant = unit(leant.reshape(len(slots), -1, bases.shape[-1]))
        return np.concatenate([bases, self._best_chargers(slots)[:, None], leant], axis=1)

    def _powers(
        self,
        slots: IndexArray,
        aimed: IndexArray,
        directions: ComplexArray,
        gains: FloatArray,
        floor_w: FloatArray,
    ) -> FloatArray:
        """Return powers: the present, a quiet, two loud, and those that bring terms to their knees."""
        model, state = self.model, self.state
        knee_w = model.curves.knee_w[aimed][:, None, None] * 1.001
        power_w = np.empty((*gains.shape[:3], aimed.shape[1] + 4))
        power_w[..., 4:] = knee_w / np.take_along_axis(gains, aimed[:, None, None], axis=3)
        power_w[..., 0] = self.point.power_w[slots, None, None]
        power_w[..., 1] = model.quiet_power_w(self.per_rate[slots, None, None] / self.per_power + TINY)
        power_w[..., 2], power_w[..., 3] = 2 * state.transmitted_j, self.point.power_w.max()
        power_w = np.maximum(power_w, floor_w)
        allowed_w = np.minimum(0.999 * highest_power_w(model.problem, directions), 1e3 * state.spent_j)
        allowed_w = np.minimum(allowed_w, model.most_power_w)[:, :, None, None]
        return np.asarray(np.maximum(np.minimum(power_w, allowed_w), model.least_power_w))

    def moves(self, slots: IndexArray) -> Iterator[Move]:
        """Arrays here are slots x directions x RCs x powers x terms."""
        model, problem, terms = self.model, self.model.problem, self.model.harvest_terms
        each = slots[:, None, None, None]
        targets = self._targets(slots)
        directions = self._directions(slots, targets)
        direct = np.abs(directions @ model.rows[:terms].T) ** 2
        reflected = (direct[np.arange(len(slots)), :, slots][:, :, None] * self.rcs[slots, None])[..., None]
        gains = np.maximum(direct[:, :, None] + reflected * self.via_tag[slots, None], 1e-60)
        if model.layers == 2:
            recycled = (self.per_output * model.via_tag[:, :terms])[slots].argmax(axis=1)
            targets = np.column_stack([targets, recycled])
        power_w = self._powers(slots, targets, directions, gains, model.floor_power_w(reflected, each))
        output_w = model.curves.output_w(gains[:, :, :, None] * power_w[..., None])
        if model.shares:
            output_w *= self.time_shares[slots, None, :, None]
        sinr = (
            reflected * power_w * model.echo[each] / (problem.self_interference * power_w + problem.noise_w)
        )
        worth = np.minimum(np.log1p(sinr), model.rate_cap) * self.per_rate[each] - self.per_power * power_w
        if model.has_floor:
            worth += self._floor_worth(sinr, each)
        output_w = output_w.reshape(len(slots), -1, terms)
        worth += (output_w @ self.per_output[slots, :, None]).reshape(worth.shape)
        # A slot that turns into a charger starts shorter, so that the frame's energy stays near what it was.
        affordable = 0.5 * self.state.spent_j / np.maximum(power_w - self.point.power_w[each], TINY)
        duration = np.minimum(self.point.duration[each], np.maximum(affordable, self.state.shortest[each]))
        promises = ((worth - self.present[each]) * duration).reshape(len(slots), -1)
        for row, slot in enumerate(slots.tolist()):
            hopeful = (promises[row] > self.least_promise).nonzero()[0]
            outputs_w = output_w[row, hopeful] * model.exists[slot]
            for chosen in self._distinct(slot, promises[row, hopeful], outputs_w):
                beam, rc, _ = where = np.unravel_index(hopeful[chosen], worth.shape[1:])
                changes = {
                    "direction": directions[row, beam],
                    "rc": self.rcs[slot, rc],
                    "on": outputs_w[chosen] > 0,
                }
                changes |= {"power_w": power_w[row][where], "duration": duration[row][where]}
                yield Move(promises[row, hopeful[chosen]], slot, changes)

    def _distinct(self, slot: int, promises: FloatArray, outputs_w: FloatArray) -> Iterator[int]:
        """Yield the best candidates of two new patterns, and of two more that switch a single term."""
        is_priced = self.per_output[slot] > 0
        patterns = (outputs_w > self.faint_w)[:, is_priced]
        switched = (patterns != (self.state.output_w[slot] > self.faint_w)[is_priced]).sum(axis=1)
        is_new = (switched > 0) | (promises > _SAME_PATTERN_PROMISE)
        for turn in range(4):
            is_new = is_new if turn < 2 else is_new & (switched == 1)
            if not is_new.any():
                return
            yield (chosen := int(np.where(is_new, promises, -np.inf).argmax()))
            is_new &= (patterns != patterns[chosen]).any(axis=1)


def releases(model: Model, optimum: Optimum) -> list[Move]:
    """Return a move that turns off each term pinned at its threshold, the dearest first."""
    prices = optimum.prices.constraints[:-2].reshape(model.count, -1)
    pinned = prices[:, FIRST_TERM:][:, : model.harvest_terms] * optimum.point.on
    moves = []
    for slot, term in np.argwhere(pinned > 1e-3).tolist():
        on = optimum.point.on[slot].copy()
        on[term] = False
        moves.append(Move(pinned[slot, term] / 4, slot, {"on": on}))
    return sorted(moves, key=lambda move: -move.promise)


def promising_moves(
    model: Model, optimum: Optimum, rcs: tuple[FloatArray, FloatArray], least_promise: float
) -> list[Move]:
    """Return moves with RCs in the given ranges, the most promising first."""
    pricing = _Pricing(model, optimum, rcs, least_promise)
    moves = [move for move in releases(model, optimum) if move.promise > least_promise]
    at_once = max(_TERMS_AT_ONCE // model.harvest_terms, 1)
    for first in range(0, model.count, at_once):
        moves += pricing.moves(model.tags[first : first + at_once])
    return sorted(moves, key=lambda move: -move.promise)
