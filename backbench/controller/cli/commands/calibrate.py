"""`backbench calibrate fit` and `predict`. Other modules add their subcommands to `calibrate_group(app)`."""

import json
import math
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from backbench.common.errors import InputError
from backbench.controller.cli.options import Force, in_unit_of


class Model(StrEnum):
    table = "table"
    piecewise = "piecewise"
    logistic = "logistic"


def calibrate_group(app: typer.Typer) -> typer.Typer:
    """Return the `calibrate` group of this app, which the first caller creates."""
    for group in app.registered_groups:
        if group.name == "calibrate" and group.typer_instance is not None:
            return group.typer_instance
    created = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
    app.add_typer(created, name="calibrate", help="Measure, fit and query calibrations.")
    return created


def register(app: typer.Typer) -> None:
    calibrate_group(app).command()(fit)
    calibrate_group(app).command()(predict)


def _positive(value: float | None) -> float | None:
    if value is not None and not 0 < value < 1e15:
        raise typer.BadParameter("needs a finite number above 0")
    return value


def _quantity(key: str, metavar: str, text: str, may_be_zero: bool = False) -> Any:
    def read(typed: str) -> float | None:
        value = in_unit_of(key)(typed)
        return value if may_be_zero and value == 0 else _positive(value)

    return typer.Option(parser=read, metavar=metavar, help=text)


def fit(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Readings in a CSV, TSV or xlsx file.")],
    out: Annotated[Path, typer.Option(metavar="CURVE.yaml", help="The curve file; a PNG goes beside it.")],
    input_column: Annotated[
        str | None,
        typer.Option(
            "--input",
            metavar="COLUMN[:UNIT]",
            help="RF input, by name or number from 1, in dBm, W, mW, uW, nW or pW.",
        ),
    ] = None,
    output_column: Annotated[
        str | None,
        typer.Option(
            "--output",
            metavar="COLUMN[:UNIT]",
            help="DC output: a power, an efficiency (% or fraction), a voltage or a charge time.",
        ),
    ] = None,
    where: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN=VALUE", help="Use only these rows. May be repeated.")
    ] = None,
    sheet: Annotated[
        str | None, typer.Option(metavar="NAME|N", help="The sheet or table, if the file holds several.")
    ] = None,
    model: Annotated[Model, typer.Option(help="The model to save.")] = Model.table,
    load_ohm: Annotated[
        float | None, _quantity("load_ohm", "R", "The load resistor, such as 4k7. It turns volts into power.")
    ] = None,
    load_v: Annotated[
        float | None, _quantity("load_v", "V", "The voltage that the load held, for the record.")
    ] = None,
    frequency_mhz: Annotated[
        float | None, typer.Option(callback=_positive, help="The frequency, if the file does not state it.")
    ] = None,
    capacitance: Annotated[
        float | None, _quantity("capacitance_f", "C", "For charge times: the capacitor, such as 470uF.")
    ] = None,
    start_v: Annotated[
        float | None,
        _quantity("start_v", "V", "For charge times: the voltage at the start.", may_be_zero=True),
    ] = None,
    end_v: Annotated[
        float | None, _quantity("end_v", "V", "For charge times: the voltage at the end.")
    ] = None,
    force: Force = False,
) -> None:
    """Fit a harvester curve to a file of readings."""
    from backbench.controller.calibration.files.readings_file import FileOptions, load_readings

    frequency_hz = None if frequency_mhz is None else frequency_mhz * 1e6
    options = FileOptions(
        input_column,
        output_column,
        where or (),
        sheet,
        load_ohm,
        load_v,
        frequency_hz,
        capacitance,
        start_v,
        end_v,
    )
    readings = load_readings(file, options)

    # Late, so that a question about the file does not wait for scipy and matplotlib.
    from backbench.controller.calibration.fitting import fit_readings
    from backbench.controller.calibration.results import save_and_show

    save_and_show(fit_readings(readings), model.value, out, force)


def predict(
    curve: Annotated[Path, typer.Argument(metavar="CURVE", help="A curve file.")],
    dbm: Annotated[
        float,
        typer.Option(
            parser=in_unit_of("input_dbm"), metavar="P", help="The RF power that enters the rectifier."
        ),
    ],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Print the DC power that a curve gives at one input level."""
    from backbench.common.units import from_dbm
    from backbench.controller.calibration.readings import format_power, format_range
    from backbench.solver.curve_file import load_curve

    if not -200 <= dbm <= 100:
        raise InputError(f"--dbm needs a level from -200 to 100, got {dbm:g}")
    harvester, input_w = load_curve(curve).harvester, from_dbm(dbm)
    harvested_w = float(harvester.harvested_w(input_w))
    efficiency = harvested_w / input_w
    in_range = harvester.min_input_w <= input_w <= (harvester.max_input_w or math.inf)
    if as_json:
        result = {
            "input_dbm": dbm,
            "harvested_w": harvested_w,
            "efficiency": efficiency,
            "in_range": in_range,
        }
        print(json.dumps(result))
        return
    print(f"harvested_w: {harvested_w:.4g} ({format_power(harvested_w)}, {efficiency:.1%} of {dbm:g} dBm)")
    if not in_range:
        print(f"The curve holds {format_range(harvester)}: it gives nothing below, and no growth above.")
