"""Readings from the CSV, TSV and xlsx files that labs have."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from backbench.common.tables.units import Kind
from backbench.common.text_file import as_unicode
from backbench.common.units import FloatArray
from backbench.controller.calibration.files import conditions
from backbench.controller.calibration.files.charge_times import find_charge
from backbench.controller.calibration.files.columns import Column, columns_of
from backbench.controller.calibration.files.quantities import Quantity, choose_input, choose_quantities
from backbench.controller.calibration.files.tables import is_summary, read_table
from backbench.controller.calibration.readings import POINT_COLUMNS, POINTS_FORMAT, Readings
from backbench.controller.loop.provenance import SIMULATED
from backbench.solver.curve_file import Load


@dataclass(frozen=True)
class FileOptions:
    """What the user says about a file; the fields are the options of `calibrate fit`."""

    input: str | None = None
    output: str | None = None
    where: Sequence[str] = ()
    sheet: str | None = None
    load_ohm: float | None = None
    load_v: float | None = None
    frequency_hz: float | None = None
    capacitance_f: float | None = None
    start_v: float | None = None
    end_v: float | None = None


def load_readings(path: Path, options: FileOptions) -> Readings:
    """Read one sweep. The notes tell how; an InputError names the option that a doubtful file needs."""
    table = read_table(path, options.sheet)
    columns = columns_of(table)
    rows = conditions.select_rows(columns, options.where)
    charge = find_charge(columns, options.output, options.capacitance_f, options.start_v, options.end_v)
    if charge:
        source, result = choose_input(columns, options.input), charge.time
    else:
        source, result = choose_quantities(columns, options.input, options.output)
    others = [
        column
        for column in columns
        if column not in (source.column, result.column) and column.series in ("", result.column.series)
    ]
    # Side-by-side series end on different rows.
    rows &= [bool(x or y) for x, y in zip(source.column.cells, result.column.cells, strict=True)]
    readings = np.array([not is_summary(row) for row in table.rows])
    input_w = np.where(readings, source.si, np.nan)
    frequency_hz, frequency_note = _frequency(options, result.column, others, rows & np.isfinite(input_w))
    if charge:
        output_w, how = charge.output_w, f", {charge}"
        others = [column for column in others if column.kind not in (Kind.CAPACITANCE, Kind.TIME)]
    else:
        output_w, how = _output_w(result, input_w, others, options.load_ohm)
    blank = [column.label for column in columns if column.kind and not any(column.numbers)]
    if blank and np.isnan(output_w).all():
        raise table.error(f"there is no number in {' or '.join(blank[:5])}")
    # The stages and waits of a bench sweep are parts of one curve, however much they differ at its knee.
    if [column.name for column in columns] != list(POINT_COLUMNS):
        conditions.check_single_sweep(others, rows, input_w, output_w)
    load = Load(resistance_ohm=options.load_ohm, voltage_v=options.load_v)
    if load == Load():
        load = charge.load(rows) if charge else _load(result.column, others, rows, output_w)
    parts = [path.name, table.sheet.name, result.column.series, *options.where]
    if any(f"{POINTS_FORMAT} {SIMULATED}" in title for title in table.titles):
        parts[0] = f"{SIMULATED} {path.name}"
    return Readings(
        input_w[rows],
        output_w[rows],
        source=as_unicode(", ".join(filter(None, parts))),
        frequency_hz=frequency_hz,
        load=load,
        lines=[row.line for row, is_chosen in zip(table.rows, rows, strict=True) if is_chosen],
        notes=[f"input: {source}", f"output: {result}{how}", frequency_note],
        line_noun="column" if table.sheet.is_turned else "line",
    )


def _load(output: Column, others: list[Column], rows: conditions.Mask, output_w: FloatArray) -> Load:
    stated = None if conditions.load_columns(others, Kind.RESISTANCE) else conditions.stated_load(output)
    return Load(resistance_ohm=stated[0]) if stated else conditions.find_load(others, rows, output_w)


def _frequency(
    options: FileOptions, output: Column, others: list[Column], rows: conditions.Mask
) -> tuple[float | None, str]:
    found = conditions.column_frequency(others, rows) or conditions.stated_frequency(output, options.where)
    if options.frequency_hz is not None:
        differs = found and not np.isclose(found[0], options.frequency_hz, rtol=1e-3)
        remark = f", though {found[1]} says {found[0] / 1e6:g} MHz" if found and differs else ""
        return options.frequency_hz, f"frequency: {options.frequency_hz / 1e6:g} MHz, as given{remark}"
    if found is None:
        return None, "frequency: not known; --frequency-mhz records it"
    return found[0], f"frequency: {found[0] / 1e6:g} MHz, from {found[1]}"


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def _output_w(
    result: Quantity, input_w: FloatArray, others: list[Column], load_ohm: float | None
) -> tuple[FloatArray, str]:
    """Return the DC power, and the words that say how it follows from the column."""
    values = result.si
    if result.unit.kind is Kind.POWER:
        return values, ""
    if result.unit.kind is Kind.EFFICIENCY:
        return values * input_w, ", as efficiency"
    polarity = ""
    if np.sum(values < 0) > np.sum(values > 0) and -np.nanmin(values) > 10 * np.nanmax(values):
        values, polarity = -values, ", of negative polarity"
    # The sign is kept, so that a reading against the polarity is flagged and not squared into power.
    squared_v2 = values * np.abs(values)
    stated = conditions.stated_load(result.column)
    if load_ohm is not None:
        differs = stated and not np.isclose(stated[0], load_ohm, rtol=1e-3)
        remark = f" as given, though {stated[1]} says {stated[0]:g}" if stated and differs else ""
        return squared_v2 / load_ohm, f"{polarity}, across {load_ohm:g} ohm{remark}"
    if len(loads := conditions.load_columns(others, Kind.RESISTANCE)) == 1:
        return squared_v2 / conditions.setting_si(loads[0]), f"{polarity}, across {loads[0].label}"
    if len(currents := conditions.load_columns(others, Kind.CURRENT)) == 1:
        return values * np.abs(conditions.setting_si(currents[0])), f"{polarity}, times {currents[0].label}"
    if stated and not loads:
        return squared_v2 / stated[0], f"{polarity}, across {stated[0]:g} ohm, from {stated[1]}"
    raise result.column.table.error(
        f"{result.column.label} is a voltage; add --load-ohm with the resistance that it was measured across"
    )
