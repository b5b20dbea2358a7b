"""A run: rounds from the first one not yet stored to the last, through whatever faults can be recovered."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from backbench.common.errors import BenchError
from backbench.controller.air.front_end import LimitError
from backbench.controller.bench.backend import Backend, open_bench, reserve_bench
from backbench.controller.bench.hardware.signals import uninterrupted
from backbench.controller.config import Config
from backbench.controller.loop import provenance
from backbench.controller.loop.loop import Loop
from backbench.controller.store import RunReader, RunStore, StoreError, check_folder_is_free
from backbench.controller.store.records import Connected, Ended, Fault, Record
from backbench.solver import check_method

Consumer = Callable[[Record], None]
_PAUSES_S = (0.2, 0.5, 1.0)  # The last one repeats.


@dataclass(frozen=True)
class RunRequest:
    config: Config
    backend: Backend
    folder: Path
    resume: bool = False
    save_iq: bool = False


def run(request: RunRequest, viewers: Sequence[Consumer] = (), recorders: Sequence[Consumer] = ()) -> None:
    """A recorder that fails ends the run, as the store does. A viewer that fails is dropped."""
    check_method(request.config.plan.method)
    with reserve_bench(request.config, request.backend), ExitStack() as stack:
        _Run(request, viewers, recorders, stack).to_the_end()


class _Run:
    def __init__(
        self,
        request: RunRequest,
        viewers: Sequence[Consumer],
        recorders: Sequence[Consumer],
        stack: ExitStack,
    ) -> None:
        self._request = request
        self._viewers, self._recorders = list(viewers), recorders
        self._stack = stack
        self._store: RunStore | None = None
        self._next_round = 0
        self._state: dict[str, Any] | None = None
        self._failures: list[str] = []  # since the last stored round
        self._first_failure_s = 0.0
        self._has_connected = False
        if request.resume:
            self._store = stack.enter_context(RunStore(request.folder))
            with RunReader(request.folder) as stored:
                self._next_round, self._state = stored.round_count, stored.last_state
            self._store.set_config(request.config)
        else:
            check_folder_is_free(request.folder)

    def to_the_end(self) -> None:
        try:
            while self._next_round < self._request.config.rounds:
                self._connect_and_run()
        except BaseException as error:
            is_failure = isinstance(error, Exception)
            with suppress(StoreError):
                self._emit(
                    Ended(outcome="failed" if is_failure else "interrupted", message=str(error) or None)
                )
            raise
        self._emit(Ended(outcome="done"))

    def _connect_and_run(self) -> None:
        """A round that a fault breaks off is not stored, and is done again on a fresh connection."""
        config = self._request.config
        try:
            with open_bench(config, self._request.backend) as bench:
                loop = Loop(bench, config, self._state)
                self._announce(loop, bench.radio.read_back())
                while self._next_round < config.rounds:
                    record = loop.run_round(self._next_round, self._emit)
                    self._emit(record)
                    self._next_round, self._state, self._failures = record.round + 1, record.state, []
        except (StoreError, LimitError):
            raise
        except BenchError as error:
            # After the last round only the mute can fail, and that must not pass for success.
            if not self._has_connected or self._next_round == config.rounds:
                raise
            self._await_recovery(error)

    def _await_recovery(self, error: BenchError) -> None:
        """Log a fault and pause, or give up once `recovery_s` has passed without a round."""
        config, is_simulated = self._request.config, self._request.backend == "sim"
        if not self._failures:
            self._first_failure_s = time.monotonic()
        if str(error) not in self._failures:
            self._emit(Fault(round=self._next_round, message=str(error)))
        self._failures.append(str(error))
        is_overdue = time.monotonic() - self._first_failure_s >= config.recovery_s
        if is_overdue or (is_simulated and len(self._failures) > len(_PAUSES_S)):
            if self._failures[0] == str(error):
                raise error
            raise BenchError(f"{self._failures[0]}\nand the bench did not recover: {error}") from error
        if not is_simulated:
            time.sleep(_PAUSES_S[: len(self._failures)][-1])

    def _announce(self, loop: Loop, radio: dict[str, Any]) -> None:
        """The run appears on disk only now, so a bench that never came up leaves no folder in the way."""
        request = self._request
        if self._store is None:
            store = self._stack.enter_context(RunStore(request.folder))
            store.create(request.config, request.backend, request.save_iq)
            self._store = store
        self._has_connected = True
        self._emit(
            Connected(
                first_round=self._next_round,
                versions=provenance.versions(),
                radio=radio,
                boards=[asdict(board) for board in loop.air.boards],
                warnings=provenance.calibration_warnings(request.config, request.backend),
            )
        )

    def _emit(self, record: Record) -> None:
        if self._store is None:
            return
        with uninterrupted():
            for recorder in (*self._recorders, self._store.consume):
                recorder(record)
        for viewer in tuple(self._viewers):
            try:
                viewer(record)
            except Exception:
                self._viewers.remove(viewer)
