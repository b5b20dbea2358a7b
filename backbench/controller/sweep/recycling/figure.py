"""The experiment's figure, one journal column wide: one pair frame by frame, and all pairs' results."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from backbench.common.outputs import OutputKind, check_replaceable
from backbench.controller.results.report import style
from backbench.controller.sweep.recycling.records import Arm
from backbench.controller.sweep.recycling.tally import Pair, Tally, noise_ci95_w
from backbench.controller.sweep.recycling.view import unit_for

STEM = "recycling"
_MOST_PAIRS = 12
_ROW_IN = 0.17
_BARS: dict[str, Any] = {"linestyle": "none", "elinewidth": 0.7, "capsize": 1.5, "capthick": 0.7}
_ARMS: dict[Arm, dict[str, Any]] = {
    "answer": {"color": style.series_style(0)["color"], "marker": "o", "label": "Measured"} | _BARS,
    "sham": {"color": "#666666", "marker": "s", "markerfacecolor": "white", "label": "Sham"} | _BARS,
}
_MODEL: dict[str, Any] = {
    "color": style.series_style(1)["color"],
    "marker": "D",
    "markersize": 5,
    "markerfacecolor": "none",
    "markeredgewidth": 0.9,
    "linestyle": "none",
    "label": "Model",
}
_KIND = OutputKind("a figure of backbench's", lambda path: style.MAKER.encode() in path.read_bytes())


def check_figure_files(folder: Path, force: bool) -> None:
    for suffix in ("pdf", "png"):
        check_replaceable(folder / f"{STEM}.{suffix}", _KIND, force)


def save(tally: Tally, folder: Path) -> list[Path]:
    with style.journal_style():
        return style.save_figure(draw(tally), folder / STEM)


def draw(tally: Tally) -> Figure:
    """Of many pairs, it shows those with the largest change."""
    largest = sorted(tally.measured, key=lambda pair: -abs(pair.answer.change_w or 0))[:_MOST_PAIRS]
    pairs = sorted(largest, key=lambda pair: (pair.source, pair.listener))
    unit_w, unit = unit_for(pairs)
    unit, rows_in = unit.replace("u", "\N{MICRO SIGN}"), _ROW_IN * (len(pairs) + 1)
    figure = style.new_figure(2.55 + rows_in)
    grid = figure.add_gridspec(2, 2, height_ratios=(1.15, rows_in), width_ratios=(1.8, 1))
    frames, changes = figure.add_subplot(grid[0, :]), figure.add_subplot(grid[1, 0])
    shams = figure.add_subplot(grid[1, 1], sharey=changes)
    _draw_frames(frames, largest[0], unit_w)
    frames.set(xlabel="Time (s)", ylabel=f"Change ({unit})")
    frames.set_title(f"(a) Tag {largest[0].source} to tag {largest[0].listener}, frame by frame", loc="left")
    _draw_pairs(changes, shams, pairs, unit_w)
    which = "Means" if len(pairs) == len(tally.measured) else f"Largest {len(pairs)} of {len(tally.measured)}"
    changes.set_title(f"(b) {which}", loc="left")
    changes.set_xlabel(f"Change in harvest ({unit})")
    shams.set_title("(c) Sham", loc="left")
    shams.set_xlabel(f"Change ({unit})")
    style.add_legend(figure, frames, 3)
    style.stamp(figure, "Bars: 95% intervals" + ". Simulated bench" * (tally.start.backend == "sim"))
    return figure


def _draw_frames(axes: Axes, pair: Pair, unit_w: float) -> None:
    axes.axhline(0, color=style.INK, linewidth=0.5)
    for arm, series in pair.arms.items():
        changes_w = np.array([one.change_w for one in series.contrasts])
        errors_w = np.array([np.hypot(noise_ci95_w([one]), one.lag_error_w) for one in series.contrasts])
        axes.errorbar(series.times_s, changes_w / unit_w, errors_w / unit_w, **_ARMS[arm])
    if pair.predicted_w is not None:
        predicted = [(one.time_s, one.predicted_w / unit_w) for one in pair.predictions]
        axes.plot(*zip(*predicted, strict=True), **_MODEL)
    axes.set_xlim(0, 1.04 * max(pair.answer.times_s + pair.sham.times_s) + 0.01)
    axes.margins(y=0.1)


def _draw_pairs(changes: Axes, shams: Axes, pairs: list[Pair], unit_w: float) -> None:
    rows = np.arange(len(pairs))
    panels: dict[Arm, Axes] = {"answer": changes, "sham": shams}
    for arm, axes in panels.items():
        values_w = np.array([(pair.arms[arm].change_w, pair.arms[arm].ci95_w) for pair in pairs], float)
        axes.axvline(0, color=style.INK, linewidth=0.5)
        axes.errorbar(values_w[:, 0] / unit_w, rows, xerr=values_w[:, 1] / unit_w, **_ARMS[arm])
        axes.margins(x=0.08)
    changes.plot(np.array([pair.predicted_w for pair in pairs], float) / unit_w, rows, **_MODEL)
    changes.set_yticks(rows, [f"{pair.source} \N{RIGHTWARDS ARROW} {pair.listener}" for pair in pairs])
    changes.set_ylim(len(pairs) - 0.4, -0.6)
    reach = max(map(abs, shams.get_xlim()))
    shams.set_xlim(-reach, reach)
    shams.xaxis.set_major_locator(MaxNLocator(3, symmetric=True, steps=[1, 2, 5, 10]))
    shams.tick_params(labelleft=False)
