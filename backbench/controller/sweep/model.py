"""A draw on the model alone: one solve on the simulated room's true channels, with no IQ samples."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from backbench.common.units import ComplexArray, from_db, from_dbm
from backbench.controller.air.limits import PowerLimits
from backbench.controller.bench.backend import true_channels
from backbench.controller.config import Config
from backbench.controller.config.keys import MAX_TAGS, TagSettings
from backbench.controller.config.levels import levels_as_measured
from backbench.controller.loop.planning import build_problem, make_plan
from backbench.controller.loop.posing import with_levels
from backbench.controller.sounding.estimate import Estimate
from backbench.controller.sweep.records import Cluster, Result, Setup, surpluses
from backbench.drivers.radio import FULL_SCALE_COUNTS, MAX_ANTENNAS
from backbench.drivers.scene import Scene, SceneTag
from backbench.firmware_interface.levels import Level, default_levels
from backbench.solver import InfeasibleError, Problem, evaluate

_THERMAL_NOISE_DBM_HZ = -174.0
_PLACING_STREAM = 100  # The simulator's own random streams have low numbers.
_PEAK_LIMITS = ("antenna_peak_w", "total_peak_w", "eirp_limit_w", "leakage_limit_w", "max_incident_w")


def run_model(setup: Setup) -> Result:
    """The plan allows for the margin, and is scored without it."""
    settings, problem = setup.config.plan, model_problem(setup)
    try:
        plan = make_plan(problem, settings, settings.method)
    except InfeasibleError as error:
        tags = [{"tag": tag.id} for tag in setup.config.tags]
        return Result(status="infeasible", reason=str(error), bench="model", rounds_infeasible=1, tags=tags)
    h_forward = problem.h_forward * np.sqrt(from_db(settings.first_margin_db))
    score = evaluate(replace(problem, h_forward=h_forward), plan.slots)
    rows: list[dict[str, Any]] = [{"tag": tag.id, "rate": 0.0} for tag in setup.config.tags]
    for slot in plan.slots:
        rows[slot.tag] |= {"rc": slot.rc, "duration": slot.duration, "tx_power_w": slot.tx_power_w}
        rows[slot.tag]["rate"] = float(score.rate[slot.tag])
    metrics: dict[str, float | None] = {
        "efficiency": score.energy_efficiency,
        "efficiency_planned": plan.energy_efficiency,
        "sum_rate": float(score.rate.sum()),
        "needs_met": len(plan.slots) / problem.tag_count,
        "mean_tx_power_w": score.transmitted_j,
        **surpluses(score.harvested_j.tolist(), score.consumed_j.tolist()),
    }
    return Result(status="ok", bench="model", rounds_ok=1, metrics=metrics, tags=rows)


def model_problem(setup: Setup) -> Problem:
    """Return the problem that the loop would plan after a perfect sounding, changed as `model` says."""
    config, model, truth = setup.config, setup.model, _perfect_estimate(setup)
    levels = [_levels(tag) for tag in config.tags]
    rcs = [[level.rc for level in row] for row in levels]
    problem = build_problem(config, truth, PowerLimits.of(config, truth.leakage), rcs)
    changes: dict[str, Any] = {} if model.peak_limits else dict.fromkeys(_PEAK_LIMITS)
    if model.continuous_rc:
        changes["rc_levels"] = None
    else:
        problem = with_levels(problem, levels)
    if not model.air_overhead:
        budget_j = config.plan.energy_budget_j / config.air.frame_s
        changes |= {"h_backward": truth.h_backward, "min_duration": 0.0, "energy_budget_j": budget_j}
    if model.budget_dbm is not None:
        changes["energy_budget_j"] = from_dbm(model.budget_dbm)
    if model.self_interference_db is not None:
        changes["self_interference"] = from_db(model.self_interference_db)
    if model.noise_dbm is not None:
        changes["noise_w"] = from_dbm(model.noise_dbm)
    return replace(problem, **changes)


def _levels(tag: TagSettings) -> Sequence[Level]:
    """Return the levels that the simulated board reports, with the config's measured ones in their place."""
    front_end, reported = tag.sim.front_end, tag.sim.reported_levels()
    if front_end == "taps" and tag.rc_levels:
        reported = default_levels(front_end, tag.rc_levels)  # The model has no board to count them against.
    return levels_as_measured(front_end, reported, tag)


def _perfect_estimate(setup: Setup) -> Estimate:
    config = setup.config
    count, senders, receivers = len(config.tags), config.radio.tx_antennas, config.radio.rx_antennas
    channels = true_channels(_scene(setup))
    leakage = channels.leakage[:receivers, :senders]
    return Estimate(
        h_forward=channels.forward[:count, :senders].conj(),
        h_backward=channels.backward[:count, :receivers],
        tag_to_tag=np.abs(channels.tag_to_tag[:count, :count]),
        leakage=leakage,
        noise_covariance_w=np.diag(np.full(receivers, _noise_w(config, leakage), complex)),
        leakage_noise=from_db(config.sim.phase_noise_dbc_hz) * config.air.top_bit_rate_bps,
        causes=(None,) * count,
        curve_errors_db=(None,) * count,
    )


def _scene(setup: Setup) -> Scene:
    scene = setup.config.scene()
    if setup.model.cluster:
        scene = replace(scene, tags=_clustered(scene, setup.model.cluster))
    if not setup.is_nested:
        return scene
    radio = scene.radio.model_copy(update={"tx_antennas": MAX_ANTENNAS, "rx_antennas": MAX_ANTENNAS})
    # The simulator spreads tags without a position over its field of view, so more tags would move them.
    are_placed = all(tag.board.position_m for tag in scene.tags)
    # On a cable, the spare tags shade no real one.
    spare = replace(scene.tags[-1], board=scene.tags[-1].board.model_copy(update={"cable_loss_db": 150.0}))
    spare_tags = (spare,) * (MAX_TAGS - len(scene.tags)) if are_placed else ()
    return replace(scene, radio=radio, tags=(*scene.tags, *spare_tags))


def _clustered(scene: Scene, cluster: Cluster) -> tuple[SceneTag, ...]:
    """Spread the tags without a position evenly over a disc. A further tag moves none of the earlier ones."""
    areas, turns = np.random.default_rng([scene.seed, _PLACING_STREAM]).random((len(scene.tags), 2)).T
    places_m = cluster.distance_m + cluster.radius_m * np.sqrt(areas) * np.exp(2j * np.pi * turns)
    return tuple(
        replace(
            tag, board=tag.board.model_copy(update={"position_m": tag.board.position_m or (z.real, z.imag)})
        )
        for tag, z in zip(scene.tags, places_m, strict=True)
    )


def _noise_w(config: Config, leakage: ComplexArray) -> float:
    """Return thermal and converter noise at an antenna, at the gain that the leakage allows."""
    radio, limits = config.radio, PowerLimits.of(config, leakage)
    leaked_w = max(abs(row @ limits.strongest(np.exp(-1j * np.angle(row)))) ** 2 for row in leakage)
    noise_counts_squared = 2 * (config.sim.converter_noise_counts**2 + 1 / 12)
    full_scale_w = leaked_w * from_db(radio.rx_headroom_db)
    converter_w_per_hz = full_scale_w * noise_counts_squared / FULL_SCALE_COUNTS**2 / radio.sample_rate_hz
    thermal_w_per_hz = from_dbm(_THERMAL_NOISE_DBM_HZ + config.sim.noise_figure_db + radio.rx_attenuation_db)
    return float((converter_w_per_hz + thermal_w_per_hz) * config.air.top_bit_rate_bps)
