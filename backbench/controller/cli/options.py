"""Options that several commands share."""

from collections.abc import Callable
from typing import Annotated

import typer

from backbench.common.quantities import read_quantity

ConfigChanges = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a config key. May be repeated.")
]
Force = Annotated[
    bool, typer.Option("--force", help="Replace the output file even if this command did not write it.")
]


def in_unit_of(key: str) -> Callable[[str], float]:
    """Return an option's parser, which takes a number with or without a unit, as the config key would."""

    def read(typed: str) -> float:
        try:
            return float(read_quantity(str(typed), key))
        except ValueError as error:
            raise typer.BadParameter(str(error)) from None

    return read
