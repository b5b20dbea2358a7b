"""Readings that cannot be true are left out, and each such choice is put into words."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from backbench.common.errors import InputError
from backbench.common.units import FloatArray, from_dbm, to_db, to_dbm
from backbench.controller.calibration.readings import Readings, format_power
from backbench.controller.calibration.spikes import find_spikes

MIN_LEVELS = 3
_MAX_LEVELS = 300
_SAME_LEVEL_DB = 0.05
_INPUT_RANGE_DBM = (-120.0, 70.0)
_NOTHING_W = 1e-18  # Meters write -200 dBm or less for no signal.
_DISAGREEMENT_DB = 1.0
_LEAST_PEAK_EFFICIENCY = 0.05  # A usual harvester behind a forgotten 10 dB pad is under this.
_MOST_PEAK_EFFICIENCY = 0.9
# A full counter of 16 to 32 bits, in any unit from pW to mW.
_FULL_COUNTERS_W = np.outer(2.0 ** np.array([16, 24, 31, 32]) - 1, [1e-12, 1e-9, 1e-6, 1e-3]).ravel()
# One zero outweighs this many live readings below it, so that doubt moves the start up.
_ZERO_WEIGHT = 3
_Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Screened:
    """`kept` marks the usable readings. They are merged into one output for each rising level."""

    kept: _Mask
    level_dbm: FloatArray
    level_output_w: FloatArray
    warnings: list[str]


def screen(readings: Readings) -> Screened:
    with np.errstate(invalid="ignore"):
        input_dbm = to_dbm(readings.input_w)
    output_w = np.where(np.abs(readings.output_w) < _NOTHING_W, 0.0, readings.output_w)
    kept = np.ones(len(input_dbm), dtype=bool)
    warnings: list[str] = []

    def leave_out(faulty: _Mask, reason: str) -> None:
        if indices := np.flatnonzero(faulty & kept).tolist():
            warnings.append(f"left out {readings.name_points(indices)}: {reason}")
            kept[indices] = False

    low_dbm, high_dbm = _INPUT_RANGE_DBM
    leave_out(np.isnan(readings.input_w) | np.isnan(output_w), "not a pair of readings")
    in_range = (input_dbm >= low_dbm) & (input_dbm <= high_dbm)
    _check_most(readings, kept & ~in_range, kept, f"an input outside {low_dbm:g} to {high_dbm:g} dBm")
    leave_out(~in_range, f"input outside {low_dbm:g} to {high_dbm:g} dBm")
    too_high = output_w > readings.input_w * (1 + 1e-9)
    leave_out(_at_ceiling(output_w, kept & ~too_high), "stuck at the meter's ceiling")
    _check_most(readings, kept & too_high, kept & (output_w > 0), "an efficiency over 100%")
    leave_out(too_high, "efficiency over 100%")
    started = input_dbm > _last_dead_dbm(input_dbm[kept], output_w[kept])
    leave_out(output_w < 0, "negative power")
    leave_out(started & (output_w == 0), "no output, although weaker inputs gave some")
    leave_out(~started & (output_w > 0), "output below the level at which the harvester starts every time")
    level_dbm, level_output_w, spread_db = _merge(input_dbm[kept], output_w[kept])
    if (is_spike := find_spikes(level_dbm, level_output_w)).any():
        level_of = np.searchsorted((level_dbm[1:] + level_dbm[:-1]) / 2, input_dbm)
        as_high = output_w >= level_output_w[level_of]
        leave_out(
            is_spike[level_of] & as_high, "far above the trend of the levels beside it; measure it again"
        )
        level_dbm, level_output_w, spread_db = _merge(input_dbm[kept], output_w[kept])
    if (live := np.count_nonzero(level_output_w)) < MIN_LEVELS:
        cause = f"a curve needs {MIN_LEVELS} input levels that give some output, and there are {live}"
        raise InputError("\n  ".join([f"{readings.source}: {cause}", *warnings]))
    warnings += _doubts(level_dbm, level_output_w, spread_db)
    return Screened(kept, level_dbm, level_output_w, warnings)


def _check_most(readings: Readings, faulty: _Mask, among: _Mask, fault: str) -> None:
    """When many points are impossible, the rest are not to be trusted either."""
    if faulty.sum() > max(1, among.sum() / 3):
        advice = "" if readings.lines is None else " in --input COLUMN:UNIT and --output COLUMN:UNIT"
        points = readings.name_points(np.flatnonzero(faulty).tolist())
        cause = f"{points} of {among.sum()} have {fault}; check the units{advice}"
        raise InputError("\n  ".join([f"{readings.source}: {cause}", *readings.notes[:2]]))


def _at_ceiling(output_w: FloatArray, plausible: _Mask) -> _Mask:
    is_full = np.isclose(output_w[:, None], _FULL_COUNTERS_W, rtol=2e-7, atol=0).any(axis=1)
    is_overload = output_w > 1e20  # SCPI meters answer 9.9E37.
    return np.asarray(is_overload | (is_full & (output_w >= output_w[plausible].max(initial=0.0))))


def _last_dead_dbm(input_dbm: FloatArray, output_w: FloatArray) -> float:
    """Return the level that best parts the readings without output from those with some."""
    levels_dbm, level_of = np.unique(np.round(input_dbm, 9), return_inverse=True)
    score = np.cumsum(np.bincount(level_of, np.where(output_w > 0, -1, _ZERO_WEIGHT)))
    # The top levels cannot be the start: a zero there is a lost reading or a shutdown.
    score = score[:-MIN_LEVELS]
    if score.size == 0 or score.max() <= 0:
        return -np.inf
    return float(levels_dbm[np.flatnonzero(score == score.max())[-1]]) + 1e-9


def _merge(input_dbm: FloatArray, output_w: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return each level, the lower median of its outputs, and their spread in dB.

    The lower median ignores a stray reading, and takes the lower branch of a sweep up and down.
    """
    if input_dbm.size == 0:
        return input_dbm, output_w, output_w
    order = np.argsort(input_dbm)
    input_dbm, output_w = np.round(input_dbm[order], 10), output_w[order]
    width_db = _SAME_LEVEL_DB
    # A wide sweep of few levels keeps the close ones at its knee apart.
    if len(np.unique(input_dbm)) > _MAX_LEVELS:
        width_db = max(width_db, float(np.ptp(input_dbm)) / _MAX_LEVELS)
    starts = [0]
    while (end := int(np.searchsorted(input_dbm, input_dbm[starts[-1]] + width_db - 1e-9))) < len(order):
        starts.append(end)
    levels = [group[len(group) // 2] for group in np.split(input_dbm, starts[1:])]
    groups = [np.sort(group) for group in np.split(output_w, starts[1:])]
    outputs = [group[(len(group) - 1) // 2] for group in groups]
    spreads = [to_db(group[-1] / group[0]) if group[0] > 0 else 0.0 for group in groups]
    return np.array(levels), np.array(outputs), np.array(spreads)


def _doubts(level_dbm: FloatArray, output_w: FloatArray, spread_db: FloatArray) -> list[str]:
    doubts = []
    matters = output_w > output_w.max() / 1000
    if (worst_db := (spread_db * matters).max()) > _DISAGREEMENT_DB:
        doubts.append(
            f"repeated readings differ by up to {worst_db:.1f} dB, at "
            f"{level_dbm[np.argmax(spread_db * matters)]:.4g} dBm; the fit takes their lower median"
        )
    fall_db = to_db(np.maximum.accumulate(output_w)[matters] / output_w[matters])
    if fall_db.max() > _DISAGREEMENT_DB:
        doubts.append(
            f"the output falls by up to {fall_db.max():.1f} dB as the input rises, at "
            f"{level_dbm[matters][np.argmax(fall_db)]:.4g} dBm; a curve never falls, so it is too high there"
        )
    if (flat := np.isclose(output_w, output_w.max(), rtol=1e-9, atol=0)).sum() >= 3:
        doubts.append(
            f"the output stays at exactly {format_power(output_w.max())} from {level_dbm[flat][0]:.4g} dBm: "
            "saturation or a meter's ceiling; those points are kept, since a ceiling only errs low"
        )
    if (peak := (output_w / from_dbm(level_dbm)).max()) < _LEAST_PEAK_EFFICIENCY:
        advice = "check the units, and the loss between the source and the harvester"
        doubts.append(f"the efficiency peaks at only {100 * peak:.2g}%; {advice}")
    elif peak > _MOST_PEAK_EFFICIENCY:
        doubts.append(f"the efficiency reaches {peak:.0%}, more than rectifiers give; check the input power")
    return doubts
