"""A run's headline figures, computed inside SQLite so that a long run needs no memory for them."""

from __future__ import annotations

from dataclasses import dataclass

from backbench.controller.store import RunReader


@dataclass(frozen=True)
class Summary:
    bench_kind: str
    rounds_by_status: dict[str, int]
    fault_count: int
    efficiency_planned: float | None  # means over the rounds that were measured
    efficiency_measured: float | None
    goodput_bps: float | None
    sinr_error_db: float | None  # medians of the distance from measured to planned
    harvest_error: float | None
    needs_met_share: float | None  # of all tag-rounds; one that was not served or measured has not met them
    causes: list[tuple[int, str, int]]  # tag, cause and number of rounds
    curve_errors_db: dict[int, float]  # each tag's mean
    last_reason: str | None


def summarise(run: RunReader) -> Summary:
    def median(expression: str) -> float | None:
        values = f"SELECT {expression} AS x FROM tag_rounds WHERE x IS NOT NULL"
        count = run.value(f"SELECT COUNT(*) FROM ({values})")
        middle = f"{values} ORDER BY x LIMIT {2 - count % 2} OFFSET {(count - 1) // 2}"
        return float(run.value(f"SELECT AVG(x) FROM ({middle})")) if count else None

    statuses = run.rows("SELECT status, COUNT(*) AS n FROM rounds GROUP BY status")
    causes = run.rows(
        "SELECT tag, cause, COUNT(*) AS n FROM tag_rounds WHERE cause NOTNULL GROUP BY tag, cause"
    )
    errors = run.rows("SELECT tag, AVG(curve_error_db) AS x FROM tag_rounds GROUP BY tag HAVING x NOTNULL")
    means = {
        column: run.value(f"SELECT AVG({column}) FROM rounds WHERE status = 'ok'")
        for column in ("efficiency_planned", "efficiency_measured", "goodput_bps")
    }
    return Summary(
        bench_kind=run.bench_kind,
        rounds_by_status={row["status"]: row["n"] for row in statuses},
        fault_count=run.value("SELECT COUNT(*) FROM faults"),
        sinr_error_db=median("ABS(sinr_db_measured - sinr_db_planned)"),
        harvest_error=median("ABS(harvested_j_measured / harvested_j_planned - 1)"),
        needs_met_share=run.value("SELECT AVG(COALESCE(energy_met AND rate_met, 0)) FROM tag_rounds"),
        causes=[(row["tag"], row["cause"], row["n"]) for row in causes],
        curve_errors_db={row["tag"]: row["x"] for row in errors},
        last_reason=run.value("SELECT reason FROM rounds WHERE reason NOTNULL ORDER BY round DESC LIMIT 1"),
        **means,
    )
