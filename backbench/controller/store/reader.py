"""Reads a run, finished or under way."""

from __future__ import annotations

import json
import logging
import sqlite3
from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, Self

from backbench.common.errors import InputError
from backbench.common.yaml_file import Document
from backbench.controller.config import Config
from backbench.controller.store import schema
from backbench.controller.store.sqlite_file import LOCK_NAME, open_checked, unreadable


@lru_cache(maxsize=16)
def _warn_once(message: str) -> None:
    """`open_run` opens its file anew for each table."""
    logging.getLogger(__name__).warning(message)


def _decode(column: str, value: Any) -> Any:
    if value is None:
        return None
    if column in schema.JSON_COLUMNS:
        return json.loads(value)
    return bool(value) if column in schema.BOOLEAN_COLUMNS else value


class RunReader:
    """Sees the run as it stood when it was opened, whatever the writer adds meanwhile."""

    def __init__(self, path: str | Path) -> None:
        path = Path(path)
        self.path = path if path.is_file() else path / schema.FILE_NAME
        self.folder = self.path.parent
        if not self.path.is_file():
            cause = f"it holds no {schema.FILE_NAME}" if path.is_dir() else "no such folder"
            raise InputError(f"{path}: this is not a run: {cause}")
        self.notes: list[str] = []  # They are logged as warnings too.
        self._database, may_lack_log = open_checked(self.path, schema.APPLICATION_ID, "run")
        try:
            self._begin()
            if may_lack_log:
                self._check_without_log()
        except BaseException:
            self.close()
            raise

    def _begin(self) -> None:
        if (version := self.value("PRAGMA user_version")) > schema.VERSION:
            raise InputError(f"{self.path}: its format, version {version}, is newer; upgrade backbench")
        self.version: int = version
        if version < schema.VERSION:
            self._use_upgraded_copy()
        self.run = next(self.rows("SELECT * FROM run"))

    def _check_without_log(self) -> None:
        """Version 1 kept up to hundreds of rounds in its log alone. Later ones keep none there for long."""
        log = f"{schema.FILE_NAME}-wal"
        remedy = f"copy the run's whole folder, with {log}"
        if self.version == 1 and not self.value("SELECT COUNT(*) FROM connections"):
            raise InputError(
                f"{self.path}: this run did not end, and all its rounds are in its log; {remedy}"
            )
        # In the run's own folder, a log is gone only once SQLite has folded it in.
        if self.run["outcome"] or (self.folder / LOCK_NAME).exists():
            return
        if self.value("SELECT MAX(round) FROM rounds") != self.value("SELECT MAX(round) FROM tag_rounds"):
            raise InputError(f"{self.path}: it was copied in the middle of a round's storing; {remedy}")
        note = f"this copy is of a run that had not ended, and holds {self.round_count} rounds"
        if self.version == 1:
            note += f"; later ones may be in its log: {remedy}"
        self.notes.append(note)
        _warn_once(f"warning: {self.path}: {note}")

    def _use_upgraded_copy(self) -> None:
        """Reading never changes a run. SQLite deletes a database without a name when it is closed."""
        copy = sqlite3.connect("", isolation_level=None)
        try:
            self._database.backup(copy)
            schema.upgrade(copy)
        except sqlite3.Error as error:
            copy.close()
            raise unreadable(self.path, "run", error) from None
        self._database.close()
        self._database = copy

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._database.close()

    def rows(self, query: str, parameters: Sequence[Any] = ()) -> Iterator[dict[str, Any]]:
        """Yield a query's rows one at a time, with JSON and flags decoded."""
        try:
            cursor = self._database.execute(query, parameters)
            for values in cursor:
                columns = (entry[0] for entry in cursor.description)
                yield {column: _decode(column, value) for column, value in zip(columns, values, strict=True)}
        except (sqlite3.Error, json.JSONDecodeError) as error:
            raise unreadable(self.path, "run", error) from None

    def value(self, query: str, parameters: Sequence[Any] = ()) -> Any:
        """Return the first column of the first row, or None."""
        return next((next(iter(row.values())) for row in self.rows(query, parameters)), None)

    @cached_property
    def config(self) -> Config:
        return Document(str(self.path), self.run["config"]).validate(Config)

    @property
    def round_count(self) -> int:
        return int(self.value("SELECT COUNT(*) FROM rounds"))

    @property
    def last_state(self) -> dict[str, Any] | None:
        state: dict[str, Any] | None = self.value("SELECT state FROM rounds ORDER BY round DESC LIMIT 1")
        return state

    @property
    def bench_kind(self) -> str:
        """Return `simulated`, `emulated` or `hardware`. Only the last has met real devices."""
        if self.run["backend"] == "sim":
            return "simulated"
        radios = self.rows("SELECT radio FROM connections")
        return "emulated" if any(row["radio"].get("emulated") for row in radios) else "hardware"
