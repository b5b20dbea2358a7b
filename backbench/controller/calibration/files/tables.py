"""The tables of numbers in a file, each with its headers and the titles above it."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from backbench.common.errors import InputError
from backbench.common.tables.cells import decimal_marks
from backbench.common.tables.sheets import Row, Sheet, read_sheets
from backbench.common.tables.units import Kind, find_unit, fold
from backbench.controller.calibration.files.headers import Role, frequencies_in, read_header

_MIN_ROWS = 3
_MAX_TURNED_ROWS = 100
_LOAD = re.compile(r"\d\s*[km]?\s*(ohm|ω)|\b(load|rl)\s*[=:]")
_SUMMARY = re.compile(r"(total|sum|summe|mean|average|avg|mittelwert|moyenne|median|min|max|std|stdev):?")


@dataclass(frozen=True)
class Table:
    path: Path
    sheet: Sheet
    titles: list[str]
    headers: list[str]
    series: list[str]  # The name above each column, where several series stand side by side.
    rows: list[Row] = field(default_factory=list)

    @property
    def place(self) -> str:
        return f"{self.path}, sheet {self.sheet.name!r}" if self.sheet.name else str(self.path)

    @cached_property
    def width(self) -> int:
        return max(len(self.headers), *(len(row.cells) for row in self.rows))

    @cached_property
    def decimal_marks(self) -> set[str]:
        return decimal_marks(cell for row in self.sheet.rows for cell in row.cells)

    def error(self, message: str, line: int | None = None) -> InputError:
        where = "" if line is None else f", row {line}" if self.sheet.name else f":{line}"
        if line is not None and self.sheet.is_turned:
            where = f", column {line}"
        return InputError(f"{self.place}{where}: {message}")


def read_table(path: Path, wanted: str | None) -> Table:
    """Return the file's only table, or the one that `wanted` gives by sheet name or by number from 1."""
    sheets = [_upright(sheet) for sheet in read_sheets(path)]
    tables = [table for sheet in sheets for table in _find_tables(path, sheet)]
    if not tables:
        advice = "; formulas count only once a spreadsheet program has saved them" * any(
            s.name for s in sheets
        )
        raise InputError(f"{path}: found no table with {_MIN_ROWS} or more pairs of input and output{advice}")
    matches = tables
    if wanted is not None:
        matches = [table for table in tables if fold(table.sheet.name) == fold(wanted)]
        if len(matches) != 1:
            matches = [table for number, table in enumerate(tables, 1) if str(number) == wanted.strip()]
    if len(matches) == 1:
        _check_widths(matches[0])
        return matches[0]
    cause = (
        f"the file holds {len(tables)} tables" if wanted is None else f"{wanted!r} does not name one table"
    )
    choices = "".join(f"\n  --sheet {n}  {_describe(table)}" for n, table in enumerate(tables[:30], 1))
    raise InputError(f"{path}: {cause}; add one of{choices}")


def _upright(sheet: Sheet) -> Sheet:
    """Turn a sheet whose headers stand to the left of their readings. Its other rows become titles."""
    if len(sheet.rows) == 2 and all(
        len(row.number_columns) == len(row.cells) >= _MIN_ROWS for row in sheet.rows
    ):
        return _turned(sheet, sheet.rows, [])
    labelled = list(filter(_is_labelled, sheet.rows)) if len(sheet.rows) <= _MAX_TURNED_ROWS else []
    labels = [read_header(next(filter(None, row.cells))) for row in labelled]
    has_input = any(label.role is Role.INPUT or label.kind is Kind.POWER for label in labels)
    rest = [row for row in sheet.rows if row not in labelled] if has_input else []
    is_upright = any(sum(map(_is_known, row.cells)) >= 2 and not row.number_columns for row in rest)
    if (
        len(labelled) < 2
        or not has_input
        or is_upright
        or sum(len(row.number_columns) > 1 for row in rest) > 2
    ):
        return sheet
    return _turned(sheet, labelled, rest)


def _turned(sheet: Sheet, labelled: list[Row], rest: list[Row]) -> Sheet:
    width = max(len(row.cells) for row in labelled)
    turned = [Row(index + 1, [row.cell(index) for row in labelled]) for index in range(width)]
    titles = [Row(row.line, [_text(row)], is_comment=True) for row in rest]
    return replace(sheet, rows=[*titles, *(row for row in turned if any(row.cells))], is_turned=True)


def _is_labelled(row: Row) -> bool:
    """A name and then readings. A single setting, such as "Load (ohm), 4700", is a title."""
    first = next(index for index, cell in enumerate(row.cells) if cell)
    numbers = row.number_columns
    return not row.is_comment and first not in numbers and len(numbers) >= _MIN_ROWS


def is_summary(row: Row) -> bool:
    return any(_SUMMARY.fullmatch(cell.lower()) for cell in row.cells)


def _describe(table: Table) -> str:
    names = [repr(name[:60]) for name in (table.sheet.name, *table.titles[-1:]) if name]
    return ", ".join([*names, f"rows {table.rows[0].line} to {table.rows[-1].line}"])


def _check_widths(table: Table) -> None:
    """Decimal commas in a comma-separated file split numbers in two, which shows as spare cells."""
    if table.sheet.separator != "," or not any(map(_is_known, table.headers)):
        return
    for row in table.rows:
        if max(row.number_columns, default=0) >= len(table.headers):
            raise table.error(
                f"the row has more cells than the {len(table.headers)} headers; name every column, "
                "and if numbers have decimal commas, save the file with semicolons",
                row.line,
            )


def _find_tables(path: Path, sheet: Sheet) -> list[Table]:
    tables: list[Table] = []
    gap: list[Row] = []
    for row, below in zip(sheet.rows, [*sheet.rows[1:], None], strict=False):
        if not _is_data(row, below):
            gap.append(row)
            continue
        if gap or not tables:
            _continue_or_start(tables, _start_table(path, sheet, gap, row), gap)
        tables[-1].rows.append(row)
        gap = []
    if tables:
        tables[-1].rows.extend(_partial(gap))
    return [table for table in tables if len(table.rows) >= _MIN_ROWS]


def _partial(gap: list[Row]) -> list[Row]:
    """Rows that hold a single number stay in the table, so that they are reported as left out."""
    return [row for row in gap if row.number_columns and not row.is_comment]


def _is_data(row: Row, below: Row | None) -> bool:
    numbers = row.number_columns
    if row.is_comment or len(numbers) < 2:
        return False
    if below is None:
        return True
    # Series named 868 and 915, above "X, Y, X, Y", are not readings.
    names = [cell for cell in below.cells if cell]
    if not below.number_columns and len(set(names)) < len(names) and sum(map(_is_known, names)) >= 2:
        return bool(row.cell(0) and row.cell(1))
    # Nor is the header "Pin (dBm), 868, 915".
    return not any(read_header(row.cell(index)).unit for index in below.number_columns - numbers)


def _is_known(text: str) -> bool:
    header = read_header(text)
    return header.kind is not None or header.role in (Role.INPUT, Role.OUTPUT) or text in ("X", "Y")


def _continue_or_start(tables: list[Table], new: Table, gap: list[Row]) -> None:
    """Decide whether the text between two rows of numbers opens another table."""
    if not tables:
        tables.append(new)
        return
    last = tables[-1]
    if len(last.rows) < _MIN_ROWS and new.headers and not any(map(_is_known, last.headers)):
        # The numbers so far were settings in a preamble.
        preamble = [*last.titles, " ".join(last.headers), *(" ".join(row.cells) for row in last.rows)]
        tables[-1] = replace(new, titles=[*preamble, *new.titles])
    elif any(map(_is_known, new.headers)):
        if new.headers != last.headers or new.titles not in ([], last.titles):
            tables.append(new)
    elif any(frequencies_in(text) or _LOAD.search(fold(text)) for text in map(_text, gap)):
        tables.append(replace(last, titles=[_text(row) for row in gap], rows=[]))
    else:
        last.rows.extend(_partial(gap))


def _text(row: Row) -> str:
    return " ".join(filter(None, row.cells))


def _start_table(path: Path, sheet: Sheet, gap: list[Row], first: Row) -> Table:
    """Read the rows above the numbers: titles, then perhaps series names, headers and units."""
    candidates = [index for index, row in enumerate(gap) if _could_be_header(row, first, sheet)]
    known = [index for index in candidates if sum(map(_is_known, gap[index].cells)) >= 2]
    if not candidates:
        broken = [row for row in _partial(gap[-1:]) if len(row.cells) == len(first.cells)]
        return Table(path, sheet, [_text(row) for row in gap], [], [], broken)
    index = (known or candidates)[-1]
    above, headers = gap[:index], gap[index].cells
    if above and _is_units_row(gap[index]) and index - 1 in candidates:
        names = above.pop()
        units = [gap[index].cell(column).strip("()[]-") for column in range(len(names.cells))]
        headers = [
            f"{name} ({unit})" if unit else name for name, unit in zip(names.cells, units, strict=True)
        ]
    named = [header for header in headers if header]
    series = _spread(above.pop(), len(headers)) if above and len(set(named)) < len(named) else []
    below = gap[index + 1 :]
    partial = [row for row in _partial(below) if not frequencies_in(_text(row))]
    titles = [_text(row) for row in (*above, *below) if row not in partial]
    return Table(path, sheet, titles, headers, series, partial)


def _could_be_header(row: Row, first: Row, sheet: Sheet) -> bool:
    if sheet.separator == " " and len(row.cells) != len(first.cells):
        return False  # Words that do not line up with the numbers would label the wrong columns.
    labelled = {index for index in first.number_columns if row.cell(index)}
    words = labelled - row.number_columns
    is_wide = any(read_header(row.cell(index)).unit == find_unit("dBm") for index in words)
    return len(words) >= 2 or (len(labelled) >= 2 and is_wide)


def _is_units_row(row: Row) -> bool:
    filled = [cell for cell in row.cells if cell]
    return sum(find_unit(cell) is not None for cell in filled) >= len(filled) / 2


def _spread(row: Row, width: int) -> list[str]:
    """A series' name stands above its first column only."""
    names: list[str] = []
    for index in range(width):
        names.append(row.cell(index) or (names[-1] if names else ""))
    return names
