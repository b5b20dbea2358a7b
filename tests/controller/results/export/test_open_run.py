import shutil

import numpy as np
import pytest

from backbench import open_run
from backbench.common.errors import InputError
from backbench.controller.config import load_config
from backbench.controller.loop import runner
from backbench.controller.store.records import Round
from tests.controller.stored_runs import AWKWARD_NAMES, IDS, SHORT_FRAMES, sql


def test_tables_and_arrays_share_one_order_of_tags(stored_run):
    run = open_run(str(stored_run("awkward")))
    assert (run.bench, run.outcome, run.round_count, run.tags) == ("simulated", "done", 4, list(IDS))
    assert list(run.rounds.status) == ["ok", "infeasible", "ok", "ok"] and run.faults.empty
    assert list(run.table.tag_name[:3]) == list(AWKWARD_NAMES)
    for array, column in ((run.h_forward, "forward_gain_db"), (run.h_backward, "backward_gain_db")):
        np.testing.assert_allclose(20 * np.log10(np.linalg.norm(array, axis=2)).ravel(), run.table[column])
    assert run.tag_to_tag.shape == (4, 3, 3)
    assert run.leakage.shape == run.noise_covariance_w.shape == (4, 2, 2)


def test_the_arrays_give_the_planned_harvest_by_the_documented_convention(stored_run):
    """The first tag harvests only in its own slot, from what it does not reflect."""
    run = open_run(stored_run("plain"))
    first = run.table[run.table.position == 0]
    received_w = np.abs((run.h_forward[:, 0].conj() * run.tx_beam[:, 0]).sum(axis=1)) ** 2
    slot_s = first.duration * (0.08 - first.overhead_s)
    np.testing.assert_allclose(0.4 * (1 - first.rc) * received_w * slot_s, first.harvested_j_planned, 1e-6)


def test_a_rounds_problem_and_plan_come_as_the_solvers_objects(stored_run):
    run = open_run(stored_run("awkward"))
    assert [slot.rc for slot in run.plan(2).slots] == list(run.table.rc[6:9])
    margin = 10 ** (-run.rounds.margin_db[2] / 20)
    np.testing.assert_allclose(run.problem(2).h_forward, margin * run.h_forward[2])
    with pytest.raises(InputError, match="round 1 has no plan; it is infeasible"):
        run.plan(1)


def test_a_run_opens_while_it_is_written_and_keeps_what_it_first_saw(tmp_path):
    opened = []

    def look(record):
        if isinstance(record, Round):
            run = open_run(tmp_path)
            opened.append((run, len(run.table)))

    runner.run(runner.RunRequest(load_config(None, ["rounds=3", *SHORT_FRAMES]), "sim", tmp_path), [look])
    assert [(run.outcome, rows) for run, rows in opened] == [(None, 3), (None, 6), (None, 9)]
    whole = open_run(tmp_path)
    for count, (run, _) in enumerate(opened, 1):
        assert len(run.rounds) == count
        np.testing.assert_array_equal(run.tx_beam, whole.tx_beam[:count])


def test_a_run_that_was_replaced_is_not_mixed_with_its_successor(copied_run):
    folder = copied_run("plain")
    replaced, removed = open_run(folder), open_run(folder)
    sql(folder, "UPDATE run SET started_utc = '2001-01-01T00:00:00+00:00'")
    with pytest.raises(InputError, match="another run has taken"):
        len(replaced.table)
    shutil.rmtree(folder)
    with pytest.raises(InputError, match="this is not a run"):
        len(removed.table)
