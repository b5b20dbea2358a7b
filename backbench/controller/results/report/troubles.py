"""What went wrong in a run. Lists are cut short, and say by how much."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import groupby, islice
from typing import Any

from backbench.controller.loop.scoring import CAUSE_ADVICE
from backbench.controller.results.summary import Summary
from backbench.controller.store import RunReader

MAX_LISTED = 25


@dataclass(frozen=True)
class Stretch:
    """Rounds in a row with one status, and the reason of the first."""

    first: int
    last: int
    status: str
    reason: str


@dataclass(frozen=True)
class Cause:
    name: str
    advice: str
    rounds_by_label: dict[str, int]


@dataclass(frozen=True)
class Troubles:
    stretches: list[Stretch]
    unlisted_rounds: int
    faults: list[dict[str, Any]]
    causes: list[Cause]


def read_troubles(run: RunReader, summary: Summary) -> Troubles:
    rows = enumerate(run.rows("SELECT round, status, reason FROM rounds WHERE status != 'ok' ORDER BY round"))
    stretches = []
    in_a_row = groupby(rows, lambda entry: (entry[1]["round"] - entry[0], entry[1]["status"]))
    for (_, status), entries in islice(in_a_row, MAX_LISTED):
        _, first = next(entries)
        last = first["round"] + sum(1 for _ in entries)
        stretches.append(Stretch(first["round"], last, status, first["reason"] or ""))
    not_ok = sum(count for status, count in summary.rounds_by_status.items() if status != "ok")
    labels = {tag.id: tag.label for tag in run.config.tags}
    causes: dict[str, dict[str, int]] = {}
    for tag, cause, count in summary.causes:
        causes.setdefault(cause, {})[labels[tag]] = count
    return Troubles(
        stretches=stretches,
        unlisted_rounds=not_ok - sum(stretch.last - stretch.first + 1 for stretch in stretches),
        faults=list(run.rows("SELECT * FROM faults ORDER BY rowid LIMIT ?", [MAX_LISTED])),
        causes=[Cause(name, CAUSE_ADVICE.get(name, ""), tags) for name, tags in causes.items()],
    )
