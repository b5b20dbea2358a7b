import json
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest

from backbench.common.errors import InputError
from backbench.solver import Problem, load_problem, solve
from backbench.solver.problem_file import load_plan

DATA = Path(__file__).parent / "data"


@pytest.fixture
def edited(example, tmp_path):
    def write(**changes):
        path = tmp_path / "problem.json"
        content = json.loads(example.read_text()) | changes
        path.write_text(json.dumps({k: v for k, v in content.items() if v is not ...}, indent=1))
        return path

    return write


@pytest.fixture
def policy(tmp_path, monkeypatch):
    """Write a policy, whose body may use `problem` and `Slot`, into the current folder."""
    monkeypatch.chdir(tmp_path)

    def write(body):
        Path("mine.py").write_text(f"from backbench.solver import Slot\ndef plan(problem):\n    {body}\n")
        return "mine:plan"

    yield write
    sys.modules.pop("mine", None)


def test_json_output_is_the_plan_alone(cli, example):
    outcome = cli("solve", example, "--json", "--certify", "--time-limit", 200)
    plan = json.loads(outcome.out)
    assert outcome.code == 0
    assert plan["upper_bound"] == pytest.approx(plan["energy_efficiency"] * (1 + plan["gap"]))
    assert 0 <= plan["gap"] <= 0.01
    assert "certifying" in outcome.err


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("noise_w", float("nan")),
        ("noise_w", 0),
        ("noise_w", ...),
        ("noise_w", True),
        ("noise", 1e-10),
        ("energy_budget_j", float("inf")),
        ("backscatter_power_w", -1e-4),
        ("standby_power_w", [1e-5, 1e-5]),
        ("min_rate", "fast"),
        ("h_forward", [[1, 2], [3, 4]]),
        ("h_forward", []),
        ("h_forward", [[[1, 0]]] * 65),
        ("h_backward", [[[1, 0]], [[1, 0]]]),
        ("h_backward", [[[1, 0]], [[1, 0]], [[float("nan"), 0]]]),
        ("h_tag_to_tag", [[[1, 0]], [[1, 0], [1, 0]]]),
        ("h_tag_to_tag", None),
        ("eh_efficiency", 45),
        ("eh_sensitivity_w", 1),
        ("antenna_peak_w", -1),
        ("rc_levels", [0.5, 1.5]),
        ("rc_levels", []),
        ("recycling", "sumed"),
        ("leakage_limit_w", 1e-3),
        ("harvesters", {"model": "table", "input_dbm": [0, 1], "output_dbm": [-3, -4]}),
        ("format", "backbench-problem/3"),
    ],
)
def test_a_bad_key_gives_exit_2_and_is_named(cli, edited, key, value):
    outcome = cli("solve", edited(**{key: value}), "--json")
    assert (outcome.code, outcome.out) == (2, "")
    assert "problem.json" in outcome.err
    assert f" {key}" in outcome.err


@pytest.mark.parametrize("text", ["", "{", "[]", "[" * 100_000, '{"noise_w": 1, "noise_w": 2}'], ids=len)
def test_a_file_that_is_no_problem_gives_exit_2(cli, tmp_path, text):
    (path := tmp_path / "broken.json").write_text(text)
    outcome = cli("solve", path)
    assert outcome.code == 2
    assert "broken.json" in outcome.err


@pytest.mark.parametrize(
    "option", [("--method", "jiont"), ("--gap", 0), ("--time-limit", "nan"), ("--paper-start", -1)]
)
def test_a_bad_option_gives_exit_2(cli, example, option):
    assert cli("solve", example, *option).code == 2


@pytest.mark.parametrize("key", ["h_forward", "h_backward"])
def test_a_zero_channel_gives_exit_3_unless_the_tag_may_be_left_out(cli, example, edited, key):
    channel = json.loads(example.read_text())[key]
    channel[1] = [[0, 0], [0, 0]]
    path = edited(**{key: channel}, tag_names=["a", "b", "c"])
    outcome = cli("solve", path, "--json")
    assert outcome.code == 3
    assert json.loads(outcome.out).items() >= {"feasible": False, "proved": True, "tag": 1}.items()
    assert f"tag b has a zero channel in {key}" in outcome.err
    assert "not served: tag b" in cli("solve", path, "--serve", "most").out


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_on_windows_read_the_same(example, tmp_path, encoding):
    (path := tmp_path / "p.json").write_text(example.read_text(), encoding=encoding, newline="\r\n")
    assert load_problem(path) == load_problem(example)


def test_version_1_files_still_read():
    problem, plan = load_problem(DATA / "problem-v1.json"), load_plan(DATA / "plan-v1.json")
    assert Problem.from_dict(json.loads(json.dumps(problem.to_dict()))) == problem
    assert solve(problem, warm_start=plan).energy_efficiency == pytest.approx(210.73, rel=1e-3)


def test_the_example_policy_runs(cli, example, monkeypatch):
    monkeypatch.chdir(example.parent)
    plan = json.loads(cli("solve", example, "--method", "round_robin:plan", "--json").out)
    assert [(slot["duration"], slot["rc"]) for slot in plan["slots"]] == [(1 / 3, 0.1)] * 3
    assert 0 < plan["energy_efficiency"] < solve(load_problem(example)).energy_efficiency


@pytest.mark.parametrize(
    ("body", "code", "text"),
    [
        ("return [Slot(tag, 0.3, 0.1, [1, 0]) for tag in range(3)]", 2, "over antenna_peak_w"),
        (
            "problem.__dict__['antenna_peak_w'] = None; return [Slot(0, 0.1, 0.1, [1, 0])]",
            2,
            "antenna_peak_w",
        ),
        ("return [Slot(tag, 0.5, 0.1, [0.1, 0]) for tag in range(3)]", 2, "of the frame"),
        ("return [Slot(0, 0.3, 1.5, [0.1, 0])]", 2, "RC"),
        ("return [Slot(0, -0.3, 0.5, [0.1, 0])]", 2, "lasts"),
        ("return [Slot(0, 0.3, 0.5, [float('nan'), 0])]", 2, "tx_beam"),
        ("return [Slot(0, 0.3, 0.5, [0.1])]", 2, "tx_beam"),
        ("return [Slot(0, 0.3, 0.5, [0.1, 0])] * 2", 2, "at most once"),
        ("print('thinking')", 2, "must return"),
        ("return 1 / 0", 2, "mine.py:3"),
        ("return [Slot(tag, 0.3, 0.1, [0.01, 0]) for tag in range(3)]", 3, "energy"),
    ],
)
def test_a_faulty_policy_is_refused(cli, example, policy, body, code, text):
    outcome = cli("solve", example, "--method", policy(body))
    assert (outcome.code, outcome.out) == (code, "")
    assert text in outcome.err


def test_a_function_serves_as_a_policy_and_meets_the_same_limits(example):
    problem = load_problem(example)
    wanted = solve(problem, "equal-time")

    def scaled(problem, factor=1):
        return [replace(slot, tx_beam=slot.tx_beam * factor) for slot in wanted.slots]

    plan = solve(problem, scaled, certify=True, gap=0.5)
    assert plan.method.endswith("test_command:scaled")
    assert plan.upper_bound > plan.energy_efficiency == pytest.approx(wanted.energy_efficiency)
    with pytest.raises(InputError, match="over antenna_peak_w"):
        solve(problem, partial(scaled, factor=100))
    with pytest.raises(InputError, match="needs a flat list of complex numbers, got 2 x 1"):
        solve(problem, lambda _: [replace(slot, tx_beam=slot.tx_beam[:, None]) for slot in wanted.slots])


def test_what_is_not_loaded_yet_points_to_its_loader(example):
    with pytest.raises(InputError, match="load_problem"):
        solve(str(example))
    with pytest.raises(InputError, match="from_dict"):
        solve(load_problem(example), warm_start={"format": "backbench-plan/1"})


@pytest.mark.parametrize(
    ("method", "hint"),
    [("mine.py:go", "here mine:go"), ("./lab/mine.py:go", "here lab.mine:go"), ("/a b.py:go", "such as")],
)
def test_a_policy_named_by_its_file_is_told_its_module(cli, example, method, hint):
    outcome = cli("solve", example, "--method", method)
    assert outcome.code == 2 and hint in outcome.err


@pytest.mark.parametrize(
    ("options", "note"),
    [
        (("--time-limit", 5), "without --certify"),
        (("--paper-start", "joint"), "without --method paper"),
        (("--certify", "--gap", 5), "for 5%, write 0.05"),
    ],
)
def test_an_option_that_does_not_do_what_it_seems_to_is_noted(cli, example, options, note):
    outcome = cli("solve", example, "--json", *options)
    assert note in outcome.err and json.loads(outcome.out)["method"] == "joint"
    assert cli("solve", example).err == ""
