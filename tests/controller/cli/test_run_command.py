import csv
import io
import os
import random
import shlex
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, suppress

import pytest
from rich.console import Console

from backbench.common.errors import InputError
from backbench.controller.cli.view import RunView
from backbench.controller.config import load_config
from backbench.controller.loop import runner
from backbench.controller.store import RunReader, RunStore
from backbench.controller.store.records import Round
from backbench.drivers.radio import RadioError
from backbench.drivers.sim.radio import SimRadio

PUBLIC_COLUMNS = (
    "round tag duration rc tx_power_w sinr_db_planned sinr_db_measured rate_planned rate_measured "
    "goodput_bps harvested_j_planned harvested_j_measured consumed_j"
)

TWO_FRAMES = "--set=air.longest_round_s=0.4"


@pytest.fixture
def run(cli, tmp_path):
    def start(name, *arguments, rounds=2):
        return cli("run", "--backend", "sim", "--rounds", rounds, "--out", tmp_path / name, *arguments)

    return start


@pytest.fixture
def export(cli, tmp_path):
    def rows(name):
        out = tmp_path / f"{name}.csv"
        assert cli("export", tmp_path / name, "--format", "csv", "--out", out).code == 0
        return list(csv.DictReader(out.read_text(encoding="utf-8-sig").splitlines()))

    return rows


def stored_rounds(folder):
    with suppress(InputError), RunReader(folder) as stored:
        return stored.round_count
    return 0


def test_a_run_needs_no_config_and_no_folder(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = [cli("run", "--backend", "sim", "--rounds", 1) for _ in range(2)]
    assert [result.code for result in results] == [0, 0]
    assert "1 of 1 rounds, simulated bench: 1 ok" in results[0].out and "\x1b" not in results[0].out
    assert "powers are nominal" in results[0].out
    assert [stored_rounds(folder) for folder in (tmp_path / "runs").iterdir()] == [1, 1]


def test_the_same_seed_gives_the_same_export(run, export):
    for name, seed in (("a", 5), ("b", 5), ("c", 6)):
        assert run(name, "--seed", seed).code == 0
    assert export("a") == export("b") != export("c")
    assert len(export("a")) == 6
    assert all(float(row[column]) >= 0 for row in export("a") for column in PUBLIC_COLUMNS.split())


def test_a_run_is_never_overwritten(run, tmp_path):
    run("a")
    before = (tmp_path / "a" / "run.sqlite").read_bytes()
    again = run("a")
    assert again.code == 2 and "already holds a run" in again.err
    assert (tmp_path / "a" / "run.sqlite").read_bytes() == before


@pytest.mark.parametrize(
    "arguments",
    [
        ["--method", "jiont"],
        ["--rounds", "0"],
        ["--seed", "-1"],
        ["--set", "air.x=1"],
        ["gone.yaml"],
        ["--resume"],
    ],
)
def test_bad_input_exits_2_and_leaves_nothing(run, tmp_path, arguments):
    result = run("a", *arguments)
    assert result.code == 2 and result.err.startswith("error: ")
    assert not (tmp_path / "a").exists()


def test_an_infeasible_round_is_logged_and_the_run_goes_on(run, export):
    result = run(
        "a", "--set", "sim.events=[{tag: 1, blockage_db: 14, first_round: 1, last_round: 1}]", rounds=3
    )
    assert result.code == 0 and "round 1: infeasible" in result.out and "tag 1" in result.out
    rows = export("a")
    assert [row["status"] for row in rows[::3]] == ["ok", "infeasible", "ok"]
    assert {row["goodput_bps"] + row["harvested_j_measured"] for row in rows[3:6]} == {""}


def test_a_run_holds_its_settings_and_is_readable_while_it_runs(tmp_path):
    counts, config = [], load_config(None, ["rounds=3", "seed=9"])

    def look(record):
        if isinstance(record, Round):
            counts.append(stored_rounds(tmp_path))

    runner.run(runner.RunRequest(config, "sim", tmp_path), [lambda _: 1 / 0, look])
    assert counts == [1, 2, 3]
    with RunReader(tmp_path) as stored:
        (connection,) = stored.rows("SELECT * FROM connections")
        assert (stored.config, stored.run["outcome"]) == (config, "done")
        assert connection["radio"]["frequency_hz"] == 915e6 and "numpy" in connection["versions"]
        assert stored.value("SELECT COUNT(*) FROM rounds WHERE estimate NOTNULL AND plan NOTNULL") == 3


def test_the_terminal_shows_a_table_in_which_names_stay_text(tmp_path):
    config = load_config(None, ["rounds=1", 'tags.0.name="[/b]\\e[2J"'])
    console = Console(file=io.StringIO(), force_terminal=True, width=100, _environ={})
    with RunView(config, console) as view:
        runner.run(runner.RunRequest(config, "sim", tmp_path), [view])
    shown = console.file.getvalue()
    assert "SINR dB" in shown and "1/1" in shown and "[/b]?[2J" in shown


def test_a_round_broken_by_a_fault_is_done_again(run, export, monkeypatch):
    run("whole", TWO_FRAMES, rounds=3)
    capture, calls = SimRadio.capture, []

    def fail_once(radio, samples):
        calls.append(samples)
        if calls.count(240_000) == 2 and samples == 240_000:
            raise RadioError("the link dropped")
        return capture(radio, samples)

    monkeypatch.setattr(SimRadio, "capture", fail_once)
    result = run("broken", TWO_FRAMES, rounds=3)
    assert result.code == 0 and "the link dropped" in result.out
    broken, whole = export("broken"), export("whole")
    for after_fault, row in zip(broken, whole, strict=True):
        changed = {name for name in row if row[name] != after_fault[name]}
        assert changed == ({"air_j", "air_s", "bits_per_j"} if row["round"] == "1" else set())
    assert float(broken[3]["air_j"]) > float(whole[3]["air_j"])


def test_kills_at_random_moments_lose_and_double_nothing(cli, run, export, tmp_path):
    run("whole", TWO_FRAMES, rounds=16)
    rng, folder = random.Random(4), tmp_path / "killed"
    command = [sys.executable, "-m", "backbench", "run", "--out", str(folder)]
    for attempt in range(4):
        done = stored_rounds(folder)
        arguments = ["--resume"] if attempt else ["--backend", "sim", "--rounds", "16", TWO_FRAMES]
        with subprocess.Popen([*command, *arguments], stdout=subprocess.DEVNULL) as process:
            while stored_rounds(folder) == done and process.poll() is None:
                time.sleep(0.02)
            time.sleep(rng.uniform(0, 0.15))
            process.kill()
        assert stored_rounds(folder) > done or done == 16
    assert cli("run", "--resume", "--out", folder).code == 0
    assert export("killed") == export("whole")


def test_an_interrupted_run_exits_130_and_resumes_with_its_own_command(run, export, tmp_path, monkeypatch):
    arguments = ("--seed", 3, "--set", "plan.margin_db=2")
    run("whole", *arguments, rounds=4)

    def interrupt(_, record):
        if isinstance(record, Round) and record.round == 1:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(RunView, "__call__", interrupt)
        result = run("cut", *arguments, rounds=4)
    assert result.code == 130 and "--resume" in result.err
    with RunReader(tmp_path / "cut") as stored:
        assert (stored.run["outcome"], stored.round_count) == ("interrupted", 2)
    assert run("cut", *arguments, "--resume", rounds=4).code == 0
    assert export("cut") == export("whole")


def test_a_resume_may_add_rounds_but_not_change_the_experiment(run, tmp_path):
    run("a")
    assert "seed cannot change" in run("a", "--resume", "--seed", 1).err
    assert "uses --backend sim" in run("a", "--resume", "--backend", "hardware").err
    assert "2 rounds already" in run("a", "--resume", rounds=1).err
    with RunStore(tmp_path / "a"):
        assert "another backbench" in run("a", "--resume", rounds=3).err
    assert run("a", "--resume", rounds=3).code == 0
    assert stored_rounds(tmp_path / "a") == 3


def test_a_file_that_is_no_run_of_ours_is_refused(run, tmp_path):
    run("a", rounds=1)
    path = tmp_path / "a" / "run.sqlite"
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 99")
    with pytest.raises(InputError, match="upgrade backbench"):
        RunReader(path)
    for content in (b"", b"some text" * 100):
        path.write_bytes(content)
        with pytest.raises(InputError, match=r"run\.sqlite"):
            RunReader(path.parent)


def test_the_commands_that_are_offered_can_be_pasted(cli, run, tmp_path, monkeypatch):
    def offered(text):
        return shlex.split(text.split(" with: backbench ")[1].splitlines()[0])

    def interrupt(store, record, consume=RunStore.consume):
        consume(store, record)
        if isinstance(record, Round):
            raise KeyboardInterrupt

    config = tmp_path / "my bench.yaml"
    assert offered(cli("init", "--out", config).out)[:2] == ["run", str(config)]
    with monkeypatch.context() as patch:
        patch.setattr(RunStore, "consume", interrupt)
        stopped = run("Tuesday's run")
    assert stopped.code == 130
    assert "2 of 2 rounds" in cli(*offered(stopped.err)).out


@pytest.mark.parametrize("command", [("run", "--backend", "sim"), ("sweep", "example")])
def test_a_read_only_folder_is_bad_input(cli, tmp_path, monkeypatch, command):
    # Permission bits do not bind root, as whom CI may run.
    monkeypatch.setattr(os, "access", lambda path, _: path != tmp_path)
    outcome = cli(*command, "--out", tmp_path / "new" / "deeper")
    assert outcome.code == 2 and f"may not write in {tmp_path};" in outcome.err


def test_a_file_name_given_to_init_points_to_out(cli):
    outcome = cli("init", "mine.yaml")
    assert outcome.code == 2 and "--out" in outcome.err


def test_a_run_notes_a_default_that_a_tag_overrides(run):
    assert "does not reach tag 3" in run("a", "--set", "tag_defaults.backscatter_power_w=1e-5", rounds=1).err
