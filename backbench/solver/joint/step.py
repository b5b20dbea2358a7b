"""One Newton step: the model's derivatives at a point, and the quadratic programme that they make.

A slot moves in local coordinates: log duration, the logit of its RC, log power, and the real and imaginary
parts of its beam at right angles to the present one. The Lagrangian is a sum over slots, each linear in its
duration, so its Hessian has one small block per slot, and none of it in the durations.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from backbench.common.units import FloatArray
from backbench.solver.joint.model import (
    BITS_WEIGHT,
    EIRP,
    ENERGY,
    FIRST_TERM,
    RATE,
    SINR,
    Model,
    Point,
    State,
    unit,
)
from backbench.solver.joint.quadratic import minimise
from backbench.solver.joint.shares import ABSORBED, REFLECTED, TIME_SHARE
from backbench.solver.joint.turns import FEW_ANTENNAS, alike_slots, turns

TIME, RC, POWER, BEAM = range(4)
_LONGEST_STEP = 2.0
_LONGEST_TURN = 0.6
_NEAR = 1.5  # Constraints and ceilings further away than this, in nepers, stay out of the programme.
_MOST_THRESHOLDS = 12  # So do a slot's further thresholds, unless they are about to bind.
_OPEN = 1e30


@dataclass(frozen=True)
class Prices:
    """Lagrange multipliers. `uncapped` is the part of each term's and rate's worth that a ceiling leaves."""

    constraints: FloatArray
    uncapped: FloatArray | float = 1.0


@dataclass(frozen=True)
class Step:
    change: FloatArray  # slots x coordinates
    prices: Prices
    shortfall: float  # by how much even the linearised constraints are missed
    gain: float  # in the objective, to second order
    curvature: float


def _logit(rc: FloatArray) -> FloatArray:
    inside = np.minimum(np.maximum(rc, 1e-9), 1 - 1e-9)
    return np.asarray(np.log(inside / (1 - inside)))


class Expansion:
    """The model around one state, to second order. RCs may move between `low_rc` and `high_rc`."""

    def __init__(self, model: Model, state: State, low_rc: FloatArray, high_rc: FloatArray) -> None:
        self.model, self.state, self.low_rc, self.high_rc = model, state, low_rc, high_rc
        self.across = turns(model, state)
        self.size = BEAM + 2 * self.across.shape[2]
        self._alike = alike_slots(self.across)
        self._differentiate_terms()
        self._find_ceilings()
        self._linearise()
        self._bound()

    def _differentiate_terms(self) -> None:
        """Set the gradients of the logarithms of each term's power, the reflected power and the SINR."""
        model, state, point = self.model, self.state, self.state.point
        self.turn = np.zeros((*state.direct_w.shape, self.across.shape[2]), complex)
        self.d_term = np.zeros((*state.direct_w.shape, self.size))
        reflected = np.zeros((model.count, self.size))
        for slots, count in self._alike:
            size, tags = BEAM + 2 * count, model.tags[slots]
            self.turn[slots, :, :count] = turn = (model.rows @ self.across[slots, :, :count]).conj()
            direct = np.zeros((*turn.shape[:2], size))
            direct[..., POWER] = state.direct_w[slots]
            swing = (2 * point.power_w[slots, None] * state.amplitude[slots])[..., None] * turn
            direct[..., BEAM:] = swing.view(float)
            reflected[slots, :size] = direct[tags - tags[0], tags] * point.rc[slots, None]
            reflected[slots, RC] = state.reflected_w[slots] * (1 - point.rc[slots])
            direct += state.via_tag[slots, :, None] * reflected[slots, None, :size]
            self.d_term[slots, :, :size] = direct / state.term_w[slots, :, None]
        if model.shares:
            shares, slopes = model.shares.at(point.rc)
            self.via_slope = model.via_for(slopes[REFLECTED], -slopes[ABSORBED])
            self.d_term[..., RC] = self.via_slope * reflected[:, RC, None] / state.term_w
            self.d_time_share = slopes[TIME_SHARE] / shares[TIME_SHARE] * point.rc * (1 - point.rc)
        self.d_reflected = reflected / state.reflected_w[:, None]
        self.jammed = 1 - model.problem.noise_w / state.interference_w
        self.d_sinr = self.d_reflected.copy()
        self.d_sinr[:, POWER] -= self.jammed
        self.rate_slope = state.sinr / ((1 + state.sinr) * state.smooth_rate)
        self.share = point.duration[:, None] * state.output_w / model.by_term(state.harvested_j)

    def _find_ceilings(self) -> None:
        """An output or rate near its ceiling gets a variable of its own, below both curve and ceiling."""
        model, state = self.model, self.state
        excess = np.empty((model.count, model.harvest_terms + 1))
        excess[:, :-1] = state.smooth_w * state.point.on / model.curves.ceiling_w
        excess[:, -1] = state.smooth_rate / model.rate_cap
        self.is_capped = excess > np.exp(-_NEAR / 2)
        self.capped_slots, self.capped_terms = self.is_capped.nonzero()
        self.excess = np.log(excess[self.is_capped])
        self.slopes = np.empty(excess.shape)
        self.slopes[:, :-1], self.slopes[:, -1] = state.slope, self.rate_slope

    def _linearise(self) -> None:
        """Set `gradient`, and `matrix` with a row for each near constraint and then for each ceiling."""
        model, state, duration = self.model, self.state, self.state.point.duration
        count, terms = model.count, model.harvest_terms
        free_slopes = np.where(self.is_capped, 0.0, self.slopes)
        local = np.zeros((count, model.width, self.size))
        local[:, RATE] = self.d_sinr * free_slopes[:, -1:]
        local[:, RATE, TIME] = 1
        local[:, FIRST_TERM : FIRST_TERM + terms] = self.d_term[:, :terms]
        local[:, FIRST_TERM:][:, model.limits] = -self.d_term[:, model.limits]
        if model.has_floor:
            local[:, SINR] = self.d_sinr
        if model.eirp_w:
            self.eirp_share = state.term_w[:, model.antennas] / state.magnitudes
            self.eirp_share /= state.magnitudes.sum(axis=1, keepdims=True)
            local[:, EIRP] = -(self.eirp_share[:, None] @ self.d_term[:, model.antennas])[:, 0]
        harvest = (self.share * free_slopes[:, :-1])[..., None] * self.d_term[:, :terms]
        harvest[..., TIME] = self.share
        if model.shares:
            harvest[model.tags, model.tags, RC] += self.share.diagonal() * self.d_time_share
        energy = model.by_tag(harvest.transpose(0, 2, 1))
        energy[:, TIME] -= duration[:, None] * model.draw_w / state.consumed_j

        self.rate_share = self.slot_share = state.rate / state.total_rate
        self.bits_gradient = np.zeros(count)
        if model.is_delivered:
            self.rate_share, self.slot_share = np.zeros(count), state.bits / state.bits.sum()
            self.bits_gradient += BITS_WEIGHT * self.slot_share * (state.point.packets is None)
        self.sent_share = duration * state.point.power_w / state.transmitted_j
        cost = duration * (model.goal.energy_weight / state.spent_j)
        self.power_cost = cost * state.point.power_w
        gradient = self.rate_share[:, None] * local[:, RATE]
        gradient[:, POWER] -= self.power_cost
        gradient[:, TIME] -= self.power_cost + cost * model.slot_draw_w - self.bits_gradient

        self._reward_fullness(gradient)

        is_near = state.constraints < _NEAR
        if count > _MOST_THRESHOLDS:
            thresholds = state.constraints[:-2].reshape(count, -1)[:, FIRST_TERM : FIRST_TERM + terms]
            furthest = np.maximum(np.sort(thresholds, axis=1)[:, _MOST_THRESHOLDS, None], 0.1)
            is_near[:-2].reshape(count, -1)[:, FIRST_TERM : FIRST_TERM + terms] &= thresholds < furthest
        is_near[ENERGY : -2 : model.width] = model.needs_energy
        self.near = is_near.nonzero()[0]
        self._assemble(local, energy, gradient)

    def _reward_fullness(self, gradient: FloatArray) -> None:
        state, duration = self.state, self.state.point.duration
        self.budget_reward = 0.0
        if self.model.is_delivered or state.point.packets is None:
            return
        self.budget_reward = float(state.is_budget_fuller)
        gradient[:, TIME] += self.sent_share if state.is_budget_fuller else duration / duration.sum()
        gradient[:, POWER] += self.budget_reward * self.sent_share

    def _assemble(self, local: FloatArray, energy: FloatArray, gradient: FloatArray) -> None:
        model, duration = self.model, self.state.point.duration
        slots, columns = np.divmod(self.near[self.near < model.count * model.width], model.width)
        rows, capped = len(self.near), len(self.excess)
        moves = np.zeros((rows + capped, model.count, self.size))
        moves[np.arange(len(slots)), slots] = local[slots, columns]
        moves[(columns == ENERGY).nonzero()[0]] = energy.transpose(2, 0, 1)[model.needs_energy]
        for row in range(len(slots), rows):
            if self.near[row] == model.count * model.width:
                moves[row, :, TIME] = -duration / duration.sum()
            else:
                moves[row, :, TIME] = moves[row, :, POWER] = -self.sent_share
        extra = np.zeros((rows + capped, capped + 1))
        extra[:rows, -1] = 1
        self.extra_gradient = np.zeros(capped + 1)
        if capped:
            where, own = (self.capped_slots, self.capped_terms), np.arange(capped)
            is_rate = self.capped_terms == model.harvest_terms
            d_all = np.concatenate([self.d_term[:, : model.harvest_terms], self.d_sinr[:, None]], axis=1)
            moves[rows + own, self.capped_slots] = d_all[where] * self.slopes[where][:, None]
            extra[rows + own, own] = -1
            owners = np.where(is_rate, self.capped_slots, self.capped_terms % model.count)
            targets = owners * model.width + np.where(is_rate, RATE, ENERGY)
            shares = np.column_stack([self.share, np.ones(model.count)])[where]
            extra[:rows, :-1] = (self.near[:, None] == targets) * shares
            self.extra_gradient[:-1] = is_rate * self.rate_share[self.capped_slots]
        self.moves, self.extra, self.gradient = moves.reshape(-1, gradient.size), extra, gradient.ravel()

    def _bound(self) -> None:
        """Set the box of the step, and drop the coordinates that are fixed or that change nothing."""
        model, point = self.model, self.state.point
        box = np.empty((2, model.count, self.size))
        box[0, :, BEAM:], box[1, :, BEAM:] = -_LONGEST_TURN, _LONGEST_TURN
        box[:, :, TIME] = np.log(np.array([self.state.shortest, self.state.longest]) / point.duration)
        box[:, :, POWER] = np.log(np.array([[model.least_power_w], [model.most_power_w]]) / point.power_w)
        logits = _logit(np.array([self.low_rc, self.high_rc, point.rc]))
        box[:, :, RC] = (logits[:2] - logits[2]) * point.on.diagonal()
        low, high = np.maximum(box[0].ravel(), -_LONGEST_STEP), np.minimum(box[1].ravel(), _LONGEST_STEP)
        matters = np.abs(self.moves).sum(axis=0) + np.abs(self.gradient) > 1e-9
        matters = matters.reshape(model.count, -1)
        matters[:, BEAM:] = matters[:, BEAM:].any(axis=1, keepdims=True) & self.across.any(axis=1).repeat(
            2, axis=1
        )
        self.is_free = matters.ravel() & (high - low > 1e-12)
        self.free = self.is_free.nonzero()[0]
        capped = len(self.excess)
        limits = np.concatenate([-self.state.constraints[self.near], -np.maximum(self.excess, 0)])
        self.lower = np.concatenate([low[self.free], np.full(capped, -_OPEN), [0], limits])
        self.upper = np.full(len(self.lower), _OPEN)
        self.upper[: len(self.free) + capped] = np.concatenate([high[self.free], np.maximum(-self.excess, 0)])
        self.matrix = np.ascontiguousarray(np.hstack([self.moves[:, self.free], self.extra]))

    def _worth(self, prices: Prices) -> FloatArray:
        """Return what a relative change of each output, and of the rate, adds to the Lagrangian."""
        model = self.model
        local = prices.constraints[:-2].reshape(model.count, -1)
        worth = np.empty(self.slopes.shape)
        worth[:, :-1] = self.share * model.by_term(local[:, ENERGY])
        worth[:, -1] = self.rate_share + local[:, RATE]
        return worth

    def hessian(self, prices: Prices) -> FloatArray:
        """Return the Lagrangian's Hessian, slots x coordinates x coordinates, up to active gradients."""
        model, state, point = self.model, self.state, self.state.point
        # The prices may come from another pattern, whose constraints are not all at hand here.
        local = (prices.constraints * (state.constraints < _NEAR))[:-2].reshape(model.count, -1)
        worth = self._worth(prices) * prices.uncapped
        # For each term x: x dL/dx and x^2 d2L/dx2.
        first = np.zeros(state.term_w.shape)
        first[:, : model.limits.stop] = local[:, FIRST_TERM:][:, : model.limits.stop]
        first[:, model.limits] *= -1
        second = -first
        first[:, : model.harvest_terms] += worth[:, :-1] * state.slope
        second[:, : model.harvest_terms] += worth[:, :-1] * (state.slope * (state.slope - 1) + state.bend)
        if model.eirp_w:
            first[:, model.antennas] = pull = -local[:, EIRP, None] * self.eirp_share
            second[:, model.antennas] = -pull * state.term_w[:, model.antennas] / (2 * state.magnitudes**2)
            # |w_m| has a corner at 0. For a weak antenna a parabola above it keeps steps from jumping across.
            second[:, model.antennas] *= self.eirp_share * model.problem.antenna_count > 0.4
        hessian = np.zeros((model.count, self.size, self.size))
        for slots, count in self._alike:
            size = BEAM + 2 * count
            hessian[slots, :size, :size] = _weighted_square(self.d_term[slots, :, :size], second[slots])
        per_sinr = worth[:, -1] * self.rate_slope
        bend = per_sinr / (1 + state.sinr)
        if model.has_floor:
            per_sinr = per_sinr + local[:, SINR]
        hessian += _outer(self.d_sinr, bend) - _outer(self.d_reflected, per_sinr)
        per_watt = first / state.term_w
        per_reflected = per_rc = (per_watt * state.via_tag).sum(axis=1) * state.reflected_w + per_sinr
        if model.shares:
            per_rc = (per_watt * self.via_slope).sum(axis=1) * state.reflected_w + per_sinr
            hessian += self._time_share_hessian(worth.diagonal())
        per_watt[model.tags, model.tags] += per_reflected * point.rc / state.reflected_w
        hessian += self._power_hessian(per_watt, per_rc)
        hessian[:, POWER, POWER] -= per_sinr * self.jammed * (1 - self.jammed) + self.power_cost
        hessian[:, POWER, POWER] -= (prices.constraints[-1] - self.budget_reward) * self.sent_share
        return np.asarray(hessian)

    def _time_share_hessian(self, own_worth: FloatArray) -> FloatArray:
        """Like the other shares, the time share counts here as a straight line in the RC."""
        tags, pull = self.model.tags, own_worth * self.d_time_share
        hessian = np.zeros((self.model.count, self.size, self.size))
        hessian[:, RC] = (pull * self.slopes.diagonal())[:, None] * self.d_term[tags, tags]
        hessian = hessian + hessian.transpose(0, 2, 1)
        hessian[:, RC, RC] += pull * (1 - 2 * self.state.point.rc)
        return hessian

    def _power_hessian(self, per_watt: FloatArray, per_reflected: FloatArray) -> FloatArray:
        """Return the weighted Hessians of the direct powers, and the RC's part in the reflected one."""
        state, point = self.state, self.state.point
        hessian = np.zeros((self.model.count, self.size, self.size))
        total = (per_watt * state.direct_w).sum(axis=1)
        weights = 2 * point.power_w[:, None] * per_watt
        cross = ((weights * state.amplitude)[:, None] @ self.turn)[:, 0].view(float)
        hessian[:, POWER, BEAM:] = hessian[:, BEAM:, POWER] = cross
        hessian[:, POWER, POWER] = total
        for slots, count in self._alike:
            turn, own = self.turn[slots, :, :count], slice(BEAM, BEAM + 2 * count)
            parts = np.concatenate([turn, 1j * turn], axis=1).view(float)
            beam = _weighted_square(parts, np.hstack([weights[slots], weights[slots]]))
            hessian[slots, own, own] = beam - 2 * total[slots, None, None] * np.eye(2 * count)
        per_rc = per_reflected * (1 - point.rc)
        hessian[:, RC] = hessian[:, :, RC] = per_rc[:, None] * self.d_reflected
        hessian[:, RC, RC] = per_rc * (1 - 2 * point.rc)
        return hessian

    def convex_hessian(self, prices: Prices) -> FloatArray:
        """Return minus the Hessian in the free coordinates, with negative curvature mirrored."""
        count = self.model.count
        is_free = self.is_free.reshape(count, -1)
        blocks = self.hessian(prices) * (is_free[:, :, None] & is_free[:, None])
        if self.model.problem.antenna_count <= FEW_ANTENNAS:
            blocks[:, RC:, RC:] = _mirrored(blocks[:, RC:, RC:])
        else:
            for block, size in zip(blocks, BEAM + is_free[:, BEAM:].sum(axis=1), strict=True):
                block[RC:size, RC:size] = _mirrored(block[RC:size, RC:size])
        slots, coordinates = np.divmod(self.free, self.size)
        size = len(slots)
        matrix = np.zeros((self.matrix.shape[1],) * 2)
        matrix[:size, :size] = blocks[slots[:, None], coordinates[:, None], coordinates]
        matrix[:size, :size] *= slots[:, None] == slots
        return matrix

    def step(self, hessian: FloatArray, prices: Prices, damping: float, penalty: float) -> Step | None:
        """Solve the programme, in which all constraints may fall short by one amount, at `penalty` apiece."""
        size, total = len(self.free), len(hessian)
        weights = np.full(total, 0.01 * damping)
        importance = self.slot_share + self.power_cost + 0.02
        weights[:size] = damping * importance[self.free // self.size]
        weights[-1] = penalty / 10
        damped = hessian + np.diag(weights)
        linear = -np.concatenate([self.gradient[self.free], self.extra_gradient])
        linear[-1] = penalty
        if (found := minimise(damped, linear, self.matrix, self.lower, self.upper)) is None:
            return None
        solution, multipliers = found
        change = np.zeros(self.gradient.size)
        change[self.free] = solution[:size]
        curvature = float(solution[:-1] @ damped[:-1, :-1] @ solution[:-1])
        gain = -float(linear[:-1] @ solution[:-1]) - curvature / 2
        prices = self._prices(multipliers)
        return Step(change.reshape(-1, self.size), prices, max(float(solution[-1]), 0), gain, curvature)

    def _prices(self, multipliers: FloatArray) -> Prices:
        constraints = np.zeros(len(self.state.constraints))
        constraints[self.near] = multipliers[: len(self.near)]
        if not len(self.excess):
            return Prices(constraints)
        uncapped = np.ones(self.slopes.shape)
        worth = self._worth(Prices(constraints))[self.is_capped]
        uncapped[self.is_capped] = np.minimum(multipliers[len(self.near) :] / (worth + 1e-12), 1)
        return Prices(constraints, uncapped)

    def time_costs(self, prices: Prices) -> FloatArray:
        """Return what the Lagrangian loses as each slot grows, apart from the bits that it then delivers."""
        slopes = self.gradient + prices.constraints[self.near] @ self.moves[: len(self.near)]
        return np.asarray((self.bits_gradient - slopes[TIME :: self.size]) / self.state.point.duration)

    def moved(self, change: FloatArray) -> Point:
        model, state, point = self.model, self.state, self.state.point
        odds = point.rc * np.exp(change[:, RC])
        turn = np.ascontiguousarray(change[:, BEAM:]).view(complex)
        power_w = point.power_w * np.exp(change[:, POWER])
        return Point(
            np.minimum(np.maximum(point.duration * np.exp(change[:, TIME]), state.shortest), state.longest),
            np.minimum(np.maximum(odds / (odds + (1 - point.rc)), self.low_rc), self.high_rc),
            np.minimum(np.maximum(power_w, model.least_power_w), model.most_power_w),
            unit(point.direction + (self.across @ turn[..., None])[..., 0]),
            point.on,
            point.packets,
        )


def _mirrored(blocks: FloatArray) -> FloatArray:
    values, vectors = np.linalg.eigh(blocks)
    return np.asarray((vectors * np.abs(values)[..., None, :]) @ vectors.swapaxes(-1, -2))


def _weighted_square(rows: FloatArray, weights: FloatArray) -> FloatArray:
    return np.asarray((rows.transpose(0, 2, 1) * weights[:, None]) @ rows)


def _outer(vectors: FloatArray, weights: FloatArray) -> FloatArray:
    return np.asarray((vectors * weights[:, None])[:, :, None] * vectors[:, None])
