import os
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

import backbench

ROOT = Path(__file__).parents[2]


def test_the_example_scans_a_beam_and_plots_it(tmp_path):
    notebook = nbformat.read(ROOT / "examples/beam_scan.ipynb", as_version=4)
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "IPYTHONDIR": str(tmp_path / "ipython")}
    NotebookClient(notebook, timeout=200).execute(cwd=tmp_path, env=environment)

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = [output.get("data", {}) for output in outputs]
    assert not [output.text for output in outputs if output.get("name") == "stdout"]
    assert sum("<table" in one.get("text/html", "") for one in shown) == 3  # a plan, a round and a run
    assert sum("image/png" in one for one in shown) == 1

    (folder,) = (tmp_path / "runs").iterdir()
    scan = backbench.open_run(folder).table.query("round > 0 and tag == 1")
    harvests_j, turns = scan.harvested_j_measured.fillna(0).to_numpy(), np.radians(np.arange(-180, 181, 30))
    # Two waves of about the same strength add up to cos² of half their phase difference.
    assert (harvests_j / harvests_j.max())[3:10] == pytest.approx(np.cos(turns[3:10] / 2) ** 2, abs=0.06)
    assert max(harvests_j[0], harvests_j[-1]) < 0.1 * harvests_j.max()
