"""Readings of a harvester, whether from a file or from a bench."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from backbench.common.units import FloatArray, to_dbm
from backbench.solver.curve_file import Load
from backbench.solver.harvester import Harvester

_MAX_NAMED = 8

POINT_COLUMNS = ("input_dbm", "harvested_w", "frequency_hz", "load_ohm", "stage", "wait_s", "remark")
POINTS_FORMAT = "backbench-points/1"


@dataclass(frozen=True)
class Readings:
    """RF input and DC output, point by point, in any order. NaN marks a reading that is missing.

    `lines` are the points' lines in their file, if any. `notes` say how they were obtained.
    """

    input_w: FloatArray
    output_w: FloatArray
    source: str
    frequency_hz: float | None = None
    load: Load = field(default_factory=Load)
    lines: Sequence[int] | None = None
    notes: Sequence[str] = ()
    line_noun: str = "line"

    def name_points(self, indices: Sequence[int]) -> str:
        """Return "2 points (lines 4, 9)", or their numbers from 1 if they have no lines."""
        numbers = [index + 1 if self.lines is None else self.lines[index] for index in indices[:_MAX_NAMED]]
        plural, more = "s" * (len(indices) > 1), ", ..." * (len(indices) > _MAX_NAMED)
        noun = "number" if self.lines is None else self.line_noun
        return f"{len(indices)} point{plural} ({noun}{plural} {', '.join(map(str, numbers))}{more})"


def format_power(power_w: float) -> str:
    for scale, unit in ((1.0, "W"), (1e-3, "mW"), (1e-6, "uW"), (1e-9, "nW")):
        if power_w >= scale * 0.99995:
            return f"{power_w / scale:.4g} {unit}"
    return f"{power_w * 1e12:.4g} pW" if power_w else "0 W"


def format_range(harvester: Harvester) -> str:
    low_dbm, high_dbm = to_dbm(harvester.min_input_w), to_dbm(harvester.max_input_w or float("inf"))
    return f"from {low_dbm:.2f} to {high_dbm:.2f} dBm"
