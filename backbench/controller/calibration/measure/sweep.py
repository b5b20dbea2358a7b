"""A bench sweep of one tag's harvester: up, more finely at the knee, and down again."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from statistics import median
from typing import Literal

import numpy as np

from backbench.common.errors import InputError
from backbench.common.units import from_dbm, to_db
from backbench.controller.air.exchange import Air
from backbench.controller.bench.devices import Bench
from backbench.controller.calibration.measure.carrier import Carrier, HookupError
from backbench.controller.calibration.measure.input_power import InputPath, KnownLoss, MeteredPath
from backbench.controller.calibration.measure.tag_meter import DetectorHeldError, TagMeter, TagReading
from backbench.controller.calibration.readings import Readings, format_power
from backbench.controller.calibration.screening import MIN_LEVELS
from backbench.controller.config import Config
from backbench.drivers.power_meter import PowerMeter
from backbench.solver.curve_file import Load

_KNEE_POINTS = 16
_KNEE_GAP_DB = 0.1
_KNEE_RISE_DB = 0.75
_KNEE_SLOPE = 2.2  # A diode's square law gives 2 dB for each dB, and is smooth.
_FLOOR_W = 1e-7
_MOST_UNSETTLED = 3  # in a row
Stage = Literal["up", "knee", "down"]


@dataclass(frozen=True)
class SweepOptions:
    """Levels are at the tag. Without `path_loss_db`, a meter gives them."""

    start_dbm: float = -25.0
    stop_dbm: float | None = None
    step_db: float = 1.0
    path_loss_db: float | None = None
    meter_offset_db: float = 0.0


@dataclass(frozen=True)
class Point:
    stage: Stage
    sent_dbm: float
    input_dbm: float
    reading: TagReading

    @property
    def is_usable(self) -> bool:
        return self.reading.is_settled and not self.reading.is_clipped


class Sweep:
    """Sweeps the config's only tag, on the first transmit chain. Creating it measures the path."""

    def __init__(self, bench: Bench, config: Config, options: SweepOptions, meter: PowerMeter | None) -> None:
        (self._tag,) = config.tags
        self._config = config
        air = Air(bench, config)
        carrier = Carrier(air.front_end, config)
        ceiling_dbm = self._tag.max_input_dbm
        carrier.guard_receivers(ceiling_dbm)
        self.path: InputPath
        if options.path_loss_db is not None:
            self.path = KnownLoss(options.path_loss_db, config.radio.calibration is not None)
        else:
            assert meter is not None
            self.path = MeteredPath(carrier, meter, options.meter_offset_db, ceiling_dbm)
        tops_dbm = {
            f"{self.path.margin_db:g} dB under the tag's max_input_dbm": ceiling_dbm - self.path.margin_db,
            "the most that the config's limits allow": carrier.highest_dbm() + self.path.gain_db,
            "--stop-dbm": np.inf if options.stop_dbm is None else options.stop_dbm,
        }
        self.top_reason, self.top_dbm = min(tops_dbm.items(), key=lambda item: item[1])
        inputs_dbm = np.arange(options.start_dbm, self.top_dbm - options.step_db / 4, options.step_db)
        if len(inputs_dbm) < MIN_LEVELS:
            raise InputError(
                f"the sweep must end at {self.top_dbm:.1f} dBm ({self.top_reason}), which leaves too few "
                "levels; lower --start-dbm or --step-db, or use a path with less loss"
            )
        self._levels_dbm: list[float] = (np.append(inputs_dbm, self.top_dbm) - self.path.gain_db).tolist()
        self._tag_meter = TagMeter(air, carrier, self._levels_dbm[-1])
        self.load_ohm = air.boards[0].load_ohm
        self.points: list[Point] = []
        self._early_end: str | None = None
        self.points_left = 2 * len(self._levels_dbm) - 1  # an estimate, for a progress bar

    def run(self, on_point: Callable[[Point], None]) -> None:
        self._time_harvester()
        for index, sent_dbm in enumerate(self._levels_dbm):
            try:
                point = self._take("up", sent_dbm)
            except DetectorHeldError as error:
                self._early_end = f"the curve ends at {self.points[-1].input_dbm:.1f} dBm: {error}"
                self.points_left = index - 1
                break
            if point.reading.is_clipped:
                self.points_left = index
            on_point(point)
            self._check(point)
            if point.reading.is_clipped:
                break
        for _ in range(_KNEE_POINTS):
            if (knee_dbm := self._knee_dbm()) is None:
                break
            self.points_left += 2
            on_point(self._take("knee", knee_dbm))
        downwards_dbm = sorted((point.sent_dbm for point in self.points), reverse=True)
        for above_dbm, sent_dbm in pairwise(downwards_dbm):
            on_point(self._take("down", sent_dbm, above_dbm))
            self._check(self.points[-1])

    @property
    def unexplained_wait_s(self) -> float | None:
        """The usual wait, if it is long and no capacitor explains it: a run would not wait by itself."""
        wait_s = median(point.reading.wait_s for point in self.points if point.is_usable) / 2
        return wait_s if wait_s > 2 * self._tag_meter.first_wait_s else None

    def readings(self, source: str) -> Readings:
        usable = [point for point in self.points if point.is_usable]
        notes = [f"input power from {self.path.description}"]
        if lag_s := self._tag_meter.lag_s:
            notes.append(f"its time constant is {lag_s * 1e3:.4g} ms, and each reading allows for that")
        if self._early_end:
            notes.append(self._early_end)
        if clipped := [point.input_dbm for point in self.points if point.reading.is_clipped]:
            notes.append(f"the tag's ADC clips at {min(clipped):.1f} dBm, so the curve ends below that")
        if unsettled := len(self.points) - len(usable) - len(clipped):
            notes.append(f"readings left out because they did not settle: {unsettled}")
        return Readings(
            input_w=from_dbm(np.array([point.input_dbm for point in usable])),
            output_w=np.array([point.reading.harvested_w for point in usable]),
            source=source,
            frequency_hz=self._config.radio.frequency_hz,
            load=Load(resistance_ohm=self.load_ohm),
            notes=notes,
        )

    def _time_harvester(self) -> None:
        """Climb until the time constant shows, and keep no point: without it, a slow rise passes for flat."""
        with suppress(DetectorHeldError):
            for sent_dbm in self._levels_dbm:
                point = Point(
                    "up", sent_dbm, self.path.arriving_dbm(sent_dbm), self._tag_meter.read(sent_dbm)
                )
                if self._tag_meter.is_timed or point.reading.is_clipped:
                    return
                self._check_input(point)

    def _take(self, stage: Stage, sent_dbm: float, from_above_dbm: float | None = None) -> Point:
        input_dbm = self.path.arriving_dbm(sent_dbm)
        self.points.append(Point(stage, sent_dbm, input_dbm, self._tag_meter.read(sent_dbm, from_above_dbm)))
        self.points_left -= 1
        return self.points[-1]

    def _check(self, point: Point) -> None:
        self._check_input(point)
        if sum(not one.reading.is_settled for one in self.points[-_MOST_UNSETTLED:]) == _MOST_UNSETTLED:
            raise HookupError(
                f"the reading of tag {self._tag.label} still drifts after {point.reading.wait_s:.2g} s; "
                "look for a loose cable, a part that warms up, or a converter that switches its load"
            )

    def _check_input(self, point: Point) -> None:
        """More out than in means that the tag gets more than is thought, so going on might harm it."""
        harvested_w, tag = point.reading.harvested_w, f"tag {self._tag.label}"
        if point.stage == "up" and harvested_w > max(from_dbm(point.input_dbm), 10 * _FLOOR_W):
            raise HookupError(
                f"{tag} harvests {format_power(harvested_w)} from {format_power(from_dbm(point.input_dbm))}, "
                "which cannot be; check --path-loss-db or --meter-offset-db, radio.tx_full_scale_dbm "
                "and the tag's load_ohm"
            )

    def _knee_dbm(self) -> float | None:
        """Return the middle of the gap over which the output rises most, if that is a knee."""
        rises_db = {}
        for low, high in pairwise(sorted(self.points, key=lambda point: point.sent_dbm)):
            low_w, high_w = (max(point.reading.harvested_w, _FLOOR_W) for point in (low, high))
            gap_db, rise_db = high.sent_dbm - low.sent_dbm, to_db(high_w / low_w)
            is_steep = rise_db > max(_KNEE_RISE_DB, _KNEE_SLOPE * gap_db)
            if is_steep and gap_db >= 2 * _KNEE_GAP_DB and low.is_usable and high.is_usable:
                rises_db[low.sent_dbm + gap_db / 2] = rise_db
        return max(rises_db, key=rises_db.__getitem__, default=None)
