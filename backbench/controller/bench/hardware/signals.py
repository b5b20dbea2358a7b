"""Turns every request to stop into `KeyboardInterrupt`, at moments when that is safe."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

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


_state = _State()


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _on_signal(number: int, _frame: object) -> None:
    _state.pending = signal.Signals(number).name
    if not _state.deferrals:
        _raise_pending()


def _raise_pending() -> None:
    if _state.pending and _is_main_thread():
        name, _state.pending = _state.pending, None
        raise KeyboardInterrupt(name)


@contextmanager
def interruptible() -> Iterator[None]:
    """Inside, a kill or a closed terminal acts as Ctrl-C does.

    A signal that is ignored, as under nohup, or that has the program's own handler, stays as it is.
    """
    usual = (signal.SIG_DFL, signal.default_int_handler)
    numbers = [one for one in STOP_SIGNALS if signal.getsignal(one) in usual and _is_main_thread()]
    before = {number: signal.signal(number, _on_signal) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold a signal back until the block ends.

    A clean-up must not be cut short, and Python drops an interrupt that lands in a buffer's destructor.
    """
    step = int(_is_main_thread())
    _state.deferrals += step
    try:
        yield
    finally:
        _state.deferrals -= step
        if not _state.deferrals:
            _raise_pending()


def sleep(duration_s: float) -> None:
    """Sleep, and let a signal through even inside `uninterrupted`."""
    end_s = time.monotonic() + duration_s
    while (left_s := end_s - time.monotonic()) > 0:
        _raise_pending()
        time.sleep(min(left_s, _SLEEP_STEP_S))
