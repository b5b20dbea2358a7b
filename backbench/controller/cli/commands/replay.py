"""`backbench replay`."""

import json
import sys
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from backbench.common.errors import BackbenchError
from backbench.controller.cli.options import Force


def replay(
    run: Annotated[Path, typer.Argument(help="The run's folder.")],
    method: Annotated[
        str | None,
        typer.Option(metavar="M", help="Plan the recorded channels this way. It needs no saved IQ."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a CSV row for each round and tag.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the summary as JSON.")] = False,
    force: Force = False,
) -> None:
    """Decode a run's saved IQ again, or predict what another method would have done."""
    from rich.console import Console
    from rich.progress import track

    from backbench.common.outputs import check_replaceable, table_kind
    from backbench.controller.results.export.csv_file import write_rows
    from backbench.controller.results.export.destination import check_destination, choose_format
    from backbench.controller.results.replay.decoded import DecodedReplay
    from backbench.controller.results.replay.predicted import PredictedReplay
    from backbench.controller.store import RunReader

    with RunReader(run) as stored:
        again = DecodedReplay(stored) if method is None else PredictedReplay(stored, method)

        def rows() -> Iterator[dict[str, Any]]:
            rounds, console = range(stored.round_count), Console(stderr=True)
            for index in (
                track(rounds, "", console=console, transient=True) if sys.stderr.isatty() else rounds
            ):
                yield from again.replay_round(index)
            again.finish()

        if out:
            check_destination(stored, out)
            choose_format(out, "csv")
            # The first release wrote no delivered bits.
            headers = (DecodedReplay.columns, DecodedReplay.columns[:-1], PredictedReplay.columns)
            check_replaceable(out, table_kind("a replay's table", *headers), force)
            write_rows(out, again.columns, rows())
        else:
            deque(rows(), maxlen=0)
        print(json.dumps(again.result(), indent=2) if as_json else "\n".join(again.lines()))
    if out:
        print(f"wrote {out}", file=sys.stderr if as_json else sys.stdout)
    if again.first_difference:
        raise BackbenchError(f"the replay differs from the run, first in {again.first_difference}")


def register(app: typer.Typer) -> None:
    app.command()(replay)
