"""`backbench safe`."""

from __future__ import annotations

from typing import Annotated

import typer


def safe(config: Annotated[str, typer.Argument(help="The bench's config, or just its radio.uri.")]) -> None:
    """Mute the radio from any state, and stop any run that is using it."""
    from backbench.controller.bench.hardware.safe import make_safe, uri_in

    for line in make_safe(uri_in(config)):
        print(line, flush=True)


def register(app: typer.Typer) -> None:
    app.command()(safe)
