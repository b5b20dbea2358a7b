"""Pairs the columns of a table of channels into series of complex gains."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from backbench.common.units import ComplexArray
from backbench.controller.config.channels.found import listed
from backbench.controller.config.channels.grid import Grid, read_complex, split_unit
from backbench.controller.config.channels.names import Name, Standing, read_name
from backbench.controller.config.channels.polar import Part, choose_pair, combine, given_pair, in_role


@dataclass(frozen=True)
class Series:
    """One gain for each row."""

    name: Name
    columns: tuple[int, ...]
    gains: ComplexArray

    def roles(self, grid: Grid) -> str:
        """Return the value of the option `columns` that reads this series alone."""
        pair = ("real", "imaginary") if self.name.quantity == "real" else ("magnitude", "phase")
        roles = pair if len(self.columns) == 2 else ("complex",)
        return ",".join(f"{role}={grid.title(at)}" for role, at in zip(roles, self.columns, strict=True))


def find_series(grid: Grid) -> list[Series]:
    headers = [f"{header} {split_unit(grid.rows[0].cell(at))[1]}" for at, header in enumerate(grid.headers)]
    if given := given_pair(grid.request):
        first, second = (grid.given[role][0] for role in given)
        names = {
            at: in_role(read_name(headers[at]), role) for at, role in zip((first, second), given, strict=True)
        }
        return _combined(grid, names, [(first, second)])
    if series := _complex_columns(grid):
        return series
    labelling = sum(grid.given.values(), ())
    for with_iq in (False, True):
        names = _candidates(
            {at: read_name(one, with_iq) for at, one in enumerate(headers) if at not in labelling}
        )
        if pair := choose_pair([name.quantity for name in names.values()]):
            series = _combined(grid, names, _paired_columns(grid, names, pair))
            if len(series) == 1 and len(names) > 2:
                read, advice = series[0].roles(grid), grid.request.option("columns", "ROLE=COLUMN")
                grid.request.notes.append(f"the gains are in the columns {read}; if not, add {advice}")
            return series
    found = (
        f"its headers are {listed(list(filter(None, grid.headers)))}"
        if any(grid.headers)
        else "it has no headers"
    )
    advice = grid.request.option("columns", "magnitude=3,phase=4", "real=3,imaginary=4")
    raise grid.request.error(
        f"it needs columns such as amp and phase, or re and im; {found}. Name yours, as with {advice}"
    )


def _candidates(names: dict[int, Name]) -> dict[int, Name]:
    """Return the columns that stand first among the phases, and those that do among the others."""
    groups: dict[bool, dict[int, Name]] = {True: {}, False: {}}
    for column, name in names.items():
        if name.quantity and name.standing < Standing.ASIDE:
            groups[name.quantity in ("phase", "angle")][column] = name
    firsts = {key: min((one.standing for one in group.values()), default=0) for key, group in groups.items()}
    return {
        at: one for key, group in groups.items() for at, one in group.items() if one.standing == firsts[key]
    }


def _complex_columns(grid: Grid) -> list[Series]:
    found: list[Series] = []
    for column, header in enumerate(grid.headers):
        cells = [read_complex(row.cell(column)) for row in grid.rows]
        is_given = grid.given.get("complex") == (column,)
        if is_given or ("complex" not in grid.given and any(cell is not None for cell in cells)):
            gains = [
                grid.number(row, column) if cell is None else cell
                for row, cell in zip(grid.rows, cells, strict=True)
            ]
            found.append(
                Series(read_name(header or str(len(found) + 1)), (column,), np.array(gains, complex))
            )
    return found


def _paired_columns(grid: Grid, names: dict[int, Name], pair: tuple[str, str]) -> list[tuple[int, int]]:
    sizes, phases = (_by_owner(grid, names, quantity) for quantity in pair)
    if len(sizes) == len(phases) == 1:
        phases = dict(zip(sizes, phases.values(), strict=True))
    for own, other, lacking in ((sizes, phases, pair[1]), (phases, sizes, pair[0])):
        if alone := [grid.headers[column] for owner, column in own.items() if owner not in other]:
            roles = pair if pair[0] == "real" else ("magnitude", "phase")
            advice = grid.request.option("columns", ",".join(f"{role}=NAME" for role in roles))
            raise grid.request.error(
                f"column {listed(alone)} has no {lacking} column to go with it; for one pair, add {advice}"
            )
    return [(sizes[owner], phases[owner]) for owner in sizes]


def _combined(grid: Grid, names: dict[int, Name], pairs: list[tuple[int, int]]) -> list[Series]:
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


def _by_owner(grid: Grid, names: dict[int, Name], quantity: str) -> dict[tuple[str | None, str], int]:
    """Return each channel's column of this quantity. One that is given in two units is read in the first."""
    columns: dict[tuple[str | None, str], int] = {}
    for column, name in names.items():
        if name.quantity == quantity:
            earlier = columns.setdefault((name.direction, name.label.lower()), column)
            if earlier != column and names[earlier].unit == name.unit:
                header = listed([grid.headers[column]])
                raise grid.request.error(
                    f"two columns hold {header}; add each one's tag or antenna to its name"
                )
    return columns
