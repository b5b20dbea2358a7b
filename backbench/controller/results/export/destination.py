"""Where an output may go, and in which format."""

from __future__ import annotations

import os
from pathlib import Path

from backbench.common.errors import InputError
from backbench.controller.store import RunReader, schema

_FORMATS = {".csv": "csv", ".parquet": "parquet", ".pq": "parquet", ".mat": "mat", ".json": "problem"}


def choose_format(path: Path, wanted: str | None) -> str:
    implied = _FORMATS.get(path.suffix.lower())
    if wanted and implied and wanted != implied:
        raise InputError(f"{path}: the name says {implied}, but the format is {wanted}; change one of them")
    if chosen := wanted or implied:
        return chosen
    raise InputError(
        f"{path}: the name gives no format; end it in .csv, .parquet, .mat or .json, or add --format"
    )


def check_destination(run: RunReader, path: Path) -> None:
    """Refuse the files of this run and of any other, by whatever link or spelling they are reached."""
    try:
        target = path.resolve()
        is_the_run = target.exists() and target.samefile(run.path)
    except (OSError, RuntimeError) as error:
        raise InputError(f"{path}: cannot write it: {getattr(error, 'strerror', error)}") from None
    stores = (run.path.name.lower(), schema.FILE_NAME)
    reserved = {".lock", *(store + end for store in stores for end in ("", "-wal", "-shm", "-journal"))}
    for name in (path.name.lower(), target.name.lower()):
        if is_the_run or name in reserved or name.endswith((".sigmf-data", ".sigmf-meta")):
            raise InputError(f"{path}: this is one of a run's own files; choose another --out")


def check_folder_is_writable(folder: Path) -> None:
    """A read-only folder is a wrong argument, and should not wait to be found as a fault of the disk."""
    # Unlike Path.exists, this does not raise below a folder that may not be entered.
    nearest = next(filter(os.path.exists, (folder.absolute(), *folder.absolute().parents)))
    if not os.access(nearest, os.W_OK):
        raise InputError(f"{folder}: you may not write in {nearest}; choose another --out")
