"""The books against the simulated antennas' own meter, which the controller never sees."""

import dataclasses

import pytest

from backbench.controller.air.books import Books
from backbench.controller.bench import backend
from backbench.controller.config import load_config
from backbench.controller.loop import runner
from backbench.controller.store.records import Connected, Fault, Round
from backbench.drivers.radio import RadioError
from backbench.drivers.sim.radio import SimRadio
from backbench.drivers.sim.world import World
from backbench.firmware_interface.air_format import packet_bits

SHORT = "air.longest_round_s=0.6"
EXACT_CHAINS = "sim.tx_error_db=[0]"


def total(records, name):
    return sum(getattr(record, name) for record in records)


@pytest.mark.parametrize(
    ("name", "setting", "status"),
    [
        ("pluto-2x2", "seed=1", "ok"),
        ("busy-room", "seed=2", "ok"),
        ("usrp-b210", "seed=0", "ok"),
        ("pluto-1x1", "tag_defaults.min_rate=50", "infeasible"),
        ("pluto-2x2", "sim.events=[{tag: 2, blockage_db: 80}]", "infeasible"),
        ("pluto-2x2", "tags.0.sim.harvester_lag_s=0.1", "ok"),
    ],
)
def test_the_books_hold_all_that_the_antennas_sent(sim_loop, name, setting, status):
    loop, world = sim_loop(setting, SHORT, EXACT_CHAINS, name=name)
    records = [loop.run_round(index) for index in range(3)]
    assert {record.status for record in records} == {status}
    assert total(records, "air_j") == pytest.approx(world.radiated_j, rel=0.005)
    assert total(records, "air_s") == pytest.approx(world.on_air_s, rel=0.005)
    assert [record.bring_up_j > 0 for record in records] == [True, False, False]
    if status != "ok":
        assert {record.bits_per_j for record in records} == {0}
        assert {(row.delivered_bits, row.needs_met) for one in records for row in one.tags} == {(0, False)}


def test_the_books_of_the_shipped_bench_are_within_three_percent_on_nominal_powers(sim_loop):
    loop, world = sim_loop(SHORT)
    records = [loop.run_round(index) for index in range(3)]
    assert total(records, "air_j") == pytest.approx(world.radiated_j, rel=0.03)


def test_a_spoilt_round_is_booked_and_delivers_nothing(sim_loop, monkeypatch):
    loop, world = sim_loop(EXACT_CHAINS)
    capture = SimRadio.capture
    monkeypatch.setattr(
        SimRadio, "capture", lambda radio, n: dataclasses.replace(capture(radio, n), overflowed=n > 200_000)
    )
    record = loop.run_round(0)
    assert (record.status, record.bits_per_j) == ("invalid", 0)
    assert record.data_j > 0 and record.air_j == pytest.approx(world.radiated_j, rel=0.005)


@pytest.mark.parametrize("failing_capture", [1, 6])
def test_what_a_fault_broke_off_is_carried_by_the_next_round(monkeypatch, tmp_path, failing_capture):
    """The first capture is the bring-up's, so that fault is one at the very first connection."""
    worlds, records, calls, capture = [], [], iter(range(1, 1000)), SimRadio.capture

    def unreliable(radio, samples):
        taken = capture(radio, samples)
        if next(calls) == failing_capture:
            raise RadioError("the cable came out")
        return taken

    monkeypatch.setattr(SimRadio, "capture", unreliable)
    monkeypatch.setattr(backend, "World", lambda scene: worlds.append(World(scene)) or worlds[-1])
    config = load_config(None, ["rounds=3", SHORT, EXACT_CHAINS])
    runner.run(runner.RunRequest(config, "sim", tmp_path / "run"), [records.append])
    rounds = [record for record in records if isinstance(record, Round)]
    assert len(worlds) == 2 and len(rounds) == 3
    assert [record.message for record in records if isinstance(record, Fault)] == ["the cable came out"]
    assert total(rounds, "air_j") == pytest.approx(total(worlds, "radiated_j"), rel=0.005)
    assert total(rounds, "air_s") == pytest.approx(total(worlds, "on_air_s"), rel=0.005)


def test_a_resumed_run_repeats_its_rounds_exactly_and_books_its_own_bring_up_apart(tmp_path):
    def rounds_of(count, folder, resume=False):
        records = []
        settings = [f"rounds={count}", SHORT, "limits.duty_cycle=0.2", "tags.1.sim.harvester_lag_s=0.01"]
        runner.run(runner.RunRequest(load_config(None, settings), "sim", folder, resume), [records.append])
        rounds = [dataclasses.replace(one, wall_s={}) for one in records if isinstance(one, Round)]
        return rounds, next(one for one in records if isinstance(one, Connected))

    whole, connected = rounds_of(4, tmp_path / "whole")
    first, _ = rounds_of(2, tmp_path / "parts")
    rest, resumed = rounds_of(4, tmp_path / "parts", resume=True)
    assert first + rest == whole
    assert connected.air_j is None and resumed.air_j == pytest.approx(whole[0].bring_up_j)


def test_delivered_bits_are_distinct_packets_that_had_time_on_air(sim_loop):
    loop, _ = sim_loop()
    record = [loop.run_round(index) for index in range(2)][-1]
    packets = [row.delivered_bits / 8 / row.payload_bytes for row in record.tags]
    sent_s = sum(
        n * packet_bits(r.payload_bytes) / r.bit_rate_bps for n, r in zip(packets, record.tags, strict=True)
    )
    assert 0.85 * record.frames * 0.2 < sent_s < record.frames * 0.2
    assert packets == [row.packets_heard for row in record.tags]


@pytest.mark.parametrize("name", ["pluto-2x2", "usrp-b210"])
def test_the_duty_cycle_holds_from_each_round_to_the_next(sim_loop, name):
    loop, world = sim_loop("limits.duty_cycle=5%", SHORT, name=name)
    records = [loop.run_round(index) for index in range(3)]
    loop.rest()
    starts_s = [*(record.time_s for record in records), world.now_s]
    for record, start_s, end_s in zip(records, starts_s, starts_s[1:], strict=False):
        assert record.status == "ok" and record.air_s / (end_s - start_s) == pytest.approx(0.05, rel=1e-3)
    assert world.on_air_s / (world.now_s - starts_s[0]) <= 0.05 * (1 + 1e-9)


def test_a_clock_that_was_set_back_does_not_lengthen_the_rest():
    books = Books()
    books.add(1e9, 1.0, 0.01, duty_cycle=0.1)
    assert [books.rest_left_s(now_s) for now_s in (1e9 + 4, 1e9 + 11, 0.0)] == [6, 0, 10]
