"""Every way out of an open bench mutes the radio."""

import os
import signal
import time
from contextlib import contextmanager

import numpy as np
import psutil
import pytest

from backbench.common.errors import BenchError
from backbench.controller.bench.backend import open_bench, reserve_bench
from backbench.controller.bench.hardware import guard, signals
from backbench.controller.bench.hardware.guard_process import _step_in_for_hung
from backbench.drivers.ad9361.mute import mute_anew
from backbench.drivers.ad9361.radio import Ad9361Radio
from backbench.firmware_interface.fleet import Fleet
from tests.controller.bench.hardware.support import QUICK, python, wait_until

HOLDER = """
import sys
import numpy as np
from backbench.controller.bench.backend import open_bench
from backbench.controller.config import load_config

with open_bench(load_config(sys.argv[1]), "hardware") as bench:
    bench.radio.set_tx_gain_db(-20)
    bench.radio.transmit(np.full((1, 4000), 1000 + 0j))
    print("on air", flush=True)
    while True:
        bench.radio.capture(60_000)
"""


@pytest.fixture
def bench(emulated_bench):
    return emulated_bench(*QUICK)


@contextmanager
def transmitting_process(bench):
    def with_default_signals():
        for number in signals.STOP_SIGNALS:
            signal.signal(number, signal.SIG_DFL)

    with python("-c", HOLDER, bench.path, preexec_fn=with_default_signals, start_new_session=True) as process:
        assert process.stdout.readline() == "on air\n"
        assert bench.emulator.status()["rf_on"]
        yield process


def transmit(radio):
    radio.set_tx_gain_db(-20)
    radio.transmit(np.full((1, 4000), 1000 + 0j))


def guards():
    return [child for child in psutil.Process().children() if "guard_process" in " ".join(child.cmdline())]


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_a_signal_mutes_without_the_guard_even_when_it_comes_twice(bench, name):
    with transmitting_process(bench) as process:
        for _ in range(2):
            os.killpg(process.pid, getattr(signal, name))
            time.sleep(0.002)
        _, err = process.communicate()
    assert f"KeyboardInterrupt: {name}" in err and "guard:" not in err
    assert bench.emulator.status()["muted"]


def test_rf_is_off_within_two_seconds_of_a_kill_and_the_bench_is_free(bench):
    with transmitting_process(bench) as process:
        (watcher,) = psutil.Process(process.pid).children()
        os.killpg(process.pid, signal.SIGKILL)
        assert wait_until(lambda: bench.emulator.status()["muted"]) < 2
        assert "it is muted now" in process.communicate()[1]
    wait_until(lambda: not watcher.is_running() or watcher.status() == psutil.STATUS_ZOMBIE)
    with open_bench(bench.config, "hardware") as opened:
        assert opened.radio.read_back()["emulated"]


def test_a_frozen_controller_is_muted_and_learns_of_it(bench):
    with transmitting_process(bench) as process:
        process.send_signal(signal.SIGSTOP)
        wait_until(lambda: bench.emulator.status()["muted"])
        process.send_signal(signal.SIGCONT)
        _, err = process.communicate()
    assert "the guard muted the radio" in err
    assert bench.emulator.status()["muted"]


def test_a_stuck_controller_is_muted_but_not_one_that_sleeps_on_purpose(bench, monkeypatch):
    monkeypatch.setattr(guard, "STALL_LIMIT_S", 0.0)
    with open_bench(bench.config, "hardware") as opened:
        transmit(opened.radio)
        opened.sleep(3.6)
        assert bench.emulator.status()["rf_on"]
        wait_until(lambda: bench.emulator.status()["muted"])


def test_no_frame_is_sent_without_a_guard_and_reconnecting_starts_a_new_one(bench):
    with reserve_bench(bench.config, "hardware"):
        with open_bench(bench.config, "hardware") as opened:
            (watcher,) = guards()
            watcher.kill()
            wait_until(lambda: not opened.radio._guard.is_running)
            with pytest.raises(BenchError, match="guard process is not running"):
                transmit(opened.radio)
            assert not bench.emulator.status()["rf_on"]
        with open_bench(bench.config, "hardware") as opened:
            transmit(opened.radio)
            assert bench.emulator.status()["rf_on"]
    assert bench.emulator.status()["muted"] and not guards()


def test_an_exception_mutes_before_the_tags_are_stopped(bench, monkeypatch):
    close, muted = Fleet.close, []
    monkeypatch.setattr(
        Fleet, "close", lambda fleet: (muted.append(bench.emulator.status()["muted"]), close(fleet))
    )
    with pytest.raises(ZeroDivisionError), open_bench(bench.config, "hardware") as opened:
        transmit(opened.radio)
        raise ZeroDivisionError
    assert muted == [True]


def test_when_the_mute_fails_the_guard_mutes_and_the_ports_are_freed(bench, monkeypatch, cli):
    monkeypatch.setattr(Ad9361Radio, "close", lambda radio: 1 / 0)
    with pytest.raises(ZeroDivisionError), open_bench(bench.config, "hardware") as opened:
        transmit(opened.radio)
    assert bench.emulator.status()["muted"]
    assert cli("tag", "show", bench.config.tags[0].port).code == 0


def test_a_failed_mute_neither_hides_ctrl_c_nor_passes_for_success(bench, capsys):
    with reserve_bench(bench.config, "hardware"):
        with pytest.raises(KeyboardInterrupt), open_bench(bench.config, "hardware"):
            bench.emulator.inject("radio-drop,seconds=1000")
            raise KeyboardInterrupt
        assert "MAY STILL BE TRANSMITTING" in capsys.readouterr().err
        bench.emulator.inject("radio-drop,seconds=0")
        with (
            pytest.raises(BenchError, match="MAY STILL BE TRANSMITTING"),
            open_bench(bench.config, "hardware"),
        ):
            bench.emulator.inject("radio-drop,seconds=1000")
        bench.emulator.inject("radio-drop,seconds=0")
    assert bench.emulator.status()["muted"]


def test_a_second_run_is_kept_off_under_any_address_and_safe_stops_the_first(bench, cli, tmp_path):
    with transmitting_process(bench) as process:
        # The lock knows this spelling of the same address only by the board's serial number.
        for uri in (bench.emulator.uri, bench.emulator.uri.replace("1:", "1:0")):
            arguments = ("--backend", "hardware", "--out", tmp_path / "run", "--set", f"radio.uri={uri}")
            second = cli("run", bench.path, *arguments, "--set", "recovery_s=0")
            assert second.code == 1 and f"process {process.pid} is using this bench" in second.err
            assert bench.emulator.status()["rf_on"] and process.poll() is None
        result = cli("safe", bench.path)
        assert result.code == 0 and bench.emulator.status()["muted"]
        assert "KeyboardInterrupt: muted by another process" in process.communicate()[1]
    assert bench.emulator.status()["muted"] and not (tmp_path / "run").exists()


def test_safe_stops_a_run_which_does_not_reconnect(bench, cli, tmp_path):
    with python(
        "-m", "backbench", "run", bench.path, "--backend", "hardware", "--out", tmp_path / "run"
    ) as process:
        wait_until(lambda: bench.emulator.status()["round"] == 0)
        assert f"process {process.pid}" in cli("safe", bench.path).out
        out, _ = process.communicate()
    assert process.returncode == 130 and "round 5" not in out
    assert bench.emulator.status()["muted"]


def test_safe_stops_a_run_that_is_between_two_connections(bench, cli):
    with reserve_bench(bench.config, "hardware"):
        assert cli("safe", bench.path).code == 0
        with pytest.raises(KeyboardInterrupt), open_bench(bench.config, "hardware"):
            pass
    assert bench.emulator.status()["muted"]


def test_a_mute_from_another_computer_stops_the_run(bench):
    with pytest.raises(KeyboardInterrupt), open_bench(bench.config, "hardware") as opened:
        mute_anew(bench.emulator.uri, 5)
        transmit(opened.radio)
    assert bench.emulator.status()["muted"]


def test_one_program_cannot_open_a_bench_twice(bench):
    with open_bench(bench.config, "hardware") as opened:
        transmit(opened.radio)
        with pytest.raises(BenchError, match="open already"), open_bench(bench.config, "hardware"):
            pass
        assert bench.emulator.status()["rf_on"]


def test_a_signal_waits_for_a_clean_up_and_handlers_are_put_back():
    before, steps = signal.getsignal(signal.SIGTERM), []
    with pytest.raises(KeyboardInterrupt, match="SIGTERM"), signals.interruptible(), signals.uninterrupted():
        signal.raise_signal(signal.SIGTERM)
        steps.append("finished")
    assert steps == ["finished"] and signal.getsignal(signal.SIGTERM) == before


def test_an_ignored_signal_stays_ignored():
    before = signal.signal(signal.SIGTERM, signal.SIG_IGN)
    try:
        with signals.interruptible():
            assert signal.getsignal(signal.SIGTERM) == signal.SIG_IGN
    finally:
        signal.signal(signal.SIGTERM, before)


def test_the_guard_kills_a_hung_controller_that_holds_the_only_link():
    with python("-c", "input()") as process:
        _step_in_for_hung("usb:1.2.3", 1, process.pid)
        assert process.wait() != 0
