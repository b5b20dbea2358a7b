"""A board's constants, checked and written as the C header that its firmware is built with.

`make` runs this file with any Python, so it and what it imports need the standard library alone.
"""

from __future__ import annotations

import math
import os
import re
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from backbench.common.errors import InputError
from backbench.firmware_interface.levels import (
    FRONT_ENDS,
    SHARE_UNITS,
    FrontEnd,
    Level,
    default_levels,
    level_of,
    lossless_rc,
    widest_pulse_share,
)

_VOLTS_BY_REFERENCE = {"external": "2.5", "supply": "5", "internal": "1.1"}
_DEFAULT_HALF_PERIOD_TICKS = (100, 80)
_MAX_ROUNDING_DB = 0.15
_MIN_PULSE_TICKS = 4  # 250 ns, which is as long as a slow switch takes to move.
_Value = TypeVar("_Value")


@dataclass(frozen=True)
class BoardConstants:
    front_end: FrontEnd
    levels: tuple[Level, ...]
    select_codes: tuple[int, ...]
    load_ohm: int
    adc_reference: str
    adc_full_scale_uv: int

    def c_header(self) -> str:
        macros = {
            "FRONT_END": "FRONT_END_" + self.front_end.upper().replace("-", "_"),
            "RC_LEVELS": ", ".join(str(round(level.rc * SHARE_UNITS)) for level in self.levels),
            "PULSE_SHARES": ", ".join(str(round(level.pulse_share * SHARE_UNITS)) for level in self.levels),
            "RC_LEVEL_COUNT": len(self.levels),
            "SELECT_CODES": ", ".join(map(str, self.select_codes)),
            "LOAD_OHM": f"{self.load_ohm}UL",
            "ADC_REFERENCE": f"ADC_REFERENCE_{self.adc_reference}",
            "ADC_FULL_SCALE_UV": f"{self.adc_full_scale_uv}UL",
        }
        return "".join(f"#define BOARD_{name} {value}\n" for name, value in macros.items())

    def __str__(self) -> str:
        return (
            f"{self.front_end} front end; RC levels {' '.join(f'{level.rc:g}' for level in self.levels)}; "
            f"load {self.load_ohm} ohm; "
            f"ADC {self.adc_full_scale_uv / 1e6:g} V, {self.adc_reference} reference"
        )


def read_constants(texts: Mapping[str, str], label: Callable[[str], str] = str) -> BoardConstants:
    """Check constants that are keyed by their `make` variables. `label` gives a key's name in errors."""

    def read(name: str, default: str, parse: Callable[[str], _Value]) -> _Value:
        text = texts.get(name, default)
        try:
            return parse(text.strip())
        except ValueError as error:
            raise InputError(f'{label(name)}="{text}": {error}') from None

    front_end = read("FRONT_END", "taps", _front_end)
    loss_db = read("SWITCH_LOSS_DB", "0", lambda text: _loss_db(text, front_end))
    levels = default_levels(front_end, switch_loss_db=loss_db)
    if "RC_LEVELS" in texts:
        levels = read("RC_LEVELS", "", lambda text: _levels(text, front_end, loss_db))
    codes = read("SELECT_CODES", "", lambda text: _select_codes(text, len(levels)))
    load_ohm = read("LOAD_OHM", "10000", _ohms)
    reference = read("ADC_REFERENCE", "external", _reference)
    volts = read("ADC_FULL_SCALE_V", _VOLTS_BY_REFERENCE[reference], _volts)
    return BoardConstants(front_end, levels, codes, round(load_ohm), reference, round(volts * 1e6))


def _number(text: str, lowest: float, highest: float, rule: str) -> float:
    if not re.fullmatch(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text) or not lowest <= float(text) <= highest:
        raise ValueError(rule)
    return float(text)


def _ohms(text: str) -> float:
    return _number(text, 1, 1e9, "give ohms from 1 to 1e9, such as 10000")


def _volts(text: str) -> float:
    return _number(text, 0.001, 1000, "give volts from 0.001 to 1000, such as 2.5")


def _loss_db(text: str, front_end: FrontEnd) -> float:
    loss_db = _number(text, 0, 6, "give the loss of one pass in dB, from 0 to 6, such as 0.8")
    if loss_db and front_end == "taps":
        raise ValueError("this is for on-off and three-state; with taps, give the measured RC levels")
    return loss_db


def _front_end(text: str) -> FrontEnd:
    for front_end in FRONT_ENDS:
        if text.lower().replace("_", "-") == front_end:
            return front_end
    raise ValueError("choose taps, on-off or three-state")


def _reference(text: str) -> str:
    if text not in _VOLTS_BY_REFERENCE:
        raise ValueError("choose external, supply or internal")
    return text


def _levels(text: str, front_end: FrontEnd, loss_db: float) -> tuple[Level, ...]:
    words = text.replace(",", " ").split()
    if not 1 <= len(words) <= 16:
        raise ValueError("give 1 to 16 levels")
    rule = "each level is a share of power from 0.0001 to 1, with a decimal point"
    rcs = [round(_number(word, 0.0001, 1, rule), 4) for word in words]
    if rcs != sorted(set(rcs)):
        raise ValueError("the levels must rise")
    levels = default_levels(front_end, rcs, loss_db)
    if front_end == "taps":
        return levels
    levels = tuple(_on_whole_ticks(front_end, level) for level in levels)
    for column in ([level.rc for level in levels], [level.pulse_share for level in levels]):
        if column != sorted(set(column)):
            raise ValueError("two levels would get the same pulse, which lasts whole ticks; spread them out")
    return levels


def _on_whole_ticks(front_end: FrontEnd, wanted: Level) -> Level:
    """Return the nearest level that the timer makes truly at the default tones."""
    rounds = [ticks * (2 if front_end == "on-off" else 1) for ticks in _DEFAULT_HALF_PERIOD_TICKS]

    def is_true(share: float) -> bool:
        if share * min(rounds) < _MIN_PULSE_TICKS:
            return False
        made = (lossless_rc(front_end, max(1, round(share * ticks)) / ticks) for ticks in rounds)
        return all(
            abs(10 * math.log10(rc / lossless_rc(front_end, share))) <= _MAX_ROUNDING_DB for rc in made
        )

    shares = [units / SHARE_UNITS for units in range(1, int(widest_pulse_share(front_end) * SHARE_UNITS) + 1)]
    share = next(filter(is_true, sorted(shares, key=lambda share: abs(share - wanted.pulse_share))))
    rc = wanted.rc * lossless_rc(front_end, share) / lossless_rc(front_end, wanted.pulse_share)
    return level_of(front_end, round(rc, 4), share)


def _select_codes(text: str, level_count: int) -> tuple[int, ...]:
    words = text.replace(",", " ").split() or [str(code) for code in range(level_count)]
    if len(words) != level_count:
        raise ValueError(f"give one code for each of the {level_count} RC levels")
    if len(set(words) & {str(code) for code in range(16)}) != level_count:
        raise ValueError("the codes are different whole numbers from 0 to 15")
    return tuple(map(int, words))


def _main(header_path: str) -> None:
    try:
        constants = read_constants(os.environ)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_code)
    Path(header_path).write_text(constants.c_header())
    print(constants)


if __name__ == "__main__":
    _main(sys.argv[1])
