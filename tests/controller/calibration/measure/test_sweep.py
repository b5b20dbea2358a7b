"""`calibrate sweep` on the simulator, judged by the truth that it hides."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from backbench.common.units import from_db, from_dbm, to_db
from backbench.controller.calibration import results
from backbench.controller.calibration.measure import tag_meter
from backbench.controller.config import load_config
from backbench.drivers.power_meter import MeterError
from backbench.drivers.sim import fields
from backbench.drivers.sim.cabling import SimMeter
from backbench.solver.curve_file import load_curve

FIXTURES = Path(__file__).parents[3] / "fixtures" / "calibration"
COARSE = ("--step-db=3", "--start-dbm=-11")
LOGISTIC = {"model": "logistic", "saturation_w": 4e-4, "steepness_per_w": 4e3, "midpoint_w": 5e-4}
JUMP = {"model": "piecewise", "efficiency": 0.55, "sensitivity_w": 47e-6, "saturation_w": 3e-4}


@pytest.fixture
def sweep(cli, witness, monkeypatch):
    monkeypatch.setattr(results, "draw_fit", lambda *_: b"")  # Drawing takes longer than sweeping.

    def run(*options, changes=()):
        settings = [f"--set={change}" for change in changes]
        return cli("calibrate", "sweep", "tutorial", "--tag=1", "--backend=sim", *options, *settings)

    return run


def points(name="tag-1.points.csv"):
    return pd.read_csv(name, comment="#")


def errors_db(changes=(), low_dbm=-25, high_dbm=3):
    truth = load_config("tutorial", changes).tags[0].sim.harvester
    inputs_w = from_dbm(np.arange(low_dbm, high_dbm, 0.037))
    inputs_w = inputs_w[truth.harvested_w(inputs_w) > 1e-6]
    found_w = load_curve(Path("tag-1.yaml")).harvester.harvested_w(inputs_w)
    return to_db(found_w / truth.harvested_w(inputs_w))


@pytest.mark.parametrize(
    ("options", "changes"),
    [
        ((), ("sim.tx_error_db=[2.5]",)),
        (("--path-loss-db=12",), (f"tags.0.sim.harvester={json.dumps(LOGISTIC)}",)),
        (("--meter-offset-db=30",), (f"tags.0.sim.harvester={json.dumps(JUMP)}", "seed=4")),
        ((), ("tags.0.sim.detector_threshold_dbm=-12", "tags.0.sim.adc_noise_counts=3")),
    ],
)
def test_a_sweep_recovers_a_hidden_curve(sweep, options, changes):
    assert sweep("--start-dbm=-16", "--step-db=2", *options, changes=changes).code == 0
    sizes_db = np.abs(errors_db(changes, low_dbm=-15.9, high_dbm=2))
    assert 0 < np.median(sizes_db) < 0.3
    assert np.percentile(sizes_db, 95) < 0.5


def test_it_goes_up_adds_points_at_the_knee_and_comes_down(sweep, witness):
    result = sweep("--start-dbm=-16", "--step-db=2")
    table = points()
    up, knee, down = (table.input_dbm[table.stage == stage] for stage in ("up", "knee", "down"))
    assert up.is_monotonic_increasing and down.is_monotonic_decreasing
    assert len(knee) >= 8 and knee.between(-14.1, -11).all()
    assert set(down) == set(up[:-1]) | set(knee)
    assert table.remark[len(up) - 1].startswith("clipped") and np.isnan(table.harvested_w[len(up) - 1])
    assert f"{len(table)}/{len(table)} down" in result.err and "ADC clips at" in result.out
    curve = load_curve(Path("tag-1.yaml"))
    assert (curve.harvester.frequency_hz, curve.load.resistance_ohm) == (915e6, 10_000)
    assert witness.is_silent


def test_leakage_that_holds_the_detector_on_ends_the_way_up(sweep):
    result = sweep("--step-db=2", changes=["sim.oscillator_leakage_dbfs=-30"])
    assert result.code == 0 and "leakage holds its detector on" in result.out
    assert -6 < points().input_dbm.max() < -2
    assert np.median(np.abs(errors_db(high_dbm=-6))) < 0.3


def test_a_wide_sweep_keeps_its_knee_sharp(sweep):
    assert "warning" not in sweep("--start-dbm=-70", "--step-db=5").out
    # On this slope the meter's noise alone gives 0.1 to 0.3 dB, by seed.
    assert np.abs(errors_db(low_dbm=-13.5, high_dbm=-12)).max() < 0.35


@pytest.mark.parametrize(
    ("options", "change", "least_dbm"),
    [
        ((), "sim.tx_error_db=[20]", -3.5),  # an amplifier that the config leaves out
        (("--stop-dbm=30",), "tags.0.sim.cable_loss_db=0", -3.5),
        (("--path-loss-db=10",), "sim.tx_error_db=[2.9]", -2.5),
        (("--path-loss-db=10",), f"radio.calibration_file={FIXTURES / 'power_version_1.yaml'}", -3.5),
    ],
)
def test_it_comes_close_to_the_rated_input_and_never_passes_it(sweep, witness, options, change, least_dbm):
    assert sweep("--step-db=3", *options, changes=["tags.0.max_input_dbm=-2", change]).code == 0
    assert least_dbm < max(witness.tag) < -2


def test_it_keeps_to_the_limits_of_antennas_and_receivers(sweep, witness):
    changes = [f"tags.0.sim.harvester={json.dumps(JUMP)}", "sim.tx_error_db=[0]", "sim.rx_error_db=[0]"]
    assert sweep(*COARSE, changes=[*changes, "limits.antenna_peak_dbm=12"]).code == 0
    assert 11.5 < max(witness.antenna) <= 12
    assert sweep(*COARSE, changes=[*changes, "sim.isolation_db=3"]).code == 0
    assert -5.5 < max(witness.receiver) - 10 <= -4.95


def test_a_loose_meter_does_not_lure_the_power_up(sweep, witness, monkeypatch):
    noise = np.random.default_rng(0)
    monkeypatch.setattr(SimMeter, "read_w", lambda _: noise.normal(0, 1e-9))
    result = sweep(changes=["tags.0.max_input_dbm=0", "tags.0.sim.cable_loss_db=0"])
    assert result.code == 1 and "the meter does not follow the transmitter" in result.err
    assert max(witness.tag) < 0 and witness.is_silent and not list(Path().iterdir())


def test_a_path_with_less_loss_than_stated_stops_the_sweep(sweep, witness):
    result = sweep("--path-loss-db=20", changes=["tags.0.sim.cable_loss_db=10"])
    assert result.code == 1 and "cannot be; check --path-loss-db" in result.err
    assert max(witness.tag) < -10


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("tags.0.sim.detector_threshold_dbm=30", "hears no delimiter"),
        ("tags.0.sim.harvester_scale=0", "check the tag's cable and harvester"),
    ],
)
def test_a_dead_tag_is_a_bench_fault(sweep, witness, change, message):
    result = sweep(*COARSE, changes=[change])
    assert result.code == 1 and message in result.err
    assert max(witness.tag) < 15 and not Path("tag-1.yaml").exists()


FEW = ("--start-dbm=-12", "--stop-dbm=0", "--step-db=4", "--path-loss-db=10")
EXACT = "sim.tx_error_db=[0]"


def point_errors_db():
    truth, table = load_config("tutorial").tags[0].sim.harvester, points()
    return to_db(table.harvested_w.to_numpy() / truth.harvested_w(from_dbm(table.input_dbm.to_numpy())))


@pytest.mark.parametrize("lag_s", [1e-3, 0.015, 1.0])
def test_it_allows_for_a_capacitor_with_no_key_set(sweep, lag_s):
    result = sweep(*FEW, changes=[EXACT, f"tags.0.sim.harvester_lag_s={lag_s}"])
    assert result.code == 0 and "warning" not in result.out
    assert np.abs(point_errors_db()).max() < 0.1
    said_ms = float(re.search(r"its time constant is (\S+) ms", result.out)[1])
    assert said_ms == pytest.approx(lag_s * 1e3, rel=0.05)


def test_the_first_points_of_a_slow_harvester_are_right_too(sweep):
    """A short reading of these rises by too few counts to show."""
    levels = ["--start-dbm=-23", "--stop-dbm=-15", "--step-db=2", "--path-loss-db=10"]
    sweep(*levels, changes=[EXACT, "tags.0.sim.harvester_lag_s=0.3"])
    assert np.abs(point_errors_db()).max() < 0.3


@pytest.mark.parametrize("factor", [0.5, 2])
def test_a_harvester_that_charges_at_another_rate_than_it_falls_is_waited_for(sweep, monkeypatch, factor):
    monkeypatch.setattr(tag_meter, "measure_lags", lambda *_: {0: 0.05 * factor})
    assert sweep(*FEW, changes=[EXACT, "tags.0.sim.harvester_lag_s=0.05"]).code == 0
    assert np.abs(point_errors_db()).max() < 0.15


def test_a_slow_start_that_is_no_capacitor_ends_with_advice(sweep, monkeypatch):
    incident_w = fields.incident_w

    def starting_w(frame, tags, times_s):
        return incident_w(frame, tags, times_s) * -np.expm1((frame.start_s - times_s) / 0.015)

    monkeypatch.setattr(fields, "incident_w", starting_w)
    assert "raise sounding.settle_s" in sweep(*FEW, changes=[EXACT]).out
    assert np.abs(point_errors_db()).max() < 0.15


def test_readings_that_never_settle_give_no_curve(sweep, witness, monkeypatch):
    """This harvester's output goes on rising for as long as the carrier is on."""
    incident_w = fields.incident_w

    def warming_w(frame, tags, times_s):
        return incident_w(frame, tags, times_s) * (0.3 + 0.3 * np.sqrt(times_s - frame.start_s))

    monkeypatch.setattr(fields, "incident_w", warming_w)
    result = sweep("--start-dbm=-3")
    assert result.code == 1 and "still drifts" in result.err and witness.is_silent
    assert points().harvested_w.isna().all() and not Path("tag-1.yaml").exists()


def test_a_storage_capacitor_is_refused_before_any_point_is_kept(sweep, witness):
    result = sweep(*COARSE, changes=["tags.0.sim.harvester_lag_s=10"])
    assert result.code == 1 and "give its charge times to `backbench calibrate fit`" in result.err
    assert witness.is_silent and not list(Path().iterdir())


def test_the_way_down_meets_each_level_from_above(sweep, monkeypatch):
    """This harvester starts at -8 dBm, and once started runs on less."""
    incident_w = fields.incident_w

    def latching_w(frame, tags, times_s):
        frame_s = frame.start_s + np.linspace(0, frame.length_s, 50)
        return incident_w(frame, tags, times_s) * (incident_w(frame, tags, frame_s).max() > from_dbm(-8.2))

    monkeypatch.setattr(fields, "incident_w", latching_w)
    assert sweep("--start-dbm=-12", "--stop-dbm=0", changes=["sim.tx_error_db=[0]"]).code == 0
    table = points()
    assert table[table.harvested_w > 0].groupby("stage").input_dbm.min().idxmin() == "down"
    assert load_curve(Path("tag-1.yaml")).harvester.min_input_w > from_dbm(-8.25)


@pytest.mark.parametrize(
    ("fault", "code"), [(KeyboardInterrupt(), 130), (MeterError("it is gone"), 1), (None, 1)]
)
def test_a_broken_sweep_keeps_its_points_and_leaves_the_radio_silent(
    sweep, cli, witness, monkeypatch, fault, code
):
    read_w = SimMeter.read_w

    def failing_w(meter):
        if (value_w := read_w(meter)) < from_dbm(-1.5):
            return value_w
        assert len(points()) >= 3
        if fault:
            raise fault
        return value_w * from_db(-6.0)

    monkeypatch.setattr(SimMeter, "read_w", failing_w)
    Path("tag-1.points.csv").write_text("input_dbm\n1\n2\n3\n")
    result = sweep("--start-dbm=-11", "--step-db=2")
    assert result.code == code and "5 points are in tag-1.points-2.csv" in result.err and witness.is_silent
    assert points().input_dbm.tolist() == [1, 2, 3]
    assert cli("calibrate", "fit", "tag-1.points-2.csv", "--out=tag-1.yaml").code == 0
    assert np.abs(errors_db(low_dbm=-10.9, high_dbm=-3.1)).max() < 0.3


def test_version_1_points_can_be_fitted(cli, tmp_path):
    assert cli("calibrate", "fit", FIXTURES / "points_version_1.csv", "--out", tmp_path / "a.yaml").code == 0
    curve = load_curve(tmp_path / "a.yaml")
    assert curve.harvester.harvested_w(from_dbm(-10.0)) == pytest.approx(40e-6, rel=1e-3)
    assert (curve.harvester.frequency_hz, curve.load.resistance_ohm) == (915e6, 10_000)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--tag=9"], "use one of 1, 2, 3"),
        (["--step-db=nan"], "needs a number from 0.1 to 5"),
        (["--path-loss-db=-10"], "needs a number from 0 to 150"),
        (["--path-loss-db=3", "--meter-offset-db=3"], "stands in for a meter"),
        (["--path-loss-db=60"], "must end at -40.1 dBm (the most that the config's limits allow)"),
        (["--backend=hardware"], "--path-loss-db X or --meter RESOURCE"),
        (["--backend=hardware", "--meter=USB?*"], "whole VISA resource string"),
        (["--meter=TCPIP::127.0.0.1::INSTR"], "leave out --meter"),
        (["--out=mine.yaml"], "is not a curve file"),
    ],
)
def test_bad_input_is_refused(sweep, options, message):
    Path("mine.yaml").write_text("# Curves have the format backbench-curve/1.\nrounds: 3\n")
    result = sweep(*options)
    assert result.code == 2 and message in result.err
    assert [path.name for path in Path().iterdir()] == ["mine.yaml"]


def test_the_points_of_a_sharp_knee_give_the_same_curve_again(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    levels = ["--start-dbm=-20", "--stop-dbm=-8", "--step-db=2"]
    assert cli("calibrate", "sweep", "pluto-2x2", "--backend=sim", "--tag=1", *levels).code == 0
    result = cli("calibrate", "fit", "tag-1.points.csv", "--out=again.yaml")
    assert result.code == 0, result.err
    first, again = (load_curve(Path(name)).harvester for name in ("tag-1.yaml", "again.yaml"))
    inputs_w = from_dbm(np.arange(-20, -8, 0.25))
    assert again.harvested_w(inputs_w) == pytest.approx(first.harvested_w(inputs_w), rel=0.01)
    assert again.source == "simulated tag-1.points.csv"
