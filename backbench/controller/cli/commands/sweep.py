"""`backbench sweep`."""

from __future__ import annotations

import shlex
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from backbench.common.errors import BenchError, InputError
from backbench.controller.cli.options import Force

if TYPE_CHECKING:
    from backbench.controller.sweep.store import Layout


def sweep(
    study: Annotated[
        str | None, typer.Argument(help="A study file, or a shipped study's name: example or paper.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The sweep's folder. [default: sweeps/NAME]")
    ] = None,
    backend: Annotated[
        Literal["model", "sim", "hardware"] | None, typer.Option(help="In place of the study's backend.")
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Run the first few seeds only.")] = False,
    changes: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KEY=VALUE", help="Change a config key at every point. May be repeated."
        ),
    ] = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Local processes. [default: all cores]")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on with the sweep in --out; this needs no study file.")
    ] = False,
    check: Annotated[bool, typer.Option("--check", help="Check and count the points; run nothing.")] = False,
    plot_only: Annotated[
        bool, typer.Option("--plot-only", help="Write tables and plots of what --out holds; run nothing.")
    ] = False,
    print_study: Annotated[
        bool, typer.Option("--print", help="Print the study file, to start from.")
    ] = False,
    force: Force = False,
) -> None:
    """Vary config keys, methods and seeds, and plot the means. The same command again resumes."""
    from backbench.common.text_file import read_text
    from backbench.common.yaml_file import MAX_BYTES
    from backbench.controller.results.export.destination import check_folder_is_writable
    from backbench.controller.sweep import runner
    from backbench.controller.sweep.outputs import check_files
    from backbench.controller.sweep.store import SweepReader
    from backbench.controller.sweep.study import find_study, load_study

    if study is None or plot_only:
        if not (out and (resume or plot_only)) or any((study, backend, quick, changes, check, print_study)):
            raise InputError(
                "name a study, as in `backbench sweep example`, "
                "or give only --out DIR with --resume or --plot-only"
            )
        with SweepReader(out) as stored:
            stored_backend, figures = stored.backend, stored.figures()
        check_files(out, figures, stored_backend, force)
        if not plot_only:
            check_folder_is_writable(out)
            _run(out, None, stored_backend, workers, scheduler)
        return _report(out, plot_only)
    path = find_study(study)
    if print_study:
        return print(read_text(path, MAX_BYTES), end="")
    folder = out or Path("sweeps", path.stem)
    loaded = load_study(path, backend, changes or (), quick)
    if not check:
        runner.check_outputs_are_free(loaded, folder, force)
        check_folder_is_writable(folder)
    with runner.checked_layout(loaded) as layout:
        print(*runner.layout_lines(layout), sep="\n", file=sys.stdout if check else sys.stderr)
        if check:
            return None
        _run(folder, layout, loaded.backend, workers, scheduler)
    return _report(folder, plot_only)


def _run(
    folder: Path, layout: Layout | None, backend: str, workers: int | None, scheduler: str | None
) -> None:
    from backbench.controller.sweep.runner import run_sweep
    from backbench.controller.sweep.store import SweepReader

    try:
        run_sweep(folder, layout, backend, workers, scheduler)
    except (KeyboardInterrupt, BenchError):
        with suppress(InputError, OSError), SweepReader(folder) as stored:
            counts = stored.counts()
            total, place = sum(counts.values()), shlex.quote(str(folder))
            print(f"{total - counts.get('missing', 0)} of {total} draws are stored", file=sys.stderr)
            print(f"go on with: backbench sweep --resume --out {place}", file=sys.stderr)
        raise


def _report(folder: Path, plot_only: bool) -> None:
    from backbench.controller.sweep.outputs import write_outputs
    from backbench.controller.sweep.store import SweepReader

    with SweepReader(folder) as stored:
        lines, failed = write_outputs(stored), stored.counts().get("failed")
    with suppress(BrokenPipeError):
        print(*lines, sep="\n", flush=True)
    if failed and not plot_only:
        raise BenchError(f"{failed} draws failed; results.csv says why, and a resume tries them again")


def register(app: typer.Typer) -> None:
    app.command()(sweep)
