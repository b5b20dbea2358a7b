import pytest
from hypothesis import given
from hypothesis import strategies as st

from backbench.common.tables.cells import read_number
from backbench.controller.calibration.files.headers import read_header


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("-0,125", -0.125),
        ("+.5", 0.5),
        ("5.", 5),
        ("1,5E-06", 1.5e-6),
        ("1.234E+3", 1234),
        ("1.234,5", 1234.5),
        ("1,234.5", 1234.5),
        ("1.234.567", 1234567),
        ("1\u202f234,5", 1234.5),
        ("1'234.5", 1234.5),
        ("(2.5)", -2.5),
        ("\u2212 7", -7),
        ("-Inf", float("-inf")),
    ],
)
def test_a_clear_number_reads_the_same_under_either_mark(cell, value):
    assert read_number(cell).value(".") == read_number(cell).value(",") == value


@pytest.mark.parametrize(
    "cell", ["", "nan", "<0.1", "1.2.3", "12:30", "2024-03-01", "1 2", "5 apples", "1_0", "-10,"]
)
def test_other_text_is_no_number(cell):
    assert read_number(cell) is None


def test_three_decimals_may_be_thousands():
    assert read_number("1,234").by_mark == {".": 1234, ",": 1.234}


@pytest.mark.parametrize(
    "header", ["Pdc (\ufffdW)", "Pdc \u00e6W", "S (mW/cm2)", "S mW/cm2", "Pdc at 3 V", "Board A"]
)
def test_what_only_resembles_a_unit_is_none(header):
    assert read_header(header).unit is None


@given(st.text("0123456789.,-+eE '()%mW", max_size=12))
def test_any_cell_is_a_number_or_not(cell):
    number = read_number(cell)
    assert number is None or isinstance(number.value("."), float)


@given(
    st.integers(-(10**9), 10**9),
    st.sampled_from([".", ","]),
    st.sampled_from(["", " ", "'", "\u202f"]),
    st.sampled_from([("", 1), ("u", 1e-6), (" \u00b5", 1e-6), ("m", 1e-3), ("k", 1e3), (" M", 1e6)]),
)
def test_a_number_reads_back_however_it_is_written(hundredths, mark, grouping, prefix):
    cell = f"{hundredths / 100:_.2f}".replace(".", mark).replace("_", grouping) + prefix[0]
    assert read_number(cell).value(".") == pytest.approx(hundredths / 100 * prefix[1], rel=1e-12, abs=0)
