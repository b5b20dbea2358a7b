"""Beams that light a source as strongly as they can, while its listeners stay where they can be read."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from backbench.common.units import ComplexArray, FloatArray, from_db, from_dbm
from backbench.controller.air.exchange import Air
from backbench.controller.sounding import readings

_ROOM_DB = 3.0  # for fading, and for the change itself
_MIXES = np.outer((0.25, 0.5, 1.0, 2.0), np.exp(2j * np.pi * np.arange(8) / 8)).ravel()


@dataclass(frozen=True)
class Span:
    """The inputs between which a tag's reading follows its input."""

    low_w: float
    high_w: float

    @classmethod
    def of(cls, air: Air, tag: int) -> Span:
        curve, board = air.config.tags[tag].harvester, air.boards[tag]
        top_w = min(curve.ceiling_w, board.adc_full_scale_w)
        low_w = readings.input_for_w(curve, readings.least_readable_w(board))
        high_w = readings.input_for_w(curve, 0.9 * top_w)
        room = min(from_db(_ROOM_DB), max(high_w / low_w, 1.0) ** (1 / 3))
        return cls(low_w * room, high_w / room)


def harmless(air: Air, forward: ComplexArray, beam: ComplexArray) -> ComplexArray:
    """Scale a beam down to the limits and to every tag's rating. Tag n receives |forward[n] @ beam|^2."""
    beam = air.front_end.beam_limits.fit(beam)
    return np.asarray(beam / np.sqrt(max(1.0, float(_rating_loads(air, forward, beam).max()))))


def choose_beams(
    air: Air, forward: ComplexArray, source: int, spans: Mapping[int, Span]
) -> Iterator[tuple[ComplexArray, list[int]]]:
    """Yield as few beams as will do, each with its listeners. A tag that none can power is left out."""
    limits, tags = air.front_end.beam_limits, np.array(list(spans), int)
    beams = np.array([limits.strongest(one) for one in _directions(forward, source, tags)])
    beams /= np.sqrt(np.maximum(_rating_loads(air, forward, beams).max(axis=1), 1))[:, None]
    at_tags_w = np.maximum(np.abs(beams @ forward[tags].T) ** 2, 1e-30)
    at_source_w = np.abs(beams @ forward[source]) ** 2
    highs_w = np.array([span.high_w for span in spans.values()])
    # A tag that no beam lifts clear of its threshold gets about the most that it can have.
    lows_w = np.minimum([span.low_w for span in spans.values()], 0.9 * at_tags_w.max(axis=0))
    left = at_tags_w.max(axis=0) * from_db(_ROOM_DB) >= [span.low_w for span in spans.values()]
    while left.any():
        # Each beam is tried at each power that puts one tag at the top of its span.
        tops, bottoms = np.minimum(highs_w / at_tags_w, 1.0)[:, left], (lows_w / at_tags_w)[:, left]
        bottoms = np.minimum(bottoms, (highs_w / at_tags_w)[:, left])
        fits = (bottoms[:, None, :] <= tops[:, :, None]) & (tops[:, :, None] <= tops[:, None, :])
        counts = fits.sum(axis=2)
        lit_w = np.where(counts == counts.max(), at_source_w[:, None] * tops, -1.0)
        best, top = np.unravel_index(lit_w.argmax(), lit_w.shape)
        served = np.flatnonzero(left)[fits[best, top]]
        left[served] = False
        yield beams[best] * np.sqrt(tops[best, top]), tags[served].tolist()


def _rating_loads(air: Air, forward: ComplexArray, beams: ComplexArray) -> FloatArray:
    rated_w = from_dbm(np.array([tag.max_input_dbm - _ROOM_DB for tag in air.config.tags]))
    return np.asarray(np.abs(beams @ forward.T) ** 2 / rated_w)


def _directions(forward: ComplexArray, source: int, listeners: np.typing.ArrayLike) -> ComplexArray:
    """Return beams matched to the source, to each listener, and to mixes of the two."""
    norms = np.linalg.norm(forward, axis=1, keepdims=True)
    matched = forward.conj() / np.maximum(norms, 1e-300)
    own, others = matched[source], matched[np.asarray(listeners)]
    mixed = own + _MIXES[:, None, None] * others
    found = np.vstack([own, others, mixed.reshape(-1, own.size)])
    found = found[np.linalg.norm(found, axis=1) > 1e-6]
    # Under a limit on each antenna, equal amplitudes deliver the most.
    return np.vstack([found, np.exp(1j * np.angle(found[: len(others) + 1]))])
