"""The commands on a USRP, with their lock, guard process and muting."""

import os
import signal
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from backbench.common.errors import SetupError
from backbench.common.units import from_db, from_dbm, to_db
from backbench.controller.bench.backend import open_bench
from backbench.controller.calibration.measure.power_session import calibrate_power
from backbench.controller.config import load_config
from backbench.drivers.radio import BurstRadio, RecordingRadio
from backbench.drivers.sim.cabling import loop_back
from backbench.drivers.soapy import library
from backbench.solver.curve_file import load_curve
from tests.controller.bench.hardware.support import python, stored, wait_until

OPENED = """
import sys
import numpy as np
from backbench.controller.bench.backend import open_bench
from backbench.controller.config import load_config

with open_bench(load_config(sys.argv[1]), "hardware") as bench:
    bench.radio.set_tx_gain_db(-20)
"""
HOLDER = OPENED + "    bench.radio.burst(np.full((2, 4000), 1000 + 0j), 10_000, capture=False)"
RESTER = OPENED + "    print('resting', flush=True); bench.sleep(600)"


@contextmanager
def transmitting_process(device):
    with python("-c", HOLDER, device.path, start_new_session=True) as process:
        wait_until(lambda: device.is_sending or process.poll() is not None)
        assert device.is_sending and not device.is_muted
        yield process


def run(cli, device, folder, rounds):
    return cli("run", device.path, "--backend", "hardware", "--rounds", rounds, "--out", folder)


def assert_as_planned(folder, rounds):
    assert [row["status"] for row in stored(folder, "SELECT status FROM rounds")] == ["ok"] * rounds
    for row in stored(folder, "SELECT * FROM tag_rounds"):
        assert 0 < abs(row["sinr_db_measured"] - row["sinr_db_planned"]) < 1
        assert 0 < abs(row["harvested_j_measured"] / row["harvested_j_planned"] - 1) < 0.1


def test_a_run_keeps_to_its_plans_and_limits_and_books_what_the_antennas_sent(cli, usrp, tmp_path):
    device = usrp()
    device.most_samples, peaks_w, transmit = 9973, [], device.world.transmit
    device.world.transmit = lambda sent: (peaks_w.append(np.abs(sent).max() ** 2), transmit(sent))
    device.faults.update({"late burst": 1, "timeout": 3})
    result = run(cli, device, tmp_path / "run", 3)
    assert result.code == 0 and "emulated bench" in result.out, result.err
    assert_as_planned(tmp_path / "run", 3)
    rounds = stored(tmp_path / "run", "SELECT frames, air_j FROM rounds")
    assert rounds[-1]["frames"] > 2
    assert sum(row["air_j"] for row in rounds) == pytest.approx(device.radiated_j, rel=0.03)
    assert from_dbm(14) < max(peaks_w) < from_dbm(20.2)  # The first chain is 0.1 dB over its nominal power.
    assert device.is_muted and not device.is_held


def test_a_run_outlasts_a_radio_that_is_unplugged_in_a_burst(cli, usrp, tmp_path):
    device = usrp("radio.tx_antennas=1", "radio.rx_antennas=1", "tags=[{id: 1, sim: {position_m: [0.8, 0]}}]")
    transmit = device.world.transmit

    def unplug_in_the_first_round(sent):
        if (tmp_path / "run").exists():
            device.world.transmit = transmit
            device.unplug()
            device.unplug(False)
        transmit(sent)

    device.world.transmit = unplug_in_the_first_round
    result = run(cli, device, tmp_path / "run", 1)
    assert result.code == 0 and "USB transfer failed" in result.out + result.err
    assert_as_planned(tmp_path / "run", 1)
    assert device.is_muted


def test_the_shipped_config_runs_on_the_simulator(cli, tmp_path):
    assert cli("run", "usrp-b210", "--backend", "sim", "--rounds", 2, "--out", tmp_path / "run").code == 0
    assert_as_planned(tmp_path / "run", 2)


def test_doctor_passes_a_good_bench_and_names_dropped_samples(cli, usrp):
    device = usrp()
    result = cli("doctor", device.path, "--rf")
    assert result.code == 0 and "SoapySDR 0.8" in result.out and "B210 at" in result.out, result.out
    assert "sync" in result.out and device.is_muted
    device.faults["overflow"] = 1
    result = cli("doctor", device.path)
    assert result.code == 1 and "USB 3" in result.out


def test_a_sweep_finds_the_tags_curve(cli, usrp, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    device = usrp("tags.0.sim.cable_loss_db=10", "tags.0.max_input_dbm=0")
    options = ["--tag=1", "--backend=hardware", "--path-loss-db=10", "--start-dbm=-13", "--step-db=2"]
    result = cli("calibrate", "sweep", device.path, *options)
    assert result.code == 0, result.err
    inputs_w = from_dbm(np.arange(-12.0, -3))
    found, truth = load_curve(Path("tag-1.yaml")).harvester, device.config.tags[0].harvester
    assert np.abs(to_db(found.harvested_w(inputs_w) / truth.harvested_w(inputs_w))).max() < 0.5
    assert device.is_muted


def test_a_power_calibration_finds_the_full_scales(usrp, tmp_path, monkeypatch):
    device = usrp("radio.tx_antennas=1", "radio.rx_antennas=1", "sim.tx_error_db=[-2]", "sim.rx_error_db=[3]")
    loop_back(device.world, 0, 30)

    def read_w():
        """A sensor takes long enough for the radio's first block to pass."""
        wait_until(lambda: len(device.bursts[-1]) > 1)
        with device.lock:
            return device.world.sent_w(0) * from_db(-20)

    monkeypatch.setattr("sys.stdin", SimpleNamespace(readline=lambda: "\n" * device.is_muted))
    meter, out = SimpleNamespace(name="meter", read_w=read_w), tmp_path / "power.yaml"
    calibrate_power(device.config, "hardware", meter, 20, 30, out)
    found = load_config(device.path, [f"radio.calibration_file={out}"]).radio.calibration
    assert [*found.tx_full_scale_dbm, *found.rx_full_scale_dbm] == pytest.approx([25, -3], abs=0.1)
    assert device.is_muted


def test_after_a_kill_the_samples_stop_the_guard_mutes_and_the_next_burst_goes_out(usrp):
    device = usrp()
    with transmitting_process(device) as process:
        os.killpg(process.pid, signal.SIGKILL)
        assert wait_until(lambda: not device.is_sending) < 2
        assert "it is muted now" in process.communicate()[1] and device.is_muted
    with open_bench(device.config, "hardware") as bench:
        assert isinstance(bench.radio, BurstRadio) and not isinstance(bench.radio, RecordingRadio)
        assert not bench.radio.burst(np.full((2, 4000), 1000 + 0j), 1, capture=True).overflowed
    assert len(device.bursts) == 2


def test_a_signal_ends_a_long_burst_without_the_guard(usrp):
    device = usrp()
    with transmitting_process(device) as process:
        process.terminate()
        _, err = process.communicate(timeout=20)
    assert "KeyboardInterrupt: SIGTERM" in err and "guard:" not in err
    assert device.is_muted and not device.is_sending


def test_a_controller_that_freezes_in_a_burst_is_killed_and_its_radio_muted(usrp):
    device = usrp()
    with transmitting_process(device) as process:
        process.send_signal(signal.SIGSTOP)
        assert "it is muted now" in process.communicate(timeout=30)[1] and device.is_muted


def test_a_second_run_is_kept_off_and_safe_stops_the_first_under_any_spelling(cli, usrp, tmp_path):
    device = usrp()
    respelled = ", ".join(reversed(device.uri.split(",")))
    with transmitting_process(device) as process:
        second = run(cli, device, tmp_path / "run", 1)
        assert second.code == 1 and f"process {process.pid} is using this bench" in second.err
        result = cli("safe", respelled)
        assert result.code == 0 and f"process {process.pid}" in result.out and device.is_muted
        assert "KeyboardInterrupt: muted by another process" in process.communicate()[1]


def test_safe_stops_a_run_that_rests_for_its_duty_cycle(cli, usrp):
    device = usrp()
    with python("-c", RESTER, device.path) as process:
        assert process.stdout.readline() == "resting\n"
        result = cli("safe", device.path)
        assert result.code == 0 and "muted by another process" in process.communicate()[1], result.err


def test_safe_mutes_what_another_program_left(cli, usrp):
    device = usrp()
    assert not device.is_muted and cli("safe", device.path).code == 0 and device.is_muted


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ([], "radio.uri: name your USRP"),
        (["radio.uri=driver=uhd"], "names no serial number"),
        (["radio.uri=driver=loopback,serial=A", "radio.board=pluto-2x2"], "set it to usrp-b210"),
    ],
)
def test_a_run_needs_the_address_of_one_usrp(cli, loopback_module, tmp_path, changes, message):
    options = [f"--set={change}" for change in changes]
    result = cli("run", "usrp-b210", "--backend", "hardware", "--out", tmp_path / "run", *options)
    assert result.code == 2 and message in result.err


def test_without_soapysdr_each_command_says_how_to_install_it(cli, usrp, tmp_path, monkeypatch):
    device = usrp()
    library.load_soapy.cache_clear()
    monkeypatch.setattr(library, "_library_name", lambda: str(tmp_path / "libSoapySDR.so"))
    with pytest.raises(SetupError), open_bench(device.config, "hardware"):
        pass
    for result in (
        run(cli, device, tmp_path / "run", 1),
        cli("safe", device.path),
        cli("doctor", device.path),
    ):
        assert result.code == 1 and "apt install --no-install-recommends soapysdr-module-uhd" in (
            result.out + result.err
        )
