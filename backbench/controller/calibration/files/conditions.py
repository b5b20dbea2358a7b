"""The conditions of a sweep: which rows belong to it, and its frequency and load."""

from __future__ import annotations

import re
import shlex
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from backbench.common.errors import InputError
from backbench.common.quantities import read_quantity
from backbench.common.tables.cells import read_number
from backbench.common.tables.units import UNITS, Kind, fold
from backbench.common.units import FloatArray, to_db
from backbench.controller.calibration.files.columns import Column, find_column
from backbench.controller.calibration.files.headers import RESISTOR, Role, carriers_in, frequencies_in
from backbench.solver.curve_file import Load

Mask = NDArray[np.bool_]
_SAME_FREQUENCY = 1e-4  # Relative: a counter's last digits wander.
_OTHER_SWEEP_DB = 1.0
_REPEATED_SWEEP_DB = 0.2
_MAX_SWEEPS = 40
_USUAL_BAND_HZ = (1e8, 1e10)
_LOAD_WORD = r"(?i:(?<![a-z])(?:r?_?load|r_?l|last(?:widerstand)?|across)(?![a-z]))"
_NO_LOAD = re.compile(r"\s*(probe|input|dmm|scope|source|system)", re.IGNORECASE)
_LOAD_IN_TITLE = (
    re.compile(rf"{_LOAD_WORD}(?i:[\s_:=]|resist\w+|of|is|an?)*{RESISTOR.pattern}"),
    re.compile(rf"{RESISTOR.pattern}[ _](?i:load)(?![a-z:=]|[\s_]*[\d:=])"),
)


def select_rows(columns: list[Column], filters: Sequence[str]) -> Mask:
    """Return the rows that meet every COLUMN=VALUE."""
    table = columns[0].table
    selected = np.ones(len(table.rows), dtype=bool)
    for text in filters:
        name, equals, value = text.partition("=")
        if not equals:
            raise table.error(f"--where needs COLUMN=VALUE, got {text!r}")
        column = find_column(columns, name, "--where")
        matching = selected & _matches(column, value.strip())
        if not matching.any():
            held = ", ".join(_spell(column, row) for row in _first_rows(column, selected)[:_MAX_SWEEPS])
            raise table.error(f"--where: no row has {value!r} in {column.label}, which holds {held}")
        selected = matching
    return selected


def _sources(column: Column) -> NDArray[np.intp]:
    """Return the row whose cell holds for each row: a setting is often written only where it changes."""
    rows = np.arange(len(column.cells))
    filled = np.array([bool(cell) for cell in column.cells])
    is_setting = column.kind in (Kind.FREQUENCY, Kind.RESISTANCE) or (filled[0] and filled.mean() <= 1 / 3)
    return np.maximum.accumulate(np.where(filled, rows, 0)) if is_setting else rows


def setting_si(column: Column) -> FloatArray:
    return (column.to_si(column.unit) if column.unit else column.values)[_sources(column)]


def _matches(column: Column, text: str) -> Mask:
    same_text = np.array([fold(cell) == fold(text) for cell in column.cells])[_sources(column)]
    number = read_number(text)
    if number is None or (same_text.any() and column.kind is None):
        return same_text
    unit = number.unit or column.unit
    wanted = np.array(list(number.by_mark.values()))
    wanted = unit.to_si(wanted) if unit and column.unit and number.prefix == 1 else wanted
    tolerance = _SAME_FREQUENCY if column.kind is Kind.FREQUENCY else 1e-9
    close = np.isclose(setting_si(column)[:, None], wanted, rtol=tolerance, atol=0)
    return np.asarray(same_text | close.any(axis=1))


def _keys(column: Column) -> NDArray[np.str_]:
    return np.array([cell[:100] for cell in column.cells])[_sources(column)]


def _first_rows(column: Column, rows: Mask) -> list[int]:
    """Return the first row of each distinct value."""
    firsts = np.unique(_keys(column)[rows], return_index=True)[1]
    return [int(row) for row in np.flatnonzero(rows)[np.sort(firsts)]]


def _spell(column: Column, row: int) -> str:
    cell = str(_keys(column)[row]) if not column.cells[row] else column.cells[row][:100]
    return shlex.quote(cell) if cell.isprintable() else repr(cell)


def _mixture(column: Column, rows: Mask, what: str) -> InputError:
    values = [_spell(column, row) for row in _first_rows(column, rows)[:_MAX_SWEEPS]]
    return column.table.error(
        f"{column.label} mixes {what} ({', '.join(values)}); "
        f"choose one, as in --where {column.option}={values[0]}"
    )


def check_single_sweep(others: list[Column], rows: Mask, input_w: FloatArray, output_w: FloatArray) -> None:
    """Refuse rows that one of the `others` splits into sweeps of different loads, parts or the like."""
    live = rows & (input_w > 0) & (output_w > 0) & np.isfinite(input_w) & np.isfinite(output_w)
    for column in others:
        keys = _keys(column)
        names, counts = np.unique(keys[live], return_counts=True)
        large = counts >= 3
        if not 2 <= large.sum() <= _MAX_SWEEPS or counts[large].sum() < 0.9 * live.sum():
            continue
        groups = [live & (keys == name) for name in names[large]]
        sweeps = [(to_db(input_w[group]), to_db(output_w[group])) for group in groups]
        gap_db = max(_gap_db(*pair) for pair in combinations(sweeps, 2))
        if gap_db >= 0 and _is_stepped_load(column, live):
            raise _mixture(column, live, "loads")
        # A column without a header may well be the frequency, so it gets less leeway.
        if gap_db > (_OTHER_SWEEP_DB if column.name else _REPEATED_SWEEP_DB):
            raise _mixture(column, live, "sweeps that differ")


def _is_stepped_load(column: Column, rows: Mask) -> bool:
    if column.kind not in (Kind.RESISTANCE, Kind.VOLTAGE):
        return False
    values = setting_si(column)[rows]
    return bool(np.nanmax(values, initial=0) > 1.1 * np.nanmin(values, initial=np.inf))


def _gap_db(first: tuple[FloatArray, FloatArray], second: tuple[FloatArray, FloatArray]) -> float:
    """Return the median gap between two sweeps where they overlap, or minus infinity if they hardly do."""
    (input_db, output_db), (other_input_db, other_output_db) = first, second
    shared = (input_db >= other_input_db.min() - 0.1) & (input_db <= other_input_db.max() + 0.1)
    if len(np.unique(np.round(input_db[shared], 1))) < 3:
        return -np.inf
    order = np.argsort(other_input_db)
    between_db = np.interp(input_db[shared], other_input_db[order], other_output_db[order])
    return abs(float(np.median(between_db - output_db[shared])))


def column_frequency(others: list[Column], rows: Mask) -> tuple[float, str] | None:
    """Return the one frequency of these rows and where it stands, or refuse a mixture."""
    found = None
    for column in (column for column in others if column.kind is Kind.FREQUENCY):
        values = setting_si(column)
        known = rows & np.isfinite(values) & (values > 0)
        if not known.any():
            if len(_first_rows(column, rows)) > 1:
                raise _mixture(column, rows, "frequencies")
            continue
        value = float(np.median(values[known]))
        if column.unit and value < 1e5:
            continue  # A sample rate or a bandwidth.
        if np.ptp(values[known]) > 2 * _SAME_FREQUENCY * value:
            raise _mixture(column, known, "frequencies")
        if found is None and column.header.role is not Role.OTHER:
            found = (value, column.label) if column.unit else _without_unit(value, column)
    return found


def _without_unit(value: float, column: Column) -> tuple[float, str] | None:
    for unit in (UNITS[name] for name in ("hz", "khz", "mhz", "ghz")):
        if _USUAL_BAND_HZ[0] <= value * unit.scale <= _USUAL_BAND_HZ[1]:
            return value * unit.scale, f"{column.label}, taken to be in {unit.name}"
    return None


def stated_frequency(output: Column, filters: Sequence[str]) -> tuple[float, str] | None:
    """Return the frequency that the nearest text names, unless it names several."""
    table = output.table
    for where, texts in (
        ("the header", [output.series, output.name]),
        ("--where", [text.partition("=")[2] for text in filters]),
        ("the title", table.titles),
        ("the sheet's name", [table.sheet.name]),
        ("the file's name", [table.path.stem]),
    ):
        if found := set().union(*map(carriers_in if texts is table.titles else frequencies_in, texts)):
            return (found.pop(), where) if len(found) == 1 else None
    return None


def stated_load(output: Column) -> tuple[float, str] | None:
    """Return the one load that the texts name. A title's bare "50 ohm" may be the source's."""
    table = output.table
    stated: dict[float, str] = {}
    for where, texts, patterns in (
        ("the header", [output.series, output.name], [RESISTOR]),
        ("the title", table.titles, _LOAD_IN_TITLE),
        ("the sheet's name", [table.sheet.name], _LOAD_IN_TITLE),
    ):
        found = {value for text in texts for pattern in patterns for value in _resistors_in(text, pattern)}
        stated |= {value: where for value in found if value not in stated}
    return stated.popitem() if len(stated) == 1 and min(stated) > 0 else None


def _resistors_in(text: str, pattern: re.Pattern[str]) -> Iterator[float]:
    """A value that is not certain counts as 0."""
    text = unicodedata.normalize("NFKC", text[:500])
    text = re.sub(r"[(\[]([kM]?(?:[oO]hms?|\u03a9))[)\]][\s:=]*([\d.,]*\d)(?![\w.,])", r"\2 \1", text)
    for match in pattern.finditer(re.sub(r"[(\[](?:[oO]hms?|\u03a9)[)\]]", "", text)):
        before, after = match.string[: match.start(1)], match.string[match.end() :]
        if _NO_LOAD.match(after) or re.fullmatch(r"\d{3,} ?M\W?", match[0]):
            continue  # 915M is a frequency.
        # "4 7k" may be a decimal comma that was taken for a separator, and "2x10k" is 5k or 20k.
        is_whole = not re.search(r"\d( | ?[x*\u00d7] ?)$", before)
        value_ohm = 0.0
        with suppress(ValueError):
            value_ohm = read_quantity(match[1].replace("_", "").replace("Meg", "M"), "load_ohm")
        yield value_ohm * is_whole


def load_columns(others: list[Column], kind: Kind) -> list[Column]:
    """Return the columns of this kind that are on the DC side, or do not say."""
    fitting = [column for column in others if column.unit and column.kind is kind]
    named = [column for column in fitting if column.header.role is Role.OUTPUT]
    return named or [
        column
        for column in fitting
        if column.header.role is Role.BARE or any(word in column.header.stem for word in ("buffer", "last"))
    ]


def find_load(others: list[Column], rows: Mask, output_w: FloatArray) -> Load:
    """Return a resistance that never changed, or else a voltage that was held while power flowed."""
    live = rows & (output_w > 0) & np.isfinite(output_w)
    if not live.any():
        return Load()
    flowing = live & (output_w >= np.percentile(output_w[live], 60))
    resistance_ohm = _steady(load_columns(others, Kind.RESISTANCE), live)
    # In saturation the voltage across a resistor is steady too.
    if resistance_ohm or output_w[flowing].max() < 1.5 * output_w[flowing].min():
        return Load(resistance_ohm=resistance_ohm)
    return Load(voltage_v=_steady(load_columns(others, Kind.VOLTAGE), flowing))


def _steady(columns: list[Column], rows: Mask) -> float | None:
    if len(columns) != 1:
        return None
    values = setting_si(columns[0])[rows]
    middle = float(np.median(values))
    is_steady = 0 < middle < np.inf and np.all(np.abs(values / middle - 1) < 0.08)
    return float(f"{middle:.4g}") if is_steady else None
