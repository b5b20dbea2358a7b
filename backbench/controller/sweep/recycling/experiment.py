"""The experiment on an open bench: sound, choose the beams, and give each its turn until all are done."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import count

import numpy as np

from backbench.common.units import ComplexArray
from backbench.controller.air.books import Books
from backbench.controller.air.exchange import Air
from backbench.controller.bench.devices import Bench
from backbench.controller.config import Config
from backbench.controller.sounding import readings
from backbench.controller.sounding.bring_up import bring_up
from backbench.controller.sounding.coupling import measure_coupling
from backbench.controller.sounding.estimate import Estimate
from backbench.controller.sounding.probe import Probe
from backbench.controller.sounding.sounder import InvalidRoundError, Sounder
from backbench.controller.sweep.recycling import frames
from backbench.controller.sweep.recycling.beams import Span, choose_beams, harmless
from backbench.controller.sweep.recycling.contrast import ORDERS
from backbench.controller.sweep.recycling.records import (
    ARMS,
    STEPS,
    Beam,
    Ending,
    Listener,
    Prediction,
    Record,
    Skipped,
)
from backbench.controller.sweep.recycling.tally import Tally

_SOUNDING_TRIES = 3
_ORDER_STREAM = 101  # The simulator's own random streams have low numbers.
_CAUSES = {"unreadable": "saturated", "no sync": "out of sync", "too weak": "too weak to sound"}


class Experiment:
    """`emit` must pass each record on to `tally`, which decides when to stop."""

    def __init__(
        self, bench: Bench, config: Config, tally: Tally, emit: Callable[[Record], None], books: Books
    ) -> None:
        self._bench, self._tally, self._emit = bench, tally, emit
        self._air = Air(bench, _for_sounding(config), books)
        self._sounder = Sounder(self._air)
        self._ids = [tag.id for tag in config.tags]
        self._is_predicting = config.sounding.tag_to_tag
        self._rng = np.random.default_rng([config.seed, _ORDER_STREAM])
        self._forward: ComplexArray = np.zeros((len(self._ids), config.radio.tx_antennas), complex)
        self._zero_s = 0.0

    def run(self) -> Ending:
        """The time limit counts from the end of the first sounding and of the rest that follows it."""
        air = self._air
        with air.back_to_back():
            bring_up(air)
        self._bench.start_round(0)
        self._sound_first()
        for source in self._tally.start.sources:
            for record in self._aim(self._ids.index(source)):
                self._emit(record)
        air.rest()
        self._zero_s = air.now_s()
        ending = self._take_turns()
        air.rest()
        return ending

    def _take_turns(self) -> Ending:
        air, tally = self._air, self._tally
        for turn in count():
            if not (due := [beam for beam in tally.beams.values() if tally.progress(beam) < 1]):
                break
            # Each two turns use both orders, so whatever depends on the place in the frame cancels.
            if not turn % 2:
                orders = self._rng.permutation(ORDERS).tolist()
            for beam in due:
                if self._elapsed_s() + air.books.rest_left_s(air.now_s()) >= tally.start.time_limit_s:
                    return "time limit"
                air.rest()
                with air.back_to_back():
                    self._predict(beam)
                    self._measure(beam, orders[turn % 2])
        return "finished"

    def _elapsed_s(self) -> float:
        return max(self._air.now_s() - self._zero_s, 0.0)

    @property
    def _estimate(self) -> Estimate:
        assert self._sounder.knowledge.estimate is not None
        return self._sounder.knowledge.estimate

    def _sound_first(self) -> None:
        for tries_left in reversed(range(_SOUNDING_TRIES)):
            self._air.rest()
            try:
                with self._air.back_to_back():
                    self._sounder.sound()
                break
            except InvalidRoundError:
                if not tries_left:
                    raise
        self._note_channels()

    def _note_channels(self) -> None:
        """A tag whose harvester cannot be read still answers, and has a rating. Both ways may lose alike."""
        estimate = self._estimate
        for tag, cascade in self._sounder.cascades.items():
            if not estimate.causes[tag]:
                self._forward[tag] = estimate.h_forward[tag].conj()
            elif not self._forward[tag].any():
                self._forward[tag] = cascade.forward * np.sqrt(cascade.gain)

    def _aim(self, source: int) -> Iterator[Beam | Skipped]:
        air, ids, causes = self._air, self._ids, self._estimate.causes
        others = [tag for tag in range(len(ids)) if tag != source]
        reasons = {tag: _reason("listener", causes[tag] or "unpowered") for tag in others}
        spans = {tag: Span.of(air, tag) for tag in others if not causes[tag]}
        if not self._forward[source].any():
            reasons = dict.fromkeys(others, _reason("source", causes[source] or "too weak"))
        elif spans:
            for weights, listeners in choose_beams(air, self._forward, source, spans):
                yield self._describe(source, weights, listeners)
                reasons = {tag: reason for tag, reason in reasons.items() if tag not in listeners}
        for tag, reason in reasons.items():
            yield Skipped(source=ids[source], listener=ids[tag], reason=reason)

    def _describe(self, source: int, weights: ComplexArray, listeners: list[int]) -> Beam:
        air, lags_s, level = self._air, self._sounder.lags_s, self._air.boards[source].levels[-1]
        step_s, read_from_s, read_until_s = frames.timing(air.config, max(lags_s[tag] for tag in listeners))
        return Beam(
            beam=len(self._tally.beams),
            source=self._ids[source],
            weights=tuple((one.real, one.imag) for one in weights.tolist()),
            reflected=level.reflected,
            mean_reflection=level.mean_reflection,
            step_s=step_s,
            read_from_s=read_from_s,
            read_until_s=read_until_s,
            listeners=tuple(
                Listener(
                    tag=self._ids[tag],
                    lag_s=lags_s[tag],
                    floor_w=readings.least_readable_w(air.boards[tag]),
                    ceiling_w=air.config.tags[tag].harvester.ceiling_w,
                )
                for tag in listeners
            ),
        )

    def _weights(self, beam: Beam) -> ComplexArray:
        """A beam keeps its direction, and its power too unless the channels have moved it over a limit."""
        return harmless(self._air, self._forward, np.array([complex(*one) for one in beam.weights]))

    def _measure(self, beam: Beam, order: str) -> None:
        delimiter_beam, weights = self._sounder.delimiter_beam, self._weights(beam)
        for arm in self._rng.permutation(ARMS).tolist():
            for record in frames.measure(self._air, delimiter_beam, weights, beam, arm, order, self._zero_s):
                self._emit(record)

    def _predict(self, beam: Beam) -> None:
        """Sound as a run does, and apply the planner's `summed` model: psi(P + Q) - psi(P)."""
        with suppress(InvalidRoundError):  # The readings need no capture, so they can go on.
            self._sounder.renew(0.0)
        self._note_channels()
        source = self._ids.index(beam.source)
        incident_w = np.abs(self._forward @ self._weights(beam)) ** 2
        for tag, gain in self._sound_paths(source, [self._ids.index(one.tag) for one in beam.listeners]):
            recycled_w = beam.reflected * incident_w[source] * (gain or 0.0) ** 2
            curve = self._air.config.tags[tag].harvester
            without_w, with_w = curve.harvested_w([incident_w[tag], incident_w[tag] + recycled_w])
            self._emit(
                Prediction(
                    beam=beam.beam,
                    listener=self._ids[tag],
                    time_s=self._elapsed_s(),
                    path_gain=gain,
                    predicted_w=with_w - without_w,
                )
            )

    def _sound_paths(self, source: int, listeners: list[int]) -> Iterator[tuple[int, float | None]]:
        air, sounder, causes = self._air, self._sounder, self._estimate.causes
        if causes[source] or not self._is_predicting:
            return
        probes = {
            tag: Probe(float(np.linalg.norm(self._forward[tag])) ** 2, input_w, None)
            for tag in listeners
            if not causes[tag] and (input_w := sounder.knowledge.tracks[tag].input_w)
        }
        each_s = 4 * readings.reading_step_s(air.config, max(sounder.lags_s))
        for batch in readings.batches(list(probes), each_s, air.config, STEPS // 2):
            gains = measure_coupling(
                air, sounder.delimiter_beam, self._forward, probes, source, batch, sounder.lags_s
            )
            yield from gains.items()


def _for_sounding(config: Config) -> Config:
    """Paths between tags are sounded here, beam by beam, and a dead tag must not hold up the others."""
    sounding = config.sounding.model_copy(update={"tag_to_tag": False})
    plan = config.plan.model_copy(update={"serve": "most"})
    return config.model_copy(update={"sounding": sounding, "plan": plan})


def _reason(role: str, cause: str) -> str:
    return f"{role} {_CAUSES.get(cause, cause)}"
