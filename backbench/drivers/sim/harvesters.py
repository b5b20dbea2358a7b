"""The tags' harvesters: a rectifier, a capacitor across its load, and the ADC that reads the voltage."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from backbench.common.units import FloatArray
from backbench.drivers.scene import SceneTag

_STEP_S = 25e-6


def step_middles_s(since_s: float, until_s: float) -> FloatArray:
    """Return the times at which `Harvesters.charge` needs the rectifiers' output."""
    steps = int((until_s - since_s) / _STEP_S) + 1
    return np.asarray(since_s + (np.arange(steps) + 0.5) * ((until_s - since_s) / steps))


class Harvesters:
    """The load's power V^2 / R follows the rectifier's output p: lag d(V^2 / R)/dt = p - V^2 / R.

    So the capacitor has C = 2 lag / R, and holds the energy lag V^2 / R.
    """

    def __init__(self, tags: Sequence[SceneTag]) -> None:
        self._boards = [tag.board for tag in tags]
        self._lag_s = np.array([board.harvester_lag_s for board in self._boards])
        self.harvested_j = np.zeros(len(tags))
        self.empty()

    def empty(self) -> None:
        # The last stretch of time, in equal steps: the load's power at their edges, and the output in them.
        self._since_s, self._step_s = 0.0, 1.0
        self._load_w: FloatArray = np.zeros((self._lag_s.size, 2))
        self._output_w: FloatArray = np.zeros((self._lag_s.size, 1))

    def charge(self, since_s: float, until_s: float, output_w: FloatArray) -> None:
        """Live through a stretch of time, given tags x equal steps of the rectifiers' output."""
        steps = output_w.shape[1]
        step_s = (until_s - since_s) / steps
        gained = -np.expm1(-step_s / self._lag_s)[:, None]
        load_w = np.concatenate([self._load_w[:, -1:], gained * output_w], axis=1)
        # A first-order filter, by doubling the stretch of the past that each value holds.
        kept, shift = 1 - gained, 1
        while shift <= steps and (shift == 1 or kept.max() > 1e-9):
            load_w[:, shift:] += kept * load_w[:, :-shift]
            kept, shift = kept**2, 2 * shift
        self._since_s, self._step_s, self._load_w, self._output_w = since_s, step_s, load_w, output_w
        self.harvested_j = self.harvested_j + output_w.sum(axis=1) * step_s

    def load_w(self, index: int, times_s: FloatArray) -> FloatArray:
        """Return V^2 / R at times within the last stretch."""
        elapsed_s = np.maximum(times_s - self._since_s, 0)
        steps = np.minimum((elapsed_s / self._step_s).astype(int), self._output_w.shape[1] - 1)
        kept = np.exp(np.minimum(steps * self._step_s - elapsed_s, 0) / self._lag_s[index])
        return np.asarray(kept * self._load_w[index, steps] + (1 - kept) * self._output_w[index, steps])

    def read_adc(self, index: int, rng: np.random.Generator, times_s: FloatArray) -> NDArray[np.int64]:
        board = self._boards[index]
        volts = np.sqrt(self.load_w(index, times_s) * board.load_ohm)
        counts = volts / board.adc_full_scale_v * 2**board.adc_bits
        counts += rng.normal(0, board.adc_noise_counts, counts.size)
        return np.asarray(np.clip(np.rint(counts), 0, 2**board.adc_bits - 1), dtype=np.int64)
