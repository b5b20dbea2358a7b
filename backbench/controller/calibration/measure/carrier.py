"""A steady carrier on one transmit chain, for a power meter or a receiver to measure."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from backbench.common.errors import BenchError
from backbench.common.units import ComplexArray, FloatArray, from_dbm, to_dbm
from backbench.controller.air.finder import is_clipped
from backbench.controller.air.front_end import FrontEnd
from backbench.controller.air.tones import rotation, taper
from backbench.controller.config import Config
from backbench.drivers.power_meter import PowerMeter
from backbench.drivers.radio import RadioError

_BUFFER_SAMPLES = 2**13
_CAPTURE_TRIES = 3
_ROUNDING_DB = 0.05
_LEAKAGE_BACKOFF_DB = 10.0
_UNKNOWN_GAIN_DB = 35.0  # such as an amplifier that the config leaves out


class HookupError(BenchError):
    """What was measured does not fit the cables that were asked for."""


class Carrier:
    """Levels are in dBm at the chain's antenna port, as the config's full scale has them."""

    def __init__(self, front_end: FrontEnd, config: Config, chain: int = 0) -> None:
        self.front_end = front_end
        self._config = config
        self._port: ComplexArray = np.eye(config.radio.tx_antennas, dtype=complex)[chain]
        # Whole cycles, so that the buffer repeats without a jump.
        cycles = round(config.air.carrier_offset_hz / config.radio.sample_rate_hz * _BUFFER_SAMPLES)
        self._cycles_per_sample = max(cycles, 1) / _BUFFER_SAMPLES

    def beam(self, level_dbm: float) -> ComplexArray:
        return np.asarray(self._port * np.sqrt(from_dbm(level_dbm)))

    def highest_dbm(self) -> float:
        """Return the most that the config's limits allow. This sets the gain that a run uses."""
        self.front_end.set_peak(self.front_end.beam_limits.highest_antenna_w)
        strongest = self.front_end.beam_limits.strongest(self._port)
        return to_dbm(float(np.linalg.norm(strongest)) ** 2) - _ROUNDING_DB

    @property
    def safe_for_receivers_dbm(self) -> float:
        """A level that keeps to the receivers' limit even through a bare cable."""
        return self._config.limits.rx_input_dbm + self._config.radio.rx_attenuation_db

    def guard_receivers(self, ceiling_dbm: float) -> None:
        """Measure this chain's leakage at a harmless level, so that the receivers' limit then holds."""
        allowed_dbm = min(self.safe_for_receivers_dbm, self.highest_dbm())
        level_dbm = min(ceiling_dbm - _UNKNOWN_GAIN_DB, allowed_dbm - _LEAKAGE_BACKOFF_DB)
        self.front_end.set_peak(from_dbm(level_dbm))
        gains = self.received_w(level_dbm) / from_dbm(level_dbm)
        self.front_end.leakage = np.outer(np.sqrt(gains), self._port)

    def metered_w(self, level_dbm: float, meter: PowerMeter) -> float:
        with self._on_air(level_dbm):
            return meter.read_w()

    def received_w(self, level_dbm: float) -> FloatArray:
        """Return the carrier's power at each receive antenna port."""
        with self._on_air(level_dbm):
            captures = (self.front_end.radio.capture(2 * _BUFFER_SAMPLES) for _ in range(_CAPTURE_TRIES))
            capture = next((one for one in captures if not one.overflowed), None)
        if capture is None:
            raise RadioError("every capture overflowed; lower radio.sample_rate_hz, or use a faster link")
        if is_clipped(capture.counts):
            raise HookupError(
                f"a receiver clips while only {level_dbm:.0f} dBm is sent; check the cables and attenuators"
            )
        count = capture.counts.shape[1]
        window = taper(count)
        amplitudes = capture.counts @ (rotation(-self._cycles_per_sample, slice(0, count)) * window)
        return np.asarray(np.abs(amplitudes / window.sum() * self.front_end.rx_root_w_per_count) ** 2)

    @contextmanager
    def _on_air(self, level_dbm: float) -> Iterator[None]:
        tone = rotation(self._cycles_per_sample, slice(0, _BUFFER_SAMPLES))
        try:
            self.front_end.transmit(np.outer(self.beam(level_dbm), tone))
            yield
        except BaseException:
            with suppress(BenchError):
                self.front_end.radio.silence()
            raise
        self.front_end.radio.silence()
