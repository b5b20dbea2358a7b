"""One burst on its way out. A USRP has no memory for a frame, so a thread feeds it every pass."""

from __future__ import annotations

import itertools
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from backbench.common.errors import BenchError
from backbench.common.units import ComplexArray
from backbench.drivers.radio import RadioError
from backbench.drivers.soapy.streams import Outcome, TxStream

# Zeros on both sides let the radio's switches settle, and push the last samples through its filters.
PADDING_SAMPLES = 128
_BLOCK_SAMPLES = 2**14


class Transmission:
    """Sends `passes` of a frame from `start_ns` on; with None, until `stop` or until nobody attends it."""

    def __init__(
        self,
        stream: TxStream,
        frame: ComplexArray,
        passes: int | None,
        start_ns: int,
        is_attended: Callable[[], bool],
        mute: Callable[[], None],
    ) -> None:
        self._stream = stream
        self._is_attended = is_attended
        self._mute = mute
        self._padding = np.zeros((len(frame), PADDING_SAMPLES), np.complex64)
        self._start_ns = start_ns
        self._outcomes: dict[int, Outcome] = {}
        self._failure: BenchError | None = None
        self._is_stopped = threading.Event()
        # Starting a thread takes time, so the first samples do not wait for it.
        stream.write(self._padding, start_ns=start_ns)
        self._thread = threading.Thread(target=self._run, args=(frame, passes), name="usrp", daemon=True)
        self._thread.start()

    @property
    def is_ending(self) -> bool:
        """A channel has reported its end, though the thread may still be winding up."""
        return bool(self._outcomes)

    def stop(self) -> None:
        """Return once the stream is no longer in use."""
        self._is_stopped.set()
        self._thread.join()

    def outcome(self, wait_s: float = 0.0) -> Outcome | None:
        """Return None while it lasts. It was late only if no channel sent anything."""
        self._thread.join(wait_s)
        if self._thread.is_alive():
            return None
        if self._failure:
            raise self._failure
        found = set(self._outcomes.values())
        return found.pop() if len(found) == 1 else Outcome.BROKEN

    def _run(self, frame: ComplexArray, passes: int | None) -> None:
        try:
            self._feed(frame, passes)
            self._stream.write(self._padding)
            self._stream.end_burst()
            self._await_end()
        except BenchError as error:
            self._failure = error
            with suppress(BenchError):
                self._mute()

    def _feed(self, frame: ComplexArray, passes: int | None) -> None:
        for block in _blocks(frame, passes):
            self._listen(wait=False)
            if self._outcomes:
                self._mute()  # One channel alone would send half a beam.
            if self._outcomes or self._is_stopped.is_set():
                return
            if not self._is_attended():
                raise RadioError("its frame was ended, because the controller no longer attended to it")
            self._stream.write(block)

    def _await_end(self) -> None:
        deadline_s = time.monotonic() + self._stream.timeout_s
        while len(self._outcomes) < self._stream.channel_count:
            if not self._listen(wait=True) and time.monotonic() > deadline_s:
                raise RadioError("it did not confirm the end of a burst; check its USB cable and power")

    def _listen(self, *, wait: bool) -> bool:
        """A channel's first report tells what happened to it; any other follows from that."""
        known = self._outcomes
        self._outcomes = self._stream.reports(self._start_ns, wait=wait) | known
        return len(self._outcomes) > len(known)


def _blocks(frame: ComplexArray, passes: int | None) -> Iterator[ComplexArray]:
    """A short frame is written many passes at a time, or Python could not keep up with the radio."""
    length = frame.shape[1]
    several = np.tile(frame, _BLOCK_SAMPLES // length) if 2 * length <= _BLOCK_SAMPLES else frame
    left = np.inf if passes is None else passes * length
    for first in itertools.cycle(range(0, several.shape[1], _BLOCK_SAMPLES)):
        if not left:
            return
        block = several[:, first : first + int(min(_BLOCK_SAMPLES, left))]
        left -= block.shape[1]
        yield block
