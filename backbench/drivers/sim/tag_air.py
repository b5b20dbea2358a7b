"""The simulated tag on the air: what its detector hears, and the reflection that its switch makes."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from backbench.common.units import FloatArray
from backbench.drivers.sim.switch import Switch
from backbench.drivers.sim.tag_firmware import Pass, TagFirmware, packets_in
from backbench.firmware_interface.air_format import (
    DELIMITER_RUNS_S,
    DELIMITER_TOLERANCE_S,
    IDLE_BYTE,
    Packet,
)
from backbench.firmware_interface.levels import harmonic
from backbench.firmware_interface.messages import Mode, TagSlot
from backbench.solver.harvester import Harvester

_INNER_RUNS_S = np.array(DELIMITER_RUNS_S[1:-1])


def find_time_zeros(edges_s: FloatArray, first_edge_rises: bool) -> FloatArray:
    """Return the rising edges that end a delimiter, given the times of all the detector's edges."""
    if edges_s.size <= _INNER_RUNS_S.size:
        return np.empty(0)
    runs_s = sliding_window_view(np.diff(edges_s), _INNER_RUNS_S.size)
    matches = (np.abs(runs_s - _INNER_RUNS_S) <= DELIMITER_TOLERANCE_S).all(axis=1)
    matches[0 if first_edge_rises else 1 :: 2] = False
    return np.asarray(edges_s[_INNER_RUNS_S.size :][matches])


def reflecting_slots(tag: TagFirmware, times_s: FloatArray) -> Iterator[tuple[Pass, TagSlot, slice]]:
    """Yield each slot in which the tag reflects, with the part of the sorted times that it covers."""
    for one in tag.passes:
        for slot in one.schedule.slots:
            if slot.mode == Mode.ABSORB:
                continue
            start_s, end_s = (one.zero_s + ticks * tag.tick_s for ticks in (slot.start_ticks, slot.end_ticks))
            first, last = np.searchsorted(times_s, (start_s, min(end_s, one.stop_s)))
            if first < last:
                yield one, slot, slice(first, last)


def mean_reflection(tag: TagFirmware, times_s: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the reported reflection coefficient's mean and mean square, over a period of the subcarrier."""
    mean, reflected = np.zeros(times_s.size), np.zeros(times_s.size)
    for _, slot, span in reflecting_slots(tag, times_s):
        level = Switch(tag.identity).level(slot)
        mean[span], reflected[span] = level.mean_reflection, level.reflected
    return mean, reflected


def rectified_w(
    tag: TagFirmware, switch: Switch, curve: Harvester, times_s: FloatArray, incident_w: FloatArray
) -> FloatArray:
    """Return the rectifier's output at each time, averaged over a period of the subcarrier."""
    absorbed, time_share = np.full(times_s.size, switch.passed), np.ones(times_s.size)
    for _, slot, span in reflecting_slots(tag, times_s):
        level = switch.level(slot)
        absorbed[span], time_share[span] = level.absorbed, level.time_share
    return time_share * curve.harvested_w(absorbed * incident_w)


def reflection(
    tag: TagFirmware,
    one: Pass,
    slot: TagSlot,
    times_s: FloatArray,
    band_hz: float,
    switch: Switch | None = None,
) -> FloatArray:
    """Return the reflection coefficient at each time, as a receiver with that much bandwidth sees it.

    Sampled pulses would alias their harmonics onto the tones; a real receiver filters them first.
    """
    level = (switch or Switch(tag.identity)).level(slot)
    wave = np.full(times_s.size, level.mean_reflection, dtype=np.float32)
    if slot.mode not in (Mode.TONE, Mode.PACKETS):
        return wave
    header = one.schedule.header
    half_periods = np.array([header.tone0_half_period_ticks, header.tone1_half_period_ticks])
    cycles_per_bit = header.bit_ticks / 2 / half_periods[slot_bits(tag, one, slot)]
    bit_times = ((times_s - one.zero_s) / tag.tick_s - slot.start_ticks) / header.bit_ticks
    cycles = np.interp(bit_times, np.arange(cycles_per_bit.size + 1), np.append(0, cycles_per_bit.cumsum()))
    phase = (2 * np.pi * (cycles - np.floor(cycles))).astype(np.float32)
    highest_tone_hz = cycles_per_bit.max() / header.bit_ticks / tag.tick_s
    phase -= np.float32(np.pi / 2)  # The positive pulse is in the middle of a period's first half.
    for order in range(1, min(int(band_hz / highest_tone_hz), 9) + 1):
        if size := harmonic(tag.identity.front_end, level.pulse_share, order):
            wave += np.float32(level.amplitude * size) * np.cos(order * phase)
    return wave


def slot_bits(tag: TagFirmware, one: Pass, slot: TagSlot) -> np.typing.NDArray[np.uint8]:
    """Return the bits that the tag sends in a slot, the last one perhaps cut short."""
    header, slots = one.schedule.header, one.schedule.slots
    bit_count = (slot.end_ticks - slot.start_ticks) // header.bit_ticks + 1
    if slot.mode == Mode.TONE:
        return np.zeros(bit_count, dtype=np.uint8)
    first = one.first_sequence + sum(packets_in(earlier, header) for earlier in slots[: slots.index(slot)])
    sent = b"".join(
        Packet(tag.identity.tag_id, header.schedule_id, sequence).to_bytes(header.payload_bytes)
        for sequence in range(first, first + packets_in(slot, header))
    )
    return np.unpackbits(np.frombuffer(sent.ljust(bit_count // 8 + 1, IDLE_BYTE), dtype=np.uint8))[:bit_count]
