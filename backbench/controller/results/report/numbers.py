"""Numbers as the page prints them."""

from __future__ import annotations

import math

MISSING = "\N{EN DASH}"
_PREFIXES = {-15: "f", -12: "p", -9: "n", -6: "µ", -3: "m", 0: "", 3: "k", 6: "M", 9: "G"}


def fixed(value: float | None, decimals: int = 1, sign: str = "-") -> str:
    if value is None or not math.isfinite(value):
        return MISSING
    return format(value, f"{sign}z,.{decimals}f").replace("-", "\N{MINUS SIGN}")


def digits(value: float | None, count: int = 3) -> str:
    """Show at least that many significant digits, without an exponent."""
    if not value or not math.isfinite(value):
        return fixed(value, 0)
    return fixed(value, min(12, max(0, count - 1 - _exponent(value, count))))


def percent(share: float | None, sign: str = "-") -> str:
    """A share that is neither none nor all is never rounded to either."""
    if share is None or not math.isfinite(share):
        return MISSING
    if sign == "-" and (0 < share < 5e-4 or 1 - 5e-4 <= share < 1):
        return "<0.1%" if share < 0.5 else ">99.9%"
    return fixed(100 * share, 1, sign) + "%"


def prefix_for(value: float) -> tuple[float, str]:
    """Return the SI prefix that suits a value, and the factor that it stands for."""
    power = 3 * (_exponent(value, 3) // 3) if value and math.isfinite(value) else 0
    power = min(max(power, min(_PREFIXES)), max(_PREFIXES))
    return 10.0**power, _PREFIXES[power]


def quantity(value: float | None, unit: str) -> str:
    if value is None or not math.isfinite(value):
        return MISSING
    factor, prefix = prefix_for(value)
    return f"{digits(value / factor)}\N{NO-BREAK SPACE}{prefix}{unit}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _exponent(value: float, count: int) -> int:
    """Return the power of ten after rounding, which may carry."""
    return int(format(value, f".{count - 1}e").partition("e")[2])
