import json
from pathlib import Path

import pytest

import backbench
from backbench.controller.cli.view import summary_lines
from backbench.controller.results import books
from backbench.controller.results.summary import summarise, verdict
from backbench.controller.store import RunReader
from backbench.controller.store.records import Connected, TagRound
from tests.controller.results.made_up_runs import (
    config_of,
    good_round,
    infeasible_round,
    starved_round,
    writing,
)
from tests.controller.stored_runs import sql

OLD_RUN = Path(__file__).parents[2] / "fixtures/runs/version_1"
CONFIG = config_of(2, names=["<b>$x$"])


def shown(folder):
    with RunReader(folder) as stored:
        summary = summarise(stored)
        text = "\n".join(summary_lines(summary, stored.config))
    return json.loads(json.dumps(summary.to_dict(), allow_nan=False)), text


@pytest.fixture
def summary_of(tmp_path):
    def write(*records):
        with writing(tmp_path, CONFIG) as store:
            for record in records:
                store.consume(record)
        return shown(tmp_path)

    return write


def test_the_headline_is_all_bits_over_all_joules(summary_of):
    data, text = summary_of(good_round(CONFIG, 0), infeasible_round(CONFIG, 1), starved_round(CONFIG, 2))
    assert data["bits_per_j"] == pytest.approx(4000 / 10e-3)
    assert (data["fed_share"], data["needs_met_share"]) == (3 / 6, 3 / 6)
    assert [tag["surplus"] for tag in data["tags"]] == pytest.approx([3.5 / 4 - 1, 0.25])
    assert "400 kbit/J, with 50.0% of tag-rounds fed; powers are nominal" in text.splitlines()[1]
    assert "10.0 mJ: sounding 40.0%, data 50.0%, uncaptured data 8.0%, tags 2.0%" in text
    assert "least for tag 1 (<b>$x$), -12.5%" in text and text.isascii()


def test_a_resumes_bring_up_is_counted(summary_of):
    resumed = Connected(first_round=1, versions={}, radio={}, boards=[], warnings=[], air_j=2e-3, air_s=0.1)
    data, _ = summary_of(good_round(CONFIG, 0), resumed, good_round(CONFIG, 1))
    assert (data["bits_per_j"], data["bring_up_j"]) == pytest.approx((4000 / 10e-3, 2e-3))


def test_starving_a_tag_cannot_raise_the_papers_figure(summary_of):
    data, text = summary_of(good_round(CONFIG, 0), starved_round(CONFIG, 1, efficiency_measured=9000.0))
    assert (data["efficiency_fed"], data["efficiency_measured"]) == (500, 5000)
    assert "500.0 bit/Hz/J, scoring 0 for 1 round that starved a tag" in text


def test_an_old_run_shows_what_it_has():
    data, text = shown(OLD_RUN)
    assert data["bits_per_j"] is data["air_j"] is data["delivered_bits"] is None
    assert data["efficiency_fed"] == pytest.approx(data["efficiency_measured"])
    assert "not counted in this older run" in text and "kbit/J" not in text and "bit/Hz/J" in text


def test_old_rounds_meet_needs_only_with_packets_and_stay_out_of_the_books(summary_of, tmp_path):
    summary_of(good_round(CONFIG, 0, {"packets_good": 0}), good_round(CONFIG, 1))
    sql(tmp_path, "UPDATE tag_rounds SET needs_met = NULL, delivered_bits = NULL WHERE round = 0")
    sql(
        tmp_path,
        "UPDATE rounds SET air_j = NULL, data_j = NULL, unheard_j = NULL, tags_j = NULL WHERE round = 0",
    )
    data, text = shown(tmp_path)
    assert (data["needs_met_share"], data["sounding_j"]) == (0.75, 1e-3)
    assert "500 kbit/J in the 1 round that counted them" in text


def test_a_tag_that_delivers_nothing_has_not_met_its_needs(cli, test_data, tmp_path):
    result = cli("run", test_data / "cases/far_tag.yaml", "--backend=sim", "--rounds=1", "--out", tmp_path)
    rows = sql(tmp_path, "SELECT * FROM tag_rounds")
    served = sum(bool(row["packets_good"] and row["energy_met"] and row["rate_met"]) for row in rows)
    assert f"needs met          {served / 2:.1%}" in result.out


def test_faults_of_the_bench_come_once_each_and_before_the_tags(summary_of):
    slow = {"metered_frames": 3, "harvester_lag_s": 0.08}
    data, text = summary_of(
        good_round(
            CONFIG, 0, {"cause": "bad CRC"}, bench_faults={"noise": "9 dB", "interference": "a burst"}
        ),
        good_round(CONFIG, 1, slow, bench_faults={"noise": "12 dB"}),
        good_round(CONFIG, 2, {"metered_frames": 5}, bench_faults={}),
    )
    assert data["bench_faults"]["noise"] == {"message": "12 dB", "rounds": 2, "last_round": 1}
    noise, interference, cause, metered = (line.strip() for line in text.splitlines()[-4:])
    assert (noise, interference) == (
        "bench, in 2 rounds: noise: 12 dB",
        "bench, in one round: interference: a burst",
    )
    assert "bad CRC" in cause and "over 3 frames, as its harvester is slow (it lags by 80.0 ms)" in metered


def test_books_read_piece_by_piece_equal_those_read_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr(books, "_MOST_POINTS", 4)
    followed, whole = books.Books(), books.Books()
    with writing(tmp_path, CONFIG) as store:
        for index in range(21):
            store.consume((good_round, infeasible_round, starved_round)[index % 3](CONFIG, index))
            with RunReader(tmp_path) as stored:
                followed.read_on(stored)
    with RunReader(tmp_path) as stored:
        whole.read_on(stored)
    assert [point.rounds for point in followed.points.values()] == [8, 8, 5]
    for piecewise, at_once in zip(*([b.total, *b.points.values()] for b in (followed, whole)), strict=True):
        assert vars(piecewise) == pytest.approx(vars(at_once))
    assert followed.causes == {(1, "too weak"): 7}
    assert followed.surplus_by_tag == pytest.approx(whole.surplus_by_tag)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"position": None, "delivered_bits": 0, "needs_met": False}, "no slot"),
        ({"delivered_bits": 0, "needs_met": False}, "-"),
        ({"energy_met": True, "rate_met": True, "packets_good": 1}, "met"),
        ({"energy_met": True, "rate_met": True, "packets_good": 0}, "short of packets"),
        ({"energy_met": None, "rate_met": True, "delivered_bits": 64}, "-"),
        ({"energy_met": False, "rate_met": False, "cause": "too weak"}, "too weak, short of energy"),
    ],
)
def test_a_verdict_names_what_a_tag_lacked(values, words):
    assert verdict(TagRound(round=0, tag=1, **{"position": 0} | values)) == words


def test_a_notebook_shows_the_rounds_that_were_opened_and_names_as_text(tmp_path):
    with writing(tmp_path, CONFIG) as store:
        empty = backbench.open_run(tmp_path)
        store.consume(good_round(CONFIG, 0))
        run = backbench.open_run(tmp_path)
        store.consume(infeasible_round(CONFIG, 1))
    page = run._repr_html_()
    assert "500 kbit/J" in page and "1 (&lt;b&gt;$x$)" in page and "50.0%" not in page
    assert "0 rounds" in empty._repr_html_()


def test_a_real_fault_reaches_the_summary_and_the_report_in_place_of_a_tags_blame(cli, tmp_path):
    changes = ("--set=radio.rx_attenuation_db=0", "--set=sim.isolation_db=14", "--set=rounds=2")
    said = cli("run", "pluto-2x2", "--backend", "sim", "--out", tmp_path / "run", *changes).out
    assert cli("report", tmp_path / "run", "--out", tmp_path / "report.html").code == 0
    assert "2 infeasible" in said and "bench, in 2 rounds: receiver limit: limits.rx_input_dbm" in said
    for text in (said, (tmp_path / "report.html").read_text(encoding="utf-8")):
        assert "dB of attenuation" in text and "unpowered" not in text and "move it closer" not in text
