import json
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import pytest

from backbench.controller.sweep import runner, view
from backbench.controller.sweep.points import points
from backbench.controller.sweep.study import load_study
from tests.controller.sweep.support import SMALL, table


def expanded(text, path=Path("study.yaml")):
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return list(points(load_study(path)))


def config_of(point):
    return json.loads(point.setup_json)["config"]


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ("[2, 0.5, 1e-3]", [2, 0.5, 0.001]),
        ("{from: 0, to: 0.3, step: 0.1}", [0, 0.1, 0.2, 0.3]),
        ("{from: 3, to: 0, step: -2}", [3, 1]),
        ("{from: 1, to: 2, count: 3}", [1, 1.5, 2]),
        ("{from: 1e-2, to: 1, count: 3, log: true}", [0.01, 0.1, 1]),
    ],
)
def test_lists_and_ranges_reach_the_config(values, expected):
    found = expanded(f"vary:\n  plan.margin_db: {values}")
    assert [point.labels for point in found] == [[value] for value in expected]
    assert [config_of(point)["plan"]["margin_db"] for point in found] == expected


def test_axes_multiply_and_linked_keys_move_together():
    found = expanded("vary:\n  radio.tx_antennas + radio.rx_antennas: [1, 2]\n  tags: [1, 4]")
    sizes = [
        (c["radio"]["tx_antennas"], c["radio"]["rx_antennas"], len(c["tags"])) for c in map(config_of, found)
    ]
    assert sizes == [(1, 1, 1), (1, 1, 4), (2, 2, 1), (2, 2, 4)]


def test_a_named_case_changes_only_the_keys_that_it_names():
    usual, careful = expanded("vary:\n  care:\n    usual:\n    careful: {plan: {margin_db: 4}}")
    assert (usual.labels, careful.labels) == (["usual"], ["careful"])
    assert config_of(careful)["plan"] == config_of(usual)["plan"] | {"margin_db": 4}


def test_a_config_is_found_beside_its_study(cli):
    Path("lab").mkdir()
    assert cli("init", "pluto-1x1", "--out", "lab/bench.yaml").code == 0
    (point,) = expanded("config: bench.yaml", Path("lab/study.yaml"))
    assert config_of(point)["radio"]["tx_antennas"] == 1


@pytest.mark.parametrize(
    "saved",
    [SMALL.encode("utf-8-sig"), SMALL.encode("utf-16"), SMALL.replace("\n", "\r\n").encode()],
    ids=["bom", "utf-16", "crlf"],
)
def test_a_study_reads_the_same_however_it_was_saved(saved):
    assert expanded(saved) == expanded(SMALL)


@pytest.mark.parametrize(
    ("text", "fragments"),
    [
        ("", ["not a study"]),
        ("radio: {board: pluto}", ["not a study"]),
        ("seeds: 2\nvary: [", ["study.yaml", "2"]),
        ("seeds: 2\nmethod: [joint]", ["study.yaml:2", "methods"]),
        ("format: backbench-study/2", ["study.yaml:1", "backbench-study/1"]),
        ("config: pluto-2x3", ["study.yaml:1", "pluto-2x2"]),
        ("methods: [jiont]", ["study.yaml:1", "joint"]),
        ("methods: [joint, joint]", ["twice"]),
        ("methods: ['nowhere:plan']", ["nowhere", "cannot be loaded"]),
        ("seeds: 0", ["study.yaml:1", "a count"]),
        ("seeds: [1, 1]", ["twice"]),
        ("show: goodput_bps", ["sim or hardware"]),
        ("vary:\n  plan.margin: [1]", ["study.yaml:2", "margin_db"]),
        ("vary:\n  plan.margin_db: 1", ["study.yaml:2", "needs a list"]),
        ("vary:\n  plan.margin_db: [0,5, 1,5]", ["decimals with a point"]),
        ("vary:\n  plan.margin_db: {from: 0, to: 1, step: -1}", ["study.yaml:2", "step"]),
        ("vary:\n  plan.margin_db: {from: 0, to: 1, count: 3, log: true}", ["above 0"]),
        ("vary:\n  tags:\n    - 2\n    - 9999", ["study.yaml:4", "at tags = 9999"]),
        ("vary:\n  plan.method: [joint]", ["`methods`"]),
        ("vary:\n  tags: [1]\n  size: {big: {tags: 4}}", ["varies this key too"]),
        ("backend: sim\nvary:\n  model.noise_dbm: [-90]", ["only the backend `model`"]),
        ("backend: hardware", ["uri"]),
        ("figures:\n  ../up: {}", ["file name"]),
        ("seeds: 1000000\nmethods: [joint, paper]", ["2,000,000 draws"]),
    ],
)
def test_a_bad_study_is_refused_before_anything_is_written(sweep, text, fragments):
    error = sweep(text, code=2).err
    assert all(fragment in error for fragment in fragments), error
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("options", "fragment"),
    [
        (["--set", "plan.margin_db=3"], "varies this key"),
        (["--backend", "sim", "--set", "model.noise_dbm=-90"], "only the backend `model`"),
        (["--set", "margin"], "KEY=VALUE"),
        (["--scheduler", " "], "needs an address"),
        (["--scheduler", " ", "--workers", 2], "leave out --workers"),
    ],
)
def test_bad_options_are_refused(sweep, options, fragment):
    assert fragment in sweep(SMALL, *options, code=2).err
    assert not Path("out").exists()


def test_check_counts_and_runs_nothing(sweep):
    assert sweep(SMALL, "--check").out == "study: 2 points, 12 draws\n"
    assert not Path("out").exists()


def test_a_printed_study_is_the_shipped_one(cli):
    Path("example.yaml").write_text(cli("sweep", "example", "--print").out)
    assert cli("sweep", "example.yaml", "--check") == cli("sweep", "example", "--check")
    assert "example" in cli("sweep", "exampel").err


def test_a_sweep_replaces_no_file_of_the_users(sweep):
    Path("out").mkdir()
    Path("out/results.csv").write_text("mine")
    assert "results.csv" in sweep(SMALL, code=2).err
    assert Path("out/results.csv").read_text() == "mine"


def test_the_name_of_a_case_stays_text_in_a_spreadsheet(sweep):
    sweep("config: pluto-1x1\nseeds: 1\nvary:\n  case: {'=1+1': {tags: 1}}")
    assert table("out")[0]["case"] == "'=1+1"


@pytest.mark.parametrize(
    ("axis", "labels"),
    [
        ("tag_defaults.backscatter_power_w: [10 uW, 0.02 mW, -10 dBm]", [10e-6, 20e-6, 100e-6]),
        ("radio.frequency_hz: {from: 868 MHz, to: 0.87 GHz, step: 2 MHz}", [868e6, 870e6]),
        ("model.budget_dbm: {from: 10 mW, to: 20 dBm, step: 5 dB}", [10, 15, 20]),
        ("tag_defaults.harvester.efficiency: [40%, 0.5]", [0.4, 0.5]),
    ],
)
def test_quantities_on_an_axis_become_numbers_in_the_keys_unit(axis, labels):
    Path("study.yaml").write_text(f"vary:\n  {axis}\n")
    assert [point.labels[0] for point in points(load_study(Path("study.yaml")))] == pytest.approx(labels)


@pytest.mark.parametrize(
    ("block", "cause"),
    [
        ("vary: {model.budget_dbm: {from: 1 mW, to: 9 mW, step: 2 mW}}", "such as 3 dB"),
        ("vary: {tags.0.standby_power_w: {from: -30 dBm, to: -20 dBm, step: 5 dBm}}", "log: true"),
        ("vary: {tags.0.standby_power_w: [1 uW, 1e-6]}", "twice"),
        ("set:\n  limits.eirp_dbm:\n", "blank"),
    ],
)
def test_a_quantity_that_could_be_misread_is_refused(sweep, block, cause):
    assert cause in sweep(block, "--check", code=2).err


def test_a_long_check_shows_its_progress(sweep, monkeypatch):
    monkeypatch.setattr(runner, "_POINTS_IN_A_MOMENT", 1)
    monkeypatch.setattr(view, "time", SimpleNamespace(monotonic=count(step=2).__next__))
    assert "1 of 2 points checked" in sweep(SMALL, "--check").err
