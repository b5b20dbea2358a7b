"""The loop follows the room: what it sounds, its margin, its rounds' length, and each echo's phase."""

import numpy as np
import pytest

from backbench.controller.config import load_config
from backbench.controller.loop.pace import Pace

STILL = "sim.doppler_hz=0"
SHORT = "air.longest_round_s=0.4"


def column(records, name):
    return np.array([[getattr(row, name) for row in record.tags] for record in records], dtype=float)


def rounds(loop, count):
    return [loop.run_round(index) for index in range(count)]


def test_a_room_that_stands_still_is_seldom_sounded(sim_loop):
    records = rounds(sim_loop(STILL, SHORT)[0], 10)
    assert sum(record.sounding_j > 0 for record in records) <= 4
    assert column(records, "needs_met").all()
    ratios = column(records, "harvested_j_measured") / column(records, "harvested_j_planned")
    assert ratios == pytest.approx(1, abs=0.05)


def test_a_tag_in_the_first_delimiters_null_does_not_make_all_pilots_loud(sim_loop):
    loop, _ = sim_loop(SHORT, name="fmcomms5-4x4")
    first, second = rounds(loop, 2)
    assert not np.allclose(loop.state.knowledge.delimiter_direction, 1)
    assert first.status == "ok" and second.sounding_j < 0.6 * second.data_j


def test_data_slots_correct_a_gain_without_a_sounding(sim_loop):
    loop, _ = sim_loop(
        STILL, SHORT, "plan.margin_db=1", "sim.events=[{tag: 2, first_round: 3, blockage_db: 0.4}]"
    )
    records = rounds(loop, 5)
    assert [record.sounding_j for record in records[3:]] == [0, 0]
    for name in ("forward_gain_db", "backward_gain_db"):
        assert np.diff(column(records[3:], name), axis=0)[0] == pytest.approx([0, -0.4, 0], abs=0.1)


def test_only_the_tag_that_surprised_is_sounded_again(sim_loop):
    loop, _ = sim_loop(STILL, SHORT, "sim.events=[{tag: 2, first_round: 3, blockage_db: 3}]")
    *_, surprised, after = rounds(loop, 5)
    assert [row.energy_met for row in surprised.tags] == [True, False, True]
    assert [track.cascade_s > after.time_s for track in loop.state.knowledge.tracks] == [False, True, False]
    assert all(row.needs_met for row in after.tags)
    assert after.tags[1].forward_gain_db - surprised.tags[1].forward_gain_db == pytest.approx(-3, abs=0.2)


def test_a_busy_room_gets_a_wide_margin_and_short_rounds(sim_loop):
    still, busy = (
        rounds(sim_loop(name=name)[0], count) for name, count in (("pluto-2x2", 4), ("busy-room", 15))
    )
    assert still[-1].margin_db < 1 < 2 < np.median([record.margin_db for record in busy[5:]])
    assert still[-1].frames == 8 and {record.frames for record in busy[5:]} == {2}
    assert column(busy[5:], "energy_met").mean() >= 0.9
    assert still[-1].bits_per_j > 1e6 > max(record.bits_per_j for record in busy[5:])


@pytest.mark.parametrize("spread_db", [0.1, 0.5, 1.5])
def test_the_margin_covers_nearly_all_errors_of_any_size(spread_db):
    config, pace, rng, missed = load_config(), Pace(), np.random.default_rng(0), []
    for errors_db in rng.normal(0, spread_db, (400, 3)):
        missed += list(errors_db < -pace.margin_db(config))
        pace = pace.after(config, errors_db.tolist(), 1.0)
    assert np.mean(missed) < 0.01
    assert pace.margin_db(config) < 0.3 + 5 * spread_db


def test_one_starved_tag_of_many_widens_the_margin_by_its_own_error(sim_loop):
    many = ("tags=8", "sim.tag_distance_m=[0.6, 1]", "tag_defaults.min_rate=0.05")
    fading = "sim.events=[{tag: 1, first_round: 2, blockage_db: 1.2, after_sounding: true}]"
    *_, starved, after = rounds(sim_loop(STILL, SHORT, *many, fading)[0], 4)
    assert [row.energy_met for row in starved.tags] == [False] + [True] * 7
    assert after.margin_db == pytest.approx(0.1 + 2.7 * 1.2 / np.sqrt(2), abs=0.3)


def test_a_margin_that_is_set_stays(sim_loop):
    assert {r.margin_db for r in rounds(sim_loop("plan.margin_db=2", name="busy-room")[0], 3)} == {2}


def wrapped(degrees):
    return (np.asarray(degrees) + 90) % 180 - 90


@pytest.mark.parametrize("front_end", ["taps", "on-off"])
def test_the_echo_phase_is_the_rooms_whatever_the_plan(sim_loop, front_end):
    loop, world = sim_loop(STILL, SHORT, f"tag_defaults.sim.front_end={front_end}")
    records = []
    for index, loop.method in enumerate(["joint", "equal-power", "max-throughput", "joint"]):
        records.append(loop.run_round(index))
    truth = world.room.at(0.0)
    true_deg = np.degrees(np.angle(truth.forward[:, 0] * truth.backward[:, 0] / truth.leakage[0, 0]))
    assert wrapped(column(records, "echo_phase_deg") - true_deg) == pytest.approx(0, abs=5)


def test_a_tag_that_moves_by_a_centimetre_turns_its_echo_by_22_degrees(sim_loop):
    near, far = (
        sim_loop(STILL, "sim.rician_k_db=60", f"tags=[{{id: 1, sim: {{position_m: [{x}, 0]}}}}]")[0]
        .run_round(0)
        .tags[0]
        for x in (1.0, 1.01)
    )
    # There and back, at a wavelength of 32.8 cm.
    assert wrapped(far.echo_phase_deg - near.echo_phase_deg) == pytest.approx(-2 * 360 / 32.8, abs=2)


def test_a_thin_margin_that_starved_a_tag_at_its_threshold_is_not_used_again(sim_loop):
    loop, _ = sim_loop(STILL, SHORT)
    records = rounds(loop, 24)
    assert (~column(records, "energy_met").all(axis=1)).sum() <= 1
    assert records[-1].margin_db < 0.5
    assert type(loop.state).from_dict(records[-1].state, loop.air.config).pace == loop.state.pace
