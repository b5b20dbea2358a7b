"""The checks of `--rf`: a round is sounded and planned as in a run, but its data frames are not sent."""

from __future__ import annotations

from collections.abc import Iterator

from backbench.common.errors import BackbenchError
from backbench.controller.bench.backend import Backend, open_bench
from backbench.controller.config import Config
from backbench.controller.doctor.bench_faults import check_bench
from backbench.controller.doctor.finding import Finding, failures
from backbench.controller.doctor.tags_on_air import check_tag
from backbench.controller.loop.health.evidence import Evidence
from backbench.controller.loop.loop import Loop
from backbench.controller.store.records import Round

_TRIES = 3


def check_on_air(config: Config, backend: Backend = "hardware") -> Iterator[Finding]:
    try:
        with open_bench(config, backend) as bench:
            loop = Loop(bench, config)
            loop.method = "joint"  # The bench is on trial here, and not a user's policy.
            record, evidence = _rehearse(loop)
            loop.rest()
    except BackbenchError as error:
        yield from failures("on air", error)
        return
    spent = loop.air.books.total
    sent = f"{spent.joules * 1e3:.3g} mJ in {spent.seconds:.2g} s"
    yield Finding("ok", "on air", f"it sent {sent}, within the limits; the radio is muted")
    findings = list(check_bench(evidence, record.bench_faults or {}))
    if evidence.situation:
        for tag, row in enumerate(record.tags):
            findings += check_tag(tag, row, evidence)
    yield from findings
    if record.status == "invalid":
        yield Finding("FAIL", "on air", record.reason or "")
    elif record.reason and not any(finding.is_failure for finding in findings):
        yield Finding("FAIL", "plan", record.reason)


def _rehearse(loop: Loop) -> tuple[Round, Evidence]:
    """A fade or a burst may hide a tag for a moment, so the try that found out the most counts."""
    tries = []
    for index in range(_TRIES):
        tries.append(loop.rehearse(index))
        record, evidence = tries[-1]
        is_complete = record.status != "invalid" and len(evidence.links) == len(record.tags)
        if is_complete and (record.status == "ok" or not evidence.watch.interference):
            break
    return max(reversed(tries), key=lambda one: (one[0].status == "ok", len(one[1].links)))
