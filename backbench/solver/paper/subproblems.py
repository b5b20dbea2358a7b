"""The two convex problems of the paper's Algorithm 1, in CVXPY. Rates are in nats.

Each is compiled once for an on/off pattern; later iterations only set its parameters.
"""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from backbench.common.units import ComplexArray, FloatArray
from backbench.solver.joint.model import TINY, Model, Point
from backbench.solver.paper.terms import MARGIN, Terms, terms_on

LARGEST_MATRIX = 16  # A semidefinite step's memory grows with the fourth power of this size.
# Clarabel's long steps now and then stall at the edge of an exponential cone, where shorter ones get through.
_STEP_SHARES = (0.99, 0.8, 0.5)
_Formulation = tuple[Any, list[Any], list[Any]]  # objective, constraints, and the variables to return


def full_sinr(model: Model, point: Point) -> FloatArray:
    """Return each tag's SINR at an RC of 1, less the gap."""
    own_w = (np.abs(point.direction @ model.rows.T) ** 2).diagonal() * point.power_w
    interference_w = model.problem.self_interference * point.power_w + model.problem.noise_w
    return np.asarray(own_w * model.echo / interference_w)


class Subproblems:
    def __init__(self, model: Model, deadline_s: float = math.inf, with_recycled: bool = True) -> None:
        self.model, self._deadline_s, self._with_recycled = model, deadline_s, with_recycled
        self._compiled: dict[tuple[Any, ...], tuple[Any, dict[str, Any], list[Any]]] = {}

        self._released: Subproblems | None = None

    def allow_release(self) -> None:
        """A term that is on must stay above its threshold, which blocks a step if it is close to it.

        From now on, `readings` also offers to let go of all recycled terms.
        """
        self._released = Subproblems(self.model, self._deadline_s, with_recycled=False)

    def readings(self, point: Point) -> list[Subproblems]:
        """Return the convex problems that stand in for the paper's at this point."""
        if self._released and self.model.above_threshold(point)[:, self.model.count :].any():
            return [self, self._released]
        return [self]

    @property
    def is_out_of_time(self) -> bool:
        return time.monotonic() >= self._deadline_s

    def _solve(
        self, formulate: Callable[..., _Formulation], on: Terms, deadline_s: float, **values: FloatArray
    ) -> Any:
        """Return the values of the variables, or None."""
        values = {name: value for name, value in values.items() if value.size}
        key = formulate, on.slots.tobytes(), on.terms.tobytes()
        if key not in self._compiled:
            parameters = {name: cp.Parameter(value.shape) for name, value in values.items()}
            objective, constraints, variables = formulate(self.model, on, parameters)
            self._compiled[key] = cp.Problem(cp.Maximize(objective), constraints), parameters, variables
        problem, parameters, variables = self._compiled[key]
        for name, value in values.items():
            parameters[name].value = value
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # An inaccurate result is caught by the exact model.
            # With many tags, compiling for parameters takes far more memory than compiling each time.
            data, chain, inverse = problem.get_problem_data(
                cp.CLARABEL, ignore_dpp=self.model.count > 8, solver_opts={}
            )
            for step_share in _STEP_SHARES:
                if (left_s := deadline_s - time.monotonic()) <= 0:
                    return None
                options = {"max_threads": 1, "time_limit": left_s, "max_step_fraction": step_share}
                with suppress(cp.SolverError):
                    solution = chain.solve_via_data(problem, data, False, False, options)
                    problem.unpack_results(solution, chain, inverse)
                    break
            else:
                return None
        is_solved = problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
        return [variable.value for variable in variables] if is_solved else None

    def time_and_rc(self, point: Point, price: float, rcs: tuple[FloatArray, FloatArray]) -> Point | None:
        """Return the best durations and RCs for fixed beams, at Dinkelbach's `price` of energy."""
        model, problem, on = self.model, self.model.problem, terms_on(self.model, point, self._with_recycled)
        direct_w = np.abs(point.direction @ model.rows.T) ** 2 * point.power_w[:, None]
        own_w = direct_w.diagonal()
        sinr = full_sinr(model, point)
        solution = self._solve(
            _time_and_rc_problem,
            on,
            math.inf,  # It is quick, and without it there is no first plan.
            signal_share=sinr / (1 + sinr),
            noise_share=1 / (1 + sinr),
            top_rate=np.log1p(sinr),
            rcs=np.array(rcs),
            budget_share=point.power_w / problem.energy_budget_j,
            cost=price * (point.power_w + model.slot_draw_w),
            per_time=on.intercepts + on.slopes * direct_w[on.slots, on.terms],
            per_reflecting=on.slopes * model.via_at(point.rc)[on.slots, on.terms] * own_w[on.slots],
        )
        if solution is None:
            return None
        duration = point.duration if model.goal.equal_time else np.maximum(solution[0], model.shortest)
        return replace(point, duration=duration, rc=np.clip(solution[1] / duration, *rcs))

    def covariances(self, point: Point, price: float) -> ComplexArray | None:
        """Return the best W = w w^H of each slot, of any rank, for fixed durations and RCs."""
        model, problem, on = self.model, self.model.problem, terms_on(self.model, point, self._with_recycled)
        power_w, duration = point.power_w, point.duration
        jamming_w = problem.self_interference * power_w
        interference_w = jamming_w + problem.noise_w
        echo_w = point.rc * model.echo * power_w
        own_gain = np.abs((point.direction * model.rows[: model.count]).sum(axis=1)) ** 2
        total_w = echo_w * own_gain + interference_w
        per_gain = on.slopes * (duration * power_w)[on.slots]
        solution = self._solve(
            _beam_problem,
            on,
            self._deadline_s,
            total=np.array([echo_w, jamming_w, np.full(model.count, problem.noise_w)]) / total_w,
            floor=_floor_shares(model, echo_w, jamming_w),
            jammed=jamming_w / interference_w,
            duration=duration,
            present_rate=duration * np.log(total_w / interference_w),
            power_w=power_w,
            budget_share=duration * power_w / problem.energy_budget_j,
            cost=price * duration * power_w,
            per_gain=per_gain,
            per_own_gain=per_gain * model.via_at(point.rc)[on.slots, on.terms] * point.rc[on.slots],
            fixed=on.intercepts * duration[on.slots],
        )
        if solution is None:
            return None
        matrices = np.array(solution, dtype=complex) * power_w[:, None, None]
        basis = _basis(model)
        return matrices if basis is None else np.asarray(basis @ matrices @ basis.conj().T)


def _floor_shares(model: Model, echo_w: FloatArray, jamming_w: FloatArray) -> FloatArray:
    """Return the own gain that a tag's `min_sinr` asks for: against the slot's power, and against noise."""
    if not model.has_floor:
        return np.zeros(0)
    noise_w = np.full(model.count, model.problem.noise_w)
    return np.asarray(
        MARGIN * model.least_sinr * np.array([jamming_w, noise_w]) / (echo_w * model.gain + TINY)
    )


def _basis(model: Model) -> ComplexArray | None:
    """Return the columns that span a large array's beams: power outside the tags' channels reaches no tag."""
    if model.problem.antenna_count <= LARGEST_MATRIX:
        return None
    return np.asarray(np.linalg.qr(model.problem.h_forward.T)[0], dtype=complex)


def _energy_constraints(model: Model, on: Terms, duration: Any, lines: list[Any]) -> list[Any]:
    """C5, from the rows of `on` times their slots' durations."""
    used = MARGIN * (model.draw_w / model.draw_unit_w).T @ duration
    if not lines:
        return [used <= 0]
    to_tags = (model.tags[:, None] == on.terms % model.count).astype(float)
    return [lines[0] >= 0, to_tags @ cp.minimum(*lines[1:]) >= used]


def _line_numbers(on: Terms) -> range:
    return range(len(on.slopes) if len(on.slots) else 0)


def _time_and_rc_problem(model: Model, on: Terms, given: dict[str, Any]) -> _Formulation:
    """Problem (12), in the durations t and y = rc t."""
    duration, reflecting = cp.Variable(model.count), cp.Variable(model.count)
    total = cp.multiply(given["noise_share"], duration) + cp.multiply(given["signal_share"], reflecting)
    rate = cp.multiply(given["top_rate"], duration) - cp.rel_entr(duration, total)
    if model.problem.rate_cap:
        rate = cp.minimum(rate, model.rate_cap * duration)
    lines = [
        cp.multiply(given["per_time"][line], duration[on.slots])
        + cp.multiply(given["per_reflecting"][line], reflecting[on.slots])
        for line in _line_numbers(on)
    ]
    frame = [duration >= model.shortest, cp.sum(duration) <= 1]
    if model.goal.equal_time:
        frame = [duration == 1 / model.count]
    constraints = [
        reflecting >= cp.multiply(given["rcs"][0], duration),
        reflecting <= cp.multiply(given["rcs"][1], duration),
        *frame,
        rate >= MARGIN * model.least_rate,
        given["budget_share"] @ duration <= 1,
        *_energy_constraints(model, on, duration, lines),
    ]
    return cp.sum(rate) - given["cost"] @ duration, constraints, [duration, reflecting]


def _limit_constraints(model: Model, matrices: list[Any], gains: Any, traces: Any, power_w: Any) -> list[Any]:
    loads = []
    if model.limits.stop > model.limits.start:
        loads.append(cp.diag(power_w) @ gains[:, model.limits])
    if model.problem.total_peak_w:
        loads.append(cp.multiply(power_w, traces) / model.problem.total_peak_w)
    constraints = [load <= 1 / MARGIN for load in loads]
    if model.eirp_w and model.problem.antenna_count > LARGEST_MATRIX:
        # (sum |w_m|)^2 is at most M times the power.
        constraints.append(
            cp.multiply(power_w, traces) * model.problem.antenna_count <= model.eirp_w / MARGIN
        )
    elif model.eirp_w:
        # For W = w w^H, the sum of |W_ij| is (sum |w_m|)^2.
        sums = cp.Variable(model.count)
        constraints += [cp.sum(cp.abs(matrix)) <= sums[slot] for slot, matrix in enumerate(matrices)]
        constraints.append(cp.multiply(power_w, sums) / model.eirp_w <= 1 / MARGIN)
    return constraints


def _beam_problem(model: Model, on: Terms, given: dict[str, Any]) -> _Formulation:
    """Problem (21), with each W in units of its slot's present power."""
    basis = _basis(model)
    rows = model.rows if basis is None else model.rows @ basis
    size = rows.shape[1]
    matrices = [cp.Variable((size, size), hermitian=size > 1) for _ in range(model.count)]
    outer = (rows[:, :, None] * rows[:, None].conj()).reshape(len(rows), -1)
    forms = np.vstack([outer, np.eye(size).ravel()]).T
    entries = cp.vstack([cp.vec(matrix, order="C") for matrix in matrices])
    gains = cp.real(entries @ forms) if size > 1 else entries @ forms.real
    traces, own = gains[:, -1], gains[model.tags, model.tags]

    # l and theta of (14) and (15), measured from their present values.
    total_level, interference_level = cp.Variable(model.count), cp.Variable(model.count)
    total = cp.multiply(given["total"][0], own) + cp.multiply(given["total"][1], traces) + given["total"][2]
    rate = given["present_rate"] + cp.multiply(given["duration"], total_level - interference_level)
    if model.problem.rate_cap:
        rate = cp.minimum(rate, model.rate_cap * given["duration"])
    lines = [
        cp.multiply(given["per_gain"][line], gains[on.slots, on.terms])
        + cp.multiply(given["per_own_gain"][line], own[on.slots])
        + given["fixed"][line]
        for line in _line_numbers(on)
    ]
    constraints = [
        *(matrix >> 0 for matrix in matrices),
        total >= cp.exp(total_level),
        cp.multiply(given["jammed"], traces - 1) <= interference_level,  # the Taylor step (20)
        rate >= MARGIN * model.least_rate,
        traces == 1 if model.goal.fixed_power_w else given["budget_share"] @ traces <= 1,
        *_limit_constraints(model, matrices, gains, traces, given["power_w"]),
        *_energy_constraints(model, on, given["duration"], lines),
    ]
    if model.has_floor:
        aimed = cp.multiply(1 / (model.gain + TINY), own)
        constraints.append(aimed >= cp.multiply(given["floor"][0], traces) + given["floor"][1])
    return cp.sum(rate) - given["cost"] @ traces, constraints, matrices
