"""A tag's row in the log, built up from what was sounded, what was planned and what was measured."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from backbench.common.units import ComplexArray, from_db, to_db
from backbench.controller.air.frame import Window
from backbench.controller.air.receiver import SlotReading
from backbench.controller.config import Config
from backbench.controller.sounding.estimate import Estimate
from backbench.controller.store.records import TagRound
from backbench.firmware_interface.messages import Identity, Meter
from backbench.solver import Evaluation, Plan

# Below this, noise alone can spoil every packet: phase noise that lies along the echo counts double.
_DECODABLE_SINR = from_db(15.0)
# At the rate cap no margin helps: the slot is just long enough, within the solver's tolerance.
_RATE_SHARE = 1 - 1e-5

CAUSE_ADVICE = {
    "no sync": "it hears no delimiter; check its detector or sync wire; it may be too far, or too near",
    "too weak": "its echo is lost in the noise; check its antenna and RF switch, or move it closer",
    "unpowered": "its harvester reads too little even at full power; move it closer, or check its curve",
    "unreadable": "its harvester reading is saturated at every level; check its curve, load and ADC range",
    "clipped": "the receiver clipped; add attenuation, or raise radio.rx_headroom_db",
    "overflow": "the radio dropped samples; lower radio.sample_rate_hz, or use a faster link",
    "bad CRC": "its echo is strong but its packets are wrong; look for interference, or check its firmware",
    "unserved": "the plan could not meet its needs along with the others'",
}


def _gain_db(channel: ComplexArray) -> float | None:
    return to_db(float(np.linalg.norm(channel)) ** 2) if channel.any() else None


def with_sounding(row: TagRound, estimate: Estimate, tag: int, clock_ratio: float) -> TagRound:
    cause = estimate.causes[tag]
    return replace(
        row,
        forward_gain_db=_gain_db(estimate.h_forward[tag]),
        backward_gain_db=_gain_db(estimate.h_backward[tag]),
        curve_error_db=estimate.curve_errors_db[tag],
        clock_error=None if cause == "no sync" else clock_ratio - 1,
        cause=cause,
    )


def with_plan(
    row: TagRound, config: Config, plan: Plan, position: int, expected: Evaluation, windows: Sequence[Window]
) -> TagRound:
    slot, (*waits, own) = plan.slots[position], windows
    tag = config.tags[slot.tag]
    waited_s = sum(window.duration_s for window in waits)
    return replace(
        row,
        position=position,
        start_s=own.start_s,
        duration=slot.duration,
        rc=slot.rc,
        tx_power_w=slot.tx_power_w,
        sinr_db_planned=to_db(float(expected.sinr[slot.tag])) if expected.sinr[slot.tag] else None,
        rate_planned=float(expected.rate[slot.tag]),
        harvested_j_planned=float(expected.harvested_j[slot.tag]) * config.usable_s,
        recycled_j_planned=float(expected.harvested_recycled_j[slot.tag]) * config.usable_s,
        consumed_j=own.duration_s * tag.backscatter_power_w + waited_s * tag.standby_power_w,
    )


def with_meters(
    row: TagRound, board: Identity, windows: Sequence[Window], meters: Sequence[Meter]
) -> TagRound:
    """A clipped meter gives a lower bound, which can show that a need was met but not that it was missed."""
    if not meters or not all(meter.samples for meter in meters):
        return replace(row, cause="no sync")
    powers_w = [board.harvested_w(meter) or 0.0 for meter in meters]
    harvested_j = float(np.dot(powers_w, [window.duration_s for window in windows]))
    is_clipped = any(meter.clipped_samples for meter in meters)
    is_met = harvested_j >= (row.consumed_j or 0)
    return replace(
        row,
        harvested_j_measured=harvested_j,
        energy_met=is_met if is_met or not is_clipped else None,
        meter_clipped=is_clipped,
        packets_sent=meters[-1].packets,
    )


def with_echo(row: TagRound, config: Config, reading: SlotReading) -> TagRound:
    sinr, duration, plan = reading.sinr, row.duration or 0.0, config.plan
    min_rate = next(tag.min_rate for tag in config.tags if tag.id == row.tag)
    usable_rate = min(np.log2(1 + (sinr or 0) / from_db(plan.sinr_gap_db)), plan.rate_cap or np.inf)
    cause = row.cause
    if not reading.packets.good and cause is None:
        cause = "bad CRC" if (sinr or 0) >= _DECODABLE_SINR else "too weak"
    return replace(
        row,
        sinr_db_measured=None if sinr is None else to_db(sinr),
        rate_measured=None if sinr is None else float(duration * np.log2(1 + sinr)),
        rate_met=bool(duration * usable_rate >= min_rate * _RATE_SHARE),
        goodput_bps=reading.packets.good * 8 * config.air.payload_bytes / config.air.frame_s,
        packets_good=reading.packets.good,
        packets_bad=reading.packets.bad,
        cause=cause,
    )


def measured_efficiency(rows: Sequence[TagRound], config: Config) -> float | None:
    """Return the paper's efficiency in bit/Hz/J. A tag whose echo was not heard adds cost but no rate."""
    if all(row.rate_measured is None for row in rows):
        return None
    radiated_w = sum((row.duration or 0) * (row.tx_power_w or 0) for row in rows)
    consumed_w = sum(row.consumed_j or 0 for row in rows) / config.usable_s
    return sum(row.rate_measured or 0 for row in rows) / (radiated_w + consumed_w)
