"""Messages on the serial line: CRC, COBS and zero delimiters. See docs/reference/protocol.md."""

from __future__ import annotations

import binascii

from cobs import cobs

MAX_MESSAGE_BYTES = 72
CRC_BYTES = 2
_MAX_ENCODED_BYTES = MAX_MESSAGE_BYTES + 1


def crc16(data: bytes) -> int:
    """CRC-16/CCITT-FALSE."""
    return binascii.crc_hqx(data, 0xFFFF)


def with_crc(data: bytes) -> bytes:
    return data + crc16(data).to_bytes(CRC_BYTES, "little")


def has_good_crc(data: bytes) -> bool:
    return with_crc(data[:-CRC_BYTES]) == data


def encode(message: bytes) -> bytes:
    """Return the bytes that carry a message. The leading zero ends any garbage before it."""
    return b"\0" + bytes(cobs.encode(with_crc(message))) + b"\0"


class Deframer:
    """Turns a byte stream, cut anywhere, into the messages whose CRC holds."""

    def __init__(self) -> None:
        self._pending = b""

    def feed(self, data: bytes) -> list[bytes]:
        *chunks, pending = (self._pending + data).split(b"\0")
        self._pending = pending[: _MAX_ENCODED_BYTES + 1]  # Enough to know that it is too long.
        return [message for chunk in chunks if (message := _decode(chunk))]


def _decode(chunk: bytes) -> bytes | None:
    if len(chunk) > _MAX_ENCODED_BYTES:
        return None
    try:
        decoded = bytes(cobs.decode(chunk))
    except cobs.DecodeError:
        return None
    return decoded[:-CRC_BYTES] if has_good_crc(decoded) else None
