"""A Smith chart of a switch's states."""

from __future__ import annotations

import io
import warnings
from collections.abc import Sequence

from matplotlib.figure import Figure
from skrf.plotting import smith

from backbench.common.outputs import marked_kind
from backbench.controller.calibration.states import State

_SIGNATURE = "backbench Smith chart"
SMITH_CHART = marked_kind("a Smith chart from this command", _SIGNATURE)


def draw_states(states: Sequence[State], frequency_hz: float) -> bytes:
    """Return a PNG with a dot for each state at the frequency, on a line for its whole sweep."""
    figure = Figure(figsize=(7, 7.3 + 0.25 * min(len(states), 32)), layout="constrained")
    axes = figure.subplots()
    smith(ax=axes, draw_labels=True)
    dots = []
    for state in states:
        (line,) = axes.plot(state.sweep.real, state.sweep.imag, linewidth=1, alpha=0.6)
        dots += axes.plot(state.gamma.real, state.gamma.imag, "o", color=line.get_color(), markersize=9)
    reach = max(1.2, *(1.1 * abs(state.gamma) for state in states))
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    figure.suptitle(f"Reflection at {frequency_hz / 1e6:.10g} MHz, against {states[0].reference_ohm:g} ohm")
    legend = figure.legend(dots, [" " + state.file[-70:] for state in states], loc="outside lower center")
    for label in legend.get_texts():
        label.set(parse_math=False, usetex=False)
    picture = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # A file's name may have letters that the font lacks.
        figure.savefig(picture, format="png", dpi=110, metadata={"Software": _SIGNATURE})
    return picture.getvalue()
