"""The exact model. Every plan is scored here before it leaves the solver."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from backbench.common.errors import InputError
from backbench.common.units import ComplexArray, FloatArray, from_db, to_db
from backbench.solver.plan import Slot
from backbench.solver.problem import Problem

TOLERANCE = 1e-7  # relative, on every constraint; a harvester's threshold gets none
# Every other constraint guards the hardware.
NEEDS = ("energy", "min_rate", "energy_budget_j", "min_sinr", "packet_duration")


@dataclass(frozen=True)
class Violation:
    tag: int | None
    constraint: str  # the problem's key, or energy, frame or rc
    shortfall_db: float
    message: str

    def __str__(self) -> str:
        return self.message


@dataclass(frozen=True)
class Evaluation:
    """Arrays run over the problem's tags, with zeros for a tag without a slot. Energies are per frame."""

    sinr: FloatArray
    rate: FloatArray
    harvested_j: FloatArray
    harvested_recycled_j: FloatArray  # the part of harvested_j that recycling added
    consumed_j: FloatArray
    transmitted_j: float
    energy_efficiency: float
    violations: tuple[Violation, ...]
    packets: FloatArray | None = None  # whole ones in each slot; needs packet_duration
    delivered_bits: FloatArray | None = None  # none below min_sinr; needs packet_bits too
    delivered_efficiency: float | None = None  # their sum, over the energy that energy_efficiency counts


@dataclass(frozen=True)
class Limit:
    """A cap on |row @ w|^2 for each of its rows, in every slot."""

    key: str
    rows: ComplexArray
    limit_w: FloatArray


def beam_limits(problem: Problem) -> list[Limit]:
    """Return the limits on each antenna, receiver and tag."""
    candidates = (
        ("antenna_peak_w", np.eye(problem.antenna_count, dtype=complex), problem.antenna_peak_w),
        ("leakage_limit_w", problem.leakage, problem.leakage_limit_w),
        ("max_incident_w", problem.h_forward.conj(), problem.max_incident_w),
    )
    return [
        Limit(key, rows, np.full(len(rows), limit_w))
        for key, rows, limit_w in candidates
        if rows is not None and limit_w is not None
    ]


def limit_loads(problem: Problem, beams: ComplexArray) -> dict[str, FloatArray]:
    """Return the share of each power limit that beams (..., M) take up; above 1 is over the limit."""
    loads = {
        limit.key: (np.abs(beams @ limit.rows.T) ** 2 / limit.limit_w).max(axis=-1)
        for limit in beam_limits(problem)
    }
    if problem.total_peak_w is not None:
        loads["total_peak_w"] = (np.abs(beams) ** 2).sum(axis=-1) / problem.total_peak_w
    if problem.eirp_limit_w is not None:
        eirp_w = from_db(problem.antenna_gain_db) * np.abs(beams).sum(axis=-1) ** 2
        loads["eirp_limit_w"] = eirp_w / problem.eirp_limit_w
    return loads


def highest_power_w(problem: Problem, directions: ComplexArray) -> FloatArray:
    """Return the most power that the limits allow along unit vectors (..., M); infinite without limits."""
    load = np.zeros(directions.shape[:-1])
    for other in limit_loads(problem, directions).values():
        load = np.maximum(load, other)
    with np.errstate(divide="ignore", over="ignore"):
        return 1 / load


def spectral_efficiency(problem: Problem, sinr: FloatArray) -> FloatArray:
    """Return min(log2(1 + sinr / gap), cap) in bit/s/Hz."""
    uncapped = np.log1p(sinr / from_db(problem.sinr_gap_db)) / np.log(2)
    return np.asarray(np.minimum(uncapped, problem.rate_cap or np.inf))


def shares_of_levels(problem: Problem, rc: FloatArray) -> FloatArray:
    """Return what each tag reflects and absorbs at the level nearest its RC, and its time share: 3 x tags."""
    if not problem.level_shares or not problem.rc_levels:
        return np.array([rc, 1 - rc, np.ones(len(rc))])
    tags = zip(problem.level_shares, problem.rc_levels, rc, strict=True)
    return np.array([shares[:, np.abs(np.array(rcs) - own).argmin()] for shares, rcs, own in tags]).T


def whole_packets(duration: FloatArray, packet_duration: FloatArray) -> FloatArray:
    return np.asarray(np.floor(np.maximum(duration, 0) / (packet_duration * (1 - TOLERANCE))))


def evaluate(problem: Problem, slots: Sequence[Slot]) -> Evaluation:
    """Score slots, given in time order, with the model's exact equations."""
    tags = _tags_of(problem, slots)
    count = problem.tag_count
    duration, rc, beams = np.zeros(count), np.zeros(count), np.zeros(problem.h_forward.shape, complex)
    position = np.full(count, np.nan)
    for index, slot in enumerate(slots):
        duration[slot.tag], rc[slot.tag], beams[slot.tag] = slot.duration, slot.rc, slot.tx_beam
        position[slot.tag] = index
    waits = position[:, None] < position  # [i, n]: tag n waits through tag i's slot

    incident_w = np.abs(beams @ problem.h_forward.conj().T) ** 2
    own_w, power_w = incident_w.diagonal(), (np.abs(beams) ** 2).sum(axis=1)
    sinr = np.clip(rc, 0, 1) * own_w * (np.abs(problem.h_backward) ** 2).sum(axis=1)
    sinr /= problem.self_interference * power_w + problem.noise_w
    rate = duration * spectral_efficiency(problem, sinr)

    direct_j, recycled_j = _harvest(problem, duration, waits, incident_w, rc)
    consumed_j = duration * problem.backscatter_power_w + duration @ waits * problem.standby_power_w
    transmitted_j = float(duration @ power_w)
    spent_j = transmitted_j + consumed_j.sum()
    violations = (
        *_hardware_violations(problem, slots, limit_loads(problem, beams)),
        *_need_violations(problem, tags, rate, direct_j + recycled_j, consumed_j, transmitted_j),
        *_link_violations(problem, tags, duration, sinr),
    )
    efficiency = float(rate.sum() / spent_j) if spent_j > 0 else 0.0
    score = sinr, rate, direct_j + recycled_j, recycled_j, consumed_j, transmitted_j, efficiency
    return Evaluation(*score, violations, *_delivery(problem, duration, sinr, float(spent_j)))


def _delivery(
    problem: Problem, duration: FloatArray, sinr: FloatArray, spent_j: float
) -> tuple[FloatArray | None, FloatArray | None, float | None]:
    if problem.packet_duration is None:
        return None, None, None
    packets = whole_packets(duration, problem.packet_duration)
    if problem.packet_bits is None:
        return packets, None, None
    bits = packets * problem.packet_bits
    if problem.min_sinr is not None:
        bits *= sinr >= problem.min_sinr * (1 - TOLERANCE)
    return packets, bits, float(bits.sum()) / spent_j if spent_j > 0 else 0.0


def _tags_of(problem: Problem, slots: Sequence[Slot]) -> list[int]:
    tags = [slot.tag for slot in slots]
    if len(set(tags)) < len(tags) or not all(0 <= tag < problem.tag_count for tag in tags):
        raise InputError(f"slots must name tags 0 to {problem.tag_count - 1}, each at most once, got {tags}")
    for slot in slots:
        if len(slot.tx_beam) != problem.antenna_count:
            sizes = f"{len(slot.tx_beam)} weights for {problem.antenna_count} antennas"
            raise InputError(f"the tx_beam of {problem.tag_label(slot.tag)} has {sizes}")
    return tags


def _harvest(
    problem: Problem,
    duration: FloatArray,
    waits: NDArray[np.bool_],
    incident_w: FloatArray,
    rc: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """Return what each tag harvests without recycling, and what recycling adds."""
    own_slot = np.eye(problem.tag_count, dtype=bool)
    own_w = incident_w.diagonal()
    reflected_w = np.clip(rc, 0, 1) * own_w
    direct_w, harvesting = incident_w - np.diag(reflected_w), waits + own_slot * 1.0
    if problem.level_shares:
        reflected, absorbed, time_share = shares_of_levels(problem, rc)
        reflected_w, direct_w[own_slot], harvesting[own_slot] = (
            reflected * own_w,
            absorbed * own_w,
            time_share,
        )
    harvested_w = problem.harvested_w(direct_w)
    recycled_w = reflected_w[:, None] * np.abs(problem.h_tag_to_tag) ** 2
    added_w: FloatArray
    if problem.recycling == "summed":
        added_w = problem.harvested_w(direct_w + recycled_w) - harvested_w
    else:
        added_w = problem.harvested_w(recycled_w) * (problem.recycling == "separate")
    return duration @ (harvested_w * harvesting), duration @ (added_w * waits)


def _ratio_db(larger: float, smaller: float) -> float:
    return to_db(float(larger) / float(smaller)) if smaller > 0 else np.inf


def _need_violations(
    problem: Problem,
    tags: list[int],
    rate: FloatArray,
    harvested_j: FloatArray,
    consumed_j: FloatArray,
    transmitted_j: float,
) -> Iterator[Violation]:
    for tag in tags:
        if harvested_j[tag] < consumed_j[tag] * (1 - TOLERANCE):
            text = (
                f"{problem.tag_label(tag)} harvests {harvested_j[tag]:.4g} J and uses {consumed_j[tag]:.4g} J"
            )
            yield Violation(tag, "energy", _ratio_db(consumed_j[tag], harvested_j[tag]), text)
        if rate[tag] < problem.min_rate[tag] * (1 - TOLERANCE):
            text = f"{problem.tag_label(tag)} gets a rate of {rate[tag]:.4g}"
            text += f" and needs {problem.min_rate[tag]:.4g}"
            yield Violation(tag, "min_rate", _ratio_db(problem.min_rate[tag], rate[tag]), text)
    if transmitted_j > problem.energy_budget_j * (1 + TOLERANCE):
        text = f"the access point spends {transmitted_j:.4g} J of a budget of {problem.energy_budget_j:.4g} J"
        yield Violation(None, "energy_budget_j", _ratio_db(transmitted_j, problem.energy_budget_j), text)


def _link_violations(
    problem: Problem, tags: list[int], duration: FloatArray, sinr: FloatArray
) -> Iterator[Violation]:
    floor, packet = problem.min_sinr, problem.packet_duration
    for tag in tags:
        if floor is not None and sinr[tag] < floor[tag] * (1 - TOLERANCE):
            text = f"{problem.tag_label(tag)} gets an SINR of {to_db(sinr[tag]):.4g} dB"
            text += f" and needs {to_db(floor[tag]):.4g} dB"
            yield Violation(tag, "min_sinr", _ratio_db(floor[tag], sinr[tag]), text)
        if packet is not None and duration[tag] < packet[tag] * (1 - TOLERANCE):
            text = f"the slot of {problem.tag_label(tag)} lasts {duration[tag]:.4g}"
            text += f", and one of its packets takes {packet[tag]:.4g}"
            yield Violation(tag, "packet_duration", _ratio_db(packet[tag], duration[tag]), text)


def _hardware_violations(
    problem: Problem, slots: Sequence[Slot], loads: dict[str, FloatArray]
) -> Iterator[Violation]:
    for slot in slots:
        tag, owner = slot.tag, f"the slot of {problem.tag_label(slot.tag)}"
        for key, load in loads.items():
            if load[tag] > 1 + TOLERANCE:
                excess_db = _ratio_db(load[tag], 1)
                yield Violation(tag, key, excess_db, f"{owner} is {excess_db:.3g} dB over {key}")
        if slot.duration < problem.min_duration * (1 - TOLERANCE):
            text = (
                f"{owner} lasts {slot.duration:.4g}, and the shortest allowed is {problem.min_duration:.4g}"
            )
            yield Violation(tag, "min_duration", _ratio_db(problem.min_duration, slot.duration), text)
        levels = problem.rc_levels[tag] if problem.rc_levels else None
        if not 0 < slot.rc <= 1 or (levels and min(abs(level - slot.rc) for level in levels) > TOLERANCE):
            allowed = f"one of {', '.join(f'{level:g}' for level in levels)}" if levels else "in (0, 1]"
            yield Violation(tag, "rc", 0.0, f"{owner} has the RC {slot.rc:.6g}, which must be {allowed}")
    if (total := sum(slot.duration for slot in slots)) > 1 + TOLERANCE:
        yield Violation(None, "frame", _ratio_db(total, 1), f"the slots take {total:.6g} of the frame")
