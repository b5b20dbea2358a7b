"""The books and the headline of a run through the real libiio."""

import re

import pytest

import backbench
from backbench.controller.bench.hardware.guard import GuardedRadio
from tests.controller.bench.hardware.support import QUICK, STILL, stored


def test_the_books_are_within_three_percent_of_the_antennas(cli, emulated_bench, tmp_path, monkeypatch):
    """A busy host may be held up in the calls that start and end a frame, and no clock of its own shows
    when the board acted. Only what is sent during those calls is forgiven."""
    bench, in_calls_j = emulated_bench("pluto-2x2", "air.longest_round_s=0.8", STILL), []
    air = bench.emulator.board.air

    def metered(call):
        def watched(*arguments):
            before_j = air.read_meter()["radiated_j"]
            call(*arguments)
            in_calls_j.append(air.read_meter()["radiated_j"] - before_j)

        return watched

    for name in ("transmit", "silence"):
        monkeypatch.setattr(GuardedRadio, name, metered(getattr(GuardedRadio, name)))
    assert cli("run", bench.path, "--backend=hardware", "--rounds=2", "--out", tmp_path / "run").code == 0
    rows, sent_j = stored(tmp_path / "run", "SELECT * FROM rounds"), bench.emulator.status()["radiated_j"]
    assert [row["frames"] for row in rows] == [2, 4]
    assert 0.97 * (sent_j - sum(in_calls_j)) < sum(row["air_j"] for row in rows) < 1.03 * sent_j


@pytest.mark.parametrize("backend", ["sim", "hardware"])
def test_tags_with_a_real_rectifiers_curve_get_the_headline(
    cli, emulated_bench, test_data, tmp_path, backend
):
    readings, curve = test_data / "data/harvesters/SMS7630005LF_915_measured_t1000.csv", tmp_path / "tag.yaml"
    assert cli("calibrate", "fit", readings, "--where=frequency_mhz=912.5", "--out", curve).code == 0
    bench = emulated_bench(*QUICK, f"tag_defaults.harvester={{curve_file: {curve}}}")
    assert {tag.harvester.model for tag in bench.config.tags} == {"table"}
    result = cli("run", bench.path, "--backend", backend, "--rounds=2", "--out", tmp_path / "run")
    printed = re.search(r"delivered +([\d.]+) kbit/J, with 100.0% of tag-rounds fed", result.out)
    assert result.code == 0 and printed, result.out
    table = backbench.open_run(tmp_path / "run").table
    bits_per_j = table.delivered_bits.sum() / table.groupby("round").air_j.first().sum()
    assert 0 < float(printed[1]) == pytest.approx(bits_per_j / 1e3, rel=0.01)
