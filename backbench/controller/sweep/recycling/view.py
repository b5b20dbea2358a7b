"""The experiment in a terminal: its progress, and its table."""

from __future__ import annotations

import math
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from statistics import fmean

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

from backbench.controller.sweep.recycling.records import Readings, Record
from backbench.controller.sweep.recycling.tally import Pair, Series, Tally
from backbench.controller.sweep.view import printable

_UNITS = ((1e-3, "mW"), (1e-6, "uW"), (1e-9, "nW"))
_MOST_NAMED = 6
_MOST_UNMEASURED_ROWS = 20
_SHAM_ALARM = 2.0  # intervals; chance does this once in thousands of pairs
_ENDINGS = {
    "finished": "finished",
    "time limit": "ended by the time limit",
    "interrupted": "interrupted",
    "failed": "ended by a fault",
}


@contextmanager
def progress_bar(tally: Tally) -> Iterator[Callable[[Record], None]]:
    """A terminal gets a bar, and anything else a line for each fifth of the way."""
    console, shown = Console(stderr=True), 0.0
    is_live = console.is_terminal and not console.is_dumb_terminal
    columns = (BarColumn(), TaskProgressColumn(), TextColumn("{task.description}", markup=False))
    with Progress(*columns, console=console, transient=True, disable=not is_live) as progress:
        task = progress.add_task("sounding", total=1.0)

        def on_record(record: Record) -> None:
            nonlocal shown
            if not isinstance(record, Readings) or record.listener != _last_listener(tally, record):
                return
            limit_s, shares = tally.start.time_limit_s, list(map(tally.progress, tally.beams.values()))
            share = min(max(shown, fmean(shares), record.time_s / limit_s), 1.0)
            text = (
                f"{record.time_s:.0f} s of at most {limit_s:g}, {shares.count(1)} of {len(shares)} beams done"
            )
            progress.update(task, completed=share, description=text)
            if not is_live and int(5 * share) > int(5 * shown):
                with suppress(OSError):  # A closed pipe must not end a measurement.
                    print(f"{share:4.0%}  {text}", file=sys.stderr, flush=True)
            shown = share

        yield on_record


def _last_listener(tally: Tally, readings: Readings) -> int:
    return tally.beams[readings.beam].listeners[-1].tag


def unit_for(pairs: Iterable[Pair]) -> tuple[float, str]:
    """Return the unit, in watts and by name, that suits the largest change."""
    largest_w = max((abs(pair.answer.change_w or 0) + (pair.answer.ci95_w or 0) for pair in pairs), default=0)
    return next((unit for unit in _UNITS if largest_w >= unit[0]), _UNITS[-1])


def summary_lines(tally: Tally) -> list[str]:
    bench = "simulated bench" if tally.start.backend == "sim" else "hardware"
    lines = []
    if tally.measured:
        lines += [f"Change in the listener's harvest while the source answers, +- 95% interval ({bench})"]
        lines += _table(tally.measured)
    unmeasured = [pair for pair in tally.pairs.values() if pair.reason]
    for reason in dict.fromkeys(pair.reason for pair in unmeasured):
        named = _named([pair for pair in unmeasured if pair.reason == reason], _MOST_UNMEASURED_ROWS)
        lines.append(f"not measured, {reason}: {named}")
    lines += _remarks(tally)
    if end := tally.end:
        lines.append(f"{_ENDINGS[end.ending]}, after {end.air_s:.3g} s and {end.air_j:.3g} J on air")
        if end.ending == "time limit":
            lines.append("for more frames, raise --time-limit-s, or choose fewer sources with --source")
    else:
        lines.append("the file has no end: the experiment was cut off, or is still running")
    return list(map(printable, lines))


def _table(pairs: list[Pair]) -> list[str]:
    unit_w, unit = unit_for(pairs)
    rows = [
        ("source", "listener", f"measured {unit}", f"model {unit}", f"sham {unit}", "of harvest", "frames")
    ]
    for pair in pairs:
        answer, predicted_w = pair.answer, pair.predicted_w
        digits = _decimals((answer.ci95_w or 0) / unit_w)
        rows.append(
            (
                str(pair.source),
                str(pair.listener),
                _interval(answer, unit_w, digits),
                "-" if predicted_w is None else f"{predicted_w / unit_w:+z.{digits}f}",
                _interval(pair.sham, unit_w, digits),
                f"{(answer.change_w or 0) / (answer.harvested_w or math.inf):+z.2%}",
                str(len(answer.contrasts)),
            )
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.rjust, row, widths)) for row in rows]


def _decimals(interval: float) -> int:
    """Enough to show two digits of an interval."""
    return min(max(1 - math.floor(math.log10(interval)), 0), 6) if interval else 3


def _interval(series: Series, unit_w: float, digits: int) -> str:
    if series.change_w is None or series.ci95_w is None:
        return "-"
    return f"{series.change_w / unit_w:+z.{digits}f} +- {series.ci95_w / unit_w:.{digits}f}"


def _remarks(tally: Tally) -> Iterator[str]:
    pairs, precision = tally.measured, tally.start.precision
    remarks: dict[str, Callable[[Pair], object]] = {
        "warning: the sham is far from zero, so the intervals are too narrow for this bench": lambda pair: (
            abs(pair.sham.change_w or 0) > _SHAM_ALARM * (pair.sham.ci95_w or 0)
        ),
        f"note: the interval is wider than {precision * 100:g}% of the harvest": lambda pair: (
            (pair.answer.ci95_w or 0) > precision * (pair.answer.harvested_w or 0)
        ),
        "note: the model has no figure, as sounding gave no path between the tags": lambda pair: (
            pair.predicted_w is None
        ),
        "note: the model errs low, as one antenna can sound only part of a path": lambda pair: (
            pair.predicted_w is not None and pair.beam and len(pair.beam.weights) == 1
        ),
        "note: an on-off source's echo adds to the direct wave or cancels it, which the model leaves out": (
            lambda pair: pair.beam and pair.beam.mean_reflection
        ),
        "note: the listener's capacitor was allowed for, with its sounded time constant": lambda pair: (
            pair.meter and pair.meter.lag_s
        ),
    }
    for text, applies in remarks.items():
        if concerned := list(filter(applies, pairs)):
            yield f"{text}: {_named(concerned, _MOST_NAMED)}"
    dropped = sum((pair.answer.dropped for pair in pairs), Counter[str]())
    if dropped:
        yield "note: frames left out: " + ", ".join(f"{count} ({why})" for why, count in dropped.items())
    if tally.start.backend == "hardware":
        yield from (f"note: {warning}" for warning in tally.start.warnings)


def _named(pairs: list[Pair], most: int) -> str:
    more = f" and {len(pairs) - most} more" if len(pairs) > most else ""
    return ", ".join(f"{pair.source}>{pair.listener}" for pair in pairs[:most]) + more
