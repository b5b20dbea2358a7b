"""Finds a tag's packets in demodulated bits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from backbench.firmware_interface.air_format import PACKET_OPENING, Packet, packet_bits

_OPENING = np.unpackbits(np.frombuffer(PACKET_OPENING, np.uint8))
# The first bits of a slot may be lost to the clock recovery, so only the sync word is looked for.
_SYNC = _OPENING[8:]
_SYNC_ERRORS = 1


@dataclass(frozen=True)
class PacketCount:
    good: int
    bad: int  # those that name the tag and schedule, but whose CRC or payload is wrong


def count_packets(bits: NDArray[np.uint8], tag_id: int, schedule_id: int, payload_bytes: int) -> PacketCount:
    good, bad = find_packets(bits, tag_id, schedule_id, payload_bytes)
    return PacketCount(len(good), bad)


def find_packets(
    bits: NDArray[np.uint8], tag_id: int, schedule_id: int, payload_bytes: int
) -> tuple[frozenset[int], int]:
    """Return the good packets' sequence numbers, and the count of bad ones.

    A packet is good when all of it, CRC included, is what its header implies.
    """
    length = packet_bits(payload_bytes) - _OPENING.size + _SYNC.size
    if bits.size < length:
        return frozenset(), 0
    sync_errors = (sliding_window_view(bits, length)[:, : _SYNC.size] != _SYNC).sum(axis=1)
    good, bad = set(), 0
    for start in np.flatnonzero(sync_errors <= _SYNC_ERRORS):
        body = np.packbits(bits[start + _SYNC.size : start + length]).tobytes()
        packet = Packet.from_body(body)
        if (packet.tag_id, packet.schedule_id) != (tag_id, schedule_id):
            continue
        if PACKET_OPENING + body == packet.to_bytes(payload_bytes):
            good.add(packet.sequence)
        else:
            bad += 1
    return frozenset(good), bad
