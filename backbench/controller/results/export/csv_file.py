"""CSV export. An empty cell is a value that was not measured."""

from __future__ import annotations

import codecs
import csv
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from backbench.common.outputs import OutputKind, table_kind
from backbench.common.text_file import open_atomically
from backbench.controller.results.export.table import tag_table
from backbench.controller.store import RunReader

# A spreadsheet would run such text. East Asian editions take the full-width signs too.
_FORMULA = re.compile(r"[\t\r\n]|\s*[-=+@\uff0d\uff1d\uff0b\uff20]")


def _cell(value: Any) -> Any:
    if isinstance(value, bool):
        return int(value)
    if isinstance(value, str) and _FORMULA.match(value):
        return f"'{value}"
    return value


def write_rows(path: Path, columns: Iterable[str], rows: Iterable[Mapping[str, Any]]) -> None:
    names = list(columns)
    with open_atomically(path) as file:
        writer = csv.writer(codecs.getwriter("utf-8")(file, "replace"))
        writer.writerow(names)
        writer.writerows([_cell(row.get(name)) for name in names] for row in rows)


def csv_kind(run: RunReader) -> OutputKind:
    return table_kind("an exported run", tag_table(run, 0).dtypes)


def write_csv(run: RunReader, path: Path) -> None:
    table = tag_table(run, run.round_count)
    write_rows(path, table.dtypes, table.rows)
