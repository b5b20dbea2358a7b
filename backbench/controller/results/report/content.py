"""Everything that a report shows, read from one snapshot of the run."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from backbench.controller.config import Config
from backbench.controller.results.export.problem_file import stored_part
from backbench.controller.results.report.history import History, read_history
from backbench.controller.results.report.totals import FrameTotals, TagTotals, frame_totals, tag_totals
from backbench.controller.results.report.troubles import Troubles, read_troubles
from backbench.controller.results.summary import Summary, summarise
from backbench.controller.store import RunReader, is_being_written
from backbench.controller.store.records import TagRound


@dataclass(frozen=True)
class ShownFrame:
    round: int
    status: str
    slots: list[TagRound]  # in time order
    unserved: list[int]
    repeats: int | None = None  # that were captured
    margin_db: float | None = None


@dataclass(frozen=True)
class Content:
    name: str
    run: dict[str, Any]
    config: Config
    summary: Summary
    totals: FrameTotals
    tags: list[TagTotals]
    history: History
    frame: ShownFrame | None
    troubles: Troubles
    connection: dict[str, Any] | None  # the latest
    warnings: list[str]
    is_under_way: bool = False

    @property
    def labels(self) -> dict[int, str]:
        return {tag.id: tag.label for tag in self.config.tags}

    @property
    def is_recycling_known(self) -> bool:
        return bool(self.history.resolved_share) or any(tag.recycled_j for tag in self.tags)


def read_content(run: RunReader, frame_round: int | None = None) -> Content:
    frame, summary = _shown_frame(run, frame_round), summarise(run)
    warnings = (
        text for row in run.rows("SELECT DISTINCT warnings FROM connections") for text in row["warnings"]
    )
    return Content(
        name=run.folder.resolve().name,
        run=run.run,
        config=run.config,
        summary=summary,
        totals=frame_totals(run),
        tags=tag_totals(run),
        history=read_history(run),
        frame=frame,
        troubles=read_troubles(run, summary),
        connection=next(run.rows("SELECT * FROM connections ORDER BY rowid DESC LIMIT 1"), None),
        warnings=list(dict.fromkeys([*run.notes, *warnings])),
        is_under_way=is_being_written(run.folder),
    )


def _shown_frame(run: RunReader, index: int | None) -> ShownFrame | None:
    """Unless one is asked for, take the last round that is ok, or else the last that has a plan."""
    for condition in ("status = 'ok'", "plan NOTNULL"):
        if index is None:
            index = run.value(f"SELECT round FROM rounds WHERE {condition} ORDER BY round DESC LIMIT 1")
    if index is None:
        return None
    stored_part(run, "plan", index)  # Explains why a round has no frame to show.
    query = "SELECT * FROM tag_rounds WHERE round = ? ORDER BY position"
    rows = [TagRound(**row) for row in run.rows(query, [index])]
    return ShownFrame(
        round=index,
        slots=[row for row in rows if row.position is not None],
        unserved=[row.tag for row in rows if row.position is None],
        **next(run.rows("SELECT status, frames AS repeats, margin_db FROM rounds WHERE round = ?", [index])),
    )
