"""Boards keep the image that they were flashed with. The fixture is firmware 1.0 with its defaults."""

from contextlib import closing

import pytest

from backbench.firmware_interface import framing
from backbench.firmware_interface.levels import Level
from backbench.firmware_interface.link import TagLink
from backbench.firmware_interface.messages import Mode
from tests.firmware import toolchain
from tests.firmware.emulated_tag import EmulatedTag, linked
from tests.firmware.schedules import MS, activate, run_frames, schedule_of, taps_only
from tests.firmware_interface.lines import Line, reply_to

RELEASED_HEX = toolchain.HERE.parent / "fixtures/firmware/version_1_0.hex"
RELEASED_IDENTITY = bytes.fromhex("ff 0100 0024f400 10 0a a0252600 10270000 04 f401 dc05 ac0d 7017")


def identity_bytes(tag):
    (reply,) = framing.Deframer().feed(tag.exchange(framing.encode(b"\x01\x07\x01")))
    return reply[4:]


def test_the_released_handshake_reads_as_taps():
    board = TagLink(Line(lambda request: reply_to(request, RELEASED_IDENTITY)), "tag").hello()
    assert (board.firmware_version, board.front_end, len(board.levels)) == ((1, 0), "taps", 4)
    assert board.levels[-1] == Level(rc=0.6, reflected=0.6, absorbed=0.4, time_share=1)
    assert board.pack() == RELEASED_IDENTITY


def test_the_released_image_runs_a_schedule(emulator):
    with closing(EmulatedTag(emulator, RELEASED_HEX)) as tag, linked(tag) as link:
        assert identity_bytes(tag) == RELEASED_IDENTITY
        schedule = activate(link, schedule_of((MS, 30 * MS, Mode.PACKETS, 2)))
        tag.drive_harvester([0], [1.0])
        run_frames(tag, 1, 32 * MS)
        (meter,) = link.read_meters(schedule)
        assert (meter.packets, link.hello().harvested_w(meter)) == (2, pytest.approx(100e-6, rel=0.02))


@taps_only
def test_a_new_board_with_taps_differs_only_in_its_version(chip):
    assert identity_bytes(chip) == RELEASED_IDENTITY.replace(b"\xff\x01\x00", b"\xff\x01\x01")
