"""What tags reflect and absorb, as smooth curves of the RC that pass through their levels."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from backbench.common.units import FloatArray
from backbench.solver.problem import Problem

REFLECTED, ABSORBED, TIME_SHARE = range(3)


@lru_cache(maxsize=256)
def _cubics(rcs: tuple[float, ...], shares: bytes) -> FloatArray:
    """Return pieces x 4 x 3 coefficients, highest power first. The last piece starts at the top level."""
    from scipy.interpolate import PchipInterpolator

    values = np.frombuffer(shares).reshape(3, -1).T
    cubics = np.zeros((len(rcs), 4, 3))
    cubics[:, 3] = values
    if len(rcs) > 1:
        spline = PchipInterpolator(rcs, values)
        cubics[:-1], cubics[-1, 2] = spline.c.transpose(1, 0, 2), spline(rcs[-1], 1)
    return cubics


class ShareCurves:
    def __init__(self, problem: Problem) -> None:
        levels = problem.rc_levels or ()
        self._tags = np.arange(len(levels))
        self._knots = np.full((len(levels), max(map(len, levels))), np.inf)
        self._cubics = np.zeros((*self._knots.shape, 4, 3))
        for tag, (rcs, shares) in enumerate(zip(levels, problem.level_shares or (), strict=True)):
            self._knots[tag, : len(rcs)] = rcs
            self._cubics[tag, : len(rcs)] = _cubics(rcs, shares.tobytes())
        self._top = np.array([rcs[-1] for rcs in levels])

    def at(self, rc: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the three shares of each tag, 3 x tags, and their slopes against the RC."""
        rc = np.minimum(np.maximum(rc, self._knots[:, 0]), self._top)
        piece = (rc[:, None] >= self._knots).sum(axis=1) - 1
        along = rc - self._knots[self._tags, piece]
        cubic, square, linear, constant = self._cubics[self._tags, piece].transpose(1, 2, 0)
        values = ((cubic * along + square) * along + linear) * along + constant
        return np.maximum(values, 1e-12), (3 * cubic * along + 2 * square) * along + linear
