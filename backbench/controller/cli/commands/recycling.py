"""`backbench recycling`."""

from __future__ import annotations

import json
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from backbench.common.errors import BackbenchError, BenchError, InputError
from backbench.controller.cli.options import ConfigChanges, Force, in_unit_of

if TYPE_CHECKING:
    from backbench.controller.sweep.recycling.tally import Tally

_DEFAULT_CONFIG = "recycling"


def recycling(
    config: Annotated[
        str | None, typer.Argument(help="A config file, or a shipped config's name. [default: recycling]")
    ] = None,
    backend: Annotated[Literal["sim", "hardware"] | None, typer.Option(help="Where the bench is.")] = None,
    sources: Annotated[
        list[int] | None,
        typer.Option("--source", metavar="ID", help="A tag that answers. May be repeated. [default: each]"),
    ] = None,
    precision_percent: Annotated[
        float | None,
        typer.Option(metavar="X", help="Stop at an interval of +-X% of the harvest. [default: 0.03]"),
    ] = None,
    time_limit_s: Annotated[
        float | None,
        typer.Option(
            parser=in_unit_of("time_limit_s"),
            metavar="S",
            help="Stop after this long on the bench. [default: 60]",
        ),
    ] = None,
    seed: Annotated[int | None, typer.Option(metavar="S", help="The simulator's seed.")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="For the readings and the figure. [default: in runs/]")
    ] = None,
    stored: Annotated[
        Path | None, typer.Option("--from", metavar="DIR", help="Show and draw stored readings instead.")
    ] = None,
    changes: ConfigChanges = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the results as JSON.")] = False,
    force: Force = False,
) -> None:
    """Measure how much more each tag harvests while another one answers."""
    if stored:
        given = (config, backend, sources, precision_percent, time_limit_s, seed, changes)
        if any(one not in (None, []) for one in given):
            raise InputError("--from measures nothing, so it takes only --out, --json and --force")
        _show_stored(stored.expanduser(), out and out.expanduser(), as_json, force)
        return
    if not backend:
        raise InputError("say where the bench is: --backend sim or --backend hardware")
    goal = {}
    if precision_percent is not None:
        goal["precision"] = _within("--precision-percent", precision_percent, 1e-6, 100) / 100
    if time_limit_s is not None:
        goal["time_limit_s"] = _within("--time-limit-s", time_limit_s, 1e-3, 1e6)
    from backbench.controller.config import load_config

    overrides = [*(changes or ()), *([] if seed is None else [f"seed={seed}"])]
    bench = load_config(config or _DEFAULT_CONFIG, overrides, _note)
    from backbench.controller.sweep.recycling.figure import check_figure_files
    from backbench.controller.sweep.recycling.session import Session
    from backbench.controller.sweep.recycling.view import progress_bar

    session = Session(bench, backend, out and out.expanduser(), sources=sources or (), **goal)
    check_figure_files(session.folder, force)
    try:
        with progress_bar(session.tally) as on_record:
            session.run(on_record)
    except (KeyboardInterrupt, BenchError):
        if session.log.exists:
            with suppress(BackbenchError, OSError):
                _show(session.tally, session.log.path, session.folder, as_json)
        raise
    _show(session.tally, session.log.path, session.folder, as_json)
    if not session.tally.measured:
        reasons = dict.fromkeys(str(pair.reason) for pair in session.tally.pairs.values())
        raise BenchError(f"no pair could be measured ({', '.join(reasons)}); try `backbench doctor`")


def _within(option: str, value: float, low: float, high: float) -> float:
    if not low <= value <= high:
        raise InputError(f"{option}: needs a number from {low:g} to {high:g}, got {value:g}")
    return value


def _note(text: str) -> None:
    print(f"note: {text}", file=sys.stderr)


def _show_stored(place: Path, out: Path | None, as_json: bool, force: bool) -> None:
    from backbench.controller.sweep.recycling.figure import check_figure_files
    from backbench.controller.sweep.recycling.log import FILE_NAME, read_log

    path = place / FILE_NAME if place.is_dir() else place
    tally = read_log(path)
    check_figure_files(out or path.parent, force)
    _show(tally, path, out or path.parent, as_json)


def _show(tally: Tally, readings: Path, folder: Path, as_json: bool) -> None:
    """The results are printed first, so that a figure that cannot be written does not hide them."""
    from backbench.controller.sweep.recycling import figure
    from backbench.controller.sweep.recycling.view import summary_lines

    # With --json, standard output holds the results alone.
    words = sys.stderr if as_json else sys.stdout
    with suppress(BrokenPipeError):
        if as_json:
            print(json.dumps(tally.to_dict() | {"readings": str(readings)}, indent=2), flush=True)
        print(*summary_lines(tally), f"readings: {readings}", sep="\n", file=words, flush=True)
    if tally.measured:
        paths = figure.save(tally, folder)
        with suppress(BrokenPipeError):
            print(f"figure: {', '.join(map(str, paths))}", file=words, flush=True)


def register(app: typer.Typer) -> None:
    app.command()(recycling)
