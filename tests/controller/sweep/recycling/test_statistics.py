"""The contrast and its interval, on readings that are made up here from known parts."""

import numpy as np
import pytest
from scipy.signal import lfilter

from backbench.controller.sweep.recycling.contrast import ORDERS, contrast
from backbench.controller.sweep.recycling.records import Beam, Listener, Readings
from backbench.controller.sweep.recycling.tally import Series

TIMES = np.linspace(-1, 1, 16)


def found(harvested_uw, order=ORDERS[0], lag_s=0.0):
    listener = Listener(tag=2, lag_s=lag_s, floor_w=1e-7, ceiling_w=500e-6)
    timing = {"step_s": 0.01, "read_from_s": 0.002, "read_until_s": 0.009}
    beam = Beam(beam=0, source=1, weights=[], reflected=1, mean_reflection=0, listeners=[listener], **timing)
    place = {"beam": 0, "listener": 2, "arm": "answer", "time_s": 0, "tx_power_w": 1, "samples": []}
    return contrast(Readings(order=order, harvested_w=harvested_uw * 1e-6, **place), beam, listener)


def is_a(order):
    return np.array([letter == "A" for letter in order])


@pytest.mark.parametrize("order", ORDERS)
def test_a_cubic_drift_cancels_and_a_loss_is_negative(order):
    drift_uw = 200 + 50 * TIMES - 30 * TIMES**2 + 20 * TIMES**3
    one = found(drift_uw - (3 + TIMES) * is_a(order), order)
    assert one.change_w == pytest.approx(-3e-6, rel=1e-9) and one.variance_w2 < 1e-30


@pytest.mark.parametrize("lag_s", [0.001, 0.02, 1.0])
def test_a_capacitor_is_allowed_for_whatever_it_began_with(lag_s):
    output_uw = np.repeat(200 + 5.0 * is_a(ORDERS[1]), 1000)
    kept = np.exp(-1e-5 / lag_s)
    load_uw = lfilter([1 - kept], [1, -kept], output_uw, zi=[40.0])[0].reshape(16, 1000)
    one = found(load_uw[:, 200:900].mean(axis=1), ORDERS[1], lag_s)
    assert one.change_w == pytest.approx(5e-6, rel=0.003)
    assert one.harvested_w == pytest.approx(200e-6, rel=0.02)


def test_frames_beyond_the_harvesters_range_are_refused():
    assert found(np.minimum(480 + 40 * TIMES, 500)) == "listener saturated"
    assert found(np.where(TIMES > 0.5, 0, 12.0)) == "listener unpowered"


@pytest.mark.parametrize("swing_uw", [0.0, 10.0])
def test_stopping_keeps_the_coverage_even_if_the_change_itself_moves(swing_uw):
    rng, covered, lengths = np.random.default_rng(0), [], []
    for _ in range(400):
        series, changes_uw = Series(), []
        while series.progress(2e-3) < 1:
            changes_uw.append(1 + swing_uw * rng.normal())
            series.add(0.0, found(200 + changes_uw[-1] * is_a(ORDERS[0]) + rng.normal(0, 1, 16)))
        assert series.ci95_w <= 2e-3 * series.harvested_w
        covered.append(abs(series.change_w - np.mean(changes_uw) * 1e-6) <= series.ci95_w)
        lengths.append(len(changes_uw))
    assert 0.92 <= np.mean(covered) <= 0.98 and len(set(lengths)) > 3
