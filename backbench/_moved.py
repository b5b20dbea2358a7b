"""Import paths of earlier releases. Each gives the very object that its new path gives."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType

_ROOT = "backbench.controller."

# Old path: new path, below _ROOT unless it is whole. A package takes its modules along.
# The first row that fits counts.
# "module:name" is one function or class of a module that is still there.
_MOVED = {
    "bench:Bench": "bench.devices",
    "loop:Loop": "loop.loop",
    "bench.hardware.doctor": "doctor",  # what `from ...hardware import doctor` asks for
    "view": "cli.view",
    "hardware.doctor": "doctor",
    "export": "results.export",
    "report": "results.report",
    "replay": "results.replay",
    "iq": "results.iq",
    "run_data": "results.run_data",
    "summary": "results.summary",
    "runner": "loop.runner",
    "planning": "loop.planning",
    "scoring": "loop.scoring",
    "data_frame": "loop.data_frame",
    "resume": "loop.resume",
    "provenance": "loop.provenance",
    "records": "store.records",
    "backend": "bench.backend",
    "hardware": "bench.hardware",
    "calibration.cells": "backbench.common.tables.cells",
    "calibration.columns": "calibration.files.columns",
    "calibration.conditions": "calibration.files.conditions",
    "calibration.headers": "calibration.files.headers",
    "calibration.quantities": "calibration.files.quantities",
    "calibration.readings_file": "calibration.files.readings_file",
    "calibration.sheets": "backbench.common.tables.sheets",
    "calibration.tables": "calibration.files.tables",
    "calibration.carrier": "calibration.measure.carrier",
    "calibration.input_power": "calibration.measure.input_power",
    "calibration.point_log": "calibration.measure.point_log",
    "calibration.power": "calibration.measure.power",
    "calibration.power_session": "calibration.measure.power_session",
    "calibration.sweep": "calibration.measure.sweep",
    "calibration.sweep_session": "calibration.measure.sweep_session",
    "calibration.tag_meter": "calibration.measure.tag_meter",
}


def _new_path(path: str) -> str | None:
    for old, new in _MOVED.items():
        if f"{path}.".startswith(f"{_ROOT}{old}."):
            return _ROOT * (not new.startswith("backbench.")) + new + path.removeprefix(_ROOT + old)
    return None


class _OldPaths:
    """A finder and loader for `sys.meta_path`."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, origin=new) if (new := _new_path(name)) else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        # `import` hands out whatever it finds in sys.modules afterwards.
        sys.modules[module.__name__] = importlib.import_module(str(_new_path(module.__name__)))


def resolve_old_paths() -> None:
    sys.meta_path.insert(0, _OldPaths())


def moved_names(module: str) -> Callable[[str], object]:
    """Return a `__getattr__` for `module` that finds what has moved out of it."""

    def find(name: str) -> object:
        if new := _MOVED.get(f"{module.removeprefix(_ROOT)}:{name}"):
            return getattr(importlib.import_module(_ROOT + new), name)
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find
