"""`solve`: the one door to every method."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Literal

import numpy as np

from backbench.common.errors import InputError
from backbench.solver import joint
from backbench.solver.exact import TOLERANCE, evaluate
from backbench.solver.infeasibility import (
    InfeasibleError,
    nearest_miss,
    proved_by_search,
    quick_proof,
    reachable_tags,
)
from backbench.solver.joint.model import unit
from backbench.solver.joint.order import plain_order
from backbench.solver.options import CERTIFY_LIMIT_S, PAPER_METHODS, Options, Progress
from backbench.solver.plan import Plan, Slot, renumbered, unchecked_slot
from backbench.solver.policy import Policy, load_policy, policy_name, run_policy
from backbench.solver.problem import Problem, only_tags
from backbench.solver.selection import serve_most

MOST_TAGS_TO_CERTIFY_IN_ANY_ORDER = 7
MOST_ANTENNAS_TO_CERTIFY = 16


def solve(
    problem: Problem,
    method: str | Policy = "joint",
    warm_start: Plan | None = None,
    *,
    order: Literal["given", "free"] = "given",
    serve: Literal["all", "most"] = "all",
    certify: bool = False,
    gap: float = 0.01,
    time_limit_s: float | None = None,
    progress: Callable[[Progress], None] | None = None,
    paper_start: str | float = "full-power",
) -> Plan:
    """Return a plan that the exact model accepts, or raise InfeasibleError.

    `method` is a method's name, or a policy: a function, or its name as module:function.
    `warm_start` is an earlier plan; where it does not fit or degrades, the solve is cold. `serve="most"`
    leaves out the tags that cannot be served. `certify` adds `upper_bound`, and stops at `gap`.
    `time_limit_s` stops certifying (at 20 s unless given) and the paper's algorithm (never, unless given).
    Apart from that time limit, the same input always gives the same plan.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"solve takes a Problem, got a {type(problem).__name__}; load_problem reads a file")
    if not isinstance(warm_start, Plan | None):
        raise InputError(f"warm_start takes a Plan, got a {type(warm_start).__name__}; see Plan.from_dict")
    name, policy = (policy_name(method), method) if callable(method) else (method, None)
    limit_s = CERTIFY_LIMIT_S if time_limit_s is None else time_limit_s
    deadline_s = math.inf if time_limit_s is None else time.monotonic() + time_limit_s
    options = Options(name, order, serve, paper_start, gap, limit_s, progress, policy, deadline_s)
    if certify:
        _check_certifiable(problem, options)
    try:
        plan = _warm(problem, warm_start, options) or _finished(problem, _cold(problem, options))
    except InfeasibleError as miss:
        if not certify or miss.proved or serve == "most" or ":" in name:
            raise
        return _after_a_miss(problem, miss, options)
    return _certified(problem, plan, options) if certify else plan


def _check_certifiable(problem: Problem, options: Options) -> None:
    if problem.objective != "shannon":
        cause = f"a bound covers only the objective shannon, and this problem's is {problem.objective}"
        raise InputError(f"{cause}; solve it without certifying")
    if problem.antenna_count > MOST_ANTENNAS_TO_CERTIFY:
        limit = f"at most {MOST_ANTENNAS_TO_CERTIFY} transmit antennas, got {problem.antenna_count}"
        raise InputError(f"a bound takes {limit}; solve without certifying")
    if options.order == "free" and problem.tag_count > MOST_TAGS_TO_CERTIFY_IN_ANY_ORDER:
        limit = f"at most {MOST_TAGS_TO_CERTIFY_IN_ANY_ORDER} tags, got {problem.tag_count}"
        raise InputError(f"a bound over every order of tags takes {limit}; certify the given order")


def _candidates(problem: Problem, options: Options) -> list[int]:
    return (options.serve == "most" and reachable_tags(problem)) or list(range(problem.tag_count))


def _warm(problem: Problem, earlier: Plan | None, options: Options) -> Plan | None:
    if earlier is None or earlier.method != options.method or not earlier.anchor:
        return None
    tags = [slot.tag for slot in earlier.slots]
    is_free = options.order == "free"
    if ("free_order" in earlier.anchor) != is_free:
        return None
    # A tag that was left out but is not ruled out needs a cold solve to get its chance.
    candidates = _candidates(problem, options) if earlier.unserved else list(range(problem.tag_count))
    if (sorted(tags) if is_free else tags) != candidates:
        return None
    with suppress(InfeasibleError):
        if plan := joint.solve_warm(only_tags(problem, tags), options.method, earlier):
            return _finished(problem, renumbered(plan, tags))
    return None


@contextmanager
def _part(problem: Problem, tags: Sequence[int]) -> Iterator[Problem]:
    """Give the problem of these tags alone, and let errors name tags by their place in the whole."""
    try:
        yield only_tags(problem, tags)
    except InfeasibleError as error:
        raise error.renumbered(tags) from None


def _cold(problem: Problem, options: Options) -> Plan:
    if ":" in options.method:
        policy = options.policy or load_policy(options.method)
        slots = run_policy(options.method, policy, problem, options.serve == "all")
        return Plan(tuple(slots), 0.0, options.method)
    if options.method not in PAPER_METHODS:
        return _searched(problem, options)
    from backbench.solver.paper import solve_paper

    tags = list(range(problem.tag_count))
    if options.order == "free" or options.serve == "most":
        # The paper's algorithm chooses neither tags nor their order.
        tags = [slot.tag for slot in _searched(problem, replace(options, method="joint")).slots]
    with _part(problem, tags) as part:
        if proof := quick_proof(part, any_order=False):
            raise proof
        return renumbered(
            solve_paper(part, options.paper_start, options.method, options.paper_deadline_s), tags
        )


def _searched(problem: Problem, options: Options) -> Plan:
    """Solve with `joint` or a benchmark."""
    is_free = options.order == "free"

    def plan_for(tags: Sequence[int], is_thorough: bool = True) -> Plan:
        if is_free and not is_thorough:
            tags = [tags[index] for index in plain_order(only_tags(problem, tags))]
        with _part(problem, tags) as part:
            if proof := quick_proof(part, any_order=is_free):
                raise proof
            method = joint.solve_in_best_order if is_free and is_thorough else joint.solve_cold
            return renumbered(method(part, options.method), tags)

    candidates = _candidates(problem, options)
    try:
        plan = plan_for(candidates)
    except InfeasibleError:
        if options.serve == "all":
            raise
        fewer = serve_most(problem, candidates, lambda tags: plan_for(tags, is_thorough=len(tags) <= 3))
        if fewer is None:
            # Some tag must go first and power itself, so only proofs for each tag alone prove anything.
            unproved = (tag for tag in candidates if not quick_proof(only_tags(problem, [tag]), False))
            fewer = plan_for([next(unproved, candidates[0])])
        plan = fewer
        if is_free:
            with suppress(InfeasibleError):
                plan = max(plan, plan_for([slot.tag for slot in plan.slots]), key=joint.objective)
    return replace(plan, anchor={**plan.anchor, "free_order": ()}) if is_free else plan


def _exact_rc(problem: Problem, slot: Slot) -> float:
    """Return the level that an RC misses only by rounding, so that callers can look it up."""
    levels = problem.rc_levels[slot.tag] if problem.rc_levels else ()
    return next((level for level in levels if abs(level - slot.rc) <= TOLERANCE), slot.rc)


def _finished(problem: Problem, plan: Plan) -> Plan:
    """Add the maximum ratio combiners, and verify the plan against the exact model."""
    combiners = unit(problem.h_backward)
    combiners.setflags(write=False)
    slots = tuple(
        unchecked_slot(slot.tag, slot.duration, _exact_rc(problem, slot), slot.tx_beam, combiners[slot.tag])
        for slot in plan.slots
    )
    score = evaluate(problem, slots)
    if score.violations:
        raise nearest_miss(score.violations)
    if not np.isfinite([score.energy_efficiency, *score.harvested_j]).all():
        raise InputError("the problem's numbers are too far apart to compute with; check their units")
    unserved = tuple(sorted(set(range(problem.tag_count)) - {slot.tag for slot in slots}))
    return replace(plan, slots=slots, energy_efficiency=score.energy_efficiency, unserved=unserved)


def _certified(problem: Problem, plan: Plan, options: Options) -> Plan:
    """Bound every plan for the same tags. Where the search meets a better plan, `joint` takes it."""
    from backbench.solver.bound import branch_and_bound

    tags = [slot.tag for slot in plan.slots]
    part = only_tags(problem, tags)
    best = renumbered(plan, [tags.index(tag) if tag in tags else -1 for tag in range(problem.tag_count)])
    if options.method != "joint":
        with suppress(InfeasibleError):
            rival = _searched(part, replace(options, method="joint", serve="all"))
            best = max(best, _finished(part, rival), key=lambda plan: plan.energy_efficiency)
    found, upper_bound = branch_and_bound(part, best, options)
    if options.method == "joint" and found and found is not best:
        plan = _finished(problem, renumbered(found, tags))
    return replace(plan, upper_bound=upper_bound)


def _after_a_miss(problem: Problem, miss: InfeasibleError, options: Options) -> Plan:
    """Let branch and bound find the plan that the search missed, or prove that there is none."""
    from backbench.solver.bound import branch_and_bound

    found, upper_bound = branch_and_bound(problem, None, options)
    if found and options.method == "joint":
        return replace(_finished(problem, found), upper_bound=upper_bound)
    raise proved_by_search(miss) if upper_bound == 0 else miss
