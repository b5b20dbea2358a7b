"""The `BurstRadio` of a USRP. Any failure mutes it and lets go of it."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np

from backbench.common.errors import BenchError
from backbench.common.units import ComplexArray
from backbench.drivers.radio import (
    BYTES_PER_SAMPLE,
    FULL_SCALE_COUNTS,
    MAX_BUFFER_BYTES,
    MIN_TX_GAIN_DB,
    TX_GAIN_STEP_DB,
    Capture,
    RadioError,
    RadioSettings,
)
from backbench.drivers.soapy import address, tuning
from backbench.drivers.soapy.device import Device
from backbench.drivers.soapy.library import RX, TX
from backbench.drivers.soapy.mute import mute, mute_anew
from backbench.drivers.soapy.streams import Outcome, RxStream, TxStream
from backbench.drivers.soapy.transmission import PADDING_SAMPLES, Transmission

# What is sent reaches the receiver some tens of samples later, through the filters of both directions.
EXTRA_CAPTURE_SAMPLES = 256
# How far ahead a burst or capture is timed, at the first attempt and after each late one.
LEADS_S = (0.03, 0.12, 0.5)
UNATTENDED_LIMIT_S = 30.0
_COUNTS_PER_UNIT = FULL_SCALE_COUNTS + 1
_TICK_S = 0.02
_TOO_SLOW = "close other programs, use a USB 3 port, or lower radio.sample_rate_hz"


class SoapyRadio:
    """It refuses all calls until `open`, and has its lowest gain whenever no frame is on air.

    `wait` is called often while samples flow, and may raise. A frame is fed only while `is_attended`
    holds; without one, for `UNATTENDED_LIMIT_S` after the last call.
    """

    def __init__(
        self,
        settings: RadioSettings,
        wait: Callable[[float], None] = time.sleep,
        is_attended: Callable[[], bool] | None = None,
    ) -> None:
        self._serial = address.parse(settings.uri)["serial"]
        self.needs_mute = False
        self._uri = str(settings.uri)
        self._settings = settings
        self._wait = wait
        self._is_attended = is_attended or (lambda: time.monotonic() - self._used_s < UNATTENDED_LIMIT_S)
        self._used_s: float = 0.0
        self._tx_gain_db = MIN_TX_GAIN_DB
        self._refusal: str | None = f"radio {self._uri}: it is not open"
        self._transmission: Transmission | None = None
        self._held = ExitStack()

    @property
    def is_transmitting(self) -> bool:
        return self._transmission is not None

    def open(self, claim: Callable[[str | None], None] = lambda serial: None) -> None:
        """Mute and tune. `claim` gets the serial number before anything is changed, and may raise."""
        settings, count = self._settings, tuning.channel_count(self._settings)
        with ExitStack() as on_failure:
            device = self._device = Device(self._uri)
            on_failure.callback(device.close)
            claim(self._serial)
            self._held = on_failure.pop_all()
        self.needs_mute, self._refusal = True, None
        with self._doing("setting up"):
            mute(device)
            tuning.check_model(device, settings)
            tuning.set_rates(device, settings)
            self._rx = RxStream(device, count, settings.timeout_s + LEADS_S[-1], settings.sample_rate_hz)
            self._held.callback(self._rx.close)
            self._tx = TxStream(device, count, settings.timeout_s + LEADS_S[-1])
            self._held.callback(self._tx.close)
            tuning.tune(device, settings)
            mute(device)  # Tuning calibrates the transmitters, which moves their gain.
            self._tx.activate()

    def read_back(self) -> dict[str, Any]:
        own = {"board": self._settings.board, "uri": self._uri, "tx_gain_db": self._tx_gain_db}
        with self._doing("reading its settings"):
            return own | tuning.read_back(self._device, self._settings)

    def rx_gain_range_db(self) -> tuple[float, float]:
        with self._doing("reading its gain range"):
            return self._device.gain_range_db(RX)

    def set_rx_gain_db(self, gain_db: float) -> None:
        low_db, high_db = self.rx_gain_range_db()
        self._require(low_db <= gain_db <= high_db and gain_db % 1 == 0, f"a receive gain of {gain_db} dB")
        with self._doing("setting its gain"):
            for channel in range(self._rx.channel_count):
                self._device.set_gain_db(RX, channel, gain_db)

    def set_tx_gain_db(self, gain_db: float) -> None:
        """0 dB is the radio's highest gain, which UHD calls 89.75 dB."""
        is_valid = MIN_TX_GAIN_DB <= gain_db <= 0 and gain_db % TX_GAIN_STEP_DB == 0
        self._require(is_valid, f"a transmit gain of {gain_db} dB")
        self._tx_gain_db = float(gain_db)

    def burst(self, counts: ComplexArray, passes: int, *, capture: bool) -> Capture | None:
        """A burst is tried again only if it was so late that none of it was sent."""
        frame = self._frame(counts)
        self._require(passes >= 1, f"a burst of {passes} passes")
        samples = passes * frame.shape[1] + EXTRA_CAPTURE_SAMPLES
        with self._doing("sending a burst"):
            for lead_s in LEADS_S:
                start_ns = self._prepare(lead_s)
                first_ns = start_ns + round(1e9 * PADDING_SAMPLES / self._settings.sample_rate_hz)
                if capture:
                    self._rx.order(first_ns, samples)
                transmission = self._start(frame, passes, start_ns)
                received = self._rx.collect(first_ns, samples, self._tick) if capture else None
                while (sent := transmission.outcome(_TICK_S)) is None:
                    self._tick()
                self._silence()
                if sent == Outcome.LATE:
                    continue
                if received:
                    return self._as_capture(received[0], sent == received[1] == Outcome.WHOLE)
                if sent == Outcome.BROKEN:
                    raise RadioError(f"it ran out of samples; {_TOO_SLOW}")
                return None
            raise _always_late()

    def transmit(self, counts: ComplexArray) -> None:
        frame = self._frame(counts)
        with self._doing("sending a frame"):
            for lead_s in LEADS_S:
                start_ns = self._prepare(lead_s)
                transmission = self._start(frame, None, start_ns)
                deadline_s = time.monotonic() + self._tx.timeout_s
                while (sent := transmission.outcome(_TICK_S)) is None:
                    if self._time_ns(-_TICK_S) > start_ns:
                        return
                    if time.monotonic() > deadline_s:
                        raise RadioError("its clock stands still; check its USB cable and power")
                    self._tick()
                if sent != Outcome.LATE:
                    raise RadioError(f"it ran out of samples; {_TOO_SLOW}")
            raise _always_late()

    def capture(self, samples: int) -> Capture:
        self._require(self._fits(samples), f"a capture of {samples} samples")
        with self._doing("capturing"):
            for lead_s in LEADS_S:
                start_ns = self._time_ns(lead_s)
                self._rx.order(start_ns, samples)
                received, outcome = self._rx.collect(start_ns, samples, self._tick)
                if outcome != Outcome.LATE:
                    self._check_still_on_air()
                    return self._as_capture(received, outcome == Outcome.WHOLE)
            raise _always_late()

    def silence(self) -> None:
        """Raises if the frame had ended before: what was measured meanwhile is then worthless."""
        with self._doing("ending a frame"):
            self._check_still_on_air()
            self._silence()

    def mark_round(self, index: int) -> None:
        """Only an emulated board has a use for this."""

    def close(self) -> None:
        """Raises `BenchError` when the radio cannot be reached to be muted."""
        if self._refusal is None:
            self._let_go(f"radio {self._uri}: it is closed")
        if self.needs_mute:
            mute_anew(self._uri)
            self.needs_mute = False

    def _frame(self, counts: ComplexArray) -> ComplexArray:
        is_shaped = counts.ndim == 2 and len(counts) == self._settings.tx_antennas
        self._require(is_shaped and self._fits(counts.shape[1]), f"a frame of {counts.shape} samples")
        peak = np.maximum(np.abs(counts.real).max(), np.abs(counts.imag).max())
        self._require(peak <= FULL_SCALE_COUNTS, f"a sample of {peak} counts")
        frame = np.zeros((self._tx.channel_count, counts.shape[1]), np.complex64)
        frame[: len(counts)] = counts / _COUNTS_PER_UNIT
        return frame

    def _as_capture(self, received: ComplexArray, is_whole: bool) -> Capture:
        counts = received[: self._settings.rx_antennas] * np.float32(_COUNTS_PER_UNIT)
        parts = counts.view(np.float32)
        np.clip(np.rint(parts, out=parts), -_COUNTS_PER_UNIT, FULL_SCALE_COUNTS, out=parts)
        return Capture(counts, overflowed=not is_whole)

    def _prepare(self, lead_s: float) -> int:
        """Raise the gain, and return when to start."""
        self._silence()
        for channel in range(self._settings.tx_antennas):
            highest_db = self._device.gain_range_db(TX, channel)[1]
            self._device.set_gain_db(TX, channel, highest_db + self._tx_gain_db)
        return self._time_ns(lead_s)

    def _start(self, frame: ComplexArray, passes: int | None, start_ns: int) -> Transmission:
        self._transmission = Transmission(
            self._tx, frame, passes, start_ns, self._is_attended, lambda: mute(self._device)
        )
        return self._transmission

    def _silence(self) -> None:
        """The gain goes first, because queued samples cannot be called back."""
        if transmission := self._transmission:
            mute(self._device)
            transmission.stop()
            self._transmission = None
            transmission.outcome()

    def _check_still_on_air(self) -> None:
        if (sent := self._transmission) and (sent.outcome() is not None or sent.is_ending):
            raise RadioError(f"it ran out of samples; {_TOO_SLOW}")

    def _time_ns(self, ahead_s: float) -> int:
        return int(self._device.call("getHardwareTime", b"")) + round(1e9 * ahead_s)

    def _tick(self) -> None:
        self._used_s = time.monotonic()
        self._wait(0.0)
        if self._transmission:
            self._transmission.outcome()

    def _fits(self, samples: int) -> bool:
        return 0 < samples * tuning.channel_count(self._settings) * BYTES_PER_SAMPLE <= MAX_BUFFER_BYTES

    def _require(self, condition: object, request: str) -> None:
        if self._refusal or not condition:
            raise RadioError(self._refusal or f"radio {self._uri}: it cannot take {request}")

    @contextmanager
    def _doing(self, what: str) -> Iterator[None]:
        self._require(True, what)
        self._used_s = time.monotonic()
        try:
            yield
        except BaseException as error:
            cause = error if isinstance(error, Exception) else "interrupted"
            self._let_go(f"radio {self._uri}, while {what}: {cause}")
            if isinstance(error, BenchError):
                raise RadioError(self._refusal) from None
            raise

    def _let_go(self, refusal: str) -> None:
        self._refusal = refusal
        with suppress(BenchError):
            mute(self._device)
            self.needs_mute = False
        if self._transmission:
            self._transmission.stop()
            self._transmission = None
        with suppress(BenchError):
            self._held.close()


def _always_late() -> RadioError:
    return RadioError(f"its orders came late, even when given {LEADS_S[-1]:g} s ahead; {_TOO_SLOW}")
