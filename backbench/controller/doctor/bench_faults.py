"""One line for each fault that a bench can have: its figure where all is well, and else the diagnosis."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from backbench.common.units import to_dbm
from backbench.controller.doctor.finding import Finding
from backbench.controller.loop import scoring
from backbench.controller.loop.health import noise, power
from backbench.controller.loop.health.evidence import Evidence

_UNMEASURED = (False, "not measured, as the transmitter's check could not be captured")


def check_bench(evidence: Evidence, faults: Mapping[str, str]) -> Iterator[Finding]:
    """`faults` are those of the round that the evidence comes from."""
    yield _check_isolation(evidence)
    checks = (
        ("noise", scoring.LEAKAGE_NOISE, _noise),
        ("amplifier", scoring.COMPRESSION, _amplifier),
        ("other radios", scoring.INTERFERENCE, _other_radios),
        ("delimiter", scoring.OSCILLATOR_LEAKAGE, _delimiter),
    )
    for part, kind, describe in checks:
        if kind in faults:
            yield Finding("FAIL", part, f"{kind}: {faults[kind]}")
        else:
            is_well, text = describe(evidence)
            yield Finding("ok" if is_well else "note", part, text)


def _check_isolation(evidence: Evidence) -> Finding:
    """This fails even while today's plan stays under the limit, as a tag that moves may need more."""
    input_dbm = to_dbm(power.worst_leakage_w(evidence.air)) - evidence.air.config.radio.rx_attenuation_db
    isolation_db = noise.isolation_db(evidence)
    text = f"{isolation_db:.1f} dB at worst; at full power up to {input_dbm:.1f} dBm reaches the radio"
    if suspect := power.receiver_limit(evidence):
        return Finding("FAIL", "isolation", f"{text}; {suspect.kind}: {suspect.message}")
    return Finding("ok", "isolation", text)


def _noise(evidence: Evidence) -> tuple[bool, str]:
    if (noise_dbc_hz := noise.phase_noise_dbc_hz(evidence)) is None:
        return _UNMEASURED
    floor = f"the receiver's floor is {to_dbm(evidence.watch.floor_w_per_hz):.0f} dBm/Hz at its antennas"
    if noise_dbc_hz < noise.LEAST_DBC_HZ:
        return True, f"the leakage's phase noise is too low to measure; {floor}"
    text = f"the leakage has {noise_dbc_hz:.0f} dBc/Hz of phase noise; {floor}"
    if noise_dbc_hz > noise.NOISY_DBC_HZ:
        return False, f"{text}; that much phase noise shortens the range"
    return True, text


def _amplifier(evidence: Evidence) -> tuple[bool, str]:
    if (transmitter := evidence.transmitter) is None:
        return _UNMEASURED
    loss_db = float((transmitter.losses_db[:, -1] + transmitter.doubts_db).max())
    top_dbm = to_dbm(float(transmitter.asked_w[:, -1].min()))
    text = f"its gain holds to within {max(loss_db, 0.1):.1f} dB up to {top_dbm:.1f} dBm"
    return (True, text) if transmitter.is_sure else (False, f"{text}; noise hides any more than that")


def _other_radios(evidence: Evidence) -> tuple[bool, str]:
    if heard := evidence.watch.interference:
        return False, f"{heard}; the tags' echoes are far stronger"
    return True, "none was heard on the tags' tones"


def _delimiter(evidence: Evidence) -> tuple[bool, str]:
    if (transmitter := evidence.transmitter) is None:
        return _UNMEASURED
    text = (
        f"the oscillator leaks into its gaps {transmitter.gap_depth_db(evidence.air):.0f} dB under the peak"
    )
    if transmitter.has_shallow_gaps(evidence.air):
        return False, f"{text}; a tag that comes closer may lose sync"
    return True, text
