"""The guide's first run, on an emulated bench that is built from the guide's parts."""

import re
import shlex
from pathlib import Path

import pytest

import backbench
from backbench.common.units import to_dbm
from backbench.controller.config import load_config
from backbench.drivers.sim.cabling import loop_back
from backbench.drivers.sim.world import World
from tests.controller.bench.hardware.support import STILL

ROOT = Path(__file__).parents[2]
GUIDE = (ROOT / "docs" / "how-to" / "bench.md").read_text(encoding="utf-8")
VERSION_1 = ROOT / "tests" / "fixtures" / "calibration" / "power_version_1.yaml"
BARE_DBM = 7 - 6.02
CABLE_DB = 1
AMPLIFIED_DBM = BARE_DBM + float(re.search(r"amplifier of (\d+) dB", GUIDE)[1]) - CABLE_DB


@pytest.fixture
def peaks_dbm(monkeypatch):
    seen, transmit = [], World.transmit

    def watched(world, sent):
        seen.append(to_dbm(float(abs(sent).max()) ** 2))
        transmit(world, sent)

    monkeypatch.setattr(World, "transmit", watched)
    return seen


@pytest.mark.parametrize("name", ["pluto-1x1", "pluto-2x2", "fmcomms5-4x4", "tutorial"])
def test_the_shipped_configs_say_what_the_guides_parts_give(name):
    assert load_config(name).radio.tx_full_scale_dbm == pytest.approx(AMPLIFIED_DBM, abs=0.1)


def test_the_cable_step_finds_its_attenuator(cli, emulated_bench):
    changes = (
        f"radio.tx_full_scale_dbm={BARE_DBM}",
        "radio.rx_attenuation_db=0",
        "limits.antenna_peak_dbm=0",
    )
    bench = emulated_bench("pluto-1x1", *changes)
    loop_back(bench.emulator.world, 0, 30)
    options = shlex.split(re.search(r"backbench doctor bench.yaml (--rf --set .*)", GUIDE)[1])
    result = cli("doctor", bench.path, *options)
    assert float(re.search(r"isolation +([\d.]+) dB", result.out)[1]) == pytest.approx(30, abs=1)


def test_the_last_steps_feed_every_tag_within_the_limit(cli, emulated_bench, tmp_path, peaks_dbm):
    bench = emulated_bench("pluto-1x1", f"radio.tx_full_scale_dbm={AMPLIFIED_DBM}", STILL)
    believed = f"--set=radio.tx_full_scale_dbm={load_config('pluto-1x1').radio.tx_full_scale_dbm}"
    doctor = cli("doctor", bench.path, "--rf", believed)
    assert doctor.code == 0 and "counts on +25 dB from amplifier" in doctor.out
    assert (
        cli("run", bench.path, "--backend=hardware", "--rounds=1", "--out", tmp_path / "run", believed).code
        == 0
    )
    assert backbench.open_run(tmp_path / "run").table.energy_met.all()
    assert max(peaks_dbm) < 20 + 0.1 + 0.05  # The chain is 0.1 dB over nominal, and its oscillator leaks.


@pytest.mark.parametrize(
    ("source", "note"),
    [
        ("radio.calibration_file=null", "radio.tx_full_scale_dbm"),
        (f"radio.calibration_file={VERSION_1}", "calibration"),
    ],
)
def test_a_level_that_was_measured_slowly_keeps_the_limit_at_a_high_rate(
    cli, emulated_bench, peaks_dbm, source, note
):
    """The emulator starts at 600 kS/s, so the 6 dB come from the taps that the driver loads."""
    bench = emulated_bench("pluto-1x1", "tags=1", "sim.tx_error_db=[0]")
    cli("safe", bench.path)
    peaks_dbm.clear()
    fast = ("radio.sample_rate_hz=20.5e6", "air.frame_s=0.03", "sounding.pilot_backoff_db=0", source)
    result = cli("doctor", bench.path, "--rf", *(f"--set={change}" for change in fast))
    assert 19 < max(peaks_dbm) < 20.1
    assert f"{note} counts as measured at up to 20 MS/s" in result.out
