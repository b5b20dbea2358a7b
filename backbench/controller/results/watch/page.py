"""What the live page shows of a look: its parts as HTML, and its charts as numbers."""

from __future__ import annotations

import math
from typing import Any

from backbench.controller.loop.scoring import CAUSE_ADVICE
from backbench.controller.results.report.templating import environment
from backbench.controller.results.summary import verdict
from backbench.controller.results.watch.follower import Look
from backbench.controller.store.records import TagRound

_PARTS = ("title", "status", "alerts", "headline", "frame", "rows", "notes")


def _harvest_share(row: TagRound) -> float | None:
    if row.harvested_j_measured is None or not row.consumed_j:
        return None
    return row.harvested_j_measured / row.consumed_j


TEMPLATES = environment(__package__)
TEMPLATES.filters |= {"verdict": verdict, "harvest_share": _harvest_share}
TEMPLATES.tests["met"] = lambda row: verdict(row) == "met"


def _point(value: float | None, scale: float = 1.0) -> float | None:
    """JSON has no infinity, and a chart needs few digits."""
    return float(f"{value * scale:.4g}") if value is not None and math.isfinite(value) else None


def _charts(look: Look) -> dict[str, Any]:
    """Tags go by their ids: the chart library would read a name as markup."""
    books = look.books
    points, width = books.points, books.rounds_per_point
    return {
        "run": {
            "rounds": [index * width + (sums.rounds - 1) // 2 for index, sums in points.items()],
            "kbit_per_j": [_point(sums.bits_per_j, 1e-3) for sums in points.values()],
            "is_short": [sums.fed_tag_rounds < sums.tag_rounds for sums in points.values()],
            "whole_kbit_per_j": _point(books.total.bits_per_j, 1e-3),
            "rounds_per_point": width,
        },
        "tags": [
            {
                "id": tag,
                "rounds": [row.round for row in rows],
                "sinr_db": [_point(row.sinr_db_measured) for row in rows],
                "harvest_percent": [_point(_harvest_share(row), 100) for row in rows],
            }
            for tag, rows in look.recent.items()
        ],
    }


def page_state(look: Look) -> dict[str, Any]:
    context = {
        "tag_rows": [rows[-1] for rows in look.recent.values() if rows],
        "labels": {tag.id: tag.label for tag in look.config.tags},
        "advice": CAUSE_ADVICE,
    }
    macros = TEMPLATES.get_template("live.html").make_module(vars(look) | context)
    return {
        "name": look.name,
        "state": look.state,
        "next_round": look.books.next_round,
        "parts": {part: str(getattr(macros, part)()) for part in _PARTS},
        "charts": _charts(look),
    }
