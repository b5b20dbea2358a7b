"""Options that several commands share."""

from typing import Annotated

import typer

ConfigChanges = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a config key. May be repeated.")
]
Force = Annotated[
    bool, typer.Option("--force", help="Replace the output file even if this command did not write it.")
]
