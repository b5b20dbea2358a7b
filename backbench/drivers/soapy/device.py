"""One open SoapySDR device, whose failures are exceptions."""

from __future__ import annotations

import threading
from typing import Any

from backbench.common.errors import BenchError
from backbench.drivers.soapy import address
from backbench.drivers.soapy.library import RX, TX, load_driver, take_kwargs, text

DIRECTION_NAMES = {TX: "transmit", RX: "receive"}


class Device:
    """Methods have the names of SoapySDR's `Device.h`."""

    def __init__(self, uri: str) -> None:
        arguments = address.parse(uri)
        self.library = load_driver(arguments["driver"])
        self._settings_lock = threading.Lock()
        self._handle = self.library.SoapySDRDevice_makeStrArgs(address.opening_arguments(uri).encode())
        if not self._handle:
            raise BenchError(
                f"radio {uri}: cannot open it ({text(self.library.SoapySDRDevice_lastError())}); check its "
                "cable and serial number, close other programs that use it, and see that "
                "`uhd_images_downloader` has been run"
            )
        try:
            self.info = take_kwargs(self.call("getHardwareInfo"))
            # A module may ignore the serial number, and hand over whichever radio it finds first.
            found = self.info.get("mboard_serial") or self.info.get("serial") or arguments["serial"]
            if found.lower() != arguments["serial"].lower():
                raise BenchError(f"the radio that answered has the serial number {found}")
        except BenchError as error:
            self.close()
            raise BenchError(f"radio {uri}: {error}") from None

    def call(self, method: str, *arguments: object) -> Any:
        """Read or change a setting, one thread at a time."""
        with self._settings_lock:
            return self.stream_call(method, *arguments)

    def stream_call(self, method: str, *arguments: object) -> Any:
        """Each stream may be used by a thread of its own, beside the others."""
        if not self._handle:
            raise BenchError("it is closed")
        result = getattr(self.library, f"SoapySDRDevice_{method}")(self._handle, *arguments)
        if self.library.SoapySDRDevice_lastStatus():
            raise BenchError(f"{method} failed ({text(self.library.SoapySDRDevice_lastError())})")
        return result

    def channels(self, direction: int) -> range:
        return range(self.call("getNumChannels", direction))

    def gain_range_db(self, direction: int, channel: int = 0) -> tuple[float, float]:
        found = self.call("getGainRange", direction, channel)
        return found.minimum, found.maximum

    def set_gain_db(self, direction: int, channel: int, gain_db: float) -> None:
        """UHD moves a gain that it cannot take to one that it can, and says nothing."""
        self.call("setGain", direction, channel, gain_db)
        found_db = self.call("getGain", direction, channel)
        if not abs(found_db - gain_db) < 0.01:
            name = f"{DIRECTION_NAMES[direction]} channel {channel}"
            raise BenchError(f"{name} has a gain of {found_db:g} dB, though {gain_db:g} dB was set")

    def close(self) -> None:
        handle, self._handle = self._handle, None
        if handle:
            self.library.SoapySDRDevice_unmake(handle)
