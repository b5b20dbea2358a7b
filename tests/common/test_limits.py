"""Oversized files are refused before their library parses them. benchmarks/limits.py takes the time."""

import openpyxl
import pytest

from backbench.common.errors import InputError
from backbench.common.tables import sheets
from backbench.common.touchstone import read_touchstone


@pytest.mark.parametrize(
    ("limit", "size", "message"),
    [("MAX_ROWS", 6, "rows"), ("MAX_COLUMNS", 3, "columns"), ("MAX_CELLS", 18, "cells")],
)
def test_a_workbook_is_measured_unparsed(tmp_path, monkeypatch, limit, size, message):
    book = openpyxl.Workbook()
    for index in range(6):
        book.active.append([index, "text", 0.5])
    book.active["A20"].number_format = "0.0"  # Formatted cells without a value do not count.
    book.save(tmp_path / "a.xlsx")
    monkeypatch.setattr(sheets, limit, size)
    assert len(sheets.read_sheets(tmp_path / "a.xlsx")[0].rows) == 6
    monkeypatch.setattr(sheets, limit, size - 1)
    monkeypatch.delattr(openpyxl, "load_workbook")
    with pytest.raises(InputError, match=f"limit of {size - 1} {message}"):
        sheets.read_sheets(tmp_path / "a.xlsx")


@pytest.mark.parametrize(
    ("piece", "message"), [("\n", "limit of 500000 lines"), ("10 ", "characters"), ("1", "two numbers")]
)
def test_an_oversized_touchstone_file(tmp_path, piece, message):
    (tmp_path / "a.s1p").write_text("# MHz S MA R 50\n" + piece * 500_000)
    with pytest.raises(InputError, match=message):
        read_touchstone(tmp_path / "a.s1p")
