"""Mutes a USRP. It sends only what a program feeds it, so all that can be left is its oscillator's leak."""

from __future__ import annotations

import time
from contextlib import closing

from backbench.common.errors import BenchError
from backbench.drivers.soapy.device import Device
from backbench.drivers.soapy.library import TX

_RETRY_PAUSE_S = 0.2


def mute(device: Device) -> None:
    """Set every transmitter to its lowest gain, and read it back. One that fails holds up no other."""
    failures = []
    for channel in device.channels(TX):
        try:
            device.set_gain_db(TX, channel, device.gain_range_db(TX, channel)[0])
        except BenchError as error:
            failures.append(str(error))
    if failures:
        raise BenchError("; ".join(dict.fromkeys(failures)))


def mute_anew(uri: str, patience_s: float = 0.0) -> None:
    """Open the radio to mute it, and try again for `patience_s`: only one process can hold it."""
    deadline_s = time.monotonic() + patience_s
    while True:
        is_last = time.monotonic() >= deadline_s  # One attempt can outlast all the patience.
        cause = _open_and_mute(uri)
        if cause is None:
            return
        if is_last:
            raise BenchError(
                f"{cause}\nThe radio could not be muted and MAY STILL BE TRANSMITTING: unplug it or switch "
                "off its amplifiers, or reconnect it and run `backbench safe CONFIG`"
            )
        time.sleep(_RETRY_PAUSE_S)


def _open_and_mute(uri: str) -> str | None:
    try:
        device = Device(uri)
    except BenchError as error:
        return str(error)
    try:
        with closing(device):
            mute(device)
    except BenchError as error:
        return f"radio {uri}: {error}"
    return None
