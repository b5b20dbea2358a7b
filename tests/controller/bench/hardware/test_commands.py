"""`emulate` and `safe`, and what `run` says of a bench that is not ready."""

import json
import socket
from pathlib import Path

import pytest

from backbench.controller.config import load_config
from backbench.drivers.ad9361 import board
from tests.controller.bench.hardware.support import QUICK, python, wait_until

# As on Windows without libiio: no POSIX modules or signals for our own code, and bindings that cannot load.
BARE_SYSTEM = """
import importlib, pkgutil, signal, sys
import serial.tools.list_ports, subprocess, typer
for name in ("fcntl", "termios", "tty", "pty", "iio", "adi"):
    sys.modules[name] = None
import backbench.firmware_interface.link
platform, sys.platform = sys.platform, "win32"
import backbench.firmware_interface.serial_port
sys.platform = platform
del signal.SIGHUP, signal.SIGQUIT, signal.SIGKILL
for package in ("backbench.drivers", "backbench.controller.bench.hardware"):
    for module in pkgutil.walk_packages(importlib.import_module(package).__path__, package + "."):
        importlib.import_module(module.name)
from backbench.controller.cli import main
run = ["run", sys.argv[1], "--rounds", "1", "--backend"]
print([main(command) for command in ([*run, "sim"], [*run, "hardware"], ["doctor"], ["safe", sys.argv[1]])])
"""


@pytest.fixture
def dead_uri():
    """A port of our own on which nothing listens."""
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield f"ip:127.0.0.1:{holder.getsockname()[1]}"


def test_emulate_serves_until_it_is_stopped(cli, emulated_bench, tmp_path):
    (tmp_path / "power.yaml").write_text(
        "{format: backbench-power/1, frequency_hz: 915e6, tx_full_scale_dbm: [26], rx_full_scale_dbm: [0]}"
    )
    path = emulated_bench(*QUICK).path  # An earlier emulator's file.
    changes = (
        f"--set={change}" for change in (*QUICK[1:], f"radio.calibration_file={tmp_path / 'power.yaml'}")
    )
    arguments = (QUICK[0], "--write-config", path, "--fault", "tag-reset,round=1,on_air", *changes)
    with python("-m", "backbench", "emulate", *arguments) as process:
        assert "emulating pluto at ip:127.0.0.1:" in process.stdout.readline()
        (tmp_path / "power.yaml").unlink()
        config = load_config(path)
        assert config.radio.calibration.tx_full_scale_dbm == (26,)
        assert json.loads(cli("emulate", path, "--status").out)["rf_on"]
        assert json.loads(cli("emulate", path, "--fault", "serial-drop,rate=0").out)["faults_struck"] == 1
        assert "use one of 1, 2" in cli("emulate", path, "--fault", "tag-reset,tag=7").err
        result = cli("run", path, "--backend", "hardware", "--rounds", 2, "--out", tmp_path / "run")
        assert result.code == 0 and "emulated bench: 2 ok, 1 fault" in result.out
        assert json.loads(cli("emulate", path, "--status").out)["muted"]
        process.terminate()
        assert process.wait() == 0
    assert not Path(config.tags[0].port).parent.exists()


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        (["paper"], "virtual exists only in the simulator"),
        (["--fault", "tag-rest"], "did you mean tag-reset"),
        (["--fault", "tag-reset,rund=1"], "did you mean round"),
        (["--fault", "radio-drop,tag=1"], "not a fault of a tag"),
        (["--fault", "serial-drop,rate=2"], "rate"),
        (["--status"], "leave out --write-config"),
    ],
)
def test_emulate_refuses_bad_input_before_it_writes(cli, tmp_path, arguments, advice):
    result = cli("emulate", *arguments, "--write-config", tmp_path / "out.yaml")
    assert result.code == 2 and advice in result.err and not (tmp_path / "out.yaml").exists()


def test_emulate_never_overwrites_a_users_config(cli, tmp_path):
    path = tmp_path / "bench.yaml"
    cli("init", "--out", path)
    before = path.read_bytes()
    assert cli("emulate", path, "--write-config", path).code == 2 and path.read_bytes() == before


def test_emulate_asks_only_an_emulator(cli, dead_uri):
    assert cli("emulate").code == 2
    assert "not an emulator's" in cli("emulate", "--status").err
    assert cli("emulate", "--status", "--set", f"radio.uri={dead_uri}").code == 1


def test_safe_needs_nothing_but_the_address(cli, emulated_bench, tmp_path):
    emulator, path = emulated_bench("fmcomms5-4x4").emulator, tmp_path / "broken.yaml"
    path.write_text(f"radio:\r\n  uri: {emulator.uri}\r\n  board: wrong\r\ntags: many\r\n", encoding="utf-16")
    assert emulator.status()["rf_on"]
    emulator.inject("radio-drop,after=3,seconds=0.1")
    result = cli("safe", path)
    assert (result.code, result.out) == (0, f"radio {emulator.uri}: muted, and read back\n")
    assert emulator.status()["muted"]
    wait_until(lambda: emulator.status()["connections"] == 0)
    emulator.inject("radio-drop,seconds=1000")
    result = cli("safe", path)
    assert result.code == 1 and "MAY STILL BE TRANSMITTING" in result.err and not result.out
    assert cli("safe", "pluto-2x2").code == 2


def test_safe_takes_an_address_when_the_config_cannot_be_read(cli, emulated_bench, tmp_path):
    emulator, path = emulated_bench(*QUICK).emulator, tmp_path / "half-edited.yaml"
    path.write_text(f"radio:\n  uri: {emulator.uri}\ntags: [\n")
    result = cli("safe", path)
    assert result.code == 2 and "Nothing was muted" in result.err and emulator.status()["rf_on"]
    assert cli("safe", emulator.uri).code == 0 and emulator.status()["muted"]


def test_a_config_that_is_not_for_hardware_gets_all_its_faults(cli, tmp_path):
    result = cli("run", "paper", "--backend", "hardware", "--out", tmp_path / "run")
    assert result.code == 2 and not (tmp_path / "run").exists()
    assert all(fault in result.err for fault in ("virtual", "radio.uri", "tags.0", "tags.4"))


def test_the_radio_and_the_tags_fail_together(cli, emulated_bench, dead_uri, tmp_path):
    bench = emulated_bench(*QUICK, "recovery_s=0")
    bench.emulator.inject("tag-unplug,seconds=1000")
    arguments = ("--backend", "hardware", "--out", tmp_path / "run", "--set", f"radio.uri={dead_uri}")
    result = cli("run", bench.path, *arguments)
    assert result.code == 1 and all(part in result.err for part in (dead_uri, "tag 1 on", "tag 2 on"))


def test_a_wrong_pyadi_ends_a_run_at_the_first_attempt(cli, emulated_bench, tmp_path, monkeypatch):
    bench, asked, filter_text = emulated_bench(*QUICK), [], board.pyadi_filter_text
    monkeypatch.setattr(
        board,
        "pyadi_filter_text",
        lambda *one: asked.append(1) or filter_text(*one).replace("INT 4", "INT 2"),
    )
    result = cli("run", bench.path, "--backend", "hardware", "--out", tmp_path / "run")
    assert result.code == 1 and "pip install" in result.err and len(asked) == 1
    assert bench.emulator.status()["muted"]


def test_without_libiio_and_posix_sim_works_and_hardware_says_what_to_install(emulated_bench, tmp_path):
    with python("-c", BARE_SYSTEM, emulated_bench(*QUICK).path, cwd=tmp_path) as process:
        out, err = process.communicate()
    assert out.splitlines()[-1] == "[0, 1, 1, 1]", err
    assert (out + err).count("needs libiio 0.x") == 3 and "Traceback" not in err
