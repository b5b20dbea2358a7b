"""Runs of made-up rounds, written by the real store, whose totals can be worked out by hand."""

import json
import math
from contextlib import contextmanager
from dataclasses import replace

from backbench.controller.config import load_config
from backbench.controller.store import RunStore
from backbench.controller.store.records import Connected, Round, TagRound


def config_of(tag_count, *settings, names=()):
    tags = [{"id": tag + 1} for tag in range(tag_count)]
    for tag, name in zip(tags, names, strict=False):
        tag["name"] = name
    frame = [f"air.frame_s={0.025 * tag_count}"] if tag_count > 3 else []
    return load_config("pluto-2x2", [f"tags={json.dumps(tags)}", *frame, *settings])


@contextmanager
def writing(folder, config):
    with RunStore(folder) as store:
        store.create(config, "sim", save_iq=False)
        store.consume(Connected(first_round=0, versions={}, radio={}, boards=[], warnings=[]))
        yield store


def good_round(config, index, first_tag=None, **changes):
    """Each tag delivers 1,000 bits and harvests 25% more than it draws. The round costs 4 mJ."""
    count = len(config.tags)
    rows = [
        TagRound(
            round=index,
            tag=tag.id,
            position=place,
            start_s=1e-3 + place * config.usable_s / count,
            duration=1 / count,
            rc=0.5,
            forward_gain_db=-24.0,
            tx_power_w=0.01,
            sinr_db_measured=25 + 8 * math.sin(index / 9 + place),
            harvested_j_measured=2.5e-6,
            consumed_j=2e-6,
            energy_met=True,
            rate_met=True,
            needs_met=True,
            packets_good=4,
            delivered_bits=1000,
        )
        for place, tag in enumerate(config.tags)
    ]
    rows[0] = replace(rows[0], **first_tag or {})
    books = {"air_j": 3.9e-3, "bring_up_j": 0.0, "sounding_j": 1e-3, "data_j": 2.9e-3, "unheard_j": 0.4e-3}
    record = Round(
        round=index,
        time_s=float(index),
        status="ok",
        efficiency_planned=1000.0,
        efficiency_measured=1000.0,
        air_s=0.5,
        tags_j=0.1e-3,
        bits_per_j=sum(row.delivered_bits for row in rows) / 4e-3,
        tags=tuple(rows),
        **books,
    )
    return replace(record, **changes)


def starved_round(config, index, **changes):
    short = {"harvested_j_measured": 1e-6, "energy_met": False, "needs_met": False}
    return good_round(config, index, short, **changes)


def infeasible_round(config, index, reason="tag 1 is out of reach"):
    """It spends 2 mJ on sounding, and delivers nothing."""
    first, *others = (TagRound(round=index, tag=tag.id) for tag in config.tags)
    return Round(
        round=index,
        time_s=float(index),
        status="infeasible",
        reason=reason,
        air_j=2e-3,
        air_s=0.1,
        sounding_j=2e-3,
        tags=(replace(first, cause="too weak"), *others),
    )
