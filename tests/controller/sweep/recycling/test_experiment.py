"""The experiment on the simulator, against what the room itself says."""

import numpy as np
import pytest

from backbench.common.units import to_dbm
from backbench.controller.sweep.recycling.log import FILE_NAME, read_log
from backbench.drivers.sim.tag_firmware import TagFirmware
from backbench.drivers.sim.world import World
from backbench.firmware_interface.messages import Mode
from tests.controller.sweep.recycling.truth import measure


def assert_true(pair):
    assert abs(pair["recycled_w"] - pair["true_w"]) < 2 * pair["ci95_w"]
    assert abs(pair["sham_w"]) < 2 * pair["sham_ci95_w"]


@pytest.mark.parametrize("front_end", ["taps", "three-state"])
def test_the_shipped_bench_shows_the_effect_and_the_model_agrees(tmp_path, front_end):
    pair = measure(tmp_path, "recycling", f"tag_defaults.sim.front_end={front_end}", sources=[1])[1, 2]
    assert_true(pair)
    assert pair["recycled_w"] > 5 * pair["ci95_w"]
    assert pair["predicted_w"] == pytest.approx(pair["true_w"], rel=0.3)


def test_a_change_that_moves_with_the_room_does_not_widen_the_interval(tmp_path):
    for pair in measure(tmp_path, "recycling", "sim.doppler_hz=0.5").values():
        assert_true(pair)
        assert pair["spread_w"] > 3 * pair["ci95_w"]


def test_without_a_path_between_the_tags_there_is_no_effect(tmp_path):
    for pair in measure(tmp_path, "recycling", "sim.tag_to_tag_loss_db=120").values():
        assert abs(pair["recycled_w"]) < 2 * pair["ci95_w"] < 1e-3 * pair["harvested_w"]
        assert pair["predicted_w"] is None


def test_the_prediction_does_not_come_from_the_readings(tmp_path, monkeypatch):
    """A source that holds its loads for sounding, and then fails to answer."""
    incident_w = World._rectified_w

    def with_a_mute_source(world, since_s, until_s):
        for tag in world.tags:
            tag.passes = [
                one for one in tag.passes if sum(slot.mode == Mode.TONE for slot in one.schedule.slots) < 8
            ]
        return incident_w(world, since_s, until_s)

    monkeypatch.setattr(World, "_rectified_w", with_a_mute_source)
    pair = measure(tmp_path, "recycling", sources=[1])[1, 2]
    assert abs(pair["recycled_w"]) < 2 * pair["ci95_w"] < pair["predicted_w"] / 50


def test_an_on_off_source_can_take_power_away(tmp_path):
    places = ("tags.0.sim.position_m=[0.7, 0.16]", "tags.1.sim.position_m=[0.7, -0.16]")
    pairs = measure(tmp_path, "recycling", "tag_defaults.sim.front_end=on-off", *places).values()
    for pair in pairs:
        assert_true(pair)
    assert min(pair["recycled_w"] / pair["ci95_w"] for pair in pairs) < -5


def test_a_slow_harvester(tmp_path):
    pair = measure(tmp_path, "recycling", "tags.1.sim.harvester_lag_s=0.1", sources=[1], time_limit_s=3)[1, 2]
    assert_true(pair)
    assert pair["recycled_w"] > 5 * pair["ci95_w"]


@pytest.mark.parametrize(
    ("change", "reason"),
    [("harvester_scale=0", "listener unpowered"), ("adc_full_scale_v=0.2", "listener saturated")],
)
def test_a_tag_that_cannot_listen_is_still_a_source(tmp_path, change, reason):
    pairs = measure(tmp_path, "recycling", f"tags.1.sim.{change}", time_limit_s=1)
    assert (pairs[1, 2]["recycled_w"], pairs[1, 2]["ci95_w"], pairs[1, 2]["reason"]) == (None, None, reason)
    assert_true(pairs[2, 1])


def test_a_source_that_missed_the_delimiter_does_not_pass_for_no_effect(tmp_path, monkeypatch):
    begin, missed = TagFirmware._begin_pass, set()

    def deaf_at_first(tag, active, zero_s):
        header, slots = active.schedule.header, active.schedule.slots
        if sum(slot.mode == Mode.TONE for slot in slots) == 8 and header.schedule_id not in missed:
            missed.add(header.schedule_id)
        else:
            begin(tag, active, zero_s)

    monkeypatch.setattr(TagFirmware, "_begin_pass", deaf_at_first)
    assert measure(tmp_path, "recycling", sources=[1])[1, 2]["reason"] == "source out of sync"


def test_listeners_near_and_far_get_beams_of_their_own_within_their_ratings(tmp_path, monkeypatch):
    peaks_dbm, transmit = [], World.transmit

    def watched(world, sent):
        if world.tags[0].active and len(world.tags[0].active.schedule.slots) == 16:
            peaks_dbm.append(to_dbm(np.abs(world.room.at(world.now_s).forward @ sent).max(axis=1) ** 2))
        transmit(world, sent)

    monkeypatch.setattr(World, "transmit", watched)
    places = [f"tags.{n}.sim.position_m={at}" for n, at in enumerate(([0.6, 0.6], [0.2, 0.2], [1.6, 0]))]
    changes = ("radio.tx_antennas=1", "tags.1.max_input_dbm=12", *places)
    pairs = measure(tmp_path, "pluto-2x2", *changes, sources=[1], precision=0.01)
    for pair in pairs.values():
        assert_true(pair)
    assert len(read_log(tmp_path / FILE_NAME).beams) == 2 and np.max(peaks_dbm) < 12


def test_the_duty_cycle_and_the_time_limit_hold(tmp_path, monkeypatch):
    worlds, transmit = [], World.transmit
    monkeypatch.setattr(World, "transmit", lambda world, sent: (worlds.append(world), transmit(world, sent)))
    pairs = measure(tmp_path, "recycling", "limits.duty_cycle=0.05", precision=1e-6, time_limit_s=20)
    tally, world = read_log(tmp_path / FILE_NAME), worlds[-1]
    assert tally.end.ending == "time limit" and all(pair["frames"] for pair in pairs.values())
    assert 13 < max(time_s for pair in tally.measured for time_s in pair.answer.times_s) < 21
    # The simulator's clock began at -2 s.
    assert world.on_air_s <= 0.05 * (world.now_s + 2) and not world.is_transmitting
    assert tally.end.air_j == pytest.approx(world.radiated_j, rel=0.1)
