import os
import shutil
import signal
import sqlite3
from contextlib import closing
from pathlib import Path

import psutil
import pytest

from backbench.controller.sweep.store import SweepReader
from tests.controller.bench.hardware.support import wait_until
from tests.controller.sweep.support import POLICIES, ROOT, SMALL, started, table, tables

GATED = SMALL.replace("[joint, equal-power]", f"['{POLICIES}:gated']").replace("seeds: 3", "seeds: 5")
FRAGILE = f"""
config: pluto-1x1
methods: ['{POLICIES}:fragile']
seeds: 1
set: {{tags: 1}}
vary: {{tag_defaults.min_rate: [0.25, 0.5]}}
"""


def counts(folder="out"):
    with SweepReader(Path(folder)) as stored:
        return stored.counts()


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT], ids=["kill", "ctrl-c"])
def test_a_stopped_sweep_leaves_no_worker_and_resumes_to_the_same_results(sweep, cli, tmp_path, stop):
    sweep(GATED, out="unbroken")
    command = ("-m", "backbench", "sweep", "study.yaml", "--out", "out", "--workers", 2)
    with started(*command, log=Path("log"), GATE=tmp_path) as process:
        wait_until(lambda: Path("call-10").is_symlink() and counts() == {"ok": 9, "missing": 1}, 120)
        assert "another backbench" in sweep(GATED, code=2).err
        assert cli("sweep", "--out", "out", "--plot-only").code == 0
        assert [row["status"] for row in table("out")].count("missing") == 1
        workers = psutil.Process(process.pid).children()
        # A terminal sends Ctrl-C to the workers too.
        (os.killpg if stop == signal.SIGINT else os.kill)(process.pid, stop)
        assert process.wait(60) == (130 if stop == signal.SIGINT else -stop)
    wait_until(lambda: all(map(is_gone, workers)))
    log = Path("log").read_text()
    assert len(workers) >= 2 and "Traceback" not in log
    assert ("backbench sweep --resume --out out" in log) == (stop == signal.SIGINT)
    Path("study.yaml").unlink()
    assert "1 draw to run; 9 are stored already" in cli("sweep", "--resume", "--out", "out").err
    assert tables("out") == tables("unbroken")


def test_a_study_that_grows_runs_only_what_is_new(sweep):
    grown = SMALL.replace("[0, 1]", "[2, 1, 0]")
    sweep(SMALL)
    assert "6 draws to run; 12 are stored already" in sweep(grown).err
    sweep(grown, out="fresh")
    assert tables("out") == tables("fresh")


def test_results_of_other_settings_are_kept_and_not_shown(sweep):
    sweep(SMALL)
    before = tables("out")
    changed = sweep(SMALL, "--set", "tag_defaults.backscatter_power_w=40e-6").err
    assert "12 draws to run\n" in changed and "12 stored draws are not part" in changed
    assert tables("out") != before
    assert "0 draws to run" in sweep(SMALL).err
    assert tables("out") == before


def test_an_edited_policy_does_not_inherit_results(sweep):
    source = "from backbench.solver import solve\ndef plan(problem):\n    return solve(problem)\n"
    study = SMALL.replace("[joint, equal-power]", "['edited_policy:plan']")
    Path("edited_policy.py").write_text(source)
    sweep(study)
    Path("edited_policy.py").write_text(source.replace("solve(problem)", "solve(problem, 'paper')"))
    assert "predate an edit" in sweep(study, code=2).err


@pytest.mark.parametrize(("fault", "workers", "reason"), [("oops", 1, "oops"), ("crash", 2, "crashed")])
def test_a_failing_draw_spares_the_others_and_is_tried_again(sweep, monkeypatch, fault, workers, reason):
    monkeypatch.setenv("FAULT", fault)
    sweep(FRAGILE, "--workers", workers, code=1)
    failed, spared = table("out")
    assert (failed["status"], spared["status"]) == ("failed", "ok") and reason in failed["reason"]
    assert table("out", "summary.csv")[0]["mean"] == ""
    monkeypatch.delenv("FAULT")
    assert "1 draw to run" in sweep(FRAGILE).err
    assert counts() == {"ok": 2}


@pytest.fixture
def version_1(sweep):
    """The study inside it has 12 draws, of which the last two have not been run."""
    return shutil.copytree(ROOT / "tests/fixtures/sweeps/version_1", Path("old"))


def test_a_version_1_sweep_opens_and_resumes(cli, version_1):
    assert cli("sweep", "--out", version_1, "--plot-only").code == 0
    stored = table(version_1)
    assert counts(version_1) == {"ok": 6, "infeasible": 4, "missing": 2}
    assert float(stored[0]["efficiency"]) == pytest.approx(902.3654718645732)
    assert cli("sweep", "--resume", "--out", version_1, "--workers", 1).code == 0
    assert counts(version_1) == {"ok": 6, "infeasible": 6}
    assert table(version_1)[:10] == stored[:10]


def test_a_version_2_sweep_keeps_its_books(cli, sweep):
    folder = shutil.copytree(ROOT / "tests/fixtures/sweeps/version_2", Path("old"))
    assert cli("sweep", "--out", folder, "--plot-only").code == 0
    first = table(folder)[0]
    assert counts(folder) == {"ok": 4}
    assert [float(first[name]) for name in ("delivered_bits", "spent_j", "surplus")] == pytest.approx(
        [2128, 0.006593835305452458, 0.2650681185592494]
    )


def test_a_newer_or_damaged_sweep_is_refused_and_left_alone(cli, version_1):
    path = version_1 / "sweep.sqlite"
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 3")
    for content, cause in ((path.read_bytes(), "upgrade backbench"), (b"x" * 5000, "cannot be read")):
        path.write_bytes(content)
        outcome = cli("sweep", "example", "--out", version_1)
        assert outcome.code == 2 and cause in outcome.err
        assert path.read_bytes() == content


def test_a_sweep_that_is_cut_short_is_not_read_as_zeros(cli, version_1):
    path = version_1 / "sweep.sqlite"
    path.write_bytes(path.read_bytes()[:-700])
    outcome = cli("sweep", "--out", version_1, "--plot-only")
    assert outcome.code == 2 and "cut short" in outcome.err
