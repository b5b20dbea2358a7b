"""Runs the loop's demodulator along a recording of any length, in bounded memory."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from backbench.common.errors import InputError
from backbench.controller.air.fsk import Demodulated
from backbench.controller.results.iq.bursts import demodulate_bursts
from backbench.controller.results.iq.quality import SinrMeter
from backbench.controller.results.iq.recording import Recording
from backbench.controller.results.iq.tuning import isolate, mix_down

_BLOCK_BITS = 4096
# The clock recovery looks about a hundred bits each way.
_OVERLAP_BITS = 256
_POINTS_PER_BIT = 16
_SAMPLES_PER_BIT = (3, 10**7)
_SAME_RATE = 1e-4


@dataclass(frozen=True)
class Signal:
    """What to look for. Tones are offsets from the recording's centre, and may be negative."""

    sample_rate_hz: float
    tones_hz: tuple[float, float]
    bit_rate_bps: float
    channel: int = 0

    def __post_init__(self) -> None:
        for flag, rate in (("--sample-rate", self.sample_rate_hz), ("--bit-rate", self.bit_rate_bps)):
            if not 0 < rate < math.inf:
                raise InputError(f"{flag} must be above 0, got {rate:g}")
        for bit, tone_hz in enumerate(self.tones_hz):
            if not abs(tone_hz) <= self.sample_rate_hz / 2:
                raise InputError(
                    f"--tone{bit}-hz is an offset from the recording's centre, within "
                    f"+-{self.sample_rate_hz / 2:g} Hz at this sample rate; got {tone_hz:g}"
                )
        if (self.tones_hz[1] - self.tones_hz[0]) % self.sample_rate_hz == 0:
            raise InputError("--tone0-hz and --tone1-hz must differ")
        if not _SAMPLES_PER_BIT[0] <= self.samples_per_bit <= _SAMPLES_PER_BIT[1]:
            raise InputError(
                f"--bit-rate {self.bit_rate_bps:g} gives {self.samples_per_bit:.3g} samples a bit; "
                "the demodulator takes {:,} to {:,}".format(*_SAMPLES_PER_BIT)
            )

    @property
    def samples_per_bit(self) -> float:
        return self.sample_rate_hz / self.bit_rate_bps

    def shifted(self, offset_hz: float) -> Signal:
        zero_hz, one_hz = (math.remainder(hz + offset_hz, self.sample_rate_hz) for hz in self.tones_hz)
        return replace(self, tones_hz=(zero_hz, one_hz))


def choose_sample_rate_hz(recording: Recording, given_hz: float | None) -> float:
    stored_hz = recording.sample_rate_hz
    if given_hz is None:
        if stored_hz is None:
            raise InputError(f"{recording.path}: it does not state its sample rate; add --sample-rate")
        return stored_hz
    if stored_hz is not None and not math.isclose(given_hz, stored_hz, rel_tol=_SAME_RATE):
        rates = f"its sample rate is {stored_hz:.10g} Hz, but --sample-rate is {given_hz:.10g}"
        raise InputError(f"{recording.path}: {rates}; leave the flag out, or correct the file")
    return given_hz


def decode(
    recording: Recording, signal: Signal, meter: SinrMeter | None = None
) -> Iterator[NDArray[np.uint8]]:
    """Yield the bits a piece at a time. Pieces overlap, and are joined by the times of their bits."""
    check_fit(recording, signal)
    step = max(1, int(signal.samples_per_bit / _POINTS_PER_BIT))
    points_per_bit, total = signal.samples_per_bit / step, recording.sample_count // step
    block, overlap = (round(bits * points_per_bit) for bits in (_BLOCK_BITS, _OVERLAP_BITS))
    tones = [tone_hz / signal.sample_rate_hz for tone_hz in signal.tones_hz]
    shift, latest = (tones[1] - tones[0]) * step, -math.inf
    for start in range(0, total, block):
        span = slice(max(0, start - overlap), min(total, start + block + overlap))
        zero, one = mix_down(recording, signal.channel, tones, span, step)
        copies = [isolate(zero, shift, points_per_bit), isolate(one, -shift, points_per_bit)]
        spare = span.stop - span.start - zero.size
        copies = [np.pad(copy, (spare // 2, spare - spare // 2)) for copy in copies]
        for found in demodulate_bursts(copies, points_per_bit):
            starts = span.start + found.starts
            is_new = (starts > latest + points_per_bit / 2) & (starts < start + block)
            latest = starts[is_new].max(initial=latest)
            if meter:
                new = Demodulated(found.bits[is_new], found.starts[is_new])
                meter.add(copies, new, round(points_per_bit), shift)
            yield found.bits[is_new]


def check_fit(recording: Recording, signal: Signal) -> None:
    if not 0 <= signal.channel < recording.channel_count:
        held = (
            f"channels 0 to {recording.channel_count - 1}"
            if recording.channel_count > 1
            else "only channel 0"
        )
        raise InputError(f"{recording.path}: there is no channel {signal.channel}; it has {held}")
    if recording.sample_count < 2 * math.ceil(signal.samples_per_bit):
        raise InputError(f"{recording.path}: its {recording.sample_count} samples are less than two bits")
