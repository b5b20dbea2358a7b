"""A tag as a power meter: its harvester reading, taken back through its curve."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeVar

import numpy as np

from backbench.common.units import ComplexArray, FloatArray, from_db, from_dbm, to_db
from backbench.controller.air.exchange import Air
from backbench.controller.air.frame import Frame, Window
from backbench.controller.config import Config
from backbench.firmware_interface.messages import Identity, Meter
from backbench.solver.harvester import Harvester

IDLE_S = 30e-3  # The tags are asked for their state in this silence, before the frame repeats.
_LEAST_COUNTS = 12
_NOISE_COUNTS = 1.0
_WORST_ERROR = 0.1
_LEAST_SLOPE = 0.5  # dB of output for each dB of input
_SLOPE_STEP_DB = 0.3
_ADC_ERROR_COUNTS = 0.1
_GRID_DBM = np.arange(-70, 50, 0.02)
_Item = TypeVar("_Item")


@dataclass(frozen=True)
class Reading:
    """`input_w` is None where the curve cannot be inverted: `is_high` then says on which side."""

    harvested_w: float
    input_w: float | None
    input_error_w: float
    is_high: bool


@lru_cache(maxsize=128)
def _tabulate(curve: Harvester) -> FloatArray:
    return np.maximum.accumulate(curve.harvested_w(from_dbm(_GRID_DBM)))


def input_for_w(curve: Harvester, harvested_w: float) -> float:
    """Return the least input at which the curve gives this output."""
    return from_dbm(
        float(_GRID_DBM[min(int(np.searchsorted(_tabulate(curve), harvested_w)), _GRID_DBM.size - 1)])
    )


def least_readable_w(board: Identity) -> float:
    return _LEAST_COUNTS**2 * board.watts_per_squared_count


def squared_error(squares: FloatArray, samples: FloatArray) -> FloatArray:
    """Return the standard error of a mean of squared counts."""
    return np.asarray(2 * np.sqrt(np.maximum(squares, 1)) * _NOISE_COUNTS / np.sqrt(samples))


def read(meter: Meter, board: Identity, curve: Harvester) -> Reading:
    """Read a harvester that has settled."""
    samples = max(meter.samples, 1)
    counts = meter.sum_counts / samples
    variance = max(meter.sum_squared_counts / samples - counts**2, 0) / samples
    error = 2 * np.sqrt(variance + _ADC_ERROR_COUNTS**2) / counts if counts >= _LEAST_COUNTS else np.inf
    return _invert(board.harvested_w(meter) or 0.0, error, bool(meter.clipped_samples), board, curve)


def read_all(
    meters: Sequence[Meter], board: Identity, curve: Harvester, config: Config, lag_s: float = 0.0
) -> list[Reading]:
    """Return one reading for each call of `add_reading` with this lag."""
    if not lag_s:
        return [read(meter, board, curve) for meter in meters]
    kept = float(np.exp(-_half_s(config, lag_s) / lag_s))
    return [_read_halves(pair, kept, board, curve) for pair in zip(meters[::2], meters[1::2], strict=True)]


def _read_halves(pair: tuple[Meter, Meter], kept: float, board: Identity, curve: Harvester) -> Reading:
    """Each half's mean is nearer to the final value by the same factor, wherever the capacitor started."""
    samples = np.array([max(meter.samples, 1) for meter in pair], float)
    squares = np.array([meter.sum_squared_counts for meter in pair]) / samples
    weights = np.array([-kept, 1.0]) / (1 - kept)
    final = max(float(weights @ squares), 0.0)
    error = float(np.linalg.norm(weights * squared_error(squares, samples))) / max(final, 1e-9)
    is_clipped = any(meter.clipped_samples for meter in pair)
    error = error if final >= _LEAST_COUNTS**2 and error <= _WORST_ERROR else np.inf
    return _invert(final * board.watts_per_squared_count, error, is_clipped, board, curve)


def _invert(harvested_w: float, error: float, is_clipped: bool, board: Identity, curve: Harvester) -> Reading:
    """`error` is a share of the output, and infinite where that is too small to be read."""
    outputs_w = _tabulate(curve)
    step = round(_SLOPE_STEP_DB / (_GRID_DBM[1] - _GRID_DBM[0]))
    above = int(np.clip(np.searchsorted(outputs_w, harvested_w), 1, outputs_w.size - step - 1))
    lower_w, upper_w = outputs_w[above - 1 : above + 1]
    is_readable = error < np.inf and not is_clipped and 0 < lower_w < harvested_w <= upper_w
    slope = to_db(float(outputs_w[above + step] / upper_w)) / _SLOPE_STEP_DB if is_readable else 0.0
    if slope < _LEAST_SLOPE:
        is_high = is_clipped or harvested_w > min(curve.ceiling_w, board.adc_full_scale_w) / 10
        return Reading(harvested_w, None, np.inf, is_high)
    input_w = from_dbm(float(np.interp(harvested_w, (lower_w, upper_w), _GRID_DBM[above - 1 : above + 1])))
    return Reading(harvested_w, input_w, float(error / slope * input_w), is_high=False)


def add_reading(frame: Frame, beam: ComplexArray, tag: int, config: Config, lag_s: float = 0.0) -> Window:
    """Hold a beam while a tag's harvester is read. Return the span that the beam is held for.

    A harvester with a lag is not waited for: it is read in two halves, which show where it is heading.
    """
    burst = frame.send(beam, reading_step_s(config, lag_s))
    start_s, end_s = burst.start_s + config.sounding.settle_s, burst.end_s - config.air.guard_s
    edges_s = np.linspace(start_s, end_s, 3 if lag_s else 2).tolist()
    frame.windows[tag] += map(Window, edges_s, edges_s[1:])
    return Window(burst.start_s, burst.end_s)


def reading_step_s(config: Config, lag_s: float = 0.0) -> float:
    return config.sounding.settle_s + 2 * _half_s(config, lag_s) + config.air.guard_s


def _half_s(config: Config, lag_s: float) -> float:
    """A slower harvester moves less in a given time, so it needs more samples."""
    wanted_s = min(3 * lag_s, 8e-3 * (1 + lag_s), config.longest_frame_s / 12)
    return max(config.sounding.reading_s / 2, wanted_s)


def take(air: Air, frame: Frame) -> list[list[Meter]]:
    """Send a frame of readings, and return each tag's meters."""
    guard_s = air.config.air.guard_s
    frame.pause(
        float(np.clip(air.config.longest_frame_s - frame.length_s, 2 * guard_s, IDLE_S + 2 * guard_s))
    )
    return air.exchange(frame, capture=False, meter=True).meters


def batches(
    items: Sequence[_Item], each_s: float, config: Config, most: int = 64
) -> Iterator[Sequence[_Item]]:
    """Split work into frames that are no longer than a data frame, where it can be split that finely."""
    size = int(np.clip(min(config.air.frame_s, config.longest_frame_s / 2) // each_s, 1, most))
    return (items[first : first + size] for first in range(0, len(items), size))


def curve_error_db(
    readings: Sequence[Reading], inputs_w: FloatArray, curve: Harvester, ripples: FloatArray | float = 0.0
) -> float | None:
    """Return how far the readings stray from the curve at these inputs, down to a fiftieth of the largest.

    An input whose amplitude swings by the share `ripples` may give any output within that swing.
    """
    measured_w = np.array([reading.harvested_w for reading in readings])
    usable = [reading.input_w is not None or not reading.is_high for reading in readings]
    if sum(usable) < 2:
        return None
    floor_w = measured_w[usable].max() * from_db(-17.0)
    least_w, most_w = (
        curve.harvested_w(inputs_w * np.maximum(1 + side * ripples, 0) ** 2) for side in (-1, 1)
    )
    expected_w = np.clip(measured_w, np.minimum(least_w, most_w), np.maximum(least_w, most_w))
    ratio = np.maximum(measured_w, floor_w) / np.maximum(expected_w, floor_w)
    return float(np.abs(to_db(ratio[usable])).max())
