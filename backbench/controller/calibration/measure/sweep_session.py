"""`calibrate sweep` from start to end: open the bench, show and store each point, and fit."""

from __future__ import annotations

from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

from backbench.common.errors import BenchError, InputError
from backbench.controller.bench.backend import Backend, open_cabled_tag
from backbench.controller.bench.hardware.signals import uninterrupted
from backbench.controller.calibration.fitting import fit_readings
from backbench.controller.calibration.measure.point_log import PointLog
from backbench.controller.calibration.measure.session import say, tag_index
from backbench.controller.calibration.measure.sweep import Point, Sweep, SweepOptions
from backbench.controller.calibration.readings import format_power
from backbench.controller.calibration.results import check_destination, save_and_show
from backbench.controller.config import Config
from backbench.controller.loop import provenance
from backbench.drivers.power_meter import PowerMeter


def sweep_and_fit(
    config: Config,
    backend: Backend,
    tag_id: int,
    options: SweepOptions,
    meter: PowerMeter | None,
    model: str,
    out: Path,
    force: bool = False,
) -> None:
    """Only the swept tag is opened. On `sim`, a simulated meter stands in for a missing one."""
    alone = config.model_copy(update={"tags": (config.tags[tag_index(config, tag_id)],)})
    check_destination(out, force=force)
    if options.path_loss_db is not None:
        for warning in provenance.power_warnings(config, backend):
            say(f"note: {warning}; an error in the transmit power shifts the whole curve")
    log = PointLog(out, config.radio.frequency_hz, backend == "sim")
    try:
        with open_cabled_tag(alone, backend, options.path_loss_db, options.meter_offset_db) as (bench, twin):
            sweep = Sweep(bench, alone, options, meter or twin)
            say(f"tag {alone.tags[0].label}: input power from {sweep.path.description}")
            say(f"sweeping from {options.start_dbm:g} to {sweep.top_dbm:.1f} dBm ({sweep.top_reason})")
            _run(sweep, log)
    except (BenchError, KeyboardInterrupt):
        if log.count:
            say(f"{log.count} points are in {log.path}; `backbench calibrate fit` reads them")
        raise
    say(f"{log.count} raw points are in {log.path}")
    source = f"{provenance.SIMULATED if backend == 'sim' else 'bench'} sweep of tag {tag_id}"
    try:
        fit = fit_readings(sweep.readings(source))
    except InputError as error:
        raise BenchError(f"{error}\ncheck the tag's cable and harvester, and the sweep's range") from None
    save_and_show(fit, model, out, force)
    if wait_s := sweep.unexplained_wait_s:
        print(f"warning: its readings took {wait_s:.2g} s to settle; raise sounding.settle_s to that")
    print(f"To use it, give tag {tag_id} in the config: harvester: {{curve_file: {out}}}")


def _run(sweep: Sweep, log: PointLog) -> None:
    """A terminal gets a bar, and anything else a line for each point."""
    console = Console(stderr=True)
    is_live = console.is_terminal and not console.is_dumb_terminal
    columns = (BarColumn(), MofNCompleteColumn(), TextColumn("{task.description}", markup=False))
    with Progress(*columns, console=console, transient=True, disable=not is_live) as progress:
        task = progress.add_task("", total=sweep.points_left)

        def on_point(point: Point) -> None:
            with uninterrupted():
                log.add(point, sweep.load_ohm)
            total = log.count + sweep.points_left
            progress.update(task, completed=log.count, total=total, description=_describe(point))
            if not is_live:
                say(f"{log.count:3}/{total} {_describe(point)}")

        sweep.run(on_point)


def _describe(point: Point) -> str:
    reading = point.reading
    remark = "" if point.is_usable else " (clipped)" if reading.is_clipped else " (not settled)"
    return f"{point.stage:<4} {point.input_dbm:7.2f} dBm: {format_power(reading.harvested_w)}{remark}"
