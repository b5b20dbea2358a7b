"""Names the bench's faults in a round's record, in place of the causes that would blame a tag."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

from backbench.controller.loop.health.evidence import Evidence, Suspect
from backbench.controller.loop.health.gaps import oscillator_leakage
from backbench.controller.loop.health.noise import interference, leakage_noise
from backbench.controller.loop.health.power import compression, receiver_limit
from backbench.controller.loop.intent import decide
from backbench.controller.loop.posing import Situation
from backbench.controller.loop.scoring import explained
from backbench.controller.store.records import Round
from backbench.solver import InfeasibleError

# Where two could explain a trouble, the one with the more direct evidence comes first.
_DIAGNOSES = (oscillator_leakage, interference, receiver_limit, leakage_noise, compression)


def with_blame(record: Round, evidence: Evidence, miss: InfeasibleError | None) -> Round:
    """`miss` is why the round has no plan."""
    suspects = [suspect for diagnose in _DIAGNOSES if (suspect := diagnose(evidence))]
    if not suspects:
        return record
    culprits = {
        tag: [one for one in suspects if one.accounts_for(row.cause, tag)][:1]
        for tag, row in enumerate(record.tags)
    }
    unplanned = [tag for tag, row in enumerate(record.tags) if row.cause == "unserved"]
    is_unsolved = miss is not None and miss.constraint != "sounding"
    in_the_way: Sequence[Suspect] = ()
    if evidence.situation and (unplanned or is_unsolved):
        in_the_way, served = _in_the_way(evidence.situation, suspects, unplanned)
        named = [miss.tag] if miss and miss.tag is not None else []
        culprits |= {tag: list(in_the_way) for tag in (*unplanned, *named) if tag in served}
    for tag, link in evidence.links.items():
        # The solver names only the tag that is worst off, and is not asked at all if a tag was lost.
        if evidence.intent is None and not record.tags[tag].cause and not culprits[tag] and not link.decodes:
            culprits[tag] = [one for one in suspects if one.mend and evidence.decodes_after(one.mend, tag)][
                :1
            ]
    rows = tuple(
        replace(row, cause=culprits[tag][0].kind) if culprits[tag] else row
        for tag, row in enumerate(record.tags)
    )
    blamed = {one.kind for ones in (in_the_way, *culprits.values()) for one in ones}
    faults = {one.kind: one.message for one in suspects if one.is_evident or one.kind in blamed}
    record = replace(record, tags=rows, bench_faults=faults or None)
    if miss and in_the_way:
        return replace(record, reason=f"{' and '.join(one.kind for one in in_the_way)}: {miss}")
    if miss and not is_unsolved:
        return replace(record, reason=explained(evidence.air.config, [row.cause for row in rows]))
    spoiler = next((one for one in suspects if one.spoils_captures and one.kind in faults), None)
    if spoiler and record.status == "invalid" and not any(row.cause == "overflow" for row in rows):
        return replace(record, reason=f"{spoiler.kind}: {record.reason}")
    return record


def _in_the_way(
    situation: Situation, suspects: Sequence[Suspect], unplanned: Sequence[int]
) -> tuple[Sequence[Suspect], set[int]]:
    """Return the fewest flaws without which a plan would serve more tags, and the tags that it serves."""
    mendable = [one for one in suspects if one.mend]
    for count in range(1, len(mendable) + 1):
        for chosen in combinations(mendable, count):
            served = _served(situation, chosen)
            if served.intersection(unplanned) if unplanned else served:
                return chosen, served
    return (), set()


def _served(situation: Situation, mended: Sequence[Suspect]) -> set[int]:
    for one in mended:
        situation = one.mend(situation) if one.mend else situation
    # Another method may fail for reasons of its own, and a user's policy is not ours to call twice.
    try:
        return {slot.tag for slot in decide(situation, "joint", None).plan.slots}
    except InfeasibleError:
        return set()
