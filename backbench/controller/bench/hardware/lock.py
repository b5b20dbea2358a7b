"""Keeps two processes of one computer off one radio. The system frees the lock when its holder dies."""

from __future__ import annotations

import hashlib
import os
import sys
import tempfile
import time
import weakref
from contextlib import suppress
from pathlib import Path

from backbench.common.errors import BenchError
from backbench.controller.bench.hardware.radios import lock_name

_DEFAULT_PORT = ":30431"
# `holder` takes the lock for an instant.
_ATTEMPTS = 3
_PAUSE_S = 0.02
# The file holds a process id. It grows when that process is asked to stop.
_ID_BYTES = 20
_NO_FOLLOW = getattr(os, "O_NOFOLLOW", 0)


def _path(radio: str) -> Path:
    # All users must meet in one folder, whatever their TMPDIR.
    folder = "/tmp" if os.name == "posix" and os.access("/tmp", os.W_OK) else tempfile.gettempdir()
    name = lock_name(radio).lower().removesuffix(_DEFAULT_PORT).replace("ip:localhost", "ip:127.0.0.1")
    return Path(folder) / f"backbench-{hashlib.sha256(name.encode()).hexdigest()[:16]}.lock"


def _open(path: Path) -> int:
    try:
        return os.open(path, _NO_FOLLOW | os.O_RDWR | os.O_CREAT, 0o644)
    except PermissionError:  # Another user's file can be locked all the same.
        return os.open(path, _NO_FOLLOW | os.O_RDONLY)


def _try_lock(descriptor: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            os.lseek(descriptor, 2**30, os.SEEK_SET)  # Past the content, which must stay readable.
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True


class BenchLock:
    """`radio` is a URI or a serial number."""

    def __init__(self, radio: str) -> None:
        self._path = _path(radio)
        self._descriptor: int | None = None
        self._own_bytes = 0
        _locks.add(self)

    def acquire(self, uri: str) -> None:
        for _ in range(_ATTEMPTS):
            if self._take():
                return
            time.sleep(_PAUSE_S)
        raise BenchError(
            f"radio {uri}: {self._name_holder()} is using this bench; wait for it, "
            "or stop it with `backbench safe CONFIG`"
        )

    def release(self) -> None:
        if self._descriptor is not None:
            with suppress(OSError):
                self._path.unlink()
            os.close(self._descriptor)
            self._descriptor = None

    def disown(self) -> None:
        """Leave the lock to the parent of a forked process."""
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def holder(self) -> str | None:
        """Name whoever holds the lock."""
        if not self._take():
            return self._name_holder()
        self.release()
        return None

    def ask_holder_to_stop(self) -> None:
        with suppress(OSError):
            descriptor = os.open(self._path, _NO_FOLLOW | os.O_WRONLY | os.O_APPEND)
            try:
                os.write(descriptor, b"stop")
            finally:
                os.close(descriptor)

    @property
    def is_asked_to_stop(self) -> bool:
        return self._descriptor is not None and os.fstat(self._descriptor).st_size > self._own_bytes

    def _take(self) -> bool:
        try:
            descriptor = _open(self._path)
        except OSError as error:
            raise BenchError(f"{self._path}: cannot create the bench lock: {error.strerror}") from None
        # The last holder may have removed the file since it was opened here.
        with suppress(FileNotFoundError):
            if _try_lock(descriptor) and os.path.samestat(os.fstat(descriptor), self._path.stat()):
                self._descriptor = descriptor
        if self._descriptor != descriptor:
            os.close(descriptor)
            return False
        with suppress(OSError):
            os.lseek(descriptor, 0, os.SEEK_SET)
            os.write(descriptor, f"{os.getpid():<{_ID_BYTES}}".encode())
        self._own_bytes = os.fstat(descriptor).st_size
        return True

    def _name_holder(self) -> str:
        with suppress(OSError, ValueError), self._path.open("rb", buffering=0) as file:
            return f"backbench process {int(file.read(_ID_BYTES))}"
        return "another backbench process"


_locks: weakref.WeakSet[BenchLock] = weakref.WeakSet()


def _disown_all() -> None:
    for lock in _locks:
        lock.disown()


# A notebook's pool of workers may outlive its kernel, and must not keep the bench locked.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown_all)


class RadioLocks:
    """One radio has several addresses, so its serial number is locked too, once it is known."""

    def __init__(self, uri: str) -> None:
        self._uri = uri
        self._held: dict[str, BenchLock] = {}
        self._add(uri)

    @property
    def is_asked_to_stop(self) -> bool:
        return self._held[self._uri].is_asked_to_stop

    def add_serial(self, serial: str) -> None:
        self._add(f"serial number {serial}")

    def close(self) -> None:
        for lock in self._held.values():
            lock.release()

    def _add(self, name: str) -> None:
        if name not in self._held:
            lock = BenchLock(name)
            lock.acquire(self._uri)
            self._held[name] = lock
