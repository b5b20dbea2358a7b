"""Each folder in fixtures/runs was written by a release, beside that release's export. Never remake one."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import backbench
from backbench.controller.store import schema

FIXTURES = Path(__file__).parents[2] / "fixtures/runs"


@pytest.fixture(params=range(1, schema.VERSION + 1), ids="version_{}".format)
def old_run(request, tmp_path):
    return shutil.copytree(FIXTURES / f"version_{request.param}", tmp_path / "run")


def test_it_exports_all_that_it_once_did(cli, old_run, tmp_path):
    assert cli("export", old_run, "--format", "csv", "--out", tmp_path / "now.csv").code == 0
    then = pd.read_csv(old_run / "export.csv")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "now.csv")[then.columns], then)
    assert then.sinr_db_measured.notna().any() and then.cause.notna().any()


def test_its_channels_problems_and_plans_open(old_run):
    run = backbench.open_run(old_run)
    assert run.h_forward.shape == run.tx_beam.shape == (run.round_count, len(run.tags), 2)
    durations = [slot.duration for slot in run.plan(0).slots]
    assert durations == pytest.approx(list(run.table.query("round == 0").duration))
    assert run.problem(0).tag_count == len(run.tags)


def test_it_resumes_and_reports(cli, old_run):
    before = backbench.open_run(old_run)
    kept, count = before.table, before.round_count
    assert cli("run", "--resume", "--out", old_run, "--rounds", count + 1).code == 0
    after = backbench.open_run(old_run)
    pd.testing.assert_frame_equal(after.table.head(len(kept)), kept)
    assert list(after.rounds.status)[count:] == ["ok"]
    assert cli("report", old_run).code == 0
