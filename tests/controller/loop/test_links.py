"""The planner knows each tag's link: its floor, its bit rate, its packets and its combiner."""

import numpy as np
import pytest

from backbench.controller.air.frame import Link
from backbench.controller.air.receiver import SlotLayout, receive_samples
from backbench.controller.config import load_config
from backbench.controller.loop.links import Losses, filling
from backbench.controller.loop.reception import Reception
from backbench.firmware_interface.air_format import Packet

STILL = "sim.doppler_hz=0"
NOISY = ("sim.phase_noise_dbc_hz=-89", "sim.isolation_db=20", "radio.rx_attenuation_db=20")
# Thermal noise leaves the furthest tag near 5 dB at the power that feeds it.
DEAF = ("sim.noise_figure_db=58", "air.bit_rate_bps=10000", "air.payload_bytes=8", "plan.energy_budget_j=1")


def column(records, name):
    return np.array([[getattr(row, name) for row in record.tags] for record in records], dtype=float)


@pytest.mark.parametrize(("leakage_share", "payload_bytes"), [(0, 64), (1, 64), (0, 1)])
def test_packets_decode_at_the_floor_and_not_far_below_it(leakage_share, payload_bytes):
    rng, rate_bps = np.random.default_rng(0), 19_000
    floor = Reception(0, 1 - leakage_share, leakage_share).decodable_sinr(payload_bytes)
    count = 40
    sent = b"".join(Packet(1, 1, index).to_bytes(payload_bytes) for index in range(count))
    bits = np.unpackbits(np.frombuffer(sent + b"\xaa", np.uint8))
    tones_hz = np.where(
        bits[(np.arange(int(bits.size * 600e3 / rate_bps)) * rate_bps / 600e3).astype(int)], 1e5, 8e4
    )
    echo = np.sqrt(2) * np.sin(2 * np.pi * tones_hz.cumsum() / 600e3)
    white = rng.normal(size=2 * echo.size).view(complex) / np.sqrt(2)
    noise = rng.normal(size=echo.size) if leakage_share else white
    layout = SlotLayout(1, 1, 0, 1, (8e4, 1e5), rate_bps, payload_bytes, np.ones(1))

    def good(sinr):
        samples = (echo + noise * np.sqrt(600e3 / rate_bps / sinr)).astype(np.complex64)
        return receive_samples(samples, 600e3, 60_170, layout).packets.good

    assert good(floor) >= 0.9 * count and good(floor / 2.5) < 0.6 * count


@pytest.mark.parametrize(
    "setting",
    [
        "plan.objective=delivered",
        *(f"plan.method={m}" for m in ("joint", "no-recycling", "equal-power", "equal-time")),
    ],
)
def test_no_tag_is_planned_where_its_packets_fail(sim_loop, setting):
    record = sim_loop(*DEAF, setting, "tag_defaults.min_rate=0.05")[0].run_round(0)
    assert record.status == "ok", record.reason
    least_db = min(row.sinr_db_planned for row in record.tags)
    assert least_db > 12
    assert least_db < 19 or "equal-power" in setting  # which spends its whole budget
    assert all(
        row.needs_met and row.delivered_bits >= 0.8 * 64 * row.packets_heard > 0 for row in record.tags
    )


def test_a_tag_that_cannot_decode_is_named_and_its_needs_are_not_met(sim_loop):
    record = sim_loop(*DEAF, "sim.noise_figure_db=78", "tag_defaults.min_rate=0.05")[0].run_round(0)
    assert record.status == "infeasible" and "tag 3" in record.reason and "air.bit_rate_bps" in record.reason
    assert not any(row.needs_met for row in record.tags)


def test_auto_slows_down_the_weak_tag_alone(sim_loop):
    record = sim_loop("sim.noise_figure_db=64", "tag_defaults.min_rate=0.05", "plan.energy_budget_j=1")[
        0
    ].run_round(0)
    near, _, far = record.tags
    assert near.bit_rate_bps == 19_000 > far.bit_rate_bps
    assert all(row.needs_met for row in record.tags)
    assert [row.sinr_db_measured for row in record.tags] == pytest.approx(
        column([record], "sinr_db_planned")[0], abs=1
    )


def test_payloads_fill_a_slot_and_shrink_when_packets_are_lost():
    config, link = load_config(), Link(19_000, 8)
    clean = filling(config, link, 0.1, Losses())
    assert 0.1 // clean.packet_s * clean.payload_bytes == 4 * 50
    lossy = filling(config, link, 0.1, Losses().after(clean, heard=20, delivered=8, sinr=1e3))
    # The best payload has p (72 + p) = 72 / (loss per bit), in bits.
    assert 12 <= lossy.payload_bytes <= 26


def test_the_delivered_objective_gives_more_bits_for_each_joule(sim_loop):
    fixed = ("air.payload_bytes=32", "plan.margin_db=1", STILL, "air.longest_round_s=1")
    figures = []
    for objective in ("shannon", "delivered"):
        loop, _ = sim_loop(*fixed, f"plan.objective={objective}")
        record = [loop.run_round(index) for index in range(2)][-1]
        assert all(row.needs_met for row in record.tags)
        figures.append(record.goodput_bps / record.radiated_j)
    assert figures[1] > 1.03 * figures[0]


def test_combining_against_the_leakage_noise_gains_where_that_noise_rules(sim_loop):
    def per_echo_db(*settings):
        record = sim_loop(STILL, "tag_defaults.min_rate=0.05", "air.bit_rate_bps=2000", *settings)[
            0
        ].run_round(0)
        assert record.status == "ok", record.reason
        measured_db = column([record], "sinr_db_measured")[0]
        assert measured_db == pytest.approx(column([record], "sinr_db_planned")[0], abs=1.5)
        return measured_db - 10 * np.log10(column([record], "rc")[0])

    assert max(per_echo_db(*NOISY, "air.combining=mvdr") - per_echo_db(*NOISY)) > 6


def test_a_users_policy_is_judged_with_the_combiner_that_will_hear_it(sim_loop):
    noisy = ("sim.phase_noise_dbc_hz=-85", "sim.isolation_db=20", "air.combining=mvdr")
    record = sim_loop(*noisy, "plan.method=examples.round_robin:plan")[0].run_round(0)
    assert record.status == "ok", record.reason
    assert all(row.rate_met for row in record.tags)


@pytest.mark.parametrize("frame_s", [0.03, 0.06])
def test_planning_for_delivered_bits_does_not_lose_them_in_short_frames(sim_loop, frame_s):
    shannon, delivered = (
        sim_loop(STILL, f"air.frame_s={frame_s}", f"plan.objective={objective}")[0].run_round(0)
        for objective in ("shannon", "delivered")
    )
    assert delivered.goodput_bps / delivered.radiated_j > 0.98 * shannon.goodput_bps / shannon.radiated_j
