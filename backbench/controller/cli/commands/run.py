"""`backbench run`."""

from __future__ import annotations

import json
import shlex
import sys
from contextlib import suppress
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Annotated, Literal

import typer

from backbench.common.errors import BenchError, InputError
from backbench.controller.cli.options import ConfigChanges


def run(
    config: Annotated[
        str | None, typer.Argument(help="A config file, or a shipped config's name. [default: pluto-2x2]")
    ] = None,
    backend: Annotated[Literal["sim", "hardware"] | None, typer.Option(help="Where the bench is.")] = None,
    rounds: Annotated[int | None, typer.Option(metavar="N", help="How many rounds to run.")] = None,
    seed: Annotated[int | None, typer.Option(metavar="S", help="The simulator's seed.")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The run's folder. [default: in runs/]")
    ] = None,
    method: Annotated[
        str | None, typer.Option(metavar="M", help="joint, paper, a benchmark or module:function.")
    ] = None,
    changes: ConfigChanges = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on with the run in --out.")] = False,
    save_iq: Annotated[
        bool, typer.Option("--save-iq", help="Record each data frame as SigMF, for `backbench replay`.")
    ] = False,
) -> None:
    """Run the closed loop: sound, plan, push, transmit, decode, read the tags and store."""
    from backbench.controller.cli.view import RunView
    from backbench.controller.config import load_config
    from backbench.controller.loop import runner
    from backbench.controller.loop.resume import resume_request
    from backbench.controller.results.export.destination import check_folder_is_writable
    from backbench.controller.results.iq.captures import IqRecorder

    flags = {"rounds": rounds, "seed": seed, "plan.method": method}
    settings = [
        *(changes or ()),
        *(f"{key}={json.dumps(value)}" for key, value in flags.items() if value is not None),
    ]
    if resume and out:
        request = resume_request(out, config, backend, settings)
        if save_iq and not request.save_iq:
            raise InputError(f"{out}: this run began without --save-iq, and cannot go on with it")
    elif resume:
        raise InputError("--resume needs --out, the folder of the run")
    elif backend:
        folder = out or _new_folder(backend)
        request = runner.RunRequest(load_config(config, settings, _note), backend, folder, save_iq=save_iq)
    else:
        raise InputError("say where the bench is: --backend sim or --backend hardware")
    check_folder_is_writable(request.folder)
    try:
        with RunView(request.config) as view:
            runner.run(request, [view], [IqRecorder(request)] if request.save_iq else [])
    except (KeyboardInterrupt, BenchError):
        with suppress(InputError, OSError):
            _summarise(request.folder)
            place = shlex.quote(str(request.folder))
            print(f"go on with: backbench run --resume --out {place}", file=sys.stderr)
        raise
    if _summarise(request.folder) == {"invalid"}:
        raise BenchError("no round of this run is valid")


def _note(text: str) -> None:
    print(f"note: {text}", file=sys.stderr)


def _new_folder(backend: str) -> Path:
    stem = f"{datetime.now():%Y%m%d-%H%M%S}-{backend}"
    folders = (Path("runs", f"{stem}-{number}" if number > 1 else stem) for number in count(1))
    return next(folder for folder in folders if not folder.exists())


def _summarise(folder: Path) -> set[str]:
    """Print the summary, and return the statuses of the rounds."""
    from backbench.controller.cli.view import summary_lines
    from backbench.controller.results.summary import summarise
    from backbench.controller.store import RunReader

    with RunReader(folder) as stored, suppress(BrokenPipeError):
        summary = summarise(stored)
        print(*summary_lines(summary, stored.config), f"stored in {folder}", sep="\n", flush=True)
    return set(summary.rounds_by_status)


def register(app: typer.Typer) -> None:
    app.command()(run)
