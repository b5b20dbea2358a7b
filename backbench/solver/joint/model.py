"""The problem as a smooth programme, once each harvesting term is fixed as on or off.

Slot i belongs to tag i. Arrays are slots x terms. A term is a power that a slot sends somewhere: into each
tag's rectifier (twice with separate recycling), then into each hardware limit. The objective and all
constraints are logarithms of ratios, so units and scales drop out; a constraint holds where it is >= 0.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from backbench.common.units import ComplexArray, FloatArray, from_db
from backbench.solver.exact import beam_limits
from backbench.solver.joint.curves import Curves
from backbench.solver.joint.shares import ABSORBED, REFLECTED, TIME_SHARE, ShareCurves
from backbench.solver.plan import Slot, unchecked_slot
from backbench.solver.problem import Problem

BoolArray = NDArray[np.bool_]
IndexArray = NDArray[np.intp]
TINY = 1e-100
MARGIN = 3e-5  # by which every constraint is met, so that rounding cannot break it
FAR = 1e3  # the value of a constraint that does not apply
EIRP_SMOOTHING = 1e-6  # rounds off |w_m| at zero
BITS_WEIGHT = 1.001  # Of two frames that deliver equally well for their energy, the fuller one wins.
RATE, EIRP, ENERGY, FIRST_TERM = range(4)  # columns of a slot's constraints
SINR = -1  # the last column, in a problem with min_sinr


@dataclass(frozen=True)
class Goal:
    """What a benchmark changes about the problem."""

    energy_weight: float = 1.0  # The objective is log(rate) - energy_weight log(energy).
    equal_time: bool = False
    fixed_power_w: float | None = None


@dataclass(frozen=True)
class Point:
    duration: FloatArray
    rc: FloatArray
    power_w: FloatArray
    direction: ComplexArray  # unit rows
    on: BoolArray  # slots x harvesting terms
    packets: FloatArray | None = None  # each slot's whole packets; 0 where they are not counted

    def slots(self) -> tuple[Slot, ...]:
        beams = self.direction * np.sqrt(self.power_w)[:, None]
        beams.setflags(write=False)
        values = zip(self.duration.tolist(), self.rc.tolist(), beams, strict=True)
        return tuple(unchecked_slot(tag, *slot) for tag, slot in enumerate(values))

    def with_slot(self, slot: int, **values: object) -> Point:
        changed = {key: getattr(self, key).copy() for key in values}
        for key, value in values.items():
            changed[key][slot] = value
        return replace(self, **changed)


def unit(vectors: ComplexArray) -> ComplexArray:
    return np.asarray(vectors / np.sqrt((np.abs(vectors) ** 2).sum(axis=-1, keepdims=True) + TINY))


class Model:
    """The constants of one problem."""

    def __init__(self, problem: Problem, goal: Goal) -> None:
        self.problem, self.goal = problem, goal
        self.count = count = problem.tag_count
        self.tags = np.arange(count)
        self.layers = 2 if problem.recycling == "separate" else 1
        self.harvest_terms = self.layers * count
        draws_w = np.maximum(problem.backscatter_power_w, problem.standby_power_w).tolist()
        self.curves = Curves(problem.harvesters * self.layers, draws_w * self.layers)
        self.shares = ShareCurves(problem) if problem.level_shares else None
        self.matched = unit(problem.h_forward)
        self.gain = (np.abs(problem.h_forward) ** 2).sum(axis=1)
        self.echo = (np.abs(problem.h_backward) ** 2).sum(axis=1) / from_db(problem.sinr_gap_db)
        self.rate_cap = (problem.rate_cap or np.inf) * np.log(2)  # Rates are in nats.
        self.least_rate = np.maximum(problem.min_rate * np.log(2), TINY)
        self.eirp_w = problem.eirp_limit_w and problem.eirp_limit_w / from_db(problem.antenna_gain_db)
        later = self.tags[:, None] < self.tags
        self.draw_w = later * problem.standby_power_w + np.diag(problem.backscatter_power_w)
        self.slot_draw_w = self.draw_w.sum(axis=1)
        self.needs_energy = self.draw_w.any(axis=0)
        self.draw_unit_w = self.draw_w.max(axis=0) + ~self.needs_energy
        self.has_floor = problem.min_sinr is not None
        floor = np.zeros(count) if problem.min_sinr is None else problem.min_sinr
        self.least_sinr = floor / from_db(problem.sinr_gap_db)
        self._lay_out_time()
        self.most_power_w = goal.fixed_power_w or problem.total_peak_w or 1e30
        self.least_power_w = goal.fixed_power_w or 1e-40
        self._lay_out_terms(later)

    def _lay_out_time(self) -> None:
        problem, least = self.problem, self.problem.min_durations
        self.is_delivered = problem.objective == "delivered"
        self.packet = np.ones(self.count) if problem.packet_duration is None else problem.packet_duration
        self.packet_bits = np.ones(self.count) if problem.packet_bits is None else problem.packet_bits
        self.is_time_fixed = self.goal.equal_time or math.fsum(least) > 1 - 10 * MARGIN
        self.shortest: FloatArray = np.maximum(least, 1e-7)
        self.longest: FloatArray = np.ones(self.count)
        if self.is_time_fixed:
            is_equal = self.goal.equal_time or least.min() == least.max()
            self.shortest = self.longest = self.longest / self.count if is_equal else least

    def shortest_for(self, packets: FloatArray) -> FloatArray:
        """The last digits keep floor(duration / packet) from losing a packet to rounding."""
        return np.maximum(packets * self.packet * (1 + 1e-14), self.shortest)

    def time_range(self, packets: FloatArray | None) -> tuple[FloatArray, FloatArray, bool]:
        """Return each slot's shortest and longest duration, and whether the frame leaves them no choice."""
        if packets is None or self.is_time_fixed:
            return self.shortest, self.longest, self.is_time_fixed
        shortest = self.shortest_for(packets)
        if shortest.sum() > 1 - 10 * MARGIN:
            return shortest, shortest, True
        is_free = self.is_delivered | (packets == 0)
        return shortest, np.where(is_free, self.longest, shortest), False

    def _lay_out_terms(self, later: BoolArray) -> None:
        """A term's power is direct |row @ w|^2 + via_tag (the RC's share of the own tag's power)."""
        problem, count = self.problem, self.count
        paths = later * np.abs(problem.h_tag_to_tag) ** 2 * (problem.recycling != "off")
        own = np.eye(count)
        via_tag = np.hstack([-own, paths]) if self.layers == 2 else paths - own
        rows = [problem.h_forward.conj(), np.zeros_like(problem.h_forward)][: self.layers]
        for limit in beam_limits(problem):
            rows.append((limit.rows / np.sqrt(limit.limit_w)[:, None])[np.isfinite(limit.limit_w)])
        self.limits = slice(self.harvest_terms, sum(map(len, rows)))
        if self.eirp_w:
            rows.append(np.eye(problem.antenna_count, dtype=complex) / np.sqrt(self.eirp_w))
        self.rows = np.vstack(rows)
        self.antennas = slice(self.limits.stop, len(self.rows))
        self.via_tag = np.hstack([via_tag, np.zeros((count, len(self.rows) - self.harvest_terms))])
        self.exists = np.hstack([~later.T, later][: self.layers]) & np.tile(self.needs_energy, self.layers)
        self.width = FIRST_TERM + self.limits.stop + self.has_floor

    def via_for(self, reflected: FloatArray, unabsorbed: FloatArray) -> FloatArray:
        """Return `via_tag` for tags that reflect, and fail to absorb, these multiples of the RC."""
        return self.via_tag * np.where(self.via_tag < 0, unabsorbed[:, None], reflected[:, None])

    def via_at(self, rc: FloatArray) -> FloatArray:
        """Return what stands for `via_tag` at these RCs, where levels have shares of their own."""
        if not self.shares:
            return self.via_tag
        shares = self.shares.at(rc)[0]
        return self.via_for(shares[REFLECTED] / rc, (1 - shares[ABSORBED]) / rc)

    def time_shares(self, rc: FloatArray) -> FloatArray:
        """Return the share of its slot for which each harvesting term flows."""
        shares = np.ones(self.exists.shape)
        if self.shares:
            np.fill_diagonal(shares, self.shares.at(rc)[0][TIME_SHARE])
        return shares

    def by_tag(self, terms: FloatArray) -> FloatArray:
        """Add up, along the last axis, the harvesting terms of each tag."""
        return terms if self.layers == 1 else terms[..., : self.count] + terms[..., self.count :]

    def by_term(self, tags: FloatArray) -> FloatArray:
        return tags if self.layers == 1 else np.concatenate([tags, tags])

    def quiet_power_w(self, scale_w: FloatArray) -> FloatArray:
        """Return the power at which a slot's log SINR grows by 1 / scale_w for each further watt."""
        jamming = self.problem.self_interference / self.problem.noise_w
        return np.asarray(2 * scale_w / (1 + np.sqrt(1 + 4 * scale_w * jamming)))

    def floor_power_w(self, reflected_gain: FloatArray, tags: IndexArray) -> FloatArray:
        """Return the power that brings tags to their `min_sinr`, when they reflect this share of it."""
        floor = self.least_sinr[tags] * 1.001
        headroom = reflected_gain * self.echo[tags] - floor * self.problem.self_interference
        return np.asarray(floor * self.problem.noise_w / np.maximum(headroom, TINY))

    def inputs_w(self, point: Point) -> FloatArray:
        rows = self.rows[: self.harvest_terms]
        direct_w = np.abs(point.direction @ rows.T) ** 2 * point.power_w[:, None]
        reflected_w = point.rc * direct_w.diagonal()
        return np.asarray(direct_w + self.via_at(point.rc)[:, : self.harvest_terms] * reflected_w[:, None])

    def above_threshold(self, point: Point) -> BoolArray:
        return np.asarray(self.exists & (self.inputs_w(point) >= self.curves.threshold_w))


def stretched(model: Model, point: Point) -> Point:
    """Stretching all slots alike keeps the efficiency and each energy balance, and raises every rate."""
    spent = max(point.duration.sum(), point.duration @ point.power_w / model.problem.energy_budget_j)
    stretch = float((1 - MARGIN) / spent)
    if stretch <= 1 or (model.is_delivered and point.packets is not None):
        return point
    return replace(point, duration=point.duration * stretch)


class State:
    """The model's values at one point.

    `constraints` holds `width` columns for each slot, then the frame and the budget.
    """

    def __init__(self, model: Model, point: Point) -> None:
        self.point = point
        problem, duration, power_w = model.problem, point.duration, point.power_w
        self.amplitude = point.direction @ model.rows.T
        self.direct_w = np.abs(self.amplitude) ** 2 * power_w[:, None]
        self.reflected_w = point.rc * self.direct_w.diagonal() + TINY
        self.via_tag = model.via_at(point.rc)
        self.term_w = np.maximum(self.direct_w + self.via_tag * self.reflected_w[:, None], TINY)
        input_w = self.term_w[:, : model.harvest_terms]
        self.smooth_w, self.slope, self.bend = model.curves.smooth(input_w)
        self.output_w = np.minimum(self.smooth_w, model.curves.ceiling_w) * point.on
        if model.shares:
            self.output_w *= model.time_shares(point.rc)
        self.harvested_j = model.by_tag(duration @ self.output_w) + TINY
        self.consumed_j = duration @ model.draw_w + TINY
        self.interference_w = problem.self_interference * power_w + problem.noise_w
        self.sinr = self.reflected_w * model.echo / self.interference_w
        self.smooth_rate = np.log1p(self.sinr)
        self.rate = duration * np.minimum(self.smooth_rate, model.rate_cap)
        self.total_rate = float(self.rate.sum())
        self.transmitted_j = float(duration @ power_w)
        self.spent_j = self.transmitted_j + float(duration @ model.slot_draw_w)
        self.shortest, self.longest, self.is_time_fixed = model.time_range(point.packets)
        worth = np.log(self.total_rate)
        if model.is_delivered:
            self.bits = model.packet_bits * (
                duration / model.packet if point.packets is None else point.packets
            )
            worth = BITS_WEIGHT * np.log(self.bits.sum())
        elif point.packets is not None:
            # Snapped slots cannot be stretched afterwards, so idle time must count as a loss.
            self.is_budget_fuller = self.transmitted_j > problem.energy_budget_j * duration.sum()
            self.fullness = max(duration.sum(), self.transmitted_j / problem.energy_budget_j)
            worth += np.log(self.fullness)
        self.objective = float(worth - model.goal.energy_weight * np.log(self.spent_j))
        self.constraints = self._constraints(model, input_w)
        self.violation = max(0.0, -float(self.constraints.min()))

    def _constraints(self, model: Model, input_w: FloatArray) -> FloatArray:
        ratios = np.full(model.count * model.width + 2, np.inf)
        local = ratios[:-2].reshape(model.count, -1)
        local[:, RATE] = self.rate / model.least_rate
        np.divide(self.harvested_j, self.consumed_j, out=local[:, ENERGY], where=model.needs_energy)
        terms = local[:, FIRST_TERM:]
        np.divide(input_w, model.curves.threshold_w, out=terms[:, : model.harvest_terms], where=self.point.on)
        terms[:, model.limits] = 1 / self.term_w[:, model.limits]
        if model.eirp_w:
            self.magnitudes = np.sqrt(self.term_w[:, model.antennas] + EIRP_SMOOTHING)
            local[:, EIRP] = self.magnitudes.sum(axis=1) ** -2
        if model.has_floor:
            local[:, SINR] = self.sinr / np.maximum(model.least_sinr, TINY)
        if not self.is_time_fixed:
            ratios[-2] = 1 / self.point.duration.sum()
        if not model.goal.fixed_power_w:
            ratios[-1] = model.problem.energy_budget_j / self.transmitted_j
        return np.asarray(np.minimum(np.log(ratios), FAR) - MARGIN)
