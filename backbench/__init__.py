"""Hardware-in-the-loop controller for backscatter testbeds."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from backbench.common.errors import BackbenchError, BenchError, InputError

if TYPE_CHECKING:
    from os import PathLike

    from backbench.controller.results.run_data import Run
    from backbench.interface.bench import open_bench
    from backbench.interface.running import run

__all__ = ["BackbenchError", "BenchError", "InputError", "__version__", "open_bench", "open_run", "run"]
__version__ = "0.2.0"

# Imported on first use, so that `backbench --help` is instant.
_HOMES = {"run": "backbench.interface.running", "open_bench": "backbench.interface.bench"}


def open_run(path: str | PathLike[str]) -> Run:
    """Open a run's folder, finished or under way, for its pandas tables and numpy arrays."""
    from backbench.controller.results.run_data import Run

    return Run(path)


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})


if not TYPE_CHECKING:  # A type checker should flag any other name.

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'backbench' has no attribute {name!r}")
        return getattr(importlib.import_module(_HOMES[name]), name)
