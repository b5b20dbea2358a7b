"""The chip's programmable filters, in the text that its kernel driver takes as `filter_fir_config`."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, Literal

Side = Literal["TX", "RX"]
_MOST_TAPS = 128
_TAP_GROUP = 16
_UNIT_TAP = 2**15
_HEADER = re.compile(r"(?:(TX)|RX)\s*(\d+)\s*GAIN\s*([-+]?\d+)\s*(?(1)INT|DEC)\s*(\d+)")
_TAPS = re.compile(r"\s*(-?\d+)(?:,\s*(-?\d+))?")


@dataclass(frozen=True)
class Fir:
    side: Side
    chain_mask: int
    shift_db: int  # the GAIN of its header
    ratio: int  # by which it interpolates or decimates
    taps: tuple[int, ...]

    @property
    def scale(self) -> float:
        """What one unit of a tap is worth. An interpolator fills the gaps between its samples with zeros."""
        if self.side == "TX":
            return (0.5 if self.shift_db == -6 else 1.0) / _UNIT_TAP / self.ratio
        return 2.0 ** (self.shift_db // 6) / _UNIT_TAP

    @property
    def gain_db(self) -> float:
        return 20 * math.log10(abs(sum(self.taps)) * self.scale)


def parse_filters(text: str) -> dict[Side, Fir]:
    """Raise `ValueError` where the kernel refuses. Like it, pass over lines that mean nothing."""
    headers: dict[Side, tuple[int, ...]] = {}
    columns: dict[Side, list[int]] = {"TX": [], "RX": []}
    for line in text.splitlines():
        if header := _HEADER.match(line):
            headers.setdefault("TX" if header[1] else "RX", tuple(map(int, header.groups()[1:])))
        elif taps := _TAPS.match(line):
            for column, tap in zip(columns.values(), (taps[1], taps[2] or taps[1]), strict=True):
                column.append((int(tap) + _UNIT_TAP) % (2 * _UNIT_TAP) - _UNIT_TAP)
    count = len(columns["TX"])
    has_chains = headers and all(1 <= mask <= 3 for mask, _, _ in headers.values())
    if not has_chains or not 0 < count <= _MOST_TAPS or count % _TAP_GROUP:
        raise ValueError("this is no filter")
    return {
        side: Fir(side, mask, shift_db, ratio, tuple(columns[side]))
        for side, (mask, shift_db, ratio) in headers.items()
    }


def summarise(filters: dict[Side, Fir]) -> str:
    """Return what `filter_fir_config` reads back. It does not tell two filters of one length apart."""
    sides: tuple[Side, Side] = ("RX", "TX")
    rx, tx = (f"{len(fir.taps)},{fir.ratio}" if (fir := filters.get(side)) else "0,0" for side in sides)
    return f"FIR Rx: {rx} Tx: {tx}"


def pyadi_filter_text(adi: Any, rate_hz: int) -> str:
    """Return what pyadi-iio loads for this rate. Only its setter knows, so that runs on a stand-in."""
    written: dict[str, str] = {}
    stand_in = SimpleNamespace(
        _get_iio_attr=lambda *_: 0,
        _set_iio_attr=lambda *_: None,
        _get_iio_dev_attr_str=lambda _: " ".join(["clock:1"] * 6),
        _set_iio_dev_attr_str=written.__setitem__,
    )
    adi.ad9364.sample_rate.fset(stand_in, rate_hz)
    return written["filter_fir_config"]
