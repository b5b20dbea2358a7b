"""Where a relaxed optimum is furthest from a real plan, and the two regions that exclude it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from backbench.common.units import FloatArray
from backbench.solver.bound.relaxation import Block, Region, Relaxed
from backbench.solver.joint.model import Model, Point

_BELOW = 1 - 1e-9


@dataclass(frozen=True)
class Split:
    error: float  # what the relaxation gains here, at its own prices
    slot: int
    regions: tuple[Region, Region]


def _inputs_w(block: Block, relaxed: Relaxed) -> FloatArray:
    model = block.model
    rows = model.rows[: model.harvest_terms]
    direct_w = ((rows @ relaxed.covariance_w) * rows.conj()).sum(axis=1).real
    recycled_w = model.via_at(_rcs(block, relaxed))[block.slot, : model.harvest_terms] * relaxed.reflected_w
    return np.asarray(np.maximum(direct_w + recycled_w, 1e-100))


def _inside(low: float, value: float, high: float) -> float:
    """Return a cut near `value` that leaves neither side thin, in proportion."""
    if high == np.inf:
        return max(value, low) * 2
    edge = (high / low) ** 0.2
    return float(np.clip(value, low * edge, high / edge))


def _power_split(block: Block, relaxed: Relaxed) -> Split:
    model, problem, (low_w, high_w) = block.model, block.model.problem, block.region.power_w
    power_w = max(float(relaxed.covariance_w.trace().real), 0)
    sinr = max(relaxed.reflected_w, 0) * model.echo[block.slot]
    sinr /= problem.self_interference * power_w + problem.noise_w
    error = (relaxed.rate - np.log1p(sinr)) * relaxed.duration * relaxed.rate_price
    # The secant is exact up to the power whose interference equals the noise.
    floor_w = min(problem.noise_w / (problem.self_interference + 1e-100), high_w)
    cut_w = _inside(low_w + floor_w, power_w + floor_w, high_w + floor_w) - floor_w
    regions = replace(block.region, power_w=(low_w, cut_w)), replace(block.region, power_w=(cut_w, high_w))
    return Split(float(error), block.slot, regions)


def _with_input(block: Block, term: int, low_w: float, high_w: float) -> Region:
    """Confine a term's input. A least input needs a least power."""
    model, region = block.model, block.region
    inputs_w = (*region.inputs_w[:term], (low_w, high_w), *region.inputs_w[term + 1 :])
    gain = block.most_via[term] * model.gain[block.slot]
    gain += model.gain[term] if term < model.count else 0
    least_w = min(max(region.power_w[0], low_w / (gain + 1e-100)), region.power_w[1])
    return replace(region, inputs_w=inputs_w, power_w=(least_w, region.power_w[1]))


def _harvest_split(block: Block, relaxed: Relaxed, energy_prices: FloatArray) -> Split:
    model = block.model
    input_w = _inputs_w(block, relaxed)
    lows_w = np.array([low_w for low_w, _ in block.region.inputs_w])
    real_w = model.curves.output_w(np.maximum(input_w, lows_w / _BELOW**2))
    real_w *= model.time_shares(_rcs(block, relaxed))[block.slot]
    errors = (relaxed.outputs_w - real_w) * relaxed.duration * model.by_term(energy_prices)
    term = int(errors.argmax())
    low_w, high_w = block.region.inputs_w[term]
    cut_w = float(model.curves.threshold_w[term]) * _BELOW
    if input_w[term] > cut_w or low_w >= cut_w or high_w <= cut_w:
        cut_w = _inside(max(low_w, min(high_w, input_w[term]) / 30), input_w[term], high_w)
    regions = _with_input(block, term, low_w, cut_w), _with_input(block, term, cut_w, high_w)
    return Split(float(errors[term]), block.slot, regions)


def _rc(block: Block, relaxed: Relaxed) -> float:
    channel = block.model.problem.h_forward[block.slot]
    own_w = float((channel.conj() @ relaxed.covariance_w @ channel).real)
    return float(np.clip(relaxed.reflected_w / max(own_w, 1e-100), *block.region.rc))


def _rcs(block: Block, relaxed: Relaxed) -> FloatArray:
    """The model takes an RC for each tag, of which only the slot's own counts here."""
    return np.full(block.model.count, _rc(block, relaxed))


def _level_split(block: Block, relaxed: Relaxed, levels: tuple[float, ...]) -> Split:
    rc, (low_rc, high_rc) = _rc(block, relaxed), block.region.rc
    above = int(np.searchsorted(levels, rc).clip(levels.index(low_rc) + 1, None))
    error = 0.3 * min(np.log(rc / levels[above - 1]), np.log(levels[above] / rc)) * relaxed.duration
    lower, upper = (low_rc, levels[above - 1]), (levels[above], high_rc)
    return Split(error, block.slot, (replace(block.region, rc=lower), replace(block.region, rc=upper)))


def splits(block: Block, relaxed: Relaxed, energy_prices: FloatArray) -> Iterator[Split]:
    yield _power_split(block, relaxed)
    harvest = _harvest_split(block, relaxed, energy_prices) if block.lines else None
    if harvest:
        yield harvest
    if (levels := block.model.problem.rc_levels) and block.region.rc[0] < block.region.rc[1]:
        split = _level_split(block, relaxed, levels[block.slot])
        # Shares are exact only at a single level, so until then they may be what makes a harvest too high.
        if harvest and block.model.shares:
            split = replace(split, error=max(split.error, 1.01 * harvest.error))
        yield split


def nearest_point(model: Model, blocks: tuple[Block, ...], slots: list[Relaxed]) -> Point:
    """Return a start for a local climb: each slot's strongest beam, with the terms that are nearly on."""
    duration = np.array([slot.duration for slot in slots])
    powers_w, beams = np.linalg.eigh([slot.covariance_w for slot in slots])
    input_w = np.array([_inputs_w(block, slot) for block, slot in zip(blocks, slots, strict=True)])
    return Point(
        np.clip(duration / duration.sum(), model.shortest, model.longest),
        np.array([max(_rc(block, slot), 1e-3) for block, slot in zip(blocks, slots, strict=True)]),
        np.clip(powers_w.sum(axis=1), 1e-30, model.most_power_w),
        beams[:, :, -1],
        model.exists & (input_w > 0.9 * model.curves.threshold_w),
    )
