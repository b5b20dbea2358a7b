"""Plain pyadi-iio, as a tutorial would use it, meets the traps of a real board."""

import errno
import gc
import time

import numpy as np
import pytest

from backbench.drivers.ad9361.library import load_adi
from tests.controller.bench.hardware.support import wait_until

SAMPLES = 6000


@pytest.fixture
def emulator(emulated_bench):
    return emulated_bench("pluto-2x2").emulator


@pytest.fixture
def sdr(emulator):
    radio = load_adi("ad9361").ad9361(emulator.uri)
    radio.sample_rate = 600_000
    radio.gain_control_mode_chan0 = "manual"
    radio.rx_hardwaregain_chan0 = 10
    radio.rx_buffer_size = SAMPLES
    radio.tx_cyclic_buffer = True
    yield radio
    radio.tx_destroy_buffer()
    radio.rx_destroy_buffer()


def tone(frequency_hz):
    return 2**14 * np.exp(2j * np.pi * frequency_hz / 600e3 * np.arange(SAMPLES))


def strongest_hz(sdr):
    return np.fft.fftfreq(SAMPLES, 1 / 600e3)[np.abs(np.fft.fft(sdr.rx()[0])).argmax()]


def test_values_out_of_range_are_refused(sdr):
    wrong = {
        "tx_hardwaregain_chan0": 1,
        "rx_hardwaregain_chan0": 72,
        "tx_lo": 7 * 10**9,
        "rx_rf_bandwidth": 1,
    }
    for name, value in (wrong | {"sample_rate": 70e6, "gain_control_mode_chan1": "auto"}).items():
        with pytest.raises(OSError) as refused:
            setattr(sdr, name, value)
        assert refused.value.errno == errno.EINVAL
    sdr.rx_lo = 915_000_000
    sdr.rx_hardwaregain_chan0 = 72
    sdr.tx_hardwaregain_chan0 = -10.1
    assert (sdr.rx_hardwaregain_chan0, sdr.tx_hardwaregain_chan0) == (72, -10)


def test_four_stale_buffers_come_before_a_new_frame(sdr):
    sdr.tx([tone(50e3)] * 2)
    assert strongest_hz(sdr) == 50e3
    time.sleep(0.1)
    sdr.tx_destroy_buffer()
    sdr.tx([tone(-70e3)] * 2)
    assert [strongest_hz(sdr) for _ in range(5)] == [50e3] * 4 + [-70e3]


def test_the_tones_return_when_a_buffer_is_destroyed(sdr, emulator):
    sdr.tx([tone(50e3)] * 2)
    sdr.tx_destroy_buffer()
    assert strongest_hz(sdr) == 100e3
    assert emulator.status()["rf_on"]


def test_a_chain_outside_the_buffer_sends_tones_and_a_raw_write_cuts_the_buffer(sdr, emulator):
    sdr.tx_enabled_channels = [0]
    sdr.tx(tone(50e3))
    assert emulator.status()["tx_sources"] == ["frame", "tones"]
    sdr.disable_dds()
    assert emulator.status()["tx_sources"] == ["zeros", "zeros"]


def test_a_cyclic_buffer_outlives_close_and_blocks_others(emulator):
    first, second = (load_adi("ad9361").ad9361(emulator.uri) for _ in range(2))
    first.tx_cyclic_buffer = True
    first.tx([tone(50e3)] * 2)
    first.close()
    assert emulator.status()["tx_sources"] == ["frame"] * 2
    with pytest.raises(OSError) as refused:
        second.tx([tone(50e3)] * 2)
    assert refused.value.errno == errno.EBUSY
    del first
    gc.collect()
    wait_until(lambda: emulator.status()["tx_sources"] == ["tones"] * 2)


def test_a_buffer_over_16_mib_is_refused(sdr):
    sdr.rx_buffer_size = 2**21 + 4
    with pytest.raises(OSError) as refused:
        sdr.rx()
    assert refused.value.errno == errno.ENOMEM


def test_a_late_reply_shifts_every_later_answer(sdr, emulator):
    sdr.ctx.set_timeout(500)
    emulator.inject("radio-timeout,seconds=1")
    with pytest.raises(BrokenPipeError):
        sdr.tx_lo  # noqa: B018
    time.sleep(0.7)
    assert sdr.tx_hardwaregain_chan0 == 2_400_000_000


def test_an_idle_receiver_raises_its_overflow_flag(sdr):
    sdr._rxadc.reg_write(0x80000088, 0x6)
    assert sdr._rxadc.reg_read(0x80000088) & 4
