"""What a run records about where its numbers came from."""

from __future__ import annotations

import platform
from importlib import metadata

from backbench import __version__
from backbench.controller.config import Config
from backbench.controller.config.levels import MeasuredLevels
from backbench.drivers.radio import PowerCalibration
from backbench.solver.harvester import Harvester

SIMULATED = "simulated"  # opens the source of a calibration that was taken on the simulator
_PACKAGES = ("numpy", "scipy", "cvxpy", "pyadi-iio", "pylibiio", "pyserial")
_FREQUENCY_TOLERANCE = 0.01


def versions() -> dict[str, str]:
    found = {"backbench": __version__, "python": platform.python_version(), "platform": platform.platform()}
    for package in _PACKAGES:
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return found


def calibration_warnings(config: Config, backend: str | None = None) -> list[str]:
    """Say what runs on nominal values, and what was calibrated at another frequency or on the simulator."""
    warnings = power_warnings(config, backend)
    if nominal := [tag.label for tag in config.tags if tag.harvester.source is None]:
        tags = f"tag{'s' * (len(nominal) > 1)} {', '.join(nominal)}"
        warnings.append(f"the harvester curve of {tags} is nominal; `backbench calibrate sweep` measures it")
    for tag in config.tags:
        curve = f"the harvester curve of tag {tag.label}"
        warnings += _doubts(curve, tag.harvester, config, backend)
        if tag.levels:
            warnings += _doubts(f"the levels file of tag {tag.label}", tag.levels, config, backend)
    return warnings


def power_warnings(config: Config, backend: str | None) -> list[str]:
    if config.radio.calibration is None:
        doubts = ["transmit and receive powers are nominal; `backbench calibrate power` measures them"]
    else:
        doubts = _doubts("the power calibration", config.radio.calibration, config, backend)
    return [*doubts, *config.radio.power_notes]


def _doubts(
    what: str, taken: Harvester | PowerCalibration | MeasuredLevels, config: Config, backend: str | None
) -> list[str]:
    doubts, radio_hz = [], config.radio.frequency_hz
    if taken.frequency_hz and abs(taken.frequency_hz / radio_hz - 1) > _FREQUENCY_TOLERANCE:
        megahertz = f"{taken.frequency_hz / 1e6:g} MHz, but the radio runs at {radio_hz / 1e6:g} MHz"
        doubts.append(f"{what} was taken at {megahertz}")
    if backend == "hardware" and (taken.source or "").startswith(f"{SIMULATED} "):
        doubts.append(f"{what} was taken on the simulator, and says nothing about this bench")
    return doubts
