"""Receives every repeat of a data frame that a capture holds, the cut ones at its two ends too."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from backbench.common.units import ComplexArray, FloatArray
from backbench.controller.air.cancel import cancel_leakage, leakage_tones_hz
from backbench.controller.air.finder import find_frame
from backbench.controller.air.frame import Link, sample_span
from backbench.controller.air.fsk import echo_phase_rad
from backbench.controller.air.receiver import SlotLayout, SlotReading, receive_samples
from backbench.controller.air.tones import rotation


@dataclass(frozen=True)
class Heard:
    """One tag's slot, over all the repeats. Powers are those of the combined samples."""

    reading: SlotReading  # the first whole frame's packets, with the mean SINR and echo of all whole slots
    delivered_packets: int  # distinct ones
    heard_packets: int  # those that lay whole within the capture, good or not
    leaked: ComplexArray  # at each receiver in the first whole frame, in square-root watts
    echo_phase_rad: float  # at the first receiver in that frame, modulo pi


def receive_repeats(
    counts: ComplexArray,
    root_w_per_count: FloatArray,
    frame_samples: int,
    sample_rate_hz: float,
    carrier_offset_hz: float,
    slots: Sequence[SlotLayout],
) -> list[Heard] | None:
    """Return what was heard in each slot, or None if the capture holds no frame."""
    start = _first_start(counts, frame_samples, sample_rate_hz)
    if start is None:
        return None
    repeats = _Repeats(counts, root_w_per_count, frame_samples, sample_rate_hz, carrier_offset_hz, start)
    return [repeats.receive(slot) for slot in slots]


def _first_start(counts: ComplexArray, frame_samples: int, sample_rate_hz: float) -> int | None:
    """One delimiter places them all, as both converters share a clock. Interference may hide the first."""
    for skipped in range(0, counts.shape[1] - frame_samples + 1, frame_samples):
        if (start := find_frame(counts[:, skipped:], frame_samples, sample_rate_hz)) is not None:
            return start
    return None


@dataclass(frozen=True)
class _Repeats:
    counts: ComplexArray
    root_w_per_count: FloatArray
    frame_samples: int
    sample_rate_hz: float
    carrier_offset_hz: float
    start: int  # of the first whole frame

    def receive(self, slot: SlotLayout) -> Heard:
        span = sample_span(slot.start_s, slot.end_s, self.sample_rate_hz)
        weights = (slot.rx_beam.conj() * self.root_w_per_count).astype(np.complex64)
        carrier = rotation(-self.carrier_offset_hz / self.sample_rate_hz, span)
        readings: dict[int, SlotReading] = {}
        whole, heard = [], 0
        for origin, part, packets in self._parts(slot, span):
            combined = weights @ self.counts[:, origin + part.start : origin + part.stop] * carrier[part]
            readings[origin] = receive_samples(combined, self.sample_rate_hz, self.carrier_offset_hz, slot)
            whole += [readings[origin]] * (part.stop - part.start == carrier.size)
            heard += packets
        delivered = len(frozenset[int]().union(*(reading.sequences for reading in readings.values())))
        first = self.counts[:, self.start + span.start : self.start + span.stop] * carrier
        echo = cancel_leakage(first[0], self.sample_rate_hz, leakage_tones_hz(self.carrier_offset_hz))
        return Heard(
            _pooled(readings[self.start + span.start], whole),
            delivered,
            max(heard, delivered),
            first.mean(axis=1) * self.root_w_per_count,
            echo_phase_rad(echo, self.sample_rate_hz, *slot.band_hz),
        )

    def _parts(self, slot: SlotLayout, span: slice) -> Iterator[tuple[int, slice, int]]:
        """Yield where each repeat of a slot starts, the part of it that was captured, and its packets."""
        length, total = span.stop - span.start, self.counts.shape[1]
        packet_samples = Link(slot.bit_rate_bps, slot.payload_bytes).packet_s * self.sample_rate_hz
        for origin in range(self.start + span.start - self.frame_samples, total, self.frame_samples):
            part = slice(max(-origin, 0), min(total - origin, length))
            packets = int(part.stop // packet_samples - np.ceil(part.start / packet_samples))
            if packets > 0 or part.stop - part.start == length:
                yield origin, part, packets


def _pooled(first: SlotReading, whole: Sequence[SlotReading]) -> SlotReading:
    """An echo that stands out in fewer than half of the slots was not measured: chance alone does that."""
    measured = [(one.echo_w, one.echo_w / one.sinr) for one in whole if one.echo_w and one.sinr]
    if 2 * len(measured) < len(whole):
        return SlotReading(first.packets, None, first.sequences)
    echo_w, noise_w = map(fmean, zip(*measured, strict=True))
    return SlotReading(first.packets, echo_w / noise_w, first.sequences, echo_w)
