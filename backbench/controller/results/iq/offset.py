"""Finds how far both tones lie from where they were said to be. Two radios are some 10 ppm apart."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass

import numpy as np
from scipy.fft import fft, next_fast_len
from scipy.ndimage import convolve1d, median_filter
from scipy.signal import find_peaks
from scipy.signal.windows import blackmanharris

from backbench.common.units import FloatArray
from backbench.controller.results.iq.decode import Signal, check_fit, decode
from backbench.controller.results.iq.quality import HEARD_DB, TRUSTED_DB, SinrMeter
from backbench.controller.results.iq.recording import Recording

_BINS_PER_BIT_RATE = 32
_STRETCH_BITS = 512
_MAX_STRETCH_SAMPLES = 2**21
_MAX_SCANNED_SAMPLES = 2**25
_MAX_STRETCHES = 2000
_CANDIDATES = 8
_LINE_LIMIT = 20  # times the spectrum around it: a carrier is cut down to this
_AS_GOOD_DB, _BETTER_DB = 3.0, 0.5
_NEAR_BIT_RATES = 2.0


@dataclass(frozen=True)
class Offset:
    offset_hz: float
    rival_hz: float | None = None  # Another pair of tones that is as clear.


def find_offset(recording: Recording, signal: Signal, reach_hz: float) -> Offset:
    """The spectrum proposes offsets and the demodulator judges them. Of those as good, the least wins."""
    check_fit(recording, signal)
    if not reach_hz > 0 or 4 * signal.samples_per_bit > _MAX_STRETCH_SAMPLES:
        return Offset(0.0)
    stretches, near_hz = _candidates(recording, signal, reach_hz), _NEAR_BIT_RATES * signal.bit_rate_bps
    sinr_db = {0.0: _probe_db(recording, signal, stretches.pop(0.0))}
    for offset_hz, stretch in stretches.items():
        # A clear signal at the stated tones is the one that was meant, whatever else is on the air.
        if sinr_db[0.0] < TRUSTED_DB or abs(offset_hz) < near_hz:
            sinr_db[offset_hz] = _probe_db(recording, signal.shifted(offset_hz), stretch)
    least_db = max(max(sinr_db.values()) - _AS_GOOD_DB, HEARD_DB)
    good = sorted((offset_hz for offset_hz in sinr_db if sinr_db[offset_hz] >= least_db), key=abs)
    if not good:
        return Offset(0.0)
    alike = [offset_hz for offset_hz in good if abs(offset_hz - good[0]) < near_hz]
    chosen_hz = max(alike, key=lambda offset_hz: sinr_db[offset_hz] + _BETTER_DB * (offset_hz == 0))
    rivals = [offset_hz for offset_hz in good if offset_hz not in alike and abs(chosen_hz) >= near_hz]
    return Offset(chosen_hz, rivals[0] if rivals else None)


def _probe_db(recording: Recording, signal: Signal, stretch: slice) -> float:
    meter = SinrMeter()
    deque(decode(recording.part(stretch), signal, meter), maxlen=0)
    return meter.sinr_db(needs_both_tones=True)


def _candidates(recording: Recording, signal: Signal, reach_hz: float) -> dict[float, slice]:
    """Return 0 and the offsets at which both tones hold most power, each with the stretch that shows it."""
    length = min(round(_STRETCH_BITS * signal.samples_per_bit), _MAX_STRETCH_SAMPLES, recording.sample_count)
    size = min(next_fast_len(round(_BINS_PER_BIT_RATE * signal.samples_per_bit)), length)
    bin_hz = signal.sample_rate_hz / size
    reach = int(min(reach_hz / bin_hz, (size - 1) // 2))
    bins = np.arange(-reach, reach + 1)
    count = min(math.ceil(recording.sample_count / length), _MAX_SCANNED_SAMPLES // length, _MAX_STRETCHES)
    best, best_start = np.zeros(bins.size), np.zeros(bins.size, int)
    for start in np.linspace(0, recording.sample_count - length, count).astype(int):
        power = _spectrum(recording, signal.channel, slice(start, start + length), size)
        tones = [
            _tone_power(power, round(tone_hz / bin_hz), reach, signal.bit_rate_bps / bin_hz)
            for tone_hz in signal.tones_hz
        ]
        # The weaker tone decides, and the stronger only centres the peak.
        score = np.minimum(*tones) ** 0.75 * np.maximum(*tones) ** 0.25
        best, best_start = np.maximum(best, score), np.where(score > best, start, best_start)
    peaks, _ = find_peaks(best, distance=max(1, signal.bit_rate_bps / bin_hz / 2))
    strongest = peaks[np.argsort(-best[peaks])]
    nearby = strongest[np.abs(bins[strongest]) * bin_hz < _NEAR_BIT_RATES * signal.bit_rate_bps]
    chosen = [reach, *strongest[:_CANDIDATES], *nearby[:1]]
    return {float(bins[at] * bin_hz): slice(best_start[at], best_start[at] + length) for at in chosen}


def _spectrum(recording: Recording, channel: int, stretch: slice, size: int) -> FloatArray:
    samples = recording.read(int(stretch.start), int(stretch.stop - stretch.start), channel)
    frames = np.lib.stride_tricks.sliding_window_view(samples, size)[:: max(1, size // 2)]
    return np.asarray((np.abs(fft(frames * blackmanharris(size))) ** 2).mean(axis=0))


def _tone_power(power: FloatArray, centre: int, reach: int, bins_per_bit_rate: float) -> FloatArray:
    """Return what a filter one bit long takes in at each offset from a tone, without steady carriers."""
    width = max(1, round(bins_per_bit_rate))
    band = power.take(np.arange(-reach - 2 * width, reach + 2 * width + 1) + centre, mode="wrap")
    band = np.minimum(band, _LINE_LIMIT * median_filter(band, 2 * width + 1))
    response = np.sinc(np.arange(-width, width + 1) / width) ** 2
    return np.asarray(convolve1d(band, response)[2 * width : -2 * width])
