"""One round: sound, estimate, plan, push, transmit and capture, decode, read the tags."""

from __future__ import annotations

import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from backbench.controller.air.exchange import Air, Exchange
from backbench.controller.air.receiver import receive_slot
from backbench.controller.bench.devices import Bench
from backbench.controller.config import Config
from backbench.controller.loop import scoring
from backbench.controller.loop.data_frame import data_frame, slot_layouts
from backbench.controller.loop.planning import build_problem, forecast, make_plan
from backbench.controller.sounding.bring_up import bring_up
from backbench.controller.sounding.estimate import Estimate
from backbench.controller.sounding.sounder import InvalidRoundError, Sounder
from backbench.controller.store.records import Captured, Round, TagRound
from backbench.solver import InfeasibleError, Plan, Problem
from backbench.solver.fields import from_pairs, to_pairs

_CLIP_STEP_DB = 3.0
_SAME_LEAKAGE = 0.12


class Loop:
    """Creating it brings the bench up. `state` is that of the last stored round, if there is one."""

    def __init__(self, bench: Bench, config: Config, state: dict[str, Any] | None = None) -> None:
        self.air = Air(bench, config)
        self.method = config.plan.method  # A sweep changes it between rounds.
        self._bench = bench
        self._config = config
        self._sounder = Sounder(self.air)
        self._last_plan: dict[str, Any] | None = None
        self._ledgers_j = [0.0] * len(config.tags)
        self._wall_s: dict[str, float] = {}
        bring_up(self.air)
        if state:
            self._restore(state)

    def run_round(self, index: int, on_capture: Callable[[Captured], None] = lambda _: None) -> Round:
        self._bench.start_round(index)
        self._wall_s = {}
        rows = tuple(TagRound(round=index, tag=tag.id) for tag in self._config.tags)
        record = Round(round=index, time_s=self._bench.now_s(), status="ok", tags=rows)
        try:
            with self._timed("sound"):
                estimate, record = self._sound(record)
            with self._timed("plan"):
                levels = [board.rc_levels for board in self.air.boards]
                problem = build_problem(self._config, estimate, self.air.front_end.beam_limits, levels)
                record = replace(record, problem=problem.to_dict())
                plan = self._solve(problem, estimate)
            with self._timed("send"):
                frame = data_frame(self.air, self._sounder.delimiter_beam, plan)
                exchange = self.air.exchange(frame, capture=True, meter=True)
            with self._timed("decode"):
                record = self._with_plan(record, problem, estimate, plan, exchange)
                record = self._with_measurements(record, plan, exchange, on_capture)
        except InvalidRoundError as error:
            record = replace(record, status="invalid", reason=str(error))
        except InfeasibleError as error:
            scale = "; joules are per second of frame" if re.search(r"\d J\b", str(error)) else ""
            record = replace(record, status="infeasible", reason=f"{error}{scale}")
        return replace(record, wall_s=self._wall_s, state=self._state())

    def _sound(self, record: Round) -> tuple[Estimate, Round]:
        air = self.air
        air.on_air_s = air.radiated_j = 0.0
        estimate = self._sounder.sound(record.round)
        rows = (
            scoring.with_sounding(row, estimate, tag, air.clock_ratios[tag])
            for tag, row in enumerate(record.tags)
        )
        return estimate, replace(
            record,
            estimate=estimate.to_dict(),
            sounding_s=air.on_air_s,
            sounding_j=air.radiated_j,
            rx_gain_db=air.front_end.rx_gain_db,
            tags=tuple(rows),
        )

    def _solve(self, problem: Problem, estimate: Estimate) -> Plan:
        settings = self._config.plan
        lost = [(tag, cause) for tag, cause in enumerate(estimate.causes) if cause]
        if lost and (settings.serve == "all" or len(lost) == problem.tag_count):
            reasons = (
                f"{problem.tag_label(tag)}: {cause}: {scoring.CAUSE_ADVICE[cause]}" for tag, cause in lost
            )
            raise InfeasibleError("; ".join(reasons), lost[0][0], "sounding", np.inf, proved=False)
        warm_start = Plan.from_dict(self._last_plan) if self._last_plan else None
        plan = make_plan(problem, settings, self.method, warm_start)
        self._last_plan = plan.to_dict()
        return plan

    def _with_plan(
        self, record: Round, problem: Problem, estimate: Estimate, plan: Plan, exchange: Exchange
    ) -> Round:
        config, frame, rows = self._config, exchange.frame, list(record.tags)
        expected = forecast(problem, estimate, plan)
        for position, tag in enumerate(slot.tag for slot in plan.slots):
            rows[tag] = scoring.with_plan(rows[tag], config, plan, position, expected, frame.windows[tag])
        for tag in plan.unserved:
            rows[tag] = replace(rows[tag], cause=rows[tag].cause or "unserved")
        return replace(
            record,
            plan=plan.to_dict(),
            efficiency_planned=expected.energy_efficiency,
            radiated_j=frame.radiated_j,
            delimiter_j=frame.delimiter_j,
            overhead_s=config.air.frame_s - config.usable_s,
            tags=tuple(rows),
        )

    def _with_measurements(
        self, record: Round, plan: Plan, exchange: Exchange, on_capture: Callable[[Captured], None]
    ) -> Round:
        air, config, rows = self.air, self._config, list(record.tags)
        layouts = slot_layouts(air, plan, exchange)
        if exchange.capture:
            on_capture(
                Captured(
                    round=record.round,
                    counts=exchange.capture.counts,
                    root_w_per_count=air.front_end.rx_root_w_per_count,
                    frame_samples=exchange.frame_samples,
                    slots=layouts,
                )
            )
        if exchange.is_clipped or exchange.is_overflowed or exchange.received is None:
            return self._invalid(record, exchange)
        for tag, layout in zip((slot.tag for slot in plan.slots), layouts, strict=True):
            row = scoring.with_meters(
                rows[tag], air.boards[tag], exchange.frame.windows[tag], exchange.meters[tag]
            )
            reading = receive_slot(
                exchange.received, config.radio.sample_rate_hz, config.air.carrier_offset_hz, layout
            )
            rows[tag] = scoring.with_echo(row, config, reading)
            if row.harvested_j_measured is not None:
                self._ledgers_j[tag] += row.harvested_j_measured - (row.consumed_j or 0)
                rows[tag] = replace(rows[tag], ledger_j=self._ledgers_j[tag])
        return replace(
            record,
            efficiency_measured=scoring.measured_efficiency(rows, config),
            goodput_bps=sum(row.goodput_bps or 0 for row in rows),
            tags=tuple(rows),
        )

    def _invalid(self, record: Round, exchange: Exchange) -> Round:
        """The round keeps its plan, and none of its measurements."""
        if not exchange.is_clipped and not exchange.is_overflowed:
            return replace(record, status="invalid", reason="the data frame was not found in its capture")
        cause = "clipped" if exchange.is_clipped else "overflow"
        if exchange.is_clipped:
            self.air.front_end.set_rx_gain(self.air.front_end.rx_gain_db - _CLIP_STEP_DB)
        rows = tuple(replace(row, cause=row.cause or cause) for row in record.tags)
        return replace(record, status="invalid", reason=f"{cause}: {scoring.CAUSE_ADVICE[cause]}", tags=rows)

    @contextmanager
    def _timed(self, stage: str) -> Iterator[None]:
        start_s = time.perf_counter()
        try:
            yield
        finally:
            self._wall_s[stage] = time.perf_counter() - start_s

    def _state(self) -> dict[str, Any]:
        air, coupling = self.air, self._sounder.tag_to_tag
        return {
            "rx_gain_db": air.front_end.rx_gain_db,
            "leakage": to_pairs(air.front_end.leakage),
            "clock_ratios": list(air.clock_ratios),
            "clock_spans_s": list(air.clock_spans_s),
            "schedule_id": air.schedule_id,
            "delimiter_direction": to_pairs(self._sounder.delimiter_direction),
            "tag_to_tag": None if coupling is None else np.nan_to_num(coupling, nan=-1).tolist(),
            "plan": self._last_plan,
            "ledgers_j": list(self._ledgers_j),
        }

    def _restore(self, state: dict[str, Any]) -> None:
        """The stored gain and leakage guard the receiver, so they count only if the bench is as it was."""
        air, front_end = self.air, self.air.front_end
        leakage = from_pairs("leakage", state["leakage"], 2)
        # Each capture has a phase of its own, but tuning a real radio again turns every chain differently.
        common = np.exp(1j * np.angle(np.vdot(front_end.leakage, leakage)))
        change = np.linalg.norm(leakage - common * front_end.leakage)
        if change <= _SAME_LEAKAGE * np.linalg.norm(leakage):
            front_end.leakage = leakage
            front_end.set_rx_gain(state["rx_gain_db"])
        air.clock_ratios, air.clock_spans_s = list(state["clock_ratios"]), list(state["clock_spans_s"])
        air.schedule_id = state["schedule_id"]
        self._sounder.delimiter_direction = from_pairs("delimiter_direction", state["delimiter_direction"], 1)
        if state["tag_to_tag"] is not None:
            coupling = np.array(state["tag_to_tag"])
            self._sounder.tag_to_tag = np.where(coupling < 0, np.nan, coupling)
        self._last_plan, self._ledgers_j = state["plan"], list(state["ledgers_j"])
