"""The units that stand in the headers and cells of tables, however they are spelled."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache

import numpy as np

from backbench.common.units import FloatArray, from_db


class Kind(Enum):
    POWER = auto()
    EFFICIENCY = auto()
    VOLTAGE = auto()
    CURRENT = auto()
    RESISTANCE = auto()
    FREQUENCY = auto()
    CAPACITANCE = auto()
    TIME = auto()


@dataclass(frozen=True)
class Unit:
    name: str
    kind: Kind
    scale: float
    is_db: bool = False

    def to_si(self, values: FloatArray) -> FloatArray:
        with np.errstate(over="ignore"):
            return (from_db(values) if self.is_db else values) * self.scale


def _prefixed(symbol: str, kind: Kind, **scales: float) -> list[Unit]:
    return [
        Unit(symbol, kind, 1.0),
        *(Unit(prefix + symbol, kind, scale) for prefix, scale in scales.items()),
    ]


UNITS = {
    unit.name.lower(): unit
    for unit in (
        Unit("dBm", Kind.POWER, 1e-3, is_db=True),
        Unit("dBW", Kind.POWER, 1.0, is_db=True),
        *_prefixed("W", Kind.POWER, m=1e-3, u=1e-6, n=1e-9, p=1e-12),
        Unit("%", Kind.EFFICIENCY, 0.01),
        Unit("fraction", Kind.EFFICIENCY, 1.0),
        *_prefixed("V", Kind.VOLTAGE, m=1e-3, u=1e-6),
        *_prefixed("A", Kind.CURRENT, m=1e-3, u=1e-6, n=1e-9),
        *_prefixed("ohm", Kind.RESISTANCE, k=1e3, M=1e6),
        *_prefixed("Hz", Kind.FREQUENCY, k=1e3, M=1e6, G=1e9),
        *_prefixed("F", Kind.CAPACITANCE, m=1e-3, u=1e-6, n=1e-9, p=1e-12),
        *_prefixed("s", Kind.TIME, m=1e-3, u=1e-6, n=1e-9),
        Unit("min", Kind.TIME, 60.0),
        Unit("h", Kind.TIME, 3600.0),
    )
}
_SPELLINGS = {
    "%": "percent|pct|perc|prozent",
    "fraction": "ratio|frac|0-1",
    "dbm": "dbmw|дбм",
    "w": "watts?|вт",
    "v": "volts?|vdc",
    "ohm": "ohms|ω",
    "f": "farads?",
    "s": "se[ck]s?|seconds?|sekunden|secondes",
    "min": "mins|minutes?|minuten",
    "h": "hrs?|hours?",
    "hz": "гц",
    "mhz": "мгц",
}
_PREFIXES = {"milli": "m", "micro": "u", "nano": "n", "pico": "p", "kilo": "k", "мк": "u", "м": "m"}


def fold(text: str) -> str:
    """Return text without case, accents or spare spaces, and with every micro sign as u."""
    letters = unicodedata.normalize("NFKD", text).casefold().replace("\u03bc", "u")
    return " ".join("".join(c for c in letters if unicodedata.category(c) not in ("Mn", "Cf")).split())


@lru_cache(maxsize=1024)
def find_unit(text: str) -> Unit | None:
    """Return the unit that the whole of `text` spells."""
    name = fold(text).strip("()[]{} ").removeprefix("in ").replace(" ", "")
    for long, short in (("", ""), *_PREFIXES.items(), ("k", "k"), ("m", "m"), ("u", "u"), ("n", "n")):
        if name.startswith(long):
            rest = name[len(long) :]
            symbol = next((key for key, words in _SPELLINGS.items() if re.fullmatch(words, rest)), rest)
            if short + symbol in UNITS:
                return UNITS[short + symbol]
    return None
