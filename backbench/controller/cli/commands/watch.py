"""`backbench watch`."""

from pathlib import Path
from typing import Annotated

import typer


def watch(
    run: Annotated[Path, typer.Argument(help="The run's folder.")],
    port: Annotated[
        int | None,
        typer.Option(metavar="P", min=0, max=65535, help="0 is any free one. [default: 8915, if it is free]"),
    ] = None,
) -> None:
    """Follow a run in a browser on this computer, until Ctrl-C. It only reads the run."""
    from backbench.controller.results.watch.server import serve

    def announce(address: str) -> None:
        print(address, "Open this in a browser. Ctrl-C stops the page, not the run.", sep="\n", flush=True)

    serve(run, port, announce)


def register(app: typer.Typer) -> None:
    app.command()(watch)
