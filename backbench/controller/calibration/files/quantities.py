"""Which columns hold the input and the output, and in which units. What is not certain is asked."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from backbench.common.errors import InputError
from backbench.common.tables.units import UNITS, Kind, Unit, find_unit
from backbench.common.units import FloatArray, to_db
from backbench.controller.calibration.files.columns import Column, find_column, listing, named
from backbench.controller.calibration.files.headers import Role

_SAME_DB = 0.5
_KINDS = {"--input": (Kind.POWER,), "--output": (Kind.POWER, Kind.EFFICIENCY, Kind.VOLTAGE)}
_UNIT_NAMES = {
    "--input": "dBm, W, mW, uW, nW or pW",
    "--output": "dBm, W, mW, uW, nW, pW, % or fraction (of efficiency), V or mV",
}


@dataclass(frozen=True)
class Quantity:
    column: Column
    unit: Unit
    remark: str = ""

    @property
    def si(self) -> FloatArray:
        return self.column.to_si(self.unit)

    def __str__(self) -> str:
        return f"{self.column.label} in {self.unit.name}" + (f" ({self.remark})" if self.remark else "")


def choose_quantities(
    columns: list[Column], input_text: str | None, output_text: str | None
) -> tuple[Quantity, Quantity]:
    """Return the input and the output, from the two options or else from the headers."""
    source = None if input_text is None else _given(columns, input_text, "--input")
    result = None if output_text is None else _given(columns, output_text, "--output")
    taken = [quantity.column for quantity in (source, result) if quantity]
    free = [column for column in columns if column not in taken and any(column.numbers)]
    if taken and taken[0].series:
        free = [column for column in free if column.series == taken[0].series]
    source = source or _find_input(free)
    if source is None:
        needed = "--input COLUMN:UNIT" + ("" if result else " and --output COLUMN:UNIT")
        example = "--input 1:dBm" + ("" if result else " --output 2:%")
        raise _ask(columns, f"the headers do not single out the RF input; add {needed}, as in {example}")
    result = result or _find_output([column for column in free if column is not source.column], source)
    if result is None:
        raise _ask(columns, "the headers do not single out the DC output; add --output COLUMN:UNIT")
    if result.column is source.column:
        raise _ask(columns, f"--input and --output both give {source.column.label}")
    if (
        source.column.name in _headers_of_series(result.column)
        and source.column.series != result.column.series
    ):
        raise _ask(columns, "--input and --output belong to different series")
    for quantity in (source, result):
        _check_unit_column(quantity, columns)
    return source, result


def choose_input(columns: list[Column], input_text: str | None) -> Quantity:
    """For a table whose output follows from several columns."""
    free = [column for column in columns if any(column.numbers)]
    source = _find_input(free) if input_text is None else _given(columns, input_text, "--input")
    if source is None:
        raise _ask(columns, "the headers do not single out the RF input; add --input COLUMN:UNIT")
    _check_unit_column(source, columns)
    return source


def _check_unit_column(quantity: Quantity, columns: list[Column]) -> None:
    """A meter that changes its range may log the unit in the next column."""
    for column in columns[quantity.column.index + 1 :][:1]:
        units = {find_unit(cell) for cell in set(column.cells)}
        if any(unit and unit.kind is quantity.unit.kind and unit != quantity.unit for unit in units):
            raise column.table.error(
                f"{column.label} gives {quantity.column.label} other units than {quantity.unit.name}; "
                "use one unit, or put each unit into its number's cell"
            )


def _ask(columns: list[Column], message: str) -> InputError:
    return columns[0].table.error(message + listing(columns))


def _headers_of_series(column: Column) -> list[str]:
    pairs = zip(column.table.headers, column.table.series, strict=False)
    return [header for header, series in pairs if series == column.series]


def _given(columns: list[Column], text: str, option: str) -> Quantity:
    name, colon, unit_text = text.rpartition(":")
    if not colon or named(columns, text):
        return _with_own_unit(find_column(columns, text, option), option)
    column, unit = find_column(columns, name, option), find_unit(unit_text)
    if unit is None or unit.kind not in _KINDS[option]:
        raise column.table.error(f"{option}: the unit must be {_UNIT_NAMES[option]}, got {unit_text!r}")
    if column.cell_units and unit not in column.cell_units:
        raise column.table.error(f"{option}: the cells of {column.label} say {column.cell_units[0].name}")
    overruled = column.unit if column.unit != unit else None
    return Quantity(column, unit, f"as given, though the file says {overruled.name}" if overruled else "")


def _with_own_unit(column: Column, option: str) -> Quantity:
    start = f"{option} {column.option}"
    if column.kind is Kind.EFFICIENCY and option == "--output" and not column.cell_units:
        is_above_one = np.count_nonzero(column.values > 1.5) >= 2
        if column.unit is None and is_above_one:
            return Quantity(column, UNITS["%"], "as a fraction it would be above 1")
        if column.unit is None or (column.unit.name == "%" and not is_above_one):
            raise column.table.error(
                f"the efficiencies in {column.label} are small enough to be percent or fractions; "
                f"add {start}:% or {start}:fraction"
            )
    if column.unit is None or column.unit.kind not in _KINDS[option]:
        raise column.table.error(
            f"{column.label} states no unit that fits; add {start}:UNIT, with {_UNIT_NAMES[option]}"
        )
    return Quantity(column, column.unit)


def _having(columns: list[Column], kind: Kind | None, role: Role) -> list[Column]:
    return [column for column in columns if column.kind is kind and column.header.role is role]


def _agree(first: FloatArray, second: FloatArray) -> bool:
    """Whether two columns say the same. Only the upper half counts, since rounding spoils the lower."""
    both = np.isfinite(first) & np.isfinite(second) & (first > 0) & (second > 0)
    if not both.any():
        return False
    upper = both & (first >= np.median(first[both]))
    return bool(np.percentile(np.abs(to_db(first[upper]) - to_db(second[upper])), 75) < _SAME_DB)


def _find_input(columns: list[Column]) -> Quantity | None:
    bare = [column for column in _having(columns, Kind.POWER, Role.BARE) if column.unit == UNITS["dbm"]]
    candidates = _having(columns, Kind.POWER, Role.INPUT) or _having(columns, None, Role.INPUT) or bare
    inputs = [_with_own_unit(column, "--input") for column in candidates]
    # One level in two units is no ambiguity, but a set level beside a measured one is.
    if len({quantity.unit for quantity in inputs}) < len(inputs):
        return None
    if not inputs or not all(_agree(inputs[0].si, other.si) for other in inputs[1:]):
        return None
    return next((quantity for quantity in inputs if quantity.unit.is_db), inputs[0])


def _find_output(columns: list[Column], source: Quantity) -> Quantity | None:
    """Prefer a power to an efficiency, and that to a voltage, as long as they do not contradict."""
    named_powers = _having(columns, Kind.POWER, Role.OUTPUT)
    candidates = named_powers or _having(columns, Kind.POWER, Role.BARE)
    powers = [_with_own_unit(column, "--output") for column in candidates]
    powers = [power for power in powers if named_powers or not _agree(source.si, power.si)]
    efficiencies = _having(columns, Kind.EFFICIENCY, Role.OUTPUT)
    if powers:
        is_single = len({power.unit for power in powers}) == len(powers)
        if not (is_single and all(_agree(powers[0].si, other.si) for other in powers[1:])):
            return None
        _check_against(powers[0], efficiencies, source)
        return powers[0]
    voltages = _having(columns, Kind.VOLTAGE, Role.OUTPUT) or _having(columns, Kind.VOLTAGE, Role.BARE)
    unitless = _having(columns, None, Role.OUTPUT)
    unitless_powers = [column for column in unitless if re.search(r"^p|power", column.header.stem)]
    rest = efficiencies or unitless_powers or voltages or unitless
    return _with_own_unit(rest[0], "--output") if len(rest) == 1 else None


def _check_against(power: Quantity, efficiencies: list[Column], source: Quantity) -> None:
    """A power that the file's own efficiency contradicts has a wrong unit, or is another quantity."""
    with np.errstate(invalid="ignore", over="ignore"):
        implied_w = [c.values * scale * source.si for c in efficiencies for scale in (0.01, 1.0)]
    if implied_w and not any(_agree(power.si, other_w) for other_w in implied_w):
        raise power.column.table.error(
            f"{power.column.label} and {efficiencies[0].label} give different outputs; "
            f"add --output {power.column.option} or --output {efficiencies[0].option}"
        )
