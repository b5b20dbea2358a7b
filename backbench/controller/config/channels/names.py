"""What the name of a column or a variable says: a quantity, its unit, and whose channel it is."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass


def _meanings(**words: str) -> dict[str, str]:
    return {word: meaning for meaning, spellings in words.items() for word in spellings.split()}


_QUANTITIES = _meanings(
    real="re real realpart",
    imaginary="im imag imaginary imagpart",
    phase="phi phis phase phases pha ph phs",
    angle="angle angles ang arg argument theta",
    magnitude="amp amps ampl amplitude amplitudes mag mags magn magnitude magnitudes abs modulus logmag",
    loss="loss pathloss attenuation",
    power="power pwr pow",
    gain="gain rssi rss level",
)
_UNITS = _meanings(
    db="db logmag",
    dbm="dbm dbfs",
    linear="lin linear",
    deg="deg degs degree degrees",
    rad="rad rads radian radians",
)
_AXES = _meanings(
    antenna="antenna antennas ant element elements elem el port chain",
    tag="tag tags user users ue node nodes device dev position pos location loc point sensor",
    tx="tx transmitter",
    rx="rx receiver",
)
_DIRECTIONS = _meanings(
    forward="forward fwd downlink dl", backward="backward bwd back reverse uplink ul return"
)
_FILLERS = frozenset(["id", "idx", "index", "no", "nr", "num", "number", "name", "in", "of", "part", "path"])
_SIGNS = {"°": " deg ", "∠": " phase ", "φ": " phase ", "Φ": " phase ", "θ": " angle ", "|": " mag "}


@dataclass(frozen=True)
class Name:
    """`Ant2 fwd mag (dB)` has a quantity, a unit and a direction, the axis `antenna` and the label `2`."""

    quantity: str | None
    unit: str | None
    direction: str | None
    axes: dict[str, str]  # each axis that is named, with the word after it
    label: str


def words_of(text: str) -> list[str]:
    text = unicodedata.normalize("NFKC", text[:200].replace("º", "°")).translate(str.maketrans(_SIGNS))
    text = re.sub(r"dB(m|FS)?", lambda unit: f" {unit[0].lower()} ", text)
    text = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", text)
    return [word.lstrip("0") or "0" for word in re.findall(r"\d+|[^\W\d_]+", text)]


def read_name(text: str, with_iq: bool = False) -> Name:
    """`I` and `Q` could name tags, so they are quantities only `with_iq`."""
    quantities = _QUANTITIES | ({"i": "real", "q": "imaginary"} if with_iq else {})
    typed = [word for word in words_of(text) if word.lower() not in _FILLERS]
    words = [word.lower() for word in typed]
    named = {quantities.get(word) for word in words}
    # "Gain phase" is a phase, and "power gain" a power.
    quantity = next((one for one in _QUANTITIES.values() if one in named), None)
    unit = next((_UNITS[word] for word in words if word in _UNITS), None)
    if quantity is None and unit:
        quantity = "angle" if unit in ("deg", "rad") else "gain"
    direction = next((_DIRECTIONS[word] for word in words if word in _DIRECTIONS), None)
    known = {*quantities, *_UNITS, *_DIRECTIONS}
    rest = [word for word in typed if word.lower() not in known]
    after = [word if word.lower() not in _AXES else "" for word in [*rest[1:], ""]]
    axes = {
        _AXES[word.lower()]: label for word, label in zip(rest, after, strict=False) if word.lower() in _AXES
    }
    label = " ".join(word for word in rest if word.lower() not in _AXES)
    return Name(quantity, unit, direction, axes, label)


def in_natural_order(labels: set[str]) -> list[str]:
    """Sort N2 before N10, so that the order of rows and columns in a file changes nothing."""

    def key(label: str) -> tuple[list[str], str]:
        return [
            part.zfill(20) if part.isdecimal() else part for part in re.split(r"(\d+)", label.lower())
        ], label

    return sorted(labels, key=key)
