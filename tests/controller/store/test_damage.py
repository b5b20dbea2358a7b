"""Runs that were cut, copied in part or read while under way."""

import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from backbench.common.errors import InputError
from backbench.controller.config import load_config
from backbench.controller.store import RunReader, RunStore, is_being_written, sqlite_file, writer
from backbench.controller.store.records import Connected, Ended, Round, TagRound

VERSION_1 = Path(__file__).parents[2] / "fixtures/runs/version_1/run.sqlite"


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "_BUSY_TIMEOUT_S", 0)  # Any wait for a reader is an error.
    with RunStore(tmp_path / "run") as opened:
        opened.create(load_config(None, ["tags=1"]), "sim", False)
        yield opened


def add_round(store, index):
    if index == 0:
        store.consume(Connected(first_round=0, versions={}, radio={}, boards=[], warnings=[]))
    store.consume(Round(round=index, time_s=0.0, status="ok", tags=(TagRound(round=index, tag=1, rc=0.5),)))


def copy_alone(folder, target):
    """In another process: closing the file in this one would drop the writer's locks."""
    program = "import shutil, sys; shutil.copy(*sys.argv[1:])"
    subprocess.run([sys.executable, "-S", "-c", program, folder / "run.sqlite", target], check=True)
    return target


def test_the_one_file_holds_every_finished_round(store, tmp_path, cli):
    for index in range(3):
        add_round(store, index)
        result = cli(
            "export", copy_alone(store.folder, tmp_path / f"{index}.sqlite"), "--out", tmp_path / "a.csv"
        )
        assert f"had not ended, and holds {index + 1} rounds" in result.err
        assert len((tmp_path / "a.csv").read_text().splitlines()) == index + 2


def test_a_reader_that_never_lets_go_holds_nothing_up(store, tmp_path):
    with RunReader(store.folder) as frozen:
        for index in range(3):
            add_round(store, index)
        with RunReader(store.folder) as later:
            assert (frozen.round_count, later.round_count, later.notes) == (0, 3, [])
            store.consume(Ended(outcome="done"))
            store.close()
    with RunReader(copy_alone(store.folder, tmp_path / "copy.sqlite")) as copy:
        assert (copy.round_count, copy.run["outcome"], copy.notes) == (3, "done", [])


def test_a_live_run_is_told_from_a_dead_one(store, tmp_path):
    add_round(store, 0)
    assert is_being_written(store.folder) and is_being_written(store.folder)
    store.close()
    assert not is_being_written(store.folder)
    assert not is_being_written(tmp_path) and not (tmp_path / ".lock").exists()


def test_a_file_that_expects_a_log_opens_on_a_read_only_disk(store, tmp_path, monkeypatch):
    add_round(store, 0)
    copy = copy_alone(store.folder, tmp_path / "copy.sqlite")
    monkeypatch.setattr(sqlite_file.os, "access", lambda *_: False)
    with RunReader(copy) as stored:
        assert stored.round_count == 1 and not list(tmp_path.glob("*-wal"))


@pytest.mark.parametrize("lost_bytes", [1, 100, 2000, 4096, 9000])
def test_a_cut_file_is_refused(stored_run, tmp_path, lost_bytes):
    for source in (VERSION_1, stored_run("plain") / "run.sqlite"):
        (tmp_path / "run.sqlite").write_bytes(source.read_bytes()[:-lost_bytes])
        with pytest.raises(InputError, match="cut short or damaged"):
            RunReader(tmp_path)


def test_a_copy_whose_end_was_never_filled_is_refused(store, tmp_path):
    for index in range(200):
        add_round(store, index)
    store.close()
    path = store.folder / "run.sqlite"
    path.write_bytes(path.read_bytes()[:-500] + bytes(500))
    with pytest.raises(InputError, match="cut short or damaged"):
        RunReader(path)


@pytest.mark.parametrize("folded_rounds", [0, 1])
def test_version_1_without_its_log_is_never_taken_for_whole(cli, tmp_path, folded_rounds):
    path = shutil.copy(VERSION_1, tmp_path / "run.sqlite")
    with closing(sqlite3.connect(path)) as database:
        for table, column in (("rounds", "round"), ("tag_rounds", "round"), ("connections", "first_round")):
            database.execute(f"DELETE FROM {table} WHERE {column} >= {folded_rounds}")
        database.executescript("UPDATE run SET outcome = NULL; PRAGMA journal_mode = WAL")
    result = cli("export", tmp_path, "--out", tmp_path / "a.csv")
    assert result.code == (0 if folded_rounds else 2)
    assert "whole folder, with run.sqlite-wal" in result.err
