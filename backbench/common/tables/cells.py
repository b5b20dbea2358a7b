"""Numbers as they stand in cells: with either decimal mark, grouped digits, and perhaps a prefix or unit."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from backbench.common.tables.units import Unit, find_unit

_NUMBER = re.compile(r"([-+]?) ?([.,]?\d(?:[\d.,]|[ '](?=\d{3}(?!\d)))*)([eE][-+]?\d{1,3})? ?(\D*)")
_ACCOUNTING = re.compile(r"\(([\d.,]+)\)|([\d.,]+)-")
_PREFIXES = {"p": 1e-12, "n": 1e-9, "u": 1e-6, "\u03bc": 1e-6, "m": 1e-3, "R": 1.0}
_PREFIXES |= {"k": 1e3, "K": 1e3, "M": 1e6, "Meg": 1e6, "meg": 1e6, "MEG": 1e6, "G": 1e9}
_PREFIX_AS_POINT = re.compile(r"(\d+)([pnu\u03bcmRkKMG])(\d{1,2}) ?(\D*)")  # 4k7, as printed on parts
_SIGNS = str.maketrans("\u2212\u2013\u2010\u2011\u2019", "----'")
_FORMS = {
    ".": re.compile(r"([1-9]\d{0,2}(,\d{3})+|[1-9]\d?(,\d\d)+,\d{3}|\d*)(\.\d*)?"),
    ",": re.compile(r"([1-9]\d{0,2}(\.\d{3})+|\d*)(,\d+)?"),
}


class Number(NamedTuple):
    """A cell's value under each decimal mark that fits it. "1,234" has two different ones."""

    by_mark: dict[str, float]
    unit: Unit | None
    prefix: float = 1.0  # of a cell such as 4.7k; the values include it

    @property
    def is_ambiguous(self) -> bool:
        return len(set(self.by_mark.values())) > 1

    def value(self, mark: str) -> float:
        return self.by_mark[mark] if mark in self.by_mark else next(iter(self.by_mark.values()))


@lru_cache(maxsize=2**16)
def read_number(cell: str) -> Number | None:
    if not 0 < len(cell) <= 60:
        return None
    text = unicodedata.normalize("NFKC", cell).translate(_SIGNS).strip(" \u200b\ufeff'=\"")
    if text.lower() in ("-inf", "-infinity", "-\u221e"):  # No power at all, in dBm.
        return Number(dict.fromkeys(_FORMS, float("-inf")), None)
    if negative := _ACCOUNTING.fullmatch(text):
        text = f"-{negative[1] or negative[2]}"
    if code := _PREFIX_AS_POINT.fullmatch(text):
        text = f"{code[1]}.{code[3]}{code[2]}{code[4]}"
    if not (parts := _NUMBER.fullmatch(text)):
        return None
    sign, digits, exponent, suffix = parts.groups("")
    prefix = _PREFIXES.get(suffix, 1.0)
    unit = find_unit(suffix) if suffix else None
    digits = digits.replace(" ", "").replace("'", "")
    by_mark = {
        mark: float(sign + digits.replace(grouping, "").replace(mark, ".") + exponent) * prefix
        for mark, grouping in (".,", ",.")
        if _FORMS[mark].fullmatch(digits) and not (exponent and grouping in digits)
    }
    return Number(by_mark, unit, prefix) if by_mark and (unit or not suffix or suffix in _PREFIXES) else None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks of those cells that can be read in only one way."""
    numbers = filter(None, map(read_number, cells))
    return {mark for number in numbers if len(number.by_mark) == 1 for mark in number.by_mark}
