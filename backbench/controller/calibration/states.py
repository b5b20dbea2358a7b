"""A switch's states as a network analyser saw them: each one's reflection, and the RC of each pair."""

from __future__ import annotations

import cmath
import io
import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from backbench.common.errors import InputError
from backbench.common.text_file import read_text
from backbench.common.units import ComplexArray, FloatArray

_MAX_BYTES = 64 * 2**20
_COMMON_OHM = 50.0
_MAX_PASSIVE = 1.05
_MAX_DOUBT = 0.01
_MAX_REPEAT_ERROR = 0.05
_OPTION_WORDS = (("hz", "khz", "mhz", "ghz"), ("s", "z"), ("ma", "db", "ri"))
_DEFAULT_OPTIONS = ("ghz", "s", "ma")


@dataclass(frozen=True)
class State:
    file: str
    gamma: complex
    sweep: ComplexArray
    """The reflection at all the file's frequencies, in rising order."""
    reference_ohm: float
    warnings: tuple[str, ...]


def pair_rc(first: State, second: State) -> float:
    """Return the RC of a square wave between two states. Their common part makes no sidebands."""
    return abs(first.gamma - second.gamma) ** 2 / 4


def read_states(paths: Sequence[Path], frequency_hz: float, port: int = 1) -> list[State]:
    """Read one state from each Touchstone file. If their reference impedances differ, all go to 50 ohm."""
    states = [_read_state(path, frequency_hz, port) for path in paths]
    if len({state.reference_ohm for state in states}) == 1:
        return states
    return [_on_common_reference(state) for state in states]


def _on_common_reference(state: State) -> State:
    step = (state.reference_ohm - _COMMON_OHM) / (state.reference_ohm + _COMMON_OHM)
    before = np.append(state.sweep, state.gamma)
    after = (before + step) / (1 + step * before)
    return replace(state, gamma=complex(after[-1]), sweep=after[:-1], reference_ohm=_COMMON_OHM)


def _read_state(path: Path, frequency_hz: float, port: int) -> State:
    frequencies_hz, sweep, reference_ohm = _read_sweep(path, port)
    lowest_hz, highest_hz = frequencies_hz[0], frequencies_hz[-1]
    if not lowest_hz * (1 - 1e-12) <= frequency_hz <= highest_hz * (1 + 1e-12):
        raise InputError(
            f"{path}: {frequency_hz / 1e6:.10g} MHz is outside its range, "
            f"{lowest_hz / 1e6:.10g} to {highest_hz / 1e6:.10g} MHz"
        )
    gamma, doubt = _interpolate(frequencies_hz, sweep, frequency_hz)
    notes = []
    if doubt > _MAX_DOUBT:
        notes.append(f"{path}: its points are so far apart that the reflection may be off by {doubt:.2f}")
    if abs(gamma) > _MAX_PASSIVE:
        notes.append(f"{path}: it reflects more than it gets; check the calibration and the # line's format")
    return State(str(path), gamma, sweep, reference_ohm, tuple(notes))


def _interpolate(
    frequencies_hz: FloatArray, sweep: ComplexArray, frequency_hz: float
) -> tuple[complex, float]:
    """Return the reflection, and how far a straight line and an arc between its neighbours disagree.

    A cable turns a reflection along an arc, but near a match it passes the centre in a straight line.
    """
    position = float(np.interp(frequency_hz, frequencies_hz, np.arange(sweep.size)))
    low, high, share = complex(sweep[math.floor(position)]), complex(sweep[math.ceil(position)]), position % 1
    line = low + share * (high - low)
    turn = cmath.phase(high * low.conjugate())
    arc = cmath.rect(abs(low) + share * (abs(high) - abs(low)), cmath.phase(low) + share * turn)
    is_near_centre = min(abs(low), abs(high)) < abs(high - low)
    return line if is_near_centre else arc, abs(arc - line)


def _read_sweep(path: Path, port: int) -> tuple[FloatArray, ComplexArray, float]:
    # Never skrf.Network(path), which first tries to unpickle the file and so may run code from it.
    from skrf.io.touchstone import Touchstone

    has_ports_in_name = re.fullmatch(r"\.[sz][1-9]\d?p", path.suffix.lower())
    stream = io.StringIO(_plain_touchstone(path, one_port=path.suffix.lower() in (".s1p", ".z1p")))
    if not has_ports_in_name and not re.search(r"(?i)^\[number of ports\]", stream.getvalue(), re.MULTILINE):
        raise InputError(f"{path}: a Touchstone file's name must end in .s1p, .s2p or the like")
    stream.name = path.name if has_ports_in_name else "version_2.ts"
    try:
        with warnings.catch_warnings(action="ignore"):
            file = Touchstone(stream)
    except Exception as error:  # scikit-rf has no error of its own for a damaged file.
        raise InputError(f"{path}: its rows do not fit its ports and keywords; is it cut short?") from error
    if not len(file.f):
        raise InputError(f"{path}: it holds no frequencies")
    if file.frequency_nb not in (None, len(file.f)):
        raise InputError(f"{path}: it announces {file.frequency_nb} frequencies and holds {len(file.f)}")
    if not 1 <= port <= file.rank:
        raise InputError(f"{path}: it has no port {port}, only {file.rank}")
    sweep, references = file.s[:, port - 1, port - 1], file.z0[:, port - 1]
    if not np.allclose(references, references[0].real) or references[0].real <= 0:
        raise InputError(f"{path}: its reference impedance is not one resistance; export it for 50 ohm")
    if not (abs(sweep) < 1e3).all():
        raise InputError(f"{path}: these are no reflections; check the format that its # line names")
    return *_in_order(path, file.f, sweep), float(references[0].real)


def _in_order(path: Path, frequencies_hz: FloatArray, sweep: ComplexArray) -> tuple[FloatArray, ComplexArray]:
    """A sweep in segments repeats the frequency at which two meet."""
    rising_hz, firsts, places = np.unique(frequencies_hz, return_index=True, return_inverse=True)
    clashes_hz = frequencies_hz[abs(sweep - sweep[firsts][places]) > _MAX_REPEAT_ERROR]
    if clashes_hz.size:
        raise InputError(f"{path}: it has two different values at {clashes_hz[0] / 1e6:.10g} MHz")
    return rising_hz, sweep[firsts]


def _plain_touchstone(path: Path, one_port: bool) -> str:
    """Return the file as scikit-rf needs it, or say which line is wrong, which scikit-rf does not."""
    lines, has_options, is_version_2 = [], False, False
    for number, whole in enumerate(read_text(path, _MAX_BYTES).split("\n"), 1):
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
        if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?", word, re.ASCII):
            raise InputError(f"{place}: expected numbers with spaces between them, not {word[:40]!r}")
    if count and len(words) != count:
        raise InputError(f"{place}: expected a frequency and two numbers, but there are {len(words)} in all")
    return " ".join(words)
