"""`backbench report`."""

from pathlib import Path
from typing import Annotated

import typer

from backbench.common.errors import InputError
from backbench.controller.cli.options import Force


def report(
    run: Annotated[Path, typer.Argument(help="The run's folder.")],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The page to write. [default: RUN/report.html]")
    ] = None,
    round_index: Annotated[
        int | None,
        typer.Option("--round", metavar="N", help="Whose frame to show. [default: the last that is ok]"),
    ] = None,
    force: Force = False,
) -> None:
    """Write a run as one HTML page that opens offline, with its figures as PDF and PNG."""
    if out and out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{out}: a report is a page; give a file name that ends in .html")

    from backbench.controller.results.export.destination import check_destination
    from backbench.controller.results.report.content import read_content
    from backbench.controller.results.report.page import check_report_replaceable, write_report
    from backbench.controller.store import RunReader

    with RunReader(run) as stored:
        out = out or stored.folder / "report.html"
        check_destination(stored, out)
        check_report_replaceable(out, force)
        content = read_content(stored, round_index)
    figures = write_report(content, out)
    print(f"wrote {out}" + (f", and its figures in {figures}" if figures else ""))


def register(app: typer.Typer) -> None:
    app.command()(report)
