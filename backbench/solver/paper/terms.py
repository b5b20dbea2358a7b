"""Concave stand-ins for the harvesting terms. The paper's subproblems are convex only with these fixed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from backbench.common.units import FloatArray
from backbench.solver.joint.model import IndexArray, Model, Point

MARGIN = 1 + 1e-6  # keeps each constraint met, despite the solver's tolerance
_CHORD_RATIOS = np.geomspace(1.001, 4, 60)[:, None]


@dataclass(frozen=True)
class Terms:
    """The terms that are on at a point.

    Row k stands for slopes[k] input_w + intercepts[k]. The first must not be negative; the term then gives at
    least the smallest of the others, in units of its tag's draw.
    """

    slots: IndexArray
    terms: IndexArray
    slopes: FloatArray
    intercepts: FloatArray


def terms_on(model: Model, point: Point, with_recycled: bool = True) -> Terms:
    on = model.above_threshold(point)
    on[:, model.count :] &= with_recycled
    slots, terms = on.nonzero()
    all_w, curves = np.maximum(model.inputs_w(point), 1e-100), model.curves
    input_w, output_w = all_w[on], curves.output_w(all_w)[on]
    floor = np.minimum(MARGIN * curves.threshold_w[terms] / input_w, 1)
    if curves.is_piecewise:
        output_w = left_w = right_w = curves.smooth(all_w)[0][on]
        ceiling_w = np.minimum(curves.ceiling_w[terms], 1e4 * output_w)
    else:
        # The paper knows only its own curve. For any other, chords keep each step below it.
        floor = np.maximum(floor, 1 / _CHORD_RATIOS[-1])
        lower_w = curves.output_w(all_w / _CHORD_RATIOS[..., None])[:, on]
        higher_w = curves.output_w(all_w * _CHORD_RATIOS[..., None])[:, on]
        left_w = ((output_w - lower_w) / (1 - 1 / _CHORD_RATIOS) * (lower_w > 0)).max(axis=0)
        right_w = ((higher_w - output_w) / (_CHORD_RATIOS - 1)).min(axis=0)
        left_w, ceiling_w = np.maximum(left_w, right_w), higher_w[-1]
    unit_w = model.draw_unit_w[terms % model.count]
    slopes = np.array([unit_w, left_w, right_w, 0 * left_w]) / input_w
    intercepts = np.array([-floor * unit_w, output_w - left_w, output_w - right_w, ceiling_w])
    scale = np.where(np.arange(len(slopes))[:, None], model.time_shares(point.rc)[on], 1.0)
    return Terms(slots, terms, slopes * scale / unit_w, intercepts * scale / unit_w)
