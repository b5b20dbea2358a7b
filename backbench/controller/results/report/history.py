"""How a run went over its rounds, averaged into few enough points to draw however long it is."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from backbench.common.units import ComplexArray, FloatArray, to_db
from backbench.controller.results.books import read_sums
from backbench.controller.sounding.estimate import Estimate
from backbench.controller.store import RunReader

_MAX_POINTS = 100
_MAX_POINTS_OF_ALL_TAGS = 2560
_OF_ROUNDS = {
    "round": "AVG(round)",
    "planned": "AVG(CASE WHEN status = 'ok' THEN efficiency_planned END)",
    "measured": "AVG(efficiency_measured)",
    "measured_low": "MIN(efficiency_measured)",
    "measured_high": "MAX(efficiency_measured)",
    "goodput": "AVG(goodput_bps)",
    "goodput_low": "MIN(goodput_bps)",
    "goodput_high": "MAX(goodput_bps)",
}
_OF_TAGS = {
    "sinr_error_db": "AVG(sinr_db_measured - sinr_db_planned)",
    "harvest_error": "AVG(harvested_j_measured / harvested_j_planned - 1)",
    "ledger_j": "AVG(ledger_j)",
    "forward_gain_db": "AVG(forward_gain_db)",
    "backward_gain_db": "AVG(backward_gain_db)",
}


@dataclass(frozen=True)
class History:
    """NaN marks a point without a value."""

    round_count: int
    rounds_per_point: int
    of_rounds: dict[str, FloatArray]  # points
    of_tags: dict[str, FloatArray]  # tags x points
    resolved_share: float | None  # of the tag-to-tag gains, in each point's first sounding


def read_history(run: RunReader) -> History:
    place = {tag.id: index for index, tag in enumerate(run.config.tags)}
    count = run.round_count
    width = max(1, math.ceil(count / min(_MAX_POINTS, _MAX_POINTS_OF_ALL_TAGS // len(place))))
    points = math.ceil(count / width)

    def query(table: str, expressions: dict[str, str], *groups: str) -> str:
        values = (f"{expression} AS {name}_value" for name, expression in expressions.items())
        columns = ", ".join([f"round / {width} AS point", *groups, *values])
        return f"SELECT {columns} FROM {table} GROUP BY {', '.join(['point', *groups])}"

    of_rounds: dict[str, FloatArray] = {name: np.full(points, np.nan) for name in _OF_ROUNDS}
    for row in run.rows(query("rounds", _OF_ROUNDS)):
        for name, values in of_rounds.items():
            values[row["point"]] = row[f"{name}_value"]
    sums = read_sums(run, width, (0, count - 1)).values()
    of_rounds["bits_per_j"] = np.array([point.bits_per_j for point in sums], float)
    for kind in ("infeasible", "invalid", "starved"):
        of_rounds[kind] = np.array([getattr(point, f"{kind}_rounds") / point.rounds for point in sums])
    of_tags: dict[str, FloatArray] = {name: np.full((len(place), points), np.nan) for name in _OF_TAGS}
    for row in run.rows(query("tag_rounds", _OF_TAGS, "tag")):
        for name, values in of_tags.items():
            values[place[row["tag"]], row["point"]] = row[f"{name}_value"]
    estimates = [_first_estimate(run, point * width, width) for point in range(points)]
    of_tags["stale_beam_db"] = _stale_beam_db(estimates, len(place))
    return History(count, width, of_rounds, of_tags, _resolved_share(estimates))


def _first_estimate(run: RunReader, first_round: int, width: int) -> Estimate | None:
    query = (
        "SELECT estimate FROM rounds WHERE round BETWEEN ? AND ? AND estimate NOTNULL ORDER BY round LIMIT 1"
    )
    stored = run.value(query, [first_round, first_round + width - 1])
    return Estimate.from_dict(stored) if stored else None


def _stale_beam_db(estimates: list[Estimate | None], tag_count: int) -> FloatArray:
    """Return what a beam matched to a tag's first channel gives later, against a fresh one."""
    gain = np.full((tag_count, len(estimates)), np.nan)
    first: dict[int, ComplexArray] = {}
    for point, estimate in enumerate(estimates):
        for tag, channel in enumerate(estimate.h_forward if estimate else ()):
            if channel.any():
                direction = channel / np.linalg.norm(channel)
                gain[tag, point] = abs(np.vdot(first.setdefault(tag, direction), direction)) ** 2
    return to_db(gain)


def _resolved_share(estimates: list[Estimate | None]) -> float | None:
    pairs = [e.tag_to_tag[np.triu_indices_from(e.tag_to_tag, 1)] for e in estimates if e]
    gains = np.concatenate([[], *pairs])
    return float(np.isfinite(gains).mean()) if gains.size else None
