"""A sweep on disk: one versioned SQLite file.

A result is stored under its point's fingerprint, its method and its seed. So a study that grows runs only
what is new, and a result is never shown for settings that did not produce it.
"""

from __future__ import annotations

import json
import random
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict
from datetime import UTC, datetime
from itertools import groupby
from pathlib import Path
from typing import Any, Self

from backbench import __version__
from backbench.common.errors import InputError
from backbench.controller.store import StoreError
from backbench.controller.store.sqlite_file import fold_log, lock_folder, open_checked, unreadable
from backbench.controller.sweep.records import Draw, Figure, Finished, Point, Result, Setup

FILE_NAME = "sweep.sqlite"
APPLICATION_ID = 0x42425357  # "BBSW"
VERSION = 2  # Version 1 has the same tables, without delivered bits, joules spent and surpluses.
_PAGE_ROWS = 200
_JSON_COLUMNS = ("metrics", "tags", "rounds")
_SHOWN_COLUMNS = "status, reason, bench, rounds_ok, rounds_infeasible, rounds_invalid, metrics, tags"

_TABLES = """
CREATE TABLE sweep (backend TEXT NOT NULL, study TEXT NOT NULL);
CREATE TABLE figures (figure TEXT PRIMARY KEY, layout TEXT NOT NULL);
CREATE TABLE points (
    point INTEGER PRIMARY KEY, figure TEXT NOT NULL, labels TEXT NOT NULL, setup TEXT NOT NULL
);
CREATE TABLE repeats (
    figure TEXT NOT NULL, turn INTEGER NOT NULL, seed INTEGER NOT NULL, method TEXT NOT NULL
);
CREATE INDEX repeats_of_figure ON repeats (figure);
CREATE TABLE setups (setup TEXT PRIMARY KEY, content TEXT NOT NULL);
CREATE TABLE policies (method TEXT PRIMARY KEY, source_sha256 TEXT NOT NULL);
CREATE TABLE results (
    setup TEXT NOT NULL, method TEXT NOT NULL, seed INTEGER NOT NULL, utc TEXT NOT NULL,
    version TEXT NOT NULL, status TEXT NOT NULL, reason TEXT, bench TEXT,
    rounds_ok INTEGER NOT NULL, rounds_infeasible INTEGER NOT NULL, rounds_invalid INTEGER NOT NULL,
    metrics TEXT NOT NULL, tags TEXT NOT NULL, rounds TEXT NOT NULL, PRIMARY KEY (setup, method, seed)
);
CREATE VIEW draws AS SELECT *, repeats.rowid AS rank
FROM points CROSS JOIN repeats USING (figure) LEFT JOIN results USING (setup, method, seed);
"""


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, sqlite3.Error) as error:
        cause = getattr(error, "strerror", None) or error
        raise StoreError(f"{folder}: the sweep cannot be written: {cause}") from error


class Layout:
    """What a study asks for. It waits in a temporary file, so that a faulty study changes no folder."""

    def __init__(self, backend: str, study_text: str) -> None:
        self.notes: set[str] = set()
        self.database = sqlite3.connect("")
        self.database.executescript(f"PRAGMA application_id = {APPLICATION_ID}; {_TABLES}")
        self.database.execute(f"PRAGMA user_version = {VERSION}")
        self.database.execute("INSERT INTO sweep VALUES (?, ?)", (backend, study_text))

    def close(self) -> None:
        self.database.close()

    def add_figure(self, figure: Figure, seeds: Sequence[int]) -> None:
        self.database.execute("INSERT INTO figures VALUES (?, ?)", (figure.name, json.dumps(asdict(figure))))
        rows = ((figure.name, *turn, method) for turn in enumerate(seeds) for method in figure.methods)
        self.database.executemany("INSERT INTO repeats VALUES (?, ?, ?, ?)", rows)

    def add_point(self, point: Point) -> None:
        row = (point.figure, json.dumps(point.labels), point.fingerprint)
        self.database.execute("INSERT INTO points VALUES (NULL, ?, ?, ?)", row)
        self.database.execute(
            "INSERT OR IGNORE INTO setups VALUES (?, ?)", (point.fingerprint, point.setup_json)
        )

    def sizes(self) -> list[tuple[str, int, int, int]]:
        """Return each figure with its numbers of points, of points that differ, and of draws at each."""
        repeats = "SELECT COUNT(*) FROM repeats WHERE figure = points.figure"
        counts = f"figure, COUNT(*), COUNT(DISTINCT setup), ({repeats})"
        return self.database.execute(
            f"SELECT {counts} FROM points GROUP BY figure ORDER BY MIN(point)"
        ).fetchall()


class SweepReader:
    """Reads a sweep, finished or under way."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.path = folder, folder / FILE_NAME
        if not self.path.is_file():
            cause = f"it holds no {FILE_NAME}" if folder.is_dir() else "no such folder"
            raise InputError(f"{folder}: this is not a sweep: {cause}")
        self._database, self.may_lack_log = open_checked(self.path, APPLICATION_ID, "sweep")
        if (version := self.value("PRAGMA user_version")) > VERSION:
            self._database.close()
            raise InputError(f"{self.path}: its format, version {version}, is newer; upgrade backbench")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._database.close()

    def rows(self, query: str, *parameters: Any) -> Iterator[Any]:
        try:
            cursor = self._database.execute(query, parameters)
            while rows := cursor.fetchmany(_PAGE_ROWS):
                yield from rows
        except sqlite3.Error as error:
            raise unreadable(self.path, "sweep", error) from None

    def value(self, query: str) -> Any:
        return next((row[0] for row in self.rows(query)), None)

    @property
    def backend(self) -> str:
        return str(self.value("SELECT backend FROM sweep"))

    def figures(self) -> list[Figure]:
        return [
            Figure(**json.loads(text)) for (text,) in self.rows("SELECT layout FROM figures ORDER BY rowid")
        ]

    def counts(self) -> dict[str, int]:
        """Count draws by status; one that several figures share counts once."""
        distinct = "SELECT DISTINCT setup, method, seed, COALESCE(status, 'missing') AS status FROM draws"
        return dict(self.rows(f"SELECT status, COUNT(*) FROM ({distinct}) GROUP BY status"))

    def benches(self) -> list[str]:
        return [bench for (bench,) in self.rows("SELECT DISTINCT bench FROM draws WHERE bench NOTNULL")]

    def power_setups(self) -> Iterator[Setup]:
        """Yield one setup for each power calibration and frequency among the points."""
        radio = "json_extract(content, '$.config.radio.calibration', '$.config.radio.frequency_hz')"
        query = f"SELECT content FROM setups WHERE setup IN (SELECT setup FROM points) GROUP BY {radio}"
        return (Setup.model_validate_json(content) for (content,) in self.rows(query))

    def unbooked_count(self) -> int:
        """Count the draws of a bench that format 1 stored, without their bits and joules."""
        lacking = "bench != 'model' AND json_type(metrics, '$.spent_j') ISNULL"
        return int(
            self.value(
                f"SELECT COUNT(*) FROM (SELECT DISTINCT setup, method, seed FROM draws WHERE {lacking})"
            )
        )

    def labels(self, figure: Figure) -> Iterator[list[Any]]:
        query = "SELECT labels FROM points WHERE figure = ? ORDER BY point"
        return (json.loads(text) for (text,) in self.rows(query, figure.name))

    def results(self, figure: Figure) -> Iterator[tuple[int, list[Any], int, str, Result | None]]:
        """Yield the point, its labels, the seed, the method and any result, in that order of nesting."""
        columns = _SHOWN_COLUMNS.split(", ")
        query = f"SELECT point, labels, seed, method, {_SHOWN_COLUMNS} FROM draws WHERE figure = ?"
        for point, labels, seed, method, *values in self.rows(f"{query} ORDER BY point, rank", figure.name):
            fields = dict(zip(columns, values, strict=True))
            if fields["status"]:
                fields |= {key: json.loads(fields[key]) for key in _JSON_COLUMNS if key in fields}
            yield point, json.loads(labels), seed, method, Result(**fields) if fields["status"] else None


class SweepStore(SweepReader):
    """The only writer of a sweep: it holds a lock on the folder that dies with its process."""

    def __init__(self, folder: Path, layout: Layout | None) -> None:
        """Without a layout, the sweep must exist, and keeps the one that it has."""
        is_new = layout is not None and not (folder / FILE_NAME).exists()
        if not is_new:
            with SweepReader(folder):
                pass
        with _writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            if not (lock := lock_folder(folder)):
                raise InputError(f"{folder}: another backbench is writing in this folder")
        self._lock, self.folder, self.path, self.may_lack_log = lock, folder, folder / FILE_NAME, False
        try:
            with _writing(folder):
                if layout and is_new:
                    _create(folder / FILE_NAME, layout)
                self._database = sqlite3.connect(self.path, timeout=30)
                self._database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")
                if layout and not is_new:
                    self._adopt(layout)
        except BaseException:
            self._lock.close()
            raise

    def __exit__(self, *_: object) -> None:
        # Without its log, a finished sweep is one file that opens even on a read-only disk.
        with suppress(sqlite3.Error):
            self._database.executescript("PRAGMA busy_timeout = 0; PRAGMA journal_mode = DELETE")
        super().__exit__()
        self._lock.close()

    def _adopt(self, layout: Layout) -> None:
        with self._database:
            self._database.execute(f"PRAGMA user_version = {VERSION}")
            for table in ("sweep", "figures", "points", "repeats", "setups"):
                if table != "setups":
                    self._database.execute(f"DELETE FROM {table}")
                rows = layout.database.execute(f"SELECT * FROM {table} ORDER BY rowid")
                marks = ", ".join("?" * len(rows.description))
                self._database.executemany(f"INSERT OR REPLACE INTO {table} VALUES ({marks})", rows)

    def note_policy(self, method: str, source_sha256: str) -> bool:
        """Return False if results of this policy are stored that came from another source text."""
        with _writing(self.folder), self._database as database:
            has_results = "SELECT 1 FROM results WHERE method = ?1 AND status != 'failed'"
            database.execute(
                f"DELETE FROM policies WHERE method = ?1 AND NOT EXISTS ({has_results})", [method]
            )
            database.execute("INSERT OR IGNORE INTO policies VALUES (?, ?)", (method, source_sha256))
        return (method, source_sha256) in list(self.rows("SELECT * FROM policies"))

    def unused_count(self) -> int:
        used = sum(count for status, count in self.counts().items() if status != "missing")
        return int(self.value("SELECT COUNT(*) FROM results")) - used

    def other_versions(self) -> list[str]:
        query = "SELECT DISTINCT version FROM draws WHERE version != ?"
        return [version for (version,) in self.rows(query, __version__)]

    def queue(self, shuffled: bool) -> int:
        """List the draws still to run, seed by seed, so that a sweep cut short has whole curves."""
        within = "shuffle(setup, seed)" if shuffled else "MIN(point)"
        self._database.create_function("shuffle", 2, _shuffle, deterministic=True)
        with _writing(self.folder):
            self._database.executescript(
                f"""DROP TABLE IF EXISTS temp.queue; CREATE TEMP TABLE queue AS
                SELECT setup, method, seed FROM draws WHERE COALESCE(status, 'failed') = 'failed'
                GROUP BY setup, method, seed ORDER BY MIN(turn), seed, {within}, setup, MIN(rank)"""
            )
        return int(self.value("SELECT COUNT(*) FROM queue"))

    def queued(self) -> Iterator[Draw]:
        """Read a page at a time: a query left open would keep the log from being folded in."""
        query = "SELECT setup, method, seed, content FROM queue CROSS JOIN setups USING (setup)"
        query += " WHERE queue.rowid > ? ORDER BY queue.rowid LIMIT ?"
        start = 0
        while rows := list(self.rows(query, start, _PAGE_ROWS)):
            yield from (Draw(*row) for row in rows)
            start += len(rows)

    def add(self, finished: Finished) -> None:
        now = datetime.now(UTC).isoformat(timespec="seconds")
        with _writing(self.folder), self._database as database:
            for draw, result in finished:
                row = {"setup": draw.fingerprint, "method": draw.method, "seed": draw.seed, **vars(result)}
                row |= {"utc": now, "version": __version__}
                row |= {key: json.dumps(row[key]) for key in _JSON_COLUMNS}
                marks = ", ".join(f":{key}" for key in row)
                database.execute(f"INSERT OR REPLACE INTO results ({', '.join(row)}) VALUES ({marks})", row)
        with _writing(self.folder):
            fold_log(self._database)


def visits(draws: Iterable[Draw]) -> Iterator[list[Draw]]:
    """Group the queue into the methods of one point and seed."""
    return (list(group) for _, group in groupby(draws, lambda draw: (draw.fingerprint, draw.seed)))


def _shuffle(setup: str, seed: int) -> float:
    return random.Random(f"{seed} {setup}").random()


def _create(path: Path, layout: Layout) -> None:
    """The file appears whole or not at all."""
    draft = path.with_suffix(".draft")
    draft.unlink(missing_ok=True)
    layout.database.commit()
    with closing(sqlite3.connect(draft)) as database:
        database.execute("PRAGMA journal_mode = MEMORY")
        layout.database.backup(database)
    draft.rename(path)
