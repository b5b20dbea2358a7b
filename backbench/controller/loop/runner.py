"""A run: rounds from the first one not yet stored to the last, through whatever faults can be recovered."""

from __future__ import annotations

import time
from collections.abc import Sequence

from backbench.common.errors import BenchError, SetupError
from backbench.controller.air.books import Books
from backbench.controller.air.front_end import LimitError
from backbench.controller.bench.backend import open_bench, reserve_bench
from backbench.controller.loop.journal import Consumer, Journal, RunRequest, open_journal
from backbench.controller.loop.loop import Loop
from backbench.controller.store import StoreError
from backbench.controller.store.records import Fault
from backbench.solver import check_method

__all__ = ["Consumer", "RunRequest", "run"]

_PAUSES_S = (0.2, 0.5, 1.0)  # The last one repeats.


def run(request: RunRequest, viewers: Sequence[Consumer] = (), recorders: Sequence[Consumer] = ()) -> None:
    """A recorder that fails ends the run, as the store does. A viewer that fails is dropped."""
    check_method(request.config.plan.method)
    with reserve_bench(request.config, request.backend), open_journal(request, viewers, recorders) as journal:
        connection = _Connection(request, journal)
        while journal.next_round < request.config.rounds:
            connection.open_and_run()


class _Connection:
    def __init__(self, request: RunRequest, journal: Journal) -> None:
        self._request, self._journal = request, journal
        self._books = Books()
        self._failures: list[str] = []  # since the last stored round
        self._first_failure_s = 0.0
        self._is_resuming = journal.next_round > 0

    def open_and_run(self) -> None:
        """A round that a fault breaks off is done again on a fresh connection, and carries what was spent."""
        config, journal = self._request.config, self._journal
        try:
            with open_bench(config, self._request.backend) as bench:
                loop = Loop(bench, config, journal.state, self._books)
                journal.announce(
                    loop, bench.radio.read_back(), self._books.take() if self._is_resuming else None
                )
                self._is_resuming = False
                while journal.next_round < config.rounds:
                    journal.emit(loop.run_round(journal.next_round, journal.emit))
                    self._failures = []
                loop.rest()
        except (StoreError, LimitError, SetupError):
            raise
        except BenchError as error:
            # After the last round only the mute can fail, and that must not pass for success.
            if journal.next_round == config.rounds:
                raise
            self._await_recovery(error)

    def _await_recovery(self, error: BenchError) -> None:
        """Log a fault and pause, or give up once `recovery_s` has passed without a round."""
        config, is_simulated = self._request.config, self._request.backend == "sim"
        if not self._failures:
            self._first_failure_s = time.monotonic()
        if str(error) not in self._failures:
            self._journal.emit(Fault(round=self._journal.next_round, message=str(error)))
        self._failures.append(str(error))
        is_overdue = time.monotonic() - self._first_failure_s >= config.recovery_s
        if is_overdue or (is_simulated and len(self._failures) > len(_PAUSES_S)):
            if self._failures[0] == str(error):
                raise error
            raise BenchError(f"{self._failures[0]}\nand the bench did not recover: {error}") from error
        if not is_simulated:
            time.sleep(_PAUSES_S[: len(self._failures)][-1])
