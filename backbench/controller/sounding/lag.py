"""Each harvester's time constant, from how its reading falls once the carrier is off.

The fall costs no radiated energy, and depends on neither the curve nor the power that charged it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from backbench.common.units import ComplexArray, FloatArray
from backbench.controller.air.exchange import Air
from backbench.controller.air.frame import Frame, Window
from backbench.controller.sounding import readings
from backbench.firmware_interface.messages import Meter

QUICK_LAG_S = 0.2e-3  # Under this, a slot's reading is off by less than 1%.
_SHORT_CHARGE_S, _SHORT_WINDOWS = 2e-3, 4
_LONG_CHARGE_S, _LONG_WINDOWS = 25e-3, 11
_SHORT_FRAME_LAG_S = 1.5e-3  # the longest that the short frame measures well
_LIT_S = 0.5e-3
_FIRST_WINDOW_S = 0.25e-3  # Each later one is twice as long.
_LEAST_COUNTS = 6
_LAGS_S = np.geomspace(20e-6, 30, 4000)


def measure_lags(
    air: Air,
    delimiter_beam: ComplexArray,
    beams: Mapping[int, ComplexArray],
    strongest: Mapping[int, ComplexArray],
) -> dict[int, float | str]:
    """Return each tag's time constant, 0 if that is under `QUICK_LAG_S`, or the reason why it has none.

    A tag is charged by its beam in `beams`, and by that in `strongest` if it then reads too little.
    """
    found: dict[int, float | str] = {}
    each_s = _SHORT_CHARGE_S + _FIRST_WINDOW_S * 2**_SHORT_WINDOWS
    for batch in readings.batches(list(beams), each_s, air.config):
        found |= _time(
            air, delimiter_beam, {tag: beams[tag] for tag in batch}, _SHORT_CHARGE_S, _SHORT_WINDOWS
        )
    room_s = air.config.longest_frame_s - _LONG_CHARGE_S - readings.IDLE_S
    windows = int(np.clip(np.log2(max(room_s / _FIRST_WINDOW_S, 1)), _SHORT_WINDOWS, _LONG_WINDOWS))
    for tag, lag in list(found.items()):
        if lag == "unpowered" or (isinstance(lag, float) and lag > _SHORT_FRAME_LAG_S):
            beam = strongest[tag] if lag == "unpowered" else beams[tag]
            found |= _time(air, delimiter_beam, {tag: beam}, _LONG_CHARGE_S, windows)
    return found


def _time(
    air: Air, delimiter_beam: ComplexArray, beams: Mapping[int, ComplexArray], charge_s: float, windows: int
) -> dict[int, float | str]:
    frame, guard_s = air.new_frame(delimiter_beam), air.config.air.guard_s
    edges_s = guard_s + _FIRST_WINDOW_S * (2.0 ** np.arange(windows + 1) - 1)
    for tag, beam in beams.items():
        _charge_and_watch(frame, tag, beam, charge_s, edges_s)
    meters = readings.take(air, frame)
    return {tag: _conclude(meters[tag], edges_s) for tag in beams}


def _charge_and_watch(
    frame: Frame, tag: int, beam: ComplexArray, charge_s: float, edges_s: FloatArray
) -> None:
    guard_s = float(edges_s[0])
    off_s = frame.send(beam, charge_s + guard_s).end_s
    frame.windows[tag].append(Window(off_s - guard_s - _LIT_S, off_s - guard_s))
    frame.windows[tag] += map(Window, (off_s + edges_s[:-1]).tolist(), (off_s + edges_s[1:]).tolist())
    frame.pause(float(edges_s[-1]) + guard_s)


def _conclude(meters: Sequence[Meter], edges_s: FloatArray) -> float | str:
    if not meters or not all(meter.samples for meter in meters):
        return "no sync"
    lit, *dark = squares = [meter.sum_squared_counts / meter.samples for meter in meters]
    if max(squares) < _LEAST_COUNTS**2:
        return "unpowered"
    # What is left after a quick fall is the converter's offset, which would pass for a slow one.
    if dark[1] < lit * float(mean_decay(QUICK_LAG_S, *edges_s[1:3])):
        return 0.0
    lag_s = fit_lag_s(meters[1:], edges_s)
    return lag_s if lag_s is not None and lag_s >= QUICK_LAG_S else 0.0


def mean_decay(
    lag_s: float | FloatArray, start_s: float | FloatArray, end_s: float | FloatArray
) -> FloatArray:
    """Return the mean of exp(-t / lag) from start to end."""
    return np.asarray(lag_s * (np.exp(-start_s / lag_s) - np.exp(-end_s / lag_s)) / (end_s - start_s))


def fit_lag_s(meters: Sequence[Meter], edges_s: FloatArray) -> float | None:
    """Fit one decay to the squared readings between these edges. None if fewer than two can be used."""
    samples = np.array([meter.samples for meter in meters], float)
    squares = np.array([meter.sum_squared_counts for meter in meters]) / samples
    usable = (squares >= _LEAST_COUNTS**2) & np.array([not meter.clipped_samples for meter in meters])
    if usable.sum() < 2:
        return None
    shapes = mean_decay(_LAGS_S[:, None], edges_s[:-1], edges_s[1:])[:, usable]
    # Besides its noise, a short window errs by where its few samples happen to fall.
    errors = (readings.squared_error(squares, samples) + 0.3 * squares / samples)[usable]
    shapes, measured = shapes / errors, squares[usable] / errors
    explained = (shapes @ measured) ** 2 / np.maximum((shapes**2).sum(axis=1), 1e-300)
    return float(_LAGS_S[explained.argmax()])
