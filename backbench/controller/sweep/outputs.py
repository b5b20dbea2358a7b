"""The files that a sweep writes beside its store. It replaces its own, and nobody else's."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from backbench.common.errors import InputError
from backbench.common.outputs import OutputKind, check_replaceable, marked_kind
from backbench.common.text_file import write_atomically
from backbench.controller.sweep.records import Figure
from backbench.controller.sweep.store import FILE_NAME, SweepReader
from backbench.controller.sweep.tables import COLUMNS, write_tables
from backbench.controller.sweep.view import bench_text, power_doubts, printable, table_lines, tally

_PRINTED_FILE = "summary.txt"
_PRINTED_KIND = marked_kind("a sweep's summary", r"\A[\w-]+: .*mean \+- \d+% interval\r?$")


def _plots(figures: Iterable[Figure], backend: str) -> Iterator[tuple[str, Figure]]:
    """Yield each plot with the stem of its files. On a bench, delivered bits per joule come first."""
    for figure in figures:
        if backend != "model" and figure.show == "efficiency":
            yield f"{figure.name}.bits_per_j", replace(figure, show="bits_per_j")
        yield figure.name, figure


def check_files(folder: Path, figures: Iterable[Figure], backend: str, force: bool) -> None:
    try:
        blocking = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
        if not blocking.is_dir():
            raise InputError(f"{folder}: {blocking} is a file, and a sweep needs a folder")
        has_store = (folder / FILE_NAME).exists()
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}") from None
    kinds = {_PRINTED_FILE: _PRINTED_KIND}
    for name, columns in COLUMNS.items():
        # A table with a column added at its end has become its user's. Format 1 ends at `reason`.
        header = rf"\Afigure,(.*,)?{','.join(columns[:2])},.*,({columns[-1]}|reason)\r?$"
        kinds[name] = marked_kind("a sweep's table", header)
    own_stems: set[str] = set()
    if has_store:
        with SweepReader(folder) as stored:
            own_stems = {stem for stem, _ in _plots(stored.figures(), stored.backend)}
    plot = OutputKind("a plot of this sweep", lambda path: path.stem in own_stems)
    kinds |= {f"{stem}.{suffix}": plot for stem, _ in _plots(figures, backend) for suffix in ("png", "pdf")}
    # Without their store, such files may be all that is left of another sweep.
    stranger = OutputKind("part of a sweep in this folder", lambda _: False)
    for name, kind in kinds.items():
        check_replaceable(folder / name, kind if has_store else stranger, force)


def write_outputs(sweep: SweepReader) -> list[str]:
    """Write the tables and plots, and return what to print about them."""
    from backbench.controller.sweep.plots import MAX_PANELS, plot_figure

    write_tables(sweep)
    counts, unbooked = sweep.counts(), sweep.unbooked_count()
    has_bits = unbooked < sum(counts.values()) - counts.get("missing", 0) - counts.get("failed", 0)
    lines: list[str] = []
    plots: list[str] = []
    for figure in sweep.figures():
        lines += table_lines(sweep, figure)
        own = [(stem, one) for stem, one in _plots([figure], sweep.backend) if one is figure or has_bits]
        are_whole = [plot_figure(sweep, one, stem) for stem, one in own]
        if not all(are_whole):
            lines.append(f"  the plot holds the first {MAX_PANELS} panels only")
        lines.append("")
        plots += [f"{stem}.png" for stem, _ in own]
    lines += [f"note: {printable(doubt)}" for doubt in power_doubts(sweep)]
    if sweep.may_lack_log and "missing" in counts:
        lines.append(f"note: if this is a copy, missing draws may be in the original's {FILE_NAME}-wal")
    if unbooked:
        lines.append(
            f"note: {unbooked} draws are of format 1, and have no delivered bits, share fed or surplus"
        )
    lines.append(f"{sum(counts.values())} draws, {bench_text(sweep)}: {tally(counts)}")
    if failure := sweep.value("SELECT reason FROM draws WHERE status = 'failed'"):
        lines.append(f"the first that failed: {printable(failure)}")
    elif "ok" not in counts and (reason := sweep.value("SELECT reason FROM draws WHERE reason NOTNULL")):
        lines.append(f"the first of them: {printable(reason)}")
    write_atomically(sweep.folder / _PRINTED_FILE, "\n".join([*lines, ""]).encode(errors="replace"))
    tables = ", ".join([_PRINTED_FILE, *COLUMNS])
    return [*lines, f"in {sweep.folder}: {', '.join(plots)} (also as PDF), {tables}"]
