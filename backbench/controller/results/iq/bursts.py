"""Gives the demodulator one burst at a time, as the loop gives it one slot: each tag has its own clock."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import find_peaks

from backbench.common.units import ComplexArray
from backbench.controller.air.fsk import Demodulated, demodulate_mixed

_GAP_BITS = 4
_GAP_DEPTH_DB = 10
_STEP_BITS, _STEP_DB = 16, 7
_SHORTEST_BURST_BITS = 24
_WEAKEST_TONE = 0.05
_LONG_RUN_BITS = 64


def demodulate_bursts(copies: Sequence[ComplexArray], points_per_bit: float) -> Iterator[Demodulated]:
    """Neighbours overlap by a bit, so that none is lost where a cut falls in a mere fade."""
    for first, last in pairwise([0, *_cuts(copies, points_per_bit), copies[0].size]):
        span = slice(max(0, first - round(points_per_bit)), last + round(points_per_bit))
        burst = [copy[span] for copy in copies]
        found = _recount_long_runs(demodulate_mixed(burst, points_per_bit), burst[0].size, points_per_bit)
        yield Demodulated(found.bits, span.start + found.starts)


def _cuts(copies: Sequence[ComplexArray], points_per_bit: float) -> list[int]:
    """Cut at gaps and steps of level. Each tone counts by its own mean, so that a run of one is neither."""
    powers = [np.abs(uniform_filter1d(copy, round(points_per_bit))) ** 2 for copy in copies]
    least = _WEAKEST_TONE * float(np.mean(powers)) or 1.0
    total = np.sum([power / max(power.mean(), least) for power in powers], axis=0)
    level_db = 10 * np.log10(np.maximum(uniform_filter1d(total, round(_GAP_BITS * points_per_bit)), 1e-6))
    gaps, _ = find_peaks(-level_db, prominence=_GAP_DEPTH_DB, distance=_SHORTEST_BURST_BITS * points_per_bit)
    # One tag may follow another with hardly a gap. The stronger one's clock would then rule them both.
    reach, apart = round(_STEP_BITS * points_per_bit), _SHORTEST_BURST_BITS * points_per_bit
    sums = np.cumsum(np.maximum(total, 1e-6))
    means_db = 10 * np.log10(np.maximum(sums[reach:] - sums[:-reach], 1e-6))
    steps, _ = find_peaks(np.abs(means_db[reach:] - means_db[:-reach]), height=_STEP_DB, distance=apart)
    apart_from_gaps = [step for step in steps + reach if not np.any(np.abs(gaps - step) < apart)]
    return sorted(int(cut) for cut in (*gaps, *apart_from_gaps))


def _recount_long_runs(found: Demodulated, point_count: int, points_per_bit: float) -> Demodulated:
    """A steady tone carries no clock, so its bits are counted from its length and the rate around it."""
    if not found.bits.size:
        return found
    edges = np.flatnonzero(np.diff(found.bits)) + 1
    is_short = np.diff(edges) <= _LONG_RUN_BITS
    clocked_bits, clocked_points = (np.diff(at)[is_short].sum() for at in (edges, found.starts[edges]))
    period = clocked_points / clocked_bits if clocked_bits >= _SHORTEST_BURST_BITS else points_per_bit
    times = np.concatenate([[0], found.starts[edges], [point_count]])
    places, bits, starts = [0, *edges, found.bits.size], found.bits, found.starts
    for run in np.flatnonzero(np.diff(times) > _LONG_RUN_BITS * period)[::-1]:
        first, last = places[run : run + 2]
        steps = period * np.arange(round((times[run + 1] - times[run]) / period))
        # The first run has a true edge only at its end.
        recounted = times[1] - period - steps[::-1] if run == 0 and edges.size else times[run] + steps
        starts = np.concatenate([starts[:first], recounted, starts[last:]])
        bits = np.concatenate([bits[:first], np.full(steps.size, bits[first]), bits[last:]])
    return Demodulated(bits, starts)
