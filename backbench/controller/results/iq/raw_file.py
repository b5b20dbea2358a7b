"""Files of bare samples: which type they hold, and how to read it."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from backbench.common.errors import InputError

# The type of each of a sample's two parts.
PART_TYPES = {"cf32": "<f4", "cf64": "<f8", "ci16": "<i2", "ci8": "i1", "cu8": "u1"}
_OTHER_NAMES = {
    "cf32": ("fc32", "cfile", "complex64"),
    "cf64": ("fc64", "complex128"),
    "ci16": ("cs16", "sc16"),
    "ci8": ("cs8", "sc8"),
}
_FORMATS = {name: name for name in PART_TYPES} | {
    n: own for own, names in _OTHER_NAMES.items() for n in names
}
_SNIFFED_SAMPLES = 4096


def named_format(name: str) -> str | None:
    """Return the format that a suffix or a --format stands for."""
    return _FORMATS.get(name.lower().removeprefix(".").removesuffix("_le"))


def given_format(name: str) -> str:
    if found := named_format(name):
        return found
    raise InputError(f"--format must be one of {', '.join(PART_TYPES)}, got {name[:40]!r}")


def sample_bytes(sample_format: str) -> int:
    return 2 * np.dtype(PART_TYPES[sample_format]).itemsize


def read_samples(path: Path, sample_format: str, start: int, count: int) -> NDArray[Any]:
    parts = np.fromfile(
        path, PART_TYPES[sample_format], 2 * count, offset=start * sample_bytes(sample_format)
    )
    if parts.dtype.kind == "f":
        return parts.view(f"<c{sample_bytes(sample_format)}")
    return (parts.astype(np.float32) - np.float32(127.5 * (sample_format == "cu8"))).view(np.complex64)


def holds_doubles(path: Path, size_bytes: int) -> bool:
    """Read as two singles, a double has an upper half near 1, and a lower half of zero or of any size."""
    starts = np.linspace(0, max(0, size_bytes // 8 - _SNIFFED_SAMPLES), 16).astype(int)
    pairs = np.concatenate([read_samples(path, "cf32", int(start), _SNIFFED_SAMPLES) for start in starts])
    lower, upper = np.abs(pairs.real[pairs.imag != 0]), np.abs(pairs.imag[pairs.imag != 0])
    if not upper.size or not np.all((upper > 1e-4) & (upper < 1e3)):
        return False
    return bool(np.mean((lower > 1e-6) & (lower < 1e6)) < 0.4 and np.mean(upper > 0.05) > 0.9)
