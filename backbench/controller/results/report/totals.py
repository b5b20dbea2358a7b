"""Means and counts over a whole run, for each tag and for the frame. SQLite does the sums."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from backbench.controller.results.books import NEEDS_MET
from backbench.controller.store import RunReader

_COMPARED = ("sinr_db", "rate", "harvested_j")


@dataclass(frozen=True)
class Compared:
    """Means over the rounds that measured the value; the plan's is over all rounds if none did."""

    planned: float | None
    measured: float | None
    deviation: float | None  # of the measured value, over rounds


@dataclass(frozen=True)
class TagTotals:
    id: int
    label: str
    sinr_db: Compared
    rate: Compared
    harvested_j: Compared
    recycled_j: float | None  # the part of the planned harvest
    consumed_j: float | None
    goodput_bps: float | None
    packet_share: float | None  # good ones among those sent
    needs_met_share: float | None
    metered_rounds: int
    short_rounds: int
    clipped_rounds: int
    lowest_ledger_j: float | None
    last_ledger_j: float | None
    delivered_bits: int | None = None

    @property
    def direct_j(self) -> float | None:
        planned_j = self.harvested_j.planned
        return None if planned_j is None else planned_j - (self.recycled_j or 0)

    @property
    def recycled_share(self) -> float | None:
        planned_j = self.harvested_j.planned
        return (self.recycled_j or 0) / planned_j if planned_j else None


@dataclass(frozen=True)
class FrameTotals:
    """Means over the rounds that are ok, summed over tags."""

    rate_measured: float | None
    harvested_j: float | None
    consumed_j: float | None  # by the tags whose harvest was read
    radiated_j: float | None
    sounding_j: float | None
    sounding_s: float | None


def _alongside(column: str, measured: str) -> str:
    return f"COALESCE(AVG(CASE WHEN {measured} NOTNULL THEN {column} END), AVG({column}))"


def _compared(row: dict[str, Any], name: str) -> Compared:
    planned, mean, square = (row.pop(f"{name}_{part}") for part in ("plan", "mean", "square"))
    return Compared(planned, mean, None if mean is None else math.sqrt(max(square - mean**2, 0)))


def tag_totals(run: RunReader, round_count: float = math.inf) -> list[TagTotals]:
    compared = ", ".join(
        f"{_alongside(f'{name}_planned', f'{name}_measured')} AS {name}_plan, "
        f"AVG({name}_measured) AS {name}_mean, AVG({name}_measured * {name}_measured) AS {name}_square"
        for name in _COMPARED
    )
    query = f"""
        SELECT tag, {compared},
            {_alongside("recycled_j_planned", "harvested_j_measured")} AS recycled_j,
            {_alongside("consumed_j", "harvested_j_measured")} AS consumed_j,
            AVG(goodput_bps) AS goodput_bps, SUM(delivered_bits) AS delivered_bits,
            TOTAL(CASE WHEN packets_sent NOTNULL THEN packets_good END) / SUM(packets_sent) AS packet_share,
            AVG({NEEDS_MET}) AS needs_met_share,
            COUNT(harvested_j_measured) AS metered_rounds,
            COUNT(CASE WHEN NOT energy_met THEN 1 END) AS short_rounds,
            COUNT(CASE WHEN meter_clipped THEN 1 END) AS clipped_rounds,
            MIN(ledger_j) AS lowest_ledger_j,
            MAX(CASE WHEN ledger_j NOTNULL THEN round END) AS last_round
        FROM tag_rounds WHERE round < ? GROUP BY tag
    """
    rows, totals = {row.pop("tag"): row for row in run.rows(query, [round_count])}, []
    for tag in (tag for tag in run.config.tags if tag.id in rows):
        row = rows[tag.id]
        last = [row.pop("last_round"), tag.id]
        row["last_ledger_j"] = run.value("SELECT ledger_j FROM tag_rounds WHERE round = ? AND tag = ?", last)
        row |= {name: _compared(row, name) for name in _COMPARED}
        totals.append(TagTotals(id=tag.id, label=tag.label, **row))
    return totals


def frame_totals(run: RunReader) -> FrameTotals:
    of_tags = """
        SELECT AVG(rate) AS rate_measured, AVG(harvested) AS harvested_j, AVG(consumed) AS consumed_j FROM (
            SELECT SUM(rate_measured) AS rate, SUM(harvested_j_measured) AS harvested,
                SUM(CASE WHEN harvested_j_measured NOTNULL THEN consumed_j END) AS consumed
            FROM tag_rounds GROUP BY round)
    """
    of_rounds = """
        SELECT AVG(radiated_j) AS radiated_j, AVG(sounding_j) AS sounding_j, AVG(sounding_s) AS sounding_s
        FROM rounds WHERE status = 'ok'
    """
    return FrameTotals(**next(run.rows(of_tags)), **next(run.rows(of_rounds)))
