"""The controller's side of the guard process, and a radio that keeps it informed."""

from __future__ import annotations

import logging
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NoReturn

from backbench.common.errors import BenchError
from backbench.common.units import ComplexArray
from backbench.controller.bench.hardware import guard_process, signals
from backbench.controller.bench.hardware.guard_process import MUTED, ON_AIR, READY, SILENT
from backbench.controller.bench.hardware.lock import RadioLocks
from backbench.controller.bench.hardware.radios import USRP_BOARD
from backbench.drivers.ad9361.radio import Ad9361Radio, MutedElsewhereError
from backbench.drivers.radio import Capture, RadioError, RadioSettings
from backbench.drivers.soapy.radio import SoapyRadio

# Longer than the slowest thing done under a carrier: a power meter may take 20 s for a reading.
STALL_LIMIT_S = 30.0
_HEARTBEAT_S = 0.25
_START_LIMIT_S = 60.0
_log = logging.getLogger(__name__)


class Guard:
    """The heartbeat stops when this process freezes, or makes no use of the bench for `STALL_LIMIT_S`."""

    def __init__(self, uri: str, timeout_s: float) -> None:
        command = [sys.executable, "-P", "-m", guard_process.__name__, uri, str(timeout_s), str(os.getpid())]
        try:
            # In a group of its own, it is spared what the terminal sends to the controller.
            self._process = subprocess.Popen(
                command,
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
                start_new_session=os.name == "posix",
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )
        except OSError as error:
            raise BenchError(f"the guard process does not start: {error.strerror}") from None
        self.has_fired = False
        self._state = MUTED
        self._deadline_s = 0.0
        self._writing = threading.Lock()
        self._has_answered, self._is_closed = threading.Event(), threading.Event()
        self._threads = [threading.Thread(target=job, daemon=True) for job in (self._listen, self._beat)]
        for thread in self._threads:
            thread.start()

    @property
    def is_running(self) -> bool:
        return self._threads[0].is_alive()

    @property
    def is_renewed(self) -> bool:
        return time.monotonic() < self._deadline_s

    def report(self, state: bytes) -> None:
        if state == ON_AIR and not (self._has_answered.wait(_START_LIMIT_S) and self.is_running):
            raise RadioError("the guard process is not running, so no frame is sent")
        self.renew()
        with self._writing:
            self._state = state
            self._send()

    def renew(self, wait_s: float = 0.0) -> None:
        self._deadline_s = time.monotonic() + wait_s + STALL_LIMIT_S

    def close(self) -> None:
        """Wait for the guard, which mutes the radio unless the last report said that it is muted."""
        assert self._process.stdin and self._process.stdout
        self._is_closed.set()
        with self._writing:
            self._process.stdin.close()
        if self._state == MUTED:
            self._process.kill()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(_START_LIMIT_S)
            self._threads[0].join()
            self._process.stdout.close()

    def _send(self) -> None:
        assert self._process.stdin
        with suppress(OSError, ValueError):
            self._process.stdin.write(self._state)

    def _beat(self) -> None:
        while not self._is_closed.wait(_HEARTBEAT_S):
            with self._writing:
                if self._state == ON_AIR and self.is_renewed:
                    self._send()

    def _listen(self) -> None:
        assert self._process.stdout
        while message := self._process.stdout.read(1):
            self.has_fired |= message != READY
            self._has_answered.set()
        self._has_answered.set()


class GuardedRadio:
    """A `Radio` whose calls no signal cuts short, and which a guard watches."""

    def __init__(self, settings: RadioSettings, guard: Guard, locks: RadioLocks) -> None:
        def claim(serial: str | None) -> None:
            if serial:
                locks.add_serial(serial)
            guard.has_fired = False
            guard.report(SILENT)
            on_failure.callback(self._report_closed)

        self._guard = guard
        self._locks = locks
        self._has_stopped = False
        self.stop_if_asked()
        self._radio = self._driver(settings)
        with ExitStack() as on_failure:
            self._radio.open(claim)
            on_failure.pop_all()

    def read_back(self) -> dict[str, Any]:
        with self._watched():
            return self._radio.read_back()

    def rx_gain_range_db(self) -> tuple[float, float]:
        with self._watched():
            return self._radio.rx_gain_range_db()

    def set_rx_gain_db(self, gain_db: float) -> None:
        with self._watched():
            self._radio.set_rx_gain_db(gain_db)

    def set_tx_gain_db(self, gain_db: float) -> None:
        self._radio.set_tx_gain_db(gain_db)

    def transmit(self, counts: ComplexArray) -> None:
        self.stop_if_asked()
        self._guard.report(ON_AIR)
        with self._watched():
            self._radio.transmit(counts)

    def capture(self, samples: int) -> Capture:
        self.stop_if_asked()
        with self._watched():
            return self._radio.capture(samples)

    def silence(self) -> None:
        with self._watched():
            self._radio.silence()

    def mark_round(self, index: int) -> None:
        with self._watched():
            self._radio.mark_round(index)

    def close(self) -> None:
        with signals.uninterrupted():
            try:
                self._radio.close()
            finally:
                self._report_closed()

    def _driver(self, settings: RadioSettings) -> Ad9361Radio | SoapyRadio:
        return Ad9361Radio(settings, self._wait)

    def _report_closed(self) -> None:
        self._guard.report(SILENT if self._radio.needs_mute else MUTED)

    def _wait(self, duration_s: float) -> None:
        self._guard.renew(duration_s)
        signals.sleep(duration_s)

    def stop_if_asked(self) -> None:
        if self._locks.is_asked_to_stop:
            self._stop()

    def _stop(self) -> NoReturn:
        """This is no `BenchError`, from which a caller would recover by switching the radio on again."""
        if not self._has_stopped:
            self._has_stopped = True
            _log.info("stopping: another process, such as `backbench safe`, mutes the radio")
        raise KeyboardInterrupt("muted by another process") from None

    @contextmanager
    def _watched(self) -> Iterator[None]:
        self._guard.renew()
        with signals.uninterrupted():
            try:
                yield
            except MutedElsewhereError:
                if self._guard.has_fired:
                    raise RadioError("the guard muted the radio, because the controller hung") from None
                self._stop()
            except RadioError:
                self.stop_if_asked()
                raise
            finally:
                if self._radio.needs_mute and not self._radio.is_transmitting:
                    self._guard.report(SILENT)


class GuardedRecordingRadio(GuardedRadio):
    _radio: Ad9361Radio

    def record(self, samples: int) -> Callable[[], Capture]:
        self.stop_if_asked()
        with self._watched():
            fetch = self._radio.record(samples)
        return self._watched()(fetch)


class GuardedBurstRadio(GuardedRadio):
    """A USRP. No other process can reach it to mute it, so its frame ends as soon as one asks."""

    _radio: SoapyRadio

    def burst(self, counts: ComplexArray, passes: int, *, capture: bool) -> Capture | None:
        self.stop_if_asked()
        self._guard.report(ON_AIR)
        with self._watched():
            return self._radio.burst(counts, passes, capture=capture)

    def _driver(self, settings: RadioSettings) -> SoapyRadio:
        return SoapyRadio(settings, self._wait, self._is_attended)

    def _is_attended(self) -> bool:
        return self._guard.is_renewed and not self._locks.is_asked_to_stop


def open_guarded(settings: RadioSettings, guard: Guard, locks: RadioLocks) -> GuardedRadio:
    """The wrapper offers what the radio inside it does, and no more."""
    kind = GuardedBurstRadio if settings.board == USRP_BOARD else GuardedRecordingRadio
    return kind(settings, guard, locks)
