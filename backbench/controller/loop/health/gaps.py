"""The fault that keeps tags from sync: the oscillator's leakage in the delimiter's gaps."""

from __future__ import annotations

from backbench.common.units import to_dbm
from backbench.controller.loop.health.evidence import Evidence, Suspect
from backbench.controller.loop.scoring import OSCILLATOR_LEAKAGE

_SPARE_DB = 3.0


def oscillator_leakage(evidence: Evidence) -> Suspect | None:
    flooding_db, transmitter = dict(evidence.watch.flooding_db), evidence.transmitter
    is_shallow = transmitter is not None and transmitter.has_shallow_gaps(evidence.air)
    excess_db = max((one or 0.0 for one in flooding_db.values()), default=0.0)
    if not excess_db and not is_shallow:
        return None

    def floods(tag: int) -> bool:
        """A detector that follows the carrier's level is not helped by less gain, and then no tag hears."""
        is_marginal = flooding_db.get(tag) == 0
        return bool(flooding_db.get(tag)) or (is_shallow and (is_marginal or not evidence.cascades))

    level, remedies = "", []
    if is_shallow and transmitter:
        depth_db = transmitter.gap_depth_db(evidence.air)
        level = f" with {to_dbm(transmitter.oscillator_w):.0f} dBm, {depth_db:.0f} dB under the peak"
        remedies.append("restart the radio, so that it calibrates its transmitter")
    if excess_db:
        by = f"by {excess_db + _SPARE_DB:.0f} dB"
        remedies += [f"raise the tags' detector thresholds {by}", f"lower limits.antenna_peak_dbm {by}"]
    else:
        remedies.append("raise the tags' detector thresholds to about 15 dB under the delimiter")
    return Suspect(
        OSCILLATOR_LEAKAGE,
        f"it fills the delimiter's gaps{level}, and holds tags' detectors on; {', or '.join(remedies)}",
        False,
        {"no sync": floods},
    )
