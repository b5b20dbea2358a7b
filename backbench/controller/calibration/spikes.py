"""Levels whose output no harvester gives. A curve never falls, so one such level would lift all above it."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from backbench.common.units import FloatArray, to_db, to_dbm

_LEAST_JUMP_DB = 1.0
_NOISE_FACTOR = 3.0  # of the median bend between neighbouring levels, which is 1.65 standard deviations
_BEND_PER_DB = 0.1  # Over a wide step, a true curve leaves its tangent.
_TREND_LEVELS = 3
_WORKING_DB = float(to_db(0.05))  # Below this efficiency, a jump that lasts is the harvester's start.
_LEAST_SHARE = 1e-3  # of the largest output; less is mostly the meter's noise


def find_spikes(level_dbm: FloatArray, output_w: FloatArray) -> NDArray[np.bool_]:
    """Mark the spikes among rising levels."""
    is_spike = np.zeros(level_dbm.size, bool)
    live = np.flatnonzero(output_w > 0)
    if live.size <= _TREND_LEVELS:
        return is_spike
    input_dbm, output_dbm = level_dbm[live], to_dbm(output_w[live])
    efficiency_db = output_dbm - input_dbm
    bends_db = np.abs(np.diff(efficiency_db, 2))[live.size // 2 - 1 :]
    jump_db = _LEAST_JUMP_DB
    if bends_db.size >= 8:  # Among fewer, the median would be a spike's own.
        jump_db = max(jump_db, _NOISE_FACTOR * float(np.median(bends_db)))
    # Within the sweep, the next level shows the spike: more input gave less output.
    beside_db = np.maximum(np.r_[-np.inf, efficiency_db[:-2]], efficiency_db[1:])
    bend_db = _BEND_PER_DB * np.diff(input_dbm)
    is_inner = (efficiency_db[:-1] > beside_db + bend_db + jump_db) & (np.diff(output_dbm) < -bend_db)
    is_spike[live[:-1]] = is_inner & (output_w[live[:-1]] > _LEAST_SHARE * output_w.max())
    rest = np.flatnonzero(~is_spike[live])
    for count in (3, 2, 1):
        if _tops_its_trend(input_dbm[rest], efficiency_db[rest], count, jump_db):
            is_spike[live[rest[-count:]]] = True
            break
    return is_spike


def _tops_its_trend(input_dbm: FloatArray, efficiency_db: FloatArray, count: int, jump_db: float) -> bool:
    """Whether the top `count` levels all lie above what the efficiency of those below them leads to."""
    last = input_dbm.size - count - 1
    if last + 1 < _TREND_LEVELS or (count > 1 and efficiency_db[last] < _WORKING_DB):
        return False
    trend = slice(last + 1 - _TREND_LEVELS, last + 1)
    slope = max(0.0, float((np.diff(efficiency_db[trend]) / np.diff(input_dbm[trend])).max()))
    steps_db = input_dbm[-count:] - input_dbm[last]
    highest_db = efficiency_db[last - 1 : last + 1].max() + (slope + _BEND_PER_DB) * steps_db + jump_db
    return bool(np.all(efficiency_db[-count:] > highest_db))
