"""From a data frame's samples to each slot's packets and SINR. A replay calls this as the loop does."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from backbench.common.units import ComplexArray
from backbench.controller.air.cancel import cancel_leakage, leakage_tones_hz
from backbench.controller.air.frame import sample_span
from backbench.controller.air.fsk import demodulate, fold_sidebands
from backbench.controller.air.packets import PacketCount, find_packets
from backbench.controller.air.sinr import measure_powers


@dataclass(frozen=True)
class SlotLayout:
    """What the receiver knows of a slot beforehand. Times run from the frame's start."""

    tag_id: int
    schedule_id: int
    start_s: float
    end_s: float
    tones_hz: tuple[float, float]
    bit_rate_bps: float
    payload_bytes: int
    rx_beam: ComplexArray

    @property
    def band_hz(self) -> tuple[float, float]:
        return min(self.tones_hz) - self.bit_rate_bps / 2, max(self.tones_hz) + self.bit_rate_bps / 2


@dataclass(frozen=True)
class SlotReading:
    packets: PacketCount
    sinr: float | None
    sequences: frozenset[int] = frozenset()  # of the good packets
    echo_w: float | None = None


def receive_slot(
    frame: ComplexArray, sample_rate_hz: float, carrier_offset_hz: float, slot: SlotLayout
) -> SlotReading:
    """Combine, cancel, demodulate and check one slot of receivers x samples, whose carrier is at 0 Hz."""
    span = sample_span(slot.start_s, slot.end_s, sample_rate_hz)
    combined = slot.rx_beam.conj().astype(np.complex64) @ frame[:, span]
    return receive_samples(combined, sample_rate_hz, carrier_offset_hz, slot)


def receive_samples(
    combined: ComplexArray, sample_rate_hz: float, carrier_offset_hz: float, slot: SlotLayout
) -> SlotReading:
    """Receive the combined samples of a slot, or of a part of one."""
    echo = cancel_leakage(combined, sample_rate_hz, leakage_tones_hz(carrier_offset_hz))
    subcarrier = fold_sidebands(echo, sample_rate_hz, *slot.band_hz)
    demodulated = demodulate(subcarrier, sample_rate_hz, *slot.tones_hz, slot.bit_rate_bps)
    good, bad = find_packets(demodulated.bits, slot.tag_id, slot.schedule_id, slot.payload_bytes)
    powers_w = measure_powers(echo, sample_rate_hz, slot.tones_hz, slot.bit_rate_bps, demodulated)
    sinr, echo_w = (powers_w[0] / powers_w[1], powers_w[0]) if powers_w else (None, None)
    return SlotReading(PacketCount(len(good), bad), sinr, good, echo_w)
