"""Plans a run's recorded channels by another method. Nothing here is measured."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from backbench.common.errors import InputError
from backbench.common.units import FloatArray, to_db
from backbench.controller.loop.planning import forecast, make_plan, with_combiners
from backbench.controller.results.replay.means import Means, shown
from backbench.controller.sounding.estimate import Estimate
from backbench.controller.store import RunReader
from backbench.solver import Evaluation, InfeasibleError, Plan, Problem, check_method

_FIGURES = (
    ("efficiency", "energy efficiency, bit/Hz/J", 1.0),
    ("rate", "sum of Shannon rates, bit/s/Hz", 1.0),
    ("radiated_j", "radiated in slots, mJ a frame", 1e3),
    ("tags_served", "tags served", 1.0),
)


class PredictedReplay:
    columns = (
        *("round", "tag", "method", "status", "duration", "rc", "tx_power_w"),
        *("sinr_db_predicted", "rate_predicted", "harvested_j_predicted", "efficiency_predicted", "bench"),
    )
    first_difference = None

    def __init__(self, run: RunReader, method: str) -> None:
        check_method(method)
        self._run, self._method, self._bench = run, method, run.bench_kind
        self._predicted, self._as_run = Means(), Means()
        self._sounded = self._feasible = self._feasible_as_run = 0
        self._last_plan: Plan | None = None
        self._last_miss: InfeasibleError | None = None

    def replay_round(self, index: int) -> list[dict[str, Any]]:
        """Return a row for each tag, or none if the round's sounding failed."""
        config = self._run.config
        stored = next(self._run.rows("SELECT estimate, problem, plan FROM rounds WHERE round = ?", [index]))
        if stored["problem"] is None:
            return []
        self._sounded += 1
        self._feasible_as_run += stored["plan"] is not None
        problem, estimate = Problem.from_dict(stored["problem"]), Estimate.from_dict(stored["estimate"])
        shared = {"round": index, "method": self._method, "bench": self._bench}
        try:
            plan = make_plan(problem, config.plan, self._method, self._last_plan)
        except InfeasibleError as miss:
            self._last_miss = miss
            return [shared | {"tag": tag.id, "status": "infeasible"} for tag in config.tags]
        self._last_plan, self._feasible = plan, self._feasible + 1
        plan, bandwidths = with_combiners(plan, estimate, config.air.combining), self._bandwidths(index)
        expected = forecast(problem, estimate, plan, bandwidths)
        if stored["plan"] is not None:
            as_run = Plan.from_dict(stored["plan"])
            self._predicted.add(**self._figures(plan, expected))
            self._as_run.add(**self._figures(as_run, forecast(problem, estimate, as_run, bandwidths)))
        shared |= {"status": "ok", "efficiency_predicted": expected.energy_efficiency}
        rows = [shared | {"tag": tag.id} for tag in config.tags]
        for slot in plan.slots:
            sinr = float(expected.sinr[slot.tag])
            rows[slot.tag] |= {
                "duration": slot.duration,
                "rc": slot.rc,
                "tx_power_w": slot.tx_power_w,
                "sinr_db_predicted": to_db(sinr) if sinr else None,
                "rate_predicted": float(expected.rate[slot.tag]),
                "harvested_j_predicted": float(expected.harvested_j[slot.tag]) * config.usable_s,
            }
        return rows

    def _bandwidths(self, index: int) -> FloatArray:
        top_bps = self._run.config.air.top_bit_rate_bps
        rows = self._run.rows("SELECT bit_rate_bps FROM tag_rounds WHERE round = ? ORDER BY rowid", [index])
        return np.array([(row["bit_rate_bps"] or top_bps) / top_bps for row in rows])

    def _figures(self, plan: Plan, expected: Evaluation) -> dict[str, float]:
        return {
            "efficiency": expected.energy_efficiency,
            "rate": float(expected.rate.sum()),
            "radiated_j": expected.transmitted_j * self._run.config.usable_s,
            "tags_served": len(plan.slots),
        }

    def finish(self) -> None:
        if not self._sounded:
            raise InputError(f"{self._run.folder}: there is nothing to plan: no round has channel estimates")
        if self._last_miss and not self._feasible:
            raise self._last_miss

    def result(self) -> dict[str, Any]:
        return {
            "kind": "predicted",
            "bench": self._bench,
            "method": self._method,
            "run_method": self._run.config.plan.method,
            "rounds": self._sounded,
            "rounds_feasible": self._feasible,
            "rounds_feasible_as_run": self._feasible_as_run,
            "rounds_compared": self._predicted.count,
            "predicted": self._predicted.to_dict(),
            "predicted_as_run": self._as_run.to_dict(),
        }

    def lines(self) -> Iterator[str]:
        predicted, as_run = self._predicted.to_dict(), self._as_run.to_dict()
        rows = [
            ("", self._method, f"{self._run.config.plan.method} (as run)"),
            ("rounds with a plan", str(self._feasible), str(self._feasible_as_run)),
            *(
                (label, shown(predicted.get(key), by), shown(as_run.get(key), by))
                for key, label, by in _FIGURES
            ),
        ]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        yield f"predicted, not measured: the channels of {self._sounded} rounds, {self._bench} bench"
        for label, new, old in rows:
            yield f"  {label:{widths[0]}}  {new:>{widths[1]}}  {old:>{widths[2]}}"
        yield f"  figures are means over the {self._predicted.count} rounds in which both have a plan"
        if self._last_miss:
            yield f"  last infeasible round: {self._last_miss}"
