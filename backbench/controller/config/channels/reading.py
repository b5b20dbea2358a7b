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


def read_channels(request: Request) -> MeasuredChannels:
    """Raises `InputError` for what cannot be read, or could be read in two ways."""
    return _reader(request.path)(request).finish(request)


def _reader(path: Path) -> Callable[[Request], Found]:
    suffix = path.suffix.lower()
    if path.is_dir() or suffix == ".sqlite":
        return read_run
    if re.fullmatch(r"\.(s\d+p|ts)", suffix):
        return read_network
    return read_arrays if suffix in (".npy", ".npz", ".mat") else read_table
