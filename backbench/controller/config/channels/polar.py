"""Two real quantities as one complex gain, in the units that the file, the user or the values give."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from backbench.common.units import ComplexArray, FloatArray, from_db
from backbench.controller.config.channels.found import Request
from backbench.controller.config.channels.names import Name

_MOST_RADIANS = 4 * np.pi + 0.1
_FEWEST_DEGREES = 45
_RADIANS_IN = {"rad": 1.0, "mrad": 1e-3, "deg": np.pi / 180, "pi": np.pi, "turns": 2 * np.pi}
_SIZES = ("magnitude", "gain", "loss", "power")


class Part(NamedTuple):
    name: Name
    values: FloatArray


def choose_pair(quantities: Collection[str | None]) -> tuple[str, str] | None:
    """Return the two of these quantities that best give a complex number."""
    if "real" in quantities and "imaginary" in quantities:
        return "real", "imaginary"
    sizes = [one for one in _SIZES if one in quantities]
    phases = [one for one in ("phase", "angle") if one in quantities]
    return (sizes[0], phases[0]) if sizes and phases else None


def given_pair(request: Request) -> dict[str, str]:
    """Return the names that the user gave for two quantities, in the order that `combine` takes them."""
    roles = request.options.roles
    return {role: roles[role] for role in ("real", "imaginary", "magnitude", "phase") if role in roles}


def in_role(name: Name, role: str) -> Name:
    """A name still tells its unit, and whether a magnitude is a power or a loss."""
    return name if role == "magnitude" and name.quantity in _SIZES else replace(name, quantity=role)


def combine(request: Request, first: Part, second: Part) -> ComplexArray:
    with np.errstate(all="ignore"):  # What is not finite is refused later, by its place.
        if first.name.quantity == "real":
            return np.asarray(first.values + 1j * second.values)
        return np.asarray(_amplitudes(request, first) * np.exp(1j * _radians(request, second)))


def _amplitudes(request: Request, part: Part) -> FloatArray:
    values = part.values
    unit = request.options.magnitude_unit or _magnitude_unit(request, part)
    if unit == "db":
        is_loss = part.name.quantity == "loss"
        # Tables give a loss with either sign, but one that is relative to a reference has both.
        is_mixed = (values < 0).any() and (values > 0).any()
        return np.sqrt(from_db((-values if is_mixed else -np.abs(values)) if is_loss else values))
    if (values < 0).any():
        advice = request.option("magnitude_unit", "db")
        raise request.error(
            f"a magnitude is negative ({np.nanmin(values):g}); if they are in dB, add {advice}"
        )
    return np.sqrt(values) if unit == "power" else values


def _magnitude_unit(request: Request, part: Part) -> str:
    quantity, unit, values = part.name.quantity, part.name.unit, part.values
    if unit == "dbm" and request.options.gain_db is None:
        advice = request.option("gain_db", -20)
        raise request.error(f"it holds received levels, not gains; if 20 dBm were sent, add {advice}")
    if unit in ("watts", "volts") and request.options.gain_db is None:
        advice = request.option("gain_db", -20)
        raise request.error(f"it holds {unit}, not gains; give the gain that 1 stands for, such as {advice}")
    if unit in ("watts", "volts"):
        return "power" if unit == "watts" else "amplitude"
    if unit in ("db", "dbm"):
        return "db"
    if unit is None and (quantity == "loss" or ((values < 0).any() and not (values > 0).any())):
        request.notes.append("the magnitudes are in dB")
        return "db"
    if quantity in ("magnitude", "power") and not (unit is None and (values < 0).any()):
        return "power" if quantity == "power" else "amplitude"
    advice = request.option("magnitude_unit", "amplitude", "power", "db")
    raise request.error(f"it does not say in what unit the magnitudes are; add {advice}")


def _radians(request: Request, part: Part) -> FloatArray:
    values, unit = part.values, request.options.phase_unit or part.name.unit
    largest = float(np.abs(values[np.isfinite(values)]).max(initial=0))
    if unit not in _RADIANS_IN and largest:
        if largest <= _MOST_RADIANS and (values % 1).any():
            unit = "rad"
        elif (
            largest >= _FEWEST_DEGREES
            and np.nanmin(values) >= (-180 if largest <= 180 else 0)
            and largest <= 360
        ):
            unit = "deg"
        else:
            advice = request.option("phase_unit", "deg", "rad")
            raise request.error(f"its phases reach {largest:g}, as degrees or as radians could; add {advice}")
        name, other = ("degrees", "rad") if unit == "deg" else ("radians", "deg")
        request.notes.append(f"the phases are in {name}; if not, add {request.option('phase_unit', other)}")
    return values * _RADIANS_IN.get(unit or "", 1.0)
