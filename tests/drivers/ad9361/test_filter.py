"""The chip's filters, from plain pyadi-iio and from the driver, against what reaches the antennas."""

from contextlib import closing

import numpy as np
import pytest

from backbench.common.errors import SetupError
from backbench.common.units import to_dbm
from backbench.drivers.ad9361 import board
from backbench.drivers.ad9361.fir import parse_filters, pyadi_filter_text
from backbench.drivers.ad9361.library import load_adi
from backbench.drivers.ad9361.radio import Ad9361Radio
from backbench.drivers.filters import RINGING_DB, soften_edges
from backbench.drivers.sim.radio import SimRadio
from backbench.drivers.sim.world import World

SAMPLES = 2400
TONE = np.exp(2j * np.pi * 0.1 * np.arange(SAMPLES))
EXACT = ("sim.tx_error_db=[0]", "sim.doppler_hz=0", "sim.oscillator_leakage_dbfs=-200")
FAST = ("radio.sample_rate_hz=24e6", "air.frame_s=0.04")


@pytest.fixture
def bench(emulated_bench):
    return emulated_bench("pluto-1x1", *EXACT)


@pytest.fixture
def sdr(bench):
    radio = load_adi("pluto").Pluto(bench.emulator.uri)
    radio.sample_rate = 600_000
    radio.gain_control_mode_chan0 = "manual"
    radio.rx_hardwaregain_chan0 = 0
    radio.rx_buffer_size = SAMPLES
    radio.tx_cyclic_buffer = True
    return radio


def looped_db(sdr):
    sdr.tx(2**13 * TONE)
    level_db = 20 * np.log10(abs(np.vdot(TONE, sdr.rx())))
    sdr.rx_destroy_buffer()
    sdr.tx_destroy_buffer()
    return level_db


def load(sdr, tx_factor=1, rx_factor=1, change=("", "")):
    lines = pyadi_filter_text(load_adi("pluto"), 600_000).replace(*change).strip().split("\n")
    taps = [int(line.split(",")[0]) for line in lines[2:]]
    lines[2:] = [f"{round(tap * tx_factor)},{round(tap * rx_factor)}" for tap in taps]
    sdr._ctrl.attrs["filter_fir_config"].value = "\n".join(lines)


def send(radio, frame):
    radio.set_tx_gain_db(-10)
    radio.transmit(np.rint(2047 / 2 * frame[None]))


def sent_dbm(world):
    """Return the full scale at which `send` went out."""
    return to_dbm(world.sent_w(0)) + 10 + 6.02


def test_plain_pyadi_sends_6_db_less_at_low_rates(sdr):
    slow_db = looped_db(sdr)
    for rate_hz, rise_db in ((20_000_000, 0), (24_000_000, 6.02), (61_440_000, 6.02)):
        sdr.sample_rate = rate_hz
        assert looped_db(sdr) - slow_db == pytest.approx(rise_db, abs=0.1)


@pytest.mark.parametrize(
    ("loaded", "rise_db"),
    [
        ({"tx_factor": 2}, 6.02),
        ({"rx_factor": 0.5}, -6.02),
        ({"change": ("GAIN 0", "GAIN -6")}, -6.02),
        ({"change": ("GAIN -6", "GAIN 6")}, 12.04),
        ({"tx_factor": 2, "change": ("TX 3", "TX 2")}, 0),
    ],
)
def test_any_filter_that_is_loaded_acts(sdr, loaded, rise_db):
    before_db = looped_db(sdr)
    load(sdr, **loaded)
    assert looped_db(sdr) - before_db == pytest.approx(rise_db, abs=0.1)


def test_the_transmit_filter_can_be_bypassed_alone(sdr):
    sdr.sample_rate = 3_000_000
    before_db = looped_db(sdr)
    sdr._ctrl.find_channel("voltage0", True).attrs["filter_fir_en"].value = "0"
    assert looped_db(sdr) - before_db == pytest.approx(6.02, abs=0.1)


@pytest.mark.parametrize(
    "text", ["1,1\n" * 16, "TX 3 GAIN 0 INT 4\n" + "1\n" * 17, "TX 4 GAIN 0 INT 4\n" + "1\n" * 16]
)
def test_a_filter_that_the_kernel_would_refuse_is_refused(sdr, text):
    with pytest.raises(OSError, match="Invalid argument"):
        sdr._ctrl.attrs["filter_fir_config"].value = text


def test_another_programs_taps_are_replaced_without_a_burst(bench, sdr):
    with closing(Ad9361Radio(bench.config.radio)) as radio:
        radio.open()
    load(sdr, tx_factor=2)
    bursts = bench.emulator.status()["calibrations"]
    with closing(Ad9361Radio(bench.config.radio)) as radio:
        radio.open()
        send(radio, TONE)
        assert sent_dbm(bench.emulator.world) == pytest.approx(26, abs=0.05)
        found = radio.read_back()
    assert bench.emulator.status()["calibrations"] == bursts
    assert (found["tx_filter_gain_db"], found["rx_filter_gain_db"]) == (-6.02, 0)
    assert found["chips"][0]["filter_fir_config"] == "FIR Rx: 128,4 Tx: 128,4"


def test_a_pyadi_with_another_filter_gain_is_refused(bench, monkeypatch):
    monkeypatch.setattr(
        board, "pyadi_filter_text", lambda *asked: pyadi_filter_text(*asked).replace("INT 4", "INT 2")
    )
    with pytest.raises(SetupError, match=r"TX filter has 0\.00 dB of gain, not -6\.02"):
        Ad9361Radio(bench.config.radio).open()
    assert bench.emulator.status()["muted"]


@pytest.mark.parametrize(("changes", "full_scale_dbm"), [((), 26), (FAST, 32.02)])
@pytest.mark.parametrize("name", ["pluto-1x1", "fmcomms5-4x4"])
def test_the_simulator_and_the_emulator_radiate_the_same(emulated_bench, name, changes, full_scale_dbm):
    one_chain = ("radio.tx_antennas=1", "tags=1", "air.frame_s=0.02", "sounding.pilot_s=2e-3")
    bench = emulated_bench(name, *EXACT, *changes, *one_chain)
    world = World(bench.config.scene())
    send(SimRadio(world), TONE)
    with closing(Ad9361Radio(bench.config.radio)) as radio:
        radio.open()
        send(radio, TONE)
        found_dbm = [sent_dbm(world), sent_dbm(bench.emulator.world), *bench.config.radio.full_scales.tx_dbm]
    assert found_dbm == pytest.approx([full_scale_dbm] * 3, abs=0.05)


def test_hard_edges_ring_on_air_and_soft_ones_do_not(bench, monkeypatch):
    peaks_dbm, transmit = [], World.transmit

    def watched(world, sent):
        peaks_dbm.append(to_dbm(float(np.abs(sent).max()) ** 2))
        transmit(world, sent)

    keyed = TONE * (np.arange(SAMPLES) // 120 % 2)
    with closing(Ad9361Radio(bench.config.radio)) as radio:
        radio.open()
        monkeypatch.setattr(World, "transmit", watched)
        send(radio, keyed)
        send(radio, soften_edges(keyed[None], 0.1)[0])
    over_db = np.array(peaks_dbm) - (26 - 10 - 6.02)
    assert over_db[0] > 0.9 and abs(over_db[-1]) < RINGING_DB


@pytest.mark.parametrize("rate_hz", [600_000, 24_000_000, 50_000_000, 61_440_000])
def test_no_frame_with_soft_edges_can_ring_by_more_than_is_allowed_for(bench, rate_hz):
    """The sum of an impulse response's magnitudes bounds the peak, whatever is sent."""
    fir = parse_filters(pyadi_filter_text(load_adi("pluto"), rate_hz))["TX"]
    taps = np.array(fir.taps) / sum(fir.taps) * fir.ratio
    for cycles_per_sample in np.linspace(0, 0.4, 41):
        kernel = soften_edges(np.eye(1, 200, 100, dtype=complex), cycles_per_sample)[0]
        for first in range(fir.ratio):
            assert 20 * np.log10(np.abs(np.convolve(taps[first :: fir.ratio], kernel)).sum()) < RINGING_DB
