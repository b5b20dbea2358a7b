"""The report: one HTML page that needs no other file, and its figures as PDF and PNG beside it."""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from markupsafe import Markup
from matplotlib.figure import Figure

from backbench.common.outputs import OutputKind, check_replaceable, marked_kind
from backbench.common.text_file import write_atomically
from backbench.controller.results.report import round_figures, tag_figures
from backbench.controller.results.report.content import Content
from backbench.controller.results.report.style import MAKER, journal_style, save_figure, stamp
from backbench.controller.results.report.templating import environment

FIGURES: dict[str, Callable[[Content], Figure | None]] = {
    "bits-per-joule": round_figures.bits_per_joule,
    "spending": tag_figures.spending,
    "efficiency": round_figures.efficiency,
    "goodput": round_figures.goodput,
    "frame": tag_figures.frame,
    "planned-measured": tag_figures.planned_measured,
    "plan-error": round_figures.plan_error,
    "energy": tag_figures.energy,
    "ledger": round_figures.ledger,
    "channel-gain": round_figures.channel_gain,
    "beam-drift": round_figures.beam_drift,
}


_PAGE = marked_kind("a report", r"^<title>.*: backbench report, \w+ bench</title>")
_PAGE_WITH_MARKED_FIGURES = marked_kind("a report", r'^<meta name="generator" content="backbench">')
_FIGURE = OutputKind("a report's figure", lambda path: MAKER.encode() in path.read_bytes())


def _figure_folder(page: Path) -> Path:
    return page.with_name(f"{page.stem}-figures")


def _figure_files(page: Path, names: Iterable[str]) -> list[Path]:
    return [_figure_folder(page) / f"{name}.{kind}" for name in names for kind in ("pdf", "png")]


def check_report_replaceable(page: Path, force: bool) -> None:
    check_replaceable(page, _PAGE, force)
    # Release 0.1.0 did not mark its figures, so its page vouches for them.
    is_vouched = page.is_file() and _PAGE.recognises(page) and not _PAGE_WITH_MARKED_FIGURES.recognises(page)
    for path in _figure_files(page, FIGURES):
        check_replaceable(path, _FIGURE, force or is_vouched)


def write_report(content: Content, path: Path) -> Path | None:
    """Return the figures' folder, or None if the run has nothing to draw."""
    folder = _figure_folder(path)
    with journal_style():
        figures = {name: figure for name, draw in FIGURES.items() if (figure := draw(content))}
        if content.summary.bench_kind != "hardware":
            for figure in figures.values():
                stamp(figure, f"{content.summary.bench_kind} bench")
        drawings = {name: _inline_svg(figure, name) for name, figure in figures.items()}
        write_atomically(path, _render(content, drawings).encode(errors="replace"))
        for name, figure in figures.items():
            save_figure(figure, folder / name)
    # A figure of an earlier report must not pass for one of this run.
    for stale in _figure_files(path, FIGURES.keys() - figures):
        with suppress(OSError):
            stale.unlink()
    return folder if figures else None


def _inline_svg(figure: Figure, name: str) -> Markup:
    """Matplotlib escapes the text. Only tags are edited here, so that ids are unique within the page."""
    text = io.StringIO()
    figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    figure.set_layout_engine("none")  # The PDF and the PNG keep this layout, which halves their cost.

    def edit(tag: re.Match[str]) -> str:
        plain_tag = re.sub(r' xmlns(:xlink)?="[^"]*"|(?<=^<g) id="[^"]*"', "", tag[0])
        plain_tag = re.sub(r"(\.\d{2})\d+(?=[ \n\"])", r"\1", plain_tag)
        return re.sub(r"\s+", " ", re.sub(r'( id="|href="#|url\(#)', rf"\1{name}-", plain_tag))

    drawing = re.sub(r"<[^>]*>", edit, text.getvalue()[text.getvalue().index("<svg") :])
    return Markup(re.sub(r">\n\s*<", "><", drawing))


def _render(content: Content, drawings: dict[str, Markup]) -> str:
    template = environment().get_template("page.html")
    return template.render(
        vars(content),
        labels=content.labels,
        is_recycling_known=content.is_recycling_known,
        has_many_tags=len(content.config.tags) > round_figures.MOST_NAMED_TAGS,
        drawings=drawings,
    )
