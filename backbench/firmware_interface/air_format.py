"""The delimiter and packet that tags and the access point agree on. See docs/reference/protocol.md."""

from __future__ import annotations

import struct
from dataclasses import dataclass
from typing import Self

from backbench.firmware_interface.framing import CRC_BYTES, crc16, with_crc

# Lengths of the carrier's runs, alternately on and off, starting and ending with on.
DELIMITER_RUNS_S = (200e-6, 100e-6, 100e-6, 300e-6, 200e-6, 100e-6, 200e-6)
DELIMITER_TOLERANCE_S = 35e-6
DELIMITER_S = sum(DELIMITER_RUNS_S)
TIME_ZERO_S = sum(DELIMITER_RUNS_S[:-1])

IDLE_BYTE = b"\xaa"
PACKET_OPENING = IDLE_BYTE + b"\x2d\xd4"
_PACKET_HEADER = struct.Struct("<BBH")


def packet_bits(payload_bytes: int) -> int:
    return 8 * (len(PACKET_OPENING) + _PACKET_HEADER.size + payload_bytes + CRC_BYTES)


@dataclass(frozen=True)
class Packet:
    """The header, which decides all other bytes of a packet."""

    tag_id: int
    schedule_id: int
    sequence: int

    def to_bytes(self, payload_bytes: int) -> bytes:
        header = _PACKET_HEADER.pack(self.tag_id, self.schedule_id, self.sequence % 2**16)
        state = crc16(header) | 1
        payload = bytearray()
        for _ in range(payload_bytes):
            state ^= (state << 7) & 0xFFFF
            state ^= state >> 9
            state ^= (state << 8) & 0xFFFF
            payload.append(state & 0xFF)
        return PACKET_OPENING + with_crc(header + payload)

    @classmethod
    def from_body(cls, body: bytes) -> Self:
        """Read the header from the bytes that follow the opening."""
        return cls(*_PACKET_HEADER.unpack_from(body))
