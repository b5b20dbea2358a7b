"""One frame's order of steps, and the change in harvest that its readings show.

The order ABBA BAAB BAAB ABBA (Thue-Morse) cancels any drift up to a cubic. What a fit leaves over gives the
error, so a change that itself moves from one frame to the next does not pass for noise.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from backbench.common.units import FloatArray
from backbench.controller.sweep.recycling.records import STEPS, Beam, Listener, Readings

ORDERS = tuple("".join(pair[step.bit_count() % 2] for step in range(STEPS)) for pair in ("AB", "BA"))
_DRIFT_DEGREE = 3
_LAG_ERROR = 0.03  # how far a sounded time constant may be off
_SATURATED_SHARE = 0.98


@dataclass(frozen=True)
class Contrast:
    change_w: float
    variance_w2: float
    degrees_of_freedom: int
    lag_error_w: float  # how much the change would differ if the harvester's time constant were off
    harvested_w: float  # while the source absorbs


def contrast(readings: Readings, beam: Beam, listener: Listener) -> Contrast | str:
    """Return A less B, or why the frame cannot show it."""
    if readings.fault:
        return readings.fault
    read_w, lag_s = np.array(readings.harvested_w), listener.lag_s
    # A capacitor that is still charging holds back part of the rectifier's output.
    level_w = float(read_w.mean() + lag_s * (read_w[-1] - read_w[0]) / (beam.step_s * (STEPS - 1)))
    if max(level_w, read_w.max()) >= _SATURATED_SHARE * listener.ceiling_w:
        return "listener saturated"
    if (level_w if lag_s else read_w.min()) < listener.floor_w:
        return "listener unpowered"
    timing = (readings.order, beam.step_s, beam.read_from_s, beam.read_until_s)
    weights, leftovers = _fit(*timing, lag_s)
    change_w, left_w = float(weights @ read_w), leftovers @ read_w
    variance_w2 = float(np.mean(left_w**2) * (weights @ weights))
    lag_error_w = float(_fit(*timing, lag_s * (1 + _LAG_ERROR))[0] @ read_w) - change_w
    return Contrast(change_w, variance_w2, left_w.size, lag_error_w, level_w - change_w / 2)


@lru_cache(maxsize=1024)
def _fit(
    order: str, step_s: float, read_from_s: float, read_until_s: float, lag_s: float
) -> tuple[FloatArray, FloatArray]:
    """Return the readings' weights in the change, and orthonormal rows that hold only what is not fitted.

    Fitted with it are the drift, the change's own slope, and the charge that a capacitor began with.
    """
    times = np.linspace(-1, 1, STEPS)
    is_a = np.array([letter == "A" for letter in order], float)
    response = np.eye(STEPS)
    others = [times**power for power in range(_DRIFT_DEGREE + 1)]
    if lag_s:
        # What is left of a unit of charge, on average, in the reading k steps later.
        read_s = read_until_s - read_from_s
        left = np.exp(-(np.arange(STEPS) * step_s + read_from_s) / lag_s) * -np.expm1(-read_s / lag_s)
        left *= lag_s / read_s
        later = np.subtract.outer(np.arange(STEPS), np.arange(STEPS))
        response = np.tril(np.diff(1 - left, prepend=0)[later])
        others.append(np.exp(-np.arange(STEPS) * step_s / lag_s))
    basis = np.linalg.qr(np.column_stack([*others, response @ (is_a * times), response @ is_a]), "complete")
    last = len(others) + 1
    return basis.Q[:, last] / basis.R[last, last], basis.Q[:, last + 1 :].T
