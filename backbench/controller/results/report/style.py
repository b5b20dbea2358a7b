"""The look of every figure: one journal column wide, and readable in greyscale.

with journal_style():
    figure = new_figure(height_in=2.4)
    figure.subplots().plot(x, y, label=plain(name), **series_style(0))
    save_figure(figure, folder / "efficiency")
"""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from backbench.common.text_file import write_atomically

COLUMN_WIDTH_IN = 3.5
PNG_DPI = 300
INK = "#1a1a1a"
MAKER = "backbench figure"  # in each file's metadata
_STAMP_HEIGHT_IN = 0.1

# Neighbours differ in lightness, dash and marker, so colour is never the only cue.
_SERIES = (
    ("#0b3c6f", "-", "o"),
    ("#e08a00", (0, (4, 1.5)), "s"),
    ("#00795c", (0, (1, 1)), "^"),
    ("#56a8dc", (0, (5, 1.2, 1, 1.2)), "D"),
    ("#a8330a", (0, (2.2, 1.2)), "v"),
    ("#c583ad", (0, (4, 1, 1, 1, 1, 1)), "P"),
    (INK, (0, (8, 2)), "X"),
)
_SETTINGS: dict[str, Any] = {
    "font.size": 7.5,
    "axes.titlesize": 7.5,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "legend.columnspacing": 1.2,
    "legend.handletextpad": 0.5,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e4e4e4",
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.2,
    "lines.markeredgewidth": 0.7,
    "patch.linewidth": 0.6,
    "hatch.linewidth": 0.5,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "xtick.major.size": 2.5,
    "ytick.major.size": 2.5,
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
    "font.enable_last_resort": False,  # Embedding that font takes seconds for each figure.
    "svg.fonttype": "none",
    "svg.hashsalt": "backbench",  # The same data gives the same bytes.
}


@contextmanager
def journal_style() -> Iterator[None]:
    """Draw and save inside this. It sets aside the user's own matplotlib settings."""
    known = {key: value for key, value in _SETTINGS.items() if key in matplotlib.rcParams}
    with matplotlib.style.context(["default", known]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def new_figure(height_in: float = 2.4) -> Figure:
    return Figure(figsize=(COLUMN_WIDTH_IN, height_in), layout="constrained")


def series_style(index: int) -> dict[str, Any]:
    """Return the colour, dash and marker of a series, as arguments of `plot` or `errorbar`."""
    colour, dash, _ = _SERIES[index % len(_SERIES)]
    marker = _SERIES[(index + index // len(_SERIES)) % len(_SERIES)][2]
    return {"color": colour, "linestyle": dash, "marker": marker}


def add_legend(figure: Figure, axes: Axes, columns: int) -> None:
    """Put the legend of these axes above the figure's plots, where it hides no data."""
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=columns)


def widened(limits: tuple[float, float], least_span: float) -> tuple[float, float]:
    """Return an axis's limits, far enough apart that a trifling difference does not fill the plot."""
    extra = max(0.0, least_span - (limits[1] - limits[0])) / 2
    return limits[0] - extra, limits[1] + extra


def stamp(figure: Figure, text: str) -> None:
    """Write a small note in a strip below the plots, such as that the bench was simulated."""
    strip = _STAMP_HEIGHT_IN / figure.get_figheight()
    figure.set_layout_engine("constrained", rect=(0, strip, 1, 1 - strip))
    figure.text(0.995, strip / 5, plain(text), ha="right", va="bottom", fontsize=5.5, color="#666666")


def plain(text: str, max_length: int = 40) -> str:
    """Return users' text as a label that matplotlib shows as it is."""
    text = "".join(letter if letter.isprintable() else "?" for letter in text)
    if len(text) > max_length:
        text = text[: max_length - 1] + "…"
    # Dollars would start a formula, and a legend drops a label that starts with an underscore.
    return "\N{ZERO WIDTH SPACE}" * text.startswith("_") + text.replace("$", r"\$")


def save_figure(figure: Figure, stem: Path) -> list[Path]:
    """Write STEM.pdf and STEM.png at the figure's exact size, and return their paths."""
    paths = []
    for kind, metadata in (("pdf", {"CreationDate": None, "Creator": MAKER}), ("png", {"Software": MAKER})):
        content = io.BytesIO()
        figure.savefig(content, format=kind, dpi=PNG_DPI, metadata=metadata)
        paths.append(stem.with_name(f"{stem.name}.{kind}"))
        write_atomically(paths[-1], content.getvalue())
    return paths
