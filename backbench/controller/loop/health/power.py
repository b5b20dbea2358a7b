"""The two faults that keep power from the tags: the receiver's limit, and an amplifier's compression."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from backbench.common.units import from_db, to_db, to_dbm
from backbench.controller.air.exchange import Air
from backbench.controller.air.limits import PowerLimits
from backbench.controller.loop.health.evidence import Evidence, Suspect
from backbench.controller.loop.posing import Situation
from backbench.controller.loop.scoring import COMPRESSION, RECEIVER_LIMIT
from backbench.controller.sounding.transmitter import Transmitter

_SPARE_ATTENUATION_DB = 0.5  # for the leakage's drift
_AT_LIMIT = 0.98
_HELD_DB = 0.5
_DEAFENING_DB = (
    6.0  # A delimiter has far more to spare than a harvester, so less would not explain lost sync.
)
_FAULTY_LOSS_DB = 0.5
_HARMLESS_LOSS_DB = 0.25


def receiver_excess_db(air: Air) -> float:
    """Return how far the worst beam that the other limits allow would leak over the receiver's limit."""
    limits = air.front_end.beam_limits
    free = replace(limits, receiver_w=np.inf)
    beams = (
        free.strongest(one) for row in limits.leakage for one in (row.conj(), np.exp(-1j * np.angle(row)))
    )
    return to_db(max(float(np.abs(limits.leakage @ beam).max()) ** 2 for beam in beams) / limits.receiver_w)


def attenuation_advice(air: Air) -> str:
    more_db = math.ceil(receiver_excess_db(air) + _SPARE_ATTENUATION_DB)
    total_db = air.config.radio.rx_attenuation_db + more_db
    return (
        f"add {more_db} dB of attenuation before each receiver and set radio.rx_attenuation_db to "
        f"{total_db:g}, or move the antennas apart"
    )


def receiver_limit(evidence: Evidence) -> Suspect | None:
    air, intent = evidence.air, evidence.intent
    if (excess_db := receiver_excess_db(air)) <= 0:
        return None
    held, key = air.front_end.beam_limits, "limits.rx_input_dbm"
    free = replace(held, receiver_w=np.inf)

    def starves(tag: int) -> bool:
        if tag not in evidence.cascades:
            return False
        now_w, mended_w = evidence.input_w(tag, held), evidence.input_w(tag, free)
        return to_db(mended_w / now_w) > _HELD_DB and evidence.would_wake(tag, now_w, mended_w)

    def silences(tag: int) -> bool:
        """A tag is out of reach by itself if the others get all that they need."""
        lost = evidence.situation.estimate.causes if evidence.situation else ()
        others = (one for one in evidence.cascades if one != tag)
        return excess_db > _DEAFENING_DB and (not evidence.cascades or any(lost[one] for one in others))

    is_binding = intent is not None and any(
        held.loads(slot.tx_beam[:, None])[key] > _AT_LIMIT for slot in intent.plan.slots
    )
    stated_w = PowerLimits.of(air.config, held.leakage).receiver_w
    limit = key if held.receiver_w > stated_w / 2 else "the receiver's full scale"
    return Suspect(
        RECEIVER_LIMIT,
        f"{limit} holds the power down by up to {excess_db:.1f} dB; {attenuation_advice(air)}",
        is_binding,
        {"unpowered": starves, "no sync": silences, "too weak": silences},
        lambda situation: replace(situation, limits=replace(situation.limits, receiver_w=np.inf)),
    )


def compression(evidence: Evidence) -> Suspect | None:
    if (transmitter := evidence.transmitter) is None:
        return None
    losses_db = transmitter.losses_db[:, -1]
    faulty = np.flatnonzero(losses_db > np.maximum(_FAULTY_LOSS_DB, 2 * transmitter.doubts_db)).tolist()
    if not faulty:
        return None
    worst = max(faulty, key=lambda antenna: losses_db[antenna])
    loss, limits = from_db(float(losses_db[worst])), evidence.air.front_end.beam_limits
    peak_dbm = math.floor(2 * min(_linear_up_to_dbm(transmitter, antenna) for antenna in faulty)) / 2
    names = ", ".join(f"TX{antenna + 1}" for antenna in faulty)

    def starves(tag: int) -> bool:
        """The pilots were compressed too, so the cascade errs low."""
        input_w = evidence.input_w(tag, limits) if tag in evidence.cascades else 0.0
        return evidence.would_wake(tag, input_w / loss, input_w * np.sqrt(loss))

    def mend(situation: Situation) -> Situation:
        estimate = situation.estimate
        return replace(situation, estimate=replace(estimate, h_forward=estimate.h_forward * np.sqrt(loss)))

    return Suspect(
        COMPRESSION,
        f"the gain of {names} falls by {'up to ' * (len(faulty) > 1)}{losses_db[worst]:.1f} dB "
        f"at {to_dbm(float(transmitter.asked_w[worst, -1])):.1f} dBm; set limits.antenna_peak_dbm to "
        f"{peak_dbm:g} or less, or use an amplifier with more headroom",
        True,
        {"unpowered": starves},
        mend,
    )


def _linear_up_to_dbm(transmitter: Transmitter, antenna: int) -> float:
    asked_dbm = to_dbm(transmitter.asked_w[antenna])
    return float(np.interp(_HARMLESS_LOSS_DB, transmitter.losses_db[antenna], asked_dbm))
