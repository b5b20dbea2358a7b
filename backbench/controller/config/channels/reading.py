"""Hands a file of channels to the reader of its format."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path

from backbench.controller.config.channels.arrays import read_arrays
from backbench.controller.config.channels.found import Found, Request
from backbench.controller.config.channels.stored_run import read_run
from backbench.controller.config.channels.table import read_table
from backbench.controller.config.channels.touchstone import read_network
from backbench.drivers.measured_channels import MeasuredChannels

_SHARED = ("magnitude_unit", "phase_unit", "rows", "part", "columns", "missing")
_FORMATS: dict[Callable[[Request], Found], tuple[str, tuple[str, ...]]] = {
    read_table: ("a table", (*_SHARED, "where", "repeats")),
    read_arrays: ("arrays", (*_SHARED, "slice")),
    read_network: ("a Touchstone file", ()),
    read_run: ("a run", ("part",)),
}


def read_channels(request: Request) -> MeasuredChannels:
    """Raises `InputError` for what cannot be read, or could be read in two ways."""
    if request.path.suffix.lower() in (".json", ".pkl", ".pickle", ".parquet", ".pt", ".nc"):
        raise request.error(
            "channels come as a table, .npy, .npz, .mat, Touchstone or a run; save one of these"
        )
    reader = _reader(request.path)
    kind, options = _FORMATS[reader]
    for name, value in request.options.model_dump(exclude_none=True).items():
        if name not in ("gain_db", "tags", *options):
            raise request.error(f"{request.option(name, value)} does not apply to {kind}; leave it out")
    return reader(request).finish(request)


def _reader(path: Path) -> Callable[[Request], Found]:
    suffix = path.suffix.lower()
    if path.is_dir() or suffix == ".sqlite":
        return read_run
    if re.fullmatch(r"\.(s\d+p|ts)", suffix):
        return read_network
    return read_arrays if suffix in (".npy", ".npz", ".mat", ".h5", ".hdf5") else read_table
