"""One sweep, saved in the ways that labs save it, must always read the same."""

import numpy as np
import openpyxl
import pytest

from backbench.common.errors import InputError
from backbench.controller.calibration.files.readings_file import FileOptions, load_readings
from backbench.controller.calibration.screening import screen

DBM = np.array([-20.0, -17.5, -15.0, -12.5, -10.0, -5.0, 0.0, 5.0])
PERCENT = np.array([0.5, 2.25, 12.0, 30.5, 41.0, 46.0, 34.5, 40.0])
MW = 10 ** (DBM / 10)
UW = MW * PERCENT * 10
VOLTS = np.sqrt(UW * 1e-6 * 4700)
XY = {"input": "1:dBm", "output": "2:%"}


def body(*columns, separator=",", form="{:.8g}"):
    columns = [column if isinstance(column, np.ndarray | list) else [column] * 8 for column in columns]
    rows = zip(*columns, strict=True)
    return "".join(
        separator.join(v if isinstance(v, str) else form.format(v) for v in row) + "\n" for row in rows
    )


def german(*columns, separator=";"):
    return body(*columns, separator=separator).replace(".", ",")


def with_unit(values, unit):
    return [f"{value:.8g}{unit}" for value in values]


HEAD = "Pin (dBm),Pdc (uW)\n"
CLEAN = HEAD + body(DBM, UW)


@pytest.fixture
def read(tmp_path):
    def run(content, name="sweep.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return load_readings(tmp_path / name, FileOptions(**options))

    return run


def assert_is_the_sweep(readings):
    usable = np.isfinite(readings.input_w) & np.isfinite(readings.output_w)
    np.testing.assert_allclose(readings.input_w[usable], MW * 1e-3, rtol=1e-5)
    np.testing.assert_allclose(readings.output_w[usable], UW * 1e-6, rtol=1e-5)


@pytest.mark.parametrize(
    ("headers", "source", "result"),
    [
        ("Pin (dBm),Pdc [\u00b5W]", DBM, UW),
        ("P_in [dBm],P_out [\u03bcW]", DBM, UW),
        ("Pin (dBm),Pdc (\u00c2\u00b5W)", DBM, UW),
        ("level_dbm,pwr_pw", DBM, UW * 1e6),
        ("p_in_mw,p_out_nw", MW, UW * 1e3),
        ("PIN (DBM),POUT (MW)", DBM, UW / 1e3),
        ("inputPowerDbm (dBm),harvestedPower (W)", DBM, UW / 1e6),
        ("PindBm,PoutuW", DBM, UW),
        ("Pin/dBm,Pdc/mW", DBM, UW / 1e3),
        ("Pin(dBm),Pout(dBm)", DBM, 10 * np.log10(UW / 1e3)),
        ("RF power (dBW),DC power (microwatts)", DBM - 30, UW),
        ("Input power in dBm,Output power in mW", DBM, UW / 1e3),
        ("Incident power (W),RF-to-DC efficiency (%)", MW / 1e3, PERCENT),
        ("Power (dBm),PCE %", DBM, PERCENT),
        ("Pin (dBm),\u03b7", DBM, PERCENT),
        ("Pin (dBm),Eff%", DBM, PERCENT),
        ("Pin (dBm),efficiency (ratio)", DBM, PERCENT / 100),
        ("dBm,uW", DBM, UW),
        ("Pin-dBm,Pdc..uW.", DBM, UW),
        ("rx_power_dbm,eh_power_uw", DBM, UW),
        ("RF input (dBm),RF-DC output @ 10 k\u03a9 (uW)", DBM, UW),
        ("$P_{in}$ (dBm),$P_{dc}$ (uW)", DBM, UW),
        ("Eingangsleistung in dBm,Wirkungsgrad in Prozent", DBM, PERCENT),
        ("Puissance d'entr\u00e9e (dBm),Rendement (%)", DBM, PERCENT),
        ("Potencia de entrada (dBm),Potencia de salida (mW)", DBM, UW / 1e3),
        ("输入功率\uff08dBm\uff09,输出功率\uff08uW\uff09", DBM, UW),
        ("Входная мощность (дБм),Выходная мощность (мкВт)", DBM, UW),
    ],
)
def test_headers_give_columns_and_units_in_either_order(read, headers, source, result):
    assert_is_the_sweep(read(f"{headers}\n{body(source, result)}"))
    assert_is_the_sweep(read(f"{','.join(headers.split(',')[::-1])}\n{body(result, source)}"))


LAYOUTS = {
    "utf-16 tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "cp1252": ("Pin (dBm);Pdc (\u00b5W)\n" + german(DBM, UW)).encode("cp1252"),
    "sep line": "sep=;\nPin (dBm);Pdc (uW)\n" + german(DBM, UW),
    "quoted decimal commas": HEAD
    + '"'
    + german(DBM, UW, separator='";"').replace("\n", '"\n"').replace(";", ",")[:-1],
    "spaces": "Sweep of the board\nPin (dBm)   Pdc (uW)\n" + german(DBM, UW, separator="   "),
    "savetxt": "# pin_dbm pout_w\n" + body(DBM, UW / 1e6, separator=" ", form="{:.18e}"),
    "comma and space": CLEAN.replace(",", " , "),
    "titles": "Rectifier v2, board 7\nDate,2024-03-01\nTemperature,23\n\n" + CLEAN.replace("\n", "\n,\n"),
    "numeric preamble": "Start,-20,Stop,5\nPoints,8,Averages,16\n" + CLEAN,
    "stray quote": '"12 inch cable\n' + CLEAN,
    "units row": "Pin,Pdc\n[dBm],[uW]\n" + body(DBM, UW),
    "units and comments rows": "Pin,Pdc\ndBm,uW\nset by hand,from the meter\n" + body(DBM, UW),
    "wrapped header": '"Pin\n(dBm)","Pdc\n(uW)"\n' + body(DBM, UW),
    "units in cells": "Pin,Pdc\n"
    + body(with_unit(DBM, " dBm"), with_unit(UW[:4] * 1e3, " nW") + with_unit(UW[4:], "uW")),
    "percent cells": "Pin (dBm),Efficiency\n" + body(DBM, with_unit(PERCENT, "%")),
    "true minus": CLEAN.replace("-", "\u2212"),
    "thousands": "Pin (dBm)\tPdc (pW)\n" + body(DBM, UW * 1e6, separator="\t", form="{:,.1f}"),
    "pandas index": "," + HEAD + body(np.arange(8), DBM, UW),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "repeated header": CLEAN.replace("-10,", HEAD + "-10,"),
    "remarks": CLEAN.replace("-10,", "changed the attenuator\n# -11,99\n-11,n/a\n-10,") + "end of data\n",
    "summary row": "Note," + HEAD + body("", DBM, UW) + "Average,-9.4,230\n",
    "every column": "No,Ptx (dBm),Pin (dBm),Pin (mW),Prefl (dBm),Vout (V),"
    "Pdc (uW),Pdc std (uW),Eff (%),RH (%)\n"
    + body(np.arange(8), DBM + 20, DBM, MW, DBM - 9, VOLTS, UW, UW / 50, PERCENT, 45),
    "input twice": "Pin (dBm),Power (mW),Efficiency (%)\n" + body(DBM, MW, PERCENT),
    "load column": "Pin (dBm),Vout (mV),Load (k\u03a9)\n" + body(DBM, VOLTS * 1e3, 4.7),
    "current column": "Pin (dBm),Vout (V),Iout (mA)\n" + body(DBM, VOLTS, VOLTS / 4.7),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_need_no_option(read, layout):
    assert_is_the_sweep(read(LAYOUTS[layout]))


TWO_BANDS = "f (MHz)," + HEAD + body(868, DBM, UW / 2) + body(915, DBM, UW)
MERGED = "f (MHz)," + HEAD + body(["868", *[""] * 7], DBM, UW / 2) + body(["915", *[""] * 7], DBM, UW)
SERIES = "X,Y,X,Y\n" + body(DBM, PERCENT / 2, DBM, PERCENT) + "9,20,,\n"
SECOND = {"input": "3:dBm", "output": "4:%"}
DOUBTFUL = {
    "no header": (german(DBM, PERCENT), "--input", XY),
    "digitiser": ("868mhz,,915mhz,\n" + SERIES, "--input", SECOND),
    "numbered series": ("868,,915,\n" + SERIES, "--input", SECOND),
    "no units": (
        "Pin,Pout\n" + body(DBM, UW),
        "--input Pin:UNIT",
        {"input": "pin:dBm", "output": "Pout:\u00b5W"},
    ),
    "relative level": ("Pin (dB),Pdc (uW)\n" + body(DBM, UW), "--input 1:UNIT", {"input": "1:dBm"}),
    "lost micro sign": ("Pin (dBm),Pdc (?W)\n" + body(DBM, UW), "--output 2:UNIT", {"output": "2:uW"}),
    "scaled unit": ("Pin (dBm),Pdc (1e-6 W)\n" + body(DBM, UW), "--output 2:UNIT", {"output": "2:uW"}),
    "unknown words": (
        "Teho (dBm),Tuotto (uW)\n" + body(DBM, UW),
        "--input",
        {"input": "Teho", "output": "2"},
    ),
    "generator level": ("Generator level (dBm),Pdc (uW)\n" + body(DBM, UW), "--input", {"input": "1"}),
    "two inputs": ("Pin set (dBm)," + HEAD + body(DBM + 0.3, DBM, UW), "--input", {"input": "Pin"}),
    "two outputs": (
        "Pin (dBm),Pdc A (uW),Pdc B (uW)\n" + body(DBM, UW * 1.1, UW),
        "--output",
        {"output": "3"},
    ),
    "wide": ("Pin (dBm),868 MHz,915 MHz\n" + body(DBM, UW / 2, UW), "--output", {"output": "915 MHz:uW"}),
    "contradiction": ("Pin (dBm),Pdc (nW),Eff (%)\n" + body(DBM, UW, PERCENT), "--output 3", {"output": "3"}),
    "fraction": ("Pin (dBm),eff\n" + body(DBM, PERCENT / 100), "eff:fraction", {"output": "eff:fraction"}),
    "fraction called percent": (
        "Pin (dBm),Eff (%)\n" + body(DBM, PERCENT / 100),
        "2:%",
        {"output": "2:fraction"},
    ),
    "volts": ("Pin (dBm),Vout (V)\n" + body(DBM, VOLTS), "--load-ohm", {"load_ohm": 4700}),
    "frequencies": (TWO_BANDS, "--where 1=868", {"where": ["f=915.0"]}),
    "frequency in another unit": (TWO_BANDS, "--where", {"where": ["f (MHz)=0.915 GHz"]}),
    "frequency written once": (MERGED, "--where 1=868", {"where": ["1=915"]}),
    "loads": (
        "RL (ohm)," + HEAD + body(1000, DBM, UW * 0.95) + body(2200, DBM, UW),
        "loads",
        {"where": ["RL=2200"]},
    ),
    "parts": (
        "dut," + HEAD + body("old one", DBM, UW / 2) + body("New", DBM, UW),
        "dut='old one'",
        {"where": ["DUT=new"]},
    ),
    "stacked": ("868 MHz\n" + HEAD + body(DBM, UW / 2) + "\n915 MHz\n" + CLEAN, "--sheet 2", {"sheet": "2"}),
    "stacked, one header": (
        HEAD + "868 MHz\n" + body(DBM, UW / 2) + "915 MHz\n" + body(DBM, UW),
        "--sheet",
        {"sheet": "2"},
    ),
    "unit changes": (CLEAN + "Pin (dBm),Pdc (mW)\n" + body(DBM, UW / 1e3), "--sheet", {"sheet": "2"}),
}


@pytest.mark.parametrize("case", DOUBTFUL)
def test_a_doubtful_file_names_the_option_that_settles_it(read, case):
    content, advice, options = DOUBTFUL[case]
    with pytest.raises(InputError, match=r"sweep\.csv") as refusal:
        read(content)
    assert advice in str(refusal.value)
    assert_is_the_sweep(read(content, **options))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "found no table"),
        (HEAD, {}, "found no table"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), {}, "old .xls"),
        (b"PK\x03\x04 cut short", {}, "not a readable .xlsx"),
        (HEAD + german(DBM, UW, separator=","), {}, "sweep.csv:2: .* decimal commas"),
        ("Pin (dBm)\tPdc (nW)\n-9\t1,234\n-8\t2,345\n-7\t3,456\n", {}, "sweep.csv:2: '1,234' .* thousands"),
        ("Pin (dBm);Pdc (nW)\n-9;812\n-8;2.345\n-7;3.456\n", {}, "sweep.csv:3: '2.345' .* thousands"),
        ("Pin (dBm),Pdc,unit\n0,400,uW\n3,800,uW\n6,1.5,mW\n", {"output": "2:uW"}, "other units"),
        ("Vbuf (V)," + HEAD + body(1, DBM, UW) + body(3, DBM, UW), {}, "mixes loads"),
        (body(868, DBM, UW * 0.9) + body(915, DBM, UW), {"input": "2:dBm", "output": "3:uW"}, "--where 1="),
        (CLEAN, {"input": "7:dBm"}, "--input: no column is '7'"),
        (CLEAN, {"output": "2:furlong"}, "--output: the unit must be"),
        (CLEAN, {"input": "1", "output": "1"}, "both give column 1"),
        (CLEAN, {"where": ["915"]}, "COLUMN=VALUE"),
        (CLEAN, {"sheet": "3"}, "'3' does not name one table"),
        (TWO_BANDS, {"where": ["f=900"]}, "holds 868, 915"),
        ("a,,b,\n" + SERIES, {"input": "X:dBm"}, "2 columns are named"),
        ("a,,b,\n" + SERIES, {"input": "1:dBm", "output": "4:%"}, "different series"),
    ],
)
def test_bad_input_is_explained(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("content", "options", "frequency_hz", "origin"),
    [
        (CLEAN, {}, None, "not known"),
        (CLEAN, {"name": "rect_2.45GHz.csv"}, 2.45e9, "the file's name"),
        (CLEAN, {"name": "868MHz_and_915MHz.csv"}, None, "not known"),
        ("Frequency (MHz),915\n" + CLEAN, {"name": "868MHz.csv"}, 915e6, "the title"),
        ("Freq: 867,5 MHz, RBW 10 kHz\n" + CLEAN.replace(",", ";"), {}, 867.5e6, "the title"),
        ("Freq: 867,5 MHz\n" + CLEAN, {}, None, "not known"),
        ("freq," + HEAD + body(915, DBM, UW), {}, 915e6, "taken to be in MHz"),
        ("RBW (MHz)," + HEAD + body(1, DBM, UW), {}, None, "not known"),
        ("868mhz,,915mhz,\n" + SERIES, SECOND, 915e6, "the header"),
        (TWO_BANDS, {"where": ["1=915"], "frequency_hz": 9e8}, 9e8, "though column 1"),
    ],
)
def test_the_frequency_and_its_origin_are_told(read, content, options, frequency_hz, origin):
    readings = read(content, **options)
    assert readings.frequency_hz == frequency_hz
    assert origin in readings.notes[-1]


def test_the_load_is_a_steady_resistance_or_a_held_voltage(read):
    assert read(LAYOUTS["load column"]).load.resistance_ohm == 4700
    assert read(LAYOUTS["current column"]).load.voltage_v is None
    assert read("Vout (V)," + HEAD + body(3.3, DBM, UW)).load.voltage_v == 3.3


def test_a_sweep_up_and_down_is_one_sweep(read):
    readings = read("dir," + HEAD + body("up", DBM, UW) + body("down", DBM[::-1], UW[::-1] * 1.05))
    assert list(readings.lines) == list(range(2, 18))


def test_a_broken_first_row_is_not_lost_among_the_titles(read):
    readings = read("-25,n/a\n" + body(DBM, PERCENT), **XY)
    assert (readings.lines[0], np.isnan(readings.output_w[0])) == (1, True)


def test_negative_volts_are_not_squared_into_power(read):
    readings = read("Pin (dBm),Vout (V)\n" + body(DBM, VOLTS - 0.02), load_ohm=4700)
    assert readings.output_w[0] < 0 < readings.output_w[1]


def test_a_rectifier_of_negative_polarity(read):
    readings = read("Pin (dBm),Vout (V)\n" + body(DBM, -VOLTS) + "-40,0.002\n", load_ohm=4700)
    np.testing.assert_allclose(readings.output_w[:-1], UW * 1e-6, rtol=1e-5)
    assert readings.output_w[-1] < 0 and "negative polarity" in readings.notes[1]


def test_a_forgotten_attenuator_is_doubted(read):
    assert "efficiency peaks at only 4.6%" in screen(read(HEAD + body(DBM + 10, UW))).warnings[0]
    assert not screen(read(CLEAN)).warnings


def save_workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the setup"])
    for name, scale in sheets.items():
        page = book.create_sheet(name)
        page["B1"] = "Rectifier at 915 MHz"
        page.merge_cells("B1:D1")
        page.append([])
        page.append([None, "Pin\n(dBm)", "Efficiency (%)"])
        for level_dbm, percent in zip(DBM, PERCENT, strict=True):
            page.append(
                [
                    None,
                    str(level_dbm).replace(".", ",") if level_dbm < -15 else level_dbm,
                    scale * percent / 100,
                ]
            )
            page.cell(page.max_row, 3).number_format = "0.0%"
    book.save(path)
    return path


def test_a_workbook_with_notes_titles_and_percent_cells(tmp_path):
    readings = load_readings(save_workbook(tmp_path / "book.xlsx", Data=1), FileOptions())
    assert_is_the_sweep(readings)
    assert (readings.source, readings.frequency_hz, readings.lines[0]) == ("book.xlsx, Data", 915e6, 4)


def test_a_workbook_with_two_sweeps_needs_a_sheet(tmp_path):
    path = save_workbook(tmp_path / "book.xlsx", Old=0.5, New=1)
    with pytest.raises(InputError, match="--sheet 2  'New'"):
        load_readings(path, FileOptions())
    assert_is_the_sweep(load_readings(path, FileOptions(sheet="new")))
