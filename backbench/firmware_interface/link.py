"""The host's side of the serial protocol, for one tag."""

from __future__ import annotations

import struct
from collections.abc import Callable
from typing import Protocol, TypeVar

from backbench.common.errors import BenchError
from backbench.firmware_interface import framing
from backbench.firmware_interface.messages import (
    GUARANTEED_SLOTS,
    METERS_PER_MESSAGE,
    REPLY_FLAG,
    SLOTS_PER_MESSAGE,
    VERSION,
    Command,
    Header,
    Identity,
    Meter,
    Schedule,
    Status,
    TagState,
)

DEFAULT_ATTEMPTS = 8
# A port that never stops talking must not hold up a request for ever.
_MAX_BYTES_PER_ATTEMPT = 1024
_Body = TypeVar("_Body")


class ByteStream(Protocol):
    """A serial line. Its methods raise `OSError` when the line is gone."""

    def write(self, data: bytes) -> None: ...

    def read(self) -> bytes:
        """Return the bytes that have arrived, or nothing once the line's own timeout has passed."""
        ...

    def close(self) -> None: ...


class TagError(BenchError):
    """A tag is unreachable, or answers in a way that the host cannot use."""


class TagSilentError(TagError):
    """The line works, but no reply came."""


class TagRefusedError(TagError):
    def __init__(self, message: str, status: int) -> None:
        super().__init__(message)
        self.status = status


class TagLink:
    """Sends a request until its reply arrives. `name` says which tag or port a message is about."""

    def __init__(self, stream: ByteStream, name: str) -> None:
        self.name = name
        self.retries = 0
        self._stream = stream
        self._deframer = framing.Deframer()
        self._sequence = 0
        self._identity: Identity | None = None

    def hello(self, attempts: int = DEFAULT_ATTEMPTS) -> Identity:
        body = self.request(Command.HELLO, attempts=attempts)
        try:
            identity = self._parse(Identity.unpack, body)
        except LookupError:
            raise TagError(f"{self.name}: its front end is new to this backbench; upgrade that") from None
        levels = identity.rc_levels
        has_levels = levels and list(levels) == sorted(set(levels)) and 0 < levels[0] <= levels[-1] <= 1
        has_pulses = all(0 < share <= 1 for share in identity.pulse_shares)
        scales = (identity.clock_hz, identity.adc_bits, identity.adc_full_scale_v, identity.load_ohm)
        if not (has_levels and has_pulses and all(scales)) or identity.max_slots < GUARANTEED_SLOTS:
            raise TagError(f"{self.name}: its handshake is impossible; check its firmware: {identity}")
        self._identity = identity
        return identity

    def stage(self, schedule: Schedule) -> None:
        try:
            self.request(Command.STAGE, schedule.header.pack())
        except TagRefusedError as refusal:
            raise TagRefusedError(f"{refusal}{self._tone_hint(schedule.header)}", refusal.status) from None
        for first in range(0, len(schedule.slots), SLOTS_PER_MESSAGE):
            slots = b"".join(slot.pack() for slot in schedule.slots[first : first + SLOTS_PER_MESSAGE])
            self.request(Command.STAGE_SLOTS, bytes([schedule.header.schedule_id, first]) + slots)

    def commit(self, schedule: Schedule) -> None:
        self.request(Command.COMMIT, struct.pack("<BH", schedule.header.schedule_id, schedule.crc))

    def state(self) -> TagState:
        return self._parse(TagState.unpack, self.request(Command.STATUS))

    def read_meters(self, schedule: Schedule) -> list[Meter]:
        meters: list[Meter] = []
        for first in range(0, len(schedule.slots), METERS_PER_MESSAGE):
            count = min(METERS_PER_MESSAGE, len(schedule.slots) - first)
            body = self.request(Command.READ, bytes([schedule.header.schedule_id, first, count]))
            meters += self._parse(Meter.unpack_all, body)
        if len(meters) != len(schedule.slots):
            raise TagError(f"{self.name}: it sent {len(meters)} meters for {len(schedule.slots)} slots")
        return meters

    def stop(self) -> None:
        self.request(Command.STOP)

    def set_id(self, tag_id: int) -> None:
        self.request(Command.SET_ID, bytes([tag_id]))

    def close(self) -> None:
        self._stream.close()

    def request(self, command: int, body: bytes = b"", attempts: int = DEFAULT_ATTEMPTS) -> bytes:
        """Return the body of the reply. Repeats keep their sequence number, so a late reply still counts."""
        self._sequence = (self._sequence + 1) % 256
        request = framing.encode(bytes([VERSION, self._sequence, command]) + body)
        for _ in range(attempts):
            try:
                self._stream.write(request)
                reply = self._await_reply(command)
            except OSError as error:
                cause = f"the serial line failed: {error}; was it unplugged?"
                raise TagError(f"{self.name}: {cause}") from error
            if reply is not None:
                return self._accept(command, reply)
            self.retries += 1
        raise TagSilentError(f"{self.name}: no reply to {_label(Command, command)} in {attempts} attempts")

    def _tone_hint(self, header: Header) -> str:
        board = self._identity
        longest_ticks = max(header.tone0_half_period_ticks, header.tone1_half_period_ticks)
        if board is None or 2 * longest_ticks * board.min_tone_hz <= board.clock_hz:
            return ""
        return f" (its {board.front_end} front end needs tones of {board.min_tone_hz / 1e3:g} kHz or more)"

    def _await_reply(self, command: int) -> bytes | None:
        expected = bytes([self._sequence, command | REPLY_FLAG])
        received = 0
        while received < _MAX_BYTES_PER_ATTEMPT and (data := self._stream.read()):
            received += len(data)
            for message in self._deframer.feed(data):
                if len(message) >= 4 and message[1:3] == expected:
                    return message
        return None

    def _accept(self, command: int, reply: bytes) -> bytes:
        version, status = reply[0], reply[3]
        if version != VERSION:
            raise TagError(
                f"{self.name}: it speaks protocol {version} and this backbench speaks {VERSION}; "
                "flash the matching firmware"
            )
        if status != Status.DONE:
            reason = _label(Status, status).lower().replace("_", " ")
            hint = " (it may have been reset)" if status == Status.NO_SUCH_SCHEDULE else ""
            raise TagRefusedError(
                f"{self.name}: it refused {_label(Command, command)}: {reason}{hint}", status
            )
        return reply[4:]

    def _parse(self, unpack: Callable[[bytes], _Body], body: bytes) -> _Body:
        try:
            return unpack(body)
        except struct.error:
            raise TagError(f"{self.name}: a reply has the wrong length, {len(body)} bytes") from None


def _label(names: type[Command] | type[Status], code: int) -> str:
    return next((member.name for member in names if member == code), f"code {code}")
