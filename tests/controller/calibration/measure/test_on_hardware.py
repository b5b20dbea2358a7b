"""The hardware backend: the real driver against the emulator, and PyVISA against a meter on a socket."""

import socketserver
import threading
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from backbench.common.units import from_db, from_dbm, to_db, to_dbm
from backbench.controller.config import load_config
from backbench.drivers.sim.cabling import loop_back
from backbench.solver.curve_file import load_curve


@pytest.fixture
def socket_meter():
    """Serve a meter that reads the emulator's transmit port `chain`, or nothing while that is None."""
    pytest.importorskip("pyvisa_py")

    def serve(emulator, loss_db):
        def read():
            with emulator._lock:
                emulator.board.air.catch_up()
                sent_w = 0.0 if meter.chain is None else emulator.world.sent_w(meter.chain)
            return f"{to_dbm(sent_w * from_db(-loss_db) + 1e-11):+.6E}"

        class Handler(socketserver.StreamRequestHandler):
            def handle(self):
                replies = {"*IDN?": "Maker,Sensor,1,1", "SYST:ERR?": '+0,"No error"', "UNIT:POW?": "DBM"}
                for query in (line.decode().strip() for line in self.rfile):
                    if query.endswith("?"):
                        self.wfile.write(f"{read() if query == 'READ?' else replies[query]}\n".encode())

        server = stack.enter_context(socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler))
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        stack.callback(server.shutdown)
        resource = f"TCPIP::127.0.0.1::{server.server_address[1]}::SOCKET"
        meter = SimpleNamespace(chain=0, options=[f"--meter={resource}", "--visa-library=@py"])
        return meter

    with ExitStack() as stack:
        yield serve


@pytest.mark.parametrize("has_meter", [False, True])
def test_a_sweep(cli, emulated_bench, socket_meter, witness, has_meter):
    bench = emulated_bench("tutorial", "tags.1.sim.cable_loss_db=10", "tags.1.max_input_dbm=2")
    source = ["--path-loss-db=10"]
    if has_meter:
        source = [*socket_meter(bench.emulator, 30).options, "--meter-offset-db=20"]
    levels = ["--start-dbm=-11", "--step-db=3"]
    result = cli("calibrate", "sweep", bench.path, "--tag=2", "--backend=hardware", *source, *levels)
    assert result.code == 0, result.err
    assert ("powers are nominal" in result.err) != has_meter
    inputs_w = from_dbm(np.arange(-10.5, -1, 0.1))
    found, truth = load_curve(Path("tag-2.yaml")).harvester, bench.config.tags[1].sim.harvester
    assert np.median(np.abs(to_db(found.harvested_w(inputs_w) / truth.harvested_w(inputs_w)))) < 0.3
    assert max(witness.antenna) - 10 < 2 and bench.emulator.status()["muted"]


def test_a_power_calibration_with_a_cable_left_off(cli, emulated_bench, socket_meter, witness, monkeypatch):
    bench = emulated_bench("pluto-2x2", "sim.tx_error_db=[1.5, -2]", "sim.rx_error_db=[-1, 3]")
    meter = socket_meter(bench.emulator, 20)
    hookups = iter([(0, 0), (None, 0), (1, 0), (None, 0), (None, 0), (None, 1)])

    def move_cables():
        assert not bench.emulator.status()["rf_on"]
        meter.chain, rx_chain = next(hookups)
        loop_back(bench.emulator.world, rx_chain, 30)
        return "\n"

    monkeypatch.setattr("sys.stdin", SimpleNamespace(readline=move_cables))
    options = [*meter.options, "--meter-offset-db=20", "--loop-loss-db=30"]
    result = cli("calibrate", "power", bench.path, "--backend=hardware", *options)
    assert result.code == 0, result.err
    assert "the meter does not follow" in result.out and "RX2 should get" in result.out
    found = load_config(None, ["radio.calibration_file=power.yaml"]).radio.calibration
    assert found.tx_full_scale_dbm == pytest.approx([27.5, 24], abs=0.1)
    assert found.rx_full_scale_dbm == pytest.approx([1, -3], abs=0.1)
    assert found.source.startswith("Maker,Sensor") and bench.emulator.status()["muted"]

    monkeypatch.setattr("sys.stdin", SimpleNamespace(readline=lambda: ""))
    assert (
        "run this in a terminal" in cli("calibrate", "power", bench.path, "--backend=hardware", *options).err
    )


def test_another_tag_on_the_swept_port_is_blamed_on_the_cables(cli, emulated_bench, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bench = emulated_bench("pluto-1x1")
    first, second = bench.emulator.ports
    swapped = [f"--set=tags.0.port={second}", f"--set=tags.1.port={first}"]
    result = cli(
        "calibrate", "sweep", bench.path, "--tag=1", "--backend=hardware", "--path-loss-db=9", *swapped
    )
    assert result.code == 1 and "is tag 2, which was not asked for; swap the USB cables" in result.err
    assert bench.emulator.status()["muted"]


def test_levels(cli, emulated_bench, witness):
    """The board reports RCs of 0.1 and 0.25. A pulse of share d gives sin^2(pi d) / 4, and leaves 1 - d."""
    board = {"front_end": "on-off", "rc_levels": [0.1, 0.25], "true_rc_levels": [0.0625, 0.1875]}
    bench = emulated_bench("pluto-1x1", *(f"tags.0.sim.{key}={value}" for key, value in board.items()))
    result = cli("calibrate", "levels", bench.path, "--tag=1", "--backend=hardware")
    assert result.code == 0, result.err
    levels = load_config(bench.path, ["tags.0.levels_file=levels-1.yaml"]).tags[0].levels
    assert levels.echo_db == pytest.approx([to_db(1 / 3), 0], abs=0.2)
    assert levels.absorbed == pytest.approx([5 / 6, 2 / 3], abs=0.02)
    assert levels.source.startswith("bench") and bench.emulator.status()["muted"]
