"""A sheet of channels as a name for each column, and rows of values below."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import accumulate, pairwise

from backbench.common.tables.cells import Number, decimal_marks, read_number
from backbench.common.tables.sheets import Row, Sheet, read_sheets
from backbench.controller.config.channels.found import Request, listed
from backbench.controller.config.channels.names import read_name

_UNIT = re.compile(r"(?i)(?<=[\d.]) ?(dbm?|deg|rad|°|º|[kmg]?hz)$")
_MISSING = re.compile(r"(?i)|[-?\u2013\u2014]+|#?n/?a|null|none|missing|\(?nan( ?[-+] ?(nan|0\.?0*)[ij])?\)?")
_SUMMARY = re.compile(r"(?i)(total|sum|mean|average|avg|median|min|max|std|stdev):?")


def split_unit(cell: str) -> tuple[str, str]:
    found = _UNIT.search(cell)
    return (cell[: found.start()], found[1]) if found else (cell, "")


def plain_number(cell: str) -> Number | None:
    """`2A` and `1k` are labels here, not quantities."""
    number = read_number(cell)
    return number if number and not number.unit and number.prefix == 1 else None


@lru_cache(maxsize=4096)
def label_of(cell: str) -> str:
    """1, 01 and 1.0 name the same. A long number, or one like 3E8, is a serial number."""
    return str(int(whole[1])) if (whole := re.fullmatch(r"\+?(-?\d{1,9})([.,]0*)?", cell)) else _short(cell)


def _short(cell: str) -> str:
    """`numpy.savetxt` writes 1 as 1.000e+00."""
    is_whole = re.fullmatch(r"\d\.\d+e\+0\d", cell) and float(cell).is_integer()
    return str(int(float(cell))) if is_whole else cell[:80]


def read_complex(cell: str) -> complex | None:
    """Read 1+2j as Python writes it, or 1 + 2i as MATLAB and spreadsheets do."""
    if not cell.endswith(("i", "j", ")")):
        return None
    text = cell[:100].replace(" ", "").replace(",", ".").replace("\u2212", "-").replace("+-", "-").strip("()")
    try:
        return complex(f"{text[:-1]}j") if re.search(r"\d\.?[ij]$", text) else None
    except ValueError:
        return None


def _values_in(row: Row) -> int:
    """A complex cell counts twice."""
    return sum(1 if plain_number(split_unit(cell)[0]) else 2 * _is_complex(cell) for cell in row.cells)


@dataclass(frozen=True)
class Grid:
    request: Request
    headers: list[str]  # empty texts, where the sheet has none
    rows: list[Row]

    @cached_property
    def _marks(self) -> set[str]:
        return decimal_marks(split_unit(cell)[0] for row in self.rows for cell in row.cells)

    @cached_property
    def given(self) -> dict[str, tuple[int, ...]]:
        """The columns that the user named for each role. A label may be made of several."""
        return {
            role: tuple(map(self.column, name.split("+") if role in ("tag", "antenna") else [name]))
            for role, name in self.request.options.roles.items()
        }

    def column(self, name: str) -> int:
        """Find a column by its header, or else by its number from 1."""
        headers, name = [header.casefold() for header in self.headers], name.strip()
        if name and name.casefold() in headers:
            return headers.index(name.casefold())
        if re.fullmatch(r"[0-9]{1,4}", name) and 1 <= int(name) <= len(headers):
            return int(name) - 1
        titles = [self.title(column) for column in range(len(headers))]
        raise self.request.error(f"it has no column {listed([name])}; it has {listed(titles)}")

    def title(self, column: int) -> str:
        """Return what an option can call the column."""
        header = self.headers[column]
        is_usable = header and header == listed([header]) and not re.search("[,=+]", header)
        return header if is_usable else str(column + 1)

    def value_count(self, column: int) -> int:
        return len({row.cell(column) for row in self.rows})

    def number(self, row: Row, column: int) -> float:
        """A cell that is empty, or says that it has no value, gives NaN."""
        cell = row.cell(column)
        if not (number := plain_number(split_unit(cell)[0])):
            if _MISSING.fullmatch(cell):
                return float("nan")
            raise self.not_a_number(row, column)
        # Where other cells do not tell, 1,234 is a fraction: gains and phases do not run into thousands.
        return number.value(next(iter(self._marks)) if len(self._marks) == 1 else "," if "," in cell else ".")

    def not_a_number(self, row: Row, column: int) -> Exception:
        name, cell = listed([self.headers[column] or column + 1]), row.cell(column)
        return self.request.error(
            f"column {name} needs a number, and has {repr(cell[:40]) if cell else 'nothing'}", row.line
        )


def read_grid(request: Request) -> Grid:
    sheet = _choose_sheet(request)
    rows = _without_pivot(sheet.rows)
    if sheet.separator == "," and any(
        re.search(r"\d[ij]\)?\s*[;\t ]\s*[-+(\d]", row.cells[0]) for row in rows
    ):
        rows = [_split_complex(row) for row in rows]
    first = _first_data_row(rows)
    if first is None:
        raise request.error("it holds no rows of channel values")
    headers = _headers(rows[:first], rows[first])
    repeated = [row.cells for row in rows[max(0, first - 2) : first]]
    form = _form(rows[first].cells[0])
    body = [
        row
        for row in rows[first:]
        if not (row.is_comment or row.cells in repeated or _SUMMARY.fullmatch(row.cells[0]))
        # A lone cell is a footnote, unless it looks like the label of a row that has no values.
        and (sum(map(bool, row.cells)) > 1 or _values_in(row) or (form and _form(row.cells[0]) == form))
    ]
    if not body:
        raise request.error("it holds no rows of channel values")
    for row in body:
        if any(row.cells[len(headers) :]) and _values_in(row._replace(cells=row.cells[len(headers) :])):
            advice = "; if numbers have decimal commas, save the file with semicolons" * (
                sheet.separator == ","
            )
            raise request.error(
                f"the row has more cells than the table's {len(headers)} columns{advice}", row.line
            )
    return Grid(request, headers, body)


def _form(label: str) -> str:
    return re.sub(r"\d+", "0", re.sub(r"[^\W\d]", "a", label))


def _choose_sheet(request: Request) -> Sheet:
    sheets, wanted = read_sheets(request.path), request.options.part
    if not sheets[0].name:
        if wanted:
            raise request.error(f"a text file has no sheets; leave out {request.option('part', wanted)}")
        return sheets[0]
    filled = [sheet for sheet in sheets if any(_values_in(row) >= 2 for row in sheet.rows)] or sheets[:1]
    chosen = [sheet for sheet in filled if wanted is None or sheet.name.casefold() == wanted.casefold()]
    if len(chosen) != 1:
        names = [sheet.name for sheet in filled]
        raise request.error(f"its sheets are {listed(names)}; add {request.option('part', repr(names[0]))}")
    return chosen[0]


def _without_pivot(rows: list[Row]) -> list[Row]:
    """A pivot table has a row of quantities, one with the same labels under each, and its rows' name."""
    for index, (top, below) in enumerate(pairwise(rows[:20])):
        labels = below.cells[1:]
        groups: list[str] = list(accumulate((top.cell(at + 1) for at in range(len(labels))), _or_before))
        half = len(labels) // 2
        is_pivot = half > 1 and labels[:half] == labels[half:] and len(set(labels)) == half
        if not (is_pivot and groups == [groups[0]] * half + [groups[-1]] * half):
            continue
        if read_name(groups[0], with_iq=True).quantity and read_name(groups[-1], with_iq=True).quantity:
            rest = rows[index + 2 :]
            own = rest.pop(0).cells[0] if rest and not any(rest[0].cells[1:]) else ""
            axis = below.cells[0] if own else ""
            headers = [f"{group} {axis} {label}" for group, label in zip(groups, labels, strict=True)]
            return [below._replace(cells=[own or below.cells[0] or top.cells[0], *headers]), *rest]
    return rows


def _or_before(before: str, cell: str) -> str:
    return cell or before


def _split_complex(row: Row) -> Row:
    """The search for a separator looks for real numbers, and fails where all are complex."""
    text = ",".join(row.cells)
    cells = re.split(r"[;\t]" if re.search(r"[;\t]", text) else r"\s+", re.sub(r" ([-+]) ", r"\1", text))
    return row._replace(cells=[cell.strip() for cell in cells])


def _first_data_row(rows: list[Row]) -> int | None:
    """Numbers above the names of the quantities are settings, or the labels of tags."""
    named = (
        index
        for index, row in enumerate(rows[:200])
        if _values_in(row) < 2
        and sum(read_name(cell, with_iq=True).quantity is not None for cell in row.cells) >= 2
    )
    start = next(named, None)
    filled = (
        at for at in range(start or 0, len(rows)) if not rows[at].is_comment and _values_in(rows[at]) >= 2
    )
    first = next(filled, None)
    if first is None:
        return None
    if start is None and first + 1 < len(rows) and _counts_columns(rows[first], rows[first + 1]):
        return first + 1
    # The first rows may lack their values.
    form = _form(rows[first].cells[0])
    while (
        first
        and _form(rows[first - 1].cells[0]) == form
        and _is_unmeasured(rows[first - 1], len(rows[first].cells))
    ):
        first -= 1
    return first


def _counts_columns(row: Row, below: Row) -> bool:
    """pandas heads a matrix with 0, 1, 2 and so on."""
    is_whole = all(cell.isdecimal() for cell in row.cells[1:])
    return is_whole and all(map(_is_complex, below.cells[1:])) and not _is_complex(row.cells[0])


def _is_complex(cell: str) -> bool:
    return read_complex(cell) is not None


def _is_unmeasured(row: Row, width: int) -> bool:
    has_no_values = all(_MISSING.fullmatch(cell) for cell in row.cells[-2:])
    return len(row.cells) == width and has_no_values and bool(re.search(r"\d", row.cells[0]))


def _headers(above: list[Row], first: Row) -> list[str]:
    """Join up to three rows: tags' names, quantities and units. Titles fill too few cells to count."""
    width = max(index for index, cell in enumerate(first.cells) if cell) + 1
    lines = [row for row in above if sum(map(bool, row.cells)) >= min(2, width)]
    if not lines:
        return [""] * width
    headers = list(lines.pop().cells)
    names = [read_name(cell) for cell in headers]
    is_units = all(not name.label and not name.axes and (name.unit or not name.quantity) for name in names)
    if lines and is_units and len(lines[-1].cells) >= len(headers):
        units = Row(0, headers)
        headers = [f"{cell} {units.cell(index)}".strip() for index, cell in enumerate(lines.pop().cells)]
    named = [header for header in headers if header]
    if lines and len(set(named)) < len(named):
        # A tag's name stands above its first column only.
        cells = [lines[-1].cell(index) for index in range(len(headers))]
        groups: Iterable[str] = accumulate(cells, _or_before)
        headers = [f"{group} {header}".strip() for group, header in zip(groups, headers, strict=True)]
    while headers and not headers[-1]:
        headers.pop()
    # R leaves out the header of its row names.
    is_shifted = (
        len(headers) == width - 1 and first.cells[0] and not _values_in(first._replace(cells=first.cells[:1]))
    )
    return ["", *headers] if is_shifted and read_name(headers[0]).quantity else headers
