"""Figures with a row for each tag or use. Each function returns None when there is nothing to draw."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from backbench.common.units import FloatArray, to_dbm
from backbench.controller.results.report.content import Content
from backbench.controller.results.report.numbers import fixed, percent, prefix_for
from backbench.controller.results.report.style import (
    INK,
    add_legend,
    new_figure,
    plain,
    series_style,
    widened,
)
from backbench.controller.results.report.totals import Compared

_DARK, _ORANGE, _PALE = series_style(0)["color"], series_style(1)["color"], "#cfdff0"
_ROOMY_ROWS = 12
_MOST_TICKS = 24
_TIGHT_ROW_IN = 0.11
_LEAST_DRAWN_W = 1e-9


def frame(content: Content) -> Figure | None:
    if content.frame is None:
        return None
    slots, config = content.frame.slots, content.config
    start_ms = 1e3 * _numbers(slot.start_s for slot in slots)
    length_ms = 1e3 * config.usable_s * _numbers(slot.duration for slot in slots)
    rows_in = min(0.15 + 0.2 * len(slots), 2.9)
    figure = new_figure(rows_in + 2.05)
    timeline, rc, power = figure.subplots(3, sharex=True, height_ratios=(rows_in, 0.62, 0.75))
    rows = range(len(slots))
    timeline.barh(rows, start_ms - start_ms[0], 0.7, start_ms[0], color=_PALE, label="waits and harvests")
    timeline.barh(rows, length_ms, 0.7, start_ms, color=_DARK, label="answers")
    _name_rows(timeline, [content.labels[slot.tag] for slot in slots], -(-len(slots) // _MOST_TICKS))
    rcs = _numbers(slot.rc for slot in slots)
    # A plan's slots often differ a hundredfold in power, which a linear axis would hide.
    powers_dbm = to_dbm(np.maximum(_numbers(slot.tx_power_w for slot in slots), _LEAST_DRAWN_W))
    floor_dbm = 10 * np.floor(powers_dbm.min() / 10 - 0.3)
    frame_ms = 1e3 * config.air.frame_s
    for axes, title, values, floor, texts in (
        (rc, "RC", rcs, 0, [f"{value:.2g}" for value in rcs]),
        (power, "TX (dBm)", powers_dbm, floor_dbm, [fixed(value) for value in powers_dbm]),
    ):
        heights = values - floor
        bars = axes.bar(start_ms, heights, length_ms, floor, align="edge", color="#8fa9c4", edgecolor=_DARK)
        fitting = zip(texts, length_ms > frame_ms / 14, strict=True)
        axes.bar_label(bars, [text * bool(fits) for text, fits in fitting], padding=1, fontsize=6.5)
        axes.set(ylabel=title, ylim=(floor, floor + (1.35 * heights.max() or 1)))
    power.set(xlabel="Time in the frame (ms)", xlim=(0, frame_ms))
    figure.align_ylabels()
    add_legend(figure, timeline, 2)
    return figure


def planned_measured(content: Content) -> Figure | None:
    tags = content.tags
    if all(tag.harvested_j.planned is None for tag in tags):
        return None
    figure = new_figure(_height_in(len(tags), 2.84))
    sinr, harvest = figure.subplots(1, 2, sharey=True)
    factor, prefix = prefix_for(max(tag.harvested_j.planned or 0 for tag in tags))
    _draw_pairs(sinr, [tag.sinr_db for tag in tags], 1)
    _draw_pairs(harvest, [tag.harvested_j for tag in tags], factor)
    sinr.set(xlabel="SINR (dB)", xlim=widened(sinr.get_xlim(), 4))
    harvest.set(xlabel=f"Harvested ({prefix}J)", xlim=(0, 1.1 * harvest.dataLim.x1 or 1))
    _name_rows(sinr, [tag.label for tag in tags])
    harvest.grid(False, axis="y")
    harvest.tick_params(axis="y", length=0)
    add_legend(figure, sinr, 2)
    return figure


def energy(content: Content) -> Figure | None:
    tags = content.tags
    if all(tag.harvested_j.planned is None for tag in tags):
        return None
    figure = new_figure(_height_in(len(tags), 2.3))
    axes, rows = figure.subplots(), range(len(tags))
    factor, prefix = prefix_for(max(tag.harvested_j.planned or 0 for tag in tags))
    direct = np.nan_to_num(_numbers(tag.direct_j for tag in tags)) / factor
    is_roomy = len(tags) <= _ROOMY_ROWS
    outline: dict[str, Any] = {
        "height": min(0.5, 0.2 * len(tags)) if is_roomy else 0.75,
        "edgecolor": _DARK,
        "linewidth": 0.4,
    }
    axes.barh(rows, direct, color=_PALE, label="direct (planned)", **outline)
    if content.is_recycling_known:
        recycled = np.nan_to_num(_numbers(tag.recycled_j for tag in tags)) / factor
        axes.barh(rows, recycled, left=direct, color=_ORANGE, label="recycled (planned)", **outline)
    measured = _numbers(tag.harvested_j.measured for tag in tags) / factor
    axes.plot(measured, rows, "o", color=_DARK, markeredgecolor="white", markersize=4.5, label="measured")
    consumed = _numbers(tag.consumed_j for tag in tags) / factor
    tick: dict[str, Any] = {"markersize": 11 if is_roomy else 6, "markeredgewidth": 1.3, "color": INK}
    axes.plot(consumed, rows, "|", label="consumed", **tick)
    axes.use_sticky_edges = False
    axes.set_xlabel(f"Energy ({prefix}J a frame)")
    axes.set_xlim(left=0)
    _name_rows(axes, [tag.label for tag in tags])
    add_legend(figure, axes, 2)
    return figure


def spending(content: Content) -> Figure | None:
    total = content.summary.books.total
    if not total.spent_j or not total.ok_rounds:
        return None
    figure = new_figure(2.2)
    axes, uses = figure.subplots(), total.spent_j_by_use
    factor, prefix = prefix_for(max(uses.values()))
    colours = [_DARK if use == "data" else _PALE for use in uses]
    bars = axes.barh(list(uses), _numbers(uses.values()) / factor, 0.6, color=colours, edgecolor=_DARK)
    axes.bar_label(bars, [percent(j / total.spent_j) for j in uses.values()], padding=3)
    axes.set(xlabel=f"Energy in the whole run ({prefix}J)", xlim=(0, 1.2 * max(uses.values()) / factor))
    axes.invert_yaxis()
    axes.tick_params(axis="y", length=0)
    axes.grid(False, axis="y")
    return figure


def _numbers(values: Iterable[float | None]) -> FloatArray:
    return np.array(list(values), float)


def _height_in(rows: int, least_in: float) -> float:
    return max(least_in, 0.9 + _TIGHT_ROW_IN * rows)


def _name_rows(axes: Axes, labels: Sequence[str], stride: int = 1) -> None:
    axes.set_yticks(range(0, len(labels), stride), [plain(label, 16) for label in labels[::stride]])
    axes.set(ylim=(len(labels) - 0.4, -0.6), ylabel="Tag")
    axes.tick_params(axis="y", length=0, labelsize=7 if len(labels) <= _ROOMY_ROWS else 6)
    axes.grid(False, axis="y")


def _draw_pairs(axes: Axes, pairs: Sequence[Compared], factor: float) -> None:
    rows = np.arange(len(pairs))
    planned, measured, deviation = (
        _numbers(getattr(pair, part) for pair in pairs) / factor
        for part in ("planned", "measured", "deviation")
    )
    for row in rows[::2]:
        axes.axhspan(row - 0.5, row + 0.5, color="#f5f5f5", linewidth=0, zorder=0)
    size = 6.5 if len(pairs) <= _ROOMY_ROWS else 4.5
    axes.plot(planned, rows, "s", color=_ORANGE, markerfacecolor="white", markersize=size, label="planned")
    axes.errorbar(
        measured, rows, xerr=deviation, fmt="o", color=_DARK, markersize=size / 2, elinewidth=0.8,
        label="measured", zorder=3,
    )  # fmt: skip
    axes.margins(x=0.12)
    axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
