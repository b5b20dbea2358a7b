"""Opens a real bench, so that every way out of it mutes the radio first."""

from __future__ import annotations

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from functools import partial

from backbench.common.errors import BackbenchError, BenchError, InputError, SetupError
from backbench.controller.bench.devices import Bench
from backbench.controller.bench.hardware import signals
from backbench.controller.bench.hardware.guard import Guard, GuardedRadio, open_guarded
from backbench.controller.bench.hardware.lock import RadioLocks
from backbench.controller.bench.hardware.radios import check_uri, load_libraries
from backbench.controller.bench.hardware.tags import TagPorts, unnamed_ports
from backbench.controller.config import Config
from backbench.drivers.radio import RadioSettings
from backbench.firmware_interface.fleet import Fleet

_SLEEP_STEP_S = 0.2


class Reservation:
    """What outlasts a reconnection: the locks, the guard, and where the tags were."""

    def __init__(self, uri: str, locks: RadioLocks) -> None:
        self.tag_ports = TagPorts()
        self.users = 0
        self.is_open = False
        self._uri = uri
        self._locks = locks
        self._guard: Guard | None = None

    def open_radio(self, settings: RadioSettings) -> GuardedRadio:
        if self._guard is None or not self._guard.is_running:
            self.dismiss_guard()
            self._guard = Guard(self._uri, settings.timeout_s)
        return open_guarded(settings, self._guard, self._locks)

    @contextmanager
    def exclusively(self) -> Iterator[None]:
        """Threads share a reservation, but only one block at a time may have the devices open."""
        with _bookkeeping:
            if self.is_open:
                raise BenchError(
                    f"radio {self._uri}: this program has the bench open already; close it first"
                )
            self.is_open = True
        try:
            yield
        finally:
            self.is_open = False

    def sleep(self, duration_s: float, check: Callable[[], None] = lambda: None) -> None:
        """`check` may raise: a rest can last minutes, and `safe` cannot reach a radio on USB meanwhile."""
        if self._guard:
            self._guard.renew(duration_s)
        end_s = time.monotonic() + duration_s
        while (left_s := end_s - time.monotonic()) > 0:
            check()
            time.sleep(min(left_s, _SLEEP_STEP_S))

    def dismiss_guard(self) -> None:
        with signals.uninterrupted():
            if self._guard:
                self._guard.close()

    def end(self) -> None:
        with closing(self._locks):
            self.dismiss_guard()


# By process id and address: a forked process holds none of its parent's.
_reservations: dict[tuple[int, str], Reservation] = {}
_bookkeeping = threading.RLock()


def radio_faults(settings: RadioSettings) -> list[str]:
    """Return what the `radio` block of a config lacks for the hardware backend."""
    faults = []
    if settings.board == "virtual":
        faults.append("radio.board: virtual exists only in the simulator; name a real board, or use sim")
    try:
        check_uri(settings.uri, settings.board)
    except InputError as error:
        faults.append(str(error))
    return faults


def reserve(config: Config) -> AbstractContextManager[Reservation]:
    """Report all that the config and this computer lack, or hold the bench without opening it."""
    faults = radio_faults(config.radio) + unnamed_ports(config.tags)
    try:
        load_libraries(config.radio.board, config.radio.uri)
    except BenchError as error:
        if not faults:
            raise
        faults.append(str(error))
    if faults:
        raise InputError("\n".join(faults))
    return reserve_radio(config.radio)


@contextmanager
def reserve_radio(settings: RadioSettings) -> Iterator[Reservation]:
    """Within one process, a second reservation shares the first. Any thread may end either."""
    uri = check_uri(settings.uri, settings.board)
    key = (os.getpid(), uri)

    def leave() -> None:
        with signals.uninterrupted(), _bookkeeping:
            reservation.users -= 1
            if not reservation.users:
                _reservations.pop(key).end()

    with signals.interruptible(), ExitStack() as stack:
        with signals.uninterrupted(), _bookkeeping:
            if key not in _reservations:
                _reservations[key] = Reservation(uri, RadioLocks(uri))
            reservation = _reservations[key]
            reservation.users += 1
            stack.callback(leave)
        yield reservation


@contextmanager
def open_radio_alone(settings: RadioSettings) -> Iterator[GuardedRadio]:
    if faults := radio_faults(settings):
        raise InputError("\n".join(faults))
    load_libraries(settings.board, settings.uri)
    with reserve_radio(settings) as reservation, reservation.exclusively():
        radio: GuardedRadio | None = None
        try:
            with signals.uninterrupted():
                radio = reservation.open_radio(settings)
            yield radio
        finally:
            _close(radio, None)


@contextmanager
def open_hardware(config: Config) -> Iterator[Bench]:
    with reserve(config) as reservation, reservation.exclusively():
        radio: GuardedRadio | None = None
        fleet: Fleet | None = None
        failures: list[BackbenchError] = []
        try:
            try:
                with signals.uninterrupted():
                    radio = reservation.open_radio(config.radio)
            except SetupError:
                raise
            except BenchError as error:
                failures.append(error)
            try:
                fleet = reservation.tag_ports.connect(config.tags)
            except BackbenchError as error:
                failures.append(error)
            if radio is None or fleet is None:
                raise type(failures[-1])("\n".join(map(str, failures)))
            sleep = partial(reservation.sleep, check=radio.stop_if_asked)
            yield Bench(radio, fleet, sleep=sleep, start_round=radio.mark_round)
        except BaseException:
            # What went wrong first decides what happens next: a failed mute must not hide a Ctrl-C.
            try:
                _close(radio, fleet)
            except BenchError as error:
                with suppress(OSError):
                    print(f"warning: {error}", file=sys.stderr)
            raise
        _close(radio, fleet)


def _close(radio: GuardedRadio | None, fleet: Fleet | None) -> None:
    with signals.uninterrupted():
        try:
            if radio:
                radio.close()
        finally:
            if fleet:
                fleet.close()
