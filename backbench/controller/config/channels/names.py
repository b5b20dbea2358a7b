"""What the name of a column or a variable says: a quantity, its unit, and whose channel it is."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache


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
    watts="mw uw nw watt watts",
    volts="mv uv volt volts",
    linear="lin linear",
    deg="deg degs degree degrees",
    mrad="mrad",
    pi="pi",
    turns="turns cycles",
    rad="rad rads radian radians",
)
_AXES = _meanings(
    antenna="antenna antennas ant element elements elem el port chain tile ap",
    tag="tag tags user users ue bd epc node nodes device dev position pos location loc point sensor",
    tx="tx transmitter",
    rx="rx receiver",
)
_DIRECTIONS = _meanings(
    forward="forward fwd downlink dl", backward="backward bwd back reverse uplink ul return"
)
_FILLERS = _meanings(filler="id idx index no nr num number name in of part path array bs reader")
_SQUARES = _meanings(square="squared square sq")
_MEANS = _meanings(mean="mean avg average median")
_ASIDES = _meanings(aside="std stdev stddev sd sigma var variance err error min max snr sinr noise evm")
_SNAPSHOTS = _meanings(
    snapshot="t time timestamp date snapshot snap sample frame packet subcarrier run trial take repeat rep"
)
_SIGNS = {"°": " deg ", "∠": " phase ", "φ": " phase ", "Φ": " phase ", "θ": " angle ", "|": " mag "}
_SIGNS |= {"π": " pi ", "μ": "u"}
_GLUED = {
    first + second: [first, second]
    for firsts, seconds in ((_QUANTITIES, _UNITS), (_AXES, ("id", "idx")), ("h", _QUANTITIES))
    for first in firsts
    for second in seconds
}
HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}


class Standing(IntEnum):
    """Of the columns that could give a gain, those that stand first do."""

    PLAIN = 0
    SUMMARY = 1  # a mean, or what may be a setting of the radio
    ASIDE = 2  # a spread or a signal-to-noise ratio, which is never a gain


@dataclass(frozen=True)
class Name:
    """`Ant2 fwd mag (dB)` has a quantity, a unit and a direction, the axis `antenna` and the label `2`."""

    quantity: str | None
    unit: str | None
    direction: str | None
    axes: dict[str, str]  # each axis that is named, with the word after it
    label: str
    standing: Standing


def words_of(text: str) -> list[str]:
    text = re.sub(r"(\^|\*\*)2|²", " squared ", text[:200].replace("º", "°"))
    text = re.sub(r"(?<=[|(∠])[hH](?![a-zA-Z])", "", text)  # The h of |h| is nobody's label.
    text = unicodedata.normalize("NFKC", text).translate(str.maketrans(_SIGNS))
    text = re.sub(
        r"dB(m|FS)?|[kMG]Hz|(?<![a-zA-Z])[mun][WV](?![a-z])", lambda unit: f" {unit[0].lower()} ", text
    )
    text = re.sub(r"[(\[]([WV])[)\]]", lambda unit: " watts " if unit[1] == "W" else " volts ", text)
    text = re.sub(r"(?i)(power|pwr)[ _/]w$", r"\1 watts", text)
    text = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", text)
    words = [word.lstrip("0") or "0" for word in re.findall(r"\d+|[^\W\d_]+", text)]
    return [part for word in words for part in _GLUED.get(word.lower(), [word])]


@lru_cache(maxsize=4096)
def read_name(text: str, with_iq: bool = False) -> Name:
    """`I` and `Q` could name tags, so they are quantities only `with_iq`."""
    quantities = _QUANTITIES | ({"i": "real", "q": "imaginary"} if with_iq else {})
    typed = [word for word in words_of(text) if word.lower() not in _FILLERS]
    words = [word.lower() for word in typed]
    named = {quantities.get(word) for word in words}
    # "Gain phase" is a phase, and "power gain" a power.
    quantity = next((one for one in _QUANTITIES.values() if one in named), None)
    unit = next((meaning for word, meaning in _UNITS.items() if word in words), None)
    if quantity is None and unit in ("deg", "rad", "db", "dbm", "linear"):
        quantity = "angle" if unit in ("deg", "rad") else "gain"
    if quantity == "magnitude" and _SQUARES.keys() & words:
        quantity = "power"
    direction = next((_DIRECTIONS[word] for word in words if word in _DIRECTIONS), None)
    known = {*quantities, *_UNITS, *_DIRECTIONS, *_SQUARES, *_MEANS}
    rest = [word for word in typed if word.lower() not in known]
    after = [word if word.lower() not in _AXES else "" for word in [*rest[1:], ""]]
    axes = {
        _AXES[word.lower()]: label for word, label in zip(rest, after, strict=False) if word.lower() in _AXES
    }
    label = " ".join(word for word in rest if word.lower() not in _AXES)
    is_setting = not label and (("tx" in axes and quantity == "power") or (bool(axes) and "gain" in words))
    standing = Standing.SUMMARY if is_setting or _MEANS.keys() & words else Standing.PLAIN
    return Name(
        quantity, unit, direction, axes, label, Standing.ASIDE if _ASIDES.keys() & words else standing
    )


def frequency_unit(text: str) -> str | None:
    """Return a key of HERTZ for the name of a frequency, an empty text if it has no unit, or else None."""
    words = [word.lower() for word in words_of(text) if word.lower() not in ("in", "center", "centre")]
    unit = words.pop() if words and words[-1] in HERTZ else ""
    is_frequency = re.fullmatch(r"(carrier)?(f[c0]?|freqs?|frequency|frequencies)|carrier", "".join(words))
    return unit if is_frequency else None


def counts_snapshots(text: str) -> bool:
    return any(word.lower() in _SNAPSHOTS for word in words_of(text))


def in_natural_order(labels: set[str]) -> list[str]:
    """Sort N2 before N10, so that the order of rows and columns in a file changes nothing."""

    def key(label: str) -> tuple[list[str], str]:
        return [
            part.zfill(20) if part.isdecimal() else part for part in re.split(r"(\d+)", label.lower())
        ], label

    return sorted(labels, key=key)
