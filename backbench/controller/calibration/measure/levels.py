"""A level's echo and its absorbed share, each measured again and again until its mean is known well."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from backbench.common.errors import BenchError
from backbench.common.units import from_db, to_db
from backbench.controller.calibration.measure.level_meter import BRACKET_DB, LevelMeter

_LEAST_LOOKS, _MOST_LOOKS = 4, 24
_WANTED_DB, _ACCEPTED_DB = 0.1, 0.4  # half of the mean's 95% interval
_TRIES = 10  # for one good look
_STEP_DB = 3.0
_LEAST_SLOPE = 0.3  # dB of output for each dB of input
_LEAST_GUESS = 0.05
_DARK_LOOKS = 3


@dataclass(frozen=True)
class Mean:
    value_db: float
    ci95_db: float


class _TooDarkError(Exception):
    """Even the strongest beam gives this level no harvest that can be read."""


def measure_echo(meter: LevelMeter, level: int) -> Mean:
    """Return a level's echo against the top level's."""
    if level == len(meter.board.levels) - 1:
        return Mean(0.0, 0.0)

    def look() -> float:
        for _ in range(_TRIES):
            if (echo_db := meter.echo_db(level)) is not None:
                return echo_db
            meter.follow_room()
        raise BenchError(
            f"{meter.name}: the echo of level {level} is lost in the noise, though the top level is heard; "
            "check that level's wiring, move the tag closer, or lengthen sounding.pilot_s"
        )

    return _mean(look, f"{meter.name}: the echo of level {level}")


def measure_absorbed(meter: LevelMeter, level: int) -> Mean | None:
    """Return by how much the carrier must fall for the absorbing tag to harvest the same as at this level.

    None if the level harvests too little to be read.
    """
    try:
        mean = _mean(_Substitution(meter, level).look, f"{meter.name}: the harvest of level {level}")
    except _TooDarkError:
        return None
    return Mean(min(mean.value_db, 0.0), mean.ci95_db)


class _Substitution:
    """Starts from the board's own figure, and keeps the rectifier where its output follows its input."""

    def __init__(self, meter: LevelMeter, level: int) -> None:
        self._meter, self._level = meter, level
        self._share_db = to_db(max(meter.board.levels[level].absorbed, _LEAST_GUESS))
        self._rectifier_w = meter.working_input_w

    def look(self) -> float:
        meter, dark_looks = self._meter, 0
        for _ in range(_TRIES):
            meter.follow_room()
            share = from_db(self._share_db)
            most_w = meter.most_input_w / max(share * from_db(BRACKET_DB), 1.0)
            input_w = min(self._rectifier_w / share, most_w)
            if (found := meter.harvests(self._level, input_w, share)) is None:
                continue
            self._rectifier_w = input_w * share
            slope = to_db(found.high_w / found.low_w) / (2 * BRACKET_DB) if found.low_w else np.inf
            if found.is_clipped or slope < _LEAST_SLOPE:
                self._rectifier_w /= from_db(_STEP_DB)
            elif found.level_w and found.low_w:
                offset_db = to_db(found.level_w / found.low_w) / slope - BRACKET_DB
                found_db = self._share_db + float(np.clip(offset_db, -_STEP_DB, _STEP_DB))
                self._share_db = min(found_db, 0.0)
                if abs(offset_db) <= BRACKET_DB:
                    return found_db
            elif found.level_w > found.high_w:
                self._share_db = min(self._share_db + _STEP_DB, 0.0)
                self._rectifier_w *= from_db(_STEP_DB)
            elif input_w < most_w and found.low_w:
                self._share_db -= _STEP_DB
            elif input_w < most_w:
                self._rectifier_w *= from_db(_STEP_DB)
            elif (dark_looks := dark_looks + 1) == _DARK_LOOKS:
                raise _TooDarkError
        raise BenchError(
            f"{meter.name}: no carrier makes it harvest the same while it absorbs as at level {self._level}; "
            "keep the room still, and check its switch, its delimiter and the range of its ADC"
        )


def _mean(look: Callable[[], float], what: str) -> Mean:
    looks_db = [look() for _ in range(_LEAST_LOOKS)]
    while (ci95_db := _ci95(looks_db)) > _WANTED_DB and len(looks_db) < _MOST_LOOKS:
        looks_db.append(look())
    if ci95_db > _ACCEPTED_DB:
        raise BenchError(
            f"{what} scatters, and is known only within {ci95_db:.2f} dB; "
            "keep the room still, or move the tag closer"
        )
    return Mean(float(np.mean(looks_db)), ci95_db)


def _ci95(values: list[float]) -> float:
    return float(stdtrit(len(values) - 1, 0.975) * np.std(values, ddof=1) / np.sqrt(len(values)))
