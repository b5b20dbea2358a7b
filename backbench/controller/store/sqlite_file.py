"""What runs and sweeps share: one writer to a folder, and files that are checked before they are believed.

Only SQLite opens these files. Closing any other descriptor of one would drop this process's locks on it.
"""

from __future__ import annotations

import os
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

from backbench.common.errors import InputError

LOCK_NAME = ".lock"
_LOCK_TIMEOUT_S = 0.5  # `is_being_written` holds the lock for an instant.
_ALWAYS_CHECKED_BYTES = 32 * 2**20
_DAMAGED = "the file is cut short or damaged; copy it again, with its whole folder"


def lock_folder(folder: Path) -> sqlite3.Connection | None:
    """Return a lock that ends when it is closed or its process dies, or None if another holds it."""
    lock = sqlite3.connect(
        folder / LOCK_NAME, timeout=_LOCK_TIMEOUT_S, isolation_level=None, check_same_thread=False
    )
    try:
        lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        lock.close()
        if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
            return None
        raise
    return lock


def is_being_written(folder: Path) -> bool:
    """Whether a writer holds the folder. A run without an outcome and without a writer has died."""
    try:
        with closing(_connect(folder / LOCK_NAME, "mode=ro", timeout_s=0)) as probe:
            probe.execute("PRAGMA schema_version")
    except sqlite3.Error as error:
        return error.sqlite_errorcode == sqlite3.SQLITE_BUSY
    return False


def fold_log(database: sqlite3.Connection) -> None:
    """Move what was committed into the main file, so that a copy of it alone holds everything.

    It never waits for a reader. What one holds back, or a full disk has no room for, stays safe in the log
    until the next call.
    """
    with suppress(sqlite3.OperationalError):
        database.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()


def open_checked(path: Path, application_id: int, kind: str) -> tuple[sqlite3.Connection, bool]:
    """Return a read-only snapshot of a whole file, and whether it may be a copy that lacks its log."""
    log = path.resolve().with_name(f"{path.resolve().name}-wal")
    has_log = _holds_anything(log)
    # Read-write where allowed, so that SQLite can recover what a killed writer left in its log.
    # Where no log can be made, a file that expects one opens only as immutable.
    is_frozen = not has_log and not os.access(log.parent, os.W_OK) and not is_being_written(log.parent)
    try:
        database = _connect(path, "immutable=1" if is_frozen else "mode=rw", timeout_s=30)
    except sqlite3.Error as error:
        raise InputError(f"{path}: it cannot be opened: {error}") from None
    try:
        database.executescript("PRAGMA query_only = ON; BEGIN")
        if _pragma(database, "application_id") != application_id:
            raise InputError(f"{path}: this is not a backbench {kind}")
        is_live = is_being_written(log.parent)
        is_stray = not (has_log or is_live) and (is_frozen or _pragma(database, "journal_mode") == "wal")
        if not is_live and not _is_whole(database, path.stat().st_size, has_log, is_stray):
            raise InputError(f"{path}: {_DAMAGED}")
    except BaseException as error:
        database.close()
        if isinstance(error, sqlite3.Error):
            raise unreadable(path, kind, error) from None
        raise
    return database, is_stray


def unreadable(path: Path, kind: str, error: Exception) -> InputError:
    is_damaged = getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_CORRUPT
    return InputError(f"{path}: it cannot be read as a {kind}: {_DAMAGED if is_damaged else error}")


def _is_whole(database: sqlite3.Connection, size_bytes: int, has_log: bool, is_stray: bool) -> bool:
    """SQLite reads the missing end of a page as zeros, without complaint."""
    page_bytes = int(_pragma(database, "page_size"))
    if not has_log and size_bytes < page_bytes * int(_pragma(database, "page_count")):
        return False
    is_doubtful = is_stray or size_bytes % page_bytes or size_bytes <= _ALWAYS_CHECKED_BYTES
    return not is_doubtful or _pragma(database, "integrity_check(1)") == "ok"


def _pragma(database: sqlite3.Connection, name: str) -> int | str:
    value: int | str = database.execute(f"PRAGMA {name}").fetchall()[0][0]
    return value


def _connect(path: Path, mode: str, timeout_s: float) -> sqlite3.Connection:
    uri = f"{path.absolute().as_uri()}?{mode}"
    return sqlite3.connect(uri, uri=True, timeout=timeout_s, isolation_level=None)


def _holds_anything(log: Path) -> bool:
    try:
        return log.stat().st_size > 0
    except OSError:
        return False
