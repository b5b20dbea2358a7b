"""Channels in a table. In a long one each row is one gain; in a wide one, columns name tags or antennas."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from backbench.common.errors import InputError
from backbench.common.tables.sheets import Row
from backbench.common.units import ComplexArray
from backbench.controller.config.channels.columns import Series, find_series
from backbench.controller.config.channels.found import MAX_VALUES, Found, Request, listed
from backbench.controller.config.channels.grid import Grid, label_of, read_grid
from backbench.controller.config.channels.layout import AXES, Layout, as_tag_and_antenna, find_layout
from backbench.controller.config.channels.names import counts_snapshots, in_natural_order, read_name
from backbench.controller.config.channels.selection import selected


class _Place(NamedTuple):
    direction: str
    tag: str
    antenna: str


class _Entry(NamedTuple):
    gain: complex
    row: Row
    series: Series


def read_table(request: Request) -> Found:
    grid = selected(read_grid(request))
    all_series = find_series(grid)
    layout = find_layout(grid, all_series)
    entries: dict[_Place, list[_Entry]] = {}
    for place, entry in _entries(grid, all_series, layout):
        entries.setdefault(place, []).append(entry)
    gains = {place: _one_gain(grid, layout, place, found, len(entries)) for place, found in entries.items()}
    tags = in_natural_order({place.tag for place in gains})
    (senders, forward), (receivers, backward) = (
        _matrix(request, gains, direction, tags) for direction in ("forward", "backward")
    )
    if not senders:
        request.notes.append("the forward channels equal the backward ones")
        return Found(tags, backward, backward, senders=receivers, receivers=receivers)
    return Found(tags, forward, backward if receivers else None, senders=senders, receivers=receivers)


def _entries(grid: Grid, all_series: list[Series], layout: Layout) -> Iterator[tuple[_Place, _Entry]]:
    down = {axis: _labels(grid, axis, columns) for axis, columns in layout.columns.items()}
    if layout.counted:
        down[layout.counted] = [str(count) for count in range(1, len(grid.rows) + 1)]
    for series in all_series:
        words = as_tag_and_antenna(set(series.name.axes))
        fixed = {axis: series.name.axes[word] or "1" for axis, word in words.items()}
        if layout.across:
            fixed = {layout.across: series.name.label or "1"}
        for index, (row, gain) in enumerate(zip(grid.rows, series.gains, strict=True)):
            labels = fixed | {axis: column[index] for axis, column in down.items()}
            direction = (
                read_name(labels["direction"]).direction if "direction" in down else series.name.direction
            )
            place = _Place(direction or "forward", labels.get("tag", "1"), labels.get("antenna", "1"))
            yield place, _Entry(gain, row, series)


def _labels(grid: Grid, axis: str, columns: tuple[int, ...]) -> list[str]:
    """A spreadsheet's merged cell is saved in its first row only."""
    labels: list[str] = []
    for row in grid.rows:
        label = " ".join(label_of(row.cell(column)) for column in columns).strip()
        if not label and not labels:
            raise grid.request.error(f"the row names no {axis}", row.line)
        if not label:
            grid.request.notes.append(f"a row that names no {axis} has that of the row above")
        labels.append(label or labels[-1])
    return labels


def _one_gain(grid: Grid, layout: Layout, place: _Place, entries: list[_Entry], place_count: int) -> complex:
    first, *others = entries
    for other in others:
        if other.row is first.row:
            titles = [listed([grid.title(at) for at in one.series.columns]) for one in (first, other)]
            advice = grid.request.option("columns", repr(first.series.roles(grid)))
            raise grid.request.error(
                f"each row has two gains ({'; '.join(titles)}); choose, as with {advice}"
            )
    if others and not grid.request.options.repeats:
        raise _repeated(grid, layout, place, first.row, others[0].row, place_count)
    gains = [complex(entry.gain) for entry in entries if np.isfinite(entry.gain)] or [np.nan]
    if grid.request.options.repeats == "mean":
        return sum(gains) / len(gains)
    return gains[-1 if grid.request.options.repeats == "last" else 0]


def _repeated(
    grid: Grid, layout: Layout, place: _Place, earlier: Row, row: Row, place_count: int
) -> InputError:
    """Offer what fits the column that tells the two rows apart."""
    request, remedies = grid.request, []
    differing = [index for index in layout.spare if earlier.cell(index) != row.cell(index)]
    if differing:
        column = min(differing, key=grid.value_count)
        title = grid.title(column)
        if layout.across and not counts_snapshots(title):
            naming = request.option("columns", repr(f"{layout.across}={title}"))
            remedies.append(f"{naming} if it names {layout.across}s")
        if sum(one.cell(column) == earlier.cell(column) for one in grid.rows) >= min(place_count, 2):
            where = request.option("where", repr(f"{title}={earlier.cell(column)[:80]}"))
            remedies.append(f"{where} to read only such rows")
    remedies.append(request.option("repeats", "first") + ", last or mean")
    whose = [f"{axis} {listed([getattr(place, axis)])}" for axis in AXES if axis in layout.columns]
    subject = " and ".join(whose) or "the channel"
    return request.error(
        f"line {earlier.line} has a value for {subject} too; add {', or '.join(remedies)}", row.line
    )


def _matrix(
    request: Request, gains: dict[_Place, complex], direction: str, tags: list[str]
) -> tuple[list[str], ComplexArray]:
    antennas = in_natural_order({place.antenna for place in gains if place.direction == direction})
    if len(tags) * len(antennas) > MAX_VALUES:
        raise request.error(f"{len(tags)} tags and {len(antennas)} antennas are too many")
    rows = [[gains.get(_Place(direction, tag, one), np.nan) for one in antennas] for tag in tags]
    return antennas, np.array(rows, complex)
