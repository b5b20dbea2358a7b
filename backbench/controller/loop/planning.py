"""From an estimate to the solver's problem, and from a plan to what the bench should then measure."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from backbench.common.units import FloatArray, from_db, from_dbm
from backbench.controller.air.limits import PowerLimits
from backbench.controller.config import Config
from backbench.controller.config.keys import PlanSettings
from backbench.controller.sounding.estimate import Estimate
from backbench.controller.sounding.pilot import SIDEBAND_AMPLITUDE
from backbench.solver import Evaluation, Plan, Problem, evaluate, solve

_SIDEBAND_SHARE = 2 * SIDEBAND_AMPLITUDE**2
# The solver may pass a limit by its tolerance.
_LIMIT_SHARE = 1 - 1e-5


def build_problem(
    config: Config, estimate: Estimate, limits: PowerLimits, rc_levels: Sequence[Sequence[float]]
) -> Problem:
    """The problem's frame of length 1 is the usable part of ours, and its forward channels carry the margin.

    Its one noise level and one self-interference factor are those of the worst-off tag, on the worst beam.
    """
    plan, tags, margin = config.plan, config.tags, from_db(config.plan.margin_db)
    norms = np.linalg.norm(estimate.h_backward, axis=1, keepdims=True)
    combiners = np.divide(estimate.h_backward.conj(), norms, where=norms > 0, out=0 * estimate.h_backward)
    noise_w = np.einsum("nr,rs,ns->n", combiners, estimate.noise_covariance_w, combiners.conj()).real
    leaked = (np.abs(combiners @ estimate.leakage) ** 2).sum(axis=1)
    antenna_gain = from_db(config.radio.antenna_gain_dbi)
    return Problem(
        h_forward=estimate.h_forward / np.sqrt(margin),
        h_backward=estimate.h_backward * np.sqrt(_SIDEBAND_SHARE),
        h_tag_to_tag=np.nan_to_num(estimate.tag_to_tag),
        energy_budget_j=plan.energy_budget_j / config.usable_s,
        self_interference=estimate.leakage_noise * float(leaked.max()),
        noise_w=max(float(noise_w.max()), 1e-24),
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


def forecast(problem: Problem, estimate: Estimate, plan: Plan) -> Evaluation:
    """Score a plan without the margin, and with the interference of the beams that it really uses.

    `rate` is the paper's, log2(1 + SINR) times the slot's share, whatever gap or cap the plan aimed at.
    """
    # Every tag recycles as one rectifier does, whatever the plan was told to assume.
    expected = dataclasses.replace(problem, h_forward=estimate.h_forward, recycling="summed")
    score = evaluate(expected, plan.slots)
    sinr: FloatArray = np.zeros(problem.tag_count)
    rate: FloatArray = np.zeros(problem.tag_count)
    for slot in plan.slots:
        combiner = slot.rx_beam.conj()
        echo = (combiner @ problem.h_backward[slot.tag]) * np.vdot(estimate.h_forward[slot.tag], slot.tx_beam)
        noise_w = (combiner @ estimate.noise_covariance_w @ slot.rx_beam).real
        noise_w += estimate.leakage_noise * abs(combiner @ estimate.leakage @ slot.tx_beam) ** 2
        sinr[slot.tag] = slot.rc * abs(echo) ** 2 / max(noise_w, 1e-24)
        rate[slot.tag] = slot.duration * np.log2(1 + sinr[slot.tag])
    efficiency = float(rate.sum() / (score.transmitted_j + score.consumed_j.sum()))
    return dataclasses.replace(score, sinr=sinr, rate=rate, energy_efficiency=efficiency)
