"""Reads a run, finished or under way."""

from __future__ import annotations

import json
import sqlite3
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from backbench.common.errors import InputError
from backbench.common.yaml_file import Document
from backbench.controller.config import Config
from backbench.controller.store import schema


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
        try:
            # Read-write where allowed, so that SQLite can recover what a killed run left in its log.
            uri = f"{self.path.absolute().as_uri()}?mode=rw"
            self._database = sqlite3.connect(uri, uri=True, timeout=30, isolation_level=None)
        except sqlite3.Error as error:
            raise InputError(f"{self.path}: it cannot be opened: {error}") from None
        try:
            self._begin()
        except BaseException:
            self.close()
            raise

    def _begin(self) -> None:
        for statement in ("PRAGMA query_only = ON", "BEGIN"):
            self.value(statement)
        if self.value("PRAGMA application_id") != schema.APPLICATION_ID:
            raise InputError(f"{self.path}: this is not a backbench run")
        if (version := self.value("PRAGMA user_version")) > schema.VERSION:
            raise InputError(f"{self.path}: its format, version {version}, is newer; upgrade backbench")
        self.version: int = version
        if version < schema.VERSION:
            self._use_upgraded_copy()
        self.run = next(self.rows("SELECT * FROM run"))

    def _use_upgraded_copy(self) -> None:
        """Reading never changes a run. SQLite deletes a database without a name when it is closed."""
        copy = sqlite3.connect("", isolation_level=None)
        try:
            self._database.backup(copy)
            schema.upgrade(copy)
        except sqlite3.Error as error:
            copy.close()
            raise InputError(f"{self.path}: it cannot be read as a run: {error}") from None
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
            raise InputError(f"{self.path}: it cannot be read as a run: {error}") from None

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
