"""Against a real Dask scheduler and real workers, each a process that listens on 127.0.0.1 alone."""

import json
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest

from backbench.controller.sweep import cluster
from tests.controller.bench.hardware.support import wait_until
from tests.controller.sweep.support import POLICIES, SMALL, started, table, tables

STUDY = f"""
methods: ['{POLICIES}:gated', equal-time]
seeds: 4
set: {{tags: 2}}
vary: {{tag_defaults.backscatter_power_w: [20e-6, 80e-6, 1]}}
"""
# Even without a dashboard, each process serves its health over HTTP.
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


@pytest.fixture
def dask(tmp_path):
    """Start a part of a cluster, which ends with the test."""
    pytest.importorskip("distributed")
    with ExitStack() as stack:

        def start(name, *arguments):
            environment = {"GATE": tmp_path, "DASK_TEMPORARY_DIRECTORY": tmp_path}
            command = started("-m", "dask", *arguments, *LOOPBACK, log=Path(f"{name}.log"), **environment)
            return stack.enter_context(command)

        yield start


def test_a_cluster_that_loses_a_worker_gives_the_local_results(sweep, dask):
    contact = Path("scheduler.json")
    scheduler = dask("scheduler", "scheduler", "--port", 0, "--scheduler-file", contact)
    wait_until(lambda: contact.exists() and contact.read_text().endswith("}"), 120)
    address = json.loads(contact.read_text())["address"]
    assert address.startswith("tcp://127.0.0.1:")
    workers = [dask(name, "worker", address, "--nthreads", 1, "--no-nanny") for name in "ab"]
    sweep(STUDY, out="local")
    wait_until(lambda: all("Registered to" in Path(f"{name}.log").read_text() for name in "ab"), 120)

    def kill_the_worker_that_is_in_a_draw():
        wait_until(Path("call-5").is_symlink)
        next(worker for worker in workers if str(worker.pid) == str(Path("call-5").readlink())).kill()

    with ThreadPoolExecutor(1) as background:
        killing = background.submit(kill_the_worker_that_is_in_a_draw)
        sweep(STUDY, "--scheduler", address)
        killing.result()
    assert sorted(worker.poll() is None for worker in workers) == [False, True]
    assert {row["status"] for row in table("out")} == {"ok", "infeasible"}
    assert tables("out") == tables("local")

    def kill_the_scheduler_in_a_draw():
        wait_until(Path("call-5").is_symlink)
        scheduler.kill()

    Path("call-5").unlink()
    with ThreadPoolExecutor(1) as background:
        killing = background.submit(kill_the_scheduler_in_a_draw)
        error = sweep(STUDY, "--scheduler", address, out="cut", code=1).err
        killing.result()
    assert "the connection was lost" in error and "--resume" in error
    sweep(STUDY, out="cut")
    assert tables("cut") == tables("local")


def test_a_scheduler_that_does_not_answer_is_named(sweep, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "_CONNECT_TIMEOUT_S", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        assert f"scheduler {address}: no answer" in sweep(SMALL, "--scheduler", address, code=1).err
    assert not Path("out").exists()


def test_without_dask_the_error_names_the_extra(sweep, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "backbench[cluster]" in sweep(SMALL, "--scheduler", " ", code=2).err
