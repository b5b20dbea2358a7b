"""`backbench export`."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from backbench.common.errors import InputError
from backbench.common.outputs import OutputKind, check_replaceable
from backbench.controller.cli.options import Force

if TYPE_CHECKING:
    from backbench.controller.store import RunReader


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
    force: Force = False,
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
        kind, write = _writer(stored, chosen, round_index or 0)
        check_replaceable(out, kind, force)
        write(stored, out)
        if chosen == "problem":
            _note_margin(stored, round_index or 0)
    # The file may be standard output itself.
    print(f"wrote {out}", file=sys.stdout if out.is_file() else sys.stderr)


def _writer(
    run: RunReader, file_format: str, round_index: int
) -> tuple[OutputKind, Callable[[RunReader, Path], None]]:
    """Only the chosen format's libraries are imported."""
    if file_format == "problem":
        from backbench.controller.results.export.problem_file import PROBLEM_KIND, write_problem

        return PROBLEM_KIND, partial(write_problem, index=round_index)
    if file_format == "parquet":
        from backbench.controller.results.export.parquet_file import PARQUET_KIND, write_parquet

        return PARQUET_KIND, write_parquet
    if file_format == "mat":
        from backbench.controller.results.export.mat_file import MAT_KIND, write_mat

        return MAT_KIND, write_mat
    from backbench.controller.results.export.csv_file import csv_kind, write_csv

    return csv_kind(run), write_csv


def _note_margin(run: RunReader, round_index: int) -> None:
    # Runs of the first format kept one margin, in their config.
    logged_db = run.value("SELECT margin_db FROM rounds WHERE round = ?", [round_index])
    margin_db = run.config.plan.margin_db if logged_db is None else logged_db
    if isinstance(margin_db, float) and margin_db:
        print(f"note: its forward channels carry the planning margin of {margin_db:g} dB", file=sys.stderr)


def register(app: typer.Typer) -> None:
    app.command()(export)
