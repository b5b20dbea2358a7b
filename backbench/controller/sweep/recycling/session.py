"""`backbench recycling` from start to end: check the request, open the bench, and keep every record."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime
from itertools import count
from pathlib import Path

from backbench.common.errors import BenchError, InputError
from backbench.controller.air.books import Books
from backbench.controller.bench.backend import Backend, open_bench, reserve_bench
from backbench.controller.bench.hardware.signals import uninterrupted
from backbench.controller.config import Config
from backbench.controller.loop import provenance
from backbench.controller.results.export.destination import check_folder_is_writable
from backbench.controller.sweep.recycling import frames
from backbench.controller.sweep.recycling.experiment import Experiment
from backbench.controller.sweep.recycling.log import FILE_NAME, Log
from backbench.controller.sweep.recycling.records import End, Ending, Record, Start
from backbench.controller.sweep.recycling.tally import Tally

PRECISION = 3e-4
TIME_LIMIT_S = 60.0


class Session:
    """Creating it checks all that needs no device. `tally` holds what was measured, however `run` ends."""

    def __init__(
        self,
        config: Config,
        backend: Backend,
        folder: Path | None = None,
        *,
        sources: Sequence[int] = (),
        precision: float = PRECISION,
        time_limit_s: float = TIME_LIMIT_S,
    ) -> None:
        ids = [tag.id for tag in config.tags]
        if len(ids) < 2:
            raise InputError("tags: recycling needs a source and a listener, and this config has one tag")
        for source in sources:
            if source not in ids:
                raise InputError(f"--source {source}: no tag has this id; use {', '.join(map(str, ids))}")
        frames.timing(config, 0.0)
        self.folder = folder or _new_folder(backend)
        _check_folder(self.folder)
        start = Start(
            backend=backend,
            started=datetime.now().astimezone().isoformat(timespec="seconds"),
            precision=precision,
            time_limit_s=time_limit_s,
            tags=tuple(ids),
            sources=tuple(dict.fromkeys(sources or ids)),
            warnings=tuple(provenance.calibration_warnings(config, backend)),
            versions=provenance.versions(),
            config=config.model_dump(mode="json"),
        )
        self.tally, self.log = Tally(start), Log(self.folder, start)
        self._config, self._books = config, Books()

    def run(self, on_record: Callable[[Record], None] = lambda _: None) -> None:
        def emit(record: Record) -> None:
            self._keep(record)
            on_record(record)

        config, backend = self._config, self.tally.start.backend
        with reserve_bench(config, backend):
            try:
                with open_bench(config, backend) as bench:
                    ending = Experiment(bench, config, self.tally, emit, self._books).run()
            except BaseException as error:
                if self.log.exists:
                    with suppress(BenchError):
                        self._end("failed" if isinstance(error, Exception) else "interrupted")
                raise
            self._end(ending)

    def _keep(self, record: Record) -> None:
        with uninterrupted():
            self.log.add(record)
            self.tally.add(record)

    def _end(self, ending: Ending) -> None:
        self._keep(End(ending=ending, air_s=self._books.total.seconds, air_j=self._books.total.joules))


def _new_folder(backend: str) -> Path:
    stem = f"{datetime.now():%Y%m%d-%H%M%S}-recycling-{backend}"
    folders = (Path("runs", f"{stem}-{number}" if number > 1 else stem) for number in count(1))
    return next(folder for folder in folders if not os.path.lexists(folder))


def _check_folder(folder: Path) -> None:
    """Readings cannot be made again, so no option replaces them."""
    nearest = next(filter(os.path.lexists, (folder.absolute(), *folder.absolute().parents)))
    if not nearest.is_dir():
        raise InputError(f"{folder}: {nearest} is a file, and the experiment needs a folder")
    if os.path.lexists(folder / FILE_NAME):
        raise InputError(
            f"{folder}: it holds readings already; choose another --out, or show them with --from"
        )
    check_folder_is_writable(folder)
