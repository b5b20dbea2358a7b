"""One frame's whole life: push the schedules, transmit, capture, wait for the tags and read them."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from backbench.common.errors import BenchError, InputError
from backbench.common.units import ComplexArray
from backbench.controller.air.finder import extract_frame, is_clipped
from backbench.controller.air.frame import Frame, Window
from backbench.controller.air.front_end import FrontEnd
from backbench.controller.bench.devices import Bench
from backbench.controller.config import Config, TagSettings
from backbench.controller.config.keys import CAPTURED_FRAMES
from backbench.drivers.radio import Capture
from backbench.firmware_interface.air_format import TIME_ZERO_S
from backbench.firmware_interface.link import TagError
from backbench.firmware_interface.messages import Header, Identity, Meter, Schedule, TagSlot, TagState

MAX_CLOCK_ERROR = 0.04
_LEASE_S = 10.0
_POLLS = 4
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
    """Sends frames, and keeps what it has learnt of the tags' clocks."""

    def __init__(self, bench: Bench, config: Config) -> None:
        self.config = config
        self.front_end = FrontEnd(bench.radio, config)
        self.boards = [_as_measured(*pair) for pair in zip(bench.fleet.identities, config.tags, strict=True)]
        self.clock_ratios = [1.0] * len(self.boards)
        self.clock_spans_s = [0.0] * len(self.boards)  # the frame that each ratio was timed over
        self.schedule_id = 0
        self.on_air_s = 0.0
        self.radiated_j = 0.0
        self._bench = bench

    def new_frame(self, delimiter_beam: ComplexArray) -> Frame:
        return Frame(delimiter_beam, len(self.boards), self.config.air.guard_s)

    def exchange(self, frame: Frame, *, capture: bool, meter: bool) -> Exchange:
        """The radio is silent before and after, so no frame is ever sent under mixed schedules."""
        sample_rate_hz, offset_hz = self.config.radio.sample_rate_hz, self.config.air.carrier_offset_hz
        sent = frame.samples(sample_rate_hz, offset_hz)
        frame_samples = sent.shape[1]
        self.schedule_id = self.schedule_id % 255 + 1
        schedules = [self._schedule(index, frame) for index in range(len(self.boards))]
        self._bench.fleet.push(schedules)
        captured, states = self._on_air(sent, capture, meter)
        self._learn_clocks(states, frame_samples / sample_rate_hz)
        passes = CAPTURED_FRAMES if capture else 1
        self.on_air_s += passes * frame.length_s
        self.radiated_j += passes * frame.radiated_j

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

    def tick_rate_hz(self, index: int) -> float:
        return self.boards[index].clock_hz * self.clock_ratios[index]

    def tones_hz(self, index: int, header: Header) -> tuple[float, float]:
        """Return the tones that a tag really sends, with its whole ticks and its clock's error."""
        half_rate_hz = self.tick_rate_hz(index) / 2
        return half_rate_hz / header.tone0_half_period_ticks, half_rate_hz / header.tone1_half_period_ticks

    def _on_air(
        self, sent: ComplexArray, capture: bool, meter: bool
    ) -> tuple[Capture | None, list[TagState]]:
        radio, frame_s = self._bench.radio, sent.shape[1] / self.config.radio.sample_rate_hz
        try:
            self.front_end.transmit(sent)
            captured = radio.capture(CAPTURED_FRAMES * sent.shape[1]) if capture else None
            if not capture:
                self._bench.sleep(frame_s)
            states = self._await_tags(frame_s, meter)
        except BaseException:
            with suppress(BenchError):
                radio.silence()
            raise
        radio.silence()
        return captured, states

    def _await_tags(self, frame_s: float, meter: bool) -> list[TagState]:
        for poll in range(_POLLS):
            if poll:
                self._bench.sleep(frame_s / 2)
            states = self._bench.fleet.states()
            for state, link in zip(states, self._bench.fleet.links, strict=True):
                if state.schedule_id != self.schedule_id:
                    raise TagError(
                        f"{link.name}: it lost its schedule during a frame; it may have been reset"
                    )
            if all(state.metered_frames if meter else state.frame_ticks for state in states):
                break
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

    def _schedule(self, index: int, frame: Frame) -> Schedule:
        air, rate_hz = self.config.air, self.tick_rate_hz(index)

        def slot(window: Window) -> TagSlot:
            start, end = (
                round((time_s - TIME_ZERO_S) * rate_hz) for time_s in (window.start_s, window.end_s)
            )
            return TagSlot(start, end, window.mode, window.level)

        header = Header(
            schedule_id=self.schedule_id,
            slot_count=len(frame.windows[index]),
            metered_frames=1,
            payload_bytes=air.payload_bytes,
            tone0_half_period_ticks=round(rate_hz / 2 / air.tone0_hz),
            tone1_half_period_ticks=round(rate_hz / 2 / air.tone1_hz),
            bit_ticks=round(rate_hz / air.bit_rate_bps),
            lease_ms=min(round(1e3 * (_LEASE_S + 4 * frame.length_s)), np.iinfo(np.uint16).max),
        )
        if header.bit_ticks > np.iinfo(np.uint16).max:
            raise TagError(f"tag {self.config.tags[index].label}: its clock is too fast for air.bit_rate_bps")
        return Schedule(header, tuple(map(slot, frame.windows[index])))


def _as_measured(identity: Identity, tag: TagSettings) -> Identity:
    """Put the config's measured values in place of those that the board reports."""
    if tag.rc_levels and len(tag.rc_levels) != len(identity.rc_levels):
        counts = f"{len(tag.rc_levels)} entries, but its board has {len(identity.rc_levels)} levels"
        raise InputError(f"tag {tag.label}: its rc_levels in the config has {counts}")
    return replace(
        identity, rc_levels=tag.rc_levels or identity.rc_levels, load_ohm=tag.load_ohm or identity.load_ohm
    )
