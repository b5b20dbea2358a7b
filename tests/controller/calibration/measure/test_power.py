"""`calibrate power` on the simulator, and what a run does with calibrations."""

from pathlib import Path

import numpy as np
import pytest

import backbench
from backbench.common.units import from_dbm
from backbench.controller.config import load_config
from backbench.controller.loop.provenance import calibration_warnings
from backbench.drivers.sim.cabling import SimMeter

FIXTURES = Path(__file__).parents[3] / "fixtures"
POWER, CURVE = FIXTURES / "calibration" / "power_version_1.yaml", FIXTURES / "curves" / "version_1.yaml"


def calibrate(cli, name, *options):
    result = cli("calibrate", "power", name, "--backend=sim", *options)
    assert result.code == 0, result.err
    changes = ["radio.calibration_file=power.yaml", "limits.antenna_peak_dbm=0"]
    return result, load_config(name, changes).radio.calibration


@pytest.mark.parametrize("pad_db", [0, 30])
def test_each_chain_is_found_within_every_limit(cli, witness, pad_db):
    tx_db, rx_db = np.array([3, -2, 12, -9]), np.array([-4, 6, 0, 1.5])
    errors = [f"--set=sim.tx_error_db={tx_db.tolist()}", f"--set=sim.rx_error_db={rx_db.tolist()}"]
    result, found = calibrate(cli, "fmcomms5-4x4", f"--meter-offset-db={pad_db}", *errors)
    config = load_config("fmcomms5-4x4")
    assert found.tx_full_scale_dbm == pytest.approx(config.radio.tx_full_scale_dbm + tx_db, abs=0.1)
    assert found.rx_full_scale_dbm == pytest.approx(config.radio.rx_full_scale_dbm - rx_db, abs=0.1)
    assert max(witness.antenna) < min(config.limits.antenna_peak_dbm, 10 + pad_db)
    assert "set limits.antenna_peak_dbm below that" in result.out and witness.is_silent


@pytest.mark.parametrize(("rate_hz", "filter_db"), [(600_000, -6.02), (24_000_000, 0)])
def test_a_calibration_names_its_rate_and_holds_at_any_other(cli, witness, rate_hz, filter_db):
    _, found = calibrate(cli, "pluto-1x1", f"--set=radio.sample_rate_hz={rate_hz}", "--set=air.frame_s=0.04")
    assert (found.sample_rate_hz, found.tx_filter_gain_db) == (rate_hz, filter_db)
    assert found.tx_full_scale_dbm == pytest.approx([32.12 + filter_db], abs=0.1)
    radio = load_config("pluto-1x1", ["radio.calibration_file=power.yaml"]).radio
    assert radio.full_scales.tx_dbm == pytest.approx([26.1], abs=0.1) and not radio.power_notes


def test_a_compressing_amplifier_is_stored_with_its_full_gain(cli, witness, monkeypatch):
    read_w = SimMeter.read_w
    monkeypatch.setattr(SimMeter, "read_w", lambda meter: 1 / (1 / read_w(meter) + 1 / from_dbm(12.0)))
    result, found = calibrate(cli, "pluto-1x1")
    assert "TX1: it compresses by 1.2 dB" in result.out
    assert found.tx_full_scale_dbm == pytest.approx([26.1], abs=0.05)


def test_it_replaces_only_its_own_file_and_needs_no_earlier_one(cli, witness):
    Path("power.yaml").write_text(CURVE.read_text())
    assert "not a power calibration file" in cli("calibrate", "power", "pluto-1x1", "--backend=sim").err
    assert calibrate(cli, "pluto-1x1", "--force")[1].format == "backbench-power/2"
    Path("power.yaml").write_text("format: backbench-power/1\ntx_full_scale_dbm: [")
    _, found = calibrate(cli, "pluto-1x1", "--set=radio.calibration_file=power.yaml")
    assert found.frequency_hz == 915e6
    assert cli("calibrate", "power", "pluto-1x1", "--backend=hardware").code == 2


def test_a_calibrated_run_keeps_to_a_limit_that_a_nominal_one_passes(cli, witness):
    errors = ["--set=sim.tx_error_db=[3, 2]"]
    run = ["run", "pluto-2x2", "--backend=sim", "--rounds=1", "--set=limits.antenna_peak_dbm=19", *errors]
    assert "powers are nominal" in cli(*run, "--out=nominal").out
    assert max(witness.antenna) > 21
    calibrate(cli, "pluto-2x2", *errors)
    witness.antenna.clear()
    assert "powers are nominal" not in cli(*run, "--set=radio.calibration_file=power.yaml").out
    assert 18 < max(witness.antenna) < 19.05


def test_a_run_stores_its_calibrations_and_says_what_is_in_doubt(cli, witness):
    for source in (POWER, CURVE):
        Path(source.name).write_text(source.read_text())
    curve = load_config(None, [f"tags.0.harvester.curve_file={CURVE}"]).tags[0].harvester
    changes = [
        f"radio.calibration_file={POWER.name}",
        f"tags.0.harvester.curve_file={CURVE.name}",
        "radio.frequency_hz=868e6",
    ]
    result = cli("run", "--backend=sim", "--rounds=1", "--out=run", *(f"--set={one}" for one in changes))
    assert "the harvester curve of tags 2, 3 is nominal" in result.out
    for what in ("the power calibration", "the harvester curve of tag 1"):
        assert f"{what} was taken at 915 MHz, but the radio runs at 868 MHz" in result.out
    for source in (POWER, CURVE):
        Path(source.name).unlink()
    assert cli("run", "--resume", "--out=run", "--rounds=2").code == 0
    run = backbench.open_run("run")
    assert run.config["radio"]["calibration"]["tx_full_scale_dbm"] == [26.1, 25.7]
    assert run.problem(1).harvesters[0] == curve
    # The simulator had no other curve for this tag, and the estimator read it through the same one.
    first = run.table[run.table.tag == 1]
    assert (first.curve_error_db < 0.2).all()
    assert first.harvested_j_measured.tolist() == pytest.approx(first.harvested_j_planned.tolist(), rel=0.1)


def test_a_real_bench_is_warned_of_a_simulated_calibration():
    config = load_config(None, [f"radio.calibration_file={POWER}"])
    assert "taken on the simulator" in calibration_warnings(config, "hardware")[0]
    assert "simulator" not in " ".join(calibration_warnings(config, "sim"))


@pytest.mark.parametrize(
    ("key", "source"), [("radio.calibration_file", POWER), ("tags.1.harvester.curve_file", CURVE)]
)
@pytest.mark.parametrize(
    "damage",
    [
        None,
        lambda text: "",
        lambda text: text[: len(text) // 2],
        lambda text: text.replace("/1", "/9"),
        lambda text: "\0\1" + text,
        lambda text: text.replace("915000000.0", ".nan"),
    ],
)
def test_a_run_refuses_a_calibration_that_it_cannot_read(cli, witness, key, source, damage):
    if damage:
        Path("bad.yaml").write_text(damage(source.read_text()))
    result = cli("run", "--backend=sim", f"--set={key}=bad.yaml")
    assert result.code == 2 and "bad.yaml" in result.err
    assert not witness.antenna and not Path("runs").exists()


@pytest.mark.parametrize(("rate_hz", "tx_dbm"), [(600e3, [26.08, 25.68]), (20.5e6, [32.1, 31.7])])
def test_a_version_2_file_follows_the_filter_from_its_own_rate(rate_hz, tx_dbm):
    changes = {
        "radio.calibration_file": str(FIXTURES / "calibration" / "power_version_2.yaml"),
        "radio.sample_rate_hz": rate_hz,
        "air.frame_s": 0.03,
    }
    assert load_config("pluto-2x2", changes).radio.full_scales.tx_dbm == pytest.approx(tx_dbm)
