"""MATLAB export, in the version 5 format that Octave reads too."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.io import savemat, whosmat

from backbench.common.errors import InputError
from backbench.common.outputs import OutputKind
from backbench.common.text_file import open_atomically
from backbench.controller.results.export.arrays import array_shapes, read_array
from backbench.controller.results.export.table import FORMAT, Table, fault_table, round_table, stored_dtypes
from backbench.controller.store import RunReader

_MAX_VARIABLE_BYTES = 2**31 - 2**10


def _is_export(path: Path) -> bool:
    """A workspace that someone loaded, added to and saved has its variables in another order."""
    try:
        with path.open("rb") as file:
            names = [name for name, *_ in whosmat(file)]
    except Exception:  # scipy has no one error for a file that is not its own.
        return False
    return names[:3] == ["file_format", "bench", "config_json"] and names[-1] == "rx_beam"


MAT_KIND = OutputKind("an exported run", _is_export)


def write_mat(run: RunReader, path: Path) -> None:
    _check_size(run, path)
    with open_atomically(path) as file:
        if not file.seekable():
            raise InputError(f"{path}: a .mat file cannot go to a pipe; give a file name")
        # Each call appends, so only one variable is in memory at a time.
        for name, value in _variables(run):
            savemat(file, {name: value}, do_compression=True, oned_as="column")


def _check_size(run: RunReader, path: Path) -> None:
    for name, shape in array_shapes(run.config).items():
        if run.round_count * math.prod(shape) * (8 if name == "tag_to_tag" else 16) > _MAX_VARIABLE_BYTES:
            raise InputError(
                f"{path}: {name} would pass the 2 GB that a .mat variable holds; "
                "export Parquet, which MATLAB reads with parquetread"
            )


def _variables(run: RunReader) -> Iterator[tuple[str, Any]]:
    """No variable is named `round` or `format`: a bare `load` would hide MATLAB's own."""
    tags, count = run.config.tags, run.round_count
    yield "file_format", FORMAT
    yield "bench", run.bench_kind
    yield "config_json", json.dumps(run.run["config"])
    yield "tags", _struct(pd.DataFrame({"tag": [t.id for t in tags], "tag_name": [t.name for t in tags]}))
    yield "rounds", _struct(round_table(run, count).frame())
    yield "faults", _struct(fault_table(run).frame())
    for name, dtype in stored_dtypes(run, "tag_rounds").items():
        if name not in ("round", "tag"):
            column = Table({name: dtype}, run.rows(f"SELECT {name} FROM tag_rounds ORDER BY rowid"))
            yield name, _column(column.frame()[name]).reshape(count, len(tags))
    for name in array_shapes(run.config):
        yield name, read_array(run, name, count)


def _struct(frame: pd.DataFrame) -> dict[str, NDArray[Any]]:
    return {name: _column(frame[name]).reshape(-1, 1) for name in frame.columns}


def _column(values: pd.Series[Any]) -> NDArray[Any]:
    """Return doubles with NaN for a null, or a cell array of text with '' for one."""
    if pd.api.types.is_numeric_dtype(values):
        return values.to_numpy(float, na_value=np.nan)
    return values.astype("string").fillna("").to_numpy(object)
