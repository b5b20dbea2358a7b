import gc
import json
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import backbench
from backbench.controller.bench import backend
from backbench.drivers.sim.radio import SimRadio
from backbench.drivers.sim.world import World
from backbench.solver import InfeasibleError, Slot, solve

QUICK = {"air": {"longest_round_s": 0.4}}


@pytest.fixture
def worlds(monkeypatch):
    made = []
    monkeypatch.setattr(backend, "World", lambda scene: made.append(World(scene)) or made[-1])
    return made


@pytest.fixture
def bench(tmp_path, worlds):
    with backbench.open_bench("pluto-2x2", backend="sim", out=tmp_path / "mine") as opened:
        yield opened


def towards(problem, tag, power_w):
    return problem.h_forward[tag] / np.linalg.norm(problem.h_forward[tag]) * np.sqrt(power_w)


def test_python_and_the_command_line_run_the_same_loop(cli, tmp_path, capsys):
    run = backbench.run(backend="sim", rounds=2, seed=np.int64(3), out=tmp_path / "a", overrides=QUICK)
    assert capsys.readouterr() == ("", "")
    flags = ("--rounds", "2", "--seed", "3", "--set", "air.longest_round_s=0.4", "--out", tmp_path / "b")
    result = cli("run", "--backend", "sim", *flags, "--json")
    pd.testing.assert_frame_equal(run.table, backbench.open_run(tmp_path / "b").table)
    assert (result.code, run.outcome) == (0, "done")
    bits_per_j = run.table.delivered_bits.sum() / (run.rounds.air_j + run.rounds.tags_j).sum()
    assert json.loads(result.out)["bits_per_j"] == pytest.approx(bits_per_j)
    assert backbench.run(out=tmp_path / "a", resume=True, rounds=3).round_count == 3


def test_a_sounded_problem_is_solved_and_played(bench, worlds):
    result = bench.play(solve(bench.sound()))
    assert not worlds[0].is_transmitting
    assert result.status == "ok" and result.table.needs_met.all()
    second = bench.play(solve(bench.sound()), frames=4)
    bench.close()
    run = backbench.open_run(bench.folder)
    pd.testing.assert_frame_equal(run.table, pd.concat([result.table, second.table], ignore_index=True))
    assert (run.outcome, run.config["rounds"], list(run.rounds.frames)) == ("done", 2, [2, 4])
    assert run.rounds.air_j.sum() == pytest.approx(worlds[0].radiated_j, rel=0.03)


def test_a_notebook_shows_a_rounds_status_and_the_digits_of_its_microjoules(bench):
    result = bench.play(Slot(1, 1.0, 0.35, towards(bench.sound(), 1, 0.05)))
    page = result._repr_html_()
    idle, served = (re.findall("<td>(.*)</td>", row) for row in page.split("<tr>")[1:3])
    assert float(served[2]) == pytest.approx(result.table.harvested_j_measured[1], rel=1e-3)
    assert (idle[0], idle[1], idle[-1]) == ("1", "\N{EN DASH}", "unserved")
    assert "Round 0: ok<" in page
    assert "invalid; &lt;b&gt;" in replace(result, status="invalid", reason="<b>")._repr_html_()


def test_a_scan_of_ones_own_beams_peaks_at_the_sounded_channel(bench):
    matched = towards(bench.sound(), 1, 0.05)
    harvests_j = [
        bench.play([Slot(1, 1.0, 0.35, matched * [1, np.exp(1j * turn)])]).table.harvested_j_measured[1]
        for turn in (0, np.pi / 2, np.pi)
    ]
    assert (
        harvests_j[1] / harvests_j[0] == pytest.approx(0.5, abs=0.1) and harvests_j[2] < 0.1 * harvests_j[0]
    )


def test_a_duty_cycle_rests_after_a_round_and_between_soundings_but_not_before_a_play(tmp_path, worlds):
    overrides = {"limits.duty_cycle": 0.02}
    with backbench.open_bench(backend="sim", out=tmp_path / "run", overrides=overrides) as bench:
        (world,) = worlds
        bench.sound()
        first_s = world.on_air_s
        plan = solve(bench.sound())
        sounded_s = world.now_s
        assert sounded_s > 0.8 * first_s / 0.02
        assert bench.play(plan).table.needs_met.all()
        assert world.now_s - sounded_s < 1
    assert world.on_air_s / world.now_s < 0.0205


def test_playing_first_sounds_by_itself(bench):
    table = bench.play(Slot(0, 0.5, 0.35, [0.1, 0.1])).table
    assert table.sounding_j[0] > 0 and table.forward_gain_db.notna().all()


@pytest.mark.parametrize(
    ("slots", "frames", "words"),
    [
        ([Slot(0, 1.0, 0.35, [1.0, 0])], None, "over antenna_peak_w"),
        ([Slot(0, 1.0, 0.3, [0.1, 0])], None, "must be one of"),
        ([Slot(0, 0.7, 0.35, [0.1, 0]), Slot(1, 0.7, 0.35, [0.1, 0])], None, "1.4 of the frame"),
        ([Slot(5, 1.0, 0.35, [0.1, 0])], None, "tags 0 to 2"),
        ([Slot(0, 1.0, 0.35, [0.1])], None, "2 antennas"),
        ([Slot(0, 1.0, 0.35, [0.1, 0], [1.0])], None, "rx_beam needs 2"),
        ([Slot(0, 1.0, 0.35, [0.1, 0])], 1000, "frames"),
        ([], None, "nothing to play"),
        ("plan", None, "Slot"),
    ],
)
def test_bad_slots_are_refused_before_anything_is_sent(bench, worlds, slots, frames, words):
    problem = bench.sound()
    before_j = worlds[0].radiated_j
    with pytest.raises(backbench.InputError, match=words):
        bench.play(slots, frames=frames)
    assert worlds[0].radiated_j == before_j
    assert bench.play(solve(problem)).round == 0


def test_an_interrupt_leaves_the_radio_silent_and_the_bench_usable(bench, worlds, monkeypatch):
    plan = solve(bench.sound())

    def interrupted(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(SimRadio, "capture", interrupted)
        bench.play(plan)
    assert not worlds[0].is_transmitting
    assert bench.play(plan).table.air_j[0] == pytest.approx(worlds[0].radiated_j, rel=0.03)


def test_a_lost_tag_is_named(tmp_path):
    blocked = {"sim.events": [{"tag": 2, "blockage_db": 80}]}
    with (
        pytest.raises(InfeasibleError, match="tag 2: no sync"),
        backbench.open_bench(backend="sim", out=tmp_path / "run", overrides=blocked) as bench,
    ):
        bench.sound()
    assert backbench.open_run(tmp_path / "run").outcome == "failed"
    with pytest.raises(backbench.BenchError, match="closed"):
        bench.sound()


def test_a_bench_may_pass_from_thread_to_thread(tmp_path):
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        bench = first.submit(backbench.open_bench, backend="sim", out=tmp_path / "run").result()
        assert second.submit(lambda: bench.play(solve(bench.sound()))).result().status == "ok"
    bench.close()
    assert backbench.open_run(tmp_path / "run").outcome == "done"


def test_a_bench_that_is_dropped_closes_itself(tmp_path):
    backbench.open_bench(backend="sim", out=tmp_path / "run")
    gc.collect()
    assert backbench.open_run(tmp_path / "run").outcome == "done"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "say where the bench is"),
        ({"backend": "simulator"}, "say where the bench is"),
        ({"backend": "sim", "overrides": {"plan.margin": 2}}, "did you mean margin_db"),
        ({"backend": "sim", "overrides": "seed=1"}, "give a dict"),
        ({"resume": True}, "name the folder"),
    ],
)
def test_bad_arguments_raise_our_own_error(arguments, words):
    with pytest.raises(backbench.InputError, match=words):
        backbench.run(**arguments)


def test_importing_the_package_loads_no_heavy_library():
    code = "import backbench, sys; print({'numpy', 'pandas', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
