"""A convex problem whose optimum is above every plan in a region.

Slot i has the variables t (duration), X = t w w^H (relaxed to positive semidefinite), q = rc h^H X h,
its rate and what each term harvests. All are scaled so that the frame's energy is one unit (Charnes and
Cooper), which makes the efficiency linear. Each slot is a block of its own, so a branch rebuilds only one.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from backbench.common.units import ComplexArray, FloatArray
from backbench.solver.bound.envelope import upper_lines
from backbench.solver.infeasibility import most_incident_w, most_spectral_efficiency, shortest_durations
from backbench.solver.joint.model import Model

TIME, REFLECTED, RATE, MATRIX = range(4)  # a block's columns; the harvests follow the matrix
_TANGENT_POWERS = 3.0 ** np.arange(-1, 8)  # in units of the power whose interference equals the noise


@dataclass(frozen=True)
class Region:
    """The ranges that one slot is confined to."""

    power_w: tuple[float, float]
    rc: tuple[float, float]
    inputs_w: tuple[tuple[float, float], ...]  # for each harvesting term


@dataclass(frozen=True)
class Relaxed:
    """One slot of the relaxation's optimum. Prices are in the objective's unit."""

    duration: float
    covariance_w: ComplexArray
    reflected_w: float
    rate: float  # in nats for each unit of time
    outputs_w: FloatArray
    rate_price: float


@cache
def _hermitian_basis(size: int) -> tuple[ComplexArray, FloatArray]:
    """Return a real basis of the Hermitian matrices, and the map into Clarabel's semidefinite cone."""
    basis = np.zeros((size * size, size, size), complex)
    for matrix, (row, column) in zip(basis, np.ndindex(size, size), strict=True):
        matrix[row, column], matrix[column, row] = (1j, -1j) if row > column else (1, 1)
    real = np.block([[basis.real, -basis.imag], [basis.imag, basis.real]])
    rows, columns = np.tril_indices(2 * size)
    return basis, (real[:, rows, columns] * np.where(rows == columns, 1, np.sqrt(2))).T


class Relaxation:
    def __init__(self, model: Model, energy_unit_j: float) -> None:
        self.model, self.energy_unit_j = model, energy_unit_j
        problem = model.problem
        self.best_rate = most_spectral_efficiency(problem) * np.log(2)
        self.shortest = shortest_durations(problem)
        self.incident_w = most_incident_w(problem)
        # Coupling rows: the unit of energy, frame, budget, then each tag's energy, rate and duration.
        self.coupling_rows = 3 + 3 * model.count
        scale = [0, 1, 1], np.zeros(model.count), -problem.min_rate * np.log(2), -self.shortest
        self.scale_column = np.concatenate(scale)
        self.settings = clarabel.DefaultSettings()
        self.settings.verbose = self.settings.presolve_enable = False
        self.settings.chordal_decomposition_enable = False
        self.settings.tol_gap_abs = self.settings.tol_gap_rel = 1e-5
        self.settings.tol_feas, self.settings.max_iter, self.settings.max_threads = 1e-7, 60, 1

    def solve(self, blocks: tuple[Block, ...], seconds: float) -> tuple[float, FloatArray, FloatArray]:
        """Return a bound on the efficiency, the optimum and its prices. The bound is 0 for an empty region.

        It is worked out from the prices alone, with an allowance for their error, so it holds even when the
        solver fails.
        """
        matrix, cones = self._assemble(blocks)
        limits = np.zeros(matrix.shape[0])
        limits[0] = -1
        cost = np.concatenate([*(block.cost for block in blocks), [0]])
        self.settings.time_limit = max(seconds, 1e-3)
        nothing = sparse.csc_array((len(cost), len(cost)))
        result = clarabel.DefaultSolver(nothing, cost, matrix, limits, cones, self.settings).solve()
        values, prices = np.array(result.x), np.array(result.z)
        # The smallest scale that frame and budget allow is always the best, which bounds it.
        most_scale = max(
            sum(block.most[TIME] for block in blocks), self.energy_unit_j / self.model.problem.energy_budget_j
        )
        most = np.concatenate([*(block.most for block in blocks), [most_scale]])
        pull = matrix.T @ prices
        with np.errstate(invalid="ignore", over="ignore"):
            if limits @ prices + np.abs(pull) @ most < 0:
                return 0.0, values, prices
            bound = float(limits @ prices + np.abs(cost + pull) @ most)
        return (np.inf if np.isnan(bound) else bound / self.energy_unit_j / np.log(2)), values, prices

    def _assemble(self, blocks: tuple[Block, ...]) -> tuple[Any, list[Any]]:
        cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(self.coupling_rows - 1)]
        rows, offset = [], 0
        for block in blocks:
            rows.append(block.rows + offset * (block.rows >= self.coupling_rows))
            offset += block.height
            cones += block.cones
        scale_rows = self.scale_column.nonzero()[0]
        entries = np.concatenate([*(block.entries for block in blocks), self.scale_column[scale_rows]])
        starts = np.concatenate([[0], *(block.per_column for block in blocks), [len(scale_rows)]]).cumsum()
        shape = (self.coupling_rows + offset, len(starts) - 1)
        return sparse.csc_array((-entries, np.concatenate([*rows, scale_rows]), starts), shape), cones


class Block:
    """One slot's columns. Every row is a linear form that must lie in a cone."""

    def __init__(self, relaxation: Relaxation, slot: int, region: Region) -> None:
        self.relaxation, self.model, self.slot, self.region = relaxation, relaxation.model, slot, region
        self.unit_w = min(max(relaxation.energy_unit_j, region.power_w[0]), region.power_w[1])
        self.most_via = self._most_via()
        self.lines = self._live_terms()
        self._choose_coordinates()
        linear = np.array([*self._beam_rows(), *self._rate_rows(), *self._harvest_rows()])
        linear /= np.abs(linear).max(axis=1, keepdims=True) + 1e-300
        size = self.span.shape[1]
        definite = np.zeros((size * (2 * size + 1) if size > 1 else 0, self.width))
        self.cones = [clarabel.NonnegativeConeT(len(linear)), clarabel.ExponentialConeT()]
        if size > 1:
            definite[:, self.matrix] = _hermitian_basis(size)[1]
            self.cones.append(clarabel.PSDTriangleConeT(2 * size))
        dense = np.vstack([self._coupling(), linear, self._logarithm_rows(), definite]).T
        columns, self.rows = dense.nonzero()
        self.entries, self.per_column = dense[columns, self.rows], np.count_nonzero(dense, axis=1)
        self.height = dense.shape[1] - relaxation.coupling_rows
        self.cost, self.most = -self.rate, self._largest_values()

    def _levels(self) -> FloatArray:
        """Return the region's levels, in four rows: RC, reflected, absorbed and time share."""
        problem, (low_rc, high_rc) = self.model.problem, self.region.rc
        assert problem.rc_levels and problem.level_shares
        levels = np.vstack([problem.rc_levels[self.slot], problem.level_shares[self.slot]])
        return levels[:, (low_rc <= levels[0]) & (levels[0] <= high_rc)]

    def _most_via(self) -> FloatArray:
        """Return the most that each term gains, for each watt that reaches the slot's own tag."""
        via_tag = self.model.via_tag[self.slot, : self.model.harvest_terms]
        unabsorbed, reflected = self.region.rc
        if self.model.shares:
            most = self._levels().max(axis=1)
            reflected, unabsorbed = most[1], 1 - most[2]
        return np.asarray(via_tag * np.where(via_tag > 0, reflected, unabsorbed))

    def _live_terms(self) -> dict[int, FloatArray]:
        """Return the lines above each term that can harvest at all in this region."""
        model, slot = self.model, self.slot
        incident_w = np.minimum(self.relaxation.incident_w, model.gain * self.region.power_w[1]).clip(0, 1e30)
        most_w = self.most_via * incident_w[slot]
        most_w[: model.count] += incident_w
        lines = {}
        for term in model.exists[slot].nonzero()[0].tolist():
            low_w, high_w = self.region.inputs_w[term]
            high_w = max(low_w, min(high_w, float(most_w[term])))
            lines[term] = upper_lines(model.problem.harvesters[term % model.count], low_w, high_w)
        return {term: rows for term, rows in lines.items() if len(rows)}

    def _choose_coordinates(self) -> None:
        """Power outside the span of the channels that matter only costs, so X is kept inside it."""
        model, most_w = self.model, self.region.power_w[1]
        limit_rows = model.rows[model.limits]
        self.limit_rows = limit_rows[(np.abs(limit_rows) ** 2).sum(axis=1) > 1 / most_w]
        self.has_eirp = bool(model.eirp_w and most_w * model.problem.antenna_count > model.eirp_w)
        tags = sorted({self.slot} | {term for term in self.lines if term < model.count})
        self.span = np.eye(model.problem.antenna_count, dtype=complex)
        if len(tags) < len(self.span) and not len(self.limit_rows) and not self.has_eirp:
            self.span = np.linalg.qr(model.matched[tags].T)[0]
        self.basis = _hermitian_basis(self.span.shape[1])[0] * self.unit_w
        self.matrix = slice(MATRIX, MATRIX + len(self.basis))
        self.width = self.matrix.stop + len(self.lines)
        self.time, reflected, self.rate, *others = np.eye(self.width)
        self.harvests = dict(zip(self.lines, others[len(self.basis) :], strict=True))
        self.reflected_j = reflected * self.unit_w * model.gain[self.slot]
        self.sent_j = np.zeros(self.width)
        self.sent_j[self.matrix] = np.einsum("kii->k", self.basis).real
        self.direct_j = self._energies_j(model.rows[: model.harvest_terms])

    def _energies_j(self, rows: ComplexArray) -> FloatArray:
        """Return t |row @ w|^2 as a linear form, for each row."""
        forms, inside = np.zeros((len(rows), self.width)), rows @ self.span
        forms[:, self.matrix] = np.einsum("ri,kij,rj->rk", inside, self.basis, inside.conj()).real
        return forms

    def _beam_rows(self) -> list[FloatArray]:
        (low_w, high_w), (low_rc, high_rc) = self.region.power_w, self.region.rc
        own_j = self.direct_j[self.slot]
        rows: list[FloatArray] = [
            self.time,
            self.sent_j - low_w * self.time,
            self.time - self.sent_j / high_w,
        ]
        rows += [self.reflected_j - low_rc * own_j, high_rc * own_j - self.reflected_j]
        rows += list(self.time - self._energies_j(self.limit_rows))
        if self.has_eirp:
            # The EIRP is the most that any choice of unit phases collects; each choice gives a valid row.
            phases = np.exp(
                -1j * np.angle(self.model.matched[[self.slot, *self.model.tags[self.slot :][:8]]])
            )
            rows += list(self.time - self._energies_j(phases @ self.model.rows[self.model.antennas]))
        return rows

    def _rate_rows(self) -> list[FloatArray]:
        """The rate of the matched beam at the top RC is concave in the power, so its tangents are cuts."""
        model, problem, (low_w, high_w) = self.model, self.model.problem, self.region.power_w
        rows = [self.rate, self.relaxation.best_rate[self.slot] * self.time - self.rate]
        if floor := model.least_sinr[self.slot] * (1 - 1e-6):
            jam_j = problem.self_interference * self.sent_j + problem.noise_w * self.time
            rows.append(self.reflected_j * model.echo[self.slot] - floor * jam_j)
        if problem.self_interference > 0:
            powers_w = np.unique(
                np.clip(_TANGENT_POWERS * problem.noise_w / problem.self_interference, low_w, high_w)
            )
            jam_w = problem.self_interference * powers_w + problem.noise_w
            sinr = self.region.rc[1] * model.gain[self.slot] * model.echo[self.slot] * powers_w / jam_w
            slopes = sinr / (1 + sinr) * problem.noise_w / jam_w
            tangents = np.outer(np.log1p(sinr) - slopes, self.time) + np.outer(slopes / powers_w, self.sent_j)
            rows += list(tangents - self.rate)
        return rows

    def _logarithm_rows(self) -> FloatArray:
        """rate <= t log(signal + interference) - t (the secant below log interference)."""
        model, problem, (low_w, high_w) = self.model, self.model.problem, self.region.power_w
        kappa, noise_w = problem.self_interference, problem.noise_w
        least_w = kappa * low_w + noise_w
        slope = (
            np.log1p(kappa * (high_w - low_w) / least_w) / (high_w - low_w) if low_w < high_w < np.inf else 0
        )
        total_j = self.reflected_j * model.echo[self.slot] + kappa * self.sent_j + noise_w * self.time
        usual_w = np.abs(total_j).max()
        secant = (np.log(least_w / usual_w) - slope * low_w) * self.time + slope * self.sent_j
        return np.array([self.rate + secant, self.time, total_j / usual_w])

    def _share_j(self, rcs: FloatArray, shares: FloatArray) -> FloatArray:
        """Bound a share of the own tag's energy by a line, against the RC, that lies above every level."""
        slope = (shares[-1] - shares[0]) / (rcs[-1] - rcs[0]) if len(rcs) > 1 else 0.0
        return np.asarray((shares - slope * rcs).max() * self.direct_j[self.slot] + slope * self.reflected_j)

    def _input_and_outputs_j(self, term: int) -> tuple[FloatArray, FloatArray]:
        """Return a bound on a term's input, and the bound on its output from each of its lines."""
        (slopes, intercepts_w), via_tag = self.lines[term].T, self.model.via_tag[self.slot, term]
        if not self.model.shares:
            input_j = used_j = self.direct_j[term] + via_tag * self.reflected_j
        else:
            rcs, reflected, absorbed, time_share = self._levels()
            input_j = used_j = self.direct_j[term] + via_tag * self._share_j(rcs, reflected)
            if term == self.slot:
                input_j, used_j = self._share_j(rcs, absorbed), self._share_j(rcs, absorbed * time_share)
                intercepts_w = np.outer(intercepts_w, time_share).max(axis=1)
        return input_j, np.outer(slopes, used_j) + np.outer(intercepts_w, self.time)

    def _harvest_rows(self) -> list[FloatArray]:
        rows = []
        for term in self.lines:
            input_j, most_j = self._input_and_outputs_j(term)
            output_j = self.harvests[term] * self.model.draw_unit_w[term % self.model.count]
            rows += [output_j, *(most_j - output_j)]
            if low_w := self.region.inputs_w[term][0]:
                rows.append(input_j - low_w * self.time)
        return rows

    def _coupling(self) -> FloatArray:
        model, relaxation, count = self.model, self.relaxation, self.model.count
        rows = np.zeros((relaxation.coupling_rows, self.width))
        rows[0] = (self.sent_j + model.slot_draw_w[self.slot] * self.time) / relaxation.energy_unit_j
        rows[1], rows[2] = -self.time, -self.sent_j / model.problem.energy_budget_j
        rows[3 : 3 + count, TIME] = -model.draw_w[self.slot] / self.model.draw_unit_w
        for term, harvest in self.harvests.items():
            rows[3 + term % count] += harvest
        rows[3 + count + self.slot], rows[3 + 2 * count + self.slot] = self.rate, self.time
        return rows

    def _largest_values(self) -> FloatArray:
        """Return a bound on each variable's size at some optimum."""
        relaxation, (low_w, high_w) = self.relaxation, self.region.power_w
        longest = relaxation.energy_unit_j / (self.model.slot_draw_w[self.slot] + low_w + 1e-100)
        most = np.full(self.width, min(relaxation.energy_unit_j, longest * high_w) / self.unit_w)
        most[TIME], most[RATE] = longest, longest * min(relaxation.best_rate[self.slot], 200)
        # No tag needs to harvest more than the whole frame uses.
        tags = [term % self.model.count for term in self.lines]
        most[self.matrix.stop :] = relaxation.energy_unit_j / self.model.draw_unit_w[tags]
        return most

    def read(self, values: FloatArray, prices: FloatArray) -> Relaxed:
        """Return this slot's part of the optimum, from its own columns' values."""
        duration = max(float(values[TIME]), 1e-12)
        each = values / duration
        covariance_w = self.span @ np.tensordot(each[self.matrix], self.basis, 1) @ self.span.conj().T
        terms, outputs_w = list(self.lines), np.zeros(self.model.harvest_terms)
        outputs_w[terms] = each[self.matrix.stop :] * self.model.by_term(self.model.draw_unit_w)[terms]
        rate_price = 1 + prices[3 + self.model.count + self.slot]
        return Relaxed(duration, covariance_w, self.reflected_j @ each, each[RATE], outputs_w, rate_price)
