"""Turns every request to stop into `KeyboardInterrupt`, at moments when that is safe."""

from __future__ import annotations

import signal
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Any

STOP_SIGNALS = [
    getattr(signal, name)
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK")
    if hasattr(signal, name)
]
_SLEEP_STEP_S = 0.05


@dataclass
class _State:
    deferrals: int = 0
    pending: str | None = None
    blocks: set[object] = field(default_factory=set)  # those that need the handlers now
    replaced: dict[int, Any] = field(default_factory=dict)


_state = _State()


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _on_signal(number: int, _frame: object) -> None:
    if not _state.blocks and number in _state.replaced:
        _restore_handlers()
        signal.raise_signal(number)
        return
    _state.pending = signal.Signals(number).name
    if not _state.deferrals:
        _raise_pending()


def _raise_pending() -> None:
    if _state.pending and _is_main_thread():
        name, _state.pending = _state.pending, None
        raise KeyboardInterrupt(name)


def _is_in_kernel() -> bool:
    application = getattr(sys.modules.get("ipykernel.kernelapp"), "IPKernelApp", None)
    return application is not None and bool(application.initialized())


@contextmanager
def _handling(numbers: Sequence[int]) -> Iterator[None]:
    """A signal that is ignored, as under nohup, or that has the program's own handler, stays as it is."""
    usual = (signal.SIG_DFL, signal.default_int_handler)
    if not (numbers and _is_main_thread()):
        yield
        return
    token = object()
    _state.blocks.add(token)
    try:
        for number in numbers:
            if signal.getsignal(number) in usual:
                _state.replaced[number] = signal.signal(number, _on_signal)
        yield
    finally:
        _state.blocks.discard(token)
        _restore_handlers()


def _restore_handlers() -> None:
    """Only the main thread can. After a block that ended elsewhere, the next block or signal does it."""
    while _state.replaced and not _state.blocks and _is_main_thread():
        number, handler = _state.replaced.popitem()
        if signal.getsignal(number) is _on_signal:
            signal.signal(number, handler)


def interruptible() -> AbstractContextManager[None]:
    """Inside, a kill or a closed terminal acts as Ctrl-C does.

    Off the main thread and in a Jupyter kernel, the signals are not ours to take: the guard covers a kill.
    """
    return _handling(() if _is_in_kernel() else STOP_SIGNALS)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold a signal back until the block ends.

    A clean-up must not be cut short, and Python drops an interrupt that lands in a buffer's destructor.
    """
    step = int(_is_main_thread())
    _state.deferrals += step
    try:
        # A kernel puts Python's own handler back for each cell.
        with _handling([signal.SIGINT]):
            yield
    finally:
        _state.deferrals -= step
        if not _state.deferrals:
            _raise_pending()


def sleep(duration_s: float) -> None:
    """Sleep, and let a signal through even inside `uninterrupted`."""
    end_s = time.monotonic() + duration_s
    _raise_pending()
    while (left_s := end_s - time.monotonic()) > 0:
        time.sleep(min(left_s, _SLEEP_STEP_S))
        _raise_pending()
