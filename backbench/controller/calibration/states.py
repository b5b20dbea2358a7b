"""A switch's states as a network analyser saw them: each one's reflection, and the RC of each pair."""

from __future__ import annotations

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from backbench.common.errors import InputError
from backbench.common.touchstone import read_touchstone
from backbench.common.units import ComplexArray, FloatArray

_COMMON_OHM = 50.0
_MAX_PASSIVE = 1.05
_MAX_DOUBT = 0.01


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
    frequencies_hz, s, z0 = read_touchstone(path)
    if not 1 <= port <= s.shape[1]:
        raise InputError(f"{path}: it has no port {port}, only {s.shape[1]}")
    references = z0[:, port - 1]
    if not np.allclose(references, references[0].real) or references[0].real <= 0:
        raise InputError(f"{path}: its reference impedance is not one resistance; export it for 50 ohm")
    return frequencies_hz, s[:, port - 1, port - 1], float(references[0].real)
