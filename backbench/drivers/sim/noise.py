"""The simulator's noise: white, and that of the synthesizers' phase."""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.typing import NDArray

from backbench.common.units import ComplexArray, from_db

_PHASE_WALK_RAD_PER_ROOT_S = 0.02
_PHASE_WALK_STEP = 64


@cache
def _normal_table() -> NDArray[np.float32]:
    half = np.sort(np.abs(np.random.default_rng(0).standard_normal(2**18)))[4::8]
    table = np.concatenate([half, -half])
    return np.asarray(table / table.std(), dtype=np.float32)


def white_noise(rng: np.random.Generator, count: int) -> NDArray[np.float32]:
    """Return independent standard normal values. Picking among 65,536 quantiles is the quickest way."""
    picks = rng.bit_generator.random_raw(count // 4 + 1).view(np.uint16)[:count]
    return np.asarray(_normal_table().take(picks, mode="wrap"))


class PhaseNoise:
    """The two synthesizers' difference over one capture: a flat floor, and a slow walk near the carrier."""

    def __init__(self, floor_dbc_hz: float, sample_rate_hz: float, rng: np.random.Generator) -> None:
        self._floor_rad = np.float32(np.sqrt(from_db(floor_dbc_hz) * sample_rate_hz))
        self._step_rad = _PHASE_WALK_RAD_PER_ROOT_S * np.sqrt(_PHASE_WALK_STEP / sample_rate_hz)
        self._rng = rng
        self._walked_rad = 0.0

    def next_rotations(self, samples: int) -> ComplexArray:
        steps_rad = self._rng.normal(0, self._step_rad, -(-samples // _PHASE_WALK_STEP))
        walk_rad = self._walked_rad + steps_rad.cumsum()
        self._walked_rad = walk_rad[-1]
        phase_rad = white_noise(self._rng, samples)
        phase_rad *= self._floor_rad
        phase_rad += walk_rad.astype(np.float32).repeat(_PHASE_WALK_STEP)[:samples]
        rotations = np.empty(samples, np.complex64)
        rotations.real, rotations.imag = np.cos(phase_rad), np.sin(phase_rad)
        return rotations
