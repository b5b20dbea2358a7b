"""One round: renew what is known, solve, play the plan, and score it."""

from __future__ import annotations

import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from backbench.common.errors import InputError
from backbench.controller.air.books import Books, Spent
from backbench.controller.air.exchange import Air
from backbench.controller.bench.devices import Bench
from backbench.controller.config import Config
from backbench.controller.config.keys import CAPTURED_FRAMES
from backbench.controller.loop import logbook
from backbench.controller.loop.data_frame import Echo, data_frame, play
from backbench.controller.loop.health.blame import with_blame
from backbench.controller.loop.health.evidence import Evidence
from backbench.controller.loop.intent import Intent, adopt, decide, first_problem, require_tags
from backbench.controller.loop.learning import learn
from backbench.controller.loop.pace import most_frames
from backbench.controller.loop.posing import Situation
from backbench.controller.loop.scoring import SINR_ADVICE
from backbench.controller.loop.state import State, Tuning
from backbench.controller.sounding.bring_up import bring_up
from backbench.controller.sounding.pilot import Cascade
from backbench.controller.sounding.sounder import InvalidRoundError, Sounder
from backbench.controller.store.records import Captured, Round
from backbench.solver import InfeasibleError, Plan, Problem, Slot

_CLIP_STEP_DB = 3.0
_REHEARSAL_LISTENS = 4
OnCapture = Callable[[Captured], None]


@dataclass
class _Draft:
    """The round under way."""

    record: Round
    spent: dict[str, Spent] = field(default_factory=dict)
    wall_s: dict[str, float] = field(default_factory=dict)
    cascades: dict[int, Cascade] = field(default_factory=dict)
    intent: Intent | None = None
    miss: InfeasibleError | None = None  # why there is no plan


class Loop:
    """Creating it brings the bench up. `state` is that of the last stored round, if there is one."""

    def __init__(
        self, bench: Bench, config: Config, state: dict[str, Any] | None = None, books: Books | None = None
    ) -> None:
        self.air = Air(bench, config, books)
        self.method = config.plan.method  # A caller may change it between rounds.
        self._bench = bench
        self._config = config
        self._open: _Draft | None = None
        with self.air.back_to_back():
            bring_up(self.air)
        self.state = State.from_dict(state, config).taken_up(self.air) if state else State.first(self.air)

    def run_round(self, index: int, on_capture: OnCapture = lambda _: None) -> Round:
        with self._round(index) as draft:
            situation = self._renew(draft)
            intent = self._solve(draft, situation)
            echo = self._play(draft, intent, on_capture)
            self._score(draft, intent, echo)
        return draft.record

    def sound(self, index: int) -> Problem:
        """Begin a round by sounding every tag, and leave it open for `play_round`."""
        draft = self._begin(index)
        self.air.rest()  # for an earlier sounding of this round
        self.state = replace(self.state, knowledge=self.state.knowledge.doubting())
        with self.air.back_to_back():
            situation = self._renew(draft)
            try:
                require_tags(situation)
            except InfeasibleError as miss:
                record = with_blame(replace(draft.record, reason=str(miss)), self._gather(draft), miss)
                faults = (f"{kind}: {text}" for kind, text in (record.bench_faults or {}).items())
                text = "; ".join([record.reason or "", *faults])
                raise InfeasibleError(text, miss.tag, miss.constraint, np.inf, proved=False) from None
        return first_problem(situation)

    def rehearse(self, index: int) -> tuple[Round, Evidence]:
        """Sound every tag and plan, but send no data. Return the round, and what it showed of the bench."""
        self.state = replace(self.state, knowledge=self.state.knowledge.doubting())
        with self._round(index) as draft:
            # No lost packet can point to rare bursts here, so it listens for longer than a run does.
            for _ in range(_REHEARSAL_LISTENS):
                self.state = replace(self.state, watch=self.state.watch.listened(self.air))
            self._solve(draft, self._renew(draft))
        return draft.record, self._evidence(draft)

    def play_round(
        self, index: int, slots: Sequence[Slot], method: str, frames: int | None, on_capture: OnCapture
    ) -> Round:
        """Play slots that were planned elsewhere, on the channels as they were last sounded."""
        most = most_frames(self._config, self._config.air.frame_s)
        if frames is not None and not (isinstance(frames, int) and CAPTURED_FRAMES <= frames <= most):
            raise InputError(
                f"frames: the radio's buffer holds {CAPTURED_FRAMES} to {most}, got {frames!r:.40}"
            )
        if is_known := self.state.knowledge.is_recent(self.air.now_s()):
            adopt(self._situation(), slots, method)  # Slots that are refused must not open a round.
        with self._round(index) as draft:
            situation = self._note_estimate(draft) if is_known else self._renew(draft)
            intent = draft.intent = adopt(situation, slots, method)
            # Such slots may be far from any plan, so their errors say nothing about the room.
            self._score(draft, intent, self._play(draft, intent, on_capture, frames), learning=False)
        return draft.record

    def rest(self) -> None:
        """Wait for as long as `limits.duty_cycle` asks. The next round would do so itself."""
        self.air.rest()

    def abandon(self) -> None:
        """Leave what an unfinished round has radiated in the books, for the next one to carry."""
        if self._open:
            self.air.books.give_back(sum(self._open.spent.values(), Spent()))
        self._open = None

    def _renew(self, draft: _Draft) -> Situation:
        sounder = Sounder(self.air, self.state.knowledge)
        ahead_s = self._frames(self._config.air.frame_s) * self._config.air.frame_s / 2
        try:
            with self._stage(draft, "sound", booked_as="sounding"):
                sounder.renew(ahead_s)
        finally:
            self.state = replace(self.state, knowledge=sounder.knowledge)
            draft.cascades = sounder.cascades
        return self._note_estimate(draft)

    def _solve(self, draft: _Draft, situation: Situation) -> Intent:
        warm_start = Plan.from_dict(self.state.plan) if self.state.plan else None
        with self._stage(draft, "plan"):
            try:
                intent = decide(situation, self.method, warm_start)
            except InfeasibleError:
                problem = first_problem(situation, self.method).to_dict()
                draft.record = replace(draft.record, problem=problem, margin_db=situation.margin_db)
                raise
        self.state, draft.intent = replace(self.state, plan=intent.plan.to_dict()), intent
        return intent

    def _play(self, draft: _Draft, intent: Intent, on_capture: OnCapture, frames: int | None = None) -> Echo:
        air, sounder = self.air, Sounder(self.air, self.state.knowledge)
        with self._stage(draft, "send", booked_as="data"):
            frame = data_frame(air, sounder.delimiter_beam, intent.plan, intent.links, sounder.lags_s)
            frames = min(frames or self._frames(frame.length_s), most_frames(self._config, frame.length_s))
            echo = play(air, intent.plan, frame, frames)
        if captured := logbook.captured(draft.record.round, air, echo):
            on_capture(captured)
        return echo

    def _score(self, draft: _Draft, intent: Intent, echo: Echo, *, learning: bool = True) -> None:
        air, state, data = self.air, self.state, draft.spent["data"]
        with self._stage(draft, "decode"):
            record = logbook.with_intent(draft.record, self._config, intent, echo, data)
            if echo.heard is None:
                draft.record = logbook.spoilt(record, echo)
                self.state = replace(state, knowledge=state.knowledge.doubting(), pace=state.pace.shortened())
                if echo.exchange.is_clipped:
                    air.front_end.set_rx_gain(air.front_end.rx_gain_db - _CLIP_STEP_DB)
                return
            draft.record, ledgers_j = logbook.with_echo(record, air, intent, echo, state.ledgers_j)
            state = replace(state, ledgers_j=ledgers_j)
            at_s = air.now_s() - data.seconds / 2
            self.state = (
                learn(state, self._config, intent, echo, draft.record.tags, at_s) if learning else state
            )

    def _gather(self, draft: _Draft) -> Evidence:
        """Look into what went wrong. It comes after the data frames, so that it ages no channel."""
        sounder = Sounder(self.air, self.state.knowledge)
        with self._stage(draft, "check", booked_as="sounding"):
            if not draft.cascades and draft.intent is None:
                sounder.check_transmitter()  # A sounding that fails does not get that far.
            watch = self.state.watch.after(self.air, sounder, draft.record)
        self.state = replace(self.state, knowledge=sounder.knowledge, watch=watch)
        return self._evidence(draft)

    def _evidence(self, draft: _Draft) -> Evidence:
        state = self.state
        situation = self._situation() if state.knowledge.estimate else None
        return Evidence(
            self.air, state.watch, state.knowledge.transmitter, situation, draft.intent, draft.cascades
        )

    def _situation(self) -> Situation:
        state, air = self.state, self.air
        assert state.knowledge.estimate is not None
        limits, margin_db = air.front_end.beam_limits, state.pace.margin_db(self._config)
        return Situation(self._config, state.knowledge.estimate, limits, air.boards, state.losses, margin_db)

    def _note_estimate(self, draft: _Draft) -> Situation:
        draft.record = logbook.with_knowledge(draft.record, self.air, self.state.knowledge)
        return self._situation()

    def _frames(self, frame_s: float) -> int:
        slowest_s = max(track.lag_s or 0.0 for track in self.state.knowledge.tracks)
        return self.state.pace.frames(self._config, frame_s, slowest_s)

    def _begin(self, index: int) -> _Draft:
        if self._open and self._open.record.round == index:
            return self._open  # A rest now would let its sounding go stale.
        self.abandon()
        self._bench.start_round(index)
        if self.state.ended_s is not None:
            self._bench.catch_up(self.state.ended_s)
        self.air.rest()
        # Another loop may have had the radio since this one's last round.
        self.air.front_end.set_rx_gain(self.air.front_end.rx_gain_db)
        record = logbook.blank(index, self.air.now_s(), self._config)
        self._open = _Draft(record, {"bring_up": self.air.books.take()})
        return self._open

    @contextmanager
    def _round(self, index: int) -> Iterator[_Draft]:
        """However a round ends, the bench is then judged by it, and what it radiated counts."""
        draft = self._begin(index)
        try:
            with self.air.back_to_back():
                with self._outcome(draft):
                    yield draft
                draft.record = with_blame(draft.record, self._gather(draft), draft.miss)
        except BaseException:
            self.abandon()
            raise
        self._close(draft)

    @contextmanager
    def _outcome(self, draft: _Draft) -> Iterator[None]:
        """A round without a plan or without good samples is still a round."""
        try:
            yield
        except InvalidRoundError as error:
            draft.record = replace(draft.record, status="invalid", reason=str(error))
        except InfeasibleError as error:
            scale = "; joules are per second of frame" if re.search(r"\d J\b", str(error)) else ""
            advice = f"; {SINR_ADVICE}" if error.constraint == "min_sinr" else ""
            draft.record = replace(draft.record, status="infeasible", reason=f"{error}{scale}{advice}")
            draft.miss = error

    def _close(self, draft: _Draft) -> None:
        record, now_s, books = logbook.with_books(draft.record, draft.spent), self.air.now_s(), self.air.books
        if duty_cycle := self._config.limits.duty_cycle:
            books.owe(now_s, max(record.time_s + (record.air_s or 0) / duty_cycle - now_s, 0.0))
        losses = tuple(one.faded() for one in self.state.losses)
        self.state = replace(
            self.state,
            tuning=Tuning.of(self.air),
            losses=losses,
            ended_s=now_s,
            rest_s=books.rest_left_s(now_s),
        )
        draft.record, self._open = replace(record, wall_s=draft.wall_s, state=self.state.to_dict()), None

    @contextmanager
    def _stage(self, draft: _Draft, name: str, booked_as: str | None = None) -> Iterator[None]:
        start_s = time.perf_counter()
        try:
            yield
        finally:
            draft.wall_s[name] = draft.wall_s.get(name, 0.0) + time.perf_counter() - start_s
            if booked_as:
                draft.spent[booked_as] = draft.spent.get(booked_as, Spent()) + self.air.books.take()
