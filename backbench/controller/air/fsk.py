"""The 2-FSK demodulator: noncoherent detection with feed-forward clock recovery."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.fft import fft, next_fast_len, rfft
from scipy.ndimage import uniform_filter1d

from backbench.common.units import ComplexArray, FloatArray
from backbench.controller.air.tones import rotation

CLOCK_TOLERANCE = 0.025
_POINTS_PER_BIT = 8
_CLOCK_MEMORY_BITS = 96


@dataclass(frozen=True)
class Demodulated:
    bits: NDArray[np.uint8]
    starts: FloatArray  # each bit's first sample; the outermost bits may overhang the samples


def fold_sidebands(samples: ComplexArray, sample_rate_hz: float, low_hz: float, high_hz: float) -> FloatArray:
    """Return the real subcarrier. Its two sidebands then add coherently, which gains 3 dB.

    A tag's echo is c x(t) with x real, so Y(f) Y(-f) has the phase of c^2. Only the tones' band is used,
    as phase noise is real too and fills all the rest.
    """
    phase_rad = echo_phase_rad(samples, sample_rate_hz, low_hz, high_hz)
    return np.asarray((samples * np.complex64(np.exp(-1j * phase_rad))).real)


def echo_phase_rad(samples: ComplexArray, sample_rate_hz: float, low_hz: float, high_hz: float) -> float:
    """Return the phase of the echo whose subcarrier lies in that band, modulo pi."""
    spectrum = fft(samples, next_fast_len(samples.size))
    bins = np.arange(*(max(1, round(hz / sample_rate_hz * spectrum.size)) for hz in (low_hz, high_hz)))
    return float(np.angle(spectrum[bins] @ spectrum[-bins]) / 2)


def demodulate(
    samples: ComplexArray | FloatArray,
    sample_rate_hz: float,
    tone0_hz: float,
    tone1_hz: float,
    bit_rate_bps: float,
) -> Demodulated:
    """Decide each bit by which tone is stronger over it. The true bit rate may be 2.5% off, and may drift."""
    span = slice(0, samples.size)
    mixed = [samples * rotation(-tone_hz / sample_rate_hz, span) for tone_hz in (tone0_hz, tone1_hz)]
    return demodulate_mixed(mixed, sample_rate_hz / bit_rate_bps)


def demodulate_mixed(mixed: Sequence[ComplexArray], samples_per_bit: float) -> Demodulated:
    """Demodulate two copies of a signal: one with tone 0 moved to 0 Hz, and one with tone 1."""
    length = round(samples_per_bit)
    if mixed[0].size < 2 * length:
        return Demodulated(np.zeros(0, np.uint8), np.zeros(0))
    lead = length // 2
    sums = [np.pad(copy, (lead + 1, lead)).cumsum(dtype=complex) for copy in mixed]

    def contrast(starts: NDArray[np.int64]) -> FloatArray:
        zero, one = (np.abs(totals[starts + length] - totals[starts]) for totals in sums)
        return np.asarray(one - zero)

    step = max(1, length // _POINTS_PER_BIT)
    grid = np.arange(0, sums[0].size - length, step)
    starts = step * _recover_clock(contrast(grid) ** 2, step / samples_per_bit)
    return Demodulated((contrast(np.rint(starts).astype(int)) > 0).astype(np.uint8), starts - lead)


def _recover_clock(eye: FloatArray, nominal_bits_per_point: float) -> FloatArray:
    """Return the points at which the eye is most open, from its spectral line at the bit rate."""
    eye = eye - eye.mean()
    size = next_fast_len(8 * eye.size, real=True)
    low, high = (round(size * nominal_bits_per_point * (1 + side * CLOCK_TOLERANCE)) for side in (-1, 1))
    line = np.abs(rfft(eye, size)[low : high + 1])
    bits_per_point = (low + line.argmax()) / size if line.size else nominal_bits_per_point
    phasor = eye * rotation(-bits_per_point, slice(0, eye.size))
    for _ in range(2):
        phasor = uniform_filter1d(phasor, round(_CLOCK_MEMORY_BITS / bits_per_point), mode="constant")
    points = np.arange(eye.size)
    clock = np.maximum.accumulate(bits_per_point * points + np.unwrap(np.angle(phasor)) / (2 * np.pi))
    return np.interp(np.arange(np.ceil(clock[0]), clock[-1]), clock, points)
