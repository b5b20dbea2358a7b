"""The firmware's recorded pin edges, as IQ with leakage and noise, through the product's own receiver."""

import numpy as np
import pytest
from scipy.signal import resample_poly

from backbench.controller.air.packets import PacketCount
from backbench.controller.air.receiver import SlotLayout, receive_slot
from backbench.firmware_interface.messages import Mode
from tests.firmware.emulated_tag import linked
from tests.firmware.schedules import CLOCK_HZ, MS, activate, schedule_of, send_frames, taps_only

SAMPLE_RATE_HZ, OVERSAMPLING = 1e6, 16
CARRIER_OFFSET_HZ = 250e3
TONES_HZ, BIT_RATE_BPS = (80e3, 100e3), 10e3
SLOT_S = (1e-3, 0.151)
LEVEL, TAG_ID = 2, 17
ECHO_GAINS = np.array([0.8 * np.exp(0.7j), 0.6 * np.exp(-2.1j)])
LEAKAGE_GAINS = np.array([1000j, -700])


def record_slot(tag, link, clock_ratio, level=LEVEL, bit_rate_bps=BIT_RATE_BPS, payload_bytes=8):
    """Run a slot of packets while the host polls, and return the reflection as the radio samples it."""
    tick_rate_hz = CLOCK_HZ * clock_ratio
    tone0, tone1 = (round(tick_rate_hz / 2 / tone_hz) for tone_hz in TONES_HZ)
    start, end = (round(time_s * tick_rate_hz) for time_s in SLOT_S)
    schedule = schedule_of(
        (start, end, Mode.PACKETS, level),
        tone0_half_period_ticks=tone0,
        tone1_half_period_ticks=tone1,
        bit_ticks=round(tick_rate_hz / bit_rate_bps),
        payload_bytes=payload_bytes,
    )
    link.set_id(TAG_ID)
    activate(link, schedule)
    (zero,) = send_frames(tag, 1, 0)
    while tag.now < zero + end + 2 * MS:
        link.state()
    ticks = zero + np.arange(0, end + MS, tick_rate_hz / SAMPLE_RATE_HZ / OVERSAMPLING)
    return resample_poly(tag.reflection(ticks), 1, OVERSAMPLING), link.read_meters(schedule)[0].packets


def capture(gamma, rc, sinr_db, bit_rate_bps=BIT_RATE_BPS):
    """Two receivers, with leakage 60 dB above the echo, a DC offset and white noise."""
    sidebands = 8 / np.pi**2 * rc
    noise_power = sidebands / 10 ** (sinr_db / 10) * SAMPLE_RATE_HZ / bit_rate_bps
    noise = np.random.default_rng(0).normal(0, np.sqrt(noise_power / 2), (2, gamma.size, 2)) @ [1, 1j]
    dc_offset = 30 * np.exp(-2j * np.pi * CARRIER_OFFSET_HZ / SAMPLE_RATE_HZ * np.arange(gamma.size))
    return (np.outer(ECHO_GAINS, gamma) + LEAKAGE_GAINS[:, None] + dc_offset + noise).astype(np.complex64)


@taps_only
@pytest.mark.parametrize("clock_ratio", [1, 0.985, 1.015])
def test_every_packet_decodes_and_the_sinr_is_as_theory_says(tag, link, clock_ratio):
    gamma, sent = record_slot(tag, link, clock_ratio)
    layout = SlotLayout(TAG_ID, 7, *SLOT_S, TONES_HZ, BIT_RATE_BPS, 8, ECHO_GAINS)
    assert sent == 11
    for sinr_db in (16, 25):
        samples = capture(gamma, tag.identity.rc_levels[LEVEL], sinr_db)
        reading = receive_slot(samples, SAMPLE_RATE_HZ, CARRIER_OFFSET_HZ, layout)
        assert reading.packets == PacketCount(good=sent, bad=0)
        assert 10 * np.log10(reading.sinr) == pytest.approx(sinr_db, abs=1)


@pytest.mark.parametrize("level, clock_ratio", [(0, 0.985), (3, 1.015)])
def test_long_fast_packets_decode_at_the_reported_rc(chip, level, clock_ratio):
    with linked(chip) as link:
        gamma, sent = record_slot(chip, link, clock_ratio, level, 19e3, 64)
    layout = SlotLayout(TAG_ID, 7, *SLOT_S, TONES_HZ, 19e3, 64, ECHO_GAINS)
    samples = capture(gamma, chip.identity.rc_levels[level], 20, 19e3)
    reading = receive_slot(samples, SAMPLE_RATE_HZ, CARRIER_OFFSET_HZ, layout)
    assert (sent, reading.packets) == (4, PacketCount(good=4, bad=0))
    assert 10 * np.log10(reading.sinr) == pytest.approx(20, abs=0.5)
