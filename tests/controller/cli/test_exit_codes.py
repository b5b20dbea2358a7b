"""The first release's codes for a full disk and for a run without a feasible round."""

import errno
import os

RUN = ("run", "pluto-1x1", "--backend", "sim", "--rounds", 1)


def test_a_run_without_a_feasible_round_is_done(cli, tmp_path):
    result = cli(*RUN, "--set", "plan.energy_budget_j=1 pJ", "--out", tmp_path / "run")
    assert result.code == 0 and "1 infeasible" in result.out


def test_a_full_disk_is_a_fault_in_a_run_and_bad_input_for_a_whole_file(cli, tmp_path, monkeypatch):
    def fail(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    assert cli(*RUN, "--out", tmp_path / "run").code == 0
    monkeypatch.setattr(os, "fsync", fail)
    for code, *command in (
        (1, *RUN, "--save-iq", "--out", tmp_path / "other"),
        (2, "export", tmp_path / "run", "--out", tmp_path / "run.csv"),
        (2, "init", "--out", tmp_path / "bench.yaml"),
    ):
        result = cli(*command)
        assert result.code == code and os.strerror(errno.ENOSPC) in result.err
