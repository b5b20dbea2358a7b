"""What only the real binary can show: cycle stamps, load, the watchdog and the pins."""

from itertools import product

import numpy as np
import pytest

from backbench.firmware_interface.messages import BAUD_RATE, Mode, TagState
from tests.firmware.emulated_tag import PULSE_PIN, REFLECT_PIN, SELECT_SHIFT, SIGN_PIN
from tests.firmware.schedules import (
    CLOCK_HZ,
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

UCSR0A, UCSR0C, UBRR0L = 0xC0, 0xC2, 0xC4
EDGE_TICKS = 20 * US


@pytest.fixture
def tag(chip):
    return chip


def keep_the_line_busy(tag, link, schedule, until):
    """The `link` and `chip` fixtures fail the test if a byte is lost or a request goes unanswered."""
    while tag.now < until:
        link.stage(schedule)
        link.read_meters(schedule)
        link.state()
        link.hello()


def slot_edge_errors(tag, schedule, zeros):
    """Match every change of the reflect and select pins, one to one, with a change in the schedule."""
    wanted = {0: 0}
    for zero in zeros:
        for slot in schedule.slots:
            is_off = (tag.identity.front_end, slot.mode) == ("on-off", Mode.HOLD_NEGATIVE) or not slot.mode
            wanted[zero + slot.start_ticks] = 0 if is_off else REFLECT_PIN | slot.level << SELECT_SHIFT
            wanted[zero + slot.end_ticks] = 0
    cycles, pins = tag.pin_changes()
    seen_at, seen = changes(cycles, pins & ~(SIGN_PIN | PULSE_PIN))
    wanted_at, wanted = changes(np.array(list(wanted)), np.array(list(wanted.values())))
    np.testing.assert_array_equal(seen, wanted)
    return seen_at - wanted_at


def changes(cycles, states):
    changed = np.flatnonzero(np.diff(states)) + 1
    return cycles[changed], states[changed]


def toggles(tag, start, end):
    cycles, pins = tag.pin_changes()
    cycles, _ = changes(cycles, pins & SIGN_PIN)
    return cycles[(start + EDGE_TICKS < cycles) & (cycles < end - EDGE_TICKS)]


@pytest.mark.parametrize(
    ("front_end", "bit_ticks", "chatter_us"),
    [
        *product(["taps"], [1600, 800], [None, (1, 7), (12, 60), (65, 82)]),
        *product(["on-off", "three-state"], [800], [(1, 7), (65, 82)]),
    ],
)
def test_slot_edges_keep_time_under_serial_load_and_a_chattering_detector(tag, link, bit_ticks, chatter_us):
    rng = np.random.default_rng([bit_ticks, *(chatter_us or ())])
    schedule = random_schedule(rng, 12 * MS, bit_ticks=bit_ticks, payload_bytes=1, metered_frames=255)
    activate(link, schedule)
    period = period_of(schedule) + 20 * US
    zeros = tag.now + 2 * MS + period * np.arange(8)
    for zero in zeros:
        tag.drive_sync(delimiter_edges(zero))
        if chatter_us:
            edges = 200 * US + rng.integers(*np.multiply(chatter_us, US), period // US).cumsum()
            count = np.searchsorted(edges, period - 1000 * US) // 2 * 2
            tag.drive_sync(zero + edges[:count])
    keep_the_line_busy(tag, link, schedule, zeros[-1] + period)
    assert abs(slot_edge_errors(tag, schedule, zeros)).max() <= EDGE_TICKS
    assert link.state().metered_frames == 8


def test_the_earliest_slot_is_on_time_after_the_tightest_delimiter(tag, link):
    """Each frame is cut, so the tag must also stop a packet and its meters within those 100 us."""
    first = (100 * US, 4200 * US, Mode.PACKETS, 1)
    second = (4200 * US, 20 * MS, Mode.PACKETS, 2)
    schedule = activate(link, schedule_of(first, second, bit_ticks=800, payload_bytes=1))
    count = 300 if tag.identity.front_end == "taps" else 100
    zeros = tag.now + np.random.default_rng(0).integers(5 * MS, 6 * MS, count).cumsum()
    for zero in zeros:
        tag.drive_sync(delimiter_edges(zero, (167, 67, 67, 267, 167, 67, 200)))
    keep_the_line_busy(tag, link, schedule, zeros[-1] + MS)
    cycles, pins = tag.pin_changes()
    cycles, levels = changes(cycles, pins >> SELECT_SHIFT)
    assert np.count_nonzero(levels == 1) == zeros.size
    assert abs(cycles[levels == 1] - zeros - 100 * US).max() <= EDGE_TICKS


@taps_only
def test_an_edge_is_on_time_when_its_compare_value_is_at_the_timers_wrap(tag, link):
    slots = [(MS + n * 2**16, MS + n * 2**16 + 200 * US, Mode.HOLD_NEGATIVE, 1) for n in range(16)]
    schedule = activate(link, schedule_of(*slots))
    wrap = (tag.now // 2**16 + 2) * 2**16 + timer_phase(tag)
    # The interrupt is set 64 ticks early. Each frame comes one tick later in the timer's round.
    zeros = wrap + 64 - MS - 10 + (17 * 2**16 + 1) * np.arange(20)
    tag.drive_sync(np.concatenate([delimiter_edges(zero) for zero in zeros]))
    tag.run(zeros[-1] + period_of(schedule) - tag.now)
    assert abs(slot_edge_errors(tag, schedule, zeros)).max() <= EDGE_TICKS


def timer_phase(tag):
    """The cycle, modulo 2^16, at which Timer1 wraps. Its register holds what the firmware last read."""
    lags = []
    for _ in range(300):
        tag.run(7)
        lags.append((tag.now - tag.register(0x84) - 256 * tag.register(0x85)) % 2**16)
    return min(lags)


@taps_only
@pytest.mark.parametrize("half_period", [32, 79, 80, 100, 101, 250])
def test_a_tone_is_within_half_a_percent(tag, link, half_period):
    activate(link, schedule_of((MS, 6 * MS, Mode.TONE, 0), tone0_half_period_ticks=half_period))
    (zero,) = run_frames(tag, 1, 7 * MS)
    cycles = toggles(tag, zero + MS, zero + 6 * MS)
    assert (cycles.size - 1) / (cycles[-1] - cycles[0]) == pytest.approx(1 / half_period, rel=0.005)
    assert cycles.size == pytest.approx((5 * MS - 2 * EDGE_TICKS) / half_period, abs=2)


@taps_only
def test_packets_hold_only_the_two_tones_with_no_jump_between_them(tag, link):
    schedule = activate(link, schedule_of((MS, 200 * MS, Mode.PACKETS, 3)))
    (zero,) = send_frames(tag, 1, period_of(schedule))
    keep_the_line_busy(tag, link, schedule, zero + 200 * MS)
    half_periods = np.diff(toggles(tag, zero + MS, zero + 200 * MS))
    is_tone = {
        ticks: abs(half_periods - ticks) <= 4 for ticks in (100, 80)
    }  # Stamps fall between instructions.
    assert (is_tone[100] | is_tone[80]).all()
    for ticks, chosen in is_tone.items():
        assert half_periods[chosen].mean() == pytest.approx(ticks, rel=0.005)


@pytest.mark.parametrize("front_end", ["three-state"])
def test_255_frames_of_fast_packets_are_metered_whole(tag, link):
    packet_ticks = 8 * 10 * 842
    slot = (100 * US, 100 * US + packet_ticks, Mode.PACKETS, 3)
    schedule = activate(link, schedule_of(slot, bit_ticks=842, payload_bytes=1, metered_frames=255))
    tag.drive_harvester([0], [2.4])
    run_frames(tag, 257, period_of(schedule))
    state, (meter,) = link.state(), link.read_meters(schedule)
    assert (state.metered_frames, state.delimiters, state.cut_frames, meter.packets) == (255, 257, 0, 255)
    assert meter.sum_squared_counts > 2**32
    assert tag.identity.harvested_w(meter) == pytest.approx(2.4**2 / 1e4, rel=0.01)
    assert 255 * packet_ticks / meter.samples <= 150 * US


def test_the_watchdog_ends_a_hang(tag, link):
    link.set_id(5)
    activate(link, schedule_of((MS, 2**31 - 1, Mode.TONE, 3)))
    run_frames(tag, 1, 5 * MS)
    tag.hang()
    hung = tag.now
    tag.run(60 * MS)
    assert tag.reflection(np.arange(hung + 5 * MS, hung + 6 * MS)).any()
    assert not tag.reflection(np.arange(hung + 35 * MS, tag.now, US)).any()
    assert (link.state(), link.hello().tag_id) == (TagState(), 5)


@taps_only
def test_storing_the_id_delays_no_slot(tag, link):
    schedule = activate(link, random_schedule(np.random.default_rng(0)))
    zeros = send_frames(tag, 3, period_of(schedule))
    for tag_id in range(1, 20):
        link.set_id(tag_id)
    tag.run(zeros[-1] + period_of(schedule) - tag.now)
    assert abs(slot_edge_errors(tag, schedule, zeros)).max() <= EDGE_TICKS


@taps_only
def test_the_line_is_8n1_at_the_nearest_rate_to_the_hosts(tag):
    clocks_per_bit = (8 if tag.register(UCSR0A) & 0x02 else 16) * (tag.register(UBRR0L) + 1)
    assert CLOCK_HZ / clocks_per_bit == pytest.approx(BAUD_RATE, rel=0.022)
    assert tag.register(UCSR0C) == 0x06
