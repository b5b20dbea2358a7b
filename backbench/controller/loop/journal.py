"""Where a run's records go: into its store and its recorders, and then to its viewers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from backbench.controller.air.books import Spent
from backbench.controller.bench.backend import Backend
from backbench.controller.bench.hardware.signals import uninterrupted
from backbench.controller.config import Config
from backbench.controller.loop import provenance
from backbench.controller.loop.loop import Loop
from backbench.controller.store import RunReader, RunStore, StoreError, check_folder_is_free
from backbench.controller.store.records import Connected, Ended, Record, Round

Consumer = Callable[[Record], None]


@dataclass(frozen=True)
class RunRequest:
    config: Config
    backend: Backend
    folder: Path
    resume: bool = False
    save_iq: bool = False


class Journal:
    """A recorder that fails ends the run, as the store does. A viewer that fails is dropped."""

    def __init__(
        self,
        request: RunRequest,
        viewers: Sequence[Consumer],
        recorders: Sequence[Consumer],
        stack: ExitStack,
    ) -> None:
        self.next_round = 0
        self.state: dict[str, Any] | None = None  # of the last stored round
        self._request = request
        self._viewers, self._recorders = list(viewers), recorders
        self._stack = stack
        self._store: RunStore | None = None
        self._early: list[Record] = []  # from before the store was made
        if request.resume:
            self._store = stack.enter_context(RunStore(request.folder))
            with RunReader(request.folder) as stored:
                self.next_round, self.state = stored.round_count, stored.last_state
            self._store.set_config(request.config)
        else:
            check_folder_is_free(request.folder)

    def announce(self, loop: Loop, radio: dict[str, Any], apart: Spent | None = None) -> None:
        """The run appears on disk only now, so a bench that never came up leaves no folder in the way."""
        request = self._request
        if self._store is None:
            store = self._stack.enter_context(RunStore(request.folder))
            store.create(request.config, request.backend, request.save_iq)
            self._store = store
            for record in self._early:
                self._keep(store, record)
        self.emit(
            Connected(
                first_round=self.next_round,
                versions=provenance.versions(),
                radio=radio,
                boards=[asdict(board) for board in loop.air.boards],
                warnings=provenance.calibration_warnings(request.config, request.backend),
                air_j=apart.joules if apart else None,
                air_s=apart.seconds if apart else None,
            )
        )

    def emit(self, record: Record) -> None:
        if self._store:
            self._keep(self._store, record)
        elif isinstance(record, Ended):
            return
        else:
            self._early.append(record)
        if isinstance(record, Round):
            self.next_round, self.state = record.round + 1, record.state
        for viewer in tuple(self._viewers):
            try:
                viewer(record)
            except Exception:
                self._viewers.remove(viewer)

    def end_here(self) -> None:
        """Say that no more rounds were meant than those that are stored."""
        if self._store and self.next_round:
            self._store.set_config(self._request.config.model_copy(update={"rounds": self.next_round}))

    def _keep(self, store: RunStore, record: Record) -> None:
        with uninterrupted():
            for recorder in (*self._recorders, store.consume):
                recorder(record)


@contextmanager
def open_journal(
    request: RunRequest, viewers: Sequence[Consumer] = (), recorders: Sequence[Consumer] = ()
) -> Iterator[Journal]:
    """Leaving the block records how the run ended."""
    with ExitStack() as stack:
        journal = Journal(request, viewers, recorders, stack)
        try:
            yield journal
        except BaseException as error:
            is_failure = isinstance(error, Exception)
            with suppress(StoreError):
                journal.emit(
                    Ended(outcome="failed" if is_failure else "interrupted", message=str(error) or None)
                )
            raise
        journal.emit(Ended(outcome="done"))
