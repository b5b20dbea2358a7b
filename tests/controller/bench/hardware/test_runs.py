"""`backbench run --backend hardware` on the emulator, with and without faults."""

from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from backbench.controller.store import RunReader
from backbench.drivers.ad9361.radio import Ad9361Radio
from backbench.drivers.sim.radio import Chains
from tests.controller.bench.hardware.support import QUICK, SHORTEST, STILL, python, stored, wait_until


def run(cli, bench, folder, rounds):
    return cli("run", bench.path, "--backend", "hardware", "--rounds", rounds, "--out", folder)


def column(folder, name):
    return np.array([row[name] for row in stored(folder, "SELECT * FROM tag_rounds")], dtype=float)


def errors(folder):
    """Return each tag-round's distance from its plan: SINR in dB, and harvested energy as a share."""
    sinr_db = column(folder, "sinr_db_measured") - column(folder, "sinr_db_planned")
    harvest = column(folder, "harvested_j_measured") / column(folder, "harvested_j_planned") - 1
    return np.abs(sinr_db), np.abs(harvest)


def assert_good_rounds(folder, count):
    rows = stored(folder, "SELECT round, status FROM rounds")
    assert rows == [{"round": index, "status": "ok"} for index in range(count)]
    sinr_db, harvest = errors(folder)
    assert sinr_db.max() < 2 and harvest.max() < 0.1
    assert (column(folder, "packets_good") == column(folder, "packets_sent")).all()


@pytest.mark.parametrize(
    "bench_config",
    [
        ("pluto-2x2",),
        ("pluto-1x1", SHORTEST),
        ("pluto-2x2", "radio.board=ad9361", SHORTEST),
        ("fmcomms5-4x4", SHORTEST),
    ],
    ids=" ".join,
)
def test_each_board_keeps_to_its_plans_as_the_simulator_does(cli, emulated_bench, tmp_path, bench_config):
    bench = emulated_bench(*bench_config, STILL)
    real, sim, rounds = tmp_path / "hardware", tmp_path / "sim", 2 if SHORTEST in bench_config else 3
    result = run(cli, bench, real, rounds)
    assert result.code == 0 and f"emulated bench: {rounds} ok\n" in result.out
    assert bench.emulator.status()["muted"]
    assert_good_rounds(real, rounds)
    assert all(0 < np.median(error) < bound for error, bound in zip(errors(real), (1, 0.1), strict=True))
    assert (column(real, "energy_met") * column(real, "rate_met")).mean() >= 0.95
    (connection,) = stored(real, "SELECT radio FROM connections")
    assert connection["radio"]["rx_gain_db"] > 0 and connection["radio"]["emulated"]

    assert cli("run", bench.path, "--backend", "sim", "--rounds", rounds, "--out", sim).code == 0
    assert column(real, "forward_gain_db") == pytest.approx(column(sim, "forward_gain_db"), abs=0.5)


def test_the_analogue_flaws_of_a_real_board_spoil_no_round(cli, emulated_bench, tmp_path, monkeypatch):
    to_air, from_air = Chains.to_air, Chains.from_air

    def flawed_transmitter(chains, counts, gain_db):
        """More oscillator leakage, an image at -35 dB, and an amplifier that saturates at 27 dBm."""
        sent = to_air(chains, counts + 6.5 + 0.018 * counts.conj(), gain_db)
        return sent / (1 + (np.abs(sent) ** 2 / 0.5) ** 2) ** 0.25

    def flawed_receiver(chains, received, gain_db):
        """A filter that rings and delays by part of a sample, an image at -25 dB, and a large offset."""
        cycles = np.fft.fftfreq(received.shape[1])
        response = np.clip((0.5 - np.abs(cycles)) / 0.05, 0, 1) * np.exp(-2j * np.pi * 0.4 * cycles)
        filtered = np.fft.ifft(np.fft.fft(received) * response).astype(np.complex64)
        return from_air(chains, filtered + 0.056 * filtered.conj(), gain_db) + 40

    monkeypatch.setattr(Chains, "to_air", flawed_transmitter)
    monkeypatch.setattr(Chains, "from_air", flawed_receiver)
    assert run(cli, emulated_bench("pluto-2x2", SHORTEST, STILL), tmp_path / "run", 2).code == 0
    assert_good_rounds(tmp_path / "run", 2)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("serial-corrupt,rate=0.002", None),
        ("serial-drop,rate=0.002", None),
        ("serial-duplicate,rate=0.002", None),
        ("tag-reset,tag=2,round=1,on_air", "may have been reset"),
        ("tag-reset,tag=1,round=1,after=1", "may have been reset"),
        ("tag-unplug,tag=1,round=1,on_air,seconds=0.5", "tag 1 on"),
        ("radio-timeout,round=1,on_air,seconds=1.3", "timed out"),
        ("radio-drop,round=1,on_air,seconds=0.5", "link dropped"),
    ],
)
def test_a_run_recovers(cli, emulated_bench, tmp_path, fault, cause):
    bench = emulated_bench(*QUICK, *["radio.timeout_s=1"] * ("timeout" in fault))
    with closing(Ad9361Radio(bench.config.radio)) as radio:
        radio.open()
    first_calibrations = bench.emulator.status()["calibrations"]
    bench.emulator.inject(fault)
    outcome = run(cli, bench, tmp_path / "run", 3)
    assert outcome.code == 0 and ("connected again" in outcome.out) == bool(cause)
    assert_good_rounds(tmp_path / "run", 3)
    faults = stored(tmp_path / "run", "SELECT round, message FROM faults")
    assert (faults[0]["round"], cause in faults[0]["message"]) == (1, True) if cause else not faults
    status = bench.emulator.status()
    assert status["muted"] and status["faults_struck"] == 1
    assert status["calibrations"] == first_calibrations


def test_an_overflow_makes_its_round_invalid(cli, emulated_bench, tmp_path):
    # Long pilots, so that even a busy host reads the flag while it still means something.
    bench = emulated_bench(*QUICK, "sounding.pilot_s=0.04")
    bench.emulator.inject("radio-overflow,round=0")
    assert run(cli, bench, tmp_path / "run", 2).code == 0
    first, second = stored(tmp_path / "run", "SELECT status, reason, efficiency_measured FROM rounds")
    assert (first["status"], first["efficiency_measured"], second["status"]) == ("invalid", None, "ok")
    assert first["reason"].startswith("overflow")


def test_a_tag_that_stays_away_ends_the_run_which_resumes_later(cli, emulated_bench, tmp_path):
    bench, folder = emulated_bench(*QUICK, "recovery_s=0.5"), tmp_path / "run"
    bench.emulator.inject("tag-unplug,tag=2,round=1,on_air,seconds=1000")
    result = run(cli, bench, folder, 2)
    assert result.code == 1 and "tag 2" in result.err and "no such port" in result.err
    assert bench.emulator.status()["muted"]
    assert_good_rounds(folder, 1)
    assert stored(folder, "SELECT outcome FROM run") == [{"outcome": "failed"}]
    bench.emulator.inject("tag-unplug,tag=2,seconds=0")
    assert cli("run", "--resume", "--out", folder).code == 0
    assert_good_rounds(folder, 2)


def test_a_radio_that_stays_away_ends_the_run_with_a_warning(cli, emulated_bench, tmp_path):
    bench, folder = emulated_bench(*QUICK, "recovery_s=0.3"), tmp_path / "run"
    bench.emulator.inject("radio-drop,round=1,on_air,seconds=1000")
    result = run(cli, bench, folder, 2)
    assert result.code == 1 and "link dropped" in result.err and "MAY STILL BE TRANSMITTING" in result.err
    assert_good_rounds(folder, 1)
    assert bench.emulator.status()["rf_on"]
    bench.emulator.inject("radio-drop,seconds=0")
    assert cli("safe", bench.path).code == 0
    assert bench.emulator.status()["muted"]


def test_a_full_disk_ends_the_run_and_keeps_its_rounds(emulated_bench, tmp_path):
    bench, folder = emulated_bench(*QUICK), tmp_path / "run"
    script = (
        "import resource, sys; from backbench.controller.cli import main;"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (90_000, 90_000)); sys.exit(main(sys.argv[1:]))"
    )
    with python("-B", "-c", script, "run", bench.path, "--backend", "hardware", "--out", folder) as process:
        out, err = process.communicate()
    assert process.returncode == 1 and "cannot be written" in err and "Traceback" not in err
    assert bench.emulator.status()["muted"]
    shown = sum(line.startswith("round ") for line in out.splitlines())
    assert 0 < shown < 20
    assert_good_rounds(folder, shown)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="this system has no /dev/full")
def test_a_log_on_a_full_disk_costs_no_round(emulated_bench, tmp_path):
    bench, folder = emulated_bench(*QUICK), tmp_path / "run"
    arguments = ("run", bench.path, "--backend", "hardware", "--rounds", 2, "--out", folder)
    with Path("/dev/full").open("w") as log, python("-m", "backbench", *arguments, stdout=log) as process:
        _, err = process.communicate()
    assert (process.returncode, err) == (1, "error: the output cannot be written: the disk is full\n")
    assert bench.emulator.status()["muted"]
    assert_good_rounds(folder, 2)


def test_clipping_makes_its_round_invalid(cli, emulated_bench, tmp_path, monkeypatch):
    bench, from_air = emulated_bench(*QUICK), Chains.from_air

    def with_interferer(chains, received, gain_db):
        is_data_frame = received.shape[1] == 2 * 0.04 * 600_000
        return from_air(chains, received + (is_data_frame and bench.emulator.world.round_index == 0), gain_db)

    monkeypatch.setattr(Chains, "from_air", with_interferer)
    assert run(cli, bench, tmp_path / "run", 2).code == 0
    assert [row["status"] for row in stored(tmp_path / "run", "SELECT status FROM rounds")] == [
        "invalid",
        "ok",
    ]
    rows = stored(tmp_path / "run", "SELECT cause, sinr_db_measured FROM tag_rounds WHERE round = 0")
    assert rows == [{"cause": "clipped", "sinr_db_measured": None}] * 2


def test_the_simulated_events_follow_the_rounds(cli, emulated_bench, tmp_path):
    event = "{tag: 2, blockage_db: 50, first_round: 1, last_round: 1}"
    bench, folder = emulated_bench(*QUICK, f"sim.events=[{event}]"), tmp_path / "run"
    assert run(cli, bench, folder, 3).code == 0
    causes = stored(folder, "SELECT round, tag, cause FROM tag_rounds WHERE cause NOTNULL")
    assert causes == [{"round": 1, "tag": 2, "cause": "no sync"}]


def test_a_terminated_run_mutes_and_says_that_it_was_interrupted(emulated_bench, tmp_path):
    bench, folder = emulated_bench(*QUICK), tmp_path / "run"
    with python("-m", "backbench", "run", bench.path, "--backend", "hardware", "--out", folder) as process:
        wait_until(lambda: bench.emulator.status()["round"] == 1 and bench.emulator.status()["rf_on"])
        process.terminate()
        _, err = process.communicate()
    assert process.returncode == 130 and "guard" not in err and "Traceback" not in err
    assert bench.emulator.status()["muted"]
    with RunReader(folder) as run_file:
        assert run_file.run["outcome"] == "interrupted" and run_file.round_count >= 1


def test_a_fault_given_between_runs_waits_for_its_round_in_the_next(cli, emulated_bench, tmp_path):
    bench = emulated_bench(*QUICK)
    assert run(cli, bench, tmp_path / "first", 2).code == 0
    wait_until(lambda: bench.emulator.status()["connections"] == 0)
    bench.emulator.inject("radio-overflow,round=1")
    assert run(cli, bench, tmp_path / "second", 2).code == 0
    rows = stored(tmp_path / "second", "SELECT status FROM rounds")
    assert [row["status"] for row in rows] == ["ok", "invalid"]
