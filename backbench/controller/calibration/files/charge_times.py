"""Tables of the time that a harvester takes to charge a capacitor, whose power is C (V2^2 - V1^2) / 2t."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from backbench.common.quantities import read_quantity
from backbench.common.tables.units import UNITS, Kind, find_unit, fold
from backbench.common.units import FloatArray
from backbench.controller.calibration.files.columns import Column, listing, named
from backbench.controller.calibration.files.conditions import Mask, load_columns, setting_si
from backbench.controller.calibration.files.headers import Role, words_of
from backbench.controller.calibration.files.quantities import Quantity
from backbench.solver.curve_file import Load

_START = re.compile(r"[vut]?(start\w*|begin\w*|init\w*|from|low\w*|min|anfang\w*|debut)|[vu](i|l|lo)")
_END = re.compile(r"[vut]?(ende?|stop|fin|final|to|high\w*|upper|max|target)|[vu](f|h|hi)")
_RISE = re.compile(r"[d\u03b4][vu]|delta[vu]?|\u03b4|rise|swing|step|diff\w*")
_VOLTAGE = re.compile(r"[vu]\d?|volt\w*|spannung")
_OTHER_VOLTAGE = re.compile(r"[vu]?(oc|supply|cc|dd|ref|in|rf|bat\w*|rated)|open|rating")
_TIME = re.compile(
    r"[d\u03b4]?t|t?charg\w+|time|duration|interval|elapsed|\w*zeit|\w*dauer|temps|duree|tiempo"
)
_CAPACITOR = re.compile(r"c|c(s|st|sto\w+|out|buf\w*|load)|\w*cap|capac\w+|kapaz\w+|kondensator")
_TEMPERATURE = re.compile(r"t|temp|temperat\w+|ambient|room|deg|tamb")
_CLOCK = re.compile(r"(?:(\d{1,3}):)?(\d{1,3}):([0-5]\d(?:[.,]\d{1,9})?)")
_NUMBER = r"((?:\d{1,9}(?:[.,]\d{1,9})?|\.\d{1,9})(?:e[-+]?\d{1,2})?)"
# Not the end of a longer number, nor one of several parts, as in "2 x 235 uF".
_VALUE = rf"(?<![\d.,])(?<!\d )(?<!\de)(?<!\de[-+])(?<![\d ][x*\u00d7])(?<![\d ][x*\u00d7] ){_NUMBER}"
_CAPACITANCE_IN_TEXT = re.compile(rf"{_VALUE} ?([munp]?f)(?![a-z])")
_VOLTAGE_IN_TEXT = re.compile(rf"\b(\w+)(?: voltage)?[ :=]+{_NUMBER} ?(m?v)(?![a-z])")
_WINDOW_IN_TEXT = re.compile(
    rf"{_VALUE} ?(m?v)? ?(?:to|bis|-+>?|\u2013|\u2192|\.\.+) ?{_VALUE} ?(m?v)(?![a-z])"
)


class _Term(NamedTuple):
    si: FloatArray | float
    origin: str


@dataclass(frozen=True)
class Charge:
    time: Quantity
    time_s: FloatArray
    capacitance: _Term
    start: _Term
    end: _Term

    @property
    def output_w(self) -> FloatArray:
        with np.errstate(all="ignore"):
            energy_j = self.capacitance.si * (np.square(self.end.si) - np.square(self.start.si)) / 2
            return np.where(
                (self.time_s > 0) & np.greater(self.capacitance.si, 0), energy_j / self.time_s, np.nan
            )

    def load(self, rows: Mask) -> Load:
        """The capacitor holds the harvester near the middle of the two voltages."""
        middle_v = np.broadcast_to(np.abs(self.start.si + self.end.si) / 2, rows.shape)[
            rows & (self.output_w > 0)
        ]
        usual_v = float(np.median(middle_v)) if middle_v.size else 0.0
        is_steady = 0 < usual_v < np.inf and np.ptp(middle_v) < 0.16 * usual_v
        return Load(voltage_v=float(f"{usual_v:.4g}") if is_steady else None)

    def __str__(self) -> str:
        return (
            f"as the time to charge {self.capacitance.origin} from {self.start.origin} to {self.end.origin}"
        )


def find_charge(
    columns: list[Column],
    output_text: str | None,
    capacitance_f: float | None,
    start_v: float | None,
    end_v: float | None,
) -> Charge | None:
    """Return None for a table that gives its output in another way. What is given overrules the file."""
    is_asked = any(value is not None for value in (capacitance_f, start_v, end_v))
    chosen = None if output_text is None else _given_time(columns, output_text)
    if not (is_asked or chosen or (output_text is None and _looks_like_charge(columns))):
        return None
    time, time_s = (chosen, _seconds(chosen)) if chosen else _find_time(columns)
    texts = _texts(time.column)
    start, end = _find_voltages(columns, texts, start_v, end_v)
    if np.sum(np.abs(end.si) < np.abs(start.si)) > np.sum(np.abs(end.si) > np.abs(start.si)):
        raise columns[0].table.error(
            f"the voltage falls from {start.origin} to {end.origin}, so nothing charges"
        )
    return Charge(time, time_s, _find_capacitance(columns, texts, capacitance_f), start, end)


def _is_called(column: Column, pattern: re.Pattern[str]) -> bool:
    return any(pattern.fullmatch(word) for word in words_of(column.header.stem))


def _times(columns: list[Column]) -> list[Column]:
    return [c for c in columns if c.kind is Kind.TIME or (c.kind is None and _is_called(c, _TIME))]


def _capacitors(columns: list[Column]) -> list[Column]:
    """A bare F may be Fahrenheit, and a bare C Celsius."""
    return [
        column
        for column in columns
        if (column.kind is Kind.CAPACITANCE and column.unit != UNITS["f"])
        or (
            column.kind in (Kind.CAPACITANCE, None)
            and _is_called(column, _CAPACITOR)
            and not _is_called(column, _TEMPERATURE)
            and any(column.numbers)
        )
    ]


def _voltages(columns: list[Column]) -> list[Column]:
    """Those that may be the capacitor's. "V1" and "v_start" need no unit."""
    return [
        column
        for column in columns
        if column.kind is Kind.VOLTAGE or (column.kind is None and _names_an_end(column))
        if not _is_called(column, _OTHER_VOLTAGE)
    ]


def _names_an_end(column: Column) -> bool:
    name = "".join(words_of(column.name))
    is_end = _VOLTAGE.fullmatch(name) or _START.fullmatch(name) or _END.fullmatch(name)
    return bool(is_end and name.startswith(("v", "u")) and len(name) > 1 and name != "upper")


def _texts(time: Column) -> list[str]:
    """Return the texts that may hold settings. A row "C (uF), 470" becomes "c 470 uf", and 4u7 "4.7 uf"."""
    texts = [fold(text[:500]) for text in (time.name, *time.table.titles[:100], time.table.sheet.name)]
    for typed, plain in (
        (r"[(\[](m?v|[munp]?f)[)\]][ :=]*([\d.,]*\d)(?! \d)", r"\2 \1"),
        (r"\b(\d+)([munp])(\d+)(?: ?f)?\b", r"\1.\3 \2f"),
        (r"\b(\d+)v(\d+)\b", r"\1.\2 v"),
    ):
        texts = [re.sub(typed, plain, text) for text in texts]
    return texts


def _looks_like_charge(columns: list[Column]) -> bool:
    """A logger's time stamps beside a power, or beside the voltage of a load, are no charge times."""
    powers = [column for column in columns if column.kind is Kind.POWER]
    has_output = any(c.header.role is Role.OUTPUT for c in columns if c.kind in (Kind.POWER, Kind.EFFICIENCY))
    has_output |= len(powers) > 1 and any(
        c.header.role is Role.BARE and not c.unit.is_db for c in powers if c.unit
    )
    if has_output or not (times := _times(columns)):
        return False
    texts, voltages = _texts(times[0]), _voltages(columns)
    if _capacitors(columns):
        return not any(load_columns(columns, kind) for kind in (Kind.RESISTANCE, Kind.CURRENT))
    starts, ends = ([c for c in voltages if _is_called(c, pattern)] for pattern in (_START, _END))
    if starts and ends:
        return not _has_load_voltage([column for column in voltages if column not in (*starts, *ends)])
    if not voltages:
        is_alone = sum(any(column.numbers) for column in columns if column not in times) == 1
        return is_alone or bool(_stated_capacitances(texts)) or any("charg" in text for text in texts)
    return len(voltages) == 2 and bool(_stated_capacitances(texts)) and not _has_load_voltage(voltages)


def _has_load_voltage(voltages: list[Column]) -> bool:
    return any(column.header.role is Role.OUTPUT for column in voltages)


def _given_time(columns: list[Column], text: str) -> Quantity | None:
    name, _, unit_text = (text, "", "") if named(columns, text) else text.rpartition(":")
    for column in named(columns, name)[:1] if len(named(columns, name)) == 1 else ():
        unit = find_unit(unit_text) if unit_text else column.unit
        if unit and unit.kind is Kind.TIME:
            return Quantity(column, unit)
    return None


def _find_time(columns: list[Column]) -> tuple[Quantity, FloatArray]:
    times = [column for column in _times(columns) if column.unit] or _times(columns)
    if len(times) == 2 and times[0].unit and _is_called(times[0], _START) and _is_called(times[1], _END):
        first, last = (Quantity(column, column.unit or UNITS["s"]) for column in times)
        return Quantity(last.column, last.unit, f"less {first.column.label}"), last.si - first.si
    if len(times) == 1 and (times[0].unit or not any(times[0].numbers)):
        time = Quantity(times[0], times[0].unit or UNITS["s"])
        return time, _seconds(time)
    advice = "add --output COLUMN:UNIT, with ms, s, min or h"
    raise columns[0].table.error(f"the headers do not single out the charge time; {advice}{listing(columns)}")


def _seconds(time: Quantity) -> FloatArray:
    """Also read a stopwatch: 1:02:03, 2:03.5, and 2:03 under a header that says mm:ss."""
    column, seconds = time.column, time.si
    for index, cell in enumerate(column.cells):
        if clock := _CLOCK.fullmatch(cell):
            if not clock[1] and clock[3].isdecimal() and not re.search(r"m(in)?:s", fold(column.name)):
                advice = f"{cell!r} may be minutes or hours; put (mm:ss) in the header, or write h:mm:ss"
                raise column.table.error(advice, column.table.rows[index].line)
            seconds[index] = (
                3600 * int(clock[1] or 0) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
            )
    return seconds


def _of_column(column: Column, example: str) -> _Term:
    if column.unit is None:
        raise column.table.error(f"{column.label} states no unit; put one in its header, as in {example}")
    return _Term(setting_si(column), column.label)


def _stated(number: str, unit: str, key: str) -> float | None:
    try:
        return read_quantity(f"{number} {unit}", key)
    except ValueError:
        return None


def _stated_capacitances(texts: list[str]) -> set[float | None]:
    return {
        _stated(number, unit, "capacitance_f")
        for text in texts
        for number, unit in _CAPACITANCE_IN_TEXT.findall(text)
        if unit != "f" or any(_CAPACITOR.fullmatch(word) for word in re.findall("[a-z]+", text))
    }


def _find_capacitance(columns: list[Column], texts: list[str], given_f: float | None) -> _Term:
    if given_f is not None:
        return _Term(given_f, f"{given_f * 1e6:g} uF, as given,")
    capacitors = _capacitors(columns)
    if len(capacitors) == 1:
        return _of_column(capacitors[0], "C (uF)")
    stated = _stated_capacitances(texts)
    if not capacitors and len(stated) == 1 and (value_f := stated.pop()):
        return _Term(value_f, f"the title's {value_f * 1e6:g} uF")
    raise columns[0].table.error("the file does not single out the capacitor; add --capacitance, as in 470uF")


def _stated_voltages(texts: list[str]) -> list[float | None]:
    """Return the ends of "0.9 to 1.2 V", or of "V1 = 0.9 V" and "V2 = 1.2 V"."""
    ends: tuple[set[float | None], ...] = (set(), set())
    for text in texts:
        for low, low_unit, high, high_unit in _WINDOW_IN_TEXT.findall(text):
            ends[0].add(_stated(low, low_unit or high_unit, "start_v"))
            ends[1].add(_stated(high, high_unit, "end_v"))
        for name, number, unit in _VOLTAGE_IN_TEXT.findall(text.replace("_", "")):
            for found, pattern, numbered in zip(ends, (_START, _END), ("v1", "v2"), strict=True):
                if pattern.fullmatch(name) or name == numbered:
                    found.add(_stated(number, unit, "end_v"))
    return [found.pop() if len(found) == 1 else None for found in ends]


def _voltage(column: Column) -> _Term:
    """Millivolts taken for volts would give a million times the power, which the screening refuses."""
    return _Term(setting_si(column), column.label + ("" if column.unit else ", taken to be in V,"))


def _find_voltages(
    columns: list[Column], texts: list[str], start_v: float | None, end_v: float | None
) -> tuple[_Term, _Term]:
    rises = [column for column in columns if column.kind is Kind.VOLTAGE and _is_called(column, _RISE)]
    voltages = [column for column in _voltages(columns) if column not in rises]
    starts, ends = ([c for c in voltages if _is_called(c, pattern)] for pattern in (_START, _END))
    stated = _stated_voltages(texts)
    if len(voltages) == 2 and not (starts and ends and starts != ends):
        lower, higher = sorted(voltages, key=lambda column: float(np.nansum(np.abs(setting_si(column)))))
        starts, ends = [lower], [higher]
    elif len(voltages) == 1 and not starts and not rises and stated[1] is None:
        ends = voltages
    start, end = map(_one_voltage, (start_v, end_v), (starts, ends), stated)
    if len(rises) == 1:
        rise = _voltage(rises[0])
        if start and not end:
            end = _Term(start.si + rise.si, f"{rise.origin} above that")
        elif end and not start:
            start = _Term(end.si - rise.si, f"{rise.origin} below the end")
    if not start or not end:
        advice = "name columns such as Vstart (V) and Vend (V), or add --start-v and --end-v"
        raise columns[0].table.error(f"the file does not single out the two voltages; {advice}")
    return start, end


def _one_voltage(given_v: float | None, found: list[Column], stated_v: float | None) -> _Term | None:
    if given_v is None and len(found) == 1:
        return _voltage(found[0])
    value_v = stated_v if given_v is None else given_v
    return None if value_v is None else _Term(value_v, f"{value_v:g} V")
