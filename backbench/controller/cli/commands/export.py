"""`backbench export`."""

import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

from backbench.common.errors import InputError


def export(
    run: Annotated[Path, typer.Argument(help="The run's folder.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The file to write.")],
    file_format: Annotated[
        Literal["csv", "parquet", "mat", "problem"] | None,
        typer.Option("--format", help="[default: by the suffix: .csv, .parquet, .mat or .json]"),
    ] = None,
    round_index: Annotated[
        int | None, typer.Option("--round", metavar="N", help="The round to write as a problem file.")
    ] = None,
) -> None:
    """Write a run as a table with one row for each round and tag, or one round as a problem file."""
    from backbench.controller.results.export.destination import check_destination, choose_format
    from backbench.controller.store import RunReader

    with RunReader(run) as stored:
        check_destination(stored, out)
        chosen = choose_format(out, file_format)
        if chosen == "problem" and round_index is None:
            raise InputError(f"{out}: a problem file holds one round; add --round N, or write a .csv")
        if chosen != "problem" and round_index is not None:
            raise InputError(f"{out}: {chosen} holds every round; --round is for a problem file (.json)")
        if round_index is not None:
            from backbench.controller.results.export.problem_file import write_problem

            write_problem(stored, out, round_index)
            if margin_db := stored.config.plan.margin_db:
                print(
                    f"note: its forward channels carry the planning margin of {margin_db:g} dB",
                    file=sys.stderr,
                )
        elif chosen == "parquet":
            from backbench.controller.results.export.parquet_file import write_parquet

            write_parquet(stored, out)
        elif chosen == "mat":
            from backbench.controller.results.export.mat_file import write_mat

            write_mat(stored, out)
        else:
            from backbench.controller.results.export.csv_file import write_csv

            write_csv(stored, out)
    # The file may be standard output itself.
    print(f"wrote {out}", file=sys.stdout if out.is_file() else sys.stderr)


def register(app: typer.Typer) -> None:
    app.command()(export)
