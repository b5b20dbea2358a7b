"""Parquet export: the CSV's table with its types, and the config in the file's metadata."""

from __future__ import annotations

import json
from itertools import chain
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from backbench.common.outputs import OutputKind
from backbench.common.text_file import open_atomically
from backbench.controller.results.export.table import FORMAT, tag_table
from backbench.controller.store import RunReader


def _is_export(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return b"backbench" in (pq.read_schema(file).metadata or {})
    except (pa.ArrowException, OSError):
        return False


PARQUET_KIND = OutputKind("an exported run", _is_export)


def write_parquet(run: RunReader, path: Path) -> None:
    frames = tag_table(run, run.round_count).frames()
    chunks = (pa.Table.from_pandas(frame, preserve_index=False, nthreads=1) for frame in frames)
    first = next(chunks)
    about = {"format": FORMAT, "bench": run.bench_kind, "config": run.run["config"]}
    layout = first.schema.with_metadata(first.schema.metadata | {b"backbench": json.dumps(about)})
    with open_atomically(path) as file, pq.ParquetWriter(file, layout) as writer:
        for chunk in chain([first], chunks):
            writer.write_table(chunk)
