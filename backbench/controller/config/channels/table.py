"""Channels in a table. In a long one each row is one gain; in a wide one, columns name tags or antennas."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from backbench.common.tables.sheets import Row
from backbench.common.units import ComplexArray
from backbench.controller.config.channels.arrays import rows_are_tags
from backbench.controller.config.channels.columns import Series, find_series
from backbench.controller.config.channels.found import MAX_VALUES, Found, Request, listed
from backbench.controller.config.channels.grid import Grid, plain_number, read_grid
from backbench.controller.config.channels.names import Name, in_natural_order, read_name, words_of
from backbench.controller.config.channels.touchstone import nearest_frequency

_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}


@dataclass(frozen=True)
class _Layout:
    """Where each axis gets its labels: from a column's cells, from the rows' order, or from the series."""

    columns: dict[str, int]
    counted: str | None = None
    across: str | None = None


def read_table(request: Request) -> Found:
    grid = _at_one_frequency(_rows_asked_for(read_grid(request)))
    all_series = find_series(grid)
    used = {column for series in all_series for column in series.columns}
    others = {index: read_name(header) for index, header in enumerate(grid.headers) if index not in used}
    others = {index: name for index, name in others.items() if not name.quantity}
    layout = _find_layout(grid, all_series, others)
    gains: dict[tuple[str, str, str], tuple[complex, Row]] = {}
    for key, gain, row in _entries(grid, all_series, layout):
        if key in gains:
            raise _repeated(
                grid, key, gains[key][1], row, [one for one in others if one not in layout.columns.values()]
            )
        gains[key] = gain, row
    tags = in_natural_order({tag for _, tag, _ in gains})
    forward, backward = (_matrix(request, gains, way, tags) for way in ("forward", "backward"))
    if not forward.size:
        request.notes.append("the forward channels equal the backward ones")
    return Found(tags, forward if forward.size else backward, backward if backward.size else None)


def _label(cell: str) -> str:
    """1, 01 and 1.0 name the same."""
    value = number.value(".") if (number := plain_number(cell)) else np.nan
    return str(int(value)) if value.is_integer() else cell[:80]


def _rows_asked_for(grid: Grid) -> Grid:
    request = grid.request
    for condition in filter(None, (request.options.where or "").split(",")):
        name, _, wanted = (part.strip() for part in condition.partition("="))
        columns = [index for index, header in enumerate(grid.headers) if header.casefold() == name.casefold()]
        if not columns:
            raise request.error(f"it has no column {listed([name])}; it has {listed(grid.headers)}")
        labels = [_label(row.cell(columns[0])) for row in grid.rows]
        if _label(wanted) not in labels:
            raise request.error(
                f"no row has {listed([condition])}; it has {listed(in_natural_order(set(labels)))}"
            )
        grid = replace(
            grid, rows=[row for row, one in zip(grid.rows, labels, strict=True) if one == _label(wanted)]
        )
    return grid


def _at_one_frequency(grid: Grid) -> Grid:
    for column, header in enumerate(grid.headers):
        first, *rest = [word.lower() for word in words_of(header)] or [""]
        unit = "".join(rest).removeprefix("in")
        if first in ("f", "freq", "frequency") and (unit in _HERTZ or not unit):
            values = np.array([grid.number(row, column) for row in grid.rows])
            # Radios work between 70 MHz and 6 GHz, so a bare number shows its unit.
            scale = _HERTZ.get(unit) or 1000.0 ** np.ceil(np.log10(50e6 / max(values.max(), 1e-3)) / 3)
            chosen = values[nearest_frequency(grid.request, values * scale)]
            return replace(
                grid, rows=[row for row, one in zip(grid.rows, values, strict=True) if one == chosen]
            )
    return grid


def _axis(name: Name) -> str | None:
    """A column of `pos_x` or `tag_distance` holds no labels."""
    return next(iter(name.axes)) if name.axes and not name.label else None


def _find_layout(grid: Grid, all_series: list[Series], others: dict[int, Name]) -> _Layout:
    named = {_axis(name): index for index, name in reversed(others.items())}
    if not any(named):  # Cells such as "ant1" name their axis too.
        named = {next(iter(read_name(grid.rows[0].cell(index)).axes), None): index for index in others}
    across = {axis for series in all_series for axis, label in series.name.axes.items() if label}
    known = _as_tag_and_antenna(set(filter(None, named)) | across)
    columns = {axis: named[word] for axis, word in known.items() if word in named}
    for index in others:
        if all(read_name(row.cell(index)).direction for row in grid.rows):
            columns["direction"] = index
    labels = {series.name.label.lower() for series in all_series}
    free = [axis for axis in ("tag", "antenna") if axis not in columns]
    spread = [axis for axis in free if known.get(axis) in across]
    if len(spread) == len(free) or (len(free) == 1 and len(labels) == 1):
        return _Layout(columns, across=free[0] if len(free) == 1 else None)
    if len(free) == 1:
        return _Layout(columns, across=free[0])
    _refuse_unnamed_long_table(grid, others, len(labels))
    if spread:
        down = "tag" if spread == ["antenna"] else "antenna"
    else:
        down = "tag" if rows_are_tags(grid.request, (len(grid.rows), len(labels))) else "antenna"
    return _Layout(columns, counted=down, across="antenna" if down == "tag" else "tag")


def _as_tag_and_antenna(words: set[str]) -> dict[str, str]:
    """Return the word that stands for each axis. Between `tx` and `rx`, the tags are the receivers."""
    antenna: str | None = next((word for word in ("antenna", "tx") if word in words), None)
    if antenna is None and {"tag", "rx"} <= words:
        antenna = "rx"
    tag = next((word for word in ("tag", "rx", "tx") if word in words and word != antenna), None)
    return {axis: word for axis, word in (("tag", tag), ("antenna", antenna)) if word}


def _refuse_unnamed_long_table(grid: Grid, others: dict[int, Name], series_count: int) -> None:
    varied = [index for index in others if 1 < len({row.cell(index) for row in grid.rows}) < len(grid.rows)]
    if series_count == 1 and len(varied) >= 2:
        names = listed([grid.headers[index] for index in varied])
        raise grid.request.error(f"it does not say what {names} are; name two columns tag and antenna")


def _entries(
    grid: Grid, all_series: list[Series], layout: _Layout
) -> Iterator[tuple[tuple[str, str, str], complex, Row]]:
    for series in all_series:
        words = _as_tag_and_antenna(set(series.name.axes))
        fixed = {axis: series.name.axes[word] or "1" for axis, word in words.items()}
        if layout.across:
            fixed = {layout.across: series.name.label or "1"}
        for count, (row, gain) in enumerate(zip(grid.rows, series.gains, strict=True), 1):
            labels = fixed | {axis: _label(row.cell(column)) for axis, column in layout.columns.items()}
            if layout.counted:
                labels[layout.counted] = str(count)
            if blank := [axis for axis, label in labels.items() if not label]:
                raise grid.request.error(f"the row names no {blank[0]}", row.line)
            direction = (
                read_name(labels["direction"]).direction if "direction" in labels else series.name.direction
            )
            yield (direction or "forward", labels.get("tag", "1"), labels.get("antenna", "1")), gain, row


def _repeated(grid: Grid, key: tuple[str, str, str], earlier: Row, row: Row, spare: list[int]) -> Exception:
    request = grid.request
    message = f"tag {listed(key[1:2])} and antenna {listed(key[2:])} have a value in line {earlier.line} too"
    differing = [index for index in spare if grid.headers[index] and earlier.cell(index) != row.cell(index)]
    if differing:
        column = min(differing, key=lambda index: len({one.cell(index) for one in grid.rows}))
        condition = f"{grid.headers[column]}={earlier.cell(column)}"
        return request.error(f"{message}; add {request.option('where', repr(condition[:80]))}", row.line)
    return request.error(f"{message}; keep one", row.line)


def _matrix(
    request: Request, gains: dict[tuple[str, str, str], tuple[complex, Row]], direction: str, tags: list[str]
) -> ComplexArray:
    antennas = in_natural_order({antenna for way, _, antenna in gains if way == direction})
    if len(tags) * len(antennas) > MAX_VALUES:
        raise request.error(f"{len(tags)} tags and {len(antennas)} antennas are too many")
    for tag in tags:
        if missing := [antenna for antenna in antennas if (direction, tag, antenna) not in gains]:
            raise request.error(f"tag {listed([tag])} has no {direction} value for antenna {listed(missing)}")
    return np.array([[gains[direction, tag, one][0] for one in antennas] for tag in tags])
