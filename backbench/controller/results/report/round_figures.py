"""Figures over the run's rounds. Each function returns None when there is nothing to draw."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from backbench.common.units import FloatArray
from backbench.controller.results.report.content import Content
from backbench.controller.results.report.history import History
from backbench.controller.results.report.numbers import prefix_for
from backbench.controller.results.report.style import add_legend, new_figure, plain, series_style, widened

MOST_NAMED_TAGS = 6
_NAMED_AMONG_MANY = 3
_MOST_MARKERS = 30
_LEGEND_ROW_IN = 0.14
_SHADES: dict[str, dict[str, Any]] = {
    "infeasible": {"facecolor": "#d0d0d0"},
    "invalid": {"facecolor": "white", "hatch": "//////", "edgecolor": "#999999"},
    "starved": {"facecolor": "#f8d9cb"},
}


def bits_per_joule(content: Content) -> Figure | None:
    history, whole_run = content.history, content.summary.books.total.bits_per_j
    if whole_run is None or not content.summary.books.total.ok_rounds:
        return None
    figure, (axes,) = _panels(history, 1, 2.2)
    kbit_per_j = history.of_rounds["bits_per_j"] / 1e3
    _draw_line(axes, history, kbit_per_j, "rounds", series_style(0))
    axes.axhline(whole_run / 1e3, label="whole run", color=series_style(1)["color"], linestyle="--")
    axes.set(ylabel="Delivered (kbit/J)", ylim=(0, 1.1 * np.nanmax(kbit_per_j) or 1))
    _shade_lost_rounds(axes, history)
    add_legend(figure, axes, 3)
    return figure


def efficiency(content: Content) -> Figure | None:
    history = content.history
    if np.isnan(history.of_rounds["planned"]).all():
        return None
    figure, (axes,) = _panels(history, 1, 2.2)
    _draw_with_range(axes, history, "measured", "measured")
    _draw_line(axes, history, history.of_rounds["planned"], "planned", series_style(1) | {"markersize": 2})
    axes.set(ylabel="Energy efficiency (bit/Hz/J)", ylim=widened(axes.get_ylim(), axes.get_ylim()[1] / 10))
    _shade_lost_rounds(axes, history)
    add_legend(figure, axes, 3)
    return figure


def goodput(content: Content) -> Figure | None:
    history = content.history
    if np.isnan(history.of_rounds["goodput"]).all():
        return None
    figure, (axes,) = _panels(history, 1, 2.2)
    _draw_with_range(axes, history, "goodput", "all tags")
    axes.set(ylabel="Goodput (bit/s)", ylim=(0, max(1, 1.1 * np.nanmax(history.of_rounds["goodput_high"]))))
    _shade_lost_rounds(axes, history)
    add_legend(figure, axes, 4)
    return figure


def plan_error(content: Content) -> Figure | None:
    series = content.history.of_tags
    panels = {"SINR error (dB)": series["sinr_error_db"], "Harvest error (%)": 100 * series["harvest_error"]}
    return _tag_lines(content, panels, -_largest(np.abs(series["sinr_error_db"])), has_zero=True)


def ledger(content: Content) -> Figure | None:
    ledgers_j = content.history.of_tags["ledger_j"]
    factor, prefix = prefix_for(float(np.abs(np.nan_to_num(ledgers_j)).max(initial=0)))
    panels = {f"Energy balance ({prefix}J)": ledgers_j / factor}
    return _tag_lines(content, panels, -_largest(-ledgers_j), has_zero=True)


def channel_gain(content: Content) -> Figure | None:
    forward_db, backward_db = (content.history.of_tags[f"{way}_gain_db"] for way in ("forward", "backward"))
    panels = {"Forward (dB)": forward_db, "Backward (dB)": backward_db}
    return _tag_lines(content, panels, -(_largest(forward_db) + _largest(-forward_db)))


def beam_drift(content: Content) -> Figure | None:
    if content.config.radio.tx_antennas == 1 or content.history.round_count < 2:
        return None
    loss_db = -content.history.of_tags["stale_beam_db"]
    figure = _tag_lines(content, {"Loss of the first beam (dB)": loss_db}, -_largest(loss_db), has_zero=True)
    if figure:
        top_db = max(1.0, 1.05 * float(np.nanmax(loss_db)))
        figure.axes[0].set_ylim(-0.04 * top_db, top_db)  # A loss is never negative.
    return figure


def _largest(values: FloatArray) -> FloatArray:
    """Return each tag's maximum, or minus infinity if it has no value."""
    return np.asarray(np.fmax.reduce(values, axis=1, initial=-np.inf))


def _tag_lines(
    content: Content, panels: dict[str, FloatArray], rank: FloatArray, has_zero: bool = False
) -> Figure | None:
    """Of many tags, only those of the lowest rank get a style and a name; the rest are grey."""
    if all(np.isnan(values).all() for values in panels.values()):
        return None
    history, labels = content.history, list(content.labels.values())
    named = list(range(len(labels)))
    if len(labels) > MOST_NAMED_TAGS:
        named = sorted(np.argsort(rank, kind="stable")[:_NAMED_AMONG_MANY].tolist())
    others = [tag for tag in range(len(labels)) if tag not in named]
    columns = 2 if max(len(labels[tag]) for tag in named) > 8 else 3 if len(named) > 4 else 4
    legend_rows = -(-(len(named) + bool(others)) // columns)
    figure, all_axes = _panels(history, len(panels), 1.6 + 0.55 * len(panels) + _LEGEND_ROW_IN * legend_rows)
    for axes, (title, values) in zip(all_axes, panels.items(), strict=True):
        for style, tag in enumerate(named):
            _draw_line(axes, history, values[tag], plain(f"tag {labels[tag]}", 22), series_style(style))
        grey = {"color": "#c4c4c4", "linewidth": 0.5, "marker": ".", "markersize": 1.5, "zorder": 1.8}
        for tag in others:
            _draw_line(axes, history, values[tag], "others" if tag == others[0] else "", grey, marks=0)
        if has_zero:
            axes.axhline(0, color="#777777", linewidth=0.6, zorder=1.9)
        axes.set(ylabel=title, ylim=widened(axes.get_ylim(), 1))
    figure.align_ylabels()
    add_legend(figure, all_axes[0], columns)
    return figure


def _panels(history: History, count: int, height_in: float) -> tuple[Figure, list[Axes]]:
    figure = new_figure(height_in)
    all_axes = list(figure.subplots(count, sharex=True, squeeze=False)[:, 0])
    all_axes[-1].set(xlabel="Round", xlim=(-0.5, history.round_count - 0.5))
    all_axes[-1].xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    if history.round_count > 10_000:
        all_axes[-1].xaxis.set_major_formatter(EngFormatter(sep=""))
    return figure, all_axes


def _draw_line(
    axes: Axes, history: History, values: FloatArray, label: str, style: dict[str, Any], marks: int = 8
) -> None:
    """A long line has a few markers. A point between two gaps always has one, or it would not show."""
    present = np.pad(np.isfinite(values), 1)
    is_marked = present[1:-1] & ~present[:-2] & ~present[2:]
    if marks:
        stride = 1 if values.size <= _MOST_MARKERS else values.size // marks
        is_marked[len(axes.lines) * stride // MOST_NAMED_TAGS % stride :: stride] = True
    if values.size > 2 * _MOST_MARKERS:
        style = {"linewidth": 0.75} | style
    axes.plot(history.of_rounds["round"], values, label=label, markevery=is_marked.tolist(), **style)


def _draw_with_range(axes: Axes, history: History, name: str, label: str) -> None:
    series, style = history.of_rounds, series_style(0)
    _draw_line(axes, history, series[name], label, style)
    if history.rounds_per_point > 1:
        low, high = series[f"{name}_low"], series[f"{name}_high"]
        axes.fill_between(series["round"], low, high, color=style["color"], alpha=0.18, linewidth=0)


def _shade_lost_rounds(axes: Axes, history: History) -> None:
    """The height of the shade is the share of a point's rounds."""
    edges = np.arange(history.of_rounds["round"].size + 1) * history.rounds_per_point - 0.5
    floor = np.zeros(edges.size - 1)
    limits = axes.get_ylim()
    for status, style in _SHADES.items():
        if (share := history.of_rounds[status]).any():
            shade = axes.stairs(floor + share, edges, baseline=floor, fill=True, label=status, **style)
            shade.set(transform=axes.get_xaxis_transform(), zorder=0.9, linewidth=0)
            floor = floor + share
    axes.set_ylim(limits)
