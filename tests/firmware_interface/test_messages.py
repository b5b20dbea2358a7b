"""Each record against the byte tables of docs/reference/protocol.md."""

import pytest

from backbench.firmware_interface import air_format
from backbench.firmware_interface.air_format import Packet
from backbench.firmware_interface.framing import crc16
from backbench.firmware_interface.messages import Header, Identity, Meter, Mode, Schedule, TagSlot, TagState

IDENTITY = Identity(9, (1, 2), 16_000_000, 16, 10, 2.5, 10_000, (0.05, 0.6))


@pytest.mark.parametrize(
    ("record", "wire"),
    [
        (Header(1, 2, 3, 4, 100, 80, 1600, 5000), "01 02 03 04 6400 5000 4006 8813"),
        (TagSlot(1600, 2**31 - 1, Mode.PACKETS, 3), "40060000 ffffff7f 04 03"),
        (TagState(1, 2, 0x0403, 5, 3_200_000), "01 02 0304 05 00d43000"),
        (Meter(1, 2, 2**32 + 3, 4, 5), "01000000 02000000 0300000001000000 0400 0500"),
        (IDENTITY, "09 0102 0024f400 10 0a a0252600 10270000 02 f401 7017"),
    ],
)
def test_layout(record, wire):
    assert record.pack() == bytes.fromhex(wire)
    assert type(record).unpack(bytes.fromhex(wire)) == record


def test_a_schedules_crc_covers_its_header_then_its_slots():
    schedule = Schedule(Header(1, 1, 0, 0, 0, 0, 0, 0), (TagSlot(0, 0, 0, 2),))
    assert schedule.crc == crc16(b"\1\1" + bytes(19) + b"\2")


def test_harvested_power_is_the_mean_squared_voltage_over_the_load():
    half_scale_and_zero = Meter(samples=2, sum_counts=512, sum_squared_counts=512**2)
    assert IDENTITY.harvested_w(half_scale_and_zero) == pytest.approx(1.25**2 / 2 / 10_000)
    assert IDENTITY.adc_full_scale_w == pytest.approx(625e-6)
    assert IDENTITY.harvested_w(Meter()) is None


def test_a_packet_has_its_opening_header_payload_and_crc():
    sent = Packet(3, 4, 0x10102).to_bytes(8)
    assert sent[:7].hex(" ") == "aa 2d d4 03 04 02 01"
    assert sent[-2:] == crc16(sent[3:-2]).to_bytes(2, "little")
    assert 8 * len(sent) == air_format.packet_bits(8) == 136
    assert Packet.from_body(sent[3:]) == Packet(3, 4, 0x102)


def test_payloads_differ_and_are_balanced():
    payloads = {Packet(1, 1, sequence).to_bytes(64)[7:-2] for sequence in range(200)}
    assert len(payloads) > 195
    assert int.from_bytes(b"".join(payloads)).bit_count() / len(payloads) == pytest.approx(256, rel=0.02)


def test_the_delimiter():
    runs_us = [round(run_s * 1e6) for run_s in air_format.DELIMITER_RUNS_S]
    assert runs_us == [200, 100, 100, 300, 200, 100, 200]
    assert [round(time_s * 1e6) for time_s in (air_format.TIME_ZERO_S, air_format.DELIMITER_S)] == [
        1000,
        1200,
    ]
