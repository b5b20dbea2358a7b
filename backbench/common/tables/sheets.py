"""A text file or a workbook as rows of cells."""

from __future__ import annotations

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate, islice
from pathlib import Path
from typing import Any, NamedTuple

from backbench.common.errors import InputError
from backbench.common.tables.cells import read_number
from backbench.common.text_file import read_bytes, read_text

MAX_BYTES = 16 * 2**20
MAX_ROWS = 100_000
MAX_COLUMNS = 2048
MAX_CELLS = 2_000_000
_USUAL_COLUMNS = 20
_MAX_LINE_LENGTH = 2**16
_MAX_UNPACKED_BYTES = 64 * 2**20
_SAMPLE_LINES, _SAMPLE_LENGTH = 400, 2**17
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A|[,;\t])|%(?![,;\t])|!|//)\s*")
_Line = tuple[int, str]


class Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool = False

    def cell(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""

    @property
    def number_columns(self) -> set[int]:
        return {index for index, cell in enumerate(self.cells) if read_number(cell)}


@dataclass(frozen=True)
class Sheet:
    """Rows that are not empty. A text file is one sheet, with a separator and no name."""

    rows: list[Row]
    name: str = ""
    separator: str = ""
    is_turned: bool = False  # Its readings stood in rows, so each `line` is a column of the file.


def read_sheets(path: Path) -> list[Sheet]:
    """Tell the format by the content, since instruments name their text files .xls too."""
    content = read_bytes(path, MAX_BYTES)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{path}: this workbook is in the old .xls format or locked; save it as .xlsx or CSV"
        )
    sheets = _read_workbook(path, content) if content.startswith(b"PK\x03\x04") else [_read_delimited(path)]
    for sheet in sheets:
        _check_size(
            path, len(sheet.rows), len(sheet.rows) * max((len(row.cells) for row in sheet.rows), default=0)
        )
        for row in sheet.rows:
            _check_width(path, row.line, len(row.cells))
    return sheets


def _check_width(path: Path, line: int, cell_count: int) -> None:
    if cell_count > MAX_COLUMNS:
        raise InputError(f"{path}:{line}: the row has more than the limit of {MAX_COLUMNS} columns")


def _check_size(path: Path, row_count: int, cell_count: int) -> None:
    if row_count > MAX_ROWS:
        raise InputError(f"{path}: the file has more than the limit of {MAX_ROWS} rows")
    if cell_count > MAX_CELLS:
        raise InputError(f"{path}: the file has more than the limit of {MAX_CELLS} cells")


def _read_delimited(path: Path) -> Sheet:
    lines = list(islice(_filled_lines(path), MAX_ROWS + 1))
    _check_size(path, len(lines), 0)
    if lines and re.match(r'"?sep=.', lines[0][1], re.IGNORECASE):
        del lines[0]
    lengths = accumulate(len(text) for _, text in lines[:_SAMPLE_LINES])
    separator = _find_separator(lines[: sum(length <= _SAMPLE_LENGTH for length in lengths)])
    counts = (
        len(text.split()) if separator == " " else text.rstrip(",;|\t").count(separator) for _, text in lines
    )
    _check_size(path, len(lines), sum(counts))
    return Sheet(list(_split_lines(lines, separator)), separator=separator)


def _filled_lines(path: Path) -> Iterator[_Line]:
    """Empty lines, and those of separators alone, cost no more than a search past them."""
    text, number, position = read_text(path, MAX_BYTES), 1, 0
    for found in re.finditer(r"[^\s,;|].*", text):
        start = text.rfind("\n", position, found.start()) + 1
        number, position = number + text.count("\n", position, start), found.end()
        if position - start > _MAX_LINE_LENGTH:
            raise InputError(
                f"{path}:{number}: the line is beyond the limit of {_MAX_LINE_LENGTH} characters"
            )
        yield number, text[start:position]


def _trimmed(cells: list[str]) -> list[str]:
    """Spreadsheets fill rows up to the last column that was ever formatted."""
    last = next(index for index in reversed(range(len(cells))) if cells[index])
    return cells if len(cells) <= _USUAL_COLUMNS else cells[: last + 1]


def _find_separator(lines: list[_Line]) -> str:
    """Return the separator that yields the most rows of numbers."""
    counts, purity = {}, {}
    for separator in "\t;|, ":
        sizes = [
            (len(row.number_columns), sum(map(bool, row.cells))) for row in _split_lines(lines, separator)
        ]
        shares = [numbers / filled for numbers, filled in sizes if numbers >= 2]
        counts[separator], purity[separator] = len(shares), sum(shares)
    # Commas and spaces also occur inside numbers, so any other separator that works is the real one.
    plain = max("\t;|", key=counts.__getitem__)
    return plain if counts[plain] > max(counts.values()) / 2 else max(", ", key=purity.__getitem__)


def _split_lines(lines: list[_Line], separator: str) -> Iterator[Row]:
    index = 0
    while index < len(lines):
        texts = [text for _, text in lines[index : index + 4]]
        span = _record_lines(texts, separator)
        text = " ".join(texts[:span])
        comment = _COMMENT.match(text)
        cells = [cell.strip() for cell in _split(text[comment.end() if comment else 0 :], separator)]
        if any(cells):
            yield Row(lines[index][0], _trimmed(cells), comment is not None)
        index += span


def _record_lines(lines: list[str], separator: str) -> int:
    """A quoted cell may hold line breaks, but a stray quote must not swallow the rows below it."""
    if lines[0].count('"') % 2 and re.search(rf'(^|[{separator}])"[^"]*+("")*+[^"]*+$', lines[0]):
        for count, line in enumerate(lines[1:], start=2):
            if line.count('"') % 2:
                return count
    return 1


def _split(text: str, separator: str) -> list[str]:
    if separator == " ":
        # A unit stays with the name or the number before it: "Pin (dBm)", "41 uW".
        words = re.findall(
            r'"[^"]*"|\S+(?: [(\[][^()\[\]]*[)\]]|(?<=\d) (?:dBm|[mu\u00b5np]?[WFVs]|%)(?!\S))?', text
        )
        return [word.strip('"') for word in words]
    try:
        return next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [text[:200]]


def _read_workbook(path: Path, content: bytes) -> list[Sheet]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            _check_unparsed(path, archive)
        import openpyxl

        with warnings.catch_warnings(action="ignore"):  # They concern styles, which are not read.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            return [Sheet(list(islice(_rows(page), MAX_ROWS + 1)), page.title) for page in book.worksheets]
    except InputError:
        raise
    except Exception:  # A damaged workbook raises errors of many kinds, from zip to XML.
        raise InputError(f"{path}: this is not a readable .xlsx workbook; save it as .xlsx or CSV") from None


def _check_unparsed(path: Path, archive: zipfile.ZipFile) -> None:
    """Parsing up to the limits takes most of a minute, so the tags around the values are counted first."""
    if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
        limit = f"{_MAX_UNPACKED_BYTES >> 20} MiB"
        raise InputError(f"{path}: the workbook unpacks to over {limit}; save one sheet")
    for name in archive.namelist():
        xml = archive.read(name) if name.startswith("xl/worksheets/") else b""
        row_count = cell_count = start = 0
        for line, end in enumerate((found.end() for found in re.finditer(rb"</(?:x:)?row>", xml)), start=1):
            count, start = (xml.count(b"v>", start, end) + xml.count(b"is>", start, end)) // 2, end
            row_count, cell_count = row_count + (count > 0), cell_count + count
            _check_width(path, line, count)
            _check_size(path, row_count, cell_count)


def _rows(page: Any) -> Iterator[Row]:
    page.reset_dimensions()  # Some programs store a wrong size, which would cut rows off.
    for line, row in enumerate(page.iter_rows(), start=1):
        cells = [_cell_text(cell) for cell in row]
        if any(cells):
            yield Row(line, _trimmed(cells))


def _cell_text(cell: Any) -> str:
    if isinstance(cell.value, bool) or not isinstance(cell.value, int | float):
        return "" if cell.value is None else str(cell.value).strip()
    # A cell that shows 45% holds 0.45, unless the sign is only a quoted label.
    is_percent = "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or "")
    text = f"{cell.value * (100 if is_percent else 1):.15g}"
    # A fourth decimal keeps 1.234 from looking like grouped thousands.
    return text + "0" * bool(re.search(r"\.\d{3}$", text)) + "%" * is_percent
