import shutil

import numpy as np
import pytest
from sigmf import sigmffile

from backbench.controller.results.iq.captures import read_capture
from tests.controller.stored_runs import IDS, SHORT_FRAMES, make_run, sql


@pytest.mark.filterwarnings("error")
def test_the_sigmf_package_validates_and_reads_each_capture(stored_run):
    folder = stored_run("awkward")
    paths = sorted(folder.glob("iq/*.sigmf-meta"))
    assert [path.stem for path in paths] == ["round-000000", "round-000002", "round-000003"]
    for index, path in zip((0, 2, 3), paths, strict=True):
        recording = sigmffile.fromfile(path)  # This checks the checksum too.
        recording.validate()
        assert recording.get_global_field("core:sample_rate") == 600e3
        assert recording.get_global_field("core:hw") == "simulated pluto-2x2"
        assert recording.get_captures()[0]["core:frequency"] == 915e6
        np.testing.assert_array_equal(recording.read_samples().T * 2**15, read_capture(folder, index).counts)


def test_annotations_mark_each_tags_slot(stored_run):
    folder = stored_run("awkward")
    recording = sigmffile.fromfile(folder / "iq/round-000000.sigmf-meta")
    notes, rows = recording.get_annotations(), sql(folder, "SELECT * FROM tag_rounds WHERE round = 0")
    assert [note["core:label"] for note in notes] == [f"tag {tag}" for tag in IDS]
    starts_s = np.array([note["core:sample_start"] for note in notes]) / 600e3
    np.testing.assert_allclose(np.diff(starts_s), np.diff(sorted(row["start_s"] for row in rows)), atol=1e-4)
    assert notes[-1]["core:sample_start"] + notes[-1]["core:sample_count"] <= recording.sample_count


def test_a_resumed_run_goes_on_recording_and_drops_a_half_written_capture(cli, copied_run):
    folder = copied_run("plain")
    (left_over := folder / "iq/.round-000003.sigmf-data.0.tmp").write_bytes(b"half")
    assert cli("run", "--resume", "--out", folder, "--rounds", 4).code == 0
    assert "decoded 4 of 4 rounds" in cli("replay", folder).out and not left_over.exists()


def test_recording_changes_no_result(stored_run, tmp_path):
    query = "SELECT * FROM tag_rounds WHERE round = 0"
    assert sql(make_run(tmp_path, "rounds=1", *SHORT_FRAMES), query) == sql(stored_run("plain"), query)
    assert not (tmp_path / "iq").exists()


def test_another_runs_recordings_are_never_overwritten(cli, stored_run, tmp_path):
    shutil.copytree(stored_run("plain") / "iq", tmp_path / "iq")
    result = cli("run", "--backend", "sim", "--save-iq", "--out", tmp_path)
    assert result.code == 2 and "another run's IQ" in result.err
