import re

import pytest

from backbench.controller.config import load_config
from backbench.controller.doctor.on_air import check_on_air
from backbench.solver import Slot


def examined(*changes, name="pluto-2x2"):
    findings = list(check_on_air(load_config(name, ["sounding.tag_to_tag=false", *changes]), "sim"))
    return findings, [one for one in findings if one.is_failure]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (["radio.rx_attenuation_db=0", "sim.isolation_db=14"], r"receiver limit: .*add 1\d dB"),
        (["sim.amplifier_p1db_dbm=[40, 17]"], r"compression: the gain of TX2 .*antenna_peak_dbm to 14"),
        (["sim.interferer.power_dbm=-40"], r"interference: .*-40 dBm .* 1[01]%"),
        (["sim.oscillator_leakage_dbfs=-30"], r"oscillator leakage: .*27 dB under the peak"),
        (["plan.energy_budget_j=1e-6"], "budget"),
    ],
)
def test_a_fault_is_the_only_failure(changes, words):
    _, (failure,) = examined(*changes)
    assert re.search(words, failure.text)


def test_phase_noise_fails_with_its_level_and_the_sinr_of_each_tag():
    findings, (failure,) = examined("sim.phase_noise_dbc_hz=-70")
    assert float(re.search(r"leakage noise: .* (-\d+) dBc/Hz", failure.text)[1]) == pytest.approx(-70, abs=2)
    assert ["SINR is up to" in one.text for one in findings if one.part == "echo"] == [True] * 3


def test_a_tag_that_is_powered_but_would_not_decode_fails():
    frugal = ("tag_defaults.harvester.sensitivity_w=1e-7", "tags.1.backscatter_power_w=1e-6")
    findings, (failure,) = examined(
        *frugal, "air.bit_rate_bps=19000", "tags.1.sim.position_m=[6, 0]", name="pluto-1x1"
    )
    sinr_db, needed_db = map(float, re.search(r"up to (\S+) dB.*need (\S+) dB", failure.text).groups())
    assert failure.text.startswith("tag 2") and "would not decode" in failure.text and sinr_db < needed_db
    assert [one.level for one in findings if one.part == "harvester"] == ["ok", "ok"]


def test_the_sinr_is_what_a_slot_at_full_power_then_measures(sim_loop):
    changes = ("sim.phase_noise_dbc_hz=-95", "air.bit_rate_bps=10000", "sim.doppler_hz=0")
    findings, _ = examined(*changes, name="pluto-1x1")
    said_db = [float(re.search(r"up to (\S+) dB", one.text)[1]) for one in findings if one.part == "echo"]
    loop, _ = sim_loop(*changes, name="pluto-1x1")
    limits, top_rc = loop.air.front_end.beam_limits, loop.air.boards[0].rc_levels[-1]
    loop.sound(0)
    slots = [Slot(tag, 0.5, top_rc, limits.strongest(limits.leakage[0]) * 0.95) for tag in range(2)]
    record = loop.play_round(0, slots, "by hand", 2, lambda _: None)
    assert said_db == pytest.approx([row.sinr_db_measured for row in record.tags], abs=1.5)
