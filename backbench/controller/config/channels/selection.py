"""The part of a table that is read: the rows that were asked for, at one frequency."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from backbench.controller.config.channels.found import listed
from backbench.controller.config.channels.frequency import in_hertz, nearest_frequency
from backbench.controller.config.channels.grid import Grid, label_of, split_unit
from backbench.controller.config.channels.names import HERTZ, frequency_unit, in_natural_order

_FREQUENCY = re.compile(r"(?i)(\d+(?:[.,]\d+)?) ?([kmg]?hz)")


def selected(grid: Grid) -> Grid:
    return _columns_at_one_frequency(_rows_at_one_frequency(_rows_asked_for(grid)))


def _rows_asked_for(grid: Grid) -> Grid:
    for condition in filter(None, re.split(r",(?=[^,]*=)", grid.request.options.where or "")):
        name, _, wanted = (part.strip() for part in condition.partition("="))
        column = grid.column(name)
        labels = [label_of(row.cell(column)) for row in grid.rows]
        if label_of(wanted) not in labels:
            found = listed(in_natural_order(set(labels)))
            raise grid.request.error(f"no row has {listed([condition])}; it has {found}")
        grid = replace(
            grid, rows=[row for row, one in zip(grid.rows, labels, strict=True) if one == label_of(wanted)]
        )
    return grid


def _rows_at_one_frequency(grid: Grid) -> Grid:
    for column, header in enumerate(grid.headers):
        unit = frequency_unit(header)
        if unit is not None and not any(column in columns for columns in grid.given.values()):
            values = np.array([grid.number(row, column) for row in grid.rows])
            if not np.isfinite(values).all():
                raise grid.not_a_number(grid.rows[np.isfinite(values).argmin()], column)
            unit = unit or split_unit(grid.rows[0].cell(column))[1].lower()
            chosen = values[nearest_frequency(grid.request, in_hertz(values, unit))]
            return replace(
                grid, rows=[row for row, one in zip(grid.rows, values, strict=True) if one == chosen]
            )
    return grid


def _columns_at_one_frequency(grid: Grid) -> Grid:
    """A header such as `amp_915MHz` loses its frequency, and those of other frequencies are blanked."""
    named_hz = {
        column: float(found[1].replace(",", ".")) * HERTZ[found[2].lower()]
        for column, header in enumerate(grid.headers)
        if (found := _FREQUENCY.search(header))
    }
    if len(named_hz) < 2:
        return grid
    values_hz = np.array(list(named_hz.values()))
    chosen_hz = values_hz[nearest_frequency(grid.request, values_hz)]
    others = {column for column, one in named_hz.items() if one != chosen_hz}
    headers = ["" if at in others else _FREQUENCY.sub("", header) for at, header in enumerate(grid.headers)]
    rows = [
        row._replace(cells=["" if at in others else cell for at, cell in enumerate(row.cells)])
        for row in grid.rows
    ]
    return replace(grid, headers=headers, rows=rows)
