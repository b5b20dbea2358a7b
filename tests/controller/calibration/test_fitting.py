import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from backbench.common.errors import InputError
from backbench.common.units import from_db, from_dbm, to_db
from backbench.controller.calibration.fitting import fit_readings
from backbench.controller.calibration.models import MODELS, fit_model
from backbench.controller.calibration.readings import Readings
from backbench.controller.calibration.screening import screen
from backbench.solver.curve_file import MAX_POINTS
from backbench.solver.harvester import LogisticHarvester, PiecewiseHarvester

DBM = np.arange(-25.0, 5.1)
INPUT_W = from_dbm(DBM)
PAPER = PiecewiseHarvester(efficiency=0.6, sensitivity_w=0.6 * from_dbm(-15.001), saturation_w=4e-4)


def rectifier_w(input_w, knee_dbm=-14.4):
    """A trickle below the knee, and a line in watts above it."""
    return np.maximum(0.01 * input_w, 0.5 * (input_w - from_dbm(knee_dbm)))


def changed(output_w, changes):
    output_w = output_w.copy()
    for level_dbm, value_w in changes.items():
        output_w[level_dbm == DBM] = value_w
    return Readings(INPUT_W, output_w, "bench")


def test_the_papers_model_is_recovered_from_its_own_points():
    fit = fit_readings(Readings(INPUT_W, PAPER.harvested_w(INPUT_W), "bench", frequency_hz=915e6))
    found = fit.curve("piecewise").harvester
    expected = (0.6, PAPER.sensitivity_w, 4e-4)
    assert (found.efficiency, found.sensitivity_w, found.saturation_w) == pytest.approx(expected, rel=0.01)
    assert (found.frequency_hz, found.source) == (915e6, "bench")
    assert "saturation or a meter's ceiling" in fit.screened.warnings[0]
    assert fit.models["piecewise"].accuracy.median_db < 0.01 < fit.models["logistic"].accuracy.median_db


def test_a_logistic_is_recovered_from_its_own_points():
    truth = LogisticHarvester(saturation_w=3e-4, steepness_per_w=6e3, midpoint_w=4e-4)
    found = fit_model("logistic", DBM, truth.harvested_w(INPUT_W), 1e-6)
    assert (found.saturation_w, found.steepness_per_w, found.midpoint_w) == pytest.approx(
        (3e-4, 6e3, 4e-4), rel=0.01
    )


def test_a_logistic_starts_above_a_knee_that_it_cannot_follow():
    output_w = np.where(DBM < -10, 0.001, 0.5) * INPUT_W
    found = fit_model("logistic", DBM, output_w, 1e-6)
    np.testing.assert_allclose(found.harvested_w(INPUT_W), np.where(DBM < -10, 0, output_w), rtol=0.05)


@pytest.mark.parametrize("knee_dbm", [-14.9, -14.6, -14.3])
def test_the_table_finds_a_knee_between_two_levels(knee_dbm):
    table = fit_model("table", DBM, rectifier_w(INPUT_W, knee_dbm), 1e-6)
    between_w = from_dbm(np.linspace(-20, 5, 2001))
    assert np.abs(to_db(table.harvested_w(between_w) / rectifier_w(between_w, knee_dbm))).max() < 1.0


@pytest.mark.parametrize("model", MODELS)
def test_a_curve_gives_nothing_below_its_points_and_no_growth_above(model):
    curve = fit_model(model, DBM, np.where(DBM < -15, 0.0, 0.4 * INPUT_W), 1e-6)
    assert curve.harvested_w(from_dbm(-15.01)) == 0 < curve.harvested_w(from_dbm(-15.0))
    assert curve.harvested_w(from_dbm(30.0)) == pytest.approx(curve.harvested_w(from_dbm(5.0)))


def test_errors_come_from_held_out_levels_even_when_points_repeat():
    output_w = 0.4 * INPUT_W * from_db(np.where(DBM == -5, -0.8, 0.0))
    table = fit_readings(Readings(np.tile(INPUT_W, 2), np.tile(output_w, 2), "bench")).models["table"]
    assert table.accuracy.worst_overestimate_db == pytest.approx(0.8, abs=0.01)
    assert table.worst_at_dbm == -5


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({-25: -1e-9}, "1 point (number 1): negative power"),
        ({-10: 2e-4}, "1 point (number 16): efficiency over 100%"),
        ({-10: np.nan}, "1 point (number 16): not a pair"),
        ({-10: 9.9e37}, "1 point (number 16): stuck at the meter's ceiling"),
        ({4: 65535e-6, 5: 65535e-6}, "2 points (numbers 30, 31): stuck at the meter's ceiling"),
        ({-10: 0.0}, "1 point (number 16): no output"),
        ({5: 0.0}, "1 point (number 31): no output"),
    ],
)
def test_impossible_readings_are_left_out_and_named(changes, warning):
    screened = screen(changed(0.4 * INPUT_W, changes))
    assert len(screened.warnings) == 1
    assert warning in screened.warnings[0]
    assert set(DBM[~screened.kept]) == set(changes)


def test_noise_around_zero_does_not_become_a_harvest():
    noise = {-25: 2e-7, -24: -1e-7, -22: 3e-7, -21: 1e-7, -20: -2e-7, -19: 2e-7}
    screened = screen(changed(PAPER.harvested_w(INPUT_W), noise))
    assert screened.level_dbm[screened.level_output_w > 0][0] == -15


def test_hysteresis_takes_the_lower_branch():
    up_w, down_w = np.where(DBM < -10, 0.0, 0.4 * INPUT_W), np.where(DBM < -16, 0.0, 0.6 * INPUT_W)
    screened = screen(Readings(np.r_[INPUT_W, INPUT_W[::-1]], np.r_[up_w, down_w[::-1]], "bench"))
    np.testing.assert_allclose(screened.level_output_w, up_w)
    assert "differ by up to 1.8 dB" in screened.warnings[-1]


@pytest.mark.parametrize(
    ("readings", "doubt"),
    [
        (changed(0.4 * INPUT_W, {5: 1e-4}), "falls by up to 10.0 dB"),
        (changed(4e-4 * INPUT_W, {}), "only 0.04%"),
    ],
)
def test_doubtful_readings_are_kept_and_named(readings, doubt):
    screened = screen(readings)
    assert screened.kept.all()
    assert doubt in screened.warnings[0]


@pytest.mark.parametrize(
    ("input_w", "output_w", "message"),
    [
        (INPUT_W, 1e3 * rectifier_w(INPUT_W), "over 100%; check the units"),
        (DBM, INPUT_W, "an input outside"),
        (INPUT_W, 0 * INPUT_W, "there are 0"),
        (INPUT_W, -INPUT_W, "negative power"),
        (INPUT_W[:0], INPUT_W[:0], "there are 0"),
        (np.full(9, 1e-3), np.full(9, 1e-4), "there are 1"),
    ],
)
def test_hopeless_readings_are_refused(input_w, output_w, message):
    with pytest.raises(InputError, match=message):
        fit_readings(Readings(input_w, output_w, "bench"))


def test_a_long_noisy_log_is_merged():
    rng = np.random.default_rng(1)
    input_w = from_dbm(rng.uniform(-12, 5, 2 * MAX_POINTS))
    output_w = rectifier_w(input_w) * from_db(rng.normal(0, 0.3, len(input_w)))
    curve = fit_readings(Readings(input_w, output_w, "bench")).curve()
    assert len(curve.points.input_dbm) < 400
    inside_w = from_dbm(np.linspace(-11.9, 5, 500))
    assert np.abs(to_db(curve.harvester.harvested_w(inside_w) / rectifier_w(inside_w))).max() < 0.3


@settings(max_examples=15)
@given(st.dictionaries(st.integers(-80, 60), st.floats(-60, 0), min_size=3, max_size=8))
def test_any_plausible_points_give_curves_that_never_fall(efficiency_db_by_half_dbm):
    half_dbm, efficiency_db = np.array(list(efficiency_db_by_half_dbm.items())).T
    fit = fit_readings(Readings(from_dbm(half_dbm / 2), from_dbm(half_dbm / 2 + efficiency_db), "bench"))
    for model in MODELS:
        output_w = fit.curve(model).harvester.harvested_w(from_dbm(np.linspace(-50, 40, 300)))
        assert np.all(np.diff(output_w) >= -1e-9 * output_w[1:])


@pytest.mark.parametrize(
    "factors",
    [{5: 2}, {5: 1.4}, {4: 2, 5: 2}, {3: 1.8, 4: 1.8, 5: 1.8}, {4: 2}, {-3: 2}, {-3: 1.8, 5: 1.8}],
    ids=str,
)
def test_a_spike_is_left_out_wherever_it_stands(factors):
    output_w = rectifier_w(INPUT_W) * 0.8
    spikes = {level_dbm: factor * output_w[level_dbm == DBM][0] for level_dbm, factor in factors.items()}
    fit = fit_readings(changed(output_w, spikes))
    assert list(DBM[~fit.screened.kept]) == list(factors)
    assert "far above the trend" in fit.screened.warnings[0]
    assert np.all(fit.curve().harvester.harvested_w(INPUT_W) < 1.02 * output_w)


@pytest.mark.parametrize("noise_db", [0, 0.1, 0.3])
@pytest.mark.parametrize("step", [1, 2, 5])
def test_noise_a_knee_and_wide_steps_are_no_spikes(noise_db, step):
    rng = np.random.default_rng(0)
    for _ in range(30):
        output_w = np.minimum(rectifier_w(INPUT_W), 5e-4) * from_db(rng.normal(0, noise_db, DBM.size))
        assert screen(Readings(INPUT_W[::step], output_w[::step], "bench")).kept.all()
