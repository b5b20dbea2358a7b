"""Numbers as people type them, such as `915 MHz` or `4k7`, in the unit that a key's name ends in."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from decimal import Decimal

_MAX_LENGTH = 80
_PREFIXES = {"p": -12, "n": -9, "u": -6, "m": -3, "k": 3, "K": 3, "M": 6, "G": 9}
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u2013": "-", "\u03bc": "u", "\u03a9": "ohm"})
_NUMBER = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d{1,3})?) ?(.*)", re.ASCII)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_GROUPING = re.compile(r"(?<=\d)[ '](?=\d{3}(?!\d))")
_PREFIX_AS_POINT = re.compile(r"(\d+)([pnumkKMGR])(\d+) ?(\D*)", re.ASCII)  # 4k7, as printed on parts

_Convert = Callable[[Decimal], float]


def _times(factor: str) -> _Convert:
    # In decimal, 25 uW is exactly the float that 25e-6 is.
    return lambda number: float(number * Decimal(factor))


def _plus(offset: str) -> _Convert:
    return lambda number: float(number + Decimal(offset))


def _level_to_w(reference_w: float) -> _Convert:
    return lambda level: reference_w * 10 ** (float(level) / 10)


def _w_to_dbm(convert: _Convert) -> _Convert:
    return lambda number: 10 * math.log10(convert(number * 1000))


def _prefixed(prefixes: str, *symbols: str) -> dict[str, _Convert]:
    """With the symbol "", a prefix may stand alone."""
    exponents = {"": 0} | {prefix: _PREFIXES[prefix] for prefix in prefixes}
    return {p + symbol: _times(f"1e{exponent}") for symbol in symbols for p, exponent in exponents.items()}


@dataclass(frozen=True)
class _Unit:
    advice: str
    spellings: Mapping[str, _Convert] = field(default_factory=dict)

    def find(self, symbol: str) -> _Convert | None:
        """Case matters only where it tells milli from mega. Of `mhz`, people mean mega."""
        symbol = symbol.replace(" ", "")
        if symbol in self.spellings or not symbol:
            return self.spellings.get(symbol, float)
        alike = [known for known in self.spellings if known.lower() == symbol.lower()]
        if symbol[0] in "mM" and symbol.lower() not in ("mhz", "min"):
            alike = [known for known in alike if known[0] == symbol[0]]
        if symbol.endswith("B/s"):  # bytes
            return None
        return self.spellings[min(alike)] if alike else None


_WATTS = _prefixed("pnumk", "W")
_UNITS = {
    "dbc_hz": _Unit("a level such as -105 dBc/Hz", {"dBc/Hz": float}),
    "per_w": _Unit("a number per watt", {"/W": float, "/mW": _times("1e3"), "/uW": _times("1e6")}),
    "hz": _Unit(
        "a frequency such as 915 MHz or 80 kHz", _prefixed("mkMG", "Hz") | _prefixed("kMG", "", "S/s", "sps")
    ),
    "w": _Unit(
        "a power such as 25 uW or -16 dBm",
        _WATTS | _prefixed("pnum", "") | {"dBm": _level_to_w(1e-3), "dBW": _level_to_w(1.0)},
    ),
    "dbm": _Unit(
        "a power such as 20 dBm or 100 mW",
        {"dBm": float, "dBW": _plus("30")} | {name: _w_to_dbm(to_w) for name, to_w in _WATTS.items()},
    ),
    "db": _Unit("a ratio such as 3 dB", {"dB": float}),
    "dbi": _Unit("a gain such as 2 dBi or 0 dBd", {"dBi": float, "dB": float, "dBd": _plus("2.15")}),
    "dbfs": _Unit("a level such as -50 dBFS", {"dBFS": float, "dB": float}),
    "s": _Unit(
        "a time such as 200 ms, 5 s or 2 min",
        _prefixed("num", "s", "sec")
        | _prefixed("nu", "")
        | {"seconds": float, "min": _times("60"), "minutes": _times("60"), "h": _times("3600")},
    ),
    "j": _Unit("an energy such as 20 mJ", _prefixed("pnumk", "J", "")),
    "v": _Unit("a voltage such as 2.5 V or 800 mV", _prefixed("um", "V", "")),
    "f": _Unit("a capacitance such as 100 uF", _prefixed("pnum", "F", "")),
    "ohm": _Unit("a resistance such as 4.7 kohm or 4k7", _prefixed("kM", "ohm", "ohms", "R", "")),
    "m": _Unit(
        "a length such as 1.5 m or 80 cm",
        _prefixed("mk", "m") | {"cm": _times("0.01"), "ft": _times("0.3048"), "in": _times("0.0254")},
    ),
    "bps": _Unit("a bit rate such as 10 kbit/s", _prefixed("kM", "bit/s", "bps", "b/s", "baud", "Bd", "")),
    "bytes": _Unit("a size such as 8 bytes", {"B": float, "byte": float, "bytes": float}),
    "bits": _Unit("a size such as 10 bits", {"bit": float, "bits": float}),
    "counts": _Unit("a number of counts", {"counts": float, "LSB": float}),
    "deg": _Unit("an angle such as 90 deg", {"deg": float, "°": float, "rad": math.degrees}),
}
_SPECTRAL_RATE = _Unit("a rate such as 0.1 bit/s/Hz", {"bit/s/Hz": float, "bps/Hz": float, "b/s/Hz": float})
_FRACTION = _Unit("a plain number, or a share such as 40%", {"%": _times("0.01"), "ppm": _times("1e-6")})
_COUNT = _Unit("a whole number without a unit")


def _unit_of(key: str, is_count: bool) -> _Unit:
    name = "_" + key.rpartition(".")[2]
    if suffix := next((suffix for suffix in _UNITS if name.endswith(f"_{suffix}")), None):
        return _UNITS[suffix]
    if name in ("_min_rate", "_rate_cap"):
        return _SPECTRAL_RATE
    return _COUNT if is_count else _FRACTION


def read_quantity(text: str, key: str, is_count: bool = False) -> int | float:
    """Return `text` in the unit of `key`: read_quantity("25 uW", "sensitivity_w") is 25e-6.

    A key without a unit takes percentages, unless it `is_count`. A ValueError says what to type instead.
    """
    unit = _unit_of(key, is_count)
    refusal = ValueError(f"needs {unit.advice}, got {text[:60]!r}")
    plain = unicodedata.normalize("NFKC", text.strip()[: _MAX_LENGTH + 1]).translate(_LOOKALIKES)
    plain = _GROUPING.sub("", re.sub(r"(?<=\d)_(?=\d)", "", plain))
    if code := _PREFIX_AS_POINT.fullmatch(plain):
        plain = f"{code[1]}.{code[3]}{code[2]}{code[4]}"
    found = _NUMBER.fullmatch(plain)
    if len(text.strip()) > _MAX_LENGTH or not found or not (convert := unit.find(found[2])):
        raise refusal
    number, symbol = found.groups()
    if _THOUSANDS.fullmatch(number):
        whole, decimal = (f"{number.replace(',', mark)} {symbol}".strip() for mark in ("", "."))
        raise ValueError(f"{text.strip()} is ambiguous: write {whole}" + f" or {decimal}" * (not is_count))
    if not symbol and number.lstrip("+-").isdecimal():
        return int(number)  # A float would round a long seed.
    try:
        value = convert(Decimal(number.replace(",", ".")))
    except (ValueError, OverflowError):
        raise refusal from None
    if not math.isfinite(value):
        raise refusal
    return value
