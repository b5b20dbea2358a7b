"""Runs the experiment on the simulator, and works out from the room what each pair should have shown."""

import json
from statistics import fmean
from unittest import mock

import numpy as np

from backbench.controller.config import load_config
from backbench.controller.sweep.recycling.records import Readings
from backbench.controller.sweep.recycling.session import Session
from backbench.drivers.sim.world import World
from backbench.firmware_interface.air_format import TIME_ZERO_S
from backbench.firmware_interface.messages import Mode


def measure(folder, name, *changes, **options):
    """Return the results by (source, listener), each with `true_w`: the mean over the frames that it used."""
    config = load_config(name, changes)
    session, ids = Session(config, "sim", folder, **options), [tag.id for tag in config.tags]
    on_air, truths_w, transmit = {}, {key: [] for key in session.tally.pairs}, World.transmit

    def watched(world, sent):
        transmit(world, sent)
        schedules = [tag.active.schedule for tag in world.tags]
        on_air.update(world=world, sent=sent, start_s=world.now_s, schedules=schedules)

    def on_record(record):
        if isinstance(record, Readings) and record.arm == "answer":
            key = (session.tally.beams[record.beam].source, record.listener)
            if len(session.tally.pairs[key].answer.contrasts) > len(truths_w[key]):
                truths_w[key].append(true_change_w(*map(ids.index, key), **on_air))

    with mock.patch.object(World, "transmit", watched):
        session.run(on_record)
    pairs = json.loads(json.dumps(session.tally.to_dict(), allow_nan=False))["pairs"]
    return {
        key: pair | {"true_w": fmean(truths_w[key]) if truths_w[key] else None}
        for key, pair in zip(truths_w, pairs, strict=True)
    }


def true_change_w(source, listener, world, sent, start_s, schedules):
    """The listener's harvest in the source's slots, less what it would be if the source absorbed."""
    slots = [slot for slot in schedules[source].slots if slot.mode != Mode.ABSORB]
    tick_s, rate_hz = world.tags[source].tick_s, world.sample_rate_hz
    edges_s = TIME_ZERO_S + tick_s * np.array([(slot.start_ticks, slot.end_ticks) for slot in slots])
    times_s = (edges_s[:, :1] + np.diff(edges_s) * (0.2, 0.4, 0.6, 0.8)).ravel()
    # The oscillator's leakage beats with the carrier, so each time stands for a millisecond of samples.
    around = (np.add.outer(times_s, np.arange(-0.5e-3, 0.5e-3, 1 / rate_hz)) * rate_hz).round().astype(int)
    room = world.room.at(start_s + times_s)
    direct = np.einsum("tnm,mtk->ntk", room.forward, sent[:, around])
    board, tag = world.scene.tags[source].board, world.scene.tags[listener]
    level = board.true_levels()[slots[0].level]
    echo = room.tag_to_tag[:, listener, source, None] * direct[source] * level.amplitude
    echo *= 10 ** (-board.switch_loss_db / 10)
    # The states of the source's switch, and the share of the time that it spends in each.
    positive = level.pulse_share if board.front_end == "on-off" else level.pulse_share / 2
    states = {1: positive, -1: level.pulse_share - positive, 0: 1 - level.pulse_share}
    with_w = sum(share * np.abs(direct[listener] + sign * echo) ** 2 for sign, share in states.items())
    passed = 10 ** (-tag.board.switch_loss_db / 10)
    harvests_w = tag.harvester.harvested_w(passed * np.array([with_w, np.abs(direct[listener]) ** 2]))
    return float(np.mean(harvests_w[0] - harvests_w[1]) * tag.board.harvester_scale)
