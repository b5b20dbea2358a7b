"""Each tag on the air: its sync, its echo and its harvester. The first that fails hides the others."""

from __future__ import annotations

from collections.abc import Iterator

from backbench.common.units import to_db
from backbench.controller.doctor.finding import Finding
from backbench.controller.loop.health.evidence import Evidence
from backbench.controller.loop.scoring import BENCH_FAULTS, CAUSE_ADVICE, CURVE_WARNING_DB, SINR_ADVICE
from backbench.controller.sounding.lag import QUICK_LAG_S
from backbench.controller.store.records import TagRound


def check_tag(tag: int, row: TagRound, evidence: Evidence) -> Iterator[Finding]:
    assert evidence.situation is not None
    air, lost = evidence.air, evidence.situation.estimate.causes[tag]
    name = f"tag {air.config.tags[tag].label}"

    def trouble(part: str, cause: str) -> Finding:
        if row.cause in BENCH_FAULTS:
            return Finding("note", part, f"{name}: not measured, because of the {row.cause} above")
        return Finding("FAIL", part, f"{name}: {cause}: {CAUSE_ADVICE[cause]}")

    if lost == "no sync":
        yield trouble("sync", lost)
        return
    clock = f"its clock is off by {air.clock_ratios[tag] - 1:+.2%}"
    yield Finding("ok", "sync", f"{name}: it hears the delimiter; {clock}")
    if tag not in evidence.links:
        yield trouble("echo", "too weak")
        return
    yield _check_echo(tag, row, evidence, name)
    yield trouble("harvester", lost) if lost else _check_harvester(row, name)


def _check_echo(tag: int, row: TagRound, evidence: Evidence, name: str) -> Finding:
    """The plan may do better than the matched beam, by steering its leakage away from the receiver."""
    link, loss_db = evidence.links[tag], -to_db(evidence.cascades[tag].gain ** 2)
    text = (
        f"{name}: {loss_db:.1f} dB of loss, there and back; its SINR is up to {to_db(link.sinr):.1f} dB "
        f"at {link.bit_rate_bps / 1e3:.3g} kbit/s, and packets need {to_db(link.needed_sinr):.1f} dB"
    )
    is_served = evidence.intent is not None and tag not in evidence.intent.plan.unserved
    if is_served or link.decodes:
        return Finding("ok", "echo", text)
    if row.cause in BENCH_FAULTS:
        return Finding("note", "echo", f"{text}; mend the bench first")
    return Finding("FAIL", "echo", f"{text}; {SINR_ADVICE}")


def _check_harvester(row: TagRound, name: str) -> Finding:
    lag = (
        f"{float(f'{row.harvester_lag_s * 1e3:.2g}'):g}"
        if row.harvester_lag_s
        else f"under {QUICK_LAG_S * 1e3:g}"
    )
    text = f"{name}: its time constant is {lag} ms"
    if (row.curve_error_db or 0) > CURVE_WARNING_DB:
        return Finding(
            "note", "harvester", f"{text}; it is {row.curve_error_db:.1f} dB off its curve; calibrate it"
        )
    return Finding("ok", "harvester", text)
