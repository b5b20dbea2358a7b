"""The default curve starves tags that have a sharp knee, and a sweep cures that."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import backbench
from backbench.common.units import from_dbm, to_db
from backbench.solver.curve_file import load_curve

TUTORIAL = Path(__file__).parents[3] / "docs" / "tutorial.md"


def fed_share(folder):
    """A tag-round that was not served or measured counts as starved."""
    table = backbench.open_run(folder).table
    return (table.harvested_j_measured >= table.consumed_j).fillna(False).mean()


def headlines(text):
    return np.array(re.findall(r"delivered +([\d.]+) kbit/J, with ([\d.]+)%", text), dtype=float)


def test_the_tutorial_runs_as_written(cli, witness):
    printed = ""
    for line in re.findall(r"^backbench (.*)", TUTORIAL.read_text().replace("\\\n", ""), re.MULTILINE):
        result = cli(*shlex.split(line))
        assert result.code == 0, result.err
        printed += result.out
    # Library versions may move the last digits, and with them one tag-round of 30.
    assert headlines(printed) == pytest.approx(headlines(TUTORIAL.read_text()), rel=0.05, abs=4)
    assert fed_share("before") < 0.5
    assert fed_share("after") >= 0.95
    assert Path("tag-1.png").read_bytes().startswith(b"\x89PNG")


def test_a_real_rectifier_is_starved_and_then_fed(cli, witness, test_data):
    rows = pd.read_csv(test_data / "data/harvesters/SMS7630005LF_915_measured_t1000.csv")
    rows = rows[rows.frequency_mhz == 912.5]
    true_w = np.maximum.accumulate(rows.pwr_pw.to_numpy()) * 1e-12
    points = f"input_dbm: {rows.level_dbm.tolist()}, output_dbm: {(to_db(true_w) + 30).tolist()}"
    bench = ["pluto-2x2", "--backend=sim", f"--set=tag_defaults.sim.harvester={{model: table, {points}}}"]
    # An automatic margin would make up for much of the wrong curve.
    bench += ["--set=plan.margin_db=1", "--set=air.longest_round_s=0.01"]
    assert cli("run", *bench, "--rounds=8", "--out=before").code == 0
    assert cli("calibrate", "sweep", *bench, "--tag=2").code == 0
    calibrated = "--set=tag_defaults.harvester.curve_file=tag-2.yaml"
    assert cli("run", *bench, calibrated, "--rounds=14", "--out=after").code == 0
    assert fed_share("before") < 0.5
    assert fed_share("after") >= 0.95
    found_w = load_curve(Path("tag-2.yaml")).harvester.harvested_w(from_dbm(rows.level_dbm.to_numpy()))
    assert np.median(np.abs(to_db(found_w / true_w))) == pytest.approx(0, abs=0.3)
