"""What a sweep shows in a terminal: its progress, and a table of each figure's means."""

from __future__ import annotations

import sys
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import groupby, islice
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn, TimeRemainingColumn
from rich.text import Text

from backbench.controller.loop.provenance import power_warnings
from backbench.controller.sweep.means import CONFIDENCE, SURPLUSES, Mean, Sample, means, side_by_side
from backbench.controller.sweep.records import METRICS, Figure, Finished, Label, Metric
from backbench.controller.sweep.store import SweepReader

_LINE_PERIOD_S = 10.0
_MOST_ROWS = 40
_MOST_FAULTS = 5
_HEADINGS = {
    "bits_per_j": "delivered kbit/J",
    "efficiency": "bit/Hz/J",
    "efficiency_fed": "starved as 0",
    "needs_met": "needs met",
    "least_surplus": "poorest tag",
}
_BENCH_TEXTS = {
    "model": "model alone, nothing measured",
    "simulated": "simulated bench",
    "emulated": "emulated bench",
    "hardware": "measured on hardware",
}


def printable(text: str) -> str:
    """Control characters would act on the terminal."""
    return "".join(letter if letter.isprintable() or letter == "\n" else "?" for letter in text)


def label_text(label: Label) -> str:
    if isinstance(label, float):
        return f"{label:.12g}"
    return printable(label) if isinstance(label, str) else str(label).lower()


def bench_text(sweep: SweepReader) -> str:
    return " and ".join(_BENCH_TEXTS[bench] for bench in sweep.benches()) or "no results"


def tally(counts: dict[str, int]) -> str:
    return ", ".join(
        f"{count} {status}" for status, count in sorted(counts.items(), key=lambda c: c[0] != "ok")
    )


class ProgressView:
    """A bar on a terminal, and a line now and then elsewhere. A closed pipe does not stop the sweep."""

    def __init__(self) -> None:
        self._console = Console(stderr=True, markup=False, highlight=False, emoji=False)
        self._is_live = self._console.is_terminal and not self._console.is_dumb_terminal
        times = (TimeElapsedColumn(), "so far,", TimeRemainingColumn())
        columns = (BarColumn(bar_width=20), MofNCompleteColumn(), *times, "left;", "{task.description}")
        self._bar = Progress(*columns, console=self._console, refresh_per_second=2, redirect_stdout=False)
        self._counts: Counter[str] = Counter()
        self._faults: set[str | None] = set()
        self._total = 0
        self._next_line_s = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._is_live:
            with suppress(OSError):
                self._bar.stop()

    def start(self, total: int, first_line_s: float = _LINE_PERIOD_S) -> None:
        self._total, self._next_line_s = total, time.monotonic() + first_line_s
        self._task = self._bar.add_task("", total=total)
        if self._is_live:
            self._bar.start()

    def say(self, line: str) -> None:
        with suppress(OSError):
            if self._is_live:
                self._console.print(Text(printable(line)), soft_wrap=True)
            else:
                print(printable(line), file=sys.stderr, flush=True)

    def advance(self, finished: Finished) -> None:
        for draw, result in finished:
            self._counts[result.status] += 1
            is_new = result.reason not in self._faults and len(self._faults) < _MOST_FAULTS
            if result.status == "failed" and is_new:
                self._faults.add(result.reason)
                self.say(f"{draw.method} failed with seed {draw.seed}: {result.reason}")
        self._bar.update(self._task, advance=len(finished), description=tally(self._counts))
        self._say_now_and_then(
            f"{self._counts.total()} of {self._total} draws: {tally(self._counts) or 'none yet'}"
        )

    def checked(self, count: int) -> None:
        """Show how many of the points have been checked."""
        self._bar.update(self._task, completed=count, description="checking points")
        self._say_now_and_then(f"{count} of {self._total} points checked")

    def _say_now_and_then(self, line: str) -> None:
        if not self._is_live and time.monotonic() > self._next_line_s:
            self._next_line_s = time.monotonic() + _LINE_PERIOD_S
            self.say(line)


def power_doubts(sweep: SweepReader) -> list[str]:
    """Say why a bench's joules may be off. Every figure per joule is only as true as they are."""
    if sweep.backend == "model":
        return []
    kind = "hardware" if "hardware" in sweep.benches() else None
    doubts = (doubt for setup in sweep.power_setups() for doubt in power_warnings(setup.config, kind))
    return list(islice(dict.fromkeys(doubts), _MOST_FAULTS))


def table_lines(sweep: SweepReader, figure: Figure) -> Iterator[str]:
    """A bench's tables have a column for each metric, and the model's have one for each method."""
    metric, is_bench = METRICS[figure.show], sweep.backend != "model"
    rows = list(
        islice(side_by_side(sweep, figure), (_MOST_ROWS + 1) * (1 if is_bench else len(figure.methods)))
    )
    if is_bench:
        yield from _bench_lines(figure, rows)
    if is_bench and not metric.is_per_tag:
        return
    shown = means(sweep, figure)
    yield f"{figure.name}: {metric.label}, mean +- {CONFIDENCE:.0%} interval"
    table = list(
        _table(figure, ((mean, _column(mean, metric), _cell(mean)) for mean in shown), metric.is_per_tag)
    )
    yield from table
    if any("]" in line for line in table[1:]):
        yield _infeasible_rule("count as 0" if metric.is_zero_without_plan else "are not in the mean")
    if rows and not is_bench:
        yield from _model_comparison_lines(figure, rows)


def _column(mean: Mean, metric: Metric) -> str:
    return f"tag {mean.tag or '-'}" if metric.is_per_tag else mean.method


def _infeasible_rule(rule: str) -> str:
    return f"  [n]: infeasible draws, which {rule}; [n%]: the share of rounds, where only some were"


def _difference_title(figure: Figure) -> str:
    return f"  difference from {figure.methods[0]}, seed by seed, +- {CONFIDENCE:.0%} interval"


def _model_comparison_lines(figure: Figure, rows: list[dict[str, Mean]]) -> Iterator[str]:
    others = [row[figure.show] for row in rows if row[figure.show].method != figure.methods[0]]
    yield _difference_title(figure)
    yield from _table(figure, ((m, m.method, _spread(m.differences, sign="+")) for m in others), False)
    if any(row["surplus"].values.count for row in rows):
        yield "  energy surplus in the model: of all tags / of the poorest"
        texts = (" / ".join(_percent(row[name].values.mean) for name in SURPLUSES) for row in rows)
        cells = ((row["surplus"], row["surplus"].method, text) for row, text in zip(rows, texts, strict=True))
        yield from _table(figure, cells, False)


def _bench_lines(figure: Figure, rows: list[dict[str, Mean]]) -> Iterator[str]:
    # A sweep of format 1 shows what it has.
    names = [name for name in rows[0] if name == "efficiency" or any(row[name].values.count for row in rows)]
    has_starved = "efficiency_fed" in names and any(map(_has_starved, rows))
    names = [name for name in names if name != "efficiency_fed" or has_starved]
    cells = [
        (row[name], _HEADINGS.get(name, name), _bench_cell(row[name], name)) for row in rows for name in names
    ]
    yield f"{figure.name}: mean +- {CONFIDENCE:.0%} interval"
    yield from _table(figure, cells, True)
    if any("[" in text for *_, text in cells):
        yield _infeasible_rule("count as 0")
    if has_starved:
        yield "  starved as 0: bit/Hz/J again, scoring 0 for each round that starved a tag"
    others = [row for row in rows if row["efficiency"].method != figure.methods[0]]
    if others:
        yield _difference_title(figure)
        differences = (
            (row[name], _HEADINGS.get(name, name), _bench_spread(row[name].differences, name, "+"))
            for row in others
            for name in names
        )
        yield from _table(figure, differences, True)


def _has_starved(row: dict[str, Mean]) -> bool:
    return row["efficiency_fed"].values.mean not in (None, row["efficiency"].values.mean)


def _bench_spread(sample: Sample, name: str, sign: str = "") -> str:
    return _spread(sample, METRICS[name].is_share, sign, 1e-3 if name == "bits_per_j" else 1.0)


def _bench_cell(mean: Mean, name: str) -> str:
    if METRICS[name].is_share:
        return _percent(mean.values.mean)
    return _cell(mean) if name == "efficiency" else _bench_spread(mean.values, name)


def _table(figure: Figure, cells: Iterable[tuple[Mean, str, str]], by_method: bool) -> Iterator[str]:
    """Lay out cells, each with its column's name, in a row for each point, or each point and method."""

    def row_key(cell: tuple[Mean, str, str]) -> list[str]:
        return [*map(label_text, cell[0].labels), *[cell[0].method] * by_method]

    groups = islice(groupby(cells, row_key), _MOST_ROWS + 1)
    rows = [(key, {name: text for _, name, text in group}) for key, group in groups]
    names = list(dict.fromkeys(name for _, texts in rows for name in texts))
    table = [[*figure.axes, *["method"] * by_method, *names]]
    table += [[*key, *(texts.get(name, "") for name in names)] for key, texts in rows[:_MOST_ROWS]]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        yield "  " + "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
    if len(rows) > _MOST_ROWS:
        yield "  summary.csv and comparison.csv have the other rows"


def _cell(mean: Mean) -> str:
    text, count = _spread(mean.values), mean.statuses["infeasible"]
    share, judged = mean.infeasible_share or 0.0, count + mean.statuses["ok"]
    if abs(share * judged - count) > 1e-6:
        return f"{text} [{100 * share:.3g}%]"
    return f"{text} [{count}]" if count else text


def _spread(sample: Sample, is_share: bool = False, sign: str = "", scale: float = 1.0) -> str:
    value, half_width = sample.mean, sample.half_width
    if value is None:
        return "-"
    if is_share:
        return f"{100 * value:{sign}z.1f}" + ("%" if half_width is None else f" +- {100 * half_width:.1f}%")
    text = _rounded(scale * value, 4, sign)
    if half_width is not None:
        # A spread far below the mean's last digit is the solver's rounding.
        text += f" +- {_rounded(scale * half_width if half_width > 5e-5 * abs(value) else 0, 2)}"
    return text


def _percent(share: float | None) -> str:
    return "-" if share is None else f"{share:z.1%}"


def _rounded(value: float, digits: int, sign: str = "") -> str:
    return f"{float(f'{value:.{digits}g}'):{sign}.10g}"
