"""What a user gets from a fit: a printed summary, a curve file and a picture."""

from __future__ import annotations

import sys
from pathlib import Path

from backbench.common.errors import InputError
from backbench.common.outputs import check_replaceable, marked_kind
from backbench.common.text_file import read_bytes, write_atomically
from backbench.controller.calibration.fitting import Fit
from backbench.controller.calibration.plot import SIGNATURE, draw_fit
from backbench.controller.calibration.readings import format_power, format_range
from backbench.solver.curve_file import FORMAT, Load, save_curve
from backbench.solver.harvester import Harvester, PiecewiseHarvester

_MAX_BYTES = 16 * 2**20
_LARGE_OVERESTIMATE_DB = 3.0


def check_destination(
    path: Path, file_format: str = FORMAT, kind: str = "curve", force: bool = False
) -> None:
    """Refuse to replace anything but an earlier file of its kind. Call it before a long measurement too."""
    if path.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(f"{path}: the name of a {kind} file must end in .yaml")
    check_replaceable(path, marked_kind(f"a {kind} file", rf"^format\W+{file_format}"), force)


def save_and_show(fit: Fit, model: str, path: Path, force: bool = False) -> None:
    """Write one model's curve file with a PNG beside it, and print the summary."""
    check_destination(path, force=force)
    save_curve(fit.curve(model), path)
    picture = _picture_path(path)
    write_atomically(picture, draw_fit(fit, model))
    for line in (*summarise(fit, model), f"Wrote {path} and {picture}"):
        # Names come from users' files: they must neither steer the terminal nor fail to encode.
        text = "".join(letter if letter.isprintable() else "?" for letter in line)
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "replace").decode(encoding))


def _picture_path(curve_path: Path) -> Path:
    """A picture of the same name may be the user's own, such as the datasheet plot that was traced."""
    path = curve_path.with_suffix(".png")
    while path.exists() and not _is_own_picture(path):
        path = path.with_suffix(".fit.png")
    return path


def _is_own_picture(path: Path) -> bool:
    try:
        return SIGNATURE.encode() in read_bytes(path, _MAX_BYTES)[:200]
    except InputError:
        return False


def summarise(fit: Fit, chosen: str) -> list[str]:
    """Return lines that say what was read, what was left out, and how good each model is."""
    kept, result = fit.screened.kept, fit.models[chosen]
    lines = [
        f"{fit.readings.source}: {kept.sum()} of {len(kept)} points used",
        *(f"  {note}" for note in fit.readings.notes),
        f"  load: {_describe_load(fit.readings.load)}",
        *(f"warning: {warning}" for warning in fit.screened.warnings),
        "",
        f"Cross-validated error, for outputs above {format_power(result.accuracy.floor_w)}:",
        "  model        median   95th percentile   worst overestimate",
    ]
    for model, other in fit.models.items():
        accuracy = other.accuracy
        lines.append(
            f"{'*' if model == chosen else ' '} {model:<10}{accuracy.median_db:6.2f} dB"
            f"{accuracy.percentile_95_db:15.2f} dB{accuracy.worst_overestimate_db:8.2f} dB"
            + (f" at {other.worst_at_dbm:.1f} dBm" if accuracy.worst_overestimate_db else "")
        )
    lines += ["", f"Saved the {chosen} model{_describe_parameters(result.harvester)}."]
    lines.append(f"It holds {format_range(result.harvester)}: nothing below, no growth above.")
    if result.accuracy.worst_overestimate_db > _LARGE_OVERESTIMATE_DB:
        remedy = "measure more levels there" if chosen == "table" else "compare --model table"
        lines.append(f"warning: near {result.worst_at_dbm:.1f} dBm it may promise too much; {remedy}")
    return lines


def _describe_load(load: Load) -> str:
    parts = [
        f"{value:g} {unit}" for value, unit in ((load.voltage_v, "V"), (load.resistance_ohm, "ohm")) if value
    ]
    return ", ".join(parts) or "not known; --load-ohm or --load-v records it"


def _describe_parameters(harvester: Harvester) -> str:
    if not isinstance(harvester, PiecewiseHarvester):
        return ""
    return (
        f": efficiency {harvester.efficiency:.1%}, sensitivity {format_power(harvester.sensitivity_w)} "
        f"and saturation {format_power(harvester.saturation_w)} of DC output"
    )
