"""The air side of docs/reference/protocol.md, on the firmware and the simulated tag, with each front end."""

import random

import numpy as np
import pytest

from backbench.firmware_interface import framing
from backbench.firmware_interface.air_format import Packet
from backbench.firmware_interface.messages import Command, Meter, Mode, TagState
from tests.firmware.schedules import (
    DELIMITER_US,
    IDENTITY,
    MS,
    US,
    activate,
    delimiter_edges,
    period_of,
    random_schedule,
    run_frames,
    schedule_of,
    send_frames,
    taps_only,
)

EDGE_TICKS = 20 * US
HOLD = schedule_of((2 * MS, 8 * MS, Mode.HOLD_POSITIVE, 3))
FRAME = 10 * MS


def assert_follows(tag, schedule, zeros, since=0):
    """Away from the slots' edges, the tag reflects as scheduled and absorbs at all other times."""
    board, ticks = tag.identity, np.arange(since, tag.now, 3 * US + 1)
    gamma, wanted = tag.reflection(ticks), np.zeros(ticks.size)
    is_judged = np.ones(ticks.size, bool)
    for zero in zeros:
        for slot in schedule.slots:
            start, end = zero + slot.start_ticks, zero + slot.end_ticks
            inside = slice(*np.searchsorted(ticks, (start, end)))
            sign = {Mode.ABSORB: 0, Mode.HOLD_NEGATIVE: -1}.get(slot.mode, 1)
            tap = np.sqrt(board.rc_levels[slot.level])
            held = {"taps": sign * tap, "on-off": max(sign, 0), "three-state": sign}
            wanted[inside] = held[board.front_end]
            if slot.mode >= Mode.TONE:
                is_reflecting, share = gamma[inside] != 0, board.levels[slot.level].pulse_share
                assert is_reflecting.mean() == pytest.approx(share, abs=0.1), slot
                if board.front_end != "on-off":
                    assert abs(np.sign(gamma[inside]).mean()) < 0.3, f"no subcarrier in {slot}"
                gamma[inside] = abs(gamma[inside])
                wanted[inside] *= is_reflecting if board.pulse_shares else 1
            for edge in (start, end):
                is_judged[slice(*np.searchsorted(ticks, (edge - EDGE_TICKS, edge + EDGE_TICKS)))] = False
    np.testing.assert_allclose(gamma[is_judged], wanted[is_judged], atol=1e-6)


def assert_absorbs(tag, since):
    assert not tag.reflection(np.arange(since, tag.now, US)).any()


def is_sending(tag, until):
    return tag.reflection(np.arange(until - EDGE_TICKS, until)).any()


def heard_bytes(tag, header, start, end):
    """Say which tone is stronger in each bit's time."""
    starts = np.arange(start, end - header.bit_ticks + 1, header.bit_ticks)
    offsets = np.arange(0, header.bit_ticks, 3)
    gamma = tag.reflection((starts[:, None] + offsets).ravel()).reshape(starts.size, -1)
    gamma = gamma - gamma.mean()
    zero, one = (
        abs(gamma @ np.exp(1j * np.pi * offsets / half_period))
        for half_period in (header.tone0_half_period_ticks, header.tone1_half_period_ticks)
    )
    return np.packbits((one > zero)[: starts.size // 8 * 8]).tobytes()


@pytest.mark.parametrize("seed", range(3))
def test_each_delimiter_runs_the_schedule_once(tag, link, seed):
    schedule = activate(link, random_schedule(np.random.default_rng(seed)))
    zeros = run_frames(tag, 3, period_of(schedule))
    tag.run(2 * period_of(schedule))
    assert_follows(tag, schedule, zeros)
    state = link.state()
    assert (state.schedule_id, state.metered_frames, state.delimiters, state.cut_frames) == (7, 1, 3, 0)
    assert state.frame_ticks == pytest.approx(period_of(schedule), abs=4)


@pytest.mark.parametrize(
    ("payload_bytes", "bit_ticks", "half_periods"),
    [(8, 1600, (100, 80)), (1, 800, (32, 40)), (64, 811, (101, 79)), (2, 9000, (250, 200))],
)
def test_packets_count_on_across_slots_and_frames(tag, link, payload_bytes, bit_ticks, half_periods):
    link.set_id(42)
    if tag.identity.front_end == "on-off" and max(half_periods) > 128:
        half_periods = (128, 100)
    byte_ticks = 8 * bit_ticks
    packet_ticks = (9 + payload_bytes) * byte_ticks
    split = 1600 + 2 * packet_ticks  # Two packets fit exactly; after them, the second misses by a tick.
    schedule = schedule_of(
        (1600, split, Mode.PACKETS, 0),
        (split, split + 2 * packet_ticks - 1, Mode.PACKETS, 3),
        payload_bytes=payload_bytes,
        bit_ticks=bit_ticks,
        tone0_half_period_ticks=half_periods[0],
        tone1_half_period_ticks=half_periods[1],
        metered_frames=2,
    )
    activate(link, schedule)
    for frame, zero in enumerate(run_frames(tag, 2, period_of(schedule))):
        packets = b"".join(Packet(42, 7, 3 * frame + n).to_bytes(payload_bytes) for n in range(3))
        heard = heard_bytes(tag, schedule.header, zero + 1600, zero + schedule.slots[1].end_ticks)
        assert heard == packets + b"\xaa" * (8 + payload_bytes)
    assert [meter.packets for meter in link.read_meters(schedule)] == [4, 2]


def test_a_tone_slot_sends_tone_0(tag, link):
    schedule = activate(link, schedule_of((MS, 9 * MS, Mode.TONE, 2)))
    (zero,) = run_frames(tag, 1, FRAME)
    assert heard_bytes(tag, schedule.header, zero + MS, zero + 9 * MS) == bytes(10)


@taps_only
@pytest.mark.parametrize("run", range(1, 6))
def test_each_inner_run_of_the_delimiter_has_a_tolerance(tag, link, run):
    activate(link, HOLD)
    for error_us in (-37, -33, 33, 37):
        before = link.state().delimiters
        runs_us = [us + error_us * (index == run) for index, us in enumerate(DELIMITER_US)]
        tag.drive_sync(delimiter_edges(tag.now + 2 * MS, runs_us))
        tag.run(3 * MS)
        assert link.state().delimiters - before == (abs(error_us) < 35), error_us


@taps_only
def test_an_inverted_delimiter_is_none_and_a_false_start_hides_none(tag, link):
    activate(link, HOLD)
    tag.drive_sync(tag.now + np.cumsum([500, 500, *DELIMITER_US, 500]) * US)
    tag.run(FRAME)
    assert_absorbs(tag, 0)
    tag.drive_sync(tag.now + np.cumsum([500, 200, 100, 100, 100, *DELIMITER_US]) * US)
    tag.run(FRAME)
    assert link.state().delimiters == 1


def test_energy_comes_back_within_2_percent_for_each_slot(tag, link):
    powers_w = np.geomspace(5e-6, 500e-6, 16)[np.random.default_rng(0).permutation(16)]
    slots = [(100 * US + 5 * MS * n, 5 * MS * (n + 1), n % 5, n % 4) for n in range(16)]
    schedule = activate(link, schedule_of(*slots, metered_frames=2))
    zeros = send_frames(tag, 3, period_of(schedule))
    for zero in zeros[:2]:  # Between the slots and in the third frame, the input is beyond full scale.
        for (start, end, _, _), power_w in zip(slots, powers_w, strict=True):
            tag.drive_harvester(
                [zero + start - EDGE_TICKS, zero + end + EDGE_TICKS], [(power_w * 1e4) ** 0.5, 3]
            )
    tag.run(zeros[-1] + period_of(schedule) - tag.now)
    assert link.state().metered_frames == 2
    for meter, power_w in zip(link.read_meters(schedule), powers_w, strict=True):
        assert IDENTITY.harvested_w(meter) == pytest.approx(power_w, rel=0.02)
        assert meter.sum_counts**2 == meter.samples * meter.sum_squared_counts
        assert meter.clipped_samples == 0
        assert meter.samples == pytest.approx(2 * 4900 / 120, rel=0.1)


@taps_only
def test_a_moving_voltage_gives_its_mean_square(tag, link):
    schedule = activate(link, schedule_of((MS, 101 * MS, Mode.PACKETS, 1)))
    (zero,) = send_frames(tag, 1, FRAME)
    ticks = np.arange(MS, 101 * MS, 10 * US)
    volts = 1.2 + np.sin(2 * np.pi * ticks / (7 * MS))
    tag.drive_harvester(zero + ticks, volts)
    tag.run(105 * MS)
    (meter,) = link.read_meters(schedule)
    assert IDENTITY.harvested_w(meter) == pytest.approx(np.mean(volts**2) / 1e4, rel=0.02)


@taps_only
def test_clipped_samples_are_flagged_and_squares_pass_32_bits(tag, link):
    schedule = activate(link, schedule_of((MS, 601 * MS, Mode.ABSORB, 0)))
    (zero,) = send_frames(tag, 1, FRAME)
    tag.drive_harvester([0, zero + 551 * MS], [2.6, 0])
    tag.run(605 * MS)
    (meter,) = link.read_meters(schedule)
    assert meter.clipped_samples / meter.samples == pytest.approx(550 / 600, abs=0.01)
    assert meter.sum_squared_counts == meter.clipped_samples * 1023**2 > 2**32


@pytest.mark.parametrize(("cut_after_ticks", "packets_begun"), [(-100 * US, 1), (100 * US, 2)])
def test_an_early_delimiter_restarts_the_frame_and_the_meters(tag, link, cut_after_ticks, packets_begun):
    packet_ticks = 80 * 1600
    slot = (MS, MS + 2 * packet_ticks, Mode.PACKETS, 2)
    schedule = activate(link, schedule_of(slot, payload_bytes=1, metered_frames=2))
    whole, cut = period_of(schedule), MS + packet_ticks + cut_after_ticks
    zeros = tag.now + 2 * MS + np.cumsum([0, whole, cut])
    tag.drive_sync(np.concatenate([delimiter_edges(zero) for zero in zeros]))
    tag.drive_harvester([0, zeros[2]], [2.0, 1.0])
    tag.run(zeros[2] + whole - tag.now)
    state, (meter,) = link.state(), link.read_meters(schedule)
    assert (state.metered_frames, state.delimiters, state.cut_frames, meter.packets) == (1, 3, 1, 2)
    assert IDENTITY.harvested_w(meter) == pytest.approx(100e-6, rel=0.02)
    assert not tag.reflection(zeros[2] + np.arange(100 * US, MS - EDGE_TICKS)).any()
    heard = heard_bytes(tag, schedule.header, zeros[2] + MS, zeros[2] + MS + packet_ticks)
    assert heard == Packet(255, 7, 2 + packets_begun).to_bytes(1)


@taps_only
def test_frozen_meters_outlast_cut_frames_and_a_repeated_commit_but_not_a_new_one(tag, link):
    activate(link, HOLD)
    tag.drive_harvester([0], [1.0])
    run_frames(tag, 1, FRAME)
    frozen = link.read_meters(HOLD)
    run_frames(tag, 300, 1500 * US)
    link.commit(HOLD)
    state = link.state()
    assert (state.metered_frames, state.delimiters, state.cut_frames) == (1, 301, 255)
    assert link.read_meters(HOLD) == frozen != [Meter()]
    activate(link, HOLD)
    assert (link.state(), link.read_meters(HOLD)) == (TagState(7), [Meter()])


def test_a_schedule_without_slots_still_counts_frames(tag, link):
    activate(link, schedule_of(metered_frames=2))
    run_frames(tag, 3, 2 * MS)
    state = link.state()
    assert (state.metered_frames, state.delimiters, state.cut_frames) == (2, 3, 0)
    assert_absorbs(tag, 0)


@pytest.mark.parametrize("cause", ["stop", "commit", "reset"])
def test_a_slot_ends_at_once(tag, link, cause):
    endless = activate(link, schedule_of((MS, 2**31 - 1, Mode.PACKETS, 3)))
    run_frames(tag, 1, FRAME)
    assert is_sending(tag, tag.now)
    {"stop": link.stop, "commit": lambda: activate(link, endless), "reset": tag.reset}[cause]()
    ended = tag.now - MS
    tag.run(FRAME)
    if cause != "commit":
        run_frames(tag, 2, FRAME)
    assert_absorbs(tag, ended)


def test_the_lease_is_renewed_by_requests_alone(tag, link):
    activate(link, schedule_of((MS, 2**31 - 1, Mode.TONE, 3), lease_ms=40))
    send_frames(tag, 1, FRAME)
    for _ in range(3):
        tag.run(30 * MS)
        assert link.state().schedule_id == 7
    answered = tag.now
    while tag.now < answered + 60 * MS:
        tag.exchange(b"noise\0")
    assert is_sending(tag, answered + 35 * MS)
    assert_absorbs(tag, answered + 40 * MS)
    assert link.state() == TagState()


@taps_only
def test_half_a_schedule_and_garbage_leave_the_active_one_alone(tag, link):
    activate(link, HOLD)
    zeros = send_frames(tag, 25, FRAME)
    intruder = random_schedule(np.random.default_rng(0), schedule_id=8)
    link.request(Command.STAGE, intruder.header.pack())
    slots = b"\x08\x00" + b"".join(slot.pack() for slot in intruder.slots[:6])
    link.request(Command.STAGE_SLOTS, slots)
    tag.exchange(framing.encode(b"\x01\x01\x03" + slots)[:40])
    tag.exchange(framing.encode(b"\x01\x02\x04\x08" + intruder.crc.to_bytes(2, "little")))
    tag.exchange(random.Random(0).randbytes(2000))
    tag.run(zeros[-1] + FRAME - tag.now)
    assert_follows(tag, HOLD, zeros)
    assert link.state().schedule_id == 7


def test_a_staged_schedule_does_not_run(tag, link):
    link.stage(HOLD)
    run_frames(tag, 2, FRAME)
    assert_absorbs(tag, 0)
    assert link.state() == TagState()
