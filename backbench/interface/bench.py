"""A bench that is held open, for experiments that are not the loop."""

from __future__ import annotations

import html
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import TracebackType
from typing import Any, Self

import pandas as pd

from backbench.common.errors import BenchError, InputError
from backbench.controller.bench import backend as backends
from backbench.controller.config import Overrides
from backbench.controller.loop.journal import RunRequest, open_journal
from backbench.controller.loop.loop import Loop
from backbench.controller.results.export.table import tag_table
from backbench.controller.results.report import numbers
from backbench.controller.results.run_data import Run
from backbench.controller.store import RunReader
from backbench.interface.running import AnyPath, make_request, one_thread, recorders
from backbench.solver import Plan, Problem, Slot

_SHOWN: dict[str, Callable[[Any], str]] = {
    "tag": str,
    "sinr_db_measured": numbers.fixed,
    "harvested_j_measured": "{:.3e}".format,
    "consumed_j": "{:.3e}".format,
    "delivered_bits": str,
    "needs_met": str,
    "cause": str,
}


@dataclass(frozen=True, eq=False)
class Played:
    """One stored round."""

    round: int
    status: str  # ok, or invalid if its samples could not be trusted
    reason: str | None
    bits_per_j: float | None
    table: pd.DataFrame = field(repr=False)  # the export's rows, one for each tag

    def _repr_html_(self) -> str:
        heading = f"Round {self.round}: {self.status}" + (f"; {self.reason}" if self.reason else "")
        cells = {
            name: [numbers.MISSING if pd.isna(value) else show(value) for value in self.table[name]]
            for name, show in _SHOWN.items()
        }
        return f"<p>{html.escape(heading)}</p>{pd.DataFrame(cells).to_html(index=False, escape=True)}"


class OpenBench:
    """Nothing is on air between calls. Close it, or leave its `with` block, to free the bench."""

    def __init__(self, request: RunRequest) -> None:
        self._request = request = replace(request, folder=request.folder.absolute())
        self._busy = threading.RLock()
        with ExitStack() as stack, one_thread():
            stack.enter_context(backends.reserve_bench(request.config, request.backend))
            self._journal = stack.enter_context(open_journal(request, recorders=recorders(request)))
            stack.callback(self._journal.end_here)
            devices = stack.enter_context(backends.open_bench(request.config, request.backend))
            self._loop = Loop(devices, request.config)
            self._journal.announce(self._loop, devices.radio.read_back())
            self._stack = stack.pop_all()
        # A notebook may drop the object, or end, without closing it.
        self._closer = weakref.finalize(self, self._stack.close)

    def __repr__(self) -> str:
        state = "open" if self._closer.alive else "closed"
        return (
            f"<OpenBench {self.folder}: {self._request.backend}, {state}, {self._journal.next_round} rounds>"
        )

    @property
    def folder(self) -> Path:
        return self._request.folder

    @property
    def run(self) -> Run:
        """The rounds played so far."""
        return Run(self.folder)

    def sound(self) -> Problem:
        """Measure every tag's channels, and return the problem that a run would now solve.

        Its forward channels carry the planning margin. What this radiates is booked with the next `play`.
        """
        with self._in_use():
            return self._loop.sound(self._journal.next_round)

    def play(self, plan: Plan | Slot | Iterable[Slot], *, frames: int | None = None) -> Played:
        """Send a plan, or slots of your own, and store what was measured as one round.

        Slots may starve a tag, but those over a limit are refused. `frames` is how many repeats are captured.
        """
        slots, method = _slots_of(plan, self._request.config.air.combining)
        with self._in_use():
            record = self._loop.play_round(
                self._journal.next_round, slots, method, frames, self._journal.emit
            )
            self._journal.emit(record)
            with RunReader(self.folder) as stored:
                table = tag_table(stored, record.round + 1, record.round).frame()
        return Played(record.round, record.status, record.reason, record.bits_per_j, table)

    def close(self) -> None:
        self.__exit__(None, None, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        with self._busy:
            if not self._closer.detach():
                return
            if error is None:
                self._stack.callback(self._loop.rest)
            self._stack.__exit__(kind, error, trace)

    @contextmanager
    def _in_use(self) -> Iterator[None]:
        with self._busy, one_thread():
            if not self._closer.alive:
                raise BenchError(f"the bench of {self.folder} is closed; open it again")
            yield


def open_bench(
    config: AnyPath | None = None,
    *,
    backend: backends.Backend,
    out: AnyPath | None = None,
    overrides: Overrides | None = None,
    save_iq: bool = False,
) -> OpenBench:
    """Connect to a bench and bring it up. The arguments are those of `run`."""
    return OpenBench(make_request(config, backend, out, overrides or {}, save_iq=save_iq))


def _slots_of(plan: Plan | Slot | Iterable[Slot], combining: str) -> tuple[list[Slot], str]:
    if isinstance(plan, Plan):
        # The solver knows only maximum ratio combining.
        slots = [s if combining == "mrc" else Slot(s.tag, s.duration, s.rc, s.tx_beam) for s in plan.slots]
        return slots, plan.method
    given = list(plan) if isinstance(plan, Iterable) else [plan]
    if others := [one for one in given if not isinstance(one, Slot)]:
        raise InputError(
            f"play takes a Plan or backbench.solver.Slot objects, got a {type(others[0]).__name__}"
        )
    return given, "own slots"
