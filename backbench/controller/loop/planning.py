"""From an estimate to the solver's problem, and from a plan to what the bench should then measure."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from backbench.common.units import FloatArray, from_db, from_dbm
from backbench.controller.air.frame import Link
from backbench.controller.air.limits import PowerLimits
from backbench.controller.config import Config
from backbench.controller.config.keys import PACKET_SLACK, PlanSettings
from backbench.controller.loop.links import link_to_plan
from backbench.controller.loop.reception import LEAST_NOISE_W, SIDEBAND_SHARE, Reception, combiner, expect
from backbench.controller.sounding.estimate import Estimate
from backbench.solver import Evaluation, Plan, Problem, Slot, evaluate, solve
from backbench.solver.plan import unchecked_slot

# The solver may pass a limit by its tolerance.
_LIMIT_SHARE = 1 - 1e-5


def build_problem(
    config: Config,
    estimate: Estimate,
    limits: PowerLimits,
    rc_levels: Sequence[Sequence[float]],
    margin_db: float | None = None,
) -> Problem:
    """The problem's frame of length 1 is the usable part of ours, and its forward channels carry the margin.

    Its one noise level and one self-interference factor are those of the worst-off tag, on the worst beam.
    """
    plan, tags = config.plan, config.tags
    margin = from_db(plan.first_margin_db if margin_db is None else margin_db)
    norms = np.linalg.norm(estimate.h_backward, axis=1, keepdims=True)
    combiners = np.divide(estimate.h_backward.conj(), norms, where=norms > 0, out=0 * estimate.h_backward)
    noise_w = np.einsum("nr,rs,ns->n", combiners, estimate.noise_covariance_w, combiners.conj()).real
    leaked = (np.abs(combiners @ estimate.leakage) ** 2).sum(axis=1)
    antenna_gain = from_db(config.radio.antenna_gain_dbi)
    problem = Problem(
        h_forward=estimate.h_forward / np.sqrt(margin),
        h_backward=estimate.h_backward * np.sqrt(SIDEBAND_SHARE),
        h_tag_to_tag=np.nan_to_num(estimate.tag_to_tag),
        energy_budget_j=plan.energy_budget_j / config.usable_s,
        self_interference=estimate.leakage_noise * float(leaked.max()),
        noise_w=max(float(noise_w.max()), LEAST_NOISE_W),
        min_rate=[tag.min_rate for tag in tags],
        backscatter_power_w=[tag.backscatter_power_w for tag in tags],
        standby_power_w=[tag.standby_power_w for tag in tags],
        harvesters=[tag.harvester for tag in tags],
        recycling=plan.recycling,
        rc_levels=[list(levels) for levels in rc_levels],
        min_duration=config.air.min_slot_s / config.usable_s,
        antenna_peak_w=_limit(limits.antenna_w),
        total_peak_w=_limit(limits.total_w),
        eirp_limit_w=_limit(limits.in_phase_w * antenna_gain),
        antenna_gain_db=config.radio.antenna_gain_dbi,
        leakage=estimate.leakage,
        leakage_limit_w=_limit(limits.receiver_w),
        max_incident_w=[from_dbm(tag.max_input_dbm) / margin for tag in tags],
        sinr_gap_db=plan.sinr_gap_db,
        rate_cap=plan.rate_cap,
        tag_names=[tag.label for tag in tags],
    )
    if plan.objective != "delivered":
        return problem
    worst = Reception(0.0, problem.noise_w, problem.self_interference * limits.highest_antenna_w)
    links = [link_to_plan(config, None, 1.0)] * len(tags)
    return with_packets(problem, config, links, worst.decodable_sinr(config.air.payload_bytes))


def with_packets(
    problem: Problem, config: Config, links: Sequence[Link], min_sinr: float | Sequence[float]
) -> Problem:
    """Return the problem in which each served tag decodes, and has time for a packet."""
    values: dict[str, Any] = {
        "min_sinr": min_sinr,
        "packet_duration": [link.packet_s * PACKET_SLACK / config.usable_s for link in links],
        "packet_bits": [8 * link.payload_bytes for link in links],
    }
    return dataclasses.replace(problem, objective=config.plan.objective, **values)


def make_plan(problem: Problem, settings: PlanSettings, method: str, warm_start: Plan | None = None) -> Plan:
    """Solve with the config's options. A sweep or a replay may use another method than the config's."""
    return solve(
        problem,
        method,
        warm_start,
        order=settings.order,
        serve=settings.serve,
        paper_start=settings.paper_start,
    )


def _limit(limit_w: float) -> float | None:
    return limit_w * _LIMIT_SHARE if np.isfinite(limit_w) else None


def with_combiners(plan: Plan, estimate: Estimate, combining: str, *, keep_given: bool = False) -> Plan:
    def aimed(slot: Slot) -> Slot:
        if keep_given and np.size(slot.rx_beam):
            return slot
        rx_beam = combiner(estimate, slot.tag, slot.tx_beam, combining)
        return unchecked_slot(slot.tag, slot.duration, slot.rc, slot.tx_beam, rx_beam)

    return dataclasses.replace(plan, slots=tuple(map(aimed, plan.slots)))


def without_margin(problem: Problem, estimate: Estimate) -> Problem:
    """Every tag recycles as one rectifier does, whatever the plan was told to assume."""
    return dataclasses.replace(problem, h_forward=estimate.h_forward, recycling="summed")


def forecast(
    problem: Problem, estimate: Estimate, plan: Plan, bandwidths: FloatArray | None = None
) -> Evaluation:
    """Score a plan without the margin, and with the interference of the beams that it really uses.

    `rate` is the paper's, log2(1 + SINR) times the slot's share, whatever gap or cap the plan aimed at.
    `bandwidths` are each tag's bit rate over the top one.
    """
    score = evaluate(without_margin(problem, estimate), plan.slots)
    sinr: FloatArray = np.zeros(problem.tag_count)
    rate: FloatArray = np.zeros(problem.tag_count)
    for slot in plan.slots:
        heard = expect(estimate, slot.tag, slot.tx_beam, slot.rx_beam)
        sinr[slot.tag] = (
            slot.rc * heard.echo_w / heard.noise_w / (1 if bandwidths is None else bandwidths[slot.tag])
        )
        rate[slot.tag] = slot.duration * np.log2(1 + sinr[slot.tag])
    spent = score.transmitted_j + score.consumed_j.sum()
    return dataclasses.replace(score, sinr=sinr, rate=rate, energy_efficiency=float(rate.sum() / spent))
