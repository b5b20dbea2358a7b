"""Pools the frames into each pair's result, and says when a pair needs no more of them."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from statistics import fmean, stdev
from typing import Any

import numpy as np
from scipy.special import stdtrit

from backbench.controller.sweep.recycling.contrast import Contrast, contrast
from backbench.controller.sweep.recycling.records import (
    ARMS,
    FORMAT,
    Arm,
    Beam,
    End,
    Listener,
    Prediction,
    Readings,
    Record,
    Skipped,
    Start,
)

LEAST_FRAMES = 4  # An interval from fewer could be narrow by luck.
_HOPELESS_FRAMES = 6  # in a row that could not be used


@dataclass
class Series:
    """One arm of one pair. Its figures are None until it has a frame that can be used."""

    times_s: list[float] = field(default_factory=list)
    contrasts: list[Contrast] = field(default_factory=list)
    dropped: Counter[str] = field(default_factory=Counter)
    dropped_in_a_row: int = 0

    def add(self, time_s: float, found: Contrast | str) -> None:
        if isinstance(found, str):
            self.dropped[found] += 1
            self.dropped_in_a_row += 1
        else:
            self.times_s.append(time_s)
            self.contrasts.append(found)
            self.dropped_in_a_row = 0

    @property
    def change_w(self) -> float | None:
        return fmean(one.change_w for one in self.contrasts) if self.contrasts else None

    @property
    def harvested_w(self) -> float | None:
        return fmean(one.harvested_w for one in self.contrasts) if self.contrasts else None

    @property
    def spread_w(self) -> float | None:
        return stdev(one.change_w for one in self.contrasts) if len(self.contrasts) > 1 else None

    @property
    def ci95_w(self) -> float | None:
        """Half the width of the interval for the mean change over these frames."""
        if not self.contrasts:
            return None
        return float(np.hypot(noise_ci95_w(self.contrasts), fmean(one.lag_error_w for one in self.contrasts)))

    def progress(self, precision: float) -> float:
        """Return the share that it has of the frames that it needs.

        This looks at the scatter alone, never at the change, so stopping by it leaves the coverage as it is.
        """
        if self.dropped_in_a_row >= _HOPELESS_FRAMES:
            return 1.0
        if self.harvested_w is None:
            return 0.0
        narrowness = precision * self.harvested_w / max(noise_ci95_w(self.contrasts), 1e-30)
        return min(1.0, len(self.contrasts) / LEAST_FRAMES, narrowness**2)


def noise_ci95_w(contrasts: list[Contrast]) -> float:
    """Student's interval, with Satterthwaite's degrees of freedom, as the noise follows the level."""
    variances = np.array([one.variance_w2 for one in contrasts])
    if not (total := variances.sum()):
        return 0.0
    freedom = contrasts[0].degrees_of_freedom / np.sum((variances / total) ** 2)
    return float(stdtrit(freedom, 0.975) * np.sqrt(total) / len(contrasts))


@dataclass
class Pair:
    source: int
    listener: int
    beam: Beam | None = None
    meter: Listener | None = None
    skipped: str | None = None
    arms: dict[Arm, Series] = field(default_factory=lambda: {arm: Series() for arm in ARMS})
    predictions: list[Prediction] = field(default_factory=list)

    @property
    def answer(self) -> Series:
        return self.arms["answer"]

    @property
    def sham(self) -> Series:
        return self.arms["sham"]

    @property
    def predicted_w(self) -> float | None:
        is_resolved = any(one.path_gain is not None for one in self.predictions)
        return fmean(one.predicted_w for one in self.predictions) if is_resolved else None

    @property
    def reason(self) -> str | None:
        """Why the pair has no result."""
        if self.answer.contrasts:
            return None
        return self.skipped or next((why for why, _ in self.answer.dropped.most_common()), "not reached")

    def progress(self, precision: float) -> float:
        return 1.0 if self.skipped else min(series.progress(precision) for series in self.arms.values())

    def to_dict(self) -> dict[str, Any]:
        return {
            "source": self.source,
            "listener": self.listener,
            "recycled_w": self.answer.change_w,
            "ci95_w": self.answer.ci95_w,
            "predicted_w": self.predicted_w,
            "sham_w": self.sham.change_w,
            "sham_ci95_w": self.sham.ci95_w,
            "harvested_w": self.answer.harvested_w,
            "spread_w": self.answer.spread_w,
            "frames": len(self.answer.contrasts),
            "dropped_frames": dict(self.answer.dropped),
            "reason": self.reason,
        }


class Tally:
    """Takes the records as they are measured, or as they were stored."""

    def __init__(self, start: Start) -> None:
        self.start = start
        self.end: End | None = None
        self.beams: dict[int, Beam] = {}
        self.pairs = {
            (source, listener): Pair(source, listener)
            for source in start.sources
            for listener in start.tags
            if listener != source
        }

    def add(self, record: Record) -> None:
        """Raises `KeyError` for a record whose beam or pair has not been announced."""
        if isinstance(record, Beam):
            self.beams[record.beam] = record
            for listener in record.listeners:
                pair = self.pairs[record.source, listener.tag]
                pair.beam, pair.meter = record, listener
        elif isinstance(record, Skipped):
            self.pairs[record.source, record.listener].skipped = record.reason
        elif isinstance(record, Prediction | Readings):
            pair = self.pairs[self.beams[record.beam].source, record.listener]
            if pair.beam is None or pair.meter is None:
                raise KeyError(record.listener)
            if isinstance(record, Prediction):
                pair.predictions.append(record)
            else:
                pair.arms[record.arm].add(record.time_s, contrast(record, pair.beam, pair.meter))
        elif isinstance(record, End):
            self.end = record

    @property
    def measured(self) -> list[Pair]:
        return [pair for pair in self.pairs.values() if not pair.reason]

    def progress(self, beam: Beam) -> float:
        """Return 1 once no listener under this beam needs more frames."""
        pairs = (self.pairs[beam.source, listener.tag] for listener in beam.listeners)
        return min(pair.progress(self.start.precision) for pair in pairs)

    def to_dict(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "backend": self.start.backend,
            "ending": self.end and self.end.ending,
            "air_s": self.end and self.end.air_s,
            "air_j": self.end and self.end.air_j,
            "pairs": [pair.to_dict() for pair in self.pairs.values()],
        }
