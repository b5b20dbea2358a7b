"""A sweep's results as CSV files. An empty cell is a value that was not measured."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from backbench.controller.results.export.csv_file import write_rows
from backbench.controller.sweep.means import means, side_by_side
from backbench.controller.sweep.records import DRAW_METRICS, TAG_METRICS, Figure
from backbench.controller.sweep.store import SweepReader

STATUSES = ("ok", "infeasible", "invalid", "failed", "missing")
_ROUND_COUNTS = ("rounds_ok", "rounds_infeasible", "rounds_invalid")
_MEANS = ("mean", "ci95", "mean_feasible", "ci95_feasible", "difference", "ci95_difference")
# These come last, so that the columns of format 1 keep their places.
_BOOKS = ("bits_per_j", "delivered_bits", "spent_j", "efficiency_fed", "fed", "surplus", "least_surplus")
_METRICS = tuple(name for name in DRAW_METRICS if name not in _BOOKS)
COLUMNS = {
    "summary.csv": ("method", "tag", "metric", *_MEANS, "draws", *STATUSES, "infeasible_share"),
    "comparison.csv": ("method", "metric", "mean", "ci95", "difference", "ci95_difference", "draws"),
    "results.csv": ("method", "seed", "bench", "status", *_METRICS, *_ROUND_COUNTS, "reason", *_BOOKS),
    "tags.csv": ("method", "seed", "status", "tag", *TAG_METRICS),
}
FIXED_COLUMNS = frozenset({"figure"}.union(*COLUMNS.values()))
_Rows = Iterator[tuple[list[Any], dict[str, Any]]]


def write_tables(sweep: SweepReader) -> None:
    figures = sweep.figures()
    axes = list(dict.fromkeys(axis for figure in figures for axis in figure.axes))
    for (name, columns), source in zip(
        COLUMNS.items(), (_summary, _comparison, _results, _tags), strict=True
    ):
        rows = (
            {"figure": figure.name, **dict(zip(figure.axes, labels, strict=True))}
            | {column: row.get(column) for column in columns}
            for figure in figures
            for labels, row in source(sweep, figure)
        )
        write_rows(sweep.folder / name, ["figure", *axes, *columns], rows)


def _summary(sweep: SweepReader, figure: Figure) -> _Rows:
    for mean in means(sweep, figure):
        samples = (mean.values, mean.feasible_values, mean.differences)
        numbers = [number for sample in samples for number in (sample.mean, sample.half_width)]
        row: dict[str, Any] = {"method": mean.method, "tag": mean.tag, "metric": figure.show}
        row |= zip(_MEANS, numbers, strict=True)
        row |= {"draws": mean.statuses.total(), "infeasible_share": mean.infeasible_share}
        yield mean.labels, row | {status: mean.statuses[status] for status in STATUSES}


def _comparison(sweep: SweepReader, figure: Figure) -> _Rows:
    for row in side_by_side(sweep, figure):
        for name, mean in row.items():
            values, differences = mean.values, mean.differences
            numbers = (values.mean, values.half_width, differences.mean, differences.half_width, values.count)
            yield (
                mean.labels,
                dict(zip(COLUMNS["comparison.csv"], (mean.method, name, *numbers), strict=True)),
            )


def _results(sweep: SweepReader, figure: Figure) -> _Rows:
    for _, labels, seed, method, result in sweep.results(figure):
        values = vars(result) | result.metrics if result else {"status": "missing"}
        yield labels, {"method": method, "seed": seed, **values}


def _tags(sweep: SweepReader, figure: Figure) -> _Rows:
    for _, labels, seed, method, result in sweep.results(figure):
        if result:
            draw = {"method": method, "seed": seed, "status": result.status}
            yield from ((labels, draw | row) for row in result.tags)
