"""The pilot frame: noise, leakage, self-interference and each tag's cascade, from IQ samples.

Every antenna sends its own tone at once, so a tag's clock error is common to all of them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.fft import fft, fftfreq

from backbench.common.units import ComplexArray, FloatArray
from backbench.controller.air.exchange import MAX_CLOCK_ERROR, Air
from backbench.controller.air.frame import Burst, Frame, Window, sample_span
from backbench.controller.air.interference import in_tag_band
from backbench.controller.air.tones import rotation, taper, tone_basis, tone_fitter
from backbench.controller.config import Config
from backbench.firmware_interface.messages import Mode

# The amplitude of each first sideband of a square wave between +1 and -1.
SIDEBAND_AMPLITUDE = 2 / np.pi
_TONE_STEP_BINS = 2
_TAPER_SHARE = 0.2
_SEARCH_BINS = np.linspace(-0.3, 0.3, 7)


@dataclass(frozen=True)
class PilotFrame:
    frame: Frame
    burst: Burst
    silent_tags: Window  # the pilots are on, and no tag reflects
    quiet: Window  # nothing is on


@dataclass(frozen=True)
class Background:
    """Noise powers are in the top bit rate's bandwidth, around the tags' tones."""

    leakage: ComplexArray  # R x M
    noise_covariance_w: ComplexArray  # R x R, with nothing sent
    leakage_noise: float  # the noise that leakage brings, as a share of its power
    pilot_noise_w: float  # in the noisiest direction, under the pilots

    @property
    def noises_w(self) -> FloatArray:
        """In silence and under the pilots, each in its noisiest direction."""
        return np.array([np.linalg.eigvalsh(self.noise_covariance_w)[-1], self.pilot_noise_w])


@dataclass(frozen=True)
class Cascade:
    """The echo of a beam w is gain (backward) (forward @ w) times the reflection. Both are unit vectors."""

    forward: ComplexArray
    backward: ComplexArray
    gain: float
    snr: float = np.inf  # of the pilots that it was fitted to

    def change_from(self, old: Cascade) -> float:
        """Return the distance between the two matrices as a share of the old one, whatever their phase."""
        overlap = abs(np.vdot(self.forward, old.forward) * np.vdot(self.backward, old.backward))
        ratio = self.gain / old.gain
        return float(np.sqrt(max(1 + ratio**2 - 2 * ratio * overlap, 0.0)))


def pilot_frame(
    air: Air, delimiter_beam: ComplexArray, beam: ComplexArray, tags: Sequence[int]
) -> PilotFrame:
    pilot_s, guard_s = air.config.sounding.pilot_s, air.config.air.guard_s
    frame = air.new_frame(delimiter_beam)
    step_s = pilot_s + 2 * guard_s
    burst = frame.send(beam, (len(tags) + 1) * step_s, _TONE_STEP_BINS / pilot_s)
    starts_s = burst.start_s + guard_s + step_s * np.arange(len(tags) + 2)
    silent_tags, *own, quiet = (Window(start_s, start_s + pilot_s) for start_s in starts_s.tolist())
    for tag, window in zip(tags, own, strict=True):
        level = len(air.boards[tag].rc_levels) - 1
        frame.windows[tag].append(Window(window.start_s, window.end_s, Mode.TONE, level))
    # A tag whose clock is not known yet must still end before the next delimiter.
    frame.pause(max(step_s, MAX_CLOCK_ERROR * frame.length_s))
    return PilotFrame(frame, burst, silent_tags, quiet)


def measure_background(received: ComplexArray, pilots: PilotFrame, config: Config) -> Background:
    sample_rate_hz, beam = config.radio.sample_rate_hz, pilots.burst.beam
    lit, dark = (sample_span(w.start_s, w.end_s, sample_rate_hz) for w in (pilots.silent_tags, pilots.quiet))
    leaked = received[:, lit] @ _pilot_fitter(pilots.burst, lit, sample_rate_hz)
    floor_w, under_pilots_w = (_noise_covariance_w(received[:, span], config) for span in (dark, lit))
    added_w = max(float(np.trace(under_pilots_w - floor_w).real), 0.0)
    leakage_noise = added_w / float((np.abs(leaked).astype(float) ** 2).sum())
    return Background(
        leaked / beam, floor_w.astype(complex), leakage_noise, float(np.linalg.eigvalsh(under_pilots_w)[-1])
    )


def measure_cascade(
    received: ComplexArray,
    burst: Burst,
    window: Window,
    tone_hz: float,
    rc: float,
    sample_rate_hz: float,
    noise_w_per_hz: float,
) -> Cascade | None:
    """Fit a rank-one matrix to the tag's two sidebands of every pilot. None if it is lost in the noise."""
    span = sample_span(window.start_s, window.end_s, sample_rate_hz)
    fitter = _pilot_fitter(burst, span, sample_rate_hz)

    def sidebands(frequency_hz: float) -> ComplexArray:
        shift = rotation(-frequency_hz / sample_rate_hz, span)
        return np.vstack([(received[:, span] * side) @ fitter for side in (shift, shift.conj())])

    # The tag's clock is known from two delimiters only, which leaves its tone a little in doubt.
    echo = max((sidebands(tone_hz + bins / window.duration_s) for bins in _SEARCH_BINS), key=np.linalg.norm)
    left, values, right = np.linalg.svd(echo.astype(complex) / burst.beam, full_matrices=False)
    noise = np.sqrt(noise_w_per_hz / window.duration_s) / np.abs(burst.beam).min()
    if values[0] < (np.sqrt(echo.shape).sum() + 3) * noise:
        return None
    backward = np.linalg.svd(left[:, 0].reshape(2, -1).T, full_matrices=False)[0][:, 0]
    gain = float(values[0] / np.sqrt(2 * rc) / SIDEBAND_AMPLITUDE)
    return Cascade(right[0], backward, gain, float(values[0] / max(noise, 1e-30)) ** 2)


def _pilot_fitter(burst: Burst, span: slice, sample_rate_hz: float) -> ComplexArray:
    basis = tone_basis(np.arange(len(burst.beam)) * burst.tone_step_hz / sample_rate_hz, span)
    return tone_fitter(basis, taper(basis.shape[1], _TAPER_SHARE))


def _noise_covariance_w(samples: ComplexArray, config: Config) -> ComplexArray:
    air, sample_rate_hz, count = config.air, config.radio.sample_rate_hz, samples.shape[1]
    window = taper(count, 0.5)
    bins = fft(samples * window)[:, in_tag_band(fftfreq(count, 1 / sample_rate_hz), config)]
    scale = air.top_bit_rate_bps / sample_rate_hz / (window @ window) / bins.shape[1]
    return np.asarray(bins @ bins.conj().T * scale)
