"""Why a problem has no plan: quick proofs where they exist, otherwise the nearest miss."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from backbench.common.errors import BackbenchError
from backbench.common.units import FloatArray, from_db, to_db
from backbench.solver.exact import TOLERANCE, Violation, beam_limits, spectral_efficiency
from backbench.solver.problem import Problem

ZERO_CHANNEL = 1e-20  # 400 dB of loss
_NOT_FOUND = "no feasible plan was found, which does not prove that none exists"


class InfeasibleError(BackbenchError):
    """No plan was found. `proved` says whether none exists; `tag` is None when no one tag is to blame."""

    exit_code = 3

    def __init__(self, message: str, tag: int | None, constraint: str, shortfall_db: float, proved: bool):
        super().__init__(message)
        self.tag, self.constraint, self.shortfall_db, self.proved = tag, constraint, shortfall_db, proved

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.tag, self.constraint, self.shortfall_db, self.proved)

    def to_dict(self) -> dict[str, Any]:
        """Return the facts for JSON, in which a shortfall without end is null."""
        shortfall_db = float(self.shortfall_db) if np.isfinite(self.shortfall_db) else None
        facts = {"proved": self.proved, "tag": self.tag, "constraint": self.constraint}
        return {"feasible": False, **facts, "shortfall_db": shortfall_db, "message": str(self)}

    def renumbered(self, tags: Sequence[int]) -> InfeasibleError:
        """Return an error about `only_tags(problem, tags)` as one about the whole problem."""
        tag = None if self.tag is None else tags[self.tag]
        return InfeasibleError(str(self), tag, self.constraint, self.shortfall_db, self.proved)


def _by(shortfall_db: float) -> str:
    return f"by {shortfall_db:.3g} dB" if np.isfinite(shortfall_db) else "entirely"


def nearest_miss(violations: Sequence[Violation], attempt: str = "in the nearest attempt") -> InfeasibleError:
    worst = max(violations, key=lambda violation: violation.shortfall_db)
    message = f"{_NOT_FOUND}: {attempt}, "
    message += f"{worst} ({worst.constraint} falls short {_by(worst.shortfall_db)})"
    # A tag can trade its echo against its harvest, so either may be what is short.
    rivals = {"min_sinr": "energy", "energy": "min_sinr"}
    if others := [other for other in violations if other.constraint == rivals.get(worst.constraint)]:
        other = max(others, key=lambda violation: violation.shortfall_db)
        message += f", while {other} ({other.constraint})"
    return InfeasibleError(message, worst.tag, worst.constraint, worst.shortfall_db, proved=False)


def proved_by_search(miss: InfeasibleError) -> InfeasibleError:
    """Return a nearest miss as a proof, once branch and bound has ruled out every plan."""
    message = str(miss).replace(_NOT_FOUND, "no feasible plan exists, as branch and bound shows")
    return InfeasibleError(message, miss.tag, miss.constraint, miss.shortfall_db, proved=True)


def _proof(tag: int | None, constraint: str, shortfall_db: float, reason: str) -> InfeasibleError:
    message = f"no feasible plan exists: {reason} ({constraint} falls short {_by(shortfall_db)})"
    return InfeasibleError(message, tag, constraint, shortfall_db, proved=True)


def _shortfall_db(needed: float, most: float) -> float:
    """Return by how much `most` misses `needed`, or 0 where it is within the tolerance."""
    if most >= needed * (1 - 10 * TOLERANCE):
        return 0.0
    return to_db(float(needed) / float(most)) if most > 0 else np.inf


def most_power_w(problem: Problem) -> float:
    """Return a bound on any slot's transmit power; infinite where nothing limits it."""
    bounds = [problem.total_peak_w or np.inf]
    if problem.antenna_peak_w:
        bounds.append(problem.antenna_peak_w * problem.antenna_count)
    if problem.eirp_limit_w:
        bounds.append(problem.eirp_limit_w / from_db(problem.antenna_gain_db))
    if shortest := float(problem.min_durations.min()):
        bounds.append(problem.energy_budget_j / shortest)
    return min(bounds)


def most_incident_w(problem: Problem) -> FloatArray:
    """Return a bound on the power that any allowed beam brings to each tag."""
    magnitude = np.abs(problem.h_forward)
    gain = (magnitude**2).sum(axis=1)
    bound_w = np.multiply(gain, most_power_w(problem), out=np.zeros_like(gain), where=gain > 0)
    if problem.eirp_limit_w:
        radiated_w = problem.eirp_limit_w / from_db(problem.antenna_gain_db)
        bound_w = np.minimum(bound_w, radiated_w * magnitude.max(axis=1) ** 2)
    if problem.max_incident_w is not None:
        bound_w = np.minimum(bound_w, problem.max_incident_w)
    for limit in beam_limits(problem):
        # Where the rows span all beams, a tag's channel is a sum of them, and the triangle inequality holds.
        rows = limit.rows / np.sqrt(limit.limit_w)[:, None]
        if len(rows) >= problem.antenna_count and rows.any() and np.linalg.cond(rows) < 1e6:
            shares = problem.h_forward.conj() @ np.linalg.pinv(rows)
            bound_w = np.minimum(bound_w, np.abs(shares).sum(axis=1) ** 2)
    return np.asarray(bound_w * (1 + TOLERANCE))


def rc_range(problem: Problem) -> tuple[FloatArray, FloatArray]:
    levels = problem.rc_levels or ((0.0, 1.0),) * problem.tag_count
    return np.array([row[0] for row in levels]), np.array([row[-1] for row in levels])


def most_sinr(problem: Problem) -> FloatArray:
    """Return a bound on each tag's SINR."""
    gain = (np.abs(problem.h_forward) ** 2).sum(axis=1)
    echo = rc_range(problem)[1] * (np.abs(problem.h_backward) ** 2).sum(axis=1)
    with np.errstate(all="ignore"):
        sinr = echo / (problem.self_interference / gain + problem.noise_w / most_incident_w(problem))
    return np.where((gain > 0) & (echo > 0), sinr, 0.0)


def most_spectral_efficiency(problem: Problem) -> FloatArray:
    """Return a bound on each tag's rate per unit of time."""
    return spectral_efficiency(problem, most_sinr(problem))


def least_rcs(problem: Problem) -> FloatArray:
    """Return a bound from below on the RC with which each tag reaches its `min_sinr`."""
    low_rc, high_rc = rc_range(problem)
    if problem.min_sinr is None:
        return low_rc
    share = problem.min_sinr * (1 - 10 * TOLERANCE) / np.maximum(most_sinr(problem), 1e-100)
    needed = high_rc * np.minimum(share, 1)
    if not problem.rc_levels:
        return np.asarray(needed)
    return np.array([row[bisect_left(row, rc)] for row, rc in zip(problem.rc_levels, needed, strict=True)])


def shortest_durations(problem: Problem) -> FloatArray:
    """Return a bound from below on each tag's slot."""
    with np.errstate(all="ignore"):
        for_rate = np.where(problem.min_rate > 0, problem.min_rate / most_spectral_efficiency(problem), 0.0)
    return np.asarray(np.maximum(for_rate, problem.min_durations))


class _Bounds:
    """The most that each tag can send and harvest, and the proofs that follow."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.best_rate, self.shortest = most_spectral_efficiency(problem), shortest_durations(problem)
        self.incident_w = np.minimum(most_incident_w(problem), 1e60)
        self.best_sinr, self.least_rc = most_sinr(problem), least_rcs(problem)
        self.own_w = self._most_own_w(self.least_rc)
        self.alone_db = [
            _shortfall_db(need_w, most_w) if least > 0 else 0.0
            for need_w, most_w, least in zip(
                problem.backscatter_power_w, self.own_w, self.shortest, strict=True
            )
        ]

    def _most_own_w(self, least_rc: FloatArray) -> FloatArray:
        """Return the most that each tag harvests while it answers with this RC or a higher one."""
        problem = self.problem
        if not problem.level_shares or not problem.rc_levels:
            return problem.harvested_w((1 - least_rc) * self.incident_w)
        most_w = []
        for tag, (_, absorbed, time_share) in enumerate(problem.level_shares):
            own_w = time_share * problem.harvesters[tag].harvested_w(absorbed * self.incident_w[tag])
            most_w.append(own_w[np.array(problem.rc_levels[tag]) >= least_rc[tag]].max())
        return np.array(most_w)

    def _what_holds_back(self, tag: int) -> str:
        """Name the budget or the `min_sinr` where a tag would harvest more without it."""
        problem, causes = self.problem, ""
        shortest = problem.min_durations.min()
        gain = (np.abs(problem.h_forward[tag]) ** 2).sum()
        if shortest and self.incident_w[tag] >= gain * (most_w := problem.energy_budget_j / shortest):
            causes += f"; energy_budget_j allows at most {most_w:.4g} W in the shortest slot"
        if self.own_w[tag] < 0.99 * self._most_own_w(rc_range(problem)[0])[tag]:
            causes += f"; its min_sinr takes an RC of at least {self.least_rc[tag]:.3g}"
        return causes

    def rate_proof(self, tag: int) -> InfeasibleError | None:
        problem, label = self.problem, self.problem.tag_label(tag)
        for key in ("h_forward", "h_backward"):
            if np.abs(getattr(problem, key)[tag]).max() < ZERO_CHANNEL:
                return _proof(tag, "min_rate", np.inf, f"{label} has a zero channel in {key}")
        floor = 0.0 if problem.min_sinr is None else problem.min_sinr[tag]
        if shortfall_db := _shortfall_db(floor, self.best_sinr[tag]):
            reason = f"reaches an SINR of at most {to_db(self.best_sinr[tag]):.4g} dB"
            return _proof(tag, "min_sinr", shortfall_db, f"{label} {reason} and needs {to_db(floor):.4g} dB")
        if shortfall_db := _shortfall_db(problem.min_durations[tag], 1):
            reason = f"one packet of {label} takes {problem.min_durations[tag]:.4g} of the frame"
            return _proof(tag, "packet_duration", shortfall_db, reason)
        if shortfall_db := _shortfall_db(problem.min_rate[tag], self.best_rate[tag]):
            reason = (
                f"reaches a rate of at most {self.best_rate[tag]:.4g} and needs {problem.min_rate[tag]:.4g}"
            )
            return _proof(tag, "min_rate", shortfall_db, f"{label} {reason}")
        return None

    def time_proof(self) -> InfeasibleError | None:
        if not (shortfall_db := _shortfall_db(self.shortest.sum(), 1)):
            return None
        tag = int(self.shortest.argmax())
        reason = f"the tags need at least {self.shortest.sum():.4g} of the frame"
        least = self.problem.min_durations
        if least.max() > self.problem.min_duration:
            if _shortfall_db(least.sum(), 1):
                return _proof(None, "packet_duration", shortfall_db, f"{reason}, for one packet each")
            tag = int((self.shortest - least).argmax())
            reason += f", for one packet each and the rate of {self.problem.tag_label(tag)}"
            return _proof(tag, "min_rate", shortfall_db, reason)
        if self.shortest[tag] <= self.problem.min_duration:
            return _proof(None, "min_duration", shortfall_db, reason)
        return _proof(tag, "min_rate", shortfall_db, f"{reason}, {self.problem.tag_label(tag)} the most")

    def first_tag_proof(self, any_order: bool) -> InfeasibleError | None:
        tag = int(np.lexsort(np.array([-self.incident_w, self.alone_db]))[0]) if any_order else 0
        if not self.alone_db[tag]:
            return None
        reason = (
            f"{self.problem.tag_label(tag)}{', the best choice,' if any_order else ''} goes first and must "
        )
        reason += (
            f"power itself, but harvests at most {self.own_w[tag]:.4g} W from {self.incident_w[tag]:.4g} W "
        )
        reason += f"of RF and uses {self.problem.backscatter_power_w[tag]:.4g} W"
        return _proof(tag, "energy", self.alone_db[tag], reason + self._what_holds_back(tag))

    @cached_property
    def _waiting_w(self) -> FloatArray:
        problem = self.problem
        paths = np.abs(problem.h_tag_to_tag) ** 2 * (1 - np.eye(problem.tag_count))
        reflected = rc_range(problem)[1]
        if problem.level_shares:
            reflected = np.array([shares[0].max() for shares in problem.level_shares])
        recycled_w = ((reflected * self.incident_w)[:, None] * paths).max(axis=0)
        if problem.recycling == "summed":
            return problem.harvested_w(self.incident_w + recycled_w)
        added_w = problem.harvested_w(recycled_w) * (problem.recycling == "separate")
        return np.asarray(problem.harvested_w(self.incident_w) + added_w)

    def energy_proof(self, tag: int) -> InfeasibleError | None:
        """A tag that cannot power itself does best with its shortest slot, after the longest wait."""
        if not self.alone_db[tag]:
            return None
        problem, shortest, waiting_w = self.problem, min(self.shortest[tag], 1), self._waiting_w[tag]
        wait = (1 - shortest) * (waiting_w > problem.standby_power_w[tag])
        most_j = shortest * self.own_w[tag] + wait * waiting_w
        used_j = shortest * problem.backscatter_power_w[tag] + wait * problem.standby_power_w[tag]
        if not (shortfall_db := _shortfall_db(used_j, most_j)):
            return None
        reason = f"{problem.tag_label(tag)} harvests at best {most_j:.4g} J from "
        reason += f"{self.incident_w[tag]:.4g} W of RF, and then uses {used_j:.4g} J"
        return _proof(tag, "energy", shortfall_db, reason + self._what_holds_back(tag))


def quick_proof(problem: Problem, any_order: bool) -> InfeasibleError | None:
    """Return a proof that no plan exists, from bounds in closed form, or None."""
    bounds, tags = _Bounds(problem), range(problem.tag_count)
    return (
        next(filter(None, map(bounds.rate_proof, tags)), None)
        or bounds.time_proof()
        or bounds.first_tag_proof(any_order)
        or next(filter(None, map(bounds.energy_proof, tags)), None)
    )


def reachable_tags(problem: Problem) -> list[int]:
    """Return the tags that no such bound rules out, whoever else is served."""
    bounds = _Bounds(problem)
    return [
        tag for tag in range(problem.tag_count) if not (bounds.rate_proof(tag) or bounds.energy_proof(tag))
    ]
