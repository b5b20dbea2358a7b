"""The bodies of the serial commands, byte for byte. See docs/reference/protocol.md."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import ClassVar, Self

from backbench.firmware_interface.framing import crc16
from backbench.firmware_interface.levels import FRONT_ENDS, SHARE_UNITS, FrontEnd, Level, level_of

VERSION = 1
BAUD_RATE = 115_200
REPLY_FLAG = 0x80
UNSET_TAG_ID = 255
MAX_TAG_ID = 254
GUARANTEED_SLOTS = 16
SLOTS_PER_MESSAGE = 6
METERS_PER_MESSAGE = 3
MAX_RC_LEVELS = 16
MAX_PAYLOAD_BYTES = 64
MIN_SLOT_S = 200e-6
MIN_GAP_S = 100e-6
MIN_BIT_S = 50e-6
MIN_TONE_HZ = 32e3
MIN_ON_OFF_TONE_HZ = 62.5e3  # Its timer counts whole periods, where the others count halves.
MAX_TONE_HZ = 250e3


class Command(IntEnum):
    HELLO = 1
    STAGE = 2
    STAGE_SLOTS = 3
    COMMIT = 4
    STATUS = 5
    READ = 6
    STOP = 7
    SET_ID = 8


class Status(IntEnum):
    DONE = 0
    OTHER_VERSION = 1
    UNKNOWN_COMMAND = 2
    WRONG_LENGTH = 3
    OUT_OF_RANGE = 4
    NO_SUCH_SCHEDULE = 5


class Mode(IntEnum):
    ABSORB = 0
    HOLD_POSITIVE = 1
    HOLD_NEGATIVE = 2
    TONE = 3
    PACKETS = 4


@dataclass(frozen=True)
class _Packed:
    """Fields in wire order. Unpacking a wrong length raises `struct.error`."""

    LAYOUT: ClassVar[struct.Struct]

    def pack(self) -> bytes:
        return self.LAYOUT.pack(*astuple(self))

    @classmethod
    def unpack(cls, data: bytes) -> Self:
        return cls(*cls.LAYOUT.unpack(data))

    @classmethod
    def unpack_all(cls, data: bytes) -> list[Self]:
        return [cls(*fields) for fields in cls.LAYOUT.iter_unpack(data)]


@dataclass(frozen=True)
class Header(_Packed):
    LAYOUT = struct.Struct("<BBBBHHHH")

    schedule_id: int
    slot_count: int
    metered_frames: int
    payload_bytes: int
    tone0_half_period_ticks: int
    tone1_half_period_ticks: int
    bit_ticks: int
    lease_ms: int


@dataclass(frozen=True)
class TagSlot(_Packed):
    LAYOUT = struct.Struct("<IIBB")

    start_ticks: int
    end_ticks: int
    mode: int
    level: int = 0


@dataclass(frozen=True)
class Schedule:
    header: Header
    slots: tuple[TagSlot, ...]

    @property
    def crc(self) -> int:
        return crc16(self.header.pack() + b"".join(slot.pack() for slot in self.slots))


@dataclass(frozen=True)
class TagState(_Packed):
    LAYOUT = struct.Struct("<BBHBI")

    schedule_id: int = 0
    metered_frames: int = 0
    delimiters: int = 0
    cut_frames: int = 0
    frame_ticks: int = 0


@dataclass(frozen=True)
class Meter(_Packed):
    LAYOUT = struct.Struct("<IIQHH")

    samples: int = 0
    sum_counts: int = 0
    sum_squared_counts: int = 0
    clipped_samples: int = 0
    packets: int = 0


@dataclass(frozen=True)
class Identity:
    """How a tag describes itself at the handshake."""

    _FIXED: ClassVar[struct.Struct] = struct.Struct("<BBBIBBIIB")

    tag_id: int
    firmware_version: tuple[int, int]
    clock_hz: int
    max_slots: int
    adc_bits: int
    adc_full_scale_v: float
    load_ohm: float
    rc_levels: tuple[float, ...]
    front_end: FrontEnd = "taps"
    pulse_shares: tuple[float, ...] = ()
    """One for each level. Taps have none."""

    @cached_property
    def levels(self) -> tuple[Level, ...]:
        shares = self.pulse_shares or (1.0,) * len(self.rc_levels)
        return tuple(level_of(self.front_end, *pair) for pair in zip(self.rc_levels, shares, strict=True))

    def with_levels(self, front_end: FrontEnd, levels: Sequence[Level]) -> Self:
        """Return this board with another front end, such as one with its `default_levels`."""
        shares = () if front_end == "taps" else tuple(level.pulse_share for level in levels)
        rcs = tuple(level.rc for level in levels)
        return replace(self, rc_levels=rcs, front_end=front_end, pulse_shares=shares)

    def held_level(self, mode: int, level: int) -> Level:
        """Return what the tag does in a slot that holds one state; `mean_reflection` is that state's.

        A pulsed front end stops pulsing. An on-off board has one reflecting state, so its other one absorbs.
        """
        if mode == Mode.ABSORB or (mode == Mode.HOLD_NEGATIVE and self.front_end == "on-off"):
            return Level(0.0, 0.0, 1.0, 1.0)
        pulsed = self.levels[level]
        reflection = pulsed.amplitude if mode == Mode.HOLD_POSITIVE else -pulsed.amplitude
        time_share = 1.0 if self.front_end == "taps" else 0.0
        return Level(0.0, reflection**2, pulsed.absorbed, time_share, 1.0, reflection)

    def pack(self) -> bytes:
        fixed = self._FIXED.pack(
            self.tag_id,
            *self.firmware_version,
            self.clock_hz,
            self.max_slots,
            self.adc_bits,
            round(self.adc_full_scale_v * 1e6),
            round(self.load_ohm),
            len(self.rc_levels),
        )
        # A board with taps answers as firmware 1.0 does, so that every host can use it.
        front_end = bytes([FRONT_ENDS.index(self.front_end)]) if self.front_end != "taps" else b""
        return fixed + _pack_shares(self.rc_levels) + front_end + _pack_shares(self.pulse_shares)

    @classmethod
    def unpack(cls, data: bytes) -> Self:
        """Raises `LookupError` for a front end that this version does not know."""
        tag_id, major, minor, clock_hz, max_slots, bits, scale_uv, load_ohm, count = cls._FIXED.unpack_from(
            data
        )
        end = cls._FIXED.size + 2 * count
        rcs = _unpack_shares(data[cls._FIXED.size : end], count)
        board = cls(tag_id, (major, minor), clock_hz, max_slots, bits, scale_uv / 1e6, load_ohm, rcs)
        if len(data) == end:
            return board
        shares = _unpack_shares(data[end + 1 :], count)
        return replace(board, front_end=FRONT_ENDS[data[end]], pulse_shares=shares)

    @property
    def min_tone_hz(self) -> float:
        return MIN_ON_OFF_TONE_HZ if self.front_end == "on-off" else MIN_TONE_HZ

    @property
    def watts_per_squared_count(self) -> float:
        return float((self.adc_full_scale_v / 2**self.adc_bits) ** 2 / self.load_ohm)

    @property
    def adc_full_scale_w(self) -> float:
        return self.adc_full_scale_v**2 / self.load_ohm

    def harvested_w(self, meter: Meter) -> float | None:
        """Return the mean harvested power in a slot, or None when no sample fell in it."""
        if not meter.samples:
            return None
        return meter.sum_squared_counts / meter.samples * self.watts_per_squared_count


def _pack_shares(shares: Sequence[float]) -> bytes:
    return struct.pack(f"<{len(shares)}H", *(round(share * SHARE_UNITS) for share in shares))


def _unpack_shares(data: bytes, count: int) -> tuple[float, ...]:
    return tuple(units / SHARE_UNITS for units in struct.unpack(f"<{count}H", data))
