import json
import shutil
from pathlib import Path

import pytest

from backbench.controller.sweep.recycling import figure, frames
from backbench.controller.sweep.recycling.log import read_log

STORED = Path(__file__).parents[3] / "fixtures/recycling/version_1.jsonl"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_figure(monkeypatch):
    monkeypatch.setattr(figure, "save", lambda *_: [])


def after_frames(monkeypatch, count, action):
    measure, calls = frames.measure, []

    def counted(*arguments):
        calls.append(None)
        if len(calls) == count + 1:
            action()
        return measure(*arguments)

    monkeypatch.setattr(frames, "measure", counted)


def test_the_stored_readings_give_the_same_results(cli):
    result = cli("recycling", "--backend=sim", "--json")
    assert result.code == 0 and "100%" in result.err
    found = json.loads(result.out)
    assert [(pair["source"], pair["listener"]) for pair in found["pairs"]] == [(1, 2), (2, 1)]
    assert all(0 < 5 * pair["ci95_w"] < pair["recycled_w"] for pair in found["pairs"])
    (folder,) = Path("runs").iterdir()
    assert {path.name for path in folder.iterdir()} == {"readings.jsonl", "recycling.pdf", "recycling.png"}
    assert json.loads(cli("recycling", "--from", folder, "--json").out) == found
    again = cli("recycling", "--backend=sim", "--out", folder, "--force")
    assert again.code == 2 and "holds readings already" in again.err


def test_an_interrupt_keeps_and_shows_what_was_read(cli, monkeypatch, no_figure):
    def interrupt():
        raise KeyboardInterrupt

    after_frames(monkeypatch, 2, interrupt)
    result = cli("recycling", "--backend=sim", "--out=mine")
    assert result.code == 130 and "interrupted" in result.out and "not reached: 2>1" in result.out
    assert cli("recycling", "--from=mine").out == result.out


def test_the_first_format_reads_even_if_cut_short_and_saved_by_windows(cli, no_figure):
    Path("cut.jsonl").write_bytes(STORED.read_text()[:-20].replace("\n", "\r\n").encode("utf-16"))
    found = json.loads(cli("recycling", "--from=cut.jsonl", "--json").out)
    frames_w = []
    for line in map(json.loads, STORED.read_text().splitlines()):
        if line.get("arm") == "answer":
            signed = zip(line["order"], line["harvested_w"], strict=True)
            frames_w.append(sum(one_w if letter == "A" else -one_w for letter, one_w in signed) / 8)
    (pair,) = found["pairs"]
    assert pair["recycled_w"] == pytest.approx(sum(frames_w) / len(frames_w), rel=1e-6)
    assert found["ending"] is None


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("recycling/1", "recycling/2", "this version reads backbench-recycling/1"),
        ("backbench-recycling", "other", "this is not a readings.jsonl"),
        ('"order": "', '"order": "A', "x.jsonl:4: this line is damaged: order"),
        ('"kind": "beam", "beam": 0', '"kind": "beam", "beam": 7', "x.jsonl:3: no earlier line announces"),
    ],
)
def test_a_damaged_file(cli, old, new, message):
    Path("x.jsonl").write_text(STORED.read_text().replace(old, new))
    result = cli("recycling", "--from=x.jsonl")
    assert result.code == 2 and message in result.err


def test_the_figure_shows_the_results_and_spares_other_files(cli):
    tally = read_log(STORED)
    (pair,) = tally.measured
    _, changes, shams = figure.draw(tally).axes
    for axes, series in ((changes, pair.answer), (shams, pair.sham)):
        (low, _), (high, _) = axes.collections[0].get_segments()[0]
        assert (low + high) / 2e6 == pytest.approx(series.change_w)
        assert (high - low) / 2e6 == pytest.approx(series.ci95_w)
    shutil.copy(STORED, "readings.jsonl")
    Path("recycling.png").write_text("mine")
    assert "--force" in cli("recycling", "--from=.").err and Path("recycling.png").read_text() == "mine"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--backend=sim", "--set=tags=1"], "needs a source and a listener"),
        (["--backend=sim", "--source=9"], "--source 9: no tag has this id; use 1, 2"),
        (["--backend=sim", "--time-limit-s=0"], "--time-limit-s: needs a number"),
        (["--backend=hardware"], "radio.uri"),
        (["--from=x", "--seed=0"], "--from measures nothing"),
        ([], "say where the bench is"),
    ],
)
def test_bad_input_leaves_nothing_behind(cli, arguments, message):
    result = cli("recycling", *arguments)
    assert result.code == 2 and message in result.err and not list(Path().iterdir())


def test_a_bench_without_a_usable_pair_is_a_fault(cli):
    result = cli("recycling", "--backend=sim", "--set=tag_defaults.sim.harvester_scale=0", "--json")
    assert result.code == 1 and "no pair could be measured (listener unpowered)" in result.err
    assert [pair["recycled_w"] for pair in json.loads(result.out)["pairs"]] == [None, None]


def test_on_hardware_a_fault_mutes_the_radio_and_keeps_the_readings(
    cli, emulated_bench, monkeypatch, no_figure
):
    bench = emulated_bench("recycling")
    after_frames(monkeypatch, 4, lambda: bench.emulator.inject("tag-unplug,tag=2"))
    result = cli("recycling", bench.path, "--backend=hardware", "--source=1", "--json")
    assert result.code == 1 and "tag 2" in result.err and bench.emulator.status()["muted"]
    found = json.loads(result.out)
    (pair,) = found["pairs"]
    assert found["ending"] == "failed" and pair["recycled_w"] > 5 * pair["ci95_w"]
    assert pair["recycled_w"] == pytest.approx(pair["predicted_w"], rel=0.3)
