import re
from types import SimpleNamespace

import numpy as np
import pytest

from tests.controller.bench.hardware.support import QUICK


def lines(result, level, part=""):
    return [line for line in result.out.splitlines() if line.startswith(f"{level:<6}{part}")]


def figure(line, unit):
    return float(re.search(rf"([-+.\d]+) ?{unit}", line)[1])


def test_a_good_bench_passes_and_no_frame_is_sent(cli, emulated_bench, monkeypatch):
    bench, frames = emulated_bench(*QUICK), []
    monkeypatch.setattr(bench.emulator.board, "push", lambda *frame: frames.append(frame))
    result = cli("doctor", bench.path)
    assert result.code == 0 and not frames and bench.emulator.status()["muted"]
    assert len(lines(result, "ok", "tags")) == 2 and "1x1" in lines(result, "ok", "channels")[0]
    assert "emulated" in lines(result, "note", "radio")[0]
    # 20 dBm and 6 dBi; the harvester starts at 25 uW, and 1 m of free space loses 31.7 dB.
    beam, tag, _ = lines(result, "ok", "link budget")
    assert (figure(beam, "dBm EIRP"), figure(beam, "dB of isolation")) == pytest.approx((26, 15), abs=0.11)
    allowed_db = 26 - 1 - figure(tag, "dBm of input")
    assert figure(tag, "m of free space") == pytest.approx(10 ** ((allowed_db + 2 - 31.7) / 20), rel=0.03)


def test_rf_measures_the_true_bench_from_low_power_up_to_the_limits(cli, emulated_bench, monkeypatch):
    tags = ("tags.0.sim.harvester_lag_s=0.01", "tags.1.sim.front_end=on-off")
    bench = emulated_bench("pluto-2x2", "tag_defaults.sim.clock_error=0.01", "sim.doppler_hz=0", *tags)
    world, peaks_w = bench.emulator.world, []
    transmit = world.transmit
    monkeypatch.setattr(
        world, "transmit", lambda sent: (peaks_w.append(np.abs(sent).max() ** 2), transmit(sent))
    )
    cli("safe", bench.path)
    peaks_w.clear()
    result, truth = cli("doctor", bench.path, "--rf"), world.room.at(0)
    assert result.code == 0 and bench.emulator.status()["muted"]
    # The simulated chains are up to 0.1 dB over their nominal power.
    assert peaks_w[0] < 1.1e-4 and 0.05 < max(peaks_w) < 0.104
    assert ["on-off front end" in line for line in lines(result, "ok", "tags")] == [False, True, False]
    slow, *quick = lines(result, "ok", "harvester")
    assert figure(slow, "ms") == pytest.approx(10, rel=0.1) and all("under 0.2 ms" in one for one in quick)
    isolation_db = figure(lines(result, "ok", "isolation")[0], "dB at worst")
    assert isolation_db == pytest.approx(-20 * np.log10(np.abs(truth.leakage).max()), abs=0.7)
    assert [figure(line, "%") for line in lines(result, "ok", "sync")] == pytest.approx([1] * 3, abs=0.02)
    losses_db = -20 * np.log10(np.linalg.norm(truth.forward, axis=1) * np.linalg.norm(truth.backward, axis=1))
    assert [figure(line, "dB") for line in lines(result, "ok", "echo")] == pytest.approx(losses_db, abs=0.7)


@pytest.mark.parametrize(
    ("changes", "part", "advice"),
    [
        (["sim.isolation_db=8"], "isolation", "attenuation"),
        (["tags.1.sim.detector_threshold_dbm=20"], "sync", "tag 2: no sync"),
        (["sim.sync=wire", "tags.1.sim.cable_loss_db=90"], "echo", "tag 2: too weak"),
        (["sim.oscillator_leakage_dbfs=-22"], "delimiter", "detector thresholds by"),
        (["sim.isolation_db=150"], "on air", "does not hear the transmitter"),
    ],
)
def test_rf_finds_what_is_wrong(cli, emulated_bench, changes, part, advice):
    bench = emulated_bench(*QUICK, *changes)
    result = cli("doctor", bench.path, "--rf")
    (failure,) = lines(result, "FAIL")
    assert result.code == 1 and part in failure and advice in failure
    assert bench.emulator.status()["muted"]


def test_all_failures_show_at_once_and_nothing_is_sent(cli, emulated_bench):
    bench = emulated_bench(*QUICK)
    bench.emulator.inject("tag-unplug,tag=1,seconds=1000")
    changes = ("radio.board=pluto-2x2", "tags.1.backscatter_power_w=1")
    result = cli("doctor", bench.path, "--rf", *(f"--set={change}" for change in changes))
    radio, tag, budget = lines(result, "FAIL")
    assert result.code == 1 and "2r2t" in radio and "plug the tag in" in tag and "harvester curve" in budget
    assert "not tried" in lines(result, "note", "on air")[0]


def test_without_a_config_only_the_computer_is_checked(cli, emulated_bench):
    emulated_bench(*QUICK)
    result = cli("doctor")
    assert result.code == 0 and "libiio 0." in lines(result, "ok", "libraries")[0]
    assert not lines(result, "ok", "radio") and cli("doctor", "--rf").code == 2


def test_a_plutos_console_is_not_offered_as_a_tags_port(cli, emulated_bench, monkeypatch):
    ports = emulated_bench(*QUICK).emulator.ports
    listed = [
        SimpleNamespace(device=port, serial_number="A1", location=None, vid=vid, pid=pid)
        for port, (vid, pid) in zip(ports, [(0x0456, 0xB673), (0x0403, 0x6001)], strict=True)
    ]
    monkeypatch.setattr("serial.tools.list_ports.comports", lambda: listed)
    result = cli("doctor")
    assert f"{ports[0]} is a Pluto's console" in lines(result, "note", "ports")[0]
    assert [line.split(maxsplit=2)[2] for line in lines(result, "ok", "ports")] == [
        f"{ports[1]}, usb_serial A1"
    ]
