"""The probe frame: each tag's forward gain, which the cascade alone cannot give, from its own readings."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from backbench.common.units import ComplexArray, FloatArray, from_db, from_dbm
from backbench.controller.air.exchange import Air
from backbench.controller.sounding import readings
from backbench.controller.sounding.pilot import Cascade
from backbench.controller.sounding.readings import Reading
from backbench.controller.sounding.transmitter import Transmitter

_RUNGS = 4
_RUNG_DB = 4.0
_TRIES = 3


@dataclass(frozen=True)
class Probe:
    forward_gain: float  # power at the tag for each watt on its matched beam
    input_w: float  # a level at which its curve can be inverted
    curve_error_db: float | None


@dataclass
class _Search:
    """Looks for a power at which one tag's reading is neither dead nor saturated."""

    direction: ComplexArray
    most_w: float
    ladder_w: FloatArray
    lag_s: float
    taken: list[tuple[float, Reading]] = field(default_factory=list)
    is_open: bool = True

    @property
    def best(self) -> tuple[float, float] | None:
        """The highest power with a usable reading, where the ADC errs least, and the input that it gave."""
        return max(((sent_w, one.input_w) for sent_w, one in self.taken if one.input_w), default=None)

    def next_ladder(self) -> bool:
        high_w = min((sent_w for sent_w, one in self.taken if one.is_high), default=None)
        low_w = max((sent_w for sent_w, one in self.taken if not one.is_high), default=None)
        if high_w and low_w:
            self.ladder_w = np.geomspace(low_w, high_w, _RUNGS + 2)[1:-1]
        elif high_w:
            self.ladder_w = _ladder(high_w / from_db(_RUNG_DB))
        elif low_w:
            self.ladder_w = _ladder(min(self.most_w, low_w * from_db(2 * _RUNG_DB)))
        return self.best is None and (high_w is not None or (low_w or 0) < self.most_w * 0.999)


def _ladder(top_w: float) -> FloatArray:
    return np.asarray(top_w * from_db(-_RUNG_DB * np.arange(_RUNGS)[::-1]))


def probe_tags(
    air: Air,
    delimiter_beam: ComplexArray,
    cascades: dict[int, Cascade],
    lags_s: Sequence[float] | None = None,
    guesses: Mapping[int, float] | None = None,
    transmitter: Transmitter | None = None,
) -> dict[int, Probe | str]:
    """Return each tag's probe, or the reason why it has none.

    A tag with a guess at its forward gain is read once, near the level at which it works.
    """
    config, searches = air.config, {}
    for tag, cascade in cascades.items():
        most_w, harmless_w = _most_w(air, tag, cascade)
        if guess := (guesses or {}).get(tag):
            ladder_w = np.array([min(most_w, _working_input_w(air, tag) / guess)])
        else:
            ladder_w = _ladder(harmless_w)
        searches[tag] = _Search(cascade.forward.conj(), most_w, ladder_w, lags_s[tag] if lags_s else 0.0)
    for _ in range(_TRIES):
        unread = {tag: one for tag, one in searches.items() if one.is_open}
        each_s = [one.ladder_w.size * readings.reading_step_s(config, one.lag_s) for one in unread.values()]
        for batch in readings.batches(list(unread), max(each_s, default=1.0), config):
            _climb(air, delimiter_beam, {tag: searches[tag] for tag in batch})
        for search in unread.values():
            search.is_open = search.next_ladder()
    return {tag: _conclude(search, air, tag, transmitter) for tag, search in searches.items()}


def charging_beams(
    air: Air, cascades: Mapping[int, Cascade]
) -> tuple[dict[int, ComplexArray], dict[int, ComplexArray]]:
    """Return for each tag a beam that should power it well, and the strongest that should do it no harm."""
    modest, strongest = {}, {}
    for tag, cascade in cascades.items():
        harmless_w = _most_w(air, tag, cascade)[1]
        modest_w = min(harmless_w, 2 * _working_input_w(air, tag) / cascade.gain)
        modest[tag], strongest[tag] = (cascade.forward.conj() * np.sqrt(w) for w in (modest_w, harmless_w))
    return modest, strongest


def _most_w(air: Air, tag: int, cascade: Cascade) -> tuple[float, float]:
    """Return the most that the limits allow on a tag's beam, and the most to begin with."""
    most_w = float(np.linalg.norm(air.front_end.beam_limits.strongest(cascade.forward.conj())) ** 2)
    # Until the tag has answered, the best guess is that both ways lose the same.
    return most_w, min(most_w, from_dbm(air.config.tags[tag].max_input_dbm - 3) / cascade.gain)


def _working_input_w(air: Air, tag: int) -> float:
    """Return an input that would feed the tag twice over, and that can be read even if it is a rung off."""
    settings, board = air.config.tags[tag], air.boards[tag]
    curve = settings.harvester
    output_w = min(2 * settings.backscatter_power_w, min(curve.ceiling_w, board.adc_full_scale_w) / 3)
    lowest_w = readings.input_for_w(curve, readings.least_readable_w(board)) * from_db(_RUNG_DB)
    return min(max(readings.input_for_w(curve, output_w), lowest_w), from_dbm(settings.max_input_dbm - 3))


def _climb(air: Air, delimiter_beam: ComplexArray, searches: dict[int, _Search]) -> None:
    frame = air.new_frame(delimiter_beam)
    for tag, search in searches.items():
        for sent_w in search.ladder_w:
            readings.add_reading(frame, search.direction * np.sqrt(sent_w), tag, air.config, search.lag_s)
    meters = readings.take(air, frame)
    for tag, search in searches.items():
        curve = air.config.tags[tag].harvester
        taken = readings.read_all(meters[tag], air.boards[tag], curve, air.config, search.lag_s)
        search.taken += zip(search.ladder_w.tolist(), taken, strict=False)


def _conclude(search: _Search, air: Air, tag: int, transmitter: Transmitter | None) -> Probe | str:
    if not search.taken:
        return "no sync"
    if search.best is None:
        return "unreadable" if any(one.is_high for _, one in search.taken) else "unpowered"
    sent_w, input_w = search.best
    levels_w, taken = zip(*search.taken, strict=True)
    # The curve is judged by what the antennas really sent, so that it is not blamed for the transmitter.
    really_w = np.array([_really_sent_w(search.direction, one_w, transmitter) for one_w in levels_w])
    inputs_w = input_w * really_w / really_w[levels_w.index(sent_w)]
    leaked_w = search.direction.size * transmitter.oscillator_w if transmitter else 0.0
    ripples = np.sqrt(leaked_w / really_w)
    error_db = readings.curve_error_db(taken, inputs_w, air.config.tags[tag].harvester, ripples)
    return Probe(input_w / sent_w, input_w, error_db)


def _really_sent_w(direction: ComplexArray, asked_w: float, transmitter: Transmitter | None) -> float:
    if transmitter is None:
        return asked_w
    return float(abs(np.vdot(direction, transmitter.amplified(direction * np.sqrt(asked_w))))) ** 2
