"""Prefixes, loads in headers, readings in rows, charge times, and files past the limits."""

import os
from contextlib import suppress

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from backbench.common.errors import InputError
from backbench.controller.calibration.files.readings_file import FileOptions, load_readings
from backbench.controller.calibration.screening import screen
from backbench.solver.curve_file import load_curve
from tests.controller.calibration.files.test_readings_file import (
    CLEAN,
    DBM,
    UW,
    VOLTS,
    assert_is_the_sweep,
    body,
    german,
    read,  # noqa: F401
    with_unit,
)

# ruff: noqa: F811
VOLT_ROWS = body(DBM, VOLTS)
SECONDS = 470 * (1.2**2 - 0.9**2) / 2 / UW
STOPWATCH = [f"{seconds // 60:.0f}:{seconds % 60:09.6f}" for seconds in SECONDS]


def turned(*rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


ACROSS_4K7 = {
    "4.7k": "Pin (dBm),Vout (V),Load (Ohm)\n" + body(DBM, VOLTS, "4.7k"),
    "4k7, no unit": "Pin (dBm),Vout (V),Load\n" + body(DBM, VOLTS, "4k7"),
    "4,7K": "Pin (dBm);Vout (V);RL (ohm)\n" + german(DBM, VOLTS, "4.7K"),
    "prefix twice": "Pin (dBm),Vout (V),RL (k\u2126)\n" + body(DBM, VOLTS, "4.7k"),
    "across": "Pin (dBm),V across 4.7k (V)\n" + VOLT_ROWS,
    "at": "Pin (dBm),Vout @ 4700 \u03a9 [V]\n" + VOLT_ROWS,
    "glued": "pin_dbm,vout_4k7_V\n" + VOLT_ROWS,
    "after the unit": "Pin (dBm),Voltage (V) over 4.7 kOhm\n" + VOLT_ROWS,
    "title": "50 ohm source; RL = 4.7 kohm\nPin (dBm),Vout (V)\n" + VOLT_ROWS,
    "title, load last": "Board 2 with a 4k7 load\nPin (dBm),Vout (V)\n" + VOLT_ROWS,
    "preamble": "Load (ohm),4700\nPin (dBm),Vout (V)\n" + VOLT_ROWS,
    "exponent": "Pin (dBm),Vout (V) 4.7e3 ohm\n" + VOLT_ROWS,
    "beside a probe": "Load 4.7k\nPin (dBm),Vout (V) [10M probe]\n" + VOLT_ROWS,
    "beside a frequency": "Load 4.7k\nPin (dBm),Vout (V) at 915M\n" + VOLT_ROWS,
    "a logger's ripple": "100 uF; load 4.7k\nTime (s),Pin (dBm),Vout (V),Vmin (V),Vmax (V)\n"
    + body(np.arange(8), DBM, VOLTS, 0.99 * VOLTS, 1.01 * VOLTS),
    "in rows": turned(["Load (kohm)", 4.7], ["Pin (dBm)", *DBM], ["Vout (V)", *VOLTS]),
}


@pytest.mark.parametrize("case", ACROSS_4K7)
def test_a_load_is_read_wherever_it_is_named(read, case):
    readings = read(ACROSS_4K7[case])
    assert_is_the_sweep(readings)
    assert readings.load.resistance_ohm == pytest.approx(4700)


SAME_SWEEP = {
    "prefixes": "Pin (dBm),Pout (W)\n" + body(DBM, with_unit(UW[:4], "u") + with_unit(UW[4:] / 1e3, " m")),
    "micro sign": "Pin (dBm),Pout (uW)\n" + body(DBM, with_unit(UW, "\u00b5")),
    "rows": turned(["Pin (dBm)", *DBM], ["Pout (uW)", *UW]),
    "rows with more": turned(
        ["", "Board 7"],
        ["", "No", *range(8)],
        ["", "Pout (uW)", *UW],
        ["", "Pin (dBm)", *DBM],
        separator="\t",
    ),
    "rows with units": turned(["Pin", "dBm", *DBM], ["Pout", "uW", *UW], separator=";").replace(".", ","),
    "time stamps": "100 uF on the output\nTime (s),Pin (dBm),Pdc (uW)\n" + body(np.arange(8), DBM, UW),
    "charge": "Pin (dBm),C (uF),Vstart (V),Vend (V),time (s)\n" + body(DBM, 470, 0.9, 1.2, SECONDS),
    "charge, other units": "t_ms;V2_mV;V1_mV;cap_mF;pin_dbm\n" + german(SECONDS * 1e3, 1200, 900, 0.47, DBM),
    "charge, farads": "Pin (dBm),C (F),V low (V),V high (V),Charge time [min]\n"
    + body(DBM, "470u", 0.9, 1.2, SECONDS / 60),
    "charge, units in cells": "Pin,Capacitor,From,To,Time\n"
    + body(with_unit(DBM, " dBm"), "470 \u00b5F", "900 mV", "1.2 V", with_unit(SECONDS, " s")),
    "charge, units row": "Pin,C,V1,V2,t\ndBm,uF,V,V,s\n" + body(DBM, 470, 0.9, 1.2, SECONDS),
    "charge, written once": "Pin (dBm),C (uF),Vi (V),Vf (V),t (s)\n"
    + body(DBM, *([value, *[""] * 7] for value in ("470", "0.9", "1.2")), SECONDS),
    "charge, two capacitors": "Pin (dBm),C (uF),V1 (V),V2 (V),t (s)\n"
    + body(DBM, np.repeat([47, 4700], 4), 0.9, 1.2, SECONDS * np.repeat([0.1, 10], 4)),
    "charge, title": "470 uF from 0.9 to 1.2 V\nPin (dBm),t (s)\n" + body(DBM, SECONDS),
    "charge, preamble": "C (uF),470\nVstart (V),0.9\nVend (V),1.2\nPin (dBm),t (s)\n" + body(DBM, SECONDS),
    "charge, settings": "C = 470 uF; V1 = 900 mV; V2 = 1.2 V\nPin (dBm),t (s)\n" + body(DBM, SECONDS),
    "charge, stopwatch": "Pin (dBm),C (uF),V1 (V),V2 (V),Time\n" + body(DBM, 470, 0.9, 1.2, STOPWATCH),
    "charge, two times": "Pin (dBm),C (uF),V1 (V),V2 (V),t start (s),t end (s)\n"
    + body(DBM, 470, 0.9, 1.2, 1, SECONDS + 1),
    "charge, bare volts": "pin_dbm,cap_uf,v_start,v_end,time_s\n" + body(DBM, 470, 0.9, 1.2, SECONDS),
    "charge, rise": "Pin (dBm),C (uF),Vstart (V),\u0394V (mV),t (s)\n" + body(DBM, 470, 0.9, 300, SECONDS),
    "charge, rise to an end": "Pin (dBm),C (uF),Vend (V),dV (V),t (s)\n" + body(DBM, 470, 1.2, 0.3, SECONDS),
    "charge, other columns": "Pin (dBm),Temp (C),C (uF),ESR (ohm),Voc (V),V1 (V),V2 (V),t (ns)\n"
    + body(DBM, 23, 470, 0.1, 3.3, 0.9, 1.2, SECONDS * 1e9),
    "charge, a supply": "0.9 to 1.2 V\nPin (dBm),Vsupply (V),C (uF),t (s)\n" + body(DBM, 3.3, 470, SECONDS),
    "charge, of Vout": "470uF\nPin (dBm),Vout start (V),Vout end (V),t (s)\n" + body(DBM, 0.9, 1.2, SECONDS),
    "charge, exponent": "C = 4.7e-4 F; .9 V to 1.2 V\nPin (dBm),t (s)\n" + body(DBM, SECONDS),
    "charge, as printed": "4m7 from 0V9 to 1V2\nPin (dBm),t (s)\n" + body(DBM, SECONDS * 10),
}


@pytest.mark.parametrize("case", SAME_SWEEP)
def test_each_layout_gives_the_same_sweep(read, case):
    readings = read(SAME_SWEEP[case])
    assert_is_the_sweep(readings)
    assert readings.load.voltage_v == (1.05 if "charge" in case else None)


@pytest.mark.parametrize(
    ("content", "advice", "options"),
    [
        ("50 ohm system\nPin (dBm),Vout (V)\n" + VOLT_ROWS, "--load-ohm", {"load_ohm": 4700}),
        ("Load: 4,7k\nPin (dBm),Vout (V)\n" + VOLT_ROWS, "--load-ohm", {"load_ohm": 4700}),
        ("Pin (dBm),Vout (V) across 2x10k\n" + VOLT_ROWS, "--load-ohm", {"load_ohm": 4700}),
        ("Load: 10k\nPin (dBm),Vout (V) 4.7k\n" + VOLT_ROWS, "--load-ohm", {"load_ohm": 4700}),
        (turned(DBM, UW), "--input", {"input": "1:dBm", "output": "2:uW"}),
        *(
            (
                f"{title}; 0.9 to 1.2 V\nPin (dBm),t (s)\n" + body(DBM, SECONDS),
                "--capacitance",
                {"capacitance_f": 470e-6},
            )
            for title in ("2 x 235 uF", "Room at 72 F")
        ),
        ("Pin (dBm),1k,4.7k\n" + body(DBM, VOLTS / 3, VOLTS), "--output", {"output": "4.7k:V"}),
        (
            "Pin (dBm),Vout (V),RL (kohm)\n" + body(DBM, VOLTS / 4, 1) + body(DBM, VOLTS, 4.7),
            "mixes loads",
            {"where": ["RL=4k7"]},
        ),
        (
            "Pin (dBm),V start (V),V end (V),t (s)\n" + body(DBM, 0.9, 1.2, SECONDS),
            "--capacitance",
            {"capacitance_f": 470e-6},
        ),
        ("Pin (dBm),C (uF),t (s)\n" + body(DBM, 470, SECONDS), "--start-v", {"start_v": 0.9, "end_v": 1.2}),
        (
            "Pin (dBm),C (uF),V1 (V),V2 (V),t\n" + body(DBM, 470, 0.9, 1.2, SECONDS),
            "--output",
            {"output": "t:s"},
        ),
    ],
)
def test_what_a_file_leaves_open_is_asked(read, content, advice, options):
    with pytest.raises(InputError, match=advice):
        read(content)
    assert_is_the_sweep(read(content, **options))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Pin (dBm),Pout (uW)\n" + body(DBM, with_unit(UW, "m")), "sweep.csv:2: .* one prefix"),
        ("Pin (dBm),C,V1 (V),V2 (V),t (s)\n" + body(DBM, 470, 0.9, 1.2, SECONDS), "'C' states no unit"),
        ("Pin (dBm),C (uF),Vstart (V),Vend (V),t (s)\n" + body(DBM, 470, 1.2, 0.9, SECONDS), "voltage falls"),
        ("Pin (dBm),C (uF),V1 (V),V2 (V),Time\n" + body(DBM, 470, 0.9, 1.2, "1:30"), "minutes or hours"),
        ("Pin (dBm),Vout (V),Load (ohm)\n" + body(DBM, VOLTS, "high"), "no number in column 3"),
        ("Pin (dBm),C (uF),V1 (V),V2 (V),t (s)\n" + body(DBM, 470, 0.9, 1.2, "?"), "no number in column 5"),
        ("\n" * 2**22, "found no table"),
        ("1," * 2**20, "sweep.csv:1: .* limit of 65536 characters"),
        ("1,2\n" * 100_001, "limit of 100000 rows"),
        (("1," * 2000 + "\n") * 1100, "limit of 2000000 cells"),
    ],
    ids=lambda value: value[:20],
)
def test_a_refusal_names_its_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("title", "frequency_hz"),
    [
        ("Source: Keysight N5181B 6 GHz signal generator", None),
        ("SMB100A 12.75 GHz", None),
        ("Frequency range: 9 kHz to 6 GHz", None),
        ("Pad DC-18 GHz", None),
        ("10 MHz reference", None),
        ("R&S 6 GHz generator at 915 MHz", 915e6),
        ("Generator frequency: 868 MHz", 868e6),
        ("Power sensor 18 GHz\nSMS7630 rectifier 2.45 GHz", 2.45e9),
        ("P2110B 915 MHz", 915e6),
        *((name, None) for name in ("FieldFox 6.5 GHz", "Tek MDO3024 200 MHz", "Fluke 96270A 27 GHz")),
        ("SMS7630 at 3.5 GHz", 3.5e9),
        ("Rectenna 3.5GHz", 3.5e9),
    ],
)
def test_an_instruments_rating_is_not_the_frequency(read, title, frequency_hz):
    assert read(f"{title}\n{CLEAN}").frequency_hz == frequency_hz


def test_a_workbook_with_hundreds_of_readings_in_rows(tmp_path):
    book, level_dbm = openpyxl.Workbook(), np.linspace(-20, 10, 301)
    book.active.append(["Pin (dBm)", *level_dbm])
    book.active.append(["Pout (dBm)", *(level_dbm[:-1] - 4), "n/a"])
    book.save(tmp_path / "rows.xlsx")
    readings = load_readings(tmp_path / "rows.xlsx", FileOptions())
    np.testing.assert_allclose(readings.output_w[:-1], 10 ** (level_dbm[:-1] / 10 - 3.4))
    assert "(column 302)" in screen(readings).warnings[0]


def test_names_that_are_not_utf_8_and_options_with_units(cli, tmp_path):
    source, curve = (tmp_path / os.fsdecode(name) for name in (b"M\xe4rz.csv", b"M\xe4rz.yaml"))
    try:
        source.write_text("Pin (dBm),t (s)\n" + body(DBM, SECONDS))
    except OSError:
        source, curve = tmp_path / "März.csv", tmp_path / "März.yaml"  # Some file systems take no other.
    charge = ("--capacitance", "470uF", "--start-v", "900 mV", "--end-v", "1,2")
    assert cli("calibrate", "fit", source, "--out", curve, *charge).code == 0
    harvester = load_curve(curve).harvester
    assert (harvester.source, float(harvester.harvested_w(1e-4))) == (
        "März.csv",
        pytest.approx(41e-6, rel=1e-3),
    )


CHARGE_UNITS = {
    "C": {"F": 1, "mF": 1e-3, "\u00b5F": 1e-6, "uF": 1e-6, "nF": 1e-9},
    "Vstart": {"V": 1, "mV": 1e-3},
    "Vend": {"V": 1, "mV": 1e-3},
    "time": {"s": 1, "ms": 1e-3, "us": 1e-6, "min": 60, "h": 3600},
}


@given(
    st.permutations(["Pin", *CHARGE_UNITS]),
    st.fixed_dictionaries({name: st.sampled_from(list(units)) for name, units in CHARGE_UNITS.items()}),
    st.sampled_from(["{} ({})", "{} [{}]", "{}_{}", "{} / {}"]),
    st.sampled_from([",.", ";,", ";.", "\t,", "\t."]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.booleans(),
)
def test_charge_times_in_any_units_order_and_dialect(
    tmp_path_factory, order, units, style, marks, encoding, in_rows
):
    si = {"C": 470e-6, "Vstart": 0.9, "Vend": 1.2, "time": SECONDS}
    values = {name: si[name] / CHARGE_UNITS[name][units[name]] + 0 * DBM for name in si} | {"Pin": DBM}
    table = [
        [
            style.format(name, units.get(name, "dBm")),
            *(f"{x:.7e}".replace(".", marks[1]) for x in values[name]),
        ]
        for name in order
    ]
    path = tmp_path_factory.getbasetemp() / "charge.csv"
    path.write_text(turned(*(table if in_rows else zip(*table, strict=True)), separator=marks[0]), encoding)
    assert_is_the_sweep(load_readings(path, FileOptions()))


HEADERS = [
    "Pin (dBm)",
    "Pdc (uW)",
    "V across 4k7 (V)",
    "Eff (%)",
    "Load",
    "C (uF)",
    "V1 (V)",
    "V2 (V)",
    "t (s)",
]
HEADERS += ["f (MHz)", "Time", "I (mA)", "", "X"]
CELLS = st.sampled_from(
    [*HEADERS, "", "0", "-inf", "1e999", "4k7", "1,234", "1:30", '"', "5 uW", "0 ohm", "#"]
)
CELLS |= st.integers(-30, 30).map(str) | st.floats(0.1, 9).map("{:.2f}".format)


@settings(max_examples=150)
@given(
    st.lists(st.sampled_from(HEADERS), min_size=1, max_size=5),
    st.lists(st.lists(CELLS, min_size=5, max_size=5), min_size=3, max_size=6),
    st.sampled_from(",;\t "),
    st.booleans(),
)
def test_any_table_gives_readings_or_our_own_error(tmp_path_factory, headers, rows, separator, is_turned):
    table = [["Pin (dBm)", *headers], *([3 * index, *row[: len(headers)]] for index, row in enumerate(rows))]
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text(turned(*(zip(*table, strict=True) if is_turned else table), separator=separator))
    with suppress(InputError):
        screened = screen(load_readings(path, FileOptions()))
        assert np.all(np.isfinite(screened.level_output_w) & (screened.level_output_w >= 0))
