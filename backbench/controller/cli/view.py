"""What a run shows: a live table on a terminal, plain lines elsewhere, and a summary at the end."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import Self

from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from backbench.common.units import to_dbm
from backbench.controller.config import Config
from backbench.controller.loop.scoring import CAUSE_ADVICE
from backbench.controller.results.summary import Summary
from backbench.controller.store.records import Connected, Ended, Fault, Record, Round, TagRound

_CURVE_WARNING_DB = 1.0
_HEADINGS = (
    "tag",
    "slot\n%",
    "RC",
    "TX\ndBm",
    "SINR dB\nplan",
    "\nmeas",
    "harvest uJ\nplan",
    "\nmeas",
    "used\nuJ",
    "goodput\nbit/s",
    "needs",
)


def _number(value: float | None, layout: str, scale: float = 1.0) -> str:
    return "-" if value is None else format(value * scale, layout)


def _verdict(row: TagRound) -> str:
    missed = [need for need, met in (("energy", row.energy_met), ("rate", row.rate_met)) if met is False]
    if row.cause or missed:
        return row.cause or f"short of {' and '.join(missed)}"
    return "met" if row.energy_met and row.rate_met else "-"


def _cells(row: TagRound) -> list[str]:
    return [
        _number(row.duration, ".1f", 100),
        _number(row.rc, ".2f"),
        _number(to_dbm(row.tx_power_w) if row.tx_power_w else None, ".1f"),
        *(_number(level_db, ".1f") for level_db in (row.sinr_db_planned, row.sinr_db_measured)),
        *(
            _number(j, ".3g", 1e6)
            for j in (row.harvested_j_planned, row.harvested_j_measured, row.consumed_j)
        ),
        _number(row.goodput_bps, ".0f"),
    ]


def _headline(record: Round) -> str:
    if record.status != "ok":
        return f"round {record.round}: {record.status}: {record.reason}"
    planned, measured = (
        _number(value, ".4g") for value in (record.efficiency_planned, record.efficiency_measured)
    )
    goodput = _number(record.goodput_bps, ".0f")
    return f"round {record.round}: {measured} bit/Hz/J (planned {planned}), goodput {goodput} bit/s"


class RunView:
    """Consumes a run's records. Users' text is never read as markup."""

    def __init__(self, config: Config, console: Console | None = None) -> None:
        self._config = config
        self._console = console or Console(markup=False, highlight=False, emoji=False)
        self._warned: set[str] = set()
        self._has_faulted = False
        self._progress = Progress(BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())
        self._task = self._progress.add_task("", total=config.rounds)
        is_live = self._console.is_terminal and not self._console.is_dumb_terminal
        self._live = Live(self._progress, console=self._console, auto_refresh=False) if is_live else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            with suppress(OSError):
                self._live.stop()

    def __call__(self, record: Record) -> None:
        if isinstance(record, Connected):
            for warning in record.warnings:
                if warning not in self._warned:
                    self._warned.add(warning)
                    self._say(f"note: {warning}")
            if self._has_faulted:
                self._say(f"round {record.first_round}: connected again; the radio is under control")
            self._progress.update(self._task, completed=record.first_round)
            if self._live:
                self._live.start(refresh=True)
        elif isinstance(record, Fault):
            self._has_faulted = True
            self._say(f"round {record.round}: fault, connecting again: {record.message}")
        elif isinstance(record, Round):
            self._show_round(record)
        elif isinstance(record, Ended) and self._live:
            self._live.stop()

    def _say(self, line: str) -> None:
        if self._live:
            self._console.print(Text(line))
        else:
            # rich ends the whole program on a closed pipe.
            print(line, file=self._console.file, flush=True)

    def _show_round(self, record: Round) -> None:
        tags = zip(self._config.tags, record.tags, strict=True)
        if self._live is None:
            troubles = [f"; tag {tag.label}: {_verdict(row)}" for tag, row in tags if _verdict(row) != "met"]
            self._say(_headline(record) + "".join(troubles if record.status == "ok" else ()))
            return
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
        for heading in _HEADINGS:
            table.add_column(heading, justify="left" if heading in ("tag", "needs") else "right")
        for tag, row in tags:
            verdict = _verdict(row)
            table.add_row(
                Text(tag.label), *_cells(row), Text(verdict, "green" if verdict == "met" else "red")
            )
        self._progress.update(self._task, completed=record.round + 1)
        self._live.update(Group(self._progress, Text(_headline(record)), table), refresh=True)


def summary_lines(summary: Summary, config: Config) -> Iterator[str]:
    counts = summary.rounds_by_status
    statuses = [
        f"{counts[status]} {status}" for status in ("ok", "infeasible", "invalid") if status in counts
    ]
    faults = [f"{summary.fault_count} fault{'s' * (summary.fault_count > 1)}"] if summary.fault_count else []
    bench = f"{summary.bench_kind} bench"
    tally = ", ".join(statuses + faults) or "none"
    yield f"{sum(counts.values())} of {config.rounds} rounds, {bench}: {tally}"
    if "ok" in counts:
        planned, measured = (
            _number(x, ".4g") for x in (summary.efficiency_planned, summary.efficiency_measured)
        )
        yield f"  energy efficiency  {measured} bit/Hz/J measured, {planned} planned"
        yield f"  goodput            {_number(summary.goodput_bps, '.0f')} bit/s"
        sinr, harvest = _number(summary.sinr_error_db, ".2f"), _number(summary.harvest_error, ".1%")
        yield f"  off the plan by    {sinr} dB in SINR, {harvest} in harvested energy (medians)"
        yield f"  needs met          {_number(summary.needs_met_share, '.1%')} of tag-rounds"
    labels = {tag.id: tag.label for tag in config.tags}
    for tag, cause, count in summary.causes:
        rounds = f"{count} rounds" if count > 1 else "one round"
        yield f"  tag {labels[tag]}, in {rounds}: {cause}: {CAUSE_ADVICE.get(cause, '')}"
    for tag, error_db in summary.curve_errors_db.items():
        if error_db > _CURVE_WARNING_DB:
            yield f"  tag {labels[tag]}: its harvester is {error_db:.1f} dB off its curve; calibrate it"
    if summary.last_reason and not summary.causes:
        yield f"  last round not ok: {summary.last_reason}"
