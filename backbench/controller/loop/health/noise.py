"""The two faults that drown the echoes: phase noise on the leakage, and other transmitters."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from backbench.common.units import from_db, to_db
from backbench.controller.air.interference import INTERFERENCE_ADVICE
from backbench.controller.loop.health.evidence import Evidence, Suspect
from backbench.controller.loop.health.power import worst_leakage_w
from backbench.controller.loop.posing import Situation
from backbench.controller.loop.reception import expect
from backbench.controller.loop.scoring import INTERFERENCE, LEAKAGE_NOISE

# Leakage noise sets the range of every bench, so only what exceeds these two counts against the bench.
_SOUND_PHASE_NOISE_DBC_HZ = -100.0
_SOUND_ISOLATION_DB = 25.0
NOISY_DBC_HZ = -95.0
LEAST_DBC_HZ = -140.0
_DROWNING_DB = 6.0
_HARMLESS_RATIO = from_db(-20.0)  # of interference to the weakest echo
_HIDING_RATIO = from_db(20.0)  # of the leakage at full power to what can hide a quiet delimiter
_RAISED = 4.0


def isolation_db(evidence: Evidence) -> float:
    return -to_db(float(np.abs(evidence.air.front_end.leakage).max()) ** 2)


def phase_noise_dbc_hz(evidence: Evidence) -> float | None:
    """The pilots are renewed most often, but only the transmitter's check is blind to interference."""
    if evidence.transmitter is None:
        return None
    checked = evidence.transmitter.phase_noise_per_hz
    if evidence.situation is None or evidence.watch.interference:
        return to_db(checked)
    piloted = evidence.situation.estimate.leakage_noise / evidence.air.config.air.top_bit_rate_bps
    return to_db(piloted if piloted < _RAISED * checked else checked)


def leakage_noise(evidence: Evidence) -> Suspect | None:
    if (noise_dbc_hz := phase_noise_dbc_hz(evidence)) is None:
        return None
    isolated_db, intent, config = isolation_db(evidence), evidence.intent, evidence.air.config
    excess_db = noise_dbc_hz - _SOUND_PHASE_NOISE_DBC_HZ + _SOUND_ISOLATION_DB - isolated_db
    if excess_db <= 0:
        return None
    is_noisy = noise_dbc_hz > NOISY_DBC_HZ

    def drowns(tag: int) -> bool:
        """Where every other tag is heard well, the noise is not what hides this one."""
        others = [link.spare for one, link in _as_pilots_are_heard(evidence).links.items() if one != tag]
        return excess_db > _DROWNING_DB and min(others, default=0.0) < from_db(_DROWNING_DB)

    def mend(situation: Situation) -> Situation:
        mended = situation.estimate.leakage_noise / from_db(excess_db)
        return replace(situation, estimate=replace(situation.estimate, leakage_noise=mended))

    has_slowed = intent is not None and any(
        intent.links[slot.tag].bit_rate_bps < config.air.top_bit_rate_bps for slot in intent.plan.slots
    )
    remedies = ["check the radio's reference clock and supplies"] * is_noisy + ["move the antennas apart"]
    remedies += ["set air.combining to mvdr"] * (
        config.radio.rx_antennas > 1 and config.air.combining != "mvdr"
    )
    return Suspect(
        LEAKAGE_NOISE,
        f"the transmitter's phase noise of {noise_dbc_hz:.0f} dBc/Hz reaches the receiver through "
        f"{isolated_db:.0f} dB of isolation, and more power does not help; {', or '.join(remedies)}",
        is_noisy and has_slowed,
        {"too weak": drowns},
        mend,
    )


def _as_pilots_are_heard(evidence: Evidence) -> Evidence:
    """A combiner that nulls the leakage needs the tag's channel, so it cannot help to find the tag."""
    situation = evidence.situation
    if situation is None or situation.config.air.combining == "mrc":
        return evidence
    air = situation.config.air.model_copy(update={"combining": "mrc"})
    return replace(
        evidence, situation=replace(situation, config=situation.config.model_copy(update={"air": air}))
    )


def interference(evidence: Evidence) -> Suspect | None:
    if (heard := evidence.watch.interference) is None:
        return None
    intent, bandwidth_hz = evidence.intent, evidence.air.config.air.top_bit_rate_bps
    echoes_w = {
        slot.tag: slot.rc * expect(intent.estimate, slot.tag, slot.tx_beam, slot.rx_beam).echo_w
        for slot in (intent.plan.slots if intent else ())
        if intent
    }
    own_noise = (
        from_db(max(phase_noise_dbc_hz(evidence) or -np.inf, _SOUND_PHASE_NOISE_DBC_HZ)) * bandwidth_hz
    )
    floor_w = evidence.watch.floor_w_per_hz * bandwidth_hz
    estimate = evidence.situation.estimate if evidence.situation else None
    has_hit_pilots = estimate is None or (
        estimate.leakage_noise > _RAISED * own_noise
        or np.diag(estimate.noise_covariance_w).real.mean() > _RAISED * floor_w
    )

    leaked_w = min(worst_leakage_w(evidence.air), evidence.air.front_end.beam_limits.receiver_w)

    def spoils(tag: int) -> bool:
        return heard.in_band_w > _HARMLESS_RATIO * echoes_w.get(tag, 0.0)

    def mend(situation: Situation) -> Situation:
        known = situation.estimate
        quiet_w = (floor_w * np.eye(len(known.noise_covariance_w))).astype(complex)
        mended = replace(known, noise_covariance_w=quiet_w, leakage_noise=min(known.leakage_noise, own_noise))
        return replace(situation, estimate=mended)

    return Suspect(
        INTERFERENCE,
        f"{heard}; {INTERFERENCE_ADVICE}",
        not echoes_w or any(map(spoils, echoes_w)),
        {
            "bad CRC": spoils,
            "clipped": lambda _: heard.level_w > leaked_w / _HIDING_RATIO,
            "too weak": lambda tag: spoils(tag) if tag in echoes_w else bool(has_hit_pilots),
        },
        mend if has_hit_pilots else None,
        spoils_captures=heard.level_w > leaked_w / _HIDING_RATIO,
    )
