"""A sweep's raw points, each on the disk before the next is taken. `calibrate fit` reads the file."""

from __future__ import annotations

import os
from itertools import count
from pathlib import Path

from backbench.common.errors import BenchError
from backbench.controller.calibration.measure.sweep import Point
from backbench.controller.calibration.readings import POINT_COLUMNS, POINTS_FORMAT
from backbench.controller.loop.provenance import SIMULATED

_HEADER = ",".join(POINT_COLUMNS)


class PointLog:
    """The file appears beside the curve with the first point, and never replaces an earlier sweep's."""

    def __init__(self, curve_path: Path, frequency_hz: float, is_simulated: bool) -> None:
        names = (f"{curve_path.stem}.points{f'-{number}' * (number > 1)}.csv" for number in count(1))
        self.path = next(path for path in map(curve_path.with_name, names) if not os.path.lexists(path))
        self.count = 0
        self._title = f"{POINTS_FORMAT} {SIMULATED}" if is_simulated else POINTS_FORMAT
        self._frequency_hz = frequency_hz

    def add(self, point: Point, load_ohm: float) -> None:
        reading = point.reading
        value = f"{reading.harvested_w:.6e}"
        fault = "clipped" if reading.is_clipped else "not settled"
        output, remark = (value, "") if point.is_usable else ("", f"{fault} at {value} W")
        conditions = f"{self._frequency_hz:.0f},{load_ohm:.10g},{point.stage},{reading.wait_s:.4g}"
        opening = "" if self.count else f"# {self._title}\n{_HEADER}\n"
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("a" if self.count else "x", encoding="utf-8") as file:
                file.write(f"{opening}{point.input_dbm:.4f},{output},{conditions},{remark}\n")
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise BenchError(f"{self.path}: cannot write it: {error.strerror}") from None
        self.count += 1
