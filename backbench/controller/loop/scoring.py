"""A tag's row in the log, built up from what was sounded, what was planned and what was measured."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from backbench.common.units import ComplexArray, from_db, to_db
from backbench.controller.air.frame import Window
from backbench.controller.air.receiver import SlotReading
from backbench.controller.air.repeats import Heard
from backbench.controller.config import Config
from backbench.controller.loop.data_frame import own_window
from backbench.controller.sounding.estimate import Estimate
from backbench.controller.sounding.lag import mean_decay
from backbench.controller.store.records import TagRound
from backbench.firmware_interface.messages import Identity, Meter
from backbench.solver import Evaluation, Plan, Slot

# Below this, noise alone can spoil every packet: phase noise that lies along the echo counts double.
_DECODABLE_SINR = from_db(15.0)
# At the rate cap no margin helps: the slot is just long enough, within the solver's tolerance.
_RATE_SHARE = 1 - 1e-5

CURVE_WARNING_DB = 1.0
SINR_ADVICE = (
    "its packets would not decode: move it closer, lower air.bit_rate_bps, or try air.combining: mvdr"
)

RECEIVER_LIMIT = "receiver limit"
LEAKAGE_NOISE = "leakage noise"
COMPRESSION = "compression"
INTERFERENCE = "interference"
OSCILLATOR_LEAKAGE = "oscillator leakage"
BENCH_FAULTS = (RECEIVER_LIMIT, LEAKAGE_NOISE, COMPRESSION, INTERFERENCE, OSCILLATOR_LEAKAGE)

CAUSE_ADVICE = {
    "no sync": "it hears no delimiter; check its detector or sync wire; it may be too far, or too near",
    "too weak": "its echo is lost in the noise; check its antenna and RF switch, or move it closer",
    "unpowered": "its harvester reads too little even at full power; move it closer, or check its curve",
    "unreadable": "its harvester reading is saturated at every level; check its curve, load and ADC range",
    "clipped": "the receiver clipped; add attenuation, or raise radio.rx_headroom_db",
    "overflow": "the radio dropped samples; lower radio.sample_rate_hz, or use a faster link",
    "bad CRC": "its echo is strong but its packets are wrong; look for interference, or check its firmware",
    "unserved": "it got no slot; a solver leaves out a tag whose needs it cannot meet along with the others'",
    **dict.fromkeys(BENCH_FAULTS, "this is a fault of the bench, not of the tag"),
}


def explained(config: Config, causes: Sequence[str | None]) -> str:
    """Return each tag's cause with its advice. Tags that one fault of the bench has hit share a clause."""
    clauses: dict[str | int, tuple[str, list[str]]] = {}
    for tag, cause in zip(config.tags, causes, strict=True):
        if cause:
            clauses.setdefault(cause if cause in BENCH_FAULTS else tag.id, (cause, []))[1].append(tag.label)
    return "; ".join(
        f"tag{'s' * (len(labels) > 1)} {', '.join(labels)}: {cause}: {CAUSE_ADVICE[cause]}"
        for cause, labels in clauses.values()
    )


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
    slot, own = plan.slots[position], own_window(windows)
    tag = config.tags[slot.tag]
    waited_s = sum(one.duration * config.usable_s + 2 * config.air.guard_s for one in plan.slots[:position])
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
    row: TagRound,
    board: Identity,
    windows: Sequence[Window],
    meters: Sequence[Meter],
    frames: int = 1,
    guard_s: float = 0.0,
) -> TagRound:
    """Take the mean of the metered frames.

    A clipped meter gives a lower bound, which can show that a need was met but not that it was missed.
    """
    if not meters or not all(meter.samples for meter in meters):
        return replace(row, cause="no sync")
    powers_w = [board.harvested_w(meter) or 0.0 for meter in meters]
    own = list(windows).index(own_window(windows))
    if row.harvester_lag_s and own < len(windows) - 1:
        harvested_j = _through_a_capacitor_j(powers_w, windows, row.harvester_lag_s, guard_s)
    else:
        harvested_j = float(np.dot(powers_w, [window.duration_s for window in windows]))
    is_clipped = any(meter.clipped_samples for meter in meters)
    is_met = harvested_j >= (row.consumed_j or 0)
    return replace(
        row,
        harvested_j_measured=harvested_j,
        energy_met=is_met if is_met or not is_clipped else None,
        meter_clipped=is_clipped,
        packets_sent=meters[own].packets // frames,
        metered_frames=frames,
    )


def _through_a_capacitor_j(
    powers_w: Sequence[float], windows: Sequence[Window], lag_s: float, guard_s: float
) -> float:
    """Return what the load took, plus what the capacitor gained. It holds the load's power times the lag.

    The first and the last window lie in silence, so they give that power at the edges of the beams.
    """
    before_s, *counted_s, after_s = (window.duration_s for window in windows)
    first_w = powers_w[0] / float(mean_decay(lag_s, -guard_s - before_s, -guard_s))
    last_w = powers_w[-1] / float(mean_decay(lag_s, guard_s, guard_s + after_s))
    load_j = float(np.dot(powers_w[1:-1], counted_s)) + guard_s * (first_w + last_w)
    counted_share = sum(counted_s) / (sum(counted_s) + 2 * guard_s)
    return max(load_j + lag_s * (last_w - first_w), 0.0) * counted_share


def with_echo(row: TagRound, config: Config, reading: SlotReading, frame_s: float | None = None) -> TagRound:
    payload_bits = 8 * (row.payload_bytes or config.air.least_payload_bytes)
    sinr, duration, plan = reading.sinr, row.duration or 0.0, config.plan
    min_rate = next(tag.min_rate for tag in config.tags if tag.id == row.tag)
    usable_rate = min(np.log2(1 + (sinr or 0) / from_db(plan.sinr_gap_db)), plan.rate_cap or np.inf)
    cause = row.cause
    if not reading.packets.good and not row.delivered_bits and cause is None:
        cause = "bad CRC" if (sinr or 0) >= _DECODABLE_SINR else "too weak"
    return replace(
        row,
        sinr_db_measured=None if sinr is None else to_db(sinr),
        rate_measured=None if sinr is None else float(duration * np.log2(1 + sinr)),
        rate_met=bool(duration * usable_rate >= min_rate * _RATE_SHARE),
        goodput_bps=reading.packets.good * payload_bits / (frame_s or config.air.frame_s),
        packets_good=reading.packets.good,
        packets_bad=reading.packets.bad,
        cause=cause,
    )


def with_repeats(row: TagRound, config: Config, heard: Heard, frame_s: float) -> TagRound:
    bits = heard.delivered_packets * 8 * (row.payload_bytes or 0)
    row = with_echo(
        replace(row, delivered_bits=bits, packets_heard=heard.heard_packets), config, heard.reading, frame_s
    )
    return replace(row, needs_met=row.energy_met if row.rate_met and bits else False)


def echo_phase_deg(estimate: Estimate, slot: Slot, heard: Heard) -> float | None:
    """Return the echo's phase against the leakage, from 0 to 180 degrees, at the first two antennas.

    The beam turns both, so what it adds to each is taken out: a new plan does not look like a moved tag.
    """
    forward, leakage = estimate.h_forward[slot.tag].conj(), estimate.leakage
    if heard.reading.sinr is None or not forward[0]:
        return None
    leaked = np.vdot(leakage @ slot.tx_beam, heard.leaked) * leakage[0, 0]
    turn = forward[0] * (forward @ slot.tx_beam).conj() * leaked.conj()
    return float(np.degrees(heard.echo_phase_rad + np.angle(turn)) % 180)


def measured_efficiency(rows: Sequence[TagRound], config: Config) -> float | None:
    """Return the paper's efficiency in bit/Hz/J. A tag whose echo was not heard adds cost but no rate."""
    if all(row.rate_measured is None for row in rows):
        return None
    radiated_w = sum((row.duration or 0) * (row.tx_power_w or 0) for row in rows)
    consumed_w = sum(row.consumed_j or 0 for row in rows) / config.usable_s
    return sum(row.rate_measured or 0 for row in rows) / (radiated_w + consumed_w)
