"""Each tag's bit rate and payload, from its SINR and from the packets that it has lost."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from backbench.common.units import from_db
from backbench.controller.air.exchange import MAX_CLOCK_ERROR
from backbench.controller.air.frame import Link
from backbench.controller.config import Config
from backbench.controller.config.keys import PACKET_SLACK
from backbench.firmware_interface.air_format import packet_bits
from backbench.firmware_interface.messages import MAX_PAYLOAD_BYTES, Identity

_RATE_STEP = np.sqrt(2)
_PLANNED_PAYLOAD_BYTES = 8  # Under `auto`, slots are planned in these and then filled with longer packets.
_MEMORY = 0.7  # of earlier rounds' counts, from one round to the next
_WORST_LOSS = 0.9
_HIGH_LOSS = 0.1
_NEAR_FLOOR_SINR = from_db(19.0)  # Above this, more power would not have saved a lost packet.
_PENALTY_STEP_DB, _PENALTY_DECAY_DB, _MOST_PENALTY_DB = 1.0, 0.2, 4.0


@dataclass(frozen=True)
class Losses:
    """One tag's recent packets. Older ones count less."""

    heard: float = 0.0
    lost: float = 0.0
    bits: float = 0.0
    penalty_db: float = 0.0  # on the SINR that it is planned at

    @property
    def per_bit(self) -> float:
        if not self.lost:
            return 0.0
        return float(-np.log1p(-min(self.lost / self.heard, _WORST_LOSS)) * self.heard / self.bits)

    def faded(self) -> Losses:
        penalty_db = max(self.penalty_db - _PENALTY_DECAY_DB, 0.0)
        return Losses(self.heard * _MEMORY, self.lost * _MEMORY, self.bits * _MEMORY, penalty_db)

    def after(self, link: Link, heard: int, delivered: int, sinr: float) -> Losses:
        lost, bits = heard - delivered, heard * packet_bits(link.payload_bytes)
        step_db = _PENALTY_STEP_DB if lost > _HIGH_LOSS * heard and sinr < _NEAR_FLOOR_SINR else 0.0
        penalty_db = min(self.penalty_db + step_db, _MOST_PENALTY_DB)
        return Losses(self.heard + heard, self.lost + lost, self.bits + bits, penalty_db)


def link_to_plan(config: Config, board: Identity | None, spare_sinr: float) -> Link:
    """Return the fastest link for a tag that has this factor of SINR to spare at the top bit rate."""
    air, share_s = config.air, config.usable_s / len(config.tags) / PACKET_SLACK
    least_bps = max(air.least_bit_rate_bps, packet_bits(air.least_payload_bytes) / share_s)
    if board:
        least_bps = max(least_bps, board.clock_hz * (1 + MAX_CLOCK_ERROR) / np.iinfo(np.uint16).max)
    steps = np.ceil(-np.log(np.clip(spare_sinr, 1e-6, 1)) / np.log(_RATE_STEP))
    rate_bps = float(min(max(air.top_bit_rate_bps / _RATE_STEP**steps, least_bps), air.top_bit_rate_bps))
    if air.payload_bytes != "auto":
        return Link(rate_bps, air.payload_bytes)
    fitting = (share_s * rate_bps - packet_bits(0)) // 8
    return Link(rate_bps, int(np.clip(fitting, 1, _PLANNED_PAYLOAD_BYTES)))


def filling(config: Config, link: Link, slot_s: float, losses: Losses) -> Link:
    """Return the link whose whole packets should bring the most payload through this slot."""
    if config.air.payload_bytes != "auto":
        return link
    links = (replace(link, payload_bytes=size) for size in range(1, MAX_PAYLOAD_BYTES + 1))
    return max(links, key=lambda one: expected_bits(one, slot_s, losses))


def expected_bits(link: Link, slot_s: float, losses: Losses) -> float:
    """Return the payload that the whole packets of a slot should deliver."""
    bits = packet_bits(link.payload_bytes)
    packets = np.floor(slot_s * link.bit_rate_bps / PACKET_SLACK / bits + 1e-6)
    return float(8 * packets * link.payload_bytes * np.exp(-losses.per_bit * bits))


def has_short_slots(config: Config, links: Sequence[Link]) -> bool:
    """Say whether payloads are free, and an equal share of the frame is too short for a tag's longest one."""
    share_bits = config.usable_s / len(links) * min(link.bit_rate_bps for link in links) / PACKET_SLACK
    return config.air.payload_bytes == "auto" and share_bits < packet_bits(MAX_PAYLOAD_BYTES)
