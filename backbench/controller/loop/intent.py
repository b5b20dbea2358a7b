"""The round's second step: from what is known to a plan, its links, and what the bench should then show."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from backbench.common.errors import InputError
from backbench.common.units import ComplexArray, from_db, to_db
from backbench.controller.air.frame import Link
from backbench.controller.loop.links import expected_bits, filling, has_short_slots
from backbench.controller.loop.pace import LEAST_MARGIN_DB
from backbench.controller.loop.planning import forecast, make_plan, with_combiners
from backbench.controller.loop.posing import Situation
from backbench.controller.loop.scoring import explained
from backbench.controller.sounding.estimate import Estimate
from backbench.solver import Evaluation, InfeasibleError, Plan, Problem, Slot, evaluate
from backbench.solver.exact import NEEDS

# A tag's highest RC may not feed it, and others' needs bind too, so slower links are tried in turn.
_SPARES_DB = (3.0, 7.0, 12.0)
_REFITS = 4


@dataclass(frozen=True, eq=False)
class Intent:
    problem: Problem
    estimate: Estimate
    plan: Plan
    links: tuple[Link, ...]
    margin_db: float
    expected: Evaluation


def first_problem(situation: Situation, method: str = "joint") -> Problem:
    return _posed(situation, situation.links(_SPARES_DB[0]), method)


def decide(situation: Situation, method: str, warm_start: Plan | None) -> Intent:
    """Solve, or raise the `InfeasibleError` of the most modest attempt."""
    require_tags(situation)
    found: list[Intent] = []
    misses: list[InfeasibleError] = []
    for relaxed in _with_less_margin(situation):
        for links in dict.fromkeys(map(relaxed.links, _SPARES_DB)):
            try:
                found.append(_solved(relaxed, links, method, warm_start))
            except InfeasibleError as miss:
                misses.append(miss)
                continue
            if all(situation.estimate.causes[tag] for tag in found[-1].plan.unserved):
                break
        if found:
            return max(found, key=lambda intent: len(intent.plan.slots))
    raise misses[-1]


def adopt(situation: Situation, slots: Sequence[Slot], method: str) -> Intent:
    """Take a user's own slots. They may starve a tag, but must keep to the bench's limits."""
    if not slots:
        raise InputError("there is nothing to play: give at least one slot")
    links = situation.links(_SPARES_DB[0])
    problem = situation.plain_problem
    score = evaluate(problem, slots)
    if broken := [str(one) for one in score.violations if one.constraint not in NEEDS]:
        raise InputError(f"these slots were not sent: {'; '.join(broken)}")
    receivers = situation.config.radio.rx_antennas
    if any(
        np.size(slot.rx_beam) and (slot.rx_beam.size != receivers or not slot.rx_beam.any()) for slot in slots
    ):
        raise InputError(f"an rx_beam needs {receivers} weights, not all of them 0; or leave it out")
    unserved = tuple(sorted(set(range(problem.tag_count)) - {slot.tag for slot in slots}))
    return _intent(situation, problem, Plan(tuple(slots), score.energy_efficiency, method, unserved), links)


def require_tags(situation: Situation) -> None:
    """Raise if the sounding lost a tag that has to be served."""
    config = situation.config
    lost = [(tag, cause) for tag, cause in enumerate(situation.estimate.causes) if cause]
    if lost and (config.plan.serve == "all" or len(lost) == len(config.tags)):
        reason = explained(config, situation.estimate.causes)
        raise InfeasibleError(reason, lost[0][0], "sounding", np.inf, proved=False)


def _with_less_margin(situation: Situation) -> Iterator[Situation]:
    """A round with a thin margin may starve a tag; a round without a plan starves them all."""
    yield situation
    is_auto = situation.config.plan.margin_db == "auto"
    if is_auto and situation.margin_db > 2:
        yield replace(situation, margin_db=situation.margin_db / 2)
    if is_auto or situation.is_near_floor(_SPARES_DB[-1]):
        margin_db = LEAST_MARGIN_DB if is_auto else situation.margin_db
        yield replace(situation, margin_db=margin_db, has_echo_margin=False)


def _posed(
    situation: Situation, links: Sequence[Link], method: str, beams: dict[int, ComplexArray] | None = None
) -> Problem:
    return situation.policy_problem(links) if ":" in method else situation.problem(links, beams)


def _solved(situation: Situation, links: tuple[Link, ...], method: str, warm_start: Plan | None) -> Intent:
    """The plan's beams may leak more than those that the problem assumed; it is then posed again on them."""
    beams: dict[int, ComplexArray] = {}
    for _ in range(_REFITS):
        problem = _posed(situation, links, method, beams)
        plan = make_plan(problem, situation.config.plan, method, warm_start)
        if (
            method == "joint"
            and problem.objective == "delivered"
            and has_short_slots(situation.config, links)
        ):
            plan = _or_full_frame(situation, problem, plan, links)
        plan = with_combiners(plan, situation.estimate, situation.config.air.combining)
        intent = _intent(situation, problem, plan, links)
        short = {} if ":" in method else _shortfalls_db(situation, intent)
        if not short:
            return intent
        beams |= {slot.tag: slot.tx_beam for slot in plan.slots if slot.tag in short}
        warm_start = plan
    tag = max(short, key=lambda one: short[one])
    text = f"{problem.tag_label(tag)}: the leakage of its beam leaves it {short[tag]:.2g} dB short of SINR"
    raise InfeasibleError(text, tag, "min_sinr", short[tag], proved=False)


def _or_full_frame(situation: Situation, problem: Problem, plan: Plan, links: tuple[Link, ...]) -> Plan:
    """Return the plan, or the paper's objective's if that delivers more once its slots are filled.

    The solver counts packets of one size. It cannot see that a longer slot carries a longer packet under the
    same header.
    """
    config = situation.config

    def bits_per_j(one: Plan) -> float:
        score, bits = evaluate(problem, one.slots), 0.0
        for slot in one.slots:
            slot_s, losses = slot.duration * config.usable_s, situation.losses[slot.tag]
            bits += expected_bits(filling(config, links[slot.tag], slot_s, losses), slot_s, losses)
        return bits / float(score.transmitted_j + score.consumed_j.sum())

    try:
        other = make_plan(replace(problem, objective="shannon"), config.plan, plan.method)
    except InfeasibleError:
        return plan
    return max(plan, other, key=lambda one: (len(one.slots), bits_per_j(one)))


def _shortfalls_db(situation: Situation, intent: Intent) -> dict[int, float]:
    config, shortfalls_db = situation.config, {}
    for slot in intent.plan.slots:
        bits_per_hz = min(config.tags[slot.tag].min_rate / slot.duration, 100)
        for_rate = from_db(config.plan.sinr_gap_db) * (2**bits_per_hz - 1)
        needed, sinr = max(situation.floor(slot.tag, slot.tx_beam), for_rate), intent.expected.sinr[slot.tag]
        if sinr < needed:
            shortfalls_db[slot.tag] = to_db(needed / max(float(sinr), 1e-30))
    return shortfalls_db


def _intent(situation: Situation, problem: Problem, plan: Plan, links: tuple[Link, ...]) -> Intent:
    config, estimate, filled = situation.config, situation.estimate, list(links)
    for slot in plan.slots:
        slot_s = slot.duration * config.usable_s
        filled[slot.tag] = filling(config, links[slot.tag], slot_s, situation.losses[slot.tag])
    plan = with_combiners(plan, estimate, config.air.combining, keep_given=True)
    expected = forecast(problem, estimate, plan, situation.bandwidths(links))
    return Intent(problem, estimate, plan, tuple(filled), situation.margin_db, expected)
