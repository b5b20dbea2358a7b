"""The serial side of docs/reference/protocol.md. Every test runs on the firmware and on the simulated tag."""

import random
import struct
from dataclasses import replace
from itertools import islice

import pytest

from backbench.firmware_interface import framing
from backbench.firmware_interface.link import TagRefusedError
from backbench.firmware_interface.messages import Command, Meter, Mode, Status, TagSlot, TagState
from tests.firmware.random_requests import random_lines
from tests.firmware.schedules import activate, schedule_of
from tests.firmware.simulated_tag import SimulatedTag

HELLO_7 = bytes.fromhex("00 06 01 07 01 1a 72 00")
SIXTEEN = schedule_of(*((1600 + 3200 * n, 4800 + 3200 * n, n % 5, n % 4) for n in range(16)))
OTHER = schedule_of((1600, 9000, Mode.TONE, 1), schedule_id=9)


def status_of(action, *arguments):
    try:
        action(*arguments)
    except TagRefusedError as refusal:
        return refusal.status
    return Status.DONE


def replies(tag, line):
    return framing.Deframer().feed(tag.exchange(line))


def stage_slots(link, schedule_id, first, *slots):
    link.request(Command.STAGE_SLOTS, bytes([schedule_id, first]) + b"".join(slot.pack() for slot in slots))


def test_a_new_tag_describes_itself_and_has_no_schedule(tag, link):
    assert link.hello() == tag.identity
    assert link.state() == TagState()


def test_the_documented_hello_is_answered_between_zeros(tag):
    assert tag.exchange(HELLO_7) == framing.encode(bytes([1, 7, 0x81, 0]) + tag.identity.pack())


def test_a_tag_never_speaks_unasked(tag):
    tag.reset()
    assert tag.exchange(b"") == b""


@pytest.mark.parametrize(
    "line",
    [
        pytest.param(HELLO_7.replace(b"\x72", b"\x73"), id="wrong CRC"),
        pytest.param(HELLO_7.replace(b"\x06", b"\x07"), id="badly encoded"),
        pytest.param(framing.encode(b"\x01\x07"), id="too short"),
        pytest.param(framing.encode(b"\x01\x07\x01" + b"x" * 68), id="one byte too long"),
        pytest.param(framing.encode(b"\x01\x07\x81\x00"), id="echo"),
        pytest.param(HELLO_7[:-3], id="unfinished"),
        pytest.param(b"\xff" * 300, id="long garbage"),
        pytest.param(bytes(50), id="break"),
    ],
)
def test_a_bad_message_is_ignored_and_costs_no_other(tag, line):
    assert tag.exchange(line) == b""
    assert len(replies(tag, HELLO_7)) == 1


def test_the_longest_message_is_heard(tag):
    assert replies(tag, framing.encode(b"\x01\x07\x01" + b"x" * 67)) == [b"\x01\x07\x81\x03"]


def test_another_version_gets_the_tags_own(tag):
    assert replies(tag, framing.encode(b"\x02\x07\x63")) == [b"\x01\x07\xe3\x01"]


def test_requests_sent_back_to_back_are_all_answered_in_order(tag):
    line = b"".join(framing.encode(bytes([1, sequence, Command.HELLO])) for sequence in range(10))
    assert [reply[1] for reply in replies(tag, line)] == list(range(10))


def test_unknown_commands_and_wrong_lengths_are_refused(link):
    for command in (0, 9, 0x7F):
        assert status_of(link.request, command) == Status.UNKNOWN_COMMAND
    for command, length in zip(Command, (0, 12, 12, 3, 0, 3, 0, 1), strict=True):
        for wrong in {abs(length - 1), length + 1}:
            assert status_of(link.request, command, bytes(wrong)) == Status.WRONG_LENGTH, command
    assert status_of(link.request, Command.STAGE_SLOTS, bytes(2)) == Status.WRONG_LENGTH


@pytest.mark.parametrize(
    ("field", "allowed", "refused"),
    [
        ("schedule_id", (1, 255), (0,)),
        ("slot_count", (0, 16), (17,)),
        ("metered_frames", (1, 255), (0,)),
        ("payload_bytes", (1, 64), (0, 65)),
        ("tone0_half_period_ticks", (32, 250), (0, 31, 251, 356)),
        ("tone1_half_period_ticks", (32, 250), (0, 31, 251, 356)),
        ("bit_ticks", (800, 65535), (799,)),
        ("lease_ms", (1, 65535), (0,)),
    ],
)
def test_the_header_has_limits(link, front_end, field, allowed, refused):
    if front_end == "on-off" and field.startswith("tone"):
        allowed, refused = (32, 128), (129, 250, *refused)
    for value in allowed + refused:
        status = status_of(link.request, Command.STAGE, replace(OTHER.header, **{field: value}).pack())
        assert status == (Status.DONE if value in allowed else Status.OUT_OF_RANGE), value


@pytest.mark.parametrize(
    ("spans", "status"),
    [
        ([], Status.DONE),
        ([(1600, 4800), (4800, 8000), (9600, 2**31 - 1)], Status.DONE),
        ([(0, 4800)], Status.OUT_OF_RANGE),
        ([(1599, 4800)], Status.OUT_OF_RANGE),
        ([(1600, 4799)], Status.OUT_OF_RANGE),
        ([(9000, 1600)], Status.OUT_OF_RANGE),
        ([(1600, 2**31)], Status.OUT_OF_RANGE),
        ([(2**32 - 1600, 1600)], Status.OUT_OF_RANGE),
        ([(1600, 4800), (4799, 9000)], Status.OUT_OF_RANGE),
        ([(1600, 4800), (6399, 19000)], Status.OUT_OF_RANGE),
    ],
)
def test_commit_checks_the_timing(link, spans, status):
    activate(link, OTHER)
    schedule = schedule_of(*((*span, Mode.TONE, 0) for span in spans))
    assert status_of(activate, link, schedule) == status
    assert link.state().schedule_id == (schedule if status == Status.DONE else OTHER).header.schedule_id


def test_a_refused_message_of_slots_stages_none_of_them(link):
    good = SIXTEEN.slots[0]
    assert status_of(stage_slots, link, 7, 0, good) == Status.NO_SUCH_SCHEDULE
    link.stage(SIXTEEN)
    assert status_of(stage_slots, link, 8, 0, good) == Status.NO_SUCH_SCHEDULE
    for first, bad in [(15, good), (255, good), (3, TagSlot(0, 0, 5, 0)), (3, TagSlot(0, 0, 0, 4))]:
        assert status_of(stage_slots, link, 7, first, good, bad) == Status.OUT_OF_RANGE
    assert status_of(link.commit, SIXTEEN) == Status.DONE


def test_a_missing_slot_is_not_filled_from_an_earlier_schedule(link):
    for _ in range(2):
        activate(link, SIXTEEN)
    link.request(Command.STAGE, SIXTEEN.header.pack())
    for index in range(15, 0, -1):
        stage_slots(link, 7, index, SIXTEEN.slots[index])
    assert status_of(link.commit, SIXTEEN) == Status.NO_SUCH_SCHEDULE
    stage_slots(link, 7, 0, SIXTEEN.slots[0])
    assert status_of(link.commit, SIXTEEN) == Status.DONE


def test_commit_names_the_id_and_the_crc_and_can_be_repeated(link):
    assert status_of(link.commit, SIXTEEN) == Status.NO_SUCH_SCHEDULE
    link.stage(SIXTEEN)
    for _ in ("staged", "active"):
        for named in [(8, SIXTEEN.crc), (7, SIXTEEN.crc ^ 1)]:
            assert status_of(link.request, Command.COMMIT, struct.pack("<BH", *named)) == 5
        link.commit(SIXTEEN)
        assert link.state() == TagState(7)


def test_a_refused_header_discards_what_was_staged(link):
    link.stage(OTHER)
    assert status_of(link.request, Command.STAGE, bytes(12)) == Status.OUT_OF_RANGE
    assert status_of(link.commit, OTHER) == Status.NO_SUCH_SCHEDULE


def test_read_serves_only_the_active_schedule(link):
    activate(link, SIXTEEN)
    link.stage(OTHER)
    assert link.read_meters(SIXTEEN) == [Meter()] * 16
    assert status_of(link.read_meters, OTHER) == Status.NO_SUCH_SCHEDULE
    for first, count in [(0, 0), (0, 4), (14, 3), (16, 1), (255, 2)]:
        assert status_of(link.request, Command.READ, bytes([7, first, count])) == Status.OUT_OF_RANGE


@pytest.mark.parametrize("cause", ["stop", "reset"])
def test_both_schedules_are_dropped(tag, link, cause):
    activate(link, SIXTEEN)
    link.stage(OTHER)
    link.stop() if cause == "stop" else tag.reset()
    assert link.state() == TagState()
    assert {status_of(link.commit, schedule) for schedule in (SIXTEEN, OTHER)} == {Status.NO_SUCH_SCHEDULE}


def test_the_id_outlives_a_reset(tag, link):
    for tag_id in (254, 1, 1):
        link.set_id(tag_id)
        tag.reset()
        assert link.hello().tag_id == tag_id
    assert {status_of(link.set_id, tag_id) for tag_id in (0, 255)} == {Status.OUT_OF_RANGE}
    assert link.hello().tag_id == 1


def test_both_answer_random_requests_with_the_same_bytes(chip):
    simulated = SimulatedTag(chip.identity)
    for line in islice(random_lines(random.Random(1)), 400 if chip.identity.front_end == "taps" else 60):
        assert chip.exchange(line) == simulated.exchange(line), line.hex(" ")
