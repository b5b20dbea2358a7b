"""Points to start from. At most optima one early slot charges everyone and the later ones are quiet."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from backbench.common.units import ComplexArray, FloatArray
from backbench.solver.exact import highest_power_w
from backbench.solver.joint.model import Model, Point, unit
from backbench.solver.joint.shares import ABSORBED

_OWN_SURPLUS = 1.3  # The charger's own tag needs some power to reflect.


def multicast_directions(rows: ComplexArray, most: int) -> ComplexArray:
    """Return distinct unit beams that are local maxima of min |row @ w|, the best first."""
    count, antennas = rows.shape
    if count == 1 or antennas == 1:
        return unit(rows[:1].conj())
    # Phases relative to the first row make the seeds independent of each channel's own phase.
    aligned = unit(rows.conj()) * np.exp(1j * np.angle(rows @ rows[0].conj()))[:, None]
    turns = np.outer(np.arange(12), np.arange(count) ** 2 * 0.618034)
    beams = unit(np.exp(2j * np.pi * turns) @ aligned + 1e-3 * aligned[0])
    for rate in np.linspace(0.6, 0.1, 10):
        amplitude = beams @ rows.T + 1e-50
        gain = np.abs(amplitude) ** 2
        weights = (gain.min(axis=1, keepdims=True) / gain) ** 3
        beams = unit(beams + rate * unit((weights / amplitude.conj()) @ rows.conj()))
    least = (np.abs(beams @ rows.T) ** 2).min(axis=1)
    ranking = np.argsort(-least, kind="stable")
    beams = beams[ranking[least[ranking] >= 0.5 * least.max()]]
    is_repeat = np.triu(np.abs(beams @ beams.conj().T) > 0.9, 1).any(axis=0)
    return np.asarray(beams[~is_repeat][:most])


def _needed_input_w(model: Model, output_w: FloatArray) -> FloatArray:
    """Return roughly the input that gives each tag this output, and no less than its threshold."""
    curves, count = model.curves, model.count
    needed_w = np.minimum(output_w, curves.ceiling_w[:count]) / curves.efficiency[:count]
    return np.asarray(np.maximum(needed_w, 1.1 * curves.knee_w[:count]))


def within_limits(model: Model, point: Point) -> Point:
    """Scale powers and durations down to what the hardware allows."""
    allowed_w = np.minimum(point.power_w, 0.9999 * highest_power_w(model.problem, point.direction))
    spare = point.duration - model.shortest
    share = min(1.0, max(1 - math.fsum(model.shortest), 0) / (spare.sum() + 1e-30))
    power_w = np.clip(allowed_w, model.least_power_w, model.most_power_w)
    return replace(point, power_w=power_w, duration=model.shortest + share * spare)


def _audible(model: Model, point: Point) -> Point:
    """Raise the power of each slot that more power can bring to its `min_sinr`."""
    own_gain = np.abs((point.direction * model.rows[: model.count]).sum(axis=1)) ** 2
    floor_w = model.floor_power_w(point.rc * own_gain, model.tags)
    is_raised = (point.power_w < floor_w) & (floor_w < 1e3 * model.problem.energy_budget_j)
    return replace(point, power_w=np.where(is_raised, floor_w, point.power_w))


def _completed(model: Model, point: Point, forced: list[tuple[int, int]]) -> Point:
    """Turn on the terms that are above their thresholds, and the (slot, tag) terms that the start needs."""
    point = within_limits(model, _audible(model, point) if model.has_floor else point)
    on = model.above_threshold(point)
    on[tuple(zip(*forced, strict=True))] = True
    return replace(point, on=on & model.exists)


def _quiet_power_w(model: Model, spent_j: float) -> FloatArray:
    """Return the power at which a slot's rate grows as fast as the frame's energy."""
    problem = model.problem
    sinr = model.gain * model.echo / (problem.self_interference + problem.noise_w / spent_j)
    scale_w = spent_j / (np.log1p(sinr).max() + 0.1) / max(model.goal.energy_weight, 0.1)
    power_w = model.quiet_power_w(scale_w)
    return np.asarray(np.maximum(power_w, problem.noise_w / (model.gain * model.echo)))


def charger_starts(
    model: Model, high_rc: FloatArray, shares: tuple[float, ...], directions: int, charger: int = 0
) -> list[Point]:
    """One slot feeds its own tag and all later ones; earlier tags feed themselves, in short slots.

    The slot's first share of the frame is tried with several beams, and the other shares with the best.
    """
    starts, beams = [], None
    for share in shares:
        duration = np.where(model.tags < charger, 0.03, 1.0)
        duration *= (1 - share) / max(duration.sum() - 1, 1)
        duration[charger] = share
        duration = np.clip(duration, model.shortest, model.longest)
        needed_w = _needed_input_w(model, duration @ model.draw_w / duration[charger])
        needed_w[charger] *= _OWN_SURPLUS
        rows = (model.rows[: model.count] / np.sqrt(needed_w)[:, None])[charger:]
        beams = multicast_directions(rows, directions) if beams is None else beams[:1]
        alone = _self_powered(model, high_rc, duration)
        starts += [_charged(model, alone, high_rc, rows, beam) for beam in beams]
    return starts


def _charged(
    model: Model, alone: Point, high_rc: FloatArray, rows: ComplexArray, beam: ComplexArray
) -> Point:
    """Give each of the last tags the power that its row asks for, in the slot of the first of them."""
    charger = model.count - len(rows)
    gains, is_early = np.abs(rows @ beam) ** 2 + 1e-50, model.tags < charger
    charge_w = min(1 / gains.min(), float(highest_power_w(model.problem, beam)))
    power_w = np.where(is_early, alone.power_w, _quiet_power_w(model, charge_w * alone.duration[charger]))
    point = replace(alone, power_w=power_w, rc=np.where(is_early, alone.rc, high_rc))
    rc = min(max(1 - 1 / (_OWN_SURPLUS * gains[0] * charge_w), 0.1), 0.95, high_rc[charger])
    point = point.with_slot(charger, power_w=charge_w, direction=beam, rc=rc)
    return _completed(model, point, [(min(tag, charger), tag) for tag in range(model.count)])


def _self_powered(model: Model, high_rc: FloatArray, duration: FloatArray) -> Point:
    rc = np.minimum(high_rc, 0.3)
    absorbed, time_share = (
        np.maximum(model.shares.at(rc)[0][ABSORBED:], 0.05) if model.shares else (1 - rc, 1)
    )
    power_w = _needed_input_w(model, duration @ model.draw_w / duration / time_share) / (
        absorbed * model.gain
    )
    return Point(duration, rc, power_w, model.matched, model.exists)


def self_powered_start(model: Model, high_rc: FloatArray) -> Point:
    """Every slot feeds its own tag."""
    point = _self_powered(model, high_rc, np.full(model.count, 1 / model.count))
    return _completed(model, point, [(tag, tag) for tag in range(model.count)])


def relay_start(model: Model, charged: Point) -> Point:
    """After the charger, every slot also keeps the later tags just above their knees."""
    point, rows = charged, model.rows[: model.count] / np.sqrt(model.curves.knee_w[: model.count, None])
    for slot in range(1, min(model.count - 1, 3)):
        beam = multicast_directions(rows[slot:], 1)[0]
        power_w = 1.1 / (np.abs(rows[slot + 1 :] @ beam).min() ** 2 + 1e-50)
        point = point.with_slot(slot, direction=beam, power_w=power_w)
    return _completed(model, point, [(0, tag) for tag in range(model.count)])


def scattered_starts(model: Model, high_rc: FloatArray, count: int) -> list[Point]:
    """Return starts with random durations, in which each tag is fed by a random slot. The seed is fixed."""
    rng = np.random.default_rng(1)
    return [_scattered(model, high_rc, rng) for _ in range(count)]


def _scattered(model: Model, high_rc: FloatArray, rng: np.random.Generator) -> Point:
    duration = rng.random(model.count) ** 2 + 0.02
    duration = np.clip(duration / duration.sum(), model.shortest, model.longest)
    point = _self_powered(model, high_rc, duration)
    feeders = np.minimum(rng.random(model.count) * (model.tags + 1.5), model.tags).astype(int)
    feeders *= rng.random(model.count) < 0.5
    needed_w = _needed_input_w(model, duration @ model.draw_w / duration[feeders])
    quiet_w = _quiet_power_w(model, float(point.power_w[0] * duration[0]))
    for slot in range(model.count):
        is_fed = feeders == slot
        if not is_fed.any():
            point = point.with_slot(slot, power_w=quiet_w[slot], rc=high_rc[slot])
            continue
        is_fed |= (model.tags > slot) & (rng.random(model.count) < 0.3)
        rows = (model.rows[: model.count] / np.sqrt(needed_w)[:, None])[is_fed]
        beams = multicast_directions(rows, 4)
        beam = beams[int(rng.random() * len(beams))]
        power_w = 1.5 / (np.abs(rows @ beam).min() ** 2 + 1e-50)
        rc = point.rc[slot] if is_fed[slot] else high_rc[slot]
        point = point.with_slot(slot, direction=beam, power_w=power_w, rc=rc)
    return _completed(model, point, list(zip(feeders.tolist(), range(model.count), strict=True)))
