"""A device's two sample streams. Samples are channels x count of complex64, with a full scale of 1."""

from __future__ import annotations

import time
from collections.abc import Callable
from ctypes import c_int, c_longlong, c_size_t, c_void_p
from enum import Enum, auto
from typing import Any

import numpy as np

from backbench.common.units import ComplexArray
from backbench.drivers.radio import RadioError
from backbench.drivers.soapy import library
from backbench.drivers.soapy.device import Device
from backbench.drivers.soapy.library import END_BURST, HAS_TIME, RX, TX

_POLL_US = 50_000
_BLOCK_SAMPLES = 2**15
# A time stamp may be off by the radio's pipeline, but a lost packet is far longer than this.
_STAMP_TOLERANCE_SAMPLES = 64
# With UHD's default, the rest of a late or broken burst goes out at once, at the wrong time.
_TX_OPTIONS = b"underflow_policy=next_burst"


class Outcome(Enum):
    WHOLE = auto()
    LATE = auto()  # The radio got its orders after their time, and did nothing.
    BROKEN = auto()


class _Stream:
    def __init__(self, device: Device, direction: int, count: int, timeout_s: float, options: bytes) -> None:
        self.channel_count = count
        self.timeout_s = timeout_s
        self._device = device
        kwargs = device.library.SoapySDRKwargs_fromString(options)
        try:
            # Only in a float format does UHD correct the gain of its own filters.
            channels = (c_size_t * count)(*range(count))
            self._handle = device.call("setupStream", direction, b"CF32", channels, count, kwargs)
        finally:
            device.library.SoapySDRKwargs_clear(kwargs)

    def close(self) -> None:
        self._device.call("closeStream", self._handle)

    def _call(self, method: str, *arguments: object) -> int:
        return int(self._device.stream_call(method, self._handle, *arguments))

    def _command(self, method: str, *arguments: object) -> None:
        if code := self._device.call(method, self._handle, *arguments):
            raise self._failure(method, code)

    def _failure(self, method: str, code: int) -> RadioError:
        return RadioError(f"{method} failed ({library.text(self._device.library.SoapySDR_errToStr(code))})")

    def _check_patience(self, since_s: float, symptom: str) -> None:
        if time.monotonic() - since_s > self.timeout_s:
            raise RadioError(f"it {symptom} for {self.timeout_s:g} s; check its USB cable and power")


class TxStream(_Stream):
    def __init__(self, device: Device, count: int, timeout_s: float) -> None:
        super().__init__(device, TX, count, timeout_s, _TX_OPTIONS)

    def activate(self) -> None:
        self._command("activateStream", 0, 0, 0)
        # A program that died in a burst has left the radio dropping samples until that burst ends.
        self.end_burst()

    def write(self, samples: ComplexArray, *, start_ns: int | None = None, ends: bool = False) -> None:
        """Queue all of them, however few the radio takes at a time."""
        done, moved_s = 0, time.monotonic()
        while left := samples.shape[1] - done:
            is_timed = start_ns is not None and not done
            flags = c_int(HAS_TIME * is_timed | END_BURST * ends)
            taken = self._call("writeStream", _rows(samples, done), left, flags, start_ns or 0, _POLL_US)
            if taken > 0:
                done, moved_s = done + taken, time.monotonic()
            elif taken in (0, library.TIMEOUT):
                self._check_patience(moved_s, "took no samples")
            else:
                raise self._failure("writeStream", taken)

    def end_burst(self) -> None:
        """SoapyUHD reports a write of no samples as a timeout, and one sample cannot be written in part."""
        self.write(np.zeros((self.channel_count, 1), np.complex64), ends=True)

    def reports(self, since_ns: int, *, wait: bool) -> dict[int, Outcome]:
        """Return the next news of how a burst ended, by channel. Anything older is of an earlier burst."""
        mask, flags, time_ns = c_size_t(), c_int(), c_longlong()
        code = self._call("readStreamStatus", mask, flags, time_ns, _POLL_US * wait)
        outcomes = {
            0: Outcome.WHOLE,
            library.TIME_ERROR: Outcome.LATE,
            library.UNDERFLOW: Outcome.BROKEN,
            library.CORRUPTION: Outcome.BROKEN,
        }
        if code not in (*outcomes, library.TIMEOUT):
            raise self._failure("readStreamStatus", code)
        is_old = flags.value & HAS_TIME and time_ns.value < since_ns
        if code == library.TIMEOUT or is_old or (code == 0 and not flags.value & END_BURST):
            return {}
        channels = [one for one in range(self.channel_count) if mask.value >> one & 1 or not mask.value]
        return dict.fromkeys(channels, outcomes[code])


class RxStream(_Stream):
    def __init__(self, device: Device, count: int, timeout_s: float, sample_rate_hz: float) -> None:
        super().__init__(device, RX, count, timeout_s, b"")
        self._sample_ns = 1e9 / sample_rate_hz

    def order(self, start_ns: int, samples: int) -> None:
        """UHD starts several channels only at a stated time."""
        self._command("activateStream", HAS_TIME | END_BURST, start_ns, samples)

    def collect(self, start_ns: int, samples: int, tick: Callable[[], None]) -> tuple[ComplexArray, Outcome]:
        """Read what was ordered. After a gap, the rest is zeros. `tick` may raise to give up."""
        received = np.zeros((self.channel_count, samples), np.complex64)
        done, moved_s = 0, time.monotonic()
        while done < samples:
            tick()
            code, stamp_ns = self._read(received, done)
            if code in (0, library.TIMEOUT):
                self._check_patience(moved_s, "delivered no samples")
                continue
            if (outcome := self._judge(code, stamp_ns, start_ns, done)) != Outcome.WHOLE:
                self._discard()
                received[:, done:] = 0
                return received, outcome
            done, moved_s = done + code, time.monotonic()
        return received, Outcome.WHOLE

    def _judge(self, code: int, stamp_ns: int | None, start_ns: int, done: int) -> Outcome:
        # SoapyUHD reports a late order as a plain stream error.
        if code in (library.STREAM_ERROR, library.TIME_ERROR):
            return Outcome.BROKEN if done else Outcome.LATE
        if code in (library.OVERFLOW, library.CORRUPTION):
            return Outcome.BROKEN
        if code < 0:
            raise self._failure("readStream", code)
        off_samples = 0 if stamp_ns is None else (stamp_ns - start_ns) / self._sample_ns - done
        return Outcome.WHOLE if abs(off_samples) <= _STAMP_TOLERANCE_SAMPLES else Outcome.BROKEN

    def _read(self, into: ComplexArray, first: int) -> tuple[int, int | None]:
        flags, time_ns, count = c_int(), c_longlong(), min(into.shape[1] - first, _BLOCK_SAMPLES)
        code = self._call("readStream", _rows(into, first), count, flags, time_ns, _POLL_US)
        return code, time_ns.value if flags.value & HAS_TIME else None

    def _discard(self) -> None:
        """Leave nothing for the next capture to find."""
        self._command("deactivateStream", 0, 0)
        waste, since_s = np.empty((self.channel_count, _BLOCK_SAMPLES), np.complex64), time.monotonic()
        while self._read(waste, 0)[0] not in (0, library.TIMEOUT):
            self._check_patience(since_s, "did not stop its stream")


def _rows(samples: ComplexArray, first: int) -> Any:
    assert samples.dtype == np.complex64 and samples.strides[1] == samples.itemsize
    return (c_void_p * len(samples))(*(row[first:].ctypes.data for row in samples))
