"""Random problems for the solver's benchmarks and tests."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from backbench.solver import Problem
from backbench.solver.harvester import LogisticHarvester, PiecewiseHarvester, TableHarvester

KINDS = ("paper", "linear", "bench", "levels", "limits", "table", "logistic")
RC_LEVELS = (0.05, 0.15, 0.35, 0.6)
KNEE_CURVE = TableHarvester(
    input_dbm=(-18, -15, -14, -13, -12, -10, -7, -3, 0, 5, 10),
    output_dbm=(-60, -45, -30, -20.5, -17, -13.9, -10.2, -6.9, -4.6, -1.5, 1.1),
)
_PAPER = {
    "energy_budget_j": 1.0,
    "min_rate": 0.05,
    "backscatter_power_w": 1e-3,
    "standby_power_w": 1e-4,
    "self_interference": 1e-5,
    "noise_w": 1e-14,
    "harvesters": PiecewiseHarvester(efficiency=0.8, sensitivity_w=10**-4.2, saturation_w=0.02),
}
_BENCH = {
    "energy_budget_j": 0.3,
    "min_rate": 0.3,
    "backscatter_power_w": 1e-4,
    "standby_power_w": 1.5e-5,
    "self_interference": 1e-8,
    "noise_w": 1e-10,
    "harvesters": PiecewiseHarvester(efficiency=0.45, sensitivity_w=2e-5, saturation_w=5e-3),
    "recycling": "summed",
    "antenna_peak_w": 0.1,
}
_CURVES = {
    "linear": PiecewiseHarvester(efficiency=0.8, sensitivity_w=0, saturation_w=1e6),
    "table": KNEE_CURVE,
    "logistic": LogisticHarvester(saturation_w=1e-3, steepness_per_w=3e3, midpoint_w=7e-4),
}


def _gaussian(rng: np.random.Generator, *shape: int) -> Any:
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def _rician(rng: np.random.Generator, line_of_sight: Any, factor_db: float) -> Any:
    factor = 10 ** (factor_db / 10)
    return (np.sqrt(factor) * line_of_sight + _gaussian(rng, *line_of_sight.shape)) / np.sqrt(factor + 1)


def draw(kind: str, seed: int, tags: int = 5, antennas: int = 4) -> Problem:
    """Return a problem with the paper's parameters (`paper`, `linear`) or those of a 915 MHz bench."""
    rng = np.random.default_rng([seed, tags, antennas])
    is_paper = kind in ("paper", "linear")
    centre_m, radius_m, exponent, gain_at_1_m = (3.8, 1.0, 3, 1.0) if is_paper else (1.1, 0.35, 2, 4e-3)
    places_m = centre_m + radius_m * np.sqrt(rng.random(tags)) * np.exp(2j * np.pi * rng.random(tags))
    steering = np.exp(1j * np.pi * np.outer(np.sin(np.angle(places_m)), np.arange(antennas)))
    amplitude = np.sqrt(gain_at_1_m * np.abs(places_m[:, None]) ** -exponent)
    factor_db = 2.8 if is_paper else 15 if kind in ("limits", "table") else 6
    apart_m = np.maximum(np.abs(places_m[:, None] - places_m), 1.0 if is_paper else 0.1)
    between = np.sqrt((1.0 if is_paper else 1e-3) * apart_m**-exponent / 2)
    between = np.triu(between * _rician(rng, np.ones((tags, tags)), factor_db), 1)
    values: dict[str, Any] = dict(_PAPER if is_paper else _BENCH)
    values |= {key: amplitude * _rician(rng, steering, factor_db) for key in ("h_forward", "h_backward")}
    values["harvesters"] = _CURVES.get(kind, values["harvesters"])
    values["min_rate"] *= min(1, 8 / tags)
    if kind in ("levels", "limits", "table"):
        values["rc_levels"] = RC_LEVELS
    if kind in ("limits", "table"):
        values |= {
            "min_duration": min(0.07, 0.7 / tags),
            "max_incident_w": 2e-3,
            "eirp_limit_w": 0.12 * antennas,
        }
        values |= {"leakage": 0.03 * _gaussian(rng, antennas, antennas), "leakage_limit_w": 1e-4}
    return Problem(h_tag_to_tag=between + between.T, **values)


def moved(problem: Problem, rng: np.random.Generator, share: float = 0.02) -> Problem:
    """Return the problem after each channel has moved by `share` of its size, at an unchanged mean gain."""
    changes = {}
    for key in ("h_forward", "h_backward", "h_tag_to_tag"):
        channel = getattr(problem, key)
        size = np.abs(channel)
        if key != "h_tag_to_tag":
            size = np.sqrt((size**2).mean(axis=1, keepdims=True))
        changes[key] = (channel + share * size * _gaussian(rng, *channel.shape)) / np.sqrt(1 + share**2)
    return replace(problem, **changes)


def _odd_curve(rng: np.random.Generator, draw_w: float) -> Any:
    """Return a curve of any model, whose knee lies near the tag's draw."""
    knee_w, efficiency = draw_w * 10 ** rng.uniform(-1, 0.7), rng.uniform(0.2, 0.8)
    top_w = max(draw_w, knee_w) * 10 ** rng.uniform(0.1, 2)
    if (model := rng.integers(3)) == 0:
        return PiecewiseHarvester(
            efficiency=efficiency, sensitivity_w=efficiency * knee_w, saturation_w=top_w
        )
    if model == 1:
        middle_w = top_w / efficiency
        steepness = rng.uniform(2, 12) / middle_w
        return LogisticHarvester(saturation_w=top_w, steepness_per_w=steepness, midpoint_w=middle_w)
    above_db = np.array([-6, -(10 ** rng.uniform(-1, 0.5)), 0, 3, 8, 14, 22])
    loss_db = np.array([-45, -rng.uniform(8, 30), -2, -0.5, 0, -rng.uniform(0, 2), -rng.uniform(2, 8)])
    input_dbm = above_db + 10 * np.log10(knee_w / 1e-3)
    output_dbm = input_dbm + loss_db + 10 * np.log10(efficiency)
    return TableHarvester(input_dbm=tuple(input_dbm), output_dbm=tuple(output_dbm))


def odd_draw(seed: int, most_tags: int = 6) -> Problem:
    """Return a problem of random size, with unlike tags and a random choice of every optional limit."""
    rng = np.random.default_rng([seed, 1])
    tags, antennas = int(rng.integers(1, most_tags + 1)), int(rng.integers(1, 5))
    base = draw(str(rng.choice(["paper", "bench"])), seed, tags, antennas)

    def around(value: Any, decades: float, size: int | None = None) -> Any:
        return value * 10 ** rng.uniform(-decades, decades, size)

    draws_w = around(base.backscatter_power_w / 2, 0.5, tags)
    feeding_w = float((2 * draws_w / (np.abs(base.h_forward) ** 2).sum(axis=1)).max())
    optional = [
        {"antenna_peak_w": around(5 * feeding_w / antennas, 0.5)},
        {"total_peak_w": around(6 * feeding_w, 0.5)},
        {"eirp_limit_w": around(10 * feeding_w * antennas, 0.5), "antenna_gain_db": 3.0},
        {
            "leakage": 0.03 * _gaussian(rng, antennas, antennas),
            "leakage_limit_w": around(3e-3 * feeding_w, 0.5),
        },
        {"max_incident_w": around(30 * draws_w, 0.4, tags)},
        {"sinr_gap_db": rng.uniform(0, 10)},
        {"rate_cap": rng.uniform(1, 8)},
        {"min_duration": rng.uniform(0, 0.8) / tags},
        {"rc_levels": np.sort(rng.uniform(0.02, 1, rng.integers(2, 6)))},
    ]
    values: dict[str, Any] = {"antenna_peak_w": None}
    for limit in optional:
        values |= limit if rng.random() < 0.35 else {}
    return replace(
        base,
        energy_budget_j=around(10 * feeding_w, 1),
        self_interference=around(base.self_interference, 2),
        noise_w=around(base.noise_w, 2),
        min_rate=around(base.min_rate / 2, 0.5, tags),
        backscatter_power_w=draws_w,
        standby_power_w=around(draws_w / 15, 0.6, tags),
        harvesters=[_odd_curve(rng, draw_w) for draw_w in draws_w],
        recycling=str(rng.choice(["separate", "summed", "off"])),
        **values,
    )


def with_link(problem: Problem, seed: int, objective: str = "shannon") -> Problem:
    """Add a floor of 14 dB, and packets of 6 to 30 ms in a frame of 0.1 to 0.2 s for each three tags."""
    rng, tags = np.random.default_rng([seed, 2]), problem.tag_count
    frame_s = rng.uniform(0.1, 0.2) * max(tags / 3, 1)
    packet_s = rng.uniform(6e-3, 30e-3, tags if seed % 2 else 1) * np.ones(tags)
    bits = rng.choice([128, 256, 512], tags if seed % 2 else 1) * np.ones(tags)
    link = {"min_sinr": 10**1.4, "packet_duration": packet_s / frame_s, "packet_bits": bits}
    return replace(problem, objective=objective, **link)


def with_front_ends(problem: Problem, seed: int) -> Problem:
    """Give the tags, in turn, the levels of an on-off board, a three-state board and a tapped line."""
    rng, tags = np.random.default_rng([seed, 3]), []
    for tag in range(problem.tag_count):
        loss, duty = rng.uniform(0.7, 1), np.array([0.25, 0.5, 0.75, 1])
        front_ends = (
            (loss * np.sin(np.pi * duty / 2) ** 2 / 4, loss * duty / 2, duty**0, 1 - duty / 2),
            (loss * np.sin(np.pi * duty / 2) ** 2, loss * duty, duty**0, 1 - duty),
            (RC_LEVELS, RC_LEVELS, loss * (1 - np.array(RC_LEVELS)), duty**0),
        )
        tags.append(front_ends[(seed + tag) % 3])
    keys = "rc_levels", "level_reflected", "level_absorbed", "level_time_share"
    return replace(problem, **dict(zip(keys, zip(*tags, strict=True), strict=True)))
