import csv
import hashlib
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.controller.stored_runs import SHORT_FRAMES, make_run, sql

FIGURES = ("sinr_db_measured", "rate_measured", "goodput_bps", "packets_good", "packets_bad")


def rows_of(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines()))


def test_a_replay_gives_the_stored_figures(cli, stored_run, tmp_path):
    folder = stored_run("awkward")
    result = cli("replay", folder, "--json", "--out", tmp_path / "again.csv")
    summary = json.loads(result.out)
    assert result.code == 0 and (summary["rounds_decoded"], summary["rounds_differing"]) == (3, 0)
    assert summary["replayed"] == pytest.approx(summary["stored"], rel=1e-9)
    stored = sql(folder, "SELECT * FROM tag_rounds WHERE round != 1 ORDER BY rowid")
    assert all(row["packets_good"] for row in stored)
    for again, row in zip(rows_of(tmp_path / "again.csv"), stored, strict=True):
        assert [float(again[name]) for name in FIGURES] == pytest.approx(
            [row[name] for name in FIGURES], 1e-9
        )


def test_a_version_1_capture_still_decodes(cli, tmp_path):
    """A better receiver may move the SINR a little, but must find the packet."""
    folder = shutil.copytree(Path(__file__).parents[3] / "fixtures/captures/version_1", tmp_path / "run")
    replayed = json.loads(cli("replay", folder, "--json").out)["replayed"]
    assert replayed == pytest.approx({"efficiency_measured": 914.2, "goodput_bps": 4000}, rel=0.02)


def test_the_figures_come_from_the_samples(cli, copied_run, tmp_path):
    folder = copied_run("plain")
    data_path, meta_path = (folder / f"iq/round-000001.sigmf-{part}" for part in ("data", "meta"))
    counts = np.fromfile(data_path, "<i2")
    (counts + np.random.default_rng(1).integers(-10, 11, counts.size)).astype("<i2").tofile(data_path)
    result = cli("replay", folder)
    assert result.code == 2 and "round-000001.sigmf-data: it does not match its checksum" in result.err

    meta = json.loads(meta_path.read_text())
    meta["global"]["core:sha512"] = hashlib.sha512(data_path.read_bytes()).hexdigest()
    meta_path.write_text(json.dumps(meta))
    result = cli("replay", folder, "--out", tmp_path / "again.csv")
    assert result.code == 1 and "round 1, tag 1: sinr_db_measured was stored as" in result.err
    rows, stored = rows_of(tmp_path / "again.csv"), sql(folder, "SELECT * FROM tag_rounds ORDER BY rowid")
    assert [row["same_as_stored"] for row in rows] == list("111000111")
    assert float(rows[3]["sinr_db_measured"]) < stored[3]["sinr_db_measured"] - 3


def test_missing_recordings_are_counted_and_none_at_all_is_an_error(cli, copied_run):
    folder = copied_run("plain")
    for path in folder.glob("iq/round-000000.*"):
        path.unlink()
    result = cli("replay", folder)
    assert result.code == 0 and "decoded 2 of 3 rounds" in result.out and "no recording" in result.out
    shutil.rmtree(folder / "iq")
    result = cli("replay", folder)
    assert result.code == 2 and "nothing to decode" in result.err


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"backbench:slots"', '"slots"', "not as backbench wrote it"),
        ('"version": "1.0.0"', '"version": "2.0.0"', "upgrade backbench"),
        ('"backbench:round": 0', '"backbench:round": 2', "it holds round 2"),
        ('"tag_id": 1', '"tag_id": 9', "another run"),
    ],
)
def test_foreign_metadata_is_refused(cli, copied_run, old, new, cause):
    path = copied_run("plain") / "iq/round-000000.sigmf-meta"
    path.write_text(path.read_text().replace(old, new))
    result = cli("replay", path.parents[1])
    assert result.code == 2 and path.name in result.err and cause in result.err


def test_a_run_without_iq_can_only_be_planned_again(cli, tmp_path):
    folder = make_run(tmp_path / "run", "rounds=2", *SHORT_FRAMES)
    result = cli("replay", folder)
    assert result.code == 2 and "--save-iq" in result.err
    summary = json.loads(cli("replay", folder, "--method", "joint", "--json").out)
    (stored,) = sql(folder, "SELECT AVG(efficiency_planned) AS efficiency FROM rounds")
    for side in ("predicted", "predicted_as_run"):
        assert summary[side]["efficiency"] == pytest.approx(stored["efficiency"], rel=1e-6)


def test_another_method_is_labelled_as_predicted(cli, copied_run, tmp_path):
    folder = copied_run("awkward")
    before = (folder / "run.sqlite").read_bytes()
    result = cli("replay", folder, "--method", "equal-time", "--out", tmp_path / "other.csv")
    assert result.code == 0 and result.out.startswith("predicted, not measured")
    rows = rows_of(tmp_path / "other.csv")
    assert not [name for name in rows[0] if "measured" in name or "goodput" in name]
    assert [row["status"] for row in rows[::3]] == ["ok", "infeasible", "ok", "ok"]
    assert [float(row["duration"]) for row in rows[:3]] == pytest.approx([float(rows[0]["duration"])] * 3)
    assert (folder / "run.sqlite").read_bytes() == before


def test_an_unknown_method_and_one_without_any_plan_have_their_exit_codes(cli, stored_run):
    assert cli("replay", stored_run("plain"), "--method", "best").code == 2
    assert cli("replay", stored_run("infeasible"), "--method", "joint").code == 3
