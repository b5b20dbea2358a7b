"""Picks a tag's two tones out of a recording, whose carrier may be 60 dB stronger than they are.

The loop knows where its carrier is and cancels it. Here it has to be found, or filtered out.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.fft import fft, next_fast_len
from scipy.signal import firwin, kaiserord, oaconvolve
from scipy.signal.windows import blackmanharris

from backbench.common.units import ComplexArray
from backbench.controller.air.tones import rotation
from backbench.controller.results.iq.recording import Recording

_READ_SAMPLES = 2**20
_WINDOW_POINTS = 4
# Distances from a tone, in bit rates.
_PASS_EDGE, _STOP_EDGE, _OWN_LINES = 2.0, 4.0, 0.6
_STOP_DB = 90
_MOST_CARRIERS = 3
_CARRIER_SHARE = 0.5
_CARRIER_MEMORY_BITS = 64


def mix_down(
    recording: Recording, channel: int, tones: Sequence[float], span: slice, step: int
) -> list[ComplexArray]:
    """Return a copy for each tone, in cycles a sample, with that tone at 0 Hz and `step` samples a point.

    A window must fit whole, so the copies are up to three points shorter than the span.
    """
    # Plain sums would let a far carrier alias onto a tone.
    window = blackmanharris(_WINDOW_POINTS * step, sym=False) if step > 1 else np.ones(1)
    taps = [
        (window * np.exp(-2j * np.pi * tone * np.arange(window.size))).reshape(-1, step) for tone in tones
    ]
    count, stride = span.stop - span.start, max(1, _READ_SAMPLES // (step * recording.channel_count))
    parts = np.empty((len(tones), len(taps[0]), count), complex)
    for first in range(0, count, stride):
        size = min(stride, count - first)
        samples = recording.read((span.start + first) * step, size * step, channel).reshape(size, step)
        parts[:, :, first : first + size] = np.array(taps) @ samples.T
    copies = []
    for tone, rows in zip(tones, parts, strict=True):
        points = sum(row[lag : count + lag + 1 - len(rows)] for lag, row in enumerate(rows))
        copies.append(np.asarray(points * rotation(-tone * step, slice(0, np.size(points)))))
    return copies


def isolate(copy: ComplexArray, other_tone: float, points_per_bit: float) -> ComplexArray:
    """Keep what belongs to the tone at 0 Hz. The other tone is in cycles a point."""
    for _ in range(_MOST_CARRIERS):
        carrier = _find_carrier(copy, other_tone, points_per_bit)
        if carrier is None:
            break
        turn = rotation(carrier, slice(0, copy.size))
        window = np.hanning(round(_CARRIER_MEMORY_BITS * points_per_bit) | 1)
        weight = oaconvolve(np.ones(copy.size), window, "same")
        copy = copy - turn * oaconvolve(copy * turn.conj(), window, "same") / weight
    if points_per_bit <= 2 * _STOP_EDGE:
        return copy
    length, beta = kaiserord(_STOP_DB, 2 * (_STOP_EDGE - _PASS_EDGE) / points_per_bit)
    taps = firwin(length | 1, (_PASS_EDGE + _STOP_EDGE) / 2, window=("kaiser", beta), fs=points_per_bit)
    return np.asarray(oaconvolve(copy, taps, "same"))


def _find_carrier(copy: ComplexArray, other_tone: float, points_per_bit: float) -> float | None:
    """Return the frequency of a line that holds most of the power and is neither tone, in cycles a point."""
    power = np.abs(fft(copy, next_fast_len(copy.size))) ** 2
    index, reach = int(power.argmax()), max(1, round(power.size / points_per_bit / _CARRIER_MEMORY_BITS))
    peak, near = index / power.size, power.take(range(index - reach, index + reach + 1), mode="wrap")
    is_tone = any(
        abs(math.remainder(peak - tone, 1)) * points_per_bit < _OWN_LINES for tone in (0, other_tone)
    )
    if is_tone or near.sum() <= _CARRIER_SHARE * power.sum():
        return None
    # The phase's advance over half the copy gives the frequency far more finely than a bin does.
    half = copy.size // 2
    first, second = (copy * rotation(-peak, slice(0, copy.size)))[: 2 * half].reshape(2, half).sum(axis=1)
    return float(peak + np.angle(second * first.conjugate()) / (2 * np.pi * half))
