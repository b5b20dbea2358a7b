"""Writes a run, one transaction for each record. A run under way never waits for a reader."""

from __future__ import annotations

import json
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self

from backbench.common.errors import BenchError, InputError
from backbench.controller.config import Config
from backbench.controller.store import schema
from backbench.controller.store.records import Connected, Ended, Fault, Record, Round
from backbench.controller.store.sqlite_file import fold_log, lock_folder

_BUSY_TIMEOUT_S = 30.0


class StoreError(BenchError):
    """The run cannot be written. What was stored before is intact."""


def check_folder_is_free(folder: Path) -> None:
    """Refuse a folder that holds a run, before any radio is switched on."""
    try:
        if (folder / schema.FILE_NAME).exists():
            raise InputError(f"{folder}: it already holds a run; add --resume, or choose another --out")
        blocking = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}") from None
    if not blocking.is_dir():
        raise InputError(f"{folder}: {blocking} is a file, and a run needs a folder")


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def _insert(database: sqlite3.Connection, table: str, row: Mapping[str, Any]) -> None:
    values = [
        json.dumps(value) if column in schema.JSON_COLUMNS and value is not None else value
        for column, value in row.items()
    ]
    database.execute(f"INSERT INTO {table} ({', '.join(row)}) VALUES ({', '.join('?' * len(row))})", values)


class RunStore:
    """The only writer of a run: it holds a lock on the folder that dies with its process.

    Any thread may call it, one at a time.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._path = folder / schema.FILE_NAME
        self._database: sqlite3.Connection | None = None
        self._is_upgraded = False
        with self._reporting():
            folder.mkdir(parents=True, exist_ok=True)
            if (lock := lock_folder(folder)) is None:
                raise InputError(f"{folder}: another backbench is writing this run")
            self._lock = lock
            try:
                if self._path.exists():
                    self._open()
            except BaseException:
                self.close()
                raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def create(self, config: Config, backend: str, save_iq: bool) -> None:
        """The file appears whole or not at all."""
        check_folder_is_free(self.folder)
        draft = self._path.with_suffix(".draft")
        run = {"backend": backend, "config": config.model_dump(mode="json"), "save_iq": save_iq}
        with self._reporting():
            draft.unlink(missing_ok=True)
            with closing(sqlite3.connect(draft)) as database, database:
                database.executescript(
                    f"PRAGMA journal_mode = MEMORY; PRAGMA application_id = {schema.APPLICATION_ID};"
                    f"PRAGMA user_version = 1; BEGIN; {schema.TABLES}"
                )
                schema.upgrade(database)
                _insert(database, "run", run | {"started_utc": _now()})
                database.commit()
                # Once the file can be seen, a reader could hold this change up.
                database.execute("PRAGMA journal_mode = WAL").fetchall()
            draft.rename(self._path)

    def set_config(self, config: Config) -> None:
        with self._transaction() as database:
            database.execute("UPDATE run SET config = ?", [json.dumps(config.model_dump(mode="json"))])

    def consume(self, record: Record) -> None:
        with self._transaction() as database:
            if isinstance(record, Round):
                _insert(
                    database, "rounds", {key: value for key, value in vars(record).items() if key != "tags"}
                )
                for row in record.tags:
                    _insert(database, "tag_rounds", vars(row))
            elif isinstance(record, Connected):
                _insert(database, "connections", vars(record) | {"utc": _now()})
                database.execute("UPDATE run SET ended_utc = NULL, outcome = NULL, message = NULL")
            elif isinstance(record, Fault):
                _insert(database, "faults", vars(record) | {"utc": _now()})
            elif isinstance(record, Ended):
                ending = (_now(), record.outcome, record.message)
                database.execute("UPDATE run SET ended_utc = ?, outcome = ?, message = ?", ending)

    def close(self) -> None:
        if self._database:
            # Without its log, a finished run is one file that opens even on a read-only disk.
            with suppress(sqlite3.Error):
                self._database.executescript("PRAGMA busy_timeout = 0; PRAGMA journal_mode = DELETE")
            self._database.close()
            self._database = None
        self._lock.close()

    def _open(self) -> sqlite3.Connection:
        """A finished run gets its log back only while nobody reads it, so a resume does this first of all."""
        self._database = sqlite3.connect(self._path, timeout=_BUSY_TIMEOUT_S, check_same_thread=False)
        try:
            self._database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")
        except sqlite3.Error as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise StoreError(f"{self._path}: another program holds it open; close that one") from None
            raise
        self._database.execute("PRAGMA cache_size = -128")  # KiB: rounds are only appended.
        return self._database

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._reporting():
            database = self._database or self._open()
            if not self._is_upgraded:
                schema.upgrade(database)
                self._is_upgraded = True
            with database:
                yield database
            fold_log(database)

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error) as error:
            cause = getattr(error, "strerror", None) or error
            raise StoreError(f"{self.folder}: the run cannot be written: {cause}") from error
