"""`backbench run`."""

from __future__ import annotations

import json
import shlex
import sys
from contextlib import suppress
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
    as_json: Annotated[bool, typer.Option("--json", help="Print the summary as JSON.")] = False,
) -> None:
    """Run the closed loop: sound, plan, push, transmit, decode, read the tags and store."""
    from rich.console import Console

    from backbench.controller.cli.view import RunView
    from backbench.interface.running import carry_out, make_request, with_flags

    if resume and not out:
        raise InputError("--resume needs --out, the folder of the run")
    if not resume and not backend:
        raise InputError("say where the bench is: --backend sim or --backend hardware")
    overrides = with_flags(changes or [], rounds, seed, method)
    request = make_request(config, backend, out, overrides, resume=resume, save_iq=save_iq, note=_note)
    try:
        # With --json, standard output holds the summary alone.
        console = Console(stderr=as_json, markup=False, highlight=False, emoji=False)
        with RunView(request.config, console) as view:
            carry_out(request, [view])
    except (KeyboardInterrupt, BenchError):
        with suppress(InputError, OSError):
            _summarise(request.folder, as_json)
            place = shlex.quote(str(request.folder))
            print(f"go on with: backbench run --resume --out {place}", file=sys.stderr)
        raise
    if _summarise(request.folder, as_json) == {"invalid"}:
        raise BenchError("no round of this run is valid")


def _note(text: str) -> None:
    print(f"note: {text}", file=sys.stderr)


def _summarise(folder: Path, as_json: bool) -> set[str]:
    """Print the summary, and return the statuses of the rounds."""
    from backbench.controller.cli.view import summary_lines
    from backbench.controller.results.summary import summarise
    from backbench.controller.store import RunReader

    with RunReader(folder) as stored, suppress(BrokenPipeError):
        summary = summarise(stored)
        if as_json:
            print(json.dumps(summary.to_dict() | {"folder": str(folder)}, indent=2), flush=True)
        else:
            print(*summary_lines(summary, stored.config), f"stored in {folder}", sep="\n", flush=True)
    return set(summary.rounds_by_status)


def register(app: typer.Typer) -> None:
    app.command()(run)
