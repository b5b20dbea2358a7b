"""`backbench calibrate sweep`, `levels` and `power`: the calibrations that transmit."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from backbench.common.errors import InputError
from backbench.controller.cli.commands.calibrate import Model, calibrate_group
from backbench.controller.cli.options import ConfigChanges, Force

_SIM_LOOP_LOSS_DB = 30.0


def _within(low: float, high: float) -> Callable[[float | None], float | None]:
    def check(value: float | None) -> float | None:
        if value is not None and not low <= value <= high:
            raise typer.BadParameter(f"needs a number from {low:g} to {high:g}")
        return value

    return check


def _number(low: float, high: float, text: str) -> Any:
    return typer.Option(callback=_within(low, high), metavar="X", help=text)


_Config = Annotated[str, typer.Argument(metavar="CONFIG", help="A config file, or a shipped config's name.")]
_Backend = Annotated[Literal["sim", "hardware"], typer.Option(help="Where the bench is.")]
_Meter = Annotated[str | None, typer.Option(metavar="RESOURCE", help="A SCPI power meter's VISA resource.")]
_Library = Annotated[str, typer.Option(metavar="LIBRARY", help="PyVISA's backend, such as @py.")]


def sweep(
    config: _Config,
    tag: Annotated[int, typer.Option(metavar="ID", help="The tag, cabled to the first transmit port.")],
    backend: _Backend,
    out: Annotated[
        Path | None, typer.Option(metavar="CURVE.yaml", help="The curve file. [default: tag-ID.yaml]")
    ] = None,
    path_loss_db: Annotated[
        float | None, _number(0, 150, "The loss from the transmit port to the tag, in place of a meter.")
    ] = None,
    meter: _Meter = None,
    meter_offset_db: Annotated[float, _number(-60, 60, "How much more the tag gets than the meter.")] = 0.0,
    visa_library: _Library = "",
    start_dbm: Annotated[float, _number(-70, 50, "The lowest level at the tag.")] = -25.0,
    stop_dbm: Annotated[
        float | None, _number(-70, 50, "The highest level. [default: just under the tag's max_input_dbm]")
    ] = None,
    step_db: Annotated[float, _number(0.1, 5, "The step, away from the knee.")] = 1.0,
    model: Annotated[Model, typer.Option(help="The model to save.")] = Model.table,
    changes: ConfigChanges = None,
    force: Force = False,
) -> None:
    """Measure a tag's harvester curve on the bench, and fit it."""
    if path_loss_db is not None and (meter is not None or meter_offset_db):
        raise InputError("--path-loss-db stands in for a meter; leave out --meter and --meter-offset-db")
    if backend == "hardware" and path_loss_db is None and meter is None:
        raise InputError("say how the tag's input power is known: --path-loss-db X or --meter RESOURCE")
    from backbench.controller.config import load_config

    bench = load_config(config, changes or ())
    from backbench.controller.calibration.measure.sweep import SweepOptions
    from backbench.controller.calibration.measure.sweep_session import sweep_and_fit

    options = SweepOptions(start_dbm, stop_dbm, step_db, path_loss_db, meter_offset_db)
    with _open_meter(meter, backend, bench.radio.frequency_hz, visa_library) as sensor:
        sweep_and_fit(
            bench, backend, tag, options, sensor, model.value, out or Path(f"tag-{tag}.yaml"), force
        )


def levels(
    config: _Config,
    tag: Annotated[int, typer.Option(metavar="ID", help="The tag, in its place on the bench.")],
    backend: _Backend,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.yaml", help="The file to write. [default: levels-ID.yaml]")
    ] = None,
    changes: ConfigChanges = None,
    force: Force = False,
) -> None:
    """Measure the echo and the harvest of each of a tag's levels, over the air."""
    from backbench.controller.calibration.measure.levels_session import calibrate_levels, load_without_levels

    bench = load_without_levels(config, changes or ())
    calibrate_levels(bench, backend, tag, out or Path(f"levels-{tag}.yaml"), force)


def power(
    config: _Config,
    backend: _Backend,
    out: Annotated[Path, typer.Option(metavar="FILE.yaml", help="The file to write.")] = Path("power.yaml"),
    meter: _Meter = None,
    meter_offset_db: Annotated[float, _number(0, 60, "The loss from a transmit port to the meter.")] = 0.0,
    loop_loss_db: Annotated[
        float | None, _number(10, 80, "The loss of the cable from TX1 to a receive port; 30 suits most.")
    ] = None,
    visa_library: _Library = "",
    changes: ConfigChanges = None,
    force: Force = False,
) -> None:
    """Measure the full scale of each transmit and receive chain, in dBm."""
    if backend == "hardware" and (meter is None or loop_loss_db is None):
        raise InputError("a real bench needs --meter RESOURCE and --loop-loss-db X")
    from backbench.controller.calibration.measure.power_session import calibrate_power
    from backbench.controller.config import load_config

    # The file that the config names may be the one that is about to be made.
    bench = load_config(config, [*(changes or ()), "radio.calibration_file=null", "radio.calibration=null"])
    with _open_meter(meter, backend, bench.radio.frequency_hz, visa_library) as sensor:
        calibrate_power(
            bench, backend, sensor, meter_offset_db, loop_loss_db or _SIM_LOOP_LOSS_DB, out, force
        )


def _open_meter(
    resource: str | None, backend: str, frequency_hz: float, library: str
) -> AbstractContextManager[Any]:
    from backbench.drivers.power_meter import open_scpi_meter

    if resource is not None and backend == "sim":
        raise InputError("a real meter cannot read the simulated bench, which has its own; leave out --meter")
    return nullcontext() if resource is None else open_scpi_meter(resource, frequency_hz, library)


def register(app: typer.Typer) -> None:
    calibrate_group(app).command()(sweep)
    calibrate_group(app).command()(levels)
    calibrate_group(app).command()(power)
