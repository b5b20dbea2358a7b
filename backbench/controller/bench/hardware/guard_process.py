"""The guard: a process that mutes the radio when the controller dies, or falls silent with a frame on air.

It reads one byte for each change of state, repeated as a heartbeat, and writes one when it is ready and
one each time that it steps in.
"""

from __future__ import annotations

import os
import queue
import signal
import sys
import threading
import time
from contextlib import suppress

from backbench.common.errors import BenchError
from backbench.controller.bench.hardware.radios import load_mute, mute_anew
from backbench.controller.bench.hardware.signals import STOP_SIGNALS

MUTED, SILENT, ON_AIR = b"m", b"s", b"t"
READY, FIRED = b"r", b"f"
SILENCE_LIMIT_S = 3.0
# A USB interface is free only a moment after its holder has died.
PATIENCE_S = 1.5
_TICK_S = 0.2


def watch(uri: str, timeout_s: float, controller: int) -> None:
    messages: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_read, args=(messages,), daemon=True).start()
    parent, state, heard_s = os.getppid(), MUTED, time.monotonic()
    _send(READY)
    while True:
        try:
            message = messages.get(timeout=_TICK_S)
        except queue.Empty:
            # A forked child of the controller would keep the pipe open after its death.
            if os.getppid() != parent:
                break
            if state == ON_AIR and time.monotonic() - heard_s > SILENCE_LIMIT_S:
                state = SILENT
                _step_in_for_hung(uri, timeout_s, controller)
            continue
        if not message:
            break
        state, heard_s = message[-1:], time.monotonic()
    if state != MUTED:
        _mute(uri, timeout_s, "the controller ended without muting the radio")


def _step_in_for_hung(uri: str, timeout_s: float, controller: int) -> None:
    _send(FIRED)
    if uri.startswith("ip:"):
        _mute(uri, timeout_s, "the controller hangs with a frame on air")
        return
    # Only one process can hold any other link. The guard mutes once the pipe has closed.
    _say("the controller hangs with a frame on air, and holds the only link to the radio; killing it")
    with suppress(OSError):
        os.kill(controller, getattr(signal, "SIGKILL", signal.SIGTERM))


def _mute(uri: str, timeout_s: float, reason: str) -> None:
    try:
        mute_anew(uri, timeout_s, PATIENCE_S)
    except BenchError as error:
        _say(f"{reason}; {error}")
    else:
        _say(f"{reason}; it is muted now")


def _read(messages: queue.SimpleQueue[bytes]) -> None:
    with suppress(OSError):
        while message := os.read(0, 4096):
            messages.put(message)
    messages.put(b"")


def _send(message: bytes) -> None:
    with suppress(OSError):
        os.write(1, message)


def _say(text: str) -> None:
    with suppress(OSError):
        os.write(2, f"backbench guard: {text}\n".encode(errors="replace"))


if __name__ == "__main__":
    # Whatever stops the controller may be sent to the guard too, which ends when the controller has.
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    load_mute(sys.argv[1])
    watch(sys.argv[1], float(sys.argv[2]), int(sys.argv[3]))
