"""`backbench emulate`."""

from __future__ import annotations

import json
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from backbench.common.errors import InputError
from backbench.controller.cli.options import ConfigChanges, Force

if TYPE_CHECKING:
    from backbench.controller.config import Config


def emulate(
    config: Annotated[
        str | None, typer.Argument(help="A config file, or a shipped config's name. [default: pluto-2x2]")
    ] = None,
    write_config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Start serving, and write the devices' config here.")
    ] = None,
    faults: Annotated[
        list[str] | None,
        typer.Option(
            "--fault",
            metavar="KIND[,KEY=VALUE]",
            help="Inject a fault, such as tag-reset,tag=1,round=3. May be repeated. "
            "See docs/reference/emulator.md.",
        ),
    ] = None,
    status: Annotated[
        bool, typer.Option("--status", help="Print a running emulator's state as JSON, with rf_on.")
    ] = False,
    changes: ConfigChanges = None,
    force: Force = False,
) -> None:
    """Serve the simulated bench as a radio and serial ports, for `--backend hardware`, until Ctrl-C.

    Without --write-config, --fault and --status go to the running emulator that wrote CONFIG.
    """
    from backbench.controller.bench.backend import ask_emulator
    from backbench.controller.config import load_config

    if write_config and status:
        raise InputError("--status asks an emulator that is running; leave out --write-config")
    if not (write_config or faults or status):
        raise InputError("give --write-config FILE, where the emulated devices' config goes")
    loaded = load_config(config, changes or ())
    if write_config:
        _serve(loaded, write_config, faults or [], force)
    else:
        print(json.dumps([ask_emulator(loaded, fault) for fault in faults or [""]][-1]))


def _serve(config: Config, path: Path, faults: list[str], force: bool) -> None:
    from backbench.controller.bench.backend import open_emulator
    from backbench.controller.bench.hardware.emulated_config import write_emulated_config
    from backbench.controller.bench.hardware.signals import interruptible

    with interruptible(), open_emulator(config) as (emulator, served):
        for fault in faults:
            emulator.inject(fault)
        with suppress(KeyboardInterrupt):  # Its only way to end.
            write_emulated_config(path, served, force)
            print(f"emulating {config.radio.board} at {emulator.uri}; Ctrl-C ends it")
            print(f"in another terminal: backbench run {path} --backend hardware", flush=True)
            while True:
                time.sleep(0.2)


def register(app: typer.Typer) -> None:
    app.command()(emulate)
