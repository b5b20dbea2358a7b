"""The hardware backend, through libiio and serial ports that the emulator serves."""

import json
from pathlib import Path

import pytest

from backbench.controller.sweep.store import SweepReader
from tests.controller.bench.hardware.support import QUICK
from tests.controller.sweep.support import table


@pytest.fixture
def bench(emulated_bench):
    return emulated_bench(*QUICK, "air.longest_round_s=0.01")


def study(bench, methods="joint, equal-time", seeds=1, rounds=1):
    return (
        f"config: {bench.path}\nbackend: hardware\nmethods: [{methods}]\nseeds: {seeds}\nrounds: {rounds}\n"
    )


def test_methods_take_turns_in_random_order(sweep, bench):
    shown = sweep(study(bench, "joint, equal-time, equal-power", seeds=1, rounds=4)).out
    with SweepReader(Path("out")) as stored:
        rows = stored.rows("SELECT method, rounds FROM results")
        timed = sorted((one["time_s"], method) for method, rounds in rows for one in json.loads(rounds))
    turns = [tuple(method for _, method in timed[start : start + 3]) for start in range(0, 12, 3)]
    assert all(sorted(turn) == ["equal-power", "equal-time", "joint"] for turn in turns)
    assert len(set(turns)) > 1
    efficiency = {row["method"]: float(row["mean"]) for row in table("out", "summary.csv")}
    assert efficiency["joint"] > 1.5 * efficiency["equal-power"] > 0
    assert "emulated bench" in shown and "measured on hardware" not in shown
    assert bench.emulator.status()["muted"]


def test_a_further_method_is_measured_together_with_the_others(sweep, bench):
    sweep(study(bench, "joint"))
    assert "2 draws to run" in sweep(study(bench, "joint, equal-time")).err
    assert "0 draws to run" in sweep(study(bench, "equal-time, joint")).err


def test_turns_that_a_fault_breaks_off_are_done_again(sweep, bench):
    bench.emulator.inject("radio-drop,round=1")
    assert "connecting again" in sweep(study(bench)).err
    assert [(row["status"], row["rounds_ok"]) for row in table("out")] == [("ok", "1")] * 2
    assert bench.emulator.status()["muted"]


def test_what_hardware_cannot_do_is_refused(sweep, bench):
    assert "one process drives" in sweep(study(bench), "--workers", 2, code=2).err
    assert "only the simulator" in sweep(study(bench) + "vary: {sim.isolation_db: [20]}", code=2).err
