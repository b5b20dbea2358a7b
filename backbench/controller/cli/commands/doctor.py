"""`backbench doctor`."""

from __future__ import annotations

from typing import Annotated

import typer

from backbench.common.errors import BenchError, InputError
from backbench.controller.cli.options import ConfigChanges


def doctor(
    config: Annotated[
        str | None, typer.Argument(help="The bench's config. Without one, only this computer is checked.")
    ] = None,
    rf: Annotated[
        bool, typer.Option("--rf", help="Also sound the bench as a run does, up to the config's limits.")
    ] = False,
    changes: ConfigChanges = None,
) -> None:
    """Check libraries, radio, ports, tags and link budget, and say how to fix what fails."""
    from backbench.controller.config import load_config
    from backbench.controller.doctor import examine

    if config is None and (rf or changes):
        raise InputError(f"{'--rf' if rf else '--set'} needs CONFIG, the bench's config file")
    failed = 0
    for finding in examine(None if config is None else load_config(config, changes or ()), rf=rf):
        print(finding, flush=True)
        failed += finding.is_failure
    if failed:
        raise BenchError(f"{failed} of the checks failed")


def register(app: typer.Typer) -> None:
    app.command()(doctor)
