"""Where a table names its tags and antennas: in columns' cells, in headers, or by the order of its rows."""

from __future__ import annotations

import re
from dataclasses import dataclass

from backbench.controller.config.channels.arrays import rows_are_tags
from backbench.controller.config.channels.columns import Series
from backbench.controller.config.channels.found import listed
from backbench.controller.config.channels.grid import Grid
from backbench.controller.config.channels.names import counts_snapshots, read_name, words_of

AXES = ("tag", "antenna")
_OTHER = {"tag": "antenna", "antenna": "tag"}


@dataclass(frozen=True)
class Layout:
    columns: dict[str, tuple[int, ...]]  # for an axis, or for "direction"
    spare: list[int]  # columns that are not read
    counted: str | None = None  # the axis that runs down the rows
    across: str | None = None  # the axis that the series' labels give


def find_layout(grid: Grid, all_series: list[Series]) -> Layout:
    given = {axis: grid.given[axis] for axis in AXES if axis in grid.given}
    used = {*sum(given.values(), ()), *(column for series in all_series for column in series.columns)}
    others = [
        at for at, header in enumerate(grid.headers) if at not in used and not read_name(header).quantity
    ]
    named = {word: (column,) for word, column in _named_columns(grid, others).items()} | given
    across = {axis for series in all_series for axis, label in series.name.axes.items() if label}
    known = as_tag_and_antenna(set(named) | across)
    columns = {axis: named[word] for axis, word in known.items() if word in named}
    _note_guesses(grid, known, columns)
    for index in others:
        if all(read_name(row.cell(index)).direction for row in grid.rows):
            columns["direction"] = (index,)
    spare = [index for index in others if not any(index in taken for taken in columns.values())]
    free = [axis for axis in AXES if axis not in columns]
    spread = [axis for axis in free if known.get(axis) in across]
    if len(free) < 2 or len(spread) == 2:
        return Layout(columns, spare, across=free[0] if len(free) == 1 else None)
    _refuse_s_parameters(grid, all_series)
    down = _counted_axis(grid, spare, spread, len({series.name.label.lower() for series in all_series}))
    return Layout(columns, spare, counted=down, across=_OTHER[down])


def as_tag_and_antenna(words: set[str]) -> dict[str, str]:
    """Return the word that stands for each axis. Between `tx` and `rx`, the tags are the receivers."""
    antenna: str | None = next((word for word in ("antenna", "tx") if word in words), None)
    if antenna is None and {"tag", "rx"} <= words:
        antenna = "rx"
    tag = next((word for word in ("tag", "rx", "tx") if word in words and word != antenna), None)
    return {axis: word for axis, word in (("tag", tag), ("antenna", antenna)) if word}


def _named_columns(grid: Grid, others: list[int]) -> dict[str, int]:
    """Return the column for each axis word. One of `pos_x` or `tag_distance` holds no labels."""
    names = {at: name for at in others if (name := read_name(grid.headers[at])).axes and not name.label}
    if not names:  # Cells such as "ant1" name their axis too.
        names = {at: name for at in others if (name := read_name(grid.rows[0].cell(at))).axes}
    # Beside a column of tags, `rx_antenna` is the array's; beside `tx_antenna` alone, it is a tag's.
    has_tags = any("tag" in name.axes for name in names.values())
    order = ("tag", "antenna", "tx", "rx") if has_tags else ("tx", "rx", "antenna")

    def precedence(column: int) -> tuple[bool, bool, bool, int]:
        is_plain = any(word.lower() in AXES for word in words_of(grid.headers[column]))
        return grid.value_count(column) > 1, is_plain, "rx" not in names[column].axes, -column

    ranked = sorted(names, key=precedence)
    return {next(word for word in order if word in names[at].axes): at for at in ranked}


def _note_guesses(grid: Grid, known: dict[str, str], columns: dict[str, tuple[int, ...]]) -> None:
    if known.get("tag") in ("tx", "rx") and known.get("antenna") in ("tx", "rx") and len(columns) == 2:
        tags, antennas = (grid.title(columns[axis][0]) for axis in AXES)
        swapped = grid.request.option("columns", repr(f"tag={antennas},antenna={tags}"))
        grid.request.notes.append(f"{tags} names the tags and {antennas} the antennas; if not, add {swapped}")


def _refuse_s_parameters(grid: Grid, all_series: list[Series]) -> None:
    """An analyser's table holds reflections and both directions, which are no list of antennas."""
    ports = [re.fullmatch(r"[Ss] (\d) ?(\d)", series.name.label) for series in all_series]
    if any(found and found[1] == found[2] for found in ports):
        through = (one for one, found in zip(all_series, ports, strict=True) if found and found[1] > found[2])
        advice = grid.request.option("columns", repr(next(through, all_series[0]).roles(grid)))
        raise grid.request.error(f"it holds S-parameters; save them as Touchstone, or take one with {advice}")


def _counted_axis(grid: Grid, spare: list[int], spread: list[str], series_count: int) -> str:
    request, row_count = grid.request, len(grid.rows)
    varied = [index for index in spare if 1 < grid.value_count(index) < row_count]
    if series_count == 1 and len(varied) >= 2:
        first, second, *_ = titles = [grid.title(index) for index in varied]
        choices = (repr(f"tag={first},antenna={second}"), repr(f"tag={second},antenna={first}"))
        raise request.error(
            f"it does not say what {listed(titles)} are; add {request.option('columns', *choices)}"
        )
    for index in spare:
        if not request.options.rows and counts_snapshots(grid.headers[index]) and grid.value_count(index) > 1:
            where = request.option("where", repr(f"{grid.title(index)}={grid.rows[0].cell(index)[:80]}"))
            rows = request.option("rows", *(f"{axis}s" for axis in AXES if axis not in spread))
            raise request.error(f"its rows differ in {grid.title(index)}; add {where} to read one, or {rows}")
    if spread:
        request.notes.append(f"the rows are {_OTHER[spread[0]]}s, numbered from 1")
        return _OTHER[spread[0]]
    return "tag" if rows_are_tags(request, (row_count, series_count)) else "antenna"
