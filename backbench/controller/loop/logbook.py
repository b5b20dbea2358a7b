"""A round's record, filled in step by step. `scoring` does the same for each tag's row."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from backbench.controller.air.books import Spent
from backbench.controller.air.exchange import Air
from backbench.controller.config import Config
from backbench.controller.loop import scoring
from backbench.controller.loop.data_frame import Echo
from backbench.controller.loop.intent import Intent
from backbench.controller.sounding.knowledge import Knowledge
from backbench.controller.store.records import Captured, Round, TagRound


def blank(index: int, time_s: float, config: Config) -> Round:
    rows = (TagRound(round=index, tag=tag.id, delivered_bits=0, needs_met=False) for tag in config.tags)
    return Round(round=index, time_s=time_s, status="ok", tags=tuple(rows))


def with_knowledge(record: Round, air: Air, knowledge: Knowledge) -> Round:
    estimate = knowledge.estimate
    assert estimate is not None
    rows = (
        replace(
            scoring.with_sounding(row, estimate, tag, air.clock_ratios[tag]),
            harvester_lag_s=track.lag_s or None,
        )
        for tag, (row, track) in enumerate(zip(record.tags, knowledge.tracks, strict=True))
    )
    return replace(record, estimate=estimate.to_dict(), rx_gain_db=air.front_end.rx_gain_db, tags=tuple(rows))


def with_intent(record: Round, config: Config, intent: Intent, echo: Echo, data: Spent) -> Round:
    plan, frame, rows = intent.plan, echo.exchange.frame, list(record.tags)
    for position, tag in enumerate(slot.tag for slot in plan.slots):
        row = scoring.with_plan(rows[tag], config, plan, position, intent.expected, frame.windows[tag])
        link = intent.links[tag]
        rows[tag] = replace(row, bit_rate_bps=link.bit_rate_bps, payload_bytes=link.payload_bytes)
    for tag in plan.unserved:
        rows[tag] = replace(rows[tag], cause=rows[tag].cause or "unserved")
    return replace(
        record,
        problem=intent.problem.to_dict(),
        plan=plan.to_dict(),
        margin_db=intent.margin_db,
        efficiency_planned=intent.expected.energy_efficiency,
        radiated_j=frame.radiated_j,
        delimiter_j=frame.delimiter_j,
        overhead_s=frame.length_s - config.usable_s,
        frames=echo.frames,
        unheard_j=max(data.joules - echo.frames * frame.radiated_j, 0.0),
        tags_j=sum(row.consumed_j or 0.0 for row in rows) * data.seconds / frame.length_s,
        tags=tuple(rows),
    )


def with_echo(
    record: Round, air: Air, intent: Intent, echo: Echo, ledgers_j: Sequence[float]
) -> tuple[Round, tuple[float, ...]]:
    """Return the record with all that was measured, and each tag's running balance of energy."""
    config, exchange, rows, ledgers = air.config, echo.exchange, list(record.tags), list(ledgers_j)
    frame_s = exchange.frame_samples / config.radio.sample_rate_hz
    for slot, heard in zip(intent.plan.slots, echo.heard or (), strict=True):
        tag, metered = slot.tag, exchange.states[slot.tag].metered_frames
        windows, meters = exchange.frame.windows[tag], exchange.meters[tag]
        row = scoring.with_meters(rows[tag], air.boards[tag], windows, meters, metered, config.air.guard_s)
        row = scoring.with_repeats(row, config, heard, frame_s)
        row = replace(row, echo_phase_deg=scoring.echo_phase_deg(intent.estimate, slot, heard))
        if row.harvested_j_measured is not None:
            ledgers[tag] += row.harvested_j_measured - (row.consumed_j or 0)
            row = replace(row, ledger_j=ledgers[tag])
        rows[tag] = row
    efficiency, goodput_bps = scoring.measured_efficiency(rows, config), sum(r.goodput_bps or 0 for r in rows)
    return replace(record, efficiency_measured=efficiency, goodput_bps=goodput_bps, tags=tuple(rows)), tuple(
        ledgers
    )


def spoilt(record: Round, echo: Echo) -> Round:
    """The round keeps its plan, and none of its measurements."""
    exchange = echo.exchange
    if not exchange.is_clipped and not exchange.is_overflowed:
        return replace(record, status="invalid", reason="the data frame was not found in its capture")
    cause = "clipped" if exchange.is_clipped else "overflow"
    rows = tuple(replace(row, cause=row.cause or cause) for row in record.tags)
    return replace(record, status="invalid", reason=f"{cause}: {scoring.CAUSE_ADVICE[cause]}", tags=rows)


def with_books(record: Round, spent: Mapping[str, Spent]) -> Round:
    bring_up, sounding, data = (spent.get(name, Spent()) for name in ("bring_up", "sounding", "data"))
    total, tags_j = bring_up + sounding + data, record.tags_j or 0.0
    bits = sum(row.delivered_bits or 0 for row in record.tags)
    return replace(
        record,
        air_j=total.joules,
        air_s=total.seconds,
        bring_up_j=bring_up.joules,
        sounding_j=sounding.joules,
        sounding_s=sounding.seconds,
        data_j=data.joules,
        tags_j=tags_j,
        bits_per_j=bits / (total.joules + tags_j) if bits else 0.0,
    )


def captured(index: int, air: Air, echo: Echo) -> Captured | None:
    if echo.exchange.capture is None:
        return None
    return Captured(
        round=index,
        counts=echo.exchange.capture.counts,
        root_w_per_count=air.front_end.rx_root_w_per_count,
        frame_samples=echo.exchange.frame_samples,
        slots=echo.layouts,
    )
