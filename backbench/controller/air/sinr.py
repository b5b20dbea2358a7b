"""The SINR of a 2-FSK echo, measured on its own samples."""

from __future__ import annotations

import numpy as np

from backbench.common.units import ComplexArray
from backbench.controller.air.fsk import Demodulated
from backbench.controller.air.tones import taper, tone_basis, tone_fitter

_RELIABLE_SINR = 20.0
_SIGNIFICANCE = 4.0
_LEAST_BITS = 16


def measure_sinr(
    samples: ComplexArray,
    sample_rate_hz: float,
    tones_hz: tuple[float, float],
    bit_rate_bps: float,
    demodulated: Demodulated,
) -> float | None:
    powers = measure_powers(samples, sample_rate_hz, tones_hz, bit_rate_bps, demodulated)
    return powers[0] / powers[1] if powers else None


def measure_powers(
    samples: ComplexArray,
    sample_rate_hz: float,
    tones_hz: tuple[float, float],
    bit_rate_bps: float,
    demodulated: Demodulated,
) -> tuple[float, float] | None:
    """Return the power in both first sidebands, and the noise in the bit rate's bandwidth.

    Each bit is fitted with both tones, and the one that was not sent holds noise alone. Where decisions are
    unreliable, the noise comes from beside the two tones. An echo that does not stand out gives None.
    """
    length = round(sample_rate_hz / bit_rate_bps)
    starts = np.rint(demodulated.starts).astype(int)
    inside = (starts >= 0) & (starts + length <= samples.size)
    if inside.sum() < _LEAST_BITS:
        return None
    bit_samples, bits = samples[starts[inside, None] + np.arange(length)], demodulated.bits[inside]
    beside_hz = (min(tones_hz) - 2 * bit_rate_bps, max(tones_hz) + 2 * bit_rate_bps)

    def powers(frequencies_hz: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Return each bit's power at each frequency, and the share of noise in it, over both sidebands."""
        basis = tone_basis(np.outer((1, -1), frequencies_hz).ravel() / sample_rate_hz, slice(0, length))
        # The taper hides the bit's edges, where a timing error would mix the tones.
        fitter = tone_fitter(basis, taper(length))
        power = (np.abs(bit_samples @ fitter).astype(float) ** 2).reshape(bits.size, 2, -1).sum(axis=1)
        return power, length * (np.abs(fitter) ** 2).sum(axis=0).reshape(2, -1).sum(axis=0)

    power, noise_gain = powers(tones_hz)
    noise = float((power / noise_gain)[np.arange(bits.size), 1 - bits].mean())
    signal = float(power.sum(axis=1).mean() - noise * noise_gain.sum())
    if signal < _RELIABLE_SINR * noise:
        wider_power, wider_gain = powers((*tones_hz, *beside_hz))
        noise = float((wider_power / wider_gain)[:, 2:].mean())
        signal = float(power.sum(axis=1).mean() - noise * noise_gain.sum())
    stands_out = signal > _SIGNIFICANCE * noise * noise_gain.sum() / np.sqrt(bits.size)
    return (signal, noise) if stands_out and noise > 0 else None
