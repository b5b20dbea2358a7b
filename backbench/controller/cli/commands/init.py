"""`backbench init`."""

import os
import shlex
from pathlib import Path
from typing import Annotated

import typer

from backbench.common.errors import InputError
from backbench.controller.cli.options import Force


def init(
    name: Annotated[
        str, typer.Argument(help="A shipped config, such as pluto-1x1, pluto-2x2 or fmcomms5-4x4.")
    ] = "pluto-2x2",
    out: Annotated[Path, typer.Option(metavar="FILE", help="The file to write.")] = Path("bench.yaml"),
    force: Force = False,
) -> None:
    """Write a commented config to start from."""
    from backbench.common.schema import suggest
    from backbench.common.text_file import write_atomically
    from backbench.controller.config import shipped_configs

    shipped = shipped_configs()
    if name.lower().endswith((".yaml", ".yml")):
        raise InputError(f"{name}: the argument is a shipped config's name; give the file to write by --out")
    if name not in shipped:
        raise InputError(f"no shipped config is called {name}; {suggest(name, shipped)}")
    if os.path.lexists(out) and not force:
        raise InputError(f"{out}: it exists already; choose another --out, or add --force to replace it")
    write_atomically(out, shipped[name].read_text(encoding="utf-8"))
    print(f"wrote {out}; try it with: backbench run {shlex.quote(str(out))} --backend sim")


def register(app: typer.Typer) -> None:
    app.command()(init)
