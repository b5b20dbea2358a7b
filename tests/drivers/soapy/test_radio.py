"""The driver, through the real SoapySDR library."""

import re
import subprocess
from contextlib import ExitStack, closing
from types import SimpleNamespace

import numpy as np
import pytest

from backbench.common.errors import BenchError, InputError
from backbench.common.units import to_db
from backbench.controller.bench.backend import open_simulated
from backbench.drivers.radio import BurstRadio, RadioError
from backbench.drivers.sim.burst_radio import DELAY_SAMPLES
from backbench.drivers.sim.world import World
from backbench.drivers.soapy import address, library
from backbench.drivers.soapy import radio as driver
from backbench.drivers.soapy.radio import SoapyRadio
from backbench.drivers.soapy.transmission import PADDING_SAMPLES
from tests.controller.bench.hardware.support import wait_until
from tests.drivers.soapy.emulated_usrp import RX, TX


def frame(samples=20_000, antennas=2):
    parts = np.random.default_rng(samples).integers(-1000, 1000, (antennas, 2 * samples))
    return parts.astype(np.float32).view(np.complex64)


def sent_counts(device):
    """Return each burst that went on air, less the zeros around it."""
    bursts = [2048 * np.hstack(blocks) for blocks in device.bursts if blocks]
    return [one[:, DELAY_SAMPLES + PADDING_SAMPLES : -PADDING_SAMPLES - 1] for one in bursts]


def likeness(capture, counts, passes):
    """Return how much of the first receiver's samples is a mix of these passes, at the radio's delay."""
    sent = np.tile(counts, passes).T
    received = capture.counts[0, DELAY_SAMPLES : DELAY_SAMPLES + len(sent)]
    return 1 - np.linalg.lstsq(sent, received)[1][0] / np.vdot(received, received).real


@pytest.fixture
def opened(usrp):
    def open_radio(*changes):
        device = usrp(*changes)
        radio = stack.enter_context(closing(SoapyRadio(device.config.radio)))
        radio.open()
        radio.set_tx_gain_db(-10)
        radio.set_rx_gain_db(20)
        return device, radio

    with ExitStack() as stack:
        yield open_radio


def test_the_constants_are_those_of_the_installed_headers(loopback_module):
    includes = "#include <SoapySDR/Constants.h>\n#include <SoapySDR/Errors.h>\n"
    macros = subprocess.check_output(["gcc", "-dM", "-E", "-"], input=includes, text=True)
    names = [name for name in vars(library) if re.fullmatch("[A-Z][A-Z_]+", name) and name != "POINTER"]
    assert len(names) == 11
    for name in names:
        assert eval(re.search(rf"#define SOAPY_SDR_{name} (.*)", macros)[1]) == getattr(library, name)


def test_it_opens_muted_and_tuned_whatever_state_it_was_left_in(opened):
    device, radio = opened()
    assert isinstance(radio, BurstRadio) and device.is_muted and radio.rx_gain_range_db() == (0, 76)
    found = radio.read_back()
    assert (found["frequency_hz"], found["sample_rate_hz"], found["rx_gain_db"]) == (915e6, 600e3, 20)
    assert [chain["port"] for chain in found["tx_chains"] + found["rx_chains"]] == ["TX/RX"] * 2 + ["RX2"] * 2
    assert not device.settings["GainMode", RX, 1] and not device.bursts
    radio.close()
    assert not device.is_held
    with pytest.raises(RadioError, match="it is closed"):
        radio.capture(100)


@pytest.mark.parametrize(("samples", "passes", "most"), [(100_000, 4, 60_000), (1000, 37, 997), (8, 1, 50)])
def test_a_burst_is_sent_exactly_through_short_reads_writes_and_timeouts(opened, samples, passes, most):
    device, radio = opened()
    device.most_samples, device.faults["timeout"] = most, 6
    capture = radio.burst(frame(samples), passes, capture=True)
    (sent,) = sent_counts(device)
    assert np.array_equal(sent, np.tile(frame(samples), passes)) and not device.faults["timeout"]
    assert not capture.overflowed and likeness(capture, frame(samples), passes) > 0.99
    assert device.is_muted and not device.is_sending


def test_the_simulated_usrp_gives_the_same_capture_and_radiates_only_the_passes(opened):
    device, radio = opened()
    real, world = radio.burst(frame(), 3, capture=True), World(device.config.scene())
    with open_simulated(device.config, world) as bench:
        bench.radio.set_tx_gain_db(-10)
        bench.radio.set_rx_gain_db(20)
        simulated = bench.radio.burst(frame(), 3, capture=True)
        assert bench.radio.burst(frame(), 2, capture=False) is None
    assert simulated.counts.shape == real.counts.shape
    assert to_db(np.var(simulated.counts - real.counts) / np.var(real.counts)) < -25
    assert world.on_air_s == pytest.approx(5 * 20_000 / 600e3, abs=1e-7) and not world.is_transmitting


@pytest.mark.parametrize(("tx", "rx"), [(1, 2), (2, 1), (1, 1)])
def test_any_count_of_antennas_makes_a_pair_of_streams_that_a_b210_has(opened, tx, rx):
    device, radio = opened(f"radio.tx_antennas={tx}", f"radio.rx_antennas={rx}")
    capture = radio.burst(frame(antennas=tx), 1, capture=True)
    assert len(capture.counts) == rx and likeness(capture, frame(antennas=tx), 1) > 0.99
    assert not sent_counts(device)[0][tx:].any()


@pytest.mark.parametrize("capture", [True, False])
def test_a_late_burst_is_timed_again_and_still_sent_once(opened, capture):
    device, radio = opened()
    device.faults.update({"late burst": 2, "late order": 1})
    result = radio.burst(frame(), 2, capture=capture)
    (sent,) = sent_counts(device)
    assert np.array_equal(sent, np.tile(frame(), 2))
    assert not capture or (not result.overflowed and likeness(result, frame(), 2) > 0.99)


def test_a_burst_that_is_always_late_is_a_fault(opened):
    device, radio = opened()
    device.faults["late burst"] = 3
    with pytest.raises(RadioError, match="came late"):
        radio.burst(frame(), 1, capture=True)
    assert not device.bursts and device.is_muted and not device.is_held


@pytest.mark.parametrize("fault", ["overflow", "lost packet", "underflow", "late order"])
def test_a_gap_is_flagged_is_not_sent_again_and_spoils_no_later_capture(opened, fault):
    device, radio = opened()
    device.faults[fault] = 1
    assert radio.burst(frame(), 9, capture=True).overflowed
    assert len(device.bursts) == 1 and device.is_muted
    capture = radio.burst(frame(4000), 2, capture=True)
    assert not capture.overflowed and likeness(capture, frame(4000), 2) > 0.99


def test_a_gap_in_a_burst_without_a_capture_is_a_fault(opened):
    device, radio = opened()
    device.faults["underflow"] = 1
    with pytest.raises(RadioError, match="ran out of samples"):
        radio.burst(frame(), 9, capture=False)
    assert device.is_muted


@pytest.mark.parametrize("sends", [True, False])
def test_a_radio_that_stalls_times_out_and_is_muted(opened, sends):
    device, radio = opened("radio.timeout_s=0.1")
    device.is_frozen = True
    with pytest.raises(RadioError, match=r"(took|delivered) no samples for 0.6 s"):
        radio.burst(frame(), 1, capture=True) if sends else radio.capture(1000)
    assert device.is_muted and not device.is_held


def test_a_steady_frame_lasts_until_silence_at_the_gain_that_was_set(opened):
    device, radio = opened()
    device.faults.update({"late burst": 1, "late order": 1})
    radio.transmit(np.full((2, 8192), 1000 + 0j))
    assert device.is_sending and device.settings["Gain", TX, 1] == 79.75
    loud = radio.capture(5000)
    radio.silence()
    assert device.is_muted and not device.is_sending
    assert np.abs(loud.counts).min() > 10 * np.abs(radio.capture(5000).counts).mean()


def test_a_steady_frame_that_nobody_attends_ends_and_the_caller_hears_of_it(opened, monkeypatch):
    device, radio = opened()
    radio.transmit(frame())
    monkeypatch.setattr(driver, "UNATTENDED_LIMIT_S", 0.0)
    wait_until(lambda: device.is_muted and radio._transmission._failure)
    with pytest.raises(RadioError, match="no longer attended"):
        radio.silence()


def test_a_steady_frame_that_broke_off_does_not_pass_for_whole(opened):
    device, radio = opened()
    radio.transmit(frame())
    device.faults["underflow"] = 1
    wait_until(lambda: device.is_muted)
    with pytest.raises(RadioError, match="ran out of samples"):
        radio.capture(5000)


def test_an_unplugged_radio_is_reported_as_not_muted_until_it_returns(opened):
    device, radio = opened()
    radio.transmit(frame())
    device.unplug()
    with pytest.raises(RadioError, match="USB transfer failed"):
        radio.capture(1000)
    with pytest.raises(BenchError, match="MAY STILL BE TRANSMITTING"):
        radio.close()
    device.unplug(False)
    wait_until(lambda: not device.is_held)
    radio.close()
    assert device.is_muted


@pytest.mark.parametrize(
    ("setting", "value", "message"),
    [
        (("SampleRate", RX), 615_384.6, "runs at 615385 S/s, not 600000"),
        (("Frequency", TX), 900e6, "tunes to 900000000 Hz"),
        (("Frequency", TX), 915e6 + 2, "tune 2 Hz apart"),
        (("HighestGain", TX), 31.5, "not of the B200 series"),
        (("Gain", RX), 5, "receive channel 0 has a gain of 5 dB"),
    ],
)
def test_a_setting_that_the_radio_silently_changes_is_refused(usrp, setting, value, message):
    device = usrp()
    device.forced[setting] = value
    with pytest.raises(RadioError, match=message):
        SoapyRadio(device.config.radio).open()
    assert device.is_muted and not device.is_held


def test_another_radio_than_the_named_one_is_left_alone(usrp):
    device = usrp()
    device.serial = "OTHER"
    with pytest.raises(BenchError, match="has the serial number OTHER"):
        SoapyRadio(device.config.radio).open()
    assert device.settings["Gain", TX, 0] == 60 and not device.is_held


def test_a_radio_with_one_channel_is_refused_for_two_antennas(usrp):
    device = usrp()
    device.channel_count = 1
    with pytest.raises(RadioError, match="it has 1 transmit channel"):
        SoapyRadio(device.config.radio).open()


@pytest.mark.parametrize("counts", [frame() * 3, frame() * np.nan, frame(antennas=1), frame()[:, :0]])
def test_a_frame_that_the_radio_would_distort_is_not_sent(opened, counts):
    device, radio = opened()
    with pytest.raises(RadioError, match="cannot take"):
        radio.burst(counts, 1, capture=False)
    assert not device.bursts


@pytest.mark.parametrize(
    ("uri", "cause"),
    [
        (None, "name your USRP"),
        ("", "no list"),
        ("ip:127.0.0.1", "no list"),
        ("driver=uhd,type=b200,serial=", "no list"),
        ("driver=uhd,type=b200,serial=A,serial=B", "each key once"),
        ("type=b200,serial=A", "no driver"),
        ("driver=uhd,type=b200", "no serial number"),
        (address.EXAMPLE, "no serial number"),
        ("driver=uhd,serial=A", "search the network"),
        ("driver=remote,serial=A", "search the network"),
        ("driver=uhd,type=x300,serial=A", "B200 series"),
    ],
)
def test_arguments_must_name_one_device(uri, cause):
    with pytest.raises(InputError, match=cause):
        address.parse(uri)


def test_uhd_gets_longer_queues_unless_the_user_sets_them():
    arguments = address.opening_arguments("driver=uhd, type=b200, serial=A, num_send_frames=64").split(",")
    assert {"serial=A", "num_recv_frames=256", "num_send_frames=64"} < set(arguments)


def test_without_the_module_the_error_says_how_to_install_it(loopback_module):
    with pytest.raises(BenchError, match=r"has the driver uhd \(found: loopback\).*SoapyUHD"):
        library.load_driver("uhd")


def test_another_version_of_the_library_is_refused(monkeypatch):
    monkeypatch.setattr("ctypes.CDLL", lambda name: SimpleNamespace(SoapySDR_getABIVersion=lambda: b"0.7"))
    with pytest.raises(BenchError, match=r"is version 0\.7"):
        library.load_soapy.__wrapped__()
