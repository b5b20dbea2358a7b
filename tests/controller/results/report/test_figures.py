import re

import numpy as np
import pytest
from PIL import Image

from backbench.controller.results.report import history, numbers, page, round_figures
from backbench.controller.results.report.content import read_content
from backbench.controller.results.report.style import journal_style, new_figure, plain, series_style
from backbench.controller.store import RunReader
from tests.controller.stored_runs import SHORT_FRAMES, make_run, sql


def content_of(folder):
    with RunReader(folder) as stored:
        return read_content(stored)


@pytest.mark.parametrize("name", page.FIGURES)
def test_each_figure_is_saved_one_column_wide_with_nothing_cut_off(report_of, name):
    folder = report_of("awkward").with_name("page-figures")
    pdf = (folder / f"{name}.pdf").read_bytes()
    assert re.search(rb"/MediaBox \[ 0 0 252 ", pdf) and b"/Type3" not in pdf
    with Image.open(folder / f"{name}.png") as image:
        assert image.width == 1050 and image.info["dpi"][0] == pytest.approx(300, abs=0.1)
        grey = np.asarray(image.convert("L"))
    assert (grey < 100).mean() > 0.01
    assert min(grey[[0, -1]].min(), grey[:, [0, -1]].min()) == 255


def test_series_differ_without_colour():
    styles = [series_style(index) for index in range(7)]
    assert len({style["linestyle"] for style in styles}) == len({style["marker"] for style in styles}) == 7


def test_the_timeline_draws_the_stored_slots(stored_run):
    folder = stored_run("awkward")
    rows = sql(folder, "SELECT * FROM tag_rounds WHERE round = 3 ORDER BY position")
    _, rc, power = page.FIGURES["frame"](content_of(folder)).axes
    assert [bar.get_x() for bar in rc.patches] == pytest.approx([1e3 * row["start_s"] for row in rows])
    assert [bar.get_height() for bar in rc.patches] == [row["rc"] for row in rows]
    assert power.get_ylabel() == "TX (dBm)"
    assert [10 ** (bar.get_bbox().y1 / 10) for bar in power.patches] == pytest.approx(
        [1e3 * r["tx_power_w"] for r in rows]
    )


def test_one_tag_in_one_round_is_neither_cut_off_nor_magnified(tmp_path):
    content = content_of(make_run(tmp_path, "rounds=1", "tags=[{id: 1}]", *SHORT_FRAMES))
    figures = {name: draw(content) for name, draw in page.FIGURES.items()}
    sinr, harvest = figures["planned-measured"].axes
    assert np.ptp(sinr.get_xlim()) > 3.9 and harvest.get_xlim()[1] > 1.05 * harvest.lines[0].get_xdata()[0]
    low, high = figures["efficiency"].axes[0].get_ylim()
    assert low < content.summary.efficiency_measured < high and low < 0.95 * high
    assert figures["beam-drift"] is None


def test_of_many_tags_the_worst_are_named(stored_run, monkeypatch):
    monkeypatch.setattr(round_figures, "MOST_NAMED_TAGS", 2)
    monkeypatch.setattr(round_figures, "_NAMED_AMONG_MANY", 1)
    (lowest,) = sql(stored_run("plain"), "SELECT tag FROM tag_rounds ORDER BY ledger_j LIMIT 1")
    (legend,) = round_figures.ledger(content_of(stored_run("plain"))).legends
    assert [text.get_text() for text in legend.get_texts()] == [f"tag {lowest['tag']}", "others"]


def test_a_long_run_is_averaged_and_lost_rounds_are_counted(stored_run, monkeypatch):
    monkeypatch.setattr(history, "_MAX_POINTS", 2)
    folder = stored_run("awkward")
    first, _, third, fourth = (row["efficiency_measured"] for row in sql(folder, "SELECT * FROM rounds"))
    series = content_of(folder).history.of_rounds
    assert list(series["measured"]) == pytest.approx([first, (third + fourth) / 2])
    assert list(series["measured_low"]) == [first, min(third, fourth)]
    assert list(series["infeasible"]) == [0.5, 0]


def test_figures_of_an_earlier_report_do_not_stay(cli, stored_run, tmp_path, monkeypatch):
    monkeypatch.setattr(page, "FIGURES", {"frame": page.FIGURES["frame"]})
    for name, files in (("plain", ["frame.pdf", "frame.png"]), ("infeasible", [])):
        assert cli("report", stored_run(name), "--out", tmp_path / "a.html").code == 0
        assert sorted(path.name for path in (tmp_path / "a-figures").iterdir()) == files


@pytest.mark.parametrize("name", [r"$\frac{$", "_hidden", "a\x00b", r"\$x\$", "x" * 39 + "$$", "中文"])
def test_any_name_can_be_drawn(name):
    with journal_style():
        figure = new_figure()
        figure.subplots().plot([0], label=plain(name))
        assert len(figure.legend().get_texts()) == 1
        figure.draw_without_rendering()


def test_numbers_round_as_a_reader_expects():
    assert numbers.quantity(999.96e-6, "J") == "1.00\N{NO-BREAK SPACE}mJ"
    assert numbers.quantity(None, "J") == numbers.fixed(float("nan")) == "\N{EN DASH}"
    assert (numbers.digits(12345.6), numbers.fixed(-0.01)) == ("12,346", "0.0")
    assert [numbers.percent(share) for share in (0, 1e-5, 0.99999, 1)] == [
        "0.0%",
        "<0.1%",
        ">99.9%",
        "100.0%",
    ]
