"""A run's headline figures, computed inside SQLite so that a long run needs no memory for them."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from typing import Any

from backbench.controller.config import Config
from backbench.controller.loop.provenance import power_warnings
from backbench.controller.results.books import Books
from backbench.controller.store import RunReader
from backbench.controller.store.records import TagRound

FORMAT = "backbench-summary/1"


@dataclass(frozen=True)
class Summary:
    bench_kind: str
    rounds_by_status: dict[str, int]
    fault_count: int
    efficiency_planned: float | None  # means over the rounds that were measured, starved ones too
    efficiency_measured: float | None
    goodput_bps: float | None
    sinr_error_db: float | None  # medians of the distance from measured to planned
    harvest_error: float | None
    needs_met_share: float | None  # of all tag-rounds; one that was not served or measured has not met them
    causes: list[tuple[int, str, int]]  # tag, cause and number of rounds
    curve_errors_db: dict[int, float]  # each tag's mean
    last_reason: str | None
    books: Books = field(default_factory=Books)
    power_doubt: str | None = None
    outcome: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return plain values for JSON. docs/reference/runs.md explains the headline's keys."""
        books, total = self.books, self.books.total
        booked = (
            "delivered_bits",
            "air_j",
            "air_s",
            "tags_j",
            "bring_up_j",
            "sounding_j",
            "data_j",
            "unheard_j",
        )
        return {
            "format": FORMAT,
            "bench": self.bench_kind,
            "outcome": self.outcome,
            "rounds": total.rounds,
            "rounds_by_status": self.rounds_by_status,
            "bits_per_j": total.bits_per_j,
            "fed_share": total.fed_share,
            "needs_met_share": self.needs_met_share,
            "power_doubt": self.power_doubt,
            **{name: getattr(total, name) if total.booked_rounds else None for name in booked},
            "efficiency_fed": total.efficiency_fed,
            "efficiency_measured": self.efficiency_measured,
            "efficiency_planned": self.efficiency_planned,
            "starved_rounds": total.starved_rounds,
            "surplus": total.surplus,
            "goodput_bps": self.goodput_bps,
            "sinr_error_db": self.sinr_error_db,
            "harvest_error": self.harvest_error,
            "fault_count": self.fault_count,
            "bench_faults": {kind: asdict(fault) for kind, fault in books.bench_faults.items()},
            "tags": [self._of_tag(tag) for tag in books.tags],
            "last_reason": self.last_reason,
        }

    def _of_tag(self, tag: int) -> dict[str, Any]:
        slow = self.books.slow_harvesters.get(tag)
        return {
            "tag": tag,
            "surplus": self.books.tags[tag].surplus,
            "causes": {cause: rounds for whose, cause, rounds in self.causes if whose == tag},
            "curve_error_db": self.curve_errors_db.get(tag),
            "slow_harvester": asdict(slow) if slow else None,
        }


def power_doubt(config: Config, bench_kind: str) -> str | None:
    """Say why the run's joules may be off. Every figure per joule is only as true as they are."""
    if config.radio.calibration is None:
        return "powers are nominal"
    return "; ".join(power_warnings(config, bench_kind)) or None


def summarise(run: RunReader) -> Summary:
    def median(expression: str) -> float | None:
        values = f"SELECT {expression} AS x FROM tag_rounds WHERE x IS NOT NULL"
        count = run.value(f"SELECT COUNT(*) FROM ({values})")
        middle = f"{values} ORDER BY x LIMIT {2 - count % 2} OFFSET {(count - 1) // 2}"
        return float(run.value(f"SELECT AVG(x) FROM ({middle})")) if count else None

    books = Books()
    books.read_on(run)
    errors = run.rows("SELECT tag, AVG(curve_error_db) AS x FROM tag_rounds GROUP BY tag HAVING x NOTNULL")
    means = {
        column: run.value(f"SELECT AVG({column}) FROM rounds WHERE status = 'ok'")
        for column in ("efficiency_planned", "efficiency_measured", "goodput_bps")
    }
    return Summary(
        bench_kind=run.bench_kind,
        rounds_by_status=books.total.rounds_by_status,
        fault_count=run.value("SELECT COUNT(*) FROM faults"),
        sinr_error_db=median("ABS(sinr_db_measured - sinr_db_planned)"),
        harvest_error=median("ABS(harvested_j_measured / harvested_j_planned - 1)"),
        needs_met_share=books.total.needs_met_share,
        causes=[(tag, cause, rounds) for (tag, cause), rounds in sorted(books.causes.items())],
        curve_errors_db={row["tag"]: row["x"] for row in errors},
        last_reason=run.value("SELECT reason FROM rounds WHERE reason NOTNULL ORDER BY round DESC LIMIT 1"),
        books=books,
        power_doubt=power_doubt(run.config, run.bench_kind),
        outcome=run.run["outcome"],
        **means,
    )


def verdict(row: TagRound) -> str:
    """Say in a few words how a tag fared in a round: `met`, what it lacked, or `-` if that is unknown."""
    # A round in which nobody listened delivers no bits either, but that is not the tag's lack.
    has_packets = row.delivered_bits or row.packets_good
    checks = {"energy": row.energy_met, "rate": row.rate_met, "packets": has_packets}
    missed = [need for need, met in checks.items() if met is not None and not met]
    words = [row.cause] if row.cause else []
    # A cause explains missing rate and packets, but not a starved tag.
    if missed := [need for need in missed if need == "energy" or not row.cause]:
        words.append(f"short of {' and '.join(missed)}")
    is_met = all(checks.values()) if row.needs_met is None else row.needs_met
    return ", ".join(words) or ("met" if is_met else "no slot" if row.position is None else "-")
