"""How far decoded bits can be trusted, from the power of the chosen tone against that of the other."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from backbench.common.units import ComplexArray, FloatArray, from_db, to_db
from backbench.controller.air.fsk import Demodulated

TRUSTED_DB = 11.0  # One bit in a thousand is wrong here.
HEARD_DB = 6.0  # Noise alone stays below this.
_LEAST_MEASURED_DB = 3.0
_LOST_CLOCK_BITS = 0.18  # Edges at random are 0.25 off, and noise at the trusted SINR gives 0.12.
_NOTABLE_SHARE = 0.02
_WINDOW_BITS = 32
_TELLING_RUNS = 60
_LEAST_OF_A_TONE = 4
_SINR = from_db(np.linspace(-10, 60, 701))
# The weaker of two tones holds less than the noise, on average: N (1 - exp(-SINR / 2) / 2).
_BOTH_OVER_WEAKER = (_SINR + 2) / (1 - np.exp(-_SINR / 2) / 2)


class SinrMeter:
    """Measures the weaker tone over the noise and interference in the bit rate's bandwidth."""

    def __init__(self) -> None:
        # For each bit: its value, its tone's power, the other's, and the error of its edge or NaN.
        self._pending = np.zeros((0, 4))
        self._windows: list[FloatArray] = []  # as `_summed` gives them
        self._runs = self._lone_bits = 0

    def add(self, copies: Sequence[ComplexArray], found: Demodulated, length: int, shift: float) -> None:
        """`shift` is how far the second copy was tuned above the first, in cycles a point."""
        if not found.bits.size:
            return
        sums = _bit_sums(copies, found.starts, length, shift)
        powers = np.column_stack([found.bits, np.full((found.bits.size, 3), np.nan)])
        for bit in (0, 1):
            chosen, other = sums[bit, found.bits == bit], sums[1 - bit, found.bits == bit]
            powers[found.bits == bit, 1:3] = np.column_stack([np.abs(chosen) ** 2, _rest(chosen, other)])
        # Across an edge that is timed right, each tone has half of what it has in its own bit.
        after = np.flatnonzero(np.diff(found.bits)) + 1
        self._runs += after.size
        self._lone_bits += int(np.sum(np.diff(after) == 1))
        across = np.abs(_bit_sums(copies, found.starts[after] - length / 2, length, shift))
        shares = [
            across[found.bits[at], np.arange(after.size)] / np.sqrt(powers[at, 1] + 1e-300)
            for at in (after - 1, after)
        ]
        powers[after, 3] = np.minimum(np.abs(shares[0] - shares[1]) / 2, 0.5)
        self._pending = np.concatenate([self._pending, powers])
        whole = len(self._pending) // _WINDOW_BITS * _WINDOW_BITS
        self._windows.append(_summed(self._pending[:whole].reshape(-1, _WINDOW_BITS, 4)))
        self._pending = self._pending[whole:]

    def sinr_db(self, needs_both_tones: bool = False) -> float:
        """The median over the stretches that hold a clear signal, or else the mean over all."""
        windows = self._all_windows()
        if needs_both_tones:
            windows = windows[windows[:, :2].min(axis=1) >= _LEAST_OF_A_TONE]
        levels_db = _sinr_db(windows)
        heard_db = levels_db[levels_db > HEARD_DB + 1]
        if heard_db.size and np.median(heard_db) >= TRUSTED_DB:
            return float(np.median(heard_db))
        return float(_sinr_db(windows.sum(axis=0, keepdims=True))[0])

    @property
    def weak_share(self) -> float:
        """The share of bits that stand in stretches of little or no signal."""
        windows = self._all_windows()
        return float(np.mean(_sinr_db(windows) < HEARD_DB + 2)) if windows.size else 1.0

    @property
    def edge_error_bits(self) -> float:
        """How far the tones' changes lie from the bits' edges, where there is a signal."""
        windows = self._all_windows()
        edges, errors = windows[_sinr_db(windows) > HEARD_DB + 2, 5:].sum(axis=0)
        return float(errors / max(edges, _WINDOW_BITS))

    @property
    def has_both_tones(self) -> bool:
        return bool(self._all_windows()[:, :2].sum(axis=0).min() > 0)

    @property
    def has_only_repeated_bits(self) -> bool:
        """In data, half of all runs are one bit long."""
        return self._runs >= _TELLING_RUNS and self._lone_bits < _NOTABLE_SHARE * self._runs

    def _all_windows(self) -> FloatArray:
        windows = np.concatenate([np.zeros((0, 7)), *self._windows])
        return windows if windows.size or not self._pending.size else _summed(self._pending[None])


def verdict(meter: SinrMeter) -> list[str]:
    """Return the SINR in words, and a warning if the bits deserve one."""
    sinr_db = meter.sinr_db()
    level = f"{sinr_db:.1f} dB" if sinr_db > _LEAST_MEASURED_DB else f"below {_LEAST_MEASURED_DB:g} dB"
    lines = [f"SINR: {level}"]
    if sinr_db < HEARD_DB:
        advice = "check the tones, --bit-rate, --sample-rate and --format"
        lines.append(
            f"warning: these bits cannot be trusted, as no signal stands out from the noise; {advice}"
        )
    elif sinr_db < TRUSTED_DB:
        wrong = math.exp(-from_db(sinr_db) / 2) / 2  # noncoherent orthogonal 2-FSK
        lines.append(f"warning: these bits cannot be trusted; at this SINR, {wrong:.1%} or more are wrong")
    elif not meter.has_both_tones:
        lines.append("warning: these bits cannot be trusted, as only one tone is there; it may be a carrier")
    elif meter.edge_error_bits > _LOST_CLOCK_BITS:
        lines.append("warning: these bits cannot be trusted, as no clock runs near --bit-rate")
    elif meter.has_only_repeated_bits:
        advice = "--bit-rate may be a multiple of the true rate"
        lines.append(f"warning: these bits cannot be trusted, as each comes twice or more; {advice}")
    elif (share := meter.weak_share) > _NOTABLE_SHARE:
        lines.append(
            f"warning: {share:.0%} of the bits cannot be trusted, as the signal is weak or absent there"
        )
    return lines


def _bit_sums(copies: Sequence[ComplexArray], starts: FloatArray, length: int, shift: float) -> ComplexArray:
    """Return tones x bits, with each bit's two sums in phase at its start."""
    firsts = np.clip(np.rint(starts).astype(int), 0, max(0, copies[0].size - length))
    points = np.minimum(firsts[:, None] + np.arange(length), copies[0].size - 1)
    zero, one = (copy[points].sum(axis=1) for copy in copies)
    return np.stack([zero, one * np.exp(2j * np.pi * shift * firsts)])


def _rest(chosen: ComplexArray, other: ComplexArray) -> FloatArray:
    """Tones that are not a multiple of the bit rate apart leak into each other, by a steady factor."""
    total = np.vdot(chosen, chosen).real
    leak = complex(np.vdot(chosen, other) / total) if total and chosen.size >= 2 * _LEAST_OF_A_TONE else 0.0
    return np.asarray(np.abs(other - leak * chosen) ** 2 / max(1 - abs(leak) ** 2, 1e-3))


def _summed(windows: FloatArray) -> FloatArray:
    """Return for each window its zeros and ones, the power of each and of the other tone, and its edges."""
    is_one, chosen, other, edge_error = np.moveaxis(windows, -1, 0)
    columns = (1 - is_one, is_one, (1 - is_one) * chosen, is_one * chosen, other)
    edges = (~np.isnan(edge_error), np.nan_to_num(edge_error))
    return np.column_stack([column.sum(axis=1) for column in (*columns, *edges)])


def _sinr_db(windows: FloatArray) -> FloatArray:
    counts, powers, other = windows[:, :2], windows[:, 2:4], windows[:, 4]
    is_used = counts >= np.minimum(_LEAST_OF_A_TONE, counts.max(axis=1, keepdims=True))
    weaker = np.where(is_used, powers / np.maximum(counts, 1), np.inf).min(axis=1)
    noise = np.maximum(other / np.maximum(counts.sum(axis=1), 1), 1e-300 + 1e-9 * weaker)
    sinr: FloatArray = np.interp(1 + weaker / noise, _BOTH_OVER_WEAKER, _SINR)
    return to_db(sinr)
