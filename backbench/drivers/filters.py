"""What a radio's interpolating filter does to a frame's edges, and how to keep that within the limits."""

from __future__ import annotations

import math

import numpy as np

from backbench.common.units import ComplexArray, FloatArray

# How far the filter can lift a frame with softened edges over its peak. Hard edges ring by 1.1 dB.
RINGING_DB = 0.05
_FILTER_EDGE = 0.47  # cycles per sample
_SHARE_AT_FILTER_EDGE = 0.005
_FFT_SAMPLES = 1024


def soften_edges(frame: ComplexArray, carrier_cycles_per_sample: float) -> ComplexArray:
    """Spread each step in a repeating frame of antennas x samples over a few samples.

    Each sample becomes a mean of its neighbours, turned with the carrier. So a steady carrier stays as it is,
    and no limit on a beam can be passed that was not passed before.
    """
    room = _FILTER_EDGE - min(max(abs(carrier_cycles_per_sample), 0.1), 0.4)
    # Binomial weights of order n pass cos(pi f)^n of what lies f from the carrier.
    reach = math.ceil(math.log(_SHARE_AT_FILTER_EDGE) / math.log(math.cos(math.pi * room)) / 2)
    weights = np.array([math.comb(2 * reach, index) / 4**reach for index in range(2 * reach + 1)])
    turns = np.exp(2j * np.pi * carrier_cycles_per_sample * np.arange(-reach, reach + 1))
    return convolve_cyclic(frame, weights * turns)


def convolve_cyclic(frame: ComplexArray, taps: ComplexArray | FloatArray) -> ComplexArray:
    """Filter each row of a frame that repeats, with the middle tap as no delay."""
    return convolve(np.pad(frame, ((0, 0), (len(taps) // 2, (len(taps) - 1) // 2)), "wrap"), taps)


def convolve(rows: ComplexArray, taps: ComplexArray | FloatArray) -> ComplexArray:
    """Return the samples of each row that all taps cover. Importing scipy.signal would take a second."""
    overlap = len(taps) - 1
    count, step = rows.shape[1] - overlap, _FFT_SAMPLES - overlap
    padded = np.pad(rows.astype(np.complex64, copy=False), ((0, 0), (0, -count % step)))
    blocks = np.lib.stride_tricks.sliding_window_view(padded, _FFT_SAMPLES, axis=1)[:, ::step]
    spectra = np.fft.fft(blocks, norm="ortho")
    spectra *= np.fft.fft(taps, _FFT_SAMPLES).astype(np.complex64)
    filtered = np.fft.ifft(spectra, norm="ortho")[:, :, overlap:].reshape(len(rows), -1)
    return np.ascontiguousarray(filtered[:, :count], np.complex64)
