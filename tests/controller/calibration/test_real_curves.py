"""Measured and digitised curves of real parts, with values read from their files."""

import numpy as np
import pytest

from backbench.common.units import from_dbm, to_db
from backbench.controller.calibration.files.readings_file import FileOptions, load_readings
from backbench.controller.calibration.fitting import fit_readings
from backbench.controller.calibration.models import fit_model
from backbench.controller.calibration.readings import Readings
from backbench.controller.calibration.screening import screen

SMS7630 = "SMS7630005LF_915_measured_t1000.csv"
P2110B = "P2110B_915_measured_t1250.csv"
NXP = "sSUHFIPTIVA0_875_measured_t1000.csv"
NXP_AGAIN = "sSUHFIPTIVA0_875_measured_t1000_run20260213.csv"
SWEPT_MHZ = np.arange(850, 951, 12.5)


def at(frequency_mhz):
    return FileOptions(where=[f"frequency_mhz={frequency_mhz}"])


@pytest.mark.parametrize(
    ("name", "options", "frequency_mhz", "output_uw_by_dbm", "left_out"),
    [
        (SMS7630, at(912.5), 912.5, {-10: 41.0, 0: 344.5}, None),
        (P2110B, at(912.5), 912.5, {-5: 1.6, 0: 311.9}, "ceiling"),
        (NXP, at(875), 875, {-10: 27.7}, None),
        (NXP_AGAIN, at(875), 875, {-10: 27.7}, None),
        ("P1110B_915_datasheet_t0.csv", at(868), 868, {0: 512}, "negative power"),
        ("P2110B_wpd_datasets.csv", FileOptions("1:dBm", "2:%"), 915, {-10: 34.8}, None),
        ("P2110B_wpd_datasets.csv", FileOptions("5:dBm", "6:%"), 950, {-10: 26.8}, "negative power"),
        ("full_efficiency_868mhz.csv", FileOptions("1:dBm", "2:%"), 868, {-10: 29.7, 8.99: 844}, None),
    ],
)
def test_real_files_give_their_known_values(
    test_data, name, options, frequency_mhz, output_uw_by_dbm, left_out
):
    fit = fit_readings(load_readings(test_data / "data/harvesters" / name, options))
    harvester = fit.curve().harvester
    assert harvester.frequency_hz == frequency_mhz * 1e6
    for level_dbm, output_uw in output_uw_by_dbm.items():
        assert abs(to_db(harvester.harvested_w(from_dbm(level_dbm)) * 1e6 / output_uw)) < 0.2
    assert [left_out in warning for warning in fit.screened.warnings] == ([True] if left_out else [])


@pytest.mark.parametrize("name", [SMS7630, P2110B, NXP, NXP_AGAIN])
def test_every_other_point_predicts_the_rest(test_data, name):
    stuck = 0
    for frequency_mhz in SWEPT_MHZ:
        readings = load_readings(test_data / "data/harvesters" / name, at(frequency_mhz))
        kept = screen(readings).kept
        stuck += (~kept).sum()
        for parity in (0, 1):
            seen = np.arange(len(kept)) % 2 == parity
            half = screen(Readings(readings.input_w[seen], readings.output_w[seen], name))
            table = fit_model("table", half.level_dbm, half.level_output_w, 1e-6)
            rest = ~seen & kept & (readings.output_w > 1e-6)
            errors_db = np.abs(to_db(table.harvested_w(readings.input_w[rest]) / readings.output_w[rest]))
            assert np.median(errors_db) < 0.2
            assert np.percentile(errors_db, 95) < 1.2
    assert stuck == (7 if name == P2110B else 0)
