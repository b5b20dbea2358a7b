"""Bits per joule, the shares beside it and paired differences, from rounds whose books are known."""

import json
import re
import sqlite3
from contextlib import closing, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from scipy import stats

from backbench.controller.air.books import Books
from backbench.controller.bench.backend import open_bench
from backbench.controller.loop import loop
from backbench.controller.store.records import Round, TagRound
from backbench.controller.sweep import plots, rounds
from backbench.controller.sweep.means import _levelled, _sample
from backbench.controller.sweep.plots import plot_figure
from backbench.controller.sweep.store import SweepReader
from backbench.drivers.sim.channels import Room
from tests.controller.sweep.support import SMALL, table

STUDY = "config: pluto-1x1\nbackend: sim\nmethods: [joint, equal-time]\nseeds: 3\nrounds: 4\n"


class ScriptedLoop:
    """Two good rounds, an infeasible and an invalid one. `equal-time` starves its second tag."""

    def __init__(self, _bench, config):
        self.seed, self.starves = config.seed, config.plan.method == "equal-time"

    def run_round(self, index):
        status = ("ok", "ok", "infeasible", "invalid")[index]
        books = {"round": index, "time_s": 0.0, "status": status, "air_j": 0.009 * (1 + self.seed)}
        if status != "ok":
            return Round(**books, tags=tuple(TagRound(round=index, tag=tag) for tag in (1, 2)))
        tags = tuple(
            TagRound(
                round=index,
                tag=tag,
                delivered_bits=1000 + 500 * self.starves,
                harvested_j_measured=harvested_j,
                consumed_j=1.0,
                energy_met=harvested_j > 1,
                needs_met=harvested_j > 1,
            )
            for tag, harvested_j in ((1, 1.5), (2, 0.9 if self.starves else 1.1))
        )
        return Round(**books, tags_j=0.002 * (1 + self.seed), efficiency_measured=100.0, tags=tags)


@pytest.fixture
def scripted(sweep, monkeypatch):
    monkeypatch.setattr(rounds, "Loop", ScriptedLoop)
    monkeypatch.setattr(rounds, "open_bench", lambda *_: nullcontext())
    return sweep


def compared(column="mean", out="out"):
    rows = table(out, "comparison.csv")
    return {(row["method"], row["metric"]): float(row[column]) for row in rows if row[column]}


def test_a_points_figure_is_all_its_bits_over_all_its_joules(scripted):
    scripted(STUDY)
    means, spent_j = compared(), 0.04 * (1 + 2 + 3)
    assert means["joint", "bits_per_j"] == pytest.approx(3 * 4000 / spent_j)
    assert compared("difference")["equal-time", "bits_per_j"] == pytest.approx(3 * 2000 / spent_j)
    assert [means["joint", name] for name in ("fed", "needs_met")] == [0.5, 0.5]
    assert [means["equal-time", name] for name in ("fed", "needs_met")] == [0.25, 0.25]
    assert [means["equal-time", name] for name in ("surplus", "least_surplus")] == pytest.approx([0.2, -0.1])


def test_the_summary_leads_with_bits_and_shows_what_a_gain_cost(scripted):
    shown = scripted(STUDY).out
    header, _, starving = (re.split(r" {2,}", line.strip()) for line in shown.split("\n")[1:4])
    assert header[:4] == ["method", "delivered kbit/J", "bit/Hz/J", "starved as 0"]
    assert header[4:] == ["fed", "needs met", "surplus", "poorest tag"]
    assert starving[1].startswith("75 +- ") and starving[2].startswith("66.67 +- ")
    assert starving[3:] == ["0 +- 0", "25.0%", "25.0%", "20.0%", "-10.0%"]
    assert "difference from joint" in shown and "+25 +- " in shown and "-20.0 +- 0.0%" in shown
    assert "powers are nominal" in shown and "study.bits_per_j.png, study.png" in shown


def test_a_plot_of_a_headline_shows_the_tags_that_went_unfed(scripted, monkeypatch):
    pages = []
    monkeypatch.setattr(plots, "save_figure", lambda page, _: pages.append(page))
    scripted(STUDY)
    with SweepReader(Path("out")) as stored:
        for name in ("bits_per_j", "efficiency"):
            plot_figure(stored, replace(stored.figures()[0], show=name))
    for page in pages:
        _, infeasible, unfed = page.axes
        assert [line.get_ydata()[0] for line in infeasible.lines] == pytest.approx([100 / 3] * 2)
        assert [line.get_ydata()[0] for line in unfed.lines] == [50, 75]
    assert len(pages) == 2 and "add their joules" in pages[0].get_supxlabel()


def test_methods_that_take_turns_keep_to_the_duty_cycle_together(sweep, monkeypatch):
    """The simulator stands in for the hardware, so that the rests take no time."""
    bursts = []

    @contextmanager
    def open_simulated(config, _backend):
        with open_bench(config, "sim") as bench:
            yield replace(bench, start_round=lambda _: None)

    def add(books, start_s, duration_s, *others):
        bursts.append((start_s, duration_s))
        book(books, start_s, duration_s, *others)

    book = Books.add
    monkeypatch.setattr(Books, "add", add)
    monkeypatch.setattr(rounds, "open_bench", open_simulated)
    monkeypatch.setattr(rounds, "reserve_bench", lambda *_: nullcontext())
    sweep(
        "config: pluto-1x1\nbackend: hardware\nmethods: [joint, equal-time, equal-power]\n"
        "seeds: 1\nrounds: 2\nvary: {limits.duty_cycle: [10%]}\n"
        "set: {tags: 1, tags.0.port: unused, radio.uri: 'ip:127.0.0.1', air.longest_round_s: 0.01,\n"
        "  tags.0.sim.position_m: [0.7, 0], air.frame_s: 0.04}"
    )
    assert {row["rounds_ok"] for row in table("out")} == {"2"}
    starts_s, durations_s = np.array(bursts).T
    after_rests = np.flatnonzero(np.diff(starts_s) > 2 * durations_s[:-1] + 0.05)
    shares = np.cumsum(durations_s)[after_rests] / (starts_s[after_rests + 1] - starts_s[0])
    assert len(shares) >= 5 and shares[-1] > 0.07 and shares.max() <= 0.101


def test_a_gain_from_recycling_that_never_arrives_shows_in_the_poorest_tag(sweep, monkeypatch):
    """The placebo: tags 5 cm apart are sounded as they are, but exchange nothing in the data frame."""
    study = (
        "backend: sim\nmethods: [no-recycling, joint]\nseeds: 2\nrounds: 1\n"
        "set: {tags: 2, tags.0.sim.position_m: [0.8, 0], tags.1.sim.position_m: [0.8, 0.05],\n"
        "  plan.margin_db: 1, air.frame_s: 0.05}"
    )
    play, at = loop.play, Room.at

    def cut(room, times_s):
        channels = at(room, times_s)
        return replace(channels, tag_to_tag=0 * channels.tag_to_tag)

    def play_cut(*arguments):
        with patch.object(Room, "at", cut):
            return play(*arguments)

    sweep(study, out="real")
    monkeypatch.setattr(loop, "play", play_cut)
    sweep(study)
    real, placebo = compared("difference", "real"), compared("difference")
    assert placebo["joint", "efficiency"] == pytest.approx(real["joint", "efficiency"], rel=0.2)
    assert placebo["joint", "efficiency"] > 0
    assert placebo["joint", "least_surplus"] < real["joint", "least_surplus"] - 0.02


def test_the_interval_of_a_ratio_of_sums_covers_the_truth():
    rng, covered = np.random.default_rng(0), 0
    for _ in range(400):
        spent_j, bits = rng.uniform(1, 3, 20), rng.normal(100, 10, 20)
        sample = _sample(_levelled(list(zip(bits / spent_j, spent_j, strict=True))))
        covered += abs(sample.mean - 50) < sample.half_width
    assert 0.92 < covered / 400 < 0.98


def test_draws_of_format_1_show_what_they_have(scripted, cli):
    scripted(STUDY)
    with closing(sqlite3.connect("out/sweep.sqlite")) as database, database:
        database.execute("UPDATE results SET metrics = ?", [json.dumps({"efficiency": 90, "needs_met": 1})])
        database.execute("PRAGMA user_version = 1")
    shown = cli("sweep", "--out", "out", "--plot-only").out
    assert "bit/J" not in shown and "6 draws are of format 1" in shown
    assert {metric for _, metric in compared()} == {"efficiency", "needs_met"}
    assert compared()["joint", "efficiency"] == pytest.approx(60)


def test_the_model_prints_paired_differences_and_the_margin_as_a_surplus(sweep):
    shown = sweep(SMALL).out
    rows = [row for row in table("out") if row["plan.margin_db"] == "1"]
    joint, other = (np.array([float(row["efficiency"]) for row in rows[start::2]]) for start in (0, 1))
    low, high = stats.ttest_rel(other, joint).confidence_interval()
    assert f"{float(f'{(low + high) / 2:.4g}'):+g} +- {float(f'{(high - low) / 2:.2g}'):g}" in shown
    # In the linear part of its curve, a tag with 1 dB to spare harvests 26% more than it was planned to.
    assert float(rows[0]["surplus"]) >= 10**0.1 - 1 - 1e-4 and "energy surplus in the model" in shown


def test_a_sweep_keeps_a_table_or_plot_that_is_no_longer_its_own(sweep, cli):
    sweep(SMALL)
    sweep(SMALL)
    Path("out/mine.png").write_bytes(b"photo")
    assert "mine.png" in sweep(f"{SMALL}figures: {{mine: {{}}}}", code=2).err
    annotated = Path("out/results.csv").read_text().replace("\n", ",my notes\n", 1)
    Path("out/results.csv").write_text(annotated)
    assert "--force" in sweep(SMALL, code=2).err and cli("sweep", "--out", "out", "--plot-only").code == 2
    assert Path("out/results.csv").read_text() == annotated
    sweep(SMALL, "--force")
    assert "my notes" not in Path("out/results.csv").read_text()
