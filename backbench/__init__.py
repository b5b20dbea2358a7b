"""Hardware-in-the-loop controller for backscatter testbeds."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from os import PathLike

    from backbench.controller.results.run_data import Run

__all__ = ["__version__", "open_run"]
__version__ = "0.1.0"


def open_run(path: str | PathLike[str]) -> Run:
    """Open a run's folder, finished or under way, for its pandas tables and numpy arrays."""
    from backbench.controller.results.run_data import Run

    return Run(path)
