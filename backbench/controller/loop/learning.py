"""What a round's data slots teach: the channels' gains, the plan's errors and each link's losses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from backbench.common.units import ComplexArray, FloatArray, from_db, to_db
from backbench.controller.air.repeats import Heard
from backbench.controller.config import Config
from backbench.controller.loop.data_frame import Echo
from backbench.controller.loop.intent import Intent
from backbench.controller.loop.planning import without_margin
from backbench.controller.loop.reception import expect
from backbench.controller.loop.state import State
from backbench.controller.store.records import TagRound
from backbench.solver import evaluate
from backbench.solver.plan import unchecked_slot

_OFFSETS_DB = np.array([-6, -3, -2, -1.2, -0.6, -0.25, 0, 0.25, 0.6, 1.5, 4])
_TILT = 0.05  # Where a harvester is saturated, the smallest change that explains a reading is taken.
_LEAST_SLOPE = 0.5  # Under this, a reading says little about the gain.
_SAME_LEAKAGE = 0.2


def learn(
    state: State, config: Config, intent: Intent, echo: Echo, rows: Sequence[TagRound], at_s: float
) -> State:
    """`at_s` is the middle of the time that the data frames were on air."""
    knowledge, losses, errors_db, starved_db = state.knowledge, list(state.losses), [], []
    harvests_db = _harvests_db(intent, config)
    for slot, heard in zip(intent.plan.slots, echo.heard or (), strict=True):
        tag, reading = slot.tag, heard.reading
        forward_db, is_telling = _forward_change_db(rows[tag], harvests_db[:, tag])
        expected_w = slot.rc * expect(intent.estimate, tag, slot.tx_beam, slot.rx_beam).echo_w
        echo_db = to_db(reading.echo_w / expected_w) if reading.echo_w and expected_w else None
        knowledge = knowledge.corrected(tag, forward_db if is_telling else None, echo_db, at_s)
        if _has_leakage_moved(intent.estimate.leakage, slot.tx_beam, heard):
            knowledge = knowledge.doubting()
        if forward_db is not None:
            errors_db.append(forward_db)
            if rows[tag].energy_met is False:
                starved_db.append(forward_db)
        if reading.sinr:
            counts = (heard.heard_packets, heard.delivered_packets)
            losses[tag] = losses[tag].after(intent.links[tag], *counts, reading.sinr)
    # Among many tags that did well, one that is fading would not move the margin.
    pace = state.pace.after(config, starved_db or errors_db, echo.frames * echo.exchange.frame.length_s)
    pace = pace.after_starving(intent.margin_db, starved_db)
    return replace(state, knowledge=knowledge, pace=pace, losses=tuple(losses))


def _harvests_db(intent: Intent, config: Config) -> FloatArray:
    """Return offsets x tags: what each would harvest in a frame, were its forward gain off by each offset."""
    problem, harvests_j = without_margin(intent.problem, intent.estimate), []
    for scale in np.sqrt(from_db(_OFFSETS_DB)):
        slots = [unchecked_slot(s.tag, s.duration, s.rc, s.tx_beam * scale) for s in intent.plan.slots]
        harvests_j.append(evaluate(problem, slots).harvested_j * config.usable_s)
    return np.maximum.accumulate(to_db(np.maximum(harvests_j, 1e-30)))


def _forward_change_db(row: TagRound, harvests_db: FloatArray) -> tuple[float | None, bool]:
    """Return the change of forward gain that explains a tag's harvest, and whether it pins that gain down."""
    if row.harvested_j_measured is None or row.meter_clipped or not row.harvested_j_planned:
        return None, False
    measured_db = to_db(max(row.harvested_j_measured, 1e-30))
    change_db = float(np.interp(measured_db, harvests_db + _TILT * _OFFSETS_DB, _OFFSETS_DB))
    below_db, above_db = np.interp((change_db - 0.25, change_db + 0.25), _OFFSETS_DB, harvests_db)
    return change_db, bool(above_db - below_db >= 0.5 * _LEAST_SLOPE)


def _has_leakage_moved(leakage: ComplexArray, beam: ComplexArray, heard: Heard) -> bool:
    """The receiver's limit rests on the leakage, so it is watched in every slot, whatever its phase."""
    expected = leakage @ beam
    turned = expected * np.exp(1j * np.angle(np.vdot(expected, heard.leaked)))
    scale = np.linalg.norm(leakage, 2) * np.linalg.norm(beam)
    return bool(np.linalg.norm(heard.leaked - turned) > _SAME_LEAKAGE * scale)
