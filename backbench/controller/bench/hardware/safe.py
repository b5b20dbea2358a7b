"""Mutes a bench from any state, even one that a run is using."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from backbench.common.errors import BenchError, InputError
from backbench.controller.bench.hardware import signals
from backbench.controller.bench.hardware.lock import BenchLock
from backbench.controller.bench.hardware.radios import check_uri, is_soapy, load_mute, mute_anew
from backbench.controller.config import read_document

_TIMEOUT_S = 5.0
_PATIENCE_S = 1.0
_HOLDER_PATIENCE_S = 5.0


def uri_in(source: str | Path) -> str:
    """Read the address alone: no other fault of a config may stand in the way of muting."""
    if str(source).startswith(("ip:", "usb:")) or (is_soapy(str(source)) and not _is_file(source)):
        return check_uri(str(source))
    try:
        document = read_document(source)
    except InputError as error:
        advice = "Nothing was muted. The radio's address alone will do: `backbench safe ip:HOST`"
        raise InputError(f"{error}\n{advice}") from None
    radio = document.data.get("radio")
    uri, board = (radio.get(key) if isinstance(radio, dict) else None for key in ("uri", "board"))
    try:
        return check_uri(None, board) if uri is None else check_uri(str(uri))
    except InputError as error:
        raise InputError(f"{document.name}: {error}") from None


def make_safe(uri: str) -> Iterator[str]:
    """Mute the radio, and yield each thing that the user should know as soon as it is so."""
    load_mute(check_uri(uri))
    lock = BenchLock(uri)
    with signals.interruptible(), signals.uninterrupted():
        holder = _holder(lock)
        # A run between two connections would not see the mute, and one on USB must first let go.
        lock.ask_holder_to_stop()
        try:
            mute_anew(uri, _TIMEOUT_S, _HOLDER_PATIENCE_S if holder else _PATIENCE_S)
        except BenchError as error:
            raise BenchError(f"{error}\n{holder} holds the bench; stop it") if holder else error from None
    yield f"radio {uri}: muted, and read back"
    if holder:
        yield f"{holder} was using the bench; it sends no further frame, and stops"


def _holder(lock: BenchLock) -> str | None:
    with suppress(BenchError):
        return lock.holder()
    return None


def _is_file(source: str | Path) -> bool:
    with suppress(OSError):
        return Path(source).is_file()
    return False
