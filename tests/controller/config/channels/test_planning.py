"""Measured channels under `solve` and under the whole loop."""

import json
from pathlib import Path

import numpy as np
import pytest

from backbench import open_run
from backbench.common.errors import InputError
from backbench.controller.config import load_config
from backbench.controller.sweep.measured import measured_problem
from backbench.drivers.sim.channels import Room

GAINS = np.array([[0.05, 0.04j], [-0.03, 0.06], [0.04j, 0.045]])
EXACT_CHAINS = ("--set", "sim.tx_error_db=[0]", "--set", "sim.rx_error_db=[0]")


@pytest.fixture(autouse=True)
def saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("h.npy", GAINS)


def test_beams_add_up_in_phase_on_the_file_s_channels(cli):
    np.save("one.npy", GAINS[:1] * 10)
    result = cli(
        "solve",
        "pluto-2x2",
        "--channels",
        "one.npy",
        "--gain-db",
        "-20",
        "--rows",
        "tags",
        "--json",
        "--set",
        "plan.margin_db=1",
    )
    (slot,) = json.loads(result.out)["slots"]
    beam = np.array(slot["tx_beam"]) @ [1, 1j]
    assert abs(GAINS[0] @ beam) == pytest.approx(np.linalg.norm(GAINS[0]) * np.linalg.norm(beam), rel=1e-3)
    # 25 uW through an efficiency of 0.4, with 1 dB of margin.
    assert (1 - slot["rc"]) * abs(GAINS[0] @ beam) ** 2 == pytest.approx(25e-6 / 0.4 * 10**0.1, rel=1e-2)
    assert "backward channels equal the forward" in result.err


def test_the_file_sets_the_sizes_and_the_config_the_rest(cli):
    np.save("wide.npy", np.full((128, 5), 0.01j))
    problem = measured_problem("pluto-2x2", "wide.npy").problem
    assert problem.h_forward.shape == problem.h_backward.shape == (5, 128)
    assert problem.backscatter_power_w * 1e6 == pytest.approx([25, 25, 20, 25, 25])
    arguments = ("solve", "pluto-2x2", "--channels", "h.npy", "--set", "plan.method=equal-time")
    assert "(equal-time)" in cli(*arguments).out and "(joint)" in cli(*arguments, "--method", "joint").out


@pytest.mark.parametrize("arguments", [["pluto-2x2"], ["problem.json", "--gain-db", "3"]])
def test_solve_says_when_it_needs_channels(cli, arguments):
    result = cli("solve", *arguments)
    assert result.code == 2 and "--channels FILE" in result.err


def test_the_loop_measures_the_file_s_channels_and_its_run_stands_in_for_the_file(cli):
    command = ("run", "pluto-2x2", "--backend", "sim", "--rounds", "1", "--out", "first", *EXACT_CHAINS)
    result = cli(*command, "--set", "sim.channels_file=h.npy", "--set", "air.longest_round_s=0.01")
    assert result.code == 0 and "backward channels equal the forward" in result.err
    Path("h.npy").unlink()
    assert cli("run", "--resume", "--out", "first", "--rounds", "2").code == 0
    wanted_db = np.tile(20 * np.log10(np.linalg.norm(GAINS, axis=1)), 2)
    assert open_run("first").table.forward_gain_db.to_numpy() == pytest.approx(wanted_db, abs=0.3)
    assert open_run("first").config["sim"]["channels"]["source"] == "h.npy"
    again = Room(load_config("pluto-2x2", ["sim.channels_file=first"]).scene()).at(30.0).forward
    assert np.abs(again @ again.conj().T) == pytest.approx(np.abs(GAINS @ GAINS.conj().T), abs=2e-4)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("tags=4", "sim.channels_options.rows=tags or"),
        ("radio.board=virtual radio.tx_antennas=3", "tx_antennas=2"),
    ],
)
def test_a_config_is_told_its_own_keys(setting, message):
    with pytest.raises(InputError, match=rf"sim\.channels_file.*{message}"):
        load_config("pluto-2x2", ["sim.channels_file=h.npy", *setting.split()])


def test_published_shapes_of_table(read, test_data):
    assert read(test_data / "cases/channels_long.csv")[1, 0] == pytest.approx(0.03 * np.exp(2j))
    wide = read(test_data / "cases/channels_wide.csv", gain_db=-30)
    assert wide.shape == (3, 4) and wide[0, 1] == pytest.approx(0.64 * np.exp(7.1j) * 10**-1.5)
