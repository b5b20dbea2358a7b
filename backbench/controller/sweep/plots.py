"""A figure's plot: means with confidence intervals, over strips for the infeasible and unfed shares."""

from __future__ import annotations

import textwrap
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, MaxNLocator

from backbench.controller.results.report.style import (
    journal_style,
    new_figure,
    plain,
    save_figure,
    series_style,
)
from backbench.controller.sweep.means import CONFIDENCE, SURPLUSES, Mean, means
from backbench.controller.sweep.records import METRICS, Figure, Label
from backbench.controller.sweep.store import SweepReader
from backbench.controller.sweep.view import bench_text, label_text

MAX_PANELS = 6
_MAX_LINES = 7
_MOST_MARKERS = 30
_MOST_TICKS = 7
_LOG_SPAN = 30.0
_CAPTION_LETTERS = 72
_INFEASIBLE, _UNFED = 2, 3  # places in a line's numbers
_STRIP_LABELS = {_INFEASIBLE: "infeasible\n(%)", _UNFED: "tags not\nfed (%)"}


@dataclass
class _Line:
    x: list[Label] = field(default_factory=list)
    # The mean, half its interval, and the infeasible and unfed shares; NaN where there is none.
    numbers: list[tuple[float, ...]] = field(default_factory=list)


@dataclass
class _Chart:
    x_name: str
    panels: dict[str, dict[str, _Line]] = field(default_factory=dict)
    is_cut: bool = False
    draw_counts: set[int] = field(default_factory=set)
    left_out: Counter[str] = field(default_factory=Counter)


def plot_figure(sweep: SweepReader, figure: Figure, stem: str | None = None) -> bool:
    """Write STEM.png and STEM.pdf, by default named as the figure. Return False if panels were cut."""
    chart = _arranged(figure, means(sweep, figure), _values_behind_x(sweep, figure))
    lines = [line for panel in chart.panels.values() for line in panel.values()]
    names = list(dict.fromkeys(name for panel in chart.panels.values() for name in panel))
    shares = [at for at in _STRIP_LABELS if any(row[at] > 0 for line in lines for row in line.numbers)]
    heights = [1.9, *[0.55] * len(shares)] * len(chart.panels)
    with journal_style():
        page = new_figure(sum(heights) + 0.2 * len(chart.panels) + 0.16 * ((len(names) + 1) // 2) + 0.5)
        column = page.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
        positions = _x_axis(column[-1], figure, chart, lines)
        for index, (title, panel) in enumerate(chart.panels.items()):
            main, *strips = column.reshape(len(chart.panels), -1)[index]
            for name, line in panel.items():
                _draw(main, dict(zip(shares, strips, strict=True)), line, positions, name, names.index(name))
            main.set(title=plain(title, 60), ylabel=METRICS[figure.show].label)
            _y_axis(main, figure, lines)
        handles = {
            label: handle
            for axes in column
            for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
        }
        columns = 3 if max(map(len, names)) < 15 else 2 if max(map(len, names)) < 26 else 1
        if chart.x_name != "method":
            page.legend(handles.values(), handles, loc="outside upper center", ncols=columns)
        page.align_ylabels()
        page.supxlabel(_caption(sweep, figure, chart, _INFEASIBLE in shares), fontsize=6)
        save_figure(page, sweep.folder / (stem or figure.name))
    return not chart.is_cut


def _values_behind_x(sweep: SweepReader, figure: Figure) -> int:
    """Count the combinations of the axes that are not along x, as far as it matters."""
    seen = set()
    for labels in sweep.labels(figure):
        seen.add(tuple(labels if METRICS[figure.show].is_per_tag else labels[1:]))
        if len(seen) > _MAX_LINES:
            break
    return len(seen)


def _arranged(figure: Figure, all_means: Iterable[Mean], others: int) -> _Chart:
    """Along x runs the first axis. The others become lines while those stay few, and otherwise panels."""
    is_per_tag = METRICS[figure.show].is_per_tag
    skipped = 0 if is_per_tag else 1
    chart = _Chart("tag" if is_per_tag else next(iter(figure.axes), "method"))
    for mean in all_means:
        if mean.is_first_tag:
            chart.draw_counts.add(mean.statuses.total())
            chart.left_out.update({key: mean.statuses[key] for key in ("invalid", "failed", "missing")})
        pairs = list(zip(figure.axes, map(label_text, mean.labels), strict=True))[skipped:]
        rest = ", ".join(f"{axis.rpartition('.')[2]} {text}" for axis, text in pairs)
        is_one_panel = others * len(figure.methods) <= _MAX_LINES
        title, name = (
            ("", f"{mean.method}, {rest}".removesuffix(", ")) if is_one_panel else (rest, mean.method)
        )
        if title not in chart.panels and len(chart.panels) == MAX_PANELS:
            chart.is_cut = True
            continue
        line = chart.panels.setdefault(title, {}).setdefault(name, _Line())
        if mean.tag is not None or not is_per_tag:
            line.x.append(mean.tag if is_per_tag else next(iter(mean.labels), mean.method))
            numbers = (mean.values.mean, mean.values.half_width, mean.infeasible_share, mean.unfed_share)
            line.numbers.append(tuple(np.nan if number is None else number for number in numbers))
    return chart


def _x_axis(axes: Axes, figure: Figure, chart: _Chart, lines: list[_Line]) -> dict[Label, Any] | None:
    """Return the place of each label on an axis of words, or None for an axis of numbers."""
    labels: list[Any] = list(dict.fromkeys(x for line in lines for x in line.x))
    axes.set_xlabel(plain(figure.x_label or chart.x_name, 60))
    if not all(type(label) in (int, float) for label in labels):
        texts = [plain(label_text(label), 22) for label in labels]
        is_crowded = max(map(len, texts)) * len(texts) > 44
        tilt: dict[str, Any] = {"rotation": 30, "ha": "right"} if is_crowded else {}
        every = len(labels) // _MOST_MARKERS + 1
        axes.set_xticks(range(0, len(labels), every), texts[::every], **tilt)
        axes.set_xlim(-0.5, len(labels) - 0.5)
        return {label: index for index, label in enumerate(labels)}
    if labels:
        _number_axis(axes, sorted(labels), figure.x_scale)
    return None


def _number_axis(axes: Axes, values: list[float], scale: str) -> None:
    gaps = np.diff(values)
    is_geometric = len(values) > 2 and values[-1] >= 10 * values[0] and gaps[-1] >= 3 * gaps[0]
    if values[0] > 0 and (scale == "log" or (scale == "auto" and is_geometric)):
        axes.set_xscale("log")
        axes.set_xticks([], minor=True)
        if len(values) <= _MOST_TICKS:
            axes.set_xticks(values)
    else:
        is_whole = all(type(value) is int for value in values)
        locator = MaxNLocator(_MOST_TICKS, integer=is_whole, steps=[1, 2, 5, 10], min_n_ticks=1)
        axes.xaxis.set_major_locator(locator)
    is_plain = 0.1 <= max(map(abs, values)) < 10_000
    axes.xaxis.set_major_formatter("{x:.4g}" if is_plain else EngFormatter(sep=""))


def _y_axis(axes: Axes, figure: Figure, lines: list[_Line]) -> None:
    positive = [mean for line in lines for mean, *_ in line.numbers if mean > 0]
    if figure.show in SURPLUSES and figure.y_scale == "auto":
        axes.axhline(0, color="black", lw=0.5)
    elif positive and (
        figure.y_scale == "log" or (figure.y_scale == "auto" and max(positive) > _LOG_SPAN * min(positive))
    ):
        # An interval that reaches zero would have no end on this scale.
        top = axes.get_ylim()[1] if axes.dataLim.y1 > 0 else max(positive)
        axes.set_ylim(min(positive) / 2, max(top, *positive) * 1.2)
        axes.set_yscale("log")
        for curve in axes.lines:
            if not curve.get_clip_on():
                # A mean of zero has no place either; the strip below shows why it is missing.
                curve.set_ydata(np.ma.masked_less_equal(curve.get_ydata(), 0))
    elif not any(mean < 0 for line in lines for mean, *_ in line.numbers):
        axes.set_ylim(bottom=0)
    if figure.show == "bits_per_j" and axes.get_yscale() == "linear":
        axes.yaxis.set_major_formatter(EngFormatter(sep=""))


def _draw(
    main: Axes,
    strips: dict[int, Axes],
    line: _Line,
    positions: dict[Label, Any] | None,
    name: str,
    index: int,
) -> None:
    style = series_style(index)
    # Hollow markers of falling size keep methods apart that give the same values.
    style |= {"markerfacecolor": "none", "markersize": 5.4 - 0.45 * index}
    x = np.array([positions[label] for label in line.x] if positions else line.x, dtype=float)
    order = np.argsort(x)
    numbers = np.array(line.numbers).reshape(-1, 4)[order].T
    x, mean, half_width = x[order], numbers[0], numbers[1]
    if positions:
        style["linestyle"] = "none"
        x += 0.06 * ((index + 1) // 2 % 4) * (-1) ** index * (name not in positions)
    if len(x) > _MOST_MARKERS and not positions:
        style["marker"] = ""
        main.fill_between(x, mean - half_width, mean + half_width, color=style["color"], alpha=0.2, lw=0)
    else:
        main.errorbar(x, mean, half_width, fmt="none", ecolor=style["color"], capsize=1.5, elinewidth=0.6)
    main.plot(x, mean, label=plain(name), clip_on=False, **style)[0].set_in_layout(False)
    for at, strip in strips.items():
        strip.plot(x, 100 * numbers[at], clip_on=False, **style)
        strip.set(ylabel=_STRIP_LABELS[at], ylim=(0, 100), yticks=(0, 50, 100))


def _caption(sweep: SweepReader, figure: Figure, chart: _Chart, has_infeasible: bool) -> str:
    metric = METRICS[figure.show]
    rule = "count as 0" if metric.is_zero_without_plan else "have no value"
    rule = "add their joules" if metric.weight else rule
    draws = max(chart.draw_counts)
    spread = f"means of {draws} draws with {CONFIDENCE:.0%} intervals" if draws > 1 else "one draw"
    notes = [f"infeasible draws {rule}" if has_infeasible else "none infeasible"]
    notes += [f"{count} {status}" for status, count in chart.left_out.items() if count]
    if sweep.backend != "model" and any(not s.config.radio.calibration for s in sweep.power_setups()):
        notes.append("powers are nominal")
    return f"{bench_text(sweep)}\n{textwrap.fill('; '.join([spread, *notes]), _CAPTION_LETTERS)}"
