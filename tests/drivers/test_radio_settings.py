"""Which full scale a config stands for, at each sample rate."""

import pytest
from pydantic import ValidationError

from backbench.drivers.radio import PowerCalibration, RadioSettings

LEVELS = {"frequency_hz": 915e6, "tx_full_scale_dbm": [26, 25, 24], "rx_full_scale_dbm": [1, 2, 3]}
SLOW, FAST = 600_000, 24_000_000


def version(number, **keys):
    return PowerCalibration(format=f"backbench-power/{number}", **LEVELS, **keys)


@pytest.mark.parametrize(
    ("board", "rate_hz", "calibration", "first_dbm"),
    [
        ("pluto-2x2", SLOW, None, 26),
        ("pluto-2x2", 20_000_000, None, 26),
        ("pluto-2x2", 20_000_001, None, 32.02),
        ("pluto-2x2", SLOW, version(1), 26),
        ("fmcomms5", FAST, version(1), 32.02),
        ("ad9361", FAST, version(2, sample_rate_hz=SLOW, tx_filter_gain_db=-6.02), 32.02),
        ("ad9361", FAST, version(2, sample_rate_hz=FAST), 26),
        ("ad9361", SLOW, version(2, sample_rate_hz=FAST), 19.98),
        ("ad9361", SLOW, version(2, sample_rate_hz=SLOW, tx_filter_gain_db=0), 19.98),
        ("usrp-b210", FAST, None, 26),
        ("usrp-b210", FAST, version(1), 26),
        ("virtual", FAST, version(2, sample_rate_hz=SLOW), 26),
    ],
)
def test_a_full_scale_follows_the_transmit_filter(board, rate_hz, calibration, first_dbm):
    layout = {"board": board, "tx_antennas": 2, "rx_antennas": 1, "sample_rate_hz": rate_hz}
    found = RadioSettings(**layout, tx_full_scale_dbm=26, calibration=calibration).full_scales
    assert found.tx_dbm == pytest.approx((first_dbm, first_dbm - bool(calibration)))
    assert found.rx_dbm == ((1,) if calibration else (0,))


@pytest.mark.parametrize(("board", "is_noted"), [("pluto", True), ("pluto-2x2", True), ("fmcomms5", False)])
def test_a_calibration_with_more_chains_than_the_board_is_noted(board, is_noted):
    notes = RadioSettings(board=board, tx_antennas=1, rx_antennas=1, calibration=version(1)).power_notes
    assert [f"has 3 chains, but board {board} has" in note for note in notes] == [True] * is_noted


@pytest.mark.parametrize(
    ("number", "keys", "message"),
    [
        (1, {"sample_rate_hz": FAST}, "needs `format: backbench-power/2`"),
        (2, {}, "give the rate"),
        (2, {"sample_rate_hz": SLOW, "tx_filter_gain_db": 6.02}, "less than or equal to 0"),
    ],
)
def test_a_calibration_that_leaves_its_filter_in_doubt_is_refused(number, keys, message):
    with pytest.raises(ValidationError, match=message):
        version(number, **keys)
