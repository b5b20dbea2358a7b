"""One frame's whole life: push the schedules, transmit, capture, wait for the tags and read them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import numpy as np

from backbench.common.errors import BenchError, InputError
from backbench.common.units import ComplexArray
from backbench.controller.air.books import Books
from backbench.controller.air.finder import extract_frame, is_clipped
from backbench.controller.air.frame import Frame, Link, Window
from backbench.controller.air.front_end import FrontEnd
from backbench.controller.bench.devices import Bench
from backbench.controller.config import Config
from backbench.controller.config.keys import CAPTURED_FRAMES
from backbench.controller.config.levels import as_measured
from backbench.drivers.filters import soften_edges
from backbench.drivers.radio import BurstRadio, Capture, RecordingRadio
from backbench.firmware_interface.air_format import DELIMITER_S, TIME_ZERO_S
from backbench.firmware_interface.link import TagError
from backbench.firmware_interface.messages import Header, Identity, Meter, Schedule, TagSlot, TagState

MAX_CLOCK_ERROR = 0.04
_LEASE_S = 10.0
_POLLS = 4
_MOST_LISTENED_SAMPLES = 2**20
_SYNC_JITTER_S = 15e-6


@dataclass(frozen=True)
class Exchange:
    frame: Frame
    frame_samples: int
    schedules: list[Schedule]
    states: list[TagState]
    meters: list[list[Meter]]  # empty for a tag that did not complete a frame
    capture: Capture | None
    received: ComplexArray | None  # None when nothing was captured, or no frame was found in it
    is_clipped: bool

    @property
    def is_overflowed(self) -> bool:
        return self.capture is not None and self.capture.overflowed

    def is_in_step(self, tag: int) -> bool:
        """Say whether a tag heard two delimiters, and took nothing else for one."""
        return bool(self.states[tag].frame_ticks) and not self.states[tag].cut_frames


class Air:
    """Sends frames, books all that they radiate, and keeps what it has learnt of the tags' clocks."""

    def __init__(self, bench: Bench, config: Config, books: Books | None = None) -> None:
        self.config = config
        self.front_end = FrontEnd(bench.radio, config)
        self.boards = [as_measured(*pair) for pair in zip(bench.fleet.identities, config.tags, strict=True)]
        _check_tones(self.boards, config)
        self.clock_ratios = [1.0] * len(self.boards)
        self.clock_spans_s = [0.0] * len(self.boards)  # the frame that each ratio was timed over
        self.schedule_id = 0
        self.books = books or Books()
        self.now_s = bench.now_s
        self._bench = bench
        self._may_rest = True

    @property
    def on_air_s(self) -> float:
        return self.books.total.seconds

    @property
    def radiated_j(self) -> float:
        return self.books.total.joules

    def rest(self) -> None:
        """Stay silent until the time on air so far is within `limits.duty_cycle`."""
        if (wait_s := self.books.rest_left_s(self.now_s())) > 0:
            self._bench.sleep(wait_s)
            self.books.owe(self.now_s(), 0.0)

    @contextmanager
    def back_to_back(self) -> Iterator[None]:
        """Put off any rest until after this block, so that no channel goes stale between its frames."""
        could_rest, self._may_rest = self._may_rest, False
        try:
            yield
        finally:
            self._may_rest = could_rest

    def new_frame(self, delimiter_beam: ComplexArray) -> Frame:
        return Frame(delimiter_beam, len(self.boards), self.config.air.guard_s)

    def exchange(self, frame: Frame, *, capture: bool, meter: bool, frames: int = 1) -> Exchange:
        """Send a frame, and capture and meter that many of its repeats.

        The radio is silent before and after, so no frame is ever sent under mixed schedules.
        """
        sample_rate_hz, offset_hz = self.config.radio.sample_rate_hz, self.config.air.carrier_offset_hz
        # Hard edges would ring over the limits in the radio's filters.
        sent = soften_edges(frame.samples(sample_rate_hz, offset_hz), offset_hz / sample_rate_hz)
        counts = self.front_end.to_counts(sent)
        frame_samples = counts.shape[1]
        if self._may_rest:
            self.rest()
        self.schedule_id = self.schedule_id % 255 + 1
        schedules = [self._schedule(index, frame, frames) for index in range(len(self.boards))]
        self._bench.fleet.push(schedules)
        # A tag times its clock between two delimiters, and a capture starts anywhere.
        passes = frames if meter and not capture else max(frames, CAPTURED_FRAMES)
        if isinstance(self._bench.radio, BurstRadio):
            captured, states = self._burst(self._bench.radio, frame, counts, passes, capture)
        else:
            captured, states = self._repeat(frame, counts, passes if capture else 0, frames if meter else 0)
        self._learn_clocks(states, frame_samples / sample_rate_hz)

        complete = [meter and state.metered_frames > 0 for state in states]
        to_read = [
            one if done else replace(one, slots=()) for one, done in zip(schedules, complete, strict=True)
        ]
        meters = self._bench.fleet.read_meters(to_read)
        if captured is None:
            return Exchange(frame, frame_samples, schedules, states, meters, None, None, False)
        scale = self.front_end.rx_root_w_per_count
        received = extract_frame(captured.counts, scale, frame_samples, sample_rate_hz, offset_hz)
        clipped = is_clipped(captured.counts)
        return Exchange(frame, frame_samples, schedules, states, meters, captured, received, clipped)

    def second_copy(self, exchange: Exchange) -> ComplexArray | None:
        """Return the other repeat of the frame that was received, before the gain next changes."""
        if exchange.capture is None:
            return None
        counts, scale = exchange.capture.counts, self.front_end.rx_root_w_per_count
        rate_hz, offset_hz = self.config.radio.sample_rate_hz, self.config.air.carrier_offset_hz
        return extract_frame(counts, scale, exchange.frame_samples, rate_hz, offset_hz, spliced=True)

    def listen(self, duration_s: float) -> ComplexArray:
        """Return receivers x samples of square-root watts, while nothing is sent. A fast radio gives less."""
        duration_s = min(duration_s, self.config.longest_frame_s)
        samples = min(round(duration_s * self.config.radio.sample_rate_hz), _MOST_LISTENED_SAMPLES)
        scale = self.front_end.rx_root_w_per_count.astype(np.float32)[:, None]
        return np.asarray(self._bench.radio.capture(samples).counts * scale)

    def tick_rate_hz(self, index: int) -> float:
        return self.boards[index].clock_hz * self.clock_ratios[index]

    def tones_hz(self, index: int, header: Header) -> tuple[float, float]:
        """Return the tones that a tag really sends, with its whole ticks and its clock's error."""
        half_rate_hz = self.tick_rate_hz(index) / 2
        return half_rate_hz / header.tone0_half_period_ticks, half_rate_hz / header.tone1_half_period_ticks

    def _burst(
        self, radio: BurstRadio, frame: Frame, counts: ComplexArray, passes: int, capture: bool
    ) -> tuple[Capture | None, list[TagState]]:
        start_s = self.now_s()
        try:
            captured = radio.burst(counts, passes, capture=capture)
        finally:
            self._book(frame, start_s, passes * counts.shape[1] / self.config.radio.sample_rate_hz)
        return captured, self._states()

    def _repeat(
        self, frame: Frame, counts: ComplexArray, captured_frames: int, metered_frames: int
    ) -> tuple[Capture | None, list[TagState]]:
        """The radio repeats the frame until it is told to stop, so all that can wait comes after that."""
        radio, samples = self._bench.radio, captured_frames * counts.shape[1]
        start_s, fetch, captured = None, None, None
        try:
            radio.transmit(counts)
            start_s = self.now_s()
            if not samples:
                self._bench.sleep(_busy_s(frame, metered_frames))
            elif isinstance(radio, RecordingRadio):
                fetch = radio.record(samples)
            else:
                captured = radio.capture(samples)
            states = self._await_tags(frame.length_s, metered_frames)
        except BaseException:
            with suppress(BenchError):
                self._silence(frame, start_s)
            raise
        self._silence(frame, start_s)
        return fetch() if fetch else captured, states

    def _silence(self, frame: Frame, start_s: float | None) -> None:
        end_s = self.now_s()
        try:
            self._bench.radio.silence()
        finally:
            if start_s is not None:
                self._book(frame, start_s, max(end_s - start_s, 0.0))

    def _book(self, frame: Frame, start_s: float, duration_s: float) -> None:
        radiated_j = frame.radiated_in_j(duration_s, self.config.radio.sample_rate_hz)
        self.books.add(start_s, duration_s, radiated_j, self.config.limits.duty_cycle)

    def _await_tags(self, frame_s: float, metered_frames: int) -> list[TagState]:
        for poll in range(_POLLS):
            if poll:
                self._bench.sleep(frame_s / 2)
            states = self._states()
            if all(_has_finished(state, metered_frames) for state in states):
                break
        return states

    def _states(self) -> list[TagState]:
        states = self._bench.fleet.states()
        for state, link in zip(states, self._bench.fleet.links, strict=True):
            if state.schedule_id != self.schedule_id:
                raise TagError(f"{link.name}: it lost its schedule during a frame; it may have been reset")
        return states

    def _learn_clocks(self, states: list[TagState], frame_s: float) -> None:
        for index, (state, board) in enumerate(zip(states, self.boards, strict=True)):
            ratio = state.frame_ticks / frame_s / board.clock_hz
            # A missed or false delimiter gives a ratio far from 1.
            if abs(ratio - 1) >= MAX_CLOCK_ERROR:
                continue
            # A short frame times the clock coarsely, so it counts only if it shows a real change.
            has_changed = abs(ratio - self.clock_ratios[index]) * frame_s > _SYNC_JITTER_S
            if has_changed or frame_s >= self.clock_spans_s[index]:
                self.clock_ratios[index], self.clock_spans_s[index] = ratio, frame_s

    def _schedule(self, index: int, frame: Frame, frames: int) -> Schedule:
        air, rate_hz = self.config.air, self.tick_rate_hz(index)
        link = frame.links.get(index) or Link(air.top_bit_rate_bps, air.least_payload_bytes)

        def slot(window: Window) -> TagSlot:
            start, end = (
                round((time_s - TIME_ZERO_S) * rate_hz) for time_s in (window.start_s, window.end_s)
            )
            return TagSlot(start, end, window.mode, window.level)

        header = Header(
            schedule_id=self.schedule_id,
            slot_count=len(frame.windows[index]),
            metered_frames=frames,
            payload_bytes=link.payload_bytes,
            tone0_half_period_ticks=round(rate_hz / 2 / air.tone0_hz),
            tone1_half_period_ticks=round(rate_hz / 2 / air.tone1_hz),
            bit_ticks=round(rate_hz / link.bit_rate_bps),
            lease_ms=min(round(1e3 * (_LEASE_S + (frames + 3) * frame.length_s)), np.iinfo(np.uint16).max),
        )
        if header.bit_ticks > np.iinfo(np.uint16).max:
            raise TagError(f"tag {self.config.tags[index].label}: its clock is too fast for air.bit_rate_bps")
        return Schedule(header, tuple(map(slot, frame.windows[index])))


def _has_finished(state: TagState, metered_frames: int) -> bool:
    return state.metered_frames >= metered_frames if metered_frames else state.frame_ticks > 0


def _busy_s(frame: Frame, metered_frames: int) -> float:
    """Return when the tags should have metered their last window, or have heard a second delimiter."""
    if not metered_frames:
        return frame.length_s + DELIMITER_S
    ends_s = [window.end_s for windows in frame.windows for window in windows]
    return (metered_frames - 1) * frame.length_s + max(ends_s, default=DELIMITER_S)


def _check_tones(boards: list[Identity], config: Config) -> None:
    lowest_hz = min(config.air.tone0_hz, config.air.tone1_hz)
    for board, tag in zip(boards, config.tags, strict=True):
        if lowest_hz < (needed_hz := board.min_tone_hz * (1 + MAX_CLOCK_ERROR)):
            needs = f"air.tone0_hz and air.tone1_hz of at least {needed_hz:.0f}"
            raise InputError(f"tag {tag.label}: its {board.front_end} front end needs {needs}")
