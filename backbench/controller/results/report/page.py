"""The report: one HTML page that needs no other file, and its figures as PDF and PNG beside it."""

from __future__ import annotations

import io
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jinja2
import yaml
from markupsafe import Markup, escape
from matplotlib.figure import Figure

from backbench import __version__
from backbench.common.text_file import write_atomically
from backbench.common.units import to_dbm
from backbench.controller.results.report import numbers, round_figures, tag_figures
from backbench.controller.results.report.content import Content
from backbench.controller.results.report.style import journal_style, save_figure, stamp

FIGURES: dict[str, Callable[[Content], Figure | None]] = {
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


def write_report(content: Content, path: Path) -> Path | None:
    """Return the figures' folder, or None if the run has nothing to draw."""
    folder = path.with_name(f"{path.stem}-figures")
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
    for stale in (folder / f"{name}.{kind}" for name in FIGURES.keys() - figures for kind in ("pdf", "png")):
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


def _with_commands(text: str) -> Markup:
    return Markup(re.sub(r"`(backbench[a-z -]*)`", r"<code>\1</code>", str(escape(text))))


def _as_yaml(data: Any) -> str:
    return yaml.safe_dump(data, sort_keys=False, allow_unicode=True, default_flow_style=None, width=110)


def _render(content: Content, drawings: dict[str, Markup]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("backbench.controller.results.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    for function in (numbers.counted, numbers.digits, numbers.fixed, numbers.percent, numbers.quantity):
        environment.filters[function.__name__] = function
    environment.filters |= {"with_commands": _with_commands, "yaml": _as_yaml, "dbm": to_dbm}
    return environment.get_template("page.html").render(
        vars(content),
        labels=content.labels,
        is_recycling_known=content.is_recycling_known,
        has_many_tags=len(content.config.tags) > round_figures.MOST_NAMED_TAGS,
        drawings=drawings,
        version=__version__,
    )
