import csv
import json

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from scipy.io import loadmat, savemat

from backbench import open_run
from backbench.controller.results.export import table
from backbench.controller.results.export.csv_file import write_rows
from tests.controller.stored_runs import AWKWARD_NAMES, IDS, sql

STORED_ROWS = "SELECT * FROM tag_rounds ORDER BY rowid"


@pytest.fixture
def export(cli, stored_run, tmp_path):
    def write(name, file_name, *arguments):
        result = cli("export", stored_run(name), "--out", tmp_path / file_name, *arguments)
        assert result.code == 0, result.err
        return tmp_path / file_name

    return write


def read_csv(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_csv_holds_every_stored_value_exactly_and_no_zero_for_a_null(export, stored_run):
    rows, stored = read_csv(export("awkward", "run.csv")), sql(stored_run("awkward"), STORED_ROWS)
    assert [(int(row["round"]), int(row["tag"])) for row in rows] == [(n, t) for n in range(4) for t in IDS]
    for row, values in zip(rows, stored, strict=True):
        assert {name: row[name] for name in values} == {
            name: "" if value is None else str(value) for name, value in values.items()
        }
    assert {row["bench"] for row in rows} == {"simulated"}
    assert [(row["status"], row["goodput_bps"]) for row in rows[3:6]] == [("infeasible", "")] * 3


def test_tag_names_stay_text_in_csv(export):
    names = [row["tag_name"] for row in read_csv(export("awkward", "run.csv"))[:3]]
    assert names == ["'" + AWKWARD_NAMES[0], *AWKWARD_NAMES[1:]]


@pytest.mark.parametrize("text", ["=1+1", "+1+1", "-1+1", "@SUM(A1)", "\t=1", "\r=1", "  =1", "\uff1d1"])
def test_no_cell_starts_a_formula_but_negative_numbers_stay_numbers(tmp_path, text):
    write_rows(tmp_path / "a.csv", ["name", "gain"], [{"name": text, "gain": -3.5}])
    assert read_csv(tmp_path / "a.csv") == [{"name": f"'{text}", "gain": "-3.5"}]


@pytest.mark.parametrize("chunk_rows", [3, 5, 1000])
def test_parquet_keeps_values_names_and_config(export, stored_run, monkeypatch, chunk_rows):
    monkeypatch.setattr(table, "_CHUNK_ROWS", chunk_rows)
    path, stored = export("awkward", "run.parquet"), sql(stored_run("awkward"), STORED_ROWS)
    content = pq.read_table(path)
    assert content.select(list(stored[0])).to_pylist() == stored
    assert content["tag_name"].to_pylist() == list(AWKWARD_NAMES) * 4
    about = json.loads(content.schema.metadata[b"backbench"])
    assert (about["format"], about["bench"]) == ("backbench-export/1", "simulated")
    assert about["config"]["air"]["frame_s"] == 0.08
    pd.testing.assert_frame_equal(pd.read_parquet(path), open_run(stored_run("awkward")).table)


def test_parquet_has_the_same_types_when_nothing_was_measured(export):
    full, empty = (pq.read_schema(export(name, f"{name}.parquet")) for name in ("plain", "infeasible"))
    assert full.types == empty.types
    types = [str(empty.field(name).type) for name in ("rc", "packets_good", "energy_met")]
    assert types == ["double", "int64", "bool"]


def test_mat_has_rounds_by_tags_with_complex_channels_and_beams(export, stored_run):
    mat = loadmat(export("awkward", "run.mat"), simplify_cells=True)
    stored = pd.DataFrame(sql(stored_run("awkward"), STORED_ROWS))
    assert list(mat["tags"]["tag"]) == list(IDS) and list(mat["tags"]["tag_name"]) == list(AWKWARD_NAMES)
    assert list(mat["rounds"]["status"]) == ["ok", "infeasible", "ok", "ok"]
    np.testing.assert_array_equal(mat["sinr_db_measured"], stored.sinr_db_measured.to_numpy().reshape(4, 3))
    for name in ("h_forward", "h_backward", "tx_beam", "rx_beam"):
        assert mat[name].shape == (4, 3, 2) and np.abs(mat[name][0].imag).max() > 0
    np.testing.assert_allclose((np.abs(mat["tx_beam"]) ** 2).sum(axis=2), mat["tx_power_w"])
    np.testing.assert_allclose(
        20 * np.log10(np.linalg.norm(mat["h_forward"], axis=2)), mat["forward_gain_db"]
    )
    assert np.isnan(mat["h_forward"][1, 1]).all() and np.isnan(mat["tx_beam"][1]).all()
    assert mat["bench"] == "simulated" and json.loads(mat["config_json"])["rounds"] == 4


@pytest.mark.parametrize("suffix", ["csv", "parquet", "mat"])
def test_a_run_without_rounds_exports_an_empty_table(cli, copied_run, tmp_path, suffix):
    folder, out = copied_run("infeasible"), tmp_path / f"empty.{suffix}"
    for name in ("rounds", "tag_rounds"):
        sql(folder, f"DELETE FROM {name}")
    assert cli("export", folder, "--out", out).code == 0
    read = {"csv": pd.read_csv, "parquet": pd.read_parquet, "mat": loadmat}[suffix]
    assert len(read(out)["rc"]) == 0


def test_a_round_exports_as_a_problem_that_solves_to_the_stored_plan(cli, export, stored_run):
    result = cli("solve", export("awkward", "round.json", "--round", 0), "--json")
    stored = json.loads(sql(stored_run("awkward"), "SELECT plan FROM rounds WHERE round = 0")[0]["plan"])
    assert result.code == 0
    assert json.loads(result.out)["energy_efficiency"] == pytest.approx(stored["energy_efficiency"], rel=1e-6)


def test_an_infeasible_round_exports_as_a_problem_without_a_plan(cli, export):
    assert cli("solve", export("infeasible", "round.json", "--round", 1)).code == 3


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--out", "a.txt"], "the name gives no format"),
        (["--out", "a.csv", "--format", "mat"], "the name says csv"),
        (["--out", "a.csv", "--round", 0], "--round"),
        (["--out", "a.json", "--round", 3], "holds rounds 0 to 2"),
        (["--out", "plain/run.sqlite", "--format", "csv"], "a run's own files"),
        (["--out", "plain/iq/round-000000.sigmf-data", "--format", "csv"], "a run's own files"),
        (["--out", "plain", "--format", "csv"], "this is a folder"),
    ],
)
def test_bad_requests_are_refused_and_change_nothing(
    cli, copied_run, tmp_path, monkeypatch, arguments, cause
):
    def files():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    folder = copied_run("plain")
    before = files()
    monkeypatch.chdir(tmp_path)
    result = cli("export", folder, *arguments)
    assert result.code == 2 and cause in result.err
    assert files() == before


@pytest.mark.parametrize("command", [["export", "--out", "a.csv"], ["report"], ["replay"]])
def test_what_is_not_a_run_is_refused(cli, stored_run, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    whole = (stored_run("plain") / "run.sqlite").read_bytes()
    for name, content in (("text", b"hello" * 100), ("cut", whole[:5000]), ("empty", b"")):
        (tmp_path / name).write_bytes(content)
    for name in ("missing", ".", "text", "cut", "empty"):
        result = cli(command[0], name, *command[1:])
        assert result.code == 2 and result.err.startswith(f"error: {name}: ")


def _save_own_file(path):
    readings = pd.DataFrame({"round": [1], "tag": [2], "pin_dbm": [-10.0]})
    if path.suffix == ".mat":
        savemat(path, {"pin_dbm": [-10.0]})
    elif path.suffix == ".parquet":
        readings.to_parquet(path)
    elif path.suffix == ".json":
        path.write_text(json.dumps(json.loads(path.read_text()), indent=1))
    else:
        readings.to_csv(path, index=False)


@pytest.mark.parametrize("name", ["lab.csv", "lab.parquet", "lab.mat", "lab.json"])
def test_an_export_replaces_an_export_and_nothing_else_without_force(cli, stored_run, tmp_path, name):
    path = tmp_path / name
    command = ["export", stored_run("plain"), "--out", path, *["--round", 0] * name.endswith("json")]
    assert [cli(*command).code for _ in range(2)] == [0, 0]
    for save in (_save_own_file, lambda path: path.write_text("radio: {board: pluto}")):
        save(path)
        own = path.read_bytes()
        refused = cli(*command)
        assert (refused.code, path.read_bytes()) == (2, own)
        assert "--force" in refused.err
        assert cli(*command, "--force").code == 0
        assert path.read_bytes() != own
