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
from backbench.controller.loop.scoring import CAUSE_ADVICE, CURVE_WARNING_DB
from backbench.controller.results.report.numbers import counted, digits, percent
from backbench.controller.results.summary import Summary, verdict
from backbench.controller.store.records import Connected, Ended, Fault, Record, Round, TagRound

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
    "bits\ngood",
    "needs",
)


def _number(value: float | None, layout: str, scale: float = 1.0) -> str:
    return "-" if value is None else format(value * scale, layout)


def _digits(value: float | None, scale: float = 1.0, count: int = 3) -> str:
    """As on the pages, but in plain ASCII that a script can read."""
    return "-" if value is None else digits(value * scale, count).replace(",", "")


def _share(share: float | None) -> str:
    return "-" if share is None else percent(share)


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
        _number(row.delivered_bits, ".0f"),
    ]


def _headline(record: Round) -> str:
    if record.status != "ok":
        return f"round {record.round}: {record.status}: {record.reason}"
    fed = sum(bool(row.energy_met) for row in record.tags)
    planned, measured = (_digits(x, count=4) for x in (record.efficiency_planned, record.efficiency_measured))
    return (
        f"round {record.round}: {_digits(record.bits_per_j, 1e-3)} kbit/J, {fed} of {len(record.tags)} fed, "
        f"{measured} bit/Hz/J (planned {planned})"
    )


class RunView:
    """Consumes a run's records. Users' text is never read as markup."""

    def __init__(self, config: Config, console: Console | None = None) -> None:
        self._config = config
        self._console = console or Console(markup=False, highlight=False, emoji=False)
        self._warned: set[str] = set()
        self._has_faulted = False
        self._bench_faults: set[str] = set()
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
        bench_faults = record.bench_faults or {}
        for kind, message in bench_faults.items():
            if kind not in self._bench_faults:
                self._say(f"round {record.round}: bench: {kind}: {message}")
        self._bench_faults |= bench_faults.keys()
        tags = zip(self._config.tags, record.tags, strict=True)
        if self._live is None:
            troubles = [f"; tag {tag.label}: {verdict(row)}" for tag, row in tags if verdict(row) != "met"]
            self._say(_headline(record) + "".join(troubles if record.status == "ok" else ()))
            return
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
        for heading in _HEADINGS:
            table.add_column(heading, justify="left" if heading in ("tag", "needs") else "right")
        for tag, row in tags:
            words = verdict(row)
            table.add_row(Text(tag.label), *_cells(row), Text(words, "green" if words == "met" else "red"))
        self._progress.update(self._task, completed=record.round + 1)
        self._live.update(Group(self._progress, Text(_headline(record)), table), refresh=True)


def summary_lines(summary: Summary, config: Config) -> Iterator[str]:
    counts = summary.rounds_by_status
    statuses = [f"{count} {status}" for status, count in counts.items()]
    faults = [counted(summary.fault_count, "fault")] if summary.fault_count else []
    tally = ", ".join(statuses + faults) or "none"
    yield f"{sum(counts.values())} of {config.rounds} rounds, {summary.bench_kind} bench: {tally}"
    labels = {tag.id: tag.label for tag in config.tags}
    if counts:
        yield from (f"  {title:<18} {text}" for title, text in _figures(summary, labels))
    yield from (f"  {line}" for line in _troubles(summary, labels))


def _figures(summary: Summary, labels: dict[int, str]) -> Iterator[tuple[str, str]]:
    total = summary.books.total
    doubt = f"; {summary.power_doubt}" if summary.power_doubt else ""
    fed = f"{_share(total.fed_share)} of tag-rounds fed{doubt}"
    if not total.booked_rounds:
        yield "delivered", f"not counted in this older run; {fed}"
    else:
        part = f" in the {counted(total.booked_rounds, 'round')} that counted them"
        part *= total.booked_rounds < total.rounds
        yield "delivered", f"{_digits(total.bits_per_j, 1e-3)} kbit/J{part}, with {fed}"
    if total.ok_rounds:
        yield "energy efficiency", _efficiency(summary)
    yield "needs met", f"{_share(summary.needs_met_share)} of tag-rounds (energy, rate and packets)"
    if (leanest := summary.books.leanest_tag) is not None:
        least = f"; least for tag {labels[leanest]}, {summary.books.tags[leanest].surplus:+.1%}"
        yield (
            "energy surplus",
            f"{total.surplus:+.1%} harvested over the tags' draw{least * (len(labels) > 1)}",
        )
    if total.spent_j:
        uses = (f"{use} {_share(j / total.spent_j)}" for use, j in total.spent_j_by_use.items() if j)
        yield "energy spent", f"{_digits(total.spent_j, 1e3)} mJ: {', '.join(uses)}"
    if total.ok_rounds:
        yield "goodput", f"{_number(summary.goodput_bps, '.0f')} bit/s"
        sinr, harvest = _number(summary.sinr_error_db, ".2f"), _number(summary.harvest_error, ".1%")
        yield "off the plan by", f"{sinr} dB in SINR, {harvest} in harvested energy (medians)"


def _efficiency(summary: Summary) -> str:
    total = summary.books.total
    fed, measured, planned = (
        _digits(value, count=4)
        for value in (total.efficiency_fed, summary.efficiency_measured, summary.efficiency_planned)
    )
    if not total.starved_rounds:
        return f"{fed} bit/Hz/J measured, {planned} planned (the paper's figure)"
    starved = counted(total.starved_rounds, "round")
    return f"{fed} bit/Hz/J, scoring 0 for {starved} that starved a tag (else {measured}; {planned} planned)"


def _troubles(summary: Summary, labels: dict[int, str]) -> Iterator[str]:
    """A fault of the bench comes first, as it may be what the tags suffer from."""

    def within(rounds: int) -> str:
        return f"in {rounds} rounds" if rounds > 1 else "in one round"

    for kind, fault in summary.books.bench_faults.items():
        yield f"bench, {within(fault.rounds)}: {kind}: {fault.message}"
    for tag, cause, count in summary.causes:
        yield f"tag {labels[tag]}, {within(count)}: {cause}: {CAUSE_ADVICE.get(cause, '')}"
    for tag, slow in summary.books.slow_harvesters.items():
        yield (
            f"tag {labels[tag]}: metered over {slow.metered_frames} frames, "
            f"as its harvester is slow (it lags by {_digits(slow.lag_s, 1e3)} ms)"
        )
    for tag, error_db in summary.curve_errors_db.items():
        if error_db > CURVE_WARNING_DB:
            yield f"tag {labels[tag]}: its harvester is {error_db:.1f} dB off its curve; calibrate it"
    if summary.last_reason and not summary.causes:
        yield f"last round not ok: {summary.last_reason}"
