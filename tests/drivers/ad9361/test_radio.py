"""The driver, through the real libiio and pyadi-iio, against emulated boards and dumps of real ones."""

import json
import time
from contextlib import ExitStack, closing
from xml.etree import ElementTree

import numpy as np
import pytest

from backbench.common.errors import BenchError
from backbench.drivers.ad9361.connection import connect
from backbench.drivers.ad9361.mute import mute_anew
from backbench.drivers.ad9361.radio import Ad9361Radio, MutedElsewhereError
from backbench.drivers.radio import BOARD_CHAINS, RadioError
from backbench.drivers.sim.emulator.attributes import refusal
from backbench.drivers.sim.emulator.bench import Emulator
from tests.controller.bench.hardware.support import wait_until

SAMPLES = 2400
AMPLITUDE = 1000
DUMPS = {"pluto": "pluto.xml", "ad9361": "fmcomms2-3.xml", "fmcomms5": "fmcomms5.xml"}


@pytest.fixture
def bench(emulated_bench, request):
    """Return an emulator, and a radio for it that is not open yet."""
    with ExitStack() as stack:

        def start(board="pluto-2x2", *changes, is_dump=False, **own):
            chains = BOARD_CHAINS[board]
            layout = (f"radio.board={board}", f"radio.tx_antennas={chains}", f"radio.rx_antennas={chains}")
            served = emulated_bench("pluto-1x1", *layout, "sim.doppler_hz=0", *changes)
            emulator = served.emulator
            if is_dump:
                path = request.getfixturevalue("test_data") / "data" / "iio" / DUMPS[board]
                emulator = stack.enter_context(
                    Emulator(served.config.scene(), ElementTree.parse(path).getroot())
                )
            settings = served.config.radio.model_copy(update={"uri": emulator.uri, **own})
            return emulator, stack.enter_context(closing(Ad9361Radio(settings)))

        yield start


def tones(antennas):
    """Antenna m sends in the bin 100 (m + 1)."""
    return np.rint(
        AMPLITUDE * np.exp(2j * np.pi * np.outer(100 * np.arange(1, antennas + 1), range(SAMPLES)) / SAMPLES)
    )


def start_tones(radio, antennas, gain_db=-10):
    radio.set_tx_gain_db(gain_db)
    radio.set_rx_gain_db(10)
    radio.transmit(tones(antennas))


def heard(radio, antennas):
    """Return receivers x transmitters of amplitude gains, from counts to counts."""
    spectrum = np.fft.fft(radio.capture(SAMPLES).counts) / SAMPLES / AMPLITUDE
    return spectrum[:, 100 * np.arange(1, antennas + 1)]


@pytest.mark.parametrize(
    ("board", "is_dump"),
    [(board, False) for board in ("pluto", "pluto-2x2", "ad9361", "fmcomms5")]
    + [(board, True) for board in DUMPS],
)
def test_each_chain_carries_its_own_samples_at_the_right_level(bench, board, is_dump):
    emulator, radio = bench(board, "sim.tx_error_db=[0]", "sim.rx_error_db=[0]", is_dump=is_dump)
    chains = BOARD_CHAINS[board]
    radio.open()
    assert not emulator.status()["rf_on"]
    start_tones(radio, chains)
    assert emulator.status()["tx_sources"] == ["frame"] * chains
    # 26 dBm of full scale, 10 dB down; then 10 dB of attenuator and 10 dB of gain, against 0 dBm.
    expected_db = 20 * np.log10(np.abs(emulator.world.room.at(0).leakage)) + 26 - 10 - 10 + 10
    assert 20 * np.log10(np.abs(heard(radio, chains))) == pytest.approx(expected_db, abs=0.1)

    found = json.loads(json.dumps(radio.read_back()))
    assert (found["emulated"], found["sample_rate_hz"], found["tx_gain_db"]) == (True, 600_000, -10)
    assert found["tx_lo_hz"] + found["rx_lo_hz"] == pytest.approx([915e6] * 2 * max(chains // 2, 1), abs=5)
    assert [(one["gain_db"], one["gain_control_mode"]) for one in found["rx_chains"]] == [
        (10, "manual")
    ] * chains
    assert radio.rx_gain_range_db() == (-1, 73)
    radio.close()
    assert emulator.status()["muted"]
    wait_until(lambda: emulator.status()["connections"] == 0)


def test_an_fmcomms5_is_aligned_after_its_rate_is_set(bench):
    emulator, radio = bench("fmcomms5")
    radio.open()
    assert [chip.sync_steps for chip in emulator.board.chips] == [6, 6]


def test_chains_beyond_the_antennas_send_zeros_fully_attenuated(bench):
    emulator, radio = bench("fmcomms5", "radio.tx_antennas=3", "radio.rx_antennas=1")
    radio.open()
    start_tones(radio, 3)
    assert emulator.status()["tx_gains_db"] == [-10, -10, -10, -89.75]
    assert emulator.status()["tx_sources"] == ["frame"] * 4
    assert np.abs(heard(radio, 3)).min() > 0.05
    assert radio.capture(1001).counts.shape == (1, 1001)


def test_a_capture_holds_no_earlier_frame_and_phases_hold_between_frames(bench):
    emulator, radio = bench()
    radio.open()
    start_tones(radio, 2)
    before = heard(radio, 2)
    radio.silence()
    assert not emulator.status()["rf_on"]
    assert np.abs(heard(radio, 2)).max() < 1e-3
    radio.transmit(tones(2))
    after = heard(radio, 2)
    assert after[1] / after[0] == pytest.approx(before[1] / before[0], rel=0.01)


def test_a_new_gain_waits_for_the_next_frame(bench):
    emulator, radio = bench()
    radio.open()
    radio.set_tx_gain_db(-20)
    assert not emulator.status()["rf_on"]
    radio.transmit(tones(2))
    radio.set_tx_gain_db(0)
    assert emulator.status()["tx_gains_db"] == [-20, -20]


@pytest.mark.parametrize("state", ["alert", "sleep"])
def test_what_other_programs_left_behind_is_undone(bench, state):
    emulator, radio = bench("pluto", is_dump=True)
    context = connect(emulator.uri, 5)
    chip, adc, dac = map(context.find_device, ("ad9361-phy", "cf-ad9361-lpc", "cf-ad9361-dds-core-lpc"))
    left_and_wanted = [
        (chip.debug_attrs["loopback"], "1", "0"),
        (chip.debug_attrs["bist_prbs"], "1", "0"),
        (chip.debug_attrs["bist_tone"], "1 0 0 0", "0"),
        (chip.find_channel("voltage0").attrs["rf_port_select"], "C_BALANCED", "A_BALANCED"),
        (chip.find_channel("voltage0", True).attrs["rf_port_select"], "B", "A"),
        (chip.find_channel("RX_LO", True).attrs["powerdown"], "1", "0"),
        (adc.find_channel("voltage0").attrs["sampling_frequency"], "3840000", "600000"),
        (dac.find_channel("voltage1", True).attrs["calibscale"], "1.5", "1.000000"),
        (chip.find_channel("TX_LO", True).attrs["external"], "1", "0"),
        (chip.attrs["ensm_mode"], state, "fdd"),
    ]
    for attribute, left, _ in left_and_wanted:
        attribute.value = left
    mute_anew(emulator.uri, 5)
    assert emulator.status()["muted"] and chip.attrs["ensm_mode"].value == "alert"
    radio.open()
    start_tones(radio, 1)
    assert np.abs(heard(radio, 1)) > 0.05
    assert [one.value for one, _, _ in left_and_wanted] == [wanted for _, _, wanted in left_and_wanted]


@pytest.mark.parametrize("board", DUMPS)
def test_only_a_change_of_tuning_makes_the_chip_calibrate_itself_on_air(bench, board):
    emulator, first = bench(board, is_dump=True)

    def bursts(**changes):
        before = emulator.status()["calibrations"]
        with closing(Ad9361Radio(first._settings.model_copy(update=changes))) as radio:
            radio.open()
            assert radio.read_back()["sample_rate_hz"] == changes.get("sample_rate_hz", 600_000)
        return emulator.status()["calibrations"] - before

    assert bursts() > 0
    assert bursts() == 0
    assert bursts(frequency_hz=868e6) == 0
    assert bursts(sample_rate_hz=30_000_000) > 0
    assert bursts(sample_rate_hz=30_000_000) == 0
    assert bursts() > 0


def test_what_the_board_would_silently_get_wrong_is_refused(bench):
    emulator, radio = bench()
    radio.open()
    radio.set_tx_gain_db(-10)
    with_nan = tones(2)
    with_nan[1, 7] = complex(0, np.nan)
    frames = [3 * tones(2), with_nan, tones(1), tones(2)[0], tones(2)[:, :2399], tones(2)[:, :0]]
    frames.append(np.zeros((2, 2**21 + 4), np.complex64))
    requests = [(radio.transmit, frame) for frame in frames]
    requests += [(radio.set_tx_gain_db, gain_db) for gain_db in (0.25, -90, -10.1, np.nan)]
    requests += [(radio.set_rx_gain_db, gain_db) for gain_db in (74, -2, 3.5)]
    requests += [(radio.capture, samples) for samples in (0, 2**21 + 1)]
    for call, argument in requests:
        with pytest.raises(RadioError, match="cannot take"):
            call(argument)
    assert not emulator.status()["rf_on"]
    radio.set_tx_gain_db(np.float32(-10.25))
    radio.transmit(tones(2))
    assert emulator.status()["tx_gains_db"] == [-10.25, -10.25]
    radio.close()
    with pytest.raises(RadioError, match="not open"):
        radio.capture(SAMPLES)


@pytest.mark.parametrize(
    ("board", "wanted", "advice"),
    [
        ("pluto", {"board": "pluto-2x2"}, "2r2t"),
        ("ad9361", {"board": "fmcomms5"}, "set radio.board to pluto-2x2 or ad9361"),
        ("fmcomms5", {"board": "ad9361"}, "set radio.board to fmcomms5"),
        ("pluto", {"frequency_hz": 5.8e9}, "325 to 3800 MHz"),
        ("fmcomms5", {"sample_rate_hz": 40_000_000}, "lower radio.sample_rate_hz"),
    ],
)
def test_a_real_board_that_does_not_fit_the_config_is_explained_and_muted(bench, board, wanted, advice):
    emulator, radio = bench(board, is_dump=True)
    radio._settings = radio._settings.model_copy(update=wanted)
    with pytest.raises(RadioError, match=advice):
        radio.open()
    assert emulator.status()["muted"]


def test_a_setting_that_does_not_stick_is_an_error(bench, monkeypatch):
    emulator, radio = bench()
    radio.open()
    write = emulator.board.write
    monkeypatch.setattr(emulator.board, "write", lambda *where: where[1] == "INPUT voltage1" or write(*where))
    with pytest.raises(RadioError, match=r"voltage1 reads back -1\.0+ dB, not 20"):
        radio.set_rx_gain_db(20)


def test_lost_samples_are_reported_and_an_idle_receiver_is_not(bench):
    emulator, radio = bench("pluto")
    radio.open()
    assert not radio.capture(60_000).overflowed
    emulator.inject("radio-overflow")
    assert radio.capture(360_000).overflowed
    # A host this late finds all blocks full, and the first one whole.
    radio._wait = lambda duration_s: time.sleep(10 * duration_s + 0.05)
    assert not radio.capture(SAMPLES).overflowed


@pytest.mark.parametrize("is_used", [True, False])
def test_a_gap_in_the_frame_is_reported_unless_the_flags_are_ignored(bench, monkeypatch, is_used):
    emulator, radio = bench("pluto", use_overflow_flags=is_used)
    read = emulator.board.read

    def read_with_underflow(device, place, name):
        return "0x1" if "dds" in device.name and name == "direct_reg_access" else read(device, place, name)

    monkeypatch.setattr(emulator.board, "read", read_with_underflow)
    radio.open()
    assert not radio.capture(SAMPLES).overflowed
    start_tones(radio, 1)
    assert radio.capture(SAMPLES).overflowed == is_used


def test_a_link_that_swallows_requests_is_waited_for_only_once(bench, monkeypatch):
    emulator, radio = bench("pluto")
    radio.open()
    radio._settings, attempts = radio._settings.model_copy(update={"timeout_s": 0.1}), []

    def time_out(_uri, timeout_s):
        attempts.append(time.sleep(timeout_s))
        raise BenchError("no answer")

    with monkeypatch.context() as patch:
        patch.setattr("backbench.drivers.ad9361.radio.mute_anew", time_out)
        patch.setattr("backbench.drivers.ad9361.radio._JUST_NOW_S", 1000)
        emulator.inject("radio-drop,seconds=0")
        with pytest.raises(BenchError, match="no answer"):
            radio.close()
    assert len(attempts) == 1
    radio.close()
    assert emulator.status()["muted"]


def test_a_buffer_that_is_released_late_is_waited_for(bench, monkeypatch):
    emulator, radio = bench()
    radio.open()
    open_buffer, attempts = emulator.board.open, []

    def open_at_the_third_attempt(*request):
        attempts.append(request)
        if len(attempts) % 3:
            raise refusal(16)
        return open_buffer(*request)

    monkeypatch.setattr(emulator.board, "open", open_at_the_third_attempt)
    start_tones(radio, 2)
    assert np.abs(heard(radio, 2)).min() > 0.05


def test_after_a_timeout_the_late_reply_is_never_read(bench):
    emulator, radio = bench("pluto-2x2", "radio.timeout_s=1")
    radio.open()
    start_tones(radio, 2)
    emulator.inject("radio-timeout,seconds=1.5")
    with pytest.raises(RadioError, match="timed out") as failure:
        radio.read_back()
    assert emulator.status()["muted"]
    with pytest.raises(RadioError, match="timed out"):
        radio.rx_gain_range_db()
    # USB allows one context, so the old one must go even while its error is kept.
    wait_until(lambda: emulator.status()["connections"] == 0)
    assert "reading its settings" in str(failure.value)


def test_a_radio_that_cannot_be_muted_says_so_until_it_is(bench):
    emulator, radio = bench()
    radio.open()
    start_tones(radio, 2)
    emulator.inject("radio-drop,seconds=1000")
    with pytest.raises(RadioError, match="link dropped"):
        radio.capture(SAMPLES)
    with pytest.raises(BenchError, match="MAY STILL BE TRANSMITTING"):
        radio.close()
    assert emulator.status()["rf_on"] and emulator.status()["tx_sources"] == ["frame"] * 2
    emulator.inject("radio-drop,seconds=0")
    radio.close()
    wait_until(lambda: emulator.status()["muted"])


def test_one_refused_step_of_the_mute_skips_no_other(bench, monkeypatch):
    emulator, _ = bench("fmcomms5")
    write = emulator.board.write

    def refuse_first_gain(device, place, name, text):
        if (device.name, place, name) == ("ad9361-phy", "OUTPUT voltage0", "hardwaregain"):
            raise refusal(5)
        write(device, place, name, text)

    monkeypatch.setattr(emulator.board, "write", refuse_first_gain)
    with pytest.raises(BenchError, match="did not take hardwaregain of ad9361-phy voltage0"):
        mute_anew(emulator.uri, 5)
    assert emulator.status()["tx_gains_db"] == [-10, -89.75, -89.75, -89.75]
    assert not emulator.status()["rf_on"]


def test_a_mute_from_elsewhere_cuts_the_frame_and_is_not_undone(bench):
    emulator, radio = bench()
    radio.open()
    start_tones(radio, 2)
    mute_anew(emulator.uri, 5)
    assert emulator.status()["muted"]
    with pytest.raises(MutedElsewhereError):
        radio.transmit(tones(2))
    assert emulator.status()["muted"]
