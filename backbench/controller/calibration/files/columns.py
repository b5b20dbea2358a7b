"""One column of a table: how users name it, and its numbers."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from backbench.common.tables.cells import Number, decimal_marks, read_number
from backbench.common.tables.units import UNITS, Kind, Unit, fold
from backbench.common.units import FloatArray
from backbench.controller.calibration.files.headers import Header, read_header
from backbench.controller.calibration.files.tables import Table

_MAX_LISTED = 24


@dataclass(frozen=True, eq=False)
class Column:
    table: Table
    index: int

    @property
    def name(self) -> str:
        return self.table.headers[self.index] if self.index < len(self.table.headers) else ""

    @property
    def series(self) -> str:
        return self.table.series[self.index] if self.index < len(self.table.series) else ""

    @property
    def header(self) -> Header:
        return read_header(self.name)

    @property
    def label(self) -> str:
        name = f"{self.series} {self.name}".strip()
        return f"{'row' if self.table.sheet.is_turned else 'column'} {self.index + 1}" + (
            f" {name[:60]!r}" if name else ""
        )

    @property
    def option(self) -> str:
        """The shortest way to give this column on a command line."""
        is_word = self.name.isascii() and self.name.isidentifier()
        return self.name if is_word and self.table.headers.count(self.name) == 1 else str(self.index + 1)

    @cached_property
    def cells(self) -> list[str]:
        return [row.cell(self.index) for row in self.table.rows]

    @cached_property
    def numbers(self) -> list[Number | None]:
        return [read_number(cell) for cell in self.cells]

    @cached_property
    def cell_units(self) -> list[Unit]:
        return list(dict.fromkeys(number.unit for number in self.numbers if number and number.unit))

    @cached_property
    def prefixes(self) -> FloatArray:
        return np.array([number.prefix if number else 1.0 for number in self.numbers])

    @cached_property
    def unit(self) -> Unit | None:
        stated = self.header.unit or next(iter(self.cell_units), None)
        is_resistor = self.header.kind is Kind.RESISTANCE or re.fullmatch(r"(r.?)?load|r", self.header.stem)
        return UNITS["ohm"] if not stated and is_resistor and self.prefixes.max() > 1 else stated

    @property
    def kind(self) -> Kind | None:
        return self.unit.kind if self.unit else self.header.kind

    @cached_property
    def values(self) -> FloatArray:
        """The numbers as written; NaN where a cell holds none."""
        mark = self._decimal_mark()
        return np.array([number.value(mark) if number else np.nan for number in self.numbers])

    def to_si(self, unit: Unit) -> FloatArray:
        """Return the numbers in SI units. A unit inside a cell holds for that cell."""
        result = unit.to_si(self.values)
        if unit.scale != 1 and not unit.is_db and unit.kind is not Kind.EFFICIENCY:
            self._check_prefixes(unit)
            result = np.where(self.prefixes == 1, result, self.values)
        if len(self.cell_units) > 1 and not self.header.unit:
            result[self.values != 0] = np.nan  # Among mixed units, a bare number says nothing.
        for own in self.cell_units:
            has_it = np.array([number is not None and number.unit == own for number in self.numbers])
            result[has_it] = own.to_si(self.values[has_it]) if own.kind is unit.kind else np.nan
        return result

    def _check_prefixes(self, unit: Unit) -> None:
        """Under "kohm", 4.7k repeats the prefix. Under "uW", 1.3m may be milliwatts or nanowatts."""
        for index in np.flatnonzero((self.prefixes != 1) & (self.prefixes != unit.scale))[:1]:
            raise self.table.error(
                f"{self.cells[index]!r} has one prefix, and {self.label} in {unit.name} another; "
                "take the prefix out of the header, or write each cell's whole unit",
                self.table.rows[index].line,
            )

    def _decimal_mark(self) -> str:
        """1,234 is read as the other numbers of its column are, or else as those of the file."""
        doubtful = [index for index, number in enumerate(self.numbers) if number and number.is_ambiguous]
        if not doubtful:
            return "."
        marks = decimal_marks(self.cells) or self.table.decimal_marks
        if len(marks) == 1:
            return next(iter(marks))
        separator = self.table.sheet.separator
        if not marks and not any("," in self.cells[index] for index in doubtful):
            # "812" beside "4.905" is how whole numbers look where the comma is the decimal mark.
            if separator == "," or not any(cell.isdigit() for cell in self.cells):
                return "."
        elif not marks and separator == ";":
            return ","  # Spreadsheets separate with semicolons where the comma is the decimal mark.
        raise self.table.error(
            f"{self.cells[doubtful[0]]!r} in {self.label} could hold decimals or thousands; "
            "save the numbers with one decimal mark and no thousands separators",
            self.table.rows[doubtful[0]].line,
        )


def columns_of(table: Table) -> list[Column]:
    return [Column(table, index) for index in range(table.width)]


def named(columns: list[Column], text: str) -> list[Column]:
    """Return the columns that `text` gives: by number from 1, by header, or by header without its unit."""
    wanted = fold(text)
    return (
        [column for column in columns if str(column.index + 1) == wanted]
        or [column for column in columns if column.name == text]
        or [
            column
            for column in columns
            if wanted in (fold(column.name), fold(f"{column.series} {column.name}"))
        ]
        or [column for column in columns if column.header.stem == wanted]
    )


def find_column(columns: list[Column], text: str, option: str) -> Column:
    matches = named(columns, text) if text.strip() else []
    if len(matches) == 1:
        return matches[0]
    cause = (
        f"{len(matches)} columns are named {text!r}; give a number" if matches else f"no column is {text!r}"
    )
    raise columns[0].table.error(f"{option}: {cause}{listing(columns)}")


def listing(columns: list[Column]) -> str:
    """Return an indented line for each column, with its first cells."""
    lines = []
    for column in [column for column in columns if any(column.cells)][:_MAX_LISTED]:
        sample = "  ".join([cell[:12] for cell in column.cells if cell and cell.isprintable()][:3])
        lines.append(f"\n  {column.label}: {sample} ...")
    return "".join(lines)
