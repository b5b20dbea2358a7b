"""A network analyser's Touchstone files, as people save them."""

from __future__ import annotations

import io
import re
import warnings
from pathlib import Path

import numpy as np

from backbench.common.errors import InputError
from backbench.common.text_file import read_text
from backbench.common.units import ComplexArray, FloatArray

_MAX_BYTES = 32 * 2**20
_MAX_LINES, _MAX_LINE_LENGTH = 500_000, 2**20
_MAX_PORTS = 192
_MAX_REPEAT_ERROR = 0.05
_OPTION_WORDS = (("hz", "khz", "mhz", "ghz"), ("s", "z"), ("ma", "db", "ri"))
_DEFAULT_OPTIONS = ("ghz", "s", "ma")


def read_touchstone(path: Path) -> tuple[FloatArray, ComplexArray, ComplexArray]:
    """Return the frequencies in Hz, rising, with s[frequency, to, from] and z0[frequency, port]."""
    named = re.fullmatch(r"\.[sz](\d+)p", path.suffix.lower())
    text = _plain_touchstone(path, one_port=path.suffix.lower() in (".s1p", ".z1p"))
    counts = re.findall(r"(?im)^\[number of ports\]\s*(\S*)", text) + ([named[1]] if named else [])
    if not counts:
        raise InputError(f"{path}: a Touchstone file's name must end in .s1p, .s2p or the like")
    if not all(re.fullmatch(r"[0-9]{1,3}", count) and 1 <= int(count) <= _MAX_PORTS for count in counts):
        raise InputError(f"{path}: its number of ports must be from 1 to {_MAX_PORTS}")
    # Never skrf.Network(path), which first tries to unpickle the file and so may run code from it.
    from skrf.io.touchstone import Touchstone

    stream = io.StringIO(text)
    stream.name = path.name if named else "version_2.ts"
    try:
        with warnings.catch_warnings(action="ignore"):
            file = Touchstone(stream)
    except Exception as error:  # scikit-rf has no error of its own for a damaged file.
        raise InputError(f"{path}: its rows do not fit its ports and keywords; is it cut short?") from error
    if not len(file.f):
        raise InputError(f"{path}: it holds no frequencies")
    if file.frequency_nb not in (None, len(file.f)):
        raise InputError(f"{path}: it announces {file.frequency_nb} frequencies and holds {len(file.f)}")
    if not (abs(file.s) < 1e6).all():
        raise InputError(f"{path}: these are no S-parameters; check the format that its # line names")
    rows = _rising_rows(path, file.f, file.s)
    return file.f[rows], file.s[rows], file.z0[rows]


def _rising_rows(path: Path, frequencies_hz: FloatArray, s: ComplexArray) -> list[int]:
    """A sweep in segments repeats the frequency at which two meet."""
    _, firsts, places = np.unique(frequencies_hz, return_index=True, return_inverse=True)
    clashes_hz = frequencies_hz[abs(s - s[firsts][places]).max(axis=(1, 2)) > _MAX_REPEAT_ERROR]
    if clashes_hz.size:
        raise InputError(f"{path}: it has two different values at {clashes_hz[0] / 1e6:.10g} MHz")
    return list(firsts)


def _plain_touchstone(path: Path, one_port: bool) -> str:
    """Return the file as scikit-rf needs it, or say which line is wrong, which scikit-rf does not."""
    lines, has_options, is_version_2 = [], False, False
    text = read_text(path, _MAX_BYTES)
    if text.count("\n") > _MAX_LINES:
        raise InputError(f"{path}: the file has more than the limit of {_MAX_LINES} lines")
    for number, whole in enumerate(text.split("\n"), 1):
        if len(whole) > _MAX_LINE_LENGTH:
            raise InputError(
                f"{path}, line {number}: it is beyond the limit of {_MAX_LINE_LENGTH} characters"
            )
        line, place = whole.partition("!")[0].strip(), f"{path}, line {number}"
        if whole.strip().lower().startswith("! port impedance"):  # Field solvers state the reference so.
            line = whole.strip()
        elif line.startswith("#"):
            line, has_options = "" if has_options else _option_line(line, place), True
        elif line.startswith("["):
            is_version_2 = True
        elif line:
            if not has_options:
                raise InputError(
                    f"{place}: a Touchstone file needs a line like `# MHz S MA R 50` before this"
                )
            line = _data_line(line, place, 3 if one_port and not is_version_2 else None)
        lines.append(line)
    return "\n".join(lines)


def _option_line(line: str, place: str) -> str:
    """Options may come in any order, and scikit-rf takes them by position."""
    text = line[1:].lower()
    reference = re.search(r"\br\s*(\d+(?:[.,]\d*)?(?:e[-+]?\d+)?)", text)
    words = (text.replace(reference[0], " ") if reference else text).split()
    options = [[word for word in words if word in choices] for choices in _OPTION_WORDS]
    if sum(len(found[:1]) for found in options) != len(words):
        raise InputError(f"{place}: expected options like `# MHz S MA R 50`, for S or Z, not {line[:60]!r}")
    chosen = [
        found[0] if found else default for found, default in zip(options, _DEFAULT_OPTIONS, strict=True)
    ]
    return f"# {' '.join(chosen)} r {reference[1].replace(',', '.') if reference else 50}"


def _data_line(line: str, place: str, count: int | None) -> str:
    words = line.replace("\u2212", "-").replace(";", " ").split()
    if "." not in line:  # Some analysers' programs write their country's decimal comma.
        words = [word.replace(",", ".") for word in words]
    for word in words:
        if not re.fullmatch(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d{1,3})?", word, re.ASCII):
            raise InputError(f"{place}: expected numbers with spaces between them, not {word[:40]!r}")
    if count and len(words) != count:
        raise InputError(f"{place}: expected a frequency and two numbers, but there are {len(words)} in all")
    return " ".join(words)
