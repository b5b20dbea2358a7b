"""Other transmitters, from a capture during which nothing was sent."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.fft import fft, fftfreq

from backbench.common.units import ComplexArray, FloatArray, to_dbm
from backbench.controller.air.tones import taper
from backbench.controller.config import Config

_BIN_HZ = 10e3
_OVER_FLOOR = 18.0  # Noise alone passes this in one bin of 60 million.
_STEADY_OVER_FLOOR = 3.0
_LEAST_HITS = 3
_LEAST_GAP_S = 2e-3
LISTEN_S = 0.3
INTERFERENCE_ADVICE = "switch it off, shield the bench, or change radio.frequency_hz"


@dataclass(frozen=True)
class Interference:
    """Powers are at a receive antenna, and hold while the interferer is on."""

    share: float  # of the time
    level_w: float
    in_band_w: float  # the part on the tags' tones, while it is there

    def __str__(self) -> str:
        level = f"{to_dbm(self.level_w):.0f} dBm at the receive antennas"
        percent = f"{100 * self.share:.{0 if self.share >= 0.095 else 1}f}%"
        return f"another transmitter is heard with {level}, {percent} of the time"


@dataclass(frozen=True)
class Silence:
    floor_w_per_hz: float  # between bursts, and beside them
    interference: Interference | None
    bursts: int = 0


def in_tag_band(from_carrier_hz: FloatArray, config: Config) -> NDArray[np.bool_]:
    """Say which frequencies lie on a sideband of the tags' tones."""
    air = config.air
    away_hz = np.abs(np.abs(from_carrier_hz)[:, None] - (air.tone0_hz, air.tone1_hz)).min(axis=1)
    return np.asarray(away_hz < 0.8 * air.clear_band_hz)


def measure_silence(samples: ComplexArray, config: Config) -> Silence:
    """Search the spectrogram of receivers x samples. What never touches the tags' tones is let pass."""
    rate_hz = config.radio.sample_rate_hz
    power_w = _spectrogram_w(samples, round(rate_hz / min(_BIN_HZ, config.air.clear_band_hz)))
    bins = power_w.shape[1]
    in_band = in_tag_band(fftfreq(bins, 1 / rate_hz) - config.air.carrier_offset_hz, config)
    usual_w = np.median(power_w, axis=0)
    # The mean of R exponential values has its median at about 1 - 1 / 3R.
    floor_w = float(np.median(usual_w)) / (1 - 1 / (3 * len(samples)))
    # A steady line beside the tones, such as a spur of the radio, must not count towards the share.
    power_w[:, ~in_band & (usual_w > _STEADY_OVER_FLOOR * floor_w)] = floor_w
    stands_out = power_w > _OVER_FLOOR * floor_w
    is_on, is_hit = np.asarray(stands_out.any(axis=1)), stands_out[:, in_band].any(axis=1)
    if is_hit.sum() < _LEAST_HITS:
        return Silence(floor_w * bins / rate_hz, None)
    # A sweep vanishes for a moment at the band's edge.
    is_on[1:-1] |= is_on[:-2] & is_on[2:]
    level_w = np.median((power_w[is_on] - floor_w).sum(axis=1))
    in_band_w = np.quantile((power_w[is_hit][:, in_band] - floor_w).sum(axis=1), 0.9)
    found = Interference(float(is_on.mean()), float(max(level_w, in_band_w)), float(in_band_w))
    gaps_s = np.diff(np.flatnonzero(is_on)) * bins / rate_hz
    return Silence(floor_w * bins / rate_hz, found, 1 + int((gaps_s > _LEAST_GAP_S).sum()))


def _spectrogram_w(samples: ComplexArray, bins: int) -> FloatArray:
    """Return times x bins, averaged over the receivers. A row adds up to the power at that time."""
    bins = min(bins, samples.shape[1])
    window = (taper(bins) ** 2).astype(np.float32)  # Its sidelobes stay under the floor.
    power_w = np.zeros((samples.shape[1] // bins, bins))
    for row in samples:
        blocks = row[: power_w.size].reshape(-1, bins)
        offsets = blocks @ window / window.sum()  # the receiver's own, which drifts
        power_w += np.abs(fft((blocks - offsets[:, None]) * window)) ** 2
    return np.asarray(power_w / (len(samples) * bins * float(window @ window)))
