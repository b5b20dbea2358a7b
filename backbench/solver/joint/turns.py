"""The directions in which one Newton step may turn each slot's beam."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from backbench.common.units import ComplexArray
from backbench.solver.joint.model import EIRP, FIRST_TERM, Model, State

FEW_ANTENNAS = 16
_CLOSE = 0.15  # in nepers; a limit further away gets no direction of its own


def _across(direction: ComplexArray) -> ComplexArray:
    """Return orthonormal columns at right angles to each direction, from a Householder reflection."""
    mirror = direction.copy()
    mirror[:, 0] += np.exp(1j * np.angle(direction[:, 0]))
    scaled = mirror[:, 1:].conj() / np.abs(mirror[:, :1])
    return np.asarray(np.eye(direction.shape[1])[:, 1:] - mirror[:, :, None] * scaled[:, None, :])


def _towards(direction: ComplexArray, rows: ComplexArray) -> ComplexArray:
    """Return orthonormal columns at right angles to one direction, which with it span the rows' beams."""
    if len(rows) >= len(direction) - 1:
        return np.asarray(_across(direction[None])[0])
    return np.asarray(np.linalg.qr(np.column_stack([direction, rows.conj().T]))[0][:, 1:])


def turns(model: Model, state: State) -> ComplexArray:
    """Return slots x antennas x turns, where a slot with fewer turns than another has columns of zeros.

    A Newton step lies in the span of the channels and limits that bear on its slot. In a large array that
    is a small part of all directions.
    """
    point = state.point
    if model.problem.antenna_count <= FEW_ANTENNAS:
        return _across(point.direction)
    is_close = state.constraints[:-2].reshape(model.count, -1) < _CLOSE
    bears = np.zeros(state.term_w.shape, bool)
    bears[:, : model.count] = point.on[:, : model.count] | np.eye(model.count, dtype=bool)
    bears[:, model.limits] = is_close[:, FIRST_TERM:][:, model.limits]
    bears[:, model.antennas] = is_close[:, EIRP, None]
    spans = [_towards(beam, model.rows[rows]) for beam, rows in zip(point.direction, bears, strict=True)]
    padded = np.zeros((*point.direction.shape, max(span.shape[1] for span in spans)), complex)
    for slot, span in enumerate(spans):
        padded[slot, :, : span.shape[1]] = span
    return padded


def alike_slots(across: ComplexArray) -> list[tuple[slice, int]]:
    """Return runs of slots, with the turns that each needs, so that a wide slot does not slow the others."""
    if across.shape[2] < FEW_ANTENNAS:
        return [(slice(None), across.shape[2])]
    counts = across.any(axis=1).sum(axis=1)
    is_wide = counts >= FEW_ANTENNAS
    edges = [0, *(np.flatnonzero(np.diff(is_wide)) + 1), len(counts)]
    return [(slice(first, last), int(counts[first:last].max())) for first, last in pairwise(edges)]
