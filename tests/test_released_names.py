"""Programs written against an earlier release keep importing."""

import importlib
import subprocess
import sys
from pathlib import Path

# One module of release 0.1.0 on each line, with the functions and classes that it offered.
RELEASED = [
    line.split() for line in (Path(__file__).parent / "fixtures/released_names.txt").read_text().splitlines()
]


def test_every_released_module_function_and_class_resolves():
    missing = [
        f"{path}.{name}"
        for path, *names in RELEASED
        for name in names
        if not hasattr(importlib.import_module(path), name)
    ]
    assert not missing


def test_old_paths_give_the_same_objects_in_a_fresh_interpreter():
    program = """
import backbench.controller.hardware.doctor.finding as old_finding
from backbench.controller import runner
from backbench.controller.bench import Bench
from backbench.controller.calibration import conditions
from backbench.controller.hardware import doctor, guard
from backbench.controller.loop import Loop
from backbench.controller.records import Round

import backbench.controller.doctor.finding as finding
assert old_finding is finding and doctor.Finding is finding.Finding
assert finding.__spec__.name == "backbench.controller.doctor.finding"
print(runner.__name__, guard.__name__, conditions.__name__)
print(Bench.__module__, Loop.__module__, Round.__module__)
"""
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert [path.removeprefix("backbench.controller.") for path in printed.split()] == [
        "loop.runner",
        "bench.hardware.guard",
        "calibration.files.conditions",
        "bench.devices",
        "loop.loop",
        "store.records",
    ]
