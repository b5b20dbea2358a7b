import numpy as np
import pytest

from backbench.common.units import from_dbm, to_dbm
from backbench.controller.air.interference import measure_silence
from backbench.controller.config import load_config

RATE_HZ = 600e3
TIMES_S = np.arange(120_000) / RATE_HZ
FLOOR_DBM = -70


@pytest.fixture(scope="module")
def config():
    return load_config("pluto-1x1")


def noise(seed, level_dbm):
    return np.random.default_rng(seed).normal(0, np.sqrt(from_dbm(level_dbm) / 2), (TIMES_S.size, 2)) @ [
        1,
        1j,
    ]


def tone(frequency_hz, level_dbm):
    return np.sqrt(from_dbm(level_dbm)) * np.exp(2j * np.pi * frequency_hz * TIMES_S)


def heard(config, signal):
    """The receiver's offset drifts, and it has a spur away from the tags' tones."""
    own = 1e-4 * (1 + np.sin(2 * np.pi * 7 * TIMES_S)) + tone(-200e3, -50) + noise(0, FLOOR_DBM)
    return measure_silence((signal + own)[None].astype(np.complex64), config)


def test_a_receivers_own_flaws_are_no_interference(config):
    silence = heard(config, 0)
    assert silence.interference is None
    assert to_dbm(silence.floor_w_per_hz * RATE_HZ) == pytest.approx(FLOOR_DBM, abs=1)


@pytest.mark.parametrize(
    ("signal", "level_dbm", "share"),
    [(tone(150e3, -65), -65, 1.0), (tone(-35e3, -20), -20, 0.05), (noise(1, -45), -45, 0.3)],
    ids=["a carrier under the wideband floor's peaks", "a keyed carrier", "wideband bursts"],
)
def test_level_and_share_hold_for_signals_that_are_not_chirps(config, signal, level_dbm, share):
    found = heard(config, signal * (0.04 * share > TIMES_S % 0.04)).interference
    assert to_dbm(found.level_w) == pytest.approx(level_dbm, abs=1.5)
    assert found.share == pytest.approx(share, rel=0.1)
