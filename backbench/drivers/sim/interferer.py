"""Another transmitter in the band: bursts of chirps, as a function of the seed and the time alone."""

from __future__ import annotations

import numpy as np

from backbench.common.units import ComplexArray, from_dbm
from backbench.drivers.scene import SimInterferer

_CHIRP_S = 1e-3
_SWEEP_HZ = 500e3


def add_bursts(
    received: ComplexArray, start_s: float, rate_hz: float, band_hz: float, source: SimInterferer, seed: int
) -> None:
    """Add to antennas x samples what falls within `band_hz` of the carrier.

    Time is cut into equal cells, and each has one burst at a random place in it.
    """
    antennas, samples = received.shape
    cell_s = source.burst_s / source.duty
    directions = np.exp(2j * np.pi * np.random.default_rng([seed, 6]).random((antennas, 1)))
    for cell in range(int(start_s // cell_s), int((start_s + samples / rate_hz) // cell_s) + 1):
        place, phase = np.random.default_rng([seed, 7, cell % 2**32]).random(2)
        begins_s = cell * cell_s + place * (cell_s - source.burst_s) - start_s
        first, last = np.clip(np.ceil((begins_s + np.array([0, source.burst_s])) * rate_hz), 0, samples)
        from_middle_s = (np.arange(first, last) / rate_hz - begins_s) % _CHIRP_S - _CHIRP_S / 2
        frequency_hz = _SWEEP_HZ * from_middle_s / _CHIRP_S
        chirps = np.exp(2j * np.pi * (phase + frequency_hz * from_middle_s / 2))
        chirps *= np.sqrt(from_dbm(source.power_dbm)) * (np.abs(frequency_hz) <= band_hz)
        received[:, int(first) : int(last)] += directions * chirps
