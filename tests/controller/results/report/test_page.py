import re
import shutil
from pathlib import Path
from statistics import mean

import pytest

from backbench.controller.results.report import page
from tests.controller.stored_runs import AWKWARD_NAMES, IDS, sql

PREFIXES = {"k": 1e3, "": 1, "m": 1e-3, "µ": 1e-6, "n": 1e-9, "p": 1e-12}
LABELS = [f"{tag} ({name.replace(chr(10), '?')})" for tag, name in zip(IDS, AWKWARD_NAMES, strict=True)]


def number(text):
    digits, prefix = re.match(r"([-+]?[\d,.]+) ?([kmµnp]?)", text.replace("\N{MINUS SIGN}", "-")).groups()
    return float(digits.replace(",", "")) * PREFIXES[prefix]


@pytest.fixture
def show(cli, browser, monkeypatch):
    """Open a run's report without its figures, which take most of the time."""
    monkeypatch.setattr(page, "FIGURES", {})

    def write_and_open(folder, *arguments):
        result = cli("report", folder, *arguments)
        assert result.code == 0, result.err
        browser.open(folder / "report.html")
        return browser.evaluate("document.body.innerText")

    return write_and_open


def test_the_page_stands_alone_and_asks_for_nothing(browser, report_of, tmp_path):
    path = shutil.copy(report_of("awkward"), tmp_path / "moved.html")
    browser.open(path)
    assert {event["request"]["url"] for event in browser.events("Network.requestWillBeSent")} == {
        path.as_uri()
    }
    assert browser.events("Log.entryAdded") == []
    assert browser.each("figure", "e.id") == list(page.FIGURES)
    assert all(browser.each("figure svg", "e.clientWidth > 400 && e.clientHeight > 200"))
    ids, text = browser.each("[id]", "e.id"), path.read_text(encoding="utf-8")
    assert len(ids) == len(set(ids)) and set(re.findall(r'(?:href="|url\()#([^")]+)', text)) <= set(ids)
    assert browser.each("h2") == [
        "Over the run",
        "The frame of round 3",
        "Planned against measured",
        "Energy ledgers",
        "Channel drift",
        "Faults",
        "Settings",
    ]


@pytest.mark.parametrize("width", [400, 1100])
def test_the_first_screen_says_simulated_and_nothing_overflows(browser, report_of, width):
    browser.open(report_of("awkward"), width)
    assert browser.each("#bench")[0].startswith("Simulated bench")
    assert browser.each("#bench", "e.getBoundingClientRect().bottom")[0] < 400
    assert browser.evaluate("document.documentElement.scrollWidth") <= width
    assert all("simulated bench" in text for text in browser.each("figure svg"))


def test_tag_names_stay_text_in_tables_and_figures(browser, report_of):
    browser.open(report_of("awkward"))
    assert browser.evaluate("window.ran") is None and browser.each("script, img, [onerror]") == []
    for name in ("slots", "per-tag", "per-tag-energy"):
        assert [row[0] for row in browser.table(name)] == LABELS
    drawn = browser.each("#ledger svg text")
    assert all(any(label[:12] in text for text in drawn) for label in LABELS)


def test_the_figures_on_the_page_are_the_stored_ones(browser, report_of, stored_run):
    browser.open(report_of("awkward"))
    rounds = sql(stored_run("awkward"), "SELECT * FROM rounds WHERE status = 'ok'")
    rows = sql(stored_run("awkward"), "SELECT * FROM tag_rounds WHERE round != 1 ORDER BY rowid")
    spent_j = sql(stored_run("awkward"), "SELECT TOTAL(air_j) + TOTAL(tags_j) AS j FROM rounds")[0]["j"]
    harvested_j, consumed_j = (
        sum(row[name] for row in rows) for name in ("harvested_j_measured", "consumed_j")
    )
    starved = {row["round"] for row in rows if not row["energy_met"]}
    assert [number(text) for text in browser.each(".card .value")] == pytest.approx(
        [
            sum(row["delivered_bits"] for row in rows) / spent_j,
            mean(row["efficiency_measured"] * (row["round"] not in starved) for row in rounds),
            100 * sum(row["needs_met"] for row in rows) / 12,
            100 * (harvested_j / consumed_j - 1),
        ],
        rel=5e-3,
    )
    means = [mean(row[name] for row in rounds) for name in ("efficiency_measured", "goodput_bps")]
    assert [number(text) for text in browser.each("#means b")] == pytest.approx(
        [*means, harvested_j / 3], rel=5e-3
    )
    compared = [f"{x}_{side}" for x in ("sinr_db", "rate", "harvested_j") for side in ("planned", "measured")]
    for place, cells in enumerate(browser.table("per-tag")):
        means = [mean(row[column] for row in rows[place::3]) for column in (*compared, "goodput_bps")]
        assert [number(cell) for cell in (*cells[1:7], cells[8])] == pytest.approx(means, rel=5e-3)
    for place, cells in enumerate(browser.table("per-tag-energy")):
        own = rows[place::3]
        planned_j, recycled_j = (
            mean(r[f"{part}_j_planned"] for r in own) for part in ("harvested", "recycled")
        )
        balance_j = sum(row["harvested_j_measured"] - row["consumed_j"] for row in own)
        shown = [number(cells[column]) for column in (1, 2, 8)]
        assert shown == pytest.approx([planned_j - recycled_j, recycled_j, balance_j], rel=5e-3)
    assert [number(cells[3]) for cells in browser.table("slots")] == [row["rc"] for row in rows[-3:]]
    assert [cells[:2] for cells in browser.table("lost-rounds")] == [["1", "infeasible"]]


@pytest.mark.parametrize(
    ("radio", "banner"), [("{}", "Hardware bench"), ('{"emulated": true}', "Emulated bench: not real")]
)
def test_only_real_devices_count_as_hardware(show, copied_run, radio, banner):
    folder = copied_run("plain")
    sql(folder, "UPDATE run SET backend = 'hardware'")
    sql(folder, "UPDATE connections SET radio = ?", radio)
    text = show(folder)
    assert banner in text and "Simulated bench" not in text


@pytest.mark.parametrize(
    ("outcome", "words"), [("failed", "run failed"), ("interrupted", "was interrupted"), (None, "not ended")]
)
def test_a_broken_run_says_so_and_lists_its_faults_as_text(show, browser, copied_run, outcome, words):
    folder, message = copied_run("plain"), "<img src=x> & `backbench` the link dropped"
    sql(folder, "UPDATE run SET outcome = ?, message = ?", outcome, message)
    for _ in range(27):
        sql(folder, "INSERT INTO faults VALUES ('2026-01-02T03:04:05+00:00', 2, ?)", message)
    text = show(folder)
    assert words in text and "And 2 more faults" in text and browser.each("img") == []
    assert browser.table("bench-faults") == [["2", "2026-01-02 03:04:05 UTC", message]] * 25


def test_a_run_without_a_plan_shows_the_reason_and_no_headline(browser, report_of):
    browser.open(report_of("infeasible"))
    assert browser.each(".card") == [] and "No data frame was measured" in browser.each("header")[0]
    ((rounds, status, reason),) = browser.table("lost-rounds")
    assert (rounds, status) == ("0 to 1", "infeasible") and "rate" in reason
    assert browser.each("figure", "e.id") == ["channel-gain", "beam-drift"]


def test_a_run_without_rounds_has_a_page(cli, copied_run):
    folder = copied_run("infeasible")
    for name in ("rounds", "tag_rounds"):
        sql(folder, f"DELETE FROM {name}")
    assert cli("report", folder).code == 0
    assert "No round is stored" in (folder / "report.html").read_text(encoding="utf-8")


def test_unresolved_recycling_is_unknown_and_not_zero(show, browser, copied_run):
    folder, unresolved = copied_run("plain"), "[[0, null, null], [null, 0, null], [null, null, 0]]"
    sql(folder, "UPDATE rounds SET estimate = json_set(estimate, '$.tag_to_tag', json(?))", unresolved)
    sql(folder, "UPDATE tag_rounds SET recycled_j_planned = 0")
    show(folder)
    assert [cells[2] for cells in browser.table("per-tag-energy")] == ["\N{EN DASH}"] * 3


def test_an_old_run_has_a_page_with_what_it_counted(show, browser, tmp_path):
    text = show(shutil.copytree(Path(__file__).parents[3] / "fixtures/runs/version_1", tmp_path / "old"))
    assert "This older run did not count them" in text and "sounding took a further" in text
    assert number(browser.each("#paper .value")[0]) > 100


def test_faults_of_the_bench_and_slow_harvesters_are_on_the_first_screen(show, browser, copied_run):
    folder = copied_run("plain")
    sql(folder, "UPDATE rounds SET bench_faults = json_object('noise', '<i>' || round) WHERE round > 0")
    sql(folder, "UPDATE tag_rounds SET metered_frames = 4, harvester_lag_s = 0.1 WHERE tag = 2")
    assert "Tag 2 was metered over 4 frames" in show(folder)
    assert browser.each("header .bench-fault") == ["Bench: noise. <i>2 (In 2 rounds, last in round 2.)"]


@pytest.mark.parametrize("name", ["report.html", "report-figures/frame.png"])
def test_a_report_replaces_only_a_report_unless_forced(cli, copied_run, monkeypatch, name):
    monkeypatch.setattr(page, "FIGURES", {"frame": page.FIGURES["frame"]})
    folder = copied_run("plain")
    (folder / "report-figures").mkdir()
    (folder / name).write_text("my notes")
    refused = cli("report", folder)
    assert refused.code == 2 and "--force" in refused.err and (folder / name).read_text() == "my notes"
    assert cli("report", folder, "--force").code == 0 and (folder / name).stat().st_size > 1000
    page.check_report_replaceable(folder / "report.html", force=False)


def test_any_round_with_a_plan_can_be_the_frame(show, cli, copied_run):
    folder = copied_run("awkward")
    assert "The frame of round 2" in show(folder, "--round", 2)
    for arguments, cause in ((["--round", 1], "it is infeasible"), (["--out", folder / "a.pdf"], ".html")):
        result = cli("report", folder, *arguments)
        assert result.code == 2 and cause in result.err
