"""Each setting acts on the signal, or is named as one that does not. And the meter at the antennas."""

import time
from contextlib import closing

import numpy as np
import pytest

from backbench.common.units import from_dbm, to_db
from backbench.drivers.ad9361 import radio as driver
from backbench.drivers.ad9361.connection import connect
from backbench.drivers.ad9361.radio import Ad9361Radio
from backbench.drivers.radio import RadioError
from backbench.drivers.sim.emulator import board
from backbench.drivers.sim.emulator.client import ask

TONE = np.rint(1000 * np.exp(2j * np.pi * 0.1 * np.arange(6000)))[None]


@pytest.fixture
def bench(emulated_bench):
    return emulated_bench("pluto-1x1", "sim.tx_error_db=[0]", "sim.doppler_hz=0")


@pytest.fixture
def radio(bench):
    with closing(Ad9361Radio(bench.config.radio)) as opened:
        opened.open()
        opened.set_tx_gain_db(-10)
        yield opened


def write(bench, device, channel, name, value):
    context = connect(bench.emulator.uri, 5)
    part = context.find_device(device)
    attributes = part.find_channel(*channel).attrs if channel else part.attrs | part.debug_attrs
    attributes[name].value = value


def heard(radio):
    return abs(np.vdot(TONE, radio.capture(TONE.size).counts))


@pytest.mark.parametrize(
    ("setting", "share"),
    [
        (("ad9361-phy", ("voltage0", True), "rf_port_select", "B"), 0),
        (("ad9361-phy", ("voltage0", False), "rf_port_select", "C_BALANCED"), 0),
        (("ad9361-phy", ("TX_LO", True), "external", "1"), 0),
        (("ad9361-phy", None, "bist_tone", "1 0 0 0"), 0),
        (("cf-ad9361-dds-core-lpc", ("voltage0", True), "calibscale", "1.5"), 1.25),
        (("cf-ad9361-dds-core-lpc", ("voltage1", True), "calibphase", "1"), 1.118),
        (("cf-ad9361-lpc", ("voltage1", False), "calibscale", "0"), 0.5),
    ],
)
def test_a_setting_acts_on_the_signal(bench, radio, setting, share):
    radio.transmit(TONE)
    before = heard(radio)
    write(bench, *setting)
    assert heard(radio) / before == pytest.approx(share, abs=0.01)
    assert setting[2] not in bench.emulator.status()["ignored_settings"]


def test_a_test_tone_passes_by_the_samples_at_full_scale(bench, radio):
    radio.transmit(TONE / 10)
    write(bench, "ad9361-phy", None, "bist_tone", "1 0 0 0")
    assert bench.emulator.status()["tx_sources"] == ["test"]
    assert to_db(bench.emulator.world.sent_w(0) / from_dbm(16)) == pytest.approx(0, abs=0.1)


def test_the_chip_calibrates_itself_after_a_large_step_only_in_its_automatic_mode(bench):
    counts = []
    for mode in ("manual", "tx_quad", "auto"):
        write(bench, "ad9361-phy", None, "calib_mode", mode)
        write(bench, "ad9361-phy", ("TX_LO", True), "frequency", "915000000")
        counts.append(bench.emulator.status()["calibrations"])
    assert counts == [0, 1, 2]


def test_settings_without_effect_are_named(bench, radio):
    assert ask(bench.emulator.uri)["ignored_settings"] == ["quadrature_tracking_en", "rf_bandwidth"]
    write(bench, "ad9361-phy", None, "loopback", "1")
    write(bench, "ad9361-phy", ("voltage0", False), "gain_control_mode", "fast_attack")
    assert ask(bench.emulator.uri)["ignored_settings"][:2] == ["gain_control_mode", "loopback"]


def test_the_overflow_flag_of_an_idle_receiver_is_not_cleared_too_soon(radio, monkeypatch):
    """The lag is stretched to 0.1 s, as a real one is shorter than a request takes on a busy computer."""
    monkeypatch.setattr(board, "_STATUS_LAG_SAMPLES", 500 * board._STATUS_LAG_SAMPLES)
    assert radio.capture(90_000).overflowed
    monkeypatch.setattr(driver, "_STATUS_LAG_SAMPLES", 500 * driver._STATUS_LAG_SAMPLES)
    assert not radio.capture(90_000).overflowed


def test_the_meter_counts_frames_for_as_long_as_they_are_on_air(bench, radio):
    assert (bench.emulator.status()["radiated_j"], bench.emulator.status()["on_air_s"]) == (0, 0)
    before_s = time.monotonic()
    radio.transmit(TONE * (np.arange(TONE.size) < TONE.size / 4))
    start_s = time.monotonic()
    radio.capture(60_000)
    time.sleep(0.2)
    end_s = time.monotonic()
    radio.silence()
    after_s = time.monotonic()
    time.sleep(0.02)
    status = ask(bench.emulator.uri)
    assert end_s - start_s < status["on_air_s"] < after_s - before_s
    mean_w = from_dbm(26 - 10) * (1000 / 2047) ** 2 / 4
    assert status["radiated_j"] == pytest.approx(mean_w * status["on_air_s"], rel=0.04)


def test_a_recording_is_whole_when_it_is_fetched_after_the_frame(bench, radio):
    radio.transmit(TONE)
    before = heard(radio)
    forgotten, fetch = radio.record(2400), radio.record(10 * TONE.size)
    radio.silence()
    assert not bench.emulator.status()["rf_on"]
    capture = fetch()
    assert not capture.overflowed
    assert abs(np.vdot(TONE, capture.counts[:, -TONE.size :])) == pytest.approx(before, rel=0.01)
    for stale in (forgotten, fetch):
        with pytest.raises(RadioError, match="no longer holds"):
            stale()


def test_the_rooms_troubles_reach_a_client(emulated_bench):
    troubles = ("sim.amplifier_p1db_dbm=10", "sim.interferer={power_dbm: -30, duty: 1}")
    bench = emulated_bench("pluto-1x1", "sim.tx_error_db=[0]", "sim.rx_error_db=[0]", *troubles)
    with closing(Ad9361Radio(bench.config.radio)) as radio:
        radio.open()
        radio.set_rx_gain_db(20)
        # 10 dB of attenuator and 20 dB of gain, against a full scale of 0 dBm.
        assert to_db(np.var(radio.capture(12_000).counts) / 2047**2) == pytest.approx(-20, abs=0.5)
        radio.set_tx_gain_db(-8.75)  # which would give 11 dBm
        radio.transmit(TONE)
        time.sleep(0.1)
        status = bench.emulator.status()
    assert status["radiated_j"] / status["on_air_s"] == pytest.approx(from_dbm(10), rel=0.02)
