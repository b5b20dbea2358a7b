"""Means over seeds, with confidence intervals. It holds one point at a time, however large the sweep."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import groupby
from operator import itemgetter, sub
from typing import Any

from scipy.special import stdtrit

from backbench.controller.sweep.records import METRICS, Figure, Label, Result
from backbench.controller.sweep.store import SweepReader

CONFIDENCE = 0.95
SURPLUSES = ("surplus", "least_surplus")
_BySeed = dict[int, tuple[float, float]]  # a draw's value and weight


@dataclass
class Sample:
    """Welford's running mean and sum of squared deviations."""

    count: int = 0
    _mean: float = 0.0
    _squares: float = 0.0

    def add(self, value: float) -> None:
        self.count += 1
        step = value - self._mean
        self._mean += step / self.count
        self._squares += step * (value - self._mean)

    @property
    def mean(self) -> float | None:
        return self._mean if self.count else None

    @property
    def half_width(self) -> float | None:
        """Half of Student's confidence interval for the mean. One draw gives none."""
        if self.count < 2:
            return None
        error = math.sqrt(self._squares / (self.count - 1) / self.count)
        return float(stdtrit(self.count - 1, (1 + CONFIDENCE) / 2)) * error


@dataclass
class Mean:
    """One method at one point; for a per-tag metric, one tag of it."""

    labels: list[Label]
    method: str
    tag: int | None
    is_first_tag: bool
    statuses: Counter[str]  # of its draws
    infeasible_share: float | None  # of its rounds
    values: Sample = field(default_factory=Sample)
    feasible_values: Sample = field(default_factory=Sample)
    differences: Sample = field(default_factory=Sample)  # from the figure's first method, seed by seed
    unfed_share: float | None = None  # of its tag-rounds, on a bench


def means(sweep: SweepReader, figure: Figure) -> Iterator[Mean]:
    for _, rows in groupby(sweep.results(figure), itemgetter(0)):
        yield from _at_one_point(figure, rows)


def compared_metrics(sweep: SweepReader, figure: Figure) -> list[str]:
    """Return the metrics that stand side by side, so that a gain bought from the tags' margin shows."""
    shown = [] if METRICS[figure.show].is_per_tag else [figure.show]
    if sweep.backend != "model":
        headlines = ["bits_per_j", "efficiency", "efficiency_fed"]
        return list(dict.fromkeys([*headlines, *shown, "fed", "needs_met", *SURPLUSES]))
    return list(dict.fromkeys([*shown, *SURPLUSES])) if shown and len(figure.methods) > 1 else []


def side_by_side(sweep: SweepReader, figure: Figure) -> Iterator[dict[str, Mean]]:
    """Yield the compared metrics of each point and method."""
    names = compared_metrics(sweep, figure)
    columns = (means(sweep, replace(figure, show=name)) for name in names)
    return (dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True))


def _at_one_point(figure: Figure, rows: Iterable[Any]) -> Iterator[Mean]:
    statuses: dict[str, Counter[str]] = defaultdict(Counter)
    infeasible: dict[str, Sample] = defaultdict(Sample)
    unfed: dict[str, Sample] = defaultdict(Sample)
    values: dict[tuple[str, int | None], _BySeed] = defaultdict(dict)
    feasible_values: dict[tuple[str, int | None], _BySeed] = defaultdict(dict)
    labels: list[Label] = []
    for _, labels, seed, method, result in rows:  # noqa: B007
        statuses[method][result.status if result else "missing"] += 1
        if not result:
            continue
        if result.status in ("ok", "infeasible"):
            infeasible[method].add(_infeasible_share(result))
        if (fed := result.metrics.get("fed")) is not None:
            unfed[method].add(1 - fed)
        weight = result.metrics.get(METRICS[figure.show].weight or "") or 1.0
        for tag, *pair in _values(result, figure.show):
            for by_seed, value in zip((values[method, tag], feasible_values[method, tag]), pair, strict=True):
                if value is not None:
                    by_seed[seed] = value, weight
    tags = list(dict.fromkeys(tag for _, tag in values)) or [None]
    for method in figure.methods:
        for tag in tags:
            own, firsts = values[method, tag], values[figure.methods[0], tag]
            samples = (
                _sample(_levelled(by_seed.values())) for by_seed in (own, feasible_values[method, tag])
            )
            differences = _differences(own, firsts) if own is not firsts else Sample()
            counts = (statuses[method], infeasible[method].mean)
            spreads = (next(samples), next(samples), differences)
            yield Mean(labels, method, tag, tag == tags[0], *counts, *spreads, unfed[method].mean)


def _infeasible_share(result: Result) -> float:
    return result.rounds_infeasible / (result.rounds_ok + result.rounds_infeasible)


def _values(result: Result, name: str) -> Iterator[tuple[int | None, float | None, float | None]]:
    """Yield each tag, or None for the whole draw, with its value in the mean and the feasible mean."""
    metric = METRICS[name]
    if metric.covers_all_rounds and "spent_j" in result.metrics:
        value = result.metrics[name]
        yield None, value, value if result.status == "ok" else None
    # Draws of format 1 lack the newer metrics, which must not pass for zeros.
    elif result.status in ("ok", "infeasible") and (name in result.metrics or not metric.needs_bench):
        rows: list[dict[str, Any]] = result.tags if metric.is_per_tag else [result.metrics]
        for row in rows:
            value = row.get(name)
            with_zeros = (value or 0.0) * (1 - _infeasible_share(result))
            yield row.get("tag"), with_zeros if metric.is_zero_without_plan else value, value


def _levelled(weighted: Collection[tuple[float, float]]) -> list[float]:
    """Return values with the weighted mean as their plain one, and its spread (the delta method)."""
    if len({weight for _, weight in weighted}) <= 1:
        return [value for value, _ in weighted]
    total = sum(weight for _, weight in weighted)
    mean = sum(value * weight for value, weight in weighted) / total
    return [mean + (value - mean) * weight * len(weighted) / total for value, weight in weighted]


def _differences(own: _BySeed, firsts: _BySeed) -> Sample:
    seeds = [seed for seed in own if seed in firsts]
    return _sample(map(sub, *(_levelled([side[seed] for seed in seeds]) for side in (own, firsts))))


def _sample(values: Iterable[float]) -> Sample:
    sample = Sample()
    for value in values:
        sample.add(value)
    return sample
