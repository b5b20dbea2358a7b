"""A run as Jupyter shows it."""

from __future__ import annotations

from backbench.controller.results.books import Books
from backbench.controller.results.report.templating import environment
from backbench.controller.results.report.totals import tag_totals
from backbench.controller.results.summary import power_doubt
from backbench.controller.store import RunReader


def notebook_view(run: RunReader, round_count: int) -> str:
    books = Books()
    books.read_on(run, round_count - 1)
    template = environment().get_template("notebook.html")
    return template.render(
        name=run.folder.resolve().name,
        bench_kind=run.bench_kind,
        books=books,
        tags=tag_totals(run, round_count),
        power_doubt=power_doubt(run.config, run.bench_kind),
    )
