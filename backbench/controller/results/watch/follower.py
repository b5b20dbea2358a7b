"""Follows a run on disk. Each look is one short read of what is new; no file stays open between looks."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from backbench.controller.config import Config
from backbench.controller.results.books import Books
from backbench.controller.results.summary import power_doubt
from backbench.controller.store import RunReader, is_being_written
from backbench.controller.store.records import TagRound

RECENT_ROUNDS = 60


@dataclass(frozen=True)
class Look:
    name: str
    config: Config
    bench_kind: str
    power_doubt: str | None
    state: str  # running, died, or the run's outcome
    message: str | None  # why it ended
    fault: str | None  # one that no round has followed yet
    reader_notes: list[str]
    books: Books
    latest: dict[str, Any] | None  # the last round's own values
    recent: dict[int, list[TagRound]]  # by tag, in the order of rounds


class Follower:
    def __init__(self, path: Path) -> None:
        with RunReader(path) as run:
            self._path = run.path.absolute()
            self._begin(run)

    def _begin(self, run: RunReader) -> None:
        self._config = run.config
        self._stored = run.run
        self._books = Books()
        self._recent: dict[int, list[TagRound]] = {tag.id: [] for tag in self._config.tags}
        self._latest: dict[str, Any] | None = None
        self._at_rest: tuple[tuple[int, ...], Look] | None = None

    def look(self) -> Look:
        """Raise InputError if the run cannot be read just now."""
        was_written, stamp = is_being_written(self._path.parent), self._stamp()
        if not was_written and self._at_rest and self._at_rest[0] == stamp:
            return self._at_rest[1]
        with RunReader(self._path) as run:
            # Asked on both sides of the snapshot, so that neither a start nor an end passes for a death.
            is_alive = was_written or is_being_written(self._path.parent)
            try:
                look = self._read(run, is_alive)
            except BaseException:
                self._begin(run)  # Books that were entered by half must not be entered again.
                raise
        self._at_rest = None if is_alive else (stamp, look)
        return look

    def _stamp(self) -> tuple[int, ...]:
        """Changes whenever the run is written to, moved or replaced."""
        files = (path.stat() for path in (self._path, Path(f"{self._path}-wal")) if path.exists())
        try:
            return tuple(value for file in files for value in (file.st_ino, file.st_size, file.st_mtime_ns))
        except OSError:
            return ()

    def _read(self, run: RunReader, is_alive: bool) -> Look:
        if self._is_another(run):
            self._begin(run)
        elif run.run["config"] != self._stored["config"]:  # A resume may add rounds.
            self._config, self._stored = run.config, run.run
        first_new = self._books.next_round
        self._books.read_on(run)
        next_round = self._books.next_round
        query = "SELECT * FROM tag_rounds WHERE round >= ? ORDER BY round"
        for row in run.rows(query, [max(first_new, next_round - RECENT_ROUNDS)]):
            self._recent[row["tag"]].append(TagRound(**row))
        for rows in self._recent.values():
            del rows[:-RECENT_ROUNDS]
        self._latest = self._round(run, next_round - 1)
        query = "SELECT message FROM faults WHERE round >= ? ORDER BY rowid DESC LIMIT 1"
        bench_kind = run.bench_kind
        return Look(
            name=run.folder.resolve().name,
            config=self._config,
            bench_kind=bench_kind,
            power_doubt=power_doubt(self._config, bench_kind),
            state=run.run["outcome"] or ("running" if is_alive else "died"),
            message=run.run["message"],
            fault=run.value(query, [next_round]),
            reader_notes=run.notes,
            books=self._books,
            latest=self._latest,
            recent=self._recent,
        )

    def _is_another(self, run: RunReader) -> bool:
        """Users delete a run and start the next under the same name."""
        if run.run["started_utc"] != self._stored["started_utc"]:
            return True
        return self._round(run, self._books.next_round - 1) != self._latest

    @staticmethod
    def _round(run: RunReader, index: int) -> dict[str, Any] | None:
        query = "SELECT round, time_s, status, reason, bits_per_j, wall_s FROM rounds WHERE round = ?"
        return next(run.rows(query, [index]), None)
