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

_KEY = "limits.rx_input_dbm"
_SPARE_ATTENUATION_DB = 0.5  # for the leakage's drift
_AT_LIMIT = 0.98
_HELD_DB = 0.5
_DEAFENING_DB = (
    6.0  # A delimiter has far more to spare than a harvester, so less would not explain lost sync.
)
_FAULTY_LOSS_DB = 0.5
_HARMLESS_LOSS_DB = 0.25


def worst_leakage_w(air: Air) -> float:
    """Return the most that a beam within the other limits would bring to a receive antenna."""
    limits = air.front_end.beam_limits
    free = replace(limits, receiver_w=np.inf)
    beams = (
        free.strongest(one) for row in limits.leakage for one in (row.conj(), np.exp(-1j * np.angle(row)))
    )
    return max(float(np.abs(limits.leakage @ beam).max()) ** 2 for beam in beams)


def _receiver_limit_w(air: Air) -> tuple[str, float]:
    """The converter's range counts only at the lowest gain: until then the loop makes room by itself."""
    front_end = air.front_end
    stated_w, held_w = (
        PowerLimits.of(air.config, front_end.leakage).receiver_w,
        front_end.beam_limits.receiver_w,
    )
    if front_end.is_rx_gain_lowest and to_db(stated_w / held_w) > _HELD_DB:
        return "the receiver's full scale", held_w
    return _KEY, stated_w


def _attenuation_advice(air: Air, excess_db: float) -> str:
    more_db = math.ceil(excess_db + _SPARE_ATTENUATION_DB)
    total_db = air.config.radio.rx_attenuation_db + more_db
    return (
        f"add {more_db} dB of attenuation before each receiver and set radio.rx_attenuation_db to "
        f"{total_db:g}, or move the antennas apart"
    )


def receiver_limit(evidence: Evidence) -> Suspect | None:
    air, intent = evidence.air, evidence.intent
    limit, limit_w = _receiver_limit_w(air)
    if (excess_db := to_db(worst_leakage_w(air) / limit_w)) <= 0:
        return None
    held = air.front_end.beam_limits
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
        held.loads(slot.tx_beam[:, None])[_KEY] > _AT_LIMIT for slot in intent.plan.slots
    )
    return Suspect(
        RECEIVER_LIMIT,
        f"{limit} holds the power down by up to {excess_db:.1f} dB; {_attenuation_advice(air, excess_db)}",
        is_binding,
        {"unpowered": starves, "no sync": silences, "too weak": silences},
        lambda situation: replace(situation, limits=replace(situation.limits, receiver_w=np.inf)),
    )


def compression(evidence: Evidence) -> Suspect | None:
    if (transmitter := evidence.transmitter) is None:
        return None
    losses_db = transmitter.losses_db[:, -1]
    faulty = np.flatnonzero(losses_db > _FAULTY_LOSS_DB).tolist()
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
