"""Pairs the columns of a table of channels into series of complex gains."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from backbench.common.units import ComplexArray
from backbench.controller.config.channels.found import listed
from backbench.controller.config.channels.grid import Grid, read_complex, split_unit
from backbench.controller.config.channels.names import Name, read_name
from backbench.controller.config.channels.polar import Part, choose_pair, combine


@dataclass(frozen=True)
class Series:
    """One gain for each row."""

    name: Name
    columns: tuple[int, ...]
    gains: ComplexArray


def find_series(grid: Grid) -> list[Series]:
    if series := _complex_columns(grid):
        return series
    for with_iq in (False, True):
        headers = [
            f"{header} {split_unit(grid.rows[0].cell(at))[1]}" for at, header in enumerate(grid.headers)
        ]
        names = [read_name(header, with_iq) for header in headers]
        if pair := choose_pair([name.quantity for name in names]):
            return _paired_columns(grid, names, pair)
    found = (
        f"its headers are {listed(list(filter(None, grid.headers)))}"
        if any(grid.headers)
        else "it has no headers"
    )
    raise grid.request.error(
        f"it needs columns such as amp and phase, mag_db and phase_deg, or re and im; {found}"
    )


def _complex_columns(grid: Grid) -> list[Series]:
    found: list[Series] = []
    for column, header in enumerate(grid.headers):
        cells = [read_complex(row.cell(column)) for row in grid.rows]
        if any(cell is not None for cell in cells):
            gains = [
                grid.number(row, column) if cell is None else cell
                for row, cell in zip(grid.rows, cells, strict=True)
            ]
            found.append(
                Series(read_name(header or str(len(found) + 1)), (column,), np.array(gains, complex))
            )
    return found


def _paired_columns(grid: Grid, names: list[Name], pair: tuple[str, str]) -> list[Series]:
    sizes, phases = (_by_owner(grid, names, quantity) for quantity in pair)
    if len(sizes) == len(phases) == 1:
        phases = dict(zip(sizes, phases.values(), strict=True))
    for own, other, lacking in ((sizes, phases, pair[1]), (phases, sizes, pair[0])):
        if alone := [grid.headers[column] for owner, column in own.items() if owner not in other]:
            raise grid.request.error(f"column {listed(alone)} has no {lacking} column to go with it")
    pairs = [(sizes[owner], phases[owner]) for owner in sizes]
    found = []
    # Columns in the same units are judged together, since a few phases may not show theirs.
    for units in dict.fromkeys((names[size].unit, names[phase].unit) for size, phase in pairs):
        alike = [one for one in pairs if (names[one[0]].unit, names[one[1]].unit) == units]
        first, second = (
            Part(names[columns[0]], np.array([[grid.number(row, at) for row in grid.rows] for at in columns]))
            for columns in zip(*alike, strict=True)
        )
        gains = combine(grid.request, first, second)
        found += [Series(names[one[0]], one, values) for one, values in zip(alike, gains, strict=True)]
    return found if len(found) > 1 else [replace(found[0], name=_unlabelled(found[0].name))]


def _unlabelled(name: Name) -> Name:
    """A lone column named `|S21|` names no tag."""
    return name if name.axes else replace(name, label="")


def _by_owner(grid: Grid, names: list[Name], quantity: str) -> dict[tuple[str | None, str], int]:
    """Return each channel's column of this quantity. One that is given in two units is read in the first."""
    columns: dict[tuple[str | None, str], int] = {}
    for column, name in enumerate(names):
        if name.quantity == quantity:
            earlier = columns.setdefault((name.direction, name.label.lower()), column)
            if earlier != column and names[earlier].unit == name.unit:
                header = listed([grid.headers[column]])
                raise grid.request.error(
                    f"two columns hold {header}; add each one's tag or antenna to its name"
                )
    return columns
