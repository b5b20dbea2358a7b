"""The simulated tag's firmware: commands, schedules, frames and meters. See docs/reference/protocol.md."""

from __future__ import annotations

import struct
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from backbench.common.units import FloatArray
from backbench.firmware_interface import framing, messages
from backbench.firmware_interface.air_format import packet_bits
from backbench.firmware_interface.messages import (
    Command,
    Header,
    Identity,
    Meter,
    Mode,
    Schedule,
    Status,
    TagSlot,
    TagState,
)

ADC_PERIOD_TICKS = 15 * 128  # The ATmega328P firmware's mean time between samples.
AdcReader = Callable[[FloatArray], NDArray[np.int64]]


class _RefusalError(Exception):
    def __init__(self, status: Status) -> None:
        self.status = status


def _require(condition: object, status: Status = Status.OUT_OF_RANGE) -> None:
    if not condition:
        raise _RefusalError(status)


def packets_in(slot: TagSlot, header: Header) -> int:
    if slot.mode != Mode.PACKETS:
        return 0
    return (slot.end_ticks - slot.start_ticks) // (header.bit_ticks * packet_bits(header.payload_bytes))


@dataclass
class Pass:
    """One run through a schedule, from a delimiter to `stop_s`. Times are the bench's, not the tag's."""

    schedule: Schedule
    zero_s: float
    stop_s: float
    first_sequence: int
    is_cut: bool = False


@dataclass
class _Active:
    schedule: Schedule
    state: TagState
    meters: list[Meter]
    unmetered: list[Pass] = field(default_factory=list)
    last_pass: Pass | None = None


class TagFirmware:
    """A tag that is told the time. Between calls to `receive`, the bench calls `run_until`, then `meter`."""

    def __init__(self, identity: Identity, clock_ratio: float = 1.0) -> None:
        self.identity = identity
        self.clock_ratio = clock_ratio
        self.passes: list[Pass] = []
        self.active: _Active | None = None
        self._now_s = 0.0
        self._last_request_s = 0.0
        self._deframer = framing.Deframer()
        self._staged: Header | None = None
        self._staged_slots: dict[int, TagSlot] = {}

    @property
    def tick_s(self) -> float:
        return 1 / (self.identity.clock_hz * self.clock_ratio)

    def reset(self, now_s: float) -> None:
        """Lose everything but the id, as after a power cycle."""
        self._now_s = now_s
        self._stop(b"")
        self._deframer = framing.Deframer()
        self.passes.clear()

    def receive(self, data: bytes) -> bytes:
        """Take bytes from the serial line, and return those that the tag sends in reply."""
        requests = [message for message in self._deframer.feed(data) if len(message) >= 3]
        return b"".join(self._answer(request) for request in requests if not request[2] & messages.REPLY_FLAG)

    def run_until(self, now_s: float, time_zeros_s: list[float]) -> None:
        """Live through the time since the last call, in which these delimiters were heard."""
        self.passes = [one for one in self.passes if one.stop_s > self._now_s]
        if self.active:
            lease_end_s = self._last_request_s + self.active.schedule.header.lease_ms / 1e3 / self.clock_ratio
            for zero_s in time_zeros_s:
                if zero_s < lease_end_s:
                    self._begin_pass(self.active, zero_s)
            if lease_end_s <= now_s:
                self._now_s = lease_end_s
                self._stop(b"")
        self._now_s = now_s

    def meter(self, since_s: float, read_adc: AdcReader) -> None:
        """Add the ADC samples since the last call to the meters of the frames that still count."""
        active = self.active
        while active and active.unmetered:
            current = active.unmetered[0]
            self._add_samples(active, current, max(since_s, current.zero_s), read_adc)
            if current.stop_s > self._now_s:
                return
            active.unmetered.pop(0)
            self._finish_pass(active, current)

    def _add_samples(self, active: _Active, current: Pass, since_s: float, read_adc: AdcReader) -> None:
        period_s = ADC_PERIOD_TICKS * self.tick_s
        until_s = min(current.stop_s, self._now_s)
        times_s = np.arange(np.ceil(since_s / period_s), np.ceil(until_s / period_s)) * period_s
        ticks = (times_s - current.zero_s) / self.tick_s
        inside = [(slot.start_ticks <= ticks) & (ticks < slot.end_ticks) for slot in active.schedule.slots]
        wanted = np.any(inside, axis=0)
        if not wanted.any():
            return
        counts = np.zeros(times_s.size, dtype=np.int64)
        counts[wanted] = read_adc(times_s[wanted])
        for index, (meter, mask) in enumerate(zip(active.meters, inside, strict=True)):
            taken = counts[mask]
            clipped = int(np.count_nonzero(taken == 2**self.identity.adc_bits - 1))
            active.meters[index] = Meter(
                meter.samples + taken.size,
                (meter.sum_counts + int(taken.sum())) % 2**32,
                meter.sum_squared_counts + int(taken @ taken),
                min(meter.clipped_samples + clipped, 0xFFFF),
                meter.packets,
            )

    def _finish_pass(self, active: _Active, finished: Pass) -> None:
        header, slots = active.schedule.header, active.schedule.slots
        if finished.is_cut:
            active.meters = [Meter() for _ in slots]
            active.state = replace(active.state, metered_frames=0)
            return
        active.meters = [
            replace(meter, packets=(meter.packets + packets_in(slot, header)) % 2**16)
            for meter, slot in zip(active.meters, slots, strict=True)
        ]
        active.state = replace(active.state, metered_frames=active.state.metered_frames + 1)
        if active.state.metered_frames == header.metered_frames:
            active.unmetered.clear()

    def _begin_pass(self, active: _Active, zero_s: float) -> None:
        schedule, state, last = active.schedule, active.state, active.last_pass
        sequence = 0
        if last:
            elapsed_ticks = round((zero_s - last.zero_s) / self.tick_s)
            sequence = last.first_sequence + _packets_begun(schedule, elapsed_ticks)
            state = replace(state, frame_ticks=elapsed_ticks % 2**32)
            if last.stop_s > zero_s:
                last.stop_s, last.is_cut = zero_s, True
                state = replace(state, cut_frames=min(state.cut_frames + 1, 0xFF))
        active.state = replace(state, delimiters=min(state.delimiters + 1, 0xFFFF))
        length_s = schedule.slots[-1].end_ticks * self.tick_s if schedule.slots else 0.0
        active.last_pass = Pass(schedule, zero_s, zero_s + length_s, sequence)
        self.passes.append(active.last_pass)
        if state.metered_frames < schedule.header.metered_frames:
            active.unmetered.append(active.last_pass)

    def _answer(self, request: bytes) -> bytes:
        version, sequence, command = request[:3]
        handlers: dict[int, Callable[[bytes], bytes | None]] = {
            Command.HELLO: self._hello,
            Command.STAGE: self._stage,
            Command.STAGE_SLOTS: self._stage_slots,
            Command.COMMIT: self._commit,
            Command.STATUS: self._status,
            Command.READ: self._read,
            Command.STOP: self._stop,
            Command.SET_ID: self._set_id,
        }
        self._last_request_s = self._now_s
        status, body = Status.DONE, b""
        try:
            _require(version == messages.VERSION, Status.OTHER_VERSION)
            _require(command in handlers, Status.UNKNOWN_COMMAND)
            body = handlers[command](request[3:]) or b""
        except _RefusalError as refusal:
            status = refusal.status
        except struct.error:
            status = Status.WRONG_LENGTH
        return framing.encode(
            bytes([messages.VERSION, sequence, command | messages.REPLY_FLAG, status]) + body
        )

    def _hello(self, body: bytes) -> bytes:
        _require(not body, Status.WRONG_LENGTH)
        return self.identity.pack()

    def _stage(self, body: bytes) -> None:
        header, clock_hz = Header.unpack(body), self.identity.clock_hz
        self._staged, self._staged_slots = None, {}
        _require(header.schedule_id and header.metered_frames and header.lease_ms)
        _require(header.slot_count <= self.identity.max_slots)
        _require(1 <= header.payload_bytes <= messages.MAX_PAYLOAD_BYTES)
        _require(header.bit_ticks >= round(messages.MIN_BIT_S * clock_hz))
        for half_period in (header.tone0_half_period_ticks, header.tone1_half_period_ticks):
            _require(half_period)
            _require(self.identity.min_tone_hz <= clock_hz / 2 / half_period <= messages.MAX_TONE_HZ)
        self._staged = header

    def _stage_slots(self, body: bytes) -> None:
        schedule_id, first = struct.unpack_from("<BB", body)
        slots = TagSlot.unpack_all(body[2:])
        _require(slots, Status.WRONG_LENGTH)
        if self._staged is None or self._staged.schedule_id != schedule_id:
            raise _RefusalError(Status.NO_SUCH_SCHEDULE)
        _require(first + len(slots) <= self._staged.slot_count)
        _require(all(slot.mode <= max(Mode) and slot.level < len(self.identity.rc_levels) for slot in slots))
        self._staged_slots.update(enumerate(slots, first))

    def _commit(self, body: bytes) -> None:
        named = struct.unpack("<BH", body)
        if self._staged is None:
            current = self.active.schedule if self.active else None
            _require(current and named == (current.header.schedule_id, current.crc), Status.NO_SUCH_SCHEDULE)
            return
        schedule = Schedule(self._staged, tuple(slot for _, slot in sorted(self._staged_slots.items())))
        _require(len(schedule.slots) == self._staged.slot_count, Status.NO_SUCH_SCHEDULE)
        _require(named == (self._staged.schedule_id, schedule.crc), Status.NO_SUCH_SCHEDULE)
        self._check_timing(schedule.slots)
        self._stop(b"")
        self.active = _Active(schedule, TagState(named[0]), [Meter() for _ in schedule.slots])

    def _check_timing(self, slots: tuple[TagSlot, ...]) -> None:
        min_slot, min_gap = (
            round(s * self.identity.clock_hz) for s in (messages.MIN_SLOT_S, messages.MIN_GAP_S)
        )
        last_end = 0
        for slot in slots:
            _require(slot.start_ticks >= last_end + min_gap or slot.start_ticks == last_end != 0)
            _require(slot.start_ticks + min_slot <= slot.end_ticks < 2**31)
            last_end = slot.end_ticks

    def _status(self, body: bytes) -> bytes:
        _require(not body, Status.WRONG_LENGTH)
        return (self.active.state if self.active else TagState()).pack()

    def _read(self, body: bytes) -> bytes:
        schedule_id, first, count = struct.unpack("<BBB", body)
        if self.active is None or self.active.state.schedule_id != schedule_id:
            raise _RefusalError(Status.NO_SUCH_SCHEDULE)
        _require(1 <= count <= messages.METERS_PER_MESSAGE and first + count <= len(self.active.meters))
        return b"".join(meter.pack() for meter in self.active.meters[first : first + count])

    def _stop(self, body: bytes) -> None:
        _require(not body, Status.WRONG_LENGTH)
        self.active, self._staged, self._staged_slots = None, None, {}
        for one in self.passes:
            one.stop_s = min(one.stop_s, self._now_s)

    def _set_id(self, body: bytes) -> None:
        (tag_id,) = struct.unpack("<B", body)
        _require(1 <= tag_id <= messages.MAX_TAG_ID)
        self.identity = replace(self.identity, tag_id=tag_id)


def _packets_begun(schedule: Schedule, elapsed_ticks: int) -> int:
    header = schedule.header
    packet_ticks = header.bit_ticks * packet_bits(header.payload_bytes)
    return sum(
        min(packets_in(slot, header), max(0, -((slot.start_ticks - elapsed_ticks) // packet_ticks)))
        for slot in schedule.slots
    )
