"""Draws on a bench, simulated or real: rounds of the loop, and what they come to."""

from __future__ import annotations

import random
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from statistics import fmean
from typing import Any

from backbench.common.errors import BenchError
from backbench.controller.air.books import Books
from backbench.controller.air.front_end import LimitError
from backbench.controller.bench.backend import open_bench, reserve_bench
from backbench.controller.bench.devices import Bench
from backbench.controller.config import Config
from backbench.controller.loop.loop import Loop
from backbench.controller.store.records import Round, TagRound
from backbench.controller.sweep.records import (
    DRAW_METRICS,
    TAG_METRICS,
    Draw,
    Result,
    Status,
    Stream,
    surpluses,
)

_PAUSES_S = (0.2, 1.0, 3.0)


def run_simulated(config: Config) -> Result:
    """The room depends on the seed and the round's index alone, so every method meets the same channels."""
    with open_bench(config, "sim") as bench:
        loop = Loop(bench, config)
        return _result([_brief(loop.run_round(index)) for index in range(config.rounds)], "simulated")


def run_on_hardware(visits: Iterable[list[Draw]], say: Callable[[str], None]) -> Stream:
    """A visit is all methods at one point and seed. One that a fault breaks off is done again, whole."""
    with ExitStack() as stack:
        reserved = set()
        for draws in visits:
            config = draws[0].setup().config
            if config.radio.uri not in reserved:
                stack.enter_context(reserve_bench(config, "hardware"))
                reserved.add(config.radio.uri)
            for pause_s in (*_PAUSES_S, None):
                books = {draw.method: Books() for draw in draws}
                try:
                    with open_bench(config, "hardware") as bench:
                        kind = "emulated" if bench.radio.read_back().get("emulated") else "hardware"
                        rounds = _interleaved(bench, draws, books, config.rounds)
                    break
                except BenchError as error:
                    if pause_s is None or isinstance(error, LimitError):
                        raise
                    say(f"fault, connecting again: {error}")
                    time.sleep(max(pause_s, *(one.rest_left_s(time.time()) for one in books.values())))
            yield [(draw, _result(rounds[draw.method], kind)) for draw in draws]


def _interleaved(
    bench: Bench, draws: list[Draw], books: dict[str, Books], count: int
) -> dict[str, list[dict[str, Any]]]:
    """Give each method one round in a random order, `count` times over, so that drift favours none.

    Each has its own loop: on a shared estimate, one method would pay for the sounding that another uses.
    A loop knows only its own time on air, so it rests before the next one takes the radio.
    """
    loops = {}
    for draw in draws:
        loops[draw.method] = Loop(bench, draw.setup().config, books=books[draw.method])
        loops[draw.method].rest()
    rounds: dict[str, list[dict[str, Any]]] = {draw.method: [] for draw in draws}
    shuffler = random.Random(f"{draws[0].fingerprint} {draws[0].seed}")
    order = [method for _ in range(count) for method in shuffler.sample(sorted(rounds), len(rounds))]
    for index, method in enumerate(order):
        rounds[method].append(_brief(loops[method].run_round(index)))
        loops[method].rest()
    return rounds


def _brief(record: Round) -> dict[str, Any]:
    rows = record.tags
    brief = {
        "round": record.round,
        "time_s": record.time_s,
        "status": record.status,
        "reason": record.reason,
        "delivered_bits": sum(row.delivered_bits or 0 for row in rows),
        "spent_j": (record.air_j or 0.0) + (record.tags_j or 0.0),
        "fed": fmean(bool(row.energy_met) for row in rows),
        "needs_met": fmean(bool(row.needs_met) for row in rows),
    }
    if record.status != "ok":
        return brief | {"tags": [{"tag": row.tag} for row in rows]}
    metered = [row for row in rows if row.harvested_j_measured is not None]
    # A frame that was captured, with no echo in it, has delivered nothing.
    efficiency = record.efficiency_measured or 0.0
    return brief | {
        "efficiency": efficiency,
        "efficiency_fed": 0.0 if any(row.energy_met is False for row in rows) else efficiency,
        "efficiency_planned": record.efficiency_planned,
        "sum_rate": sum(row.rate_measured or 0.0 for row in rows),
        "goodput_bps": record.goodput_bps,
        "mean_tx_power_w": sum((row.duration or 0) * (row.tx_power_w or 0) for row in rows),
        **surpluses(
            [row.harvested_j_measured or 0.0 for row in metered], [row.consumed_j or 0.0 for row in metered]
        ),
        "tags": list(map(_tag_brief, rows)),
    }


def _tag_brief(row: TagRound) -> dict[str, Any]:
    planned = {"rc": row.rc, "duration": row.duration, "tx_power_w": row.tx_power_w}
    return {"tag": row.tag, **planned, "rate": row.rate_measured or 0.0}


def _means(rows: Sequence[dict[str, Any]], names: Sequence[str]) -> dict[str, float | None]:
    columns = {name: [row[name] for row in rows if row.get(name) is not None] for name in names}
    return {name: fmean(values) if values else None for name, values in columns.items()}


def _result(rounds: list[dict[str, Any]], bench: str) -> Result:
    statuses = [brief["status"] for brief in rounds]
    ranked: tuple[Status, ...] = ("ok", "infeasible", "invalid")
    by_tag = zip(*(brief["tags"] for brief in rounds), strict=True)
    bits, spent_j = (sum(brief[name] for brief in rounds) for name in ("delivered_bits", "spent_j"))
    books = {"delivered_bits": bits, "spent_j": spent_j, "bits_per_j": bits / spent_j if spent_j else None}
    return Result(
        status=next(status for status in ranked if status in statuses),
        reason=next((brief["reason"] for brief in rounds if brief["reason"]), None),
        bench=bench,
        rounds_ok=statuses.count("ok"),
        rounds_infeasible=statuses.count("infeasible"),
        rounds_invalid=statuses.count("invalid"),
        metrics=_means(rounds, DRAW_METRICS) | books,
        tags=[{"tag": rows[0]["tag"], **_means(rows, TAG_METRICS)} for rows in by_tag],
        rounds=rounds,
    )
