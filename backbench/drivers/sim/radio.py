"""The simulated radio: converters, gains and chain errors between the controller and the world."""

from __future__ import annotations

from typing import Any

import numpy as np

from backbench.common.units import ComplexArray, FloatArray, from_db, from_dbm
from backbench.drivers.radio import (
    BUFFER_ALIGN_SAMPLES,
    BYTES_PER_SAMPLE,
    FULL_SCALE_COUNTS,
    MAX_BUFFER_BYTES,
    MIN_TX_GAIN_DB,
    TX_GAIN_STEP_DB,
    Capture,
    RadioError,
)
from backbench.drivers.sim.noise import white_noise
from backbench.drivers.sim.world import World

RX_GAIN_RANGE_DB = (-1.0, 73.0)
THERMAL_NOISE_DBM_HZ = -174.0
_IMAGE_DB = -50.0
_DC_OFFSET_COUNTS = 3.0
_BUFFER_LATENCY_S = 5e-3
_PIECE_SAMPLES = 16384  # so that the work stays in the processor's cache


def _compression(linear: ComplexArray, p1db_w: FloatArray) -> FloatArray:
    """Return the amplitude gain of Rapp's amplifier with smoothness 2: (1 + (P / P_sat)^2)^(-1/4)."""
    one_db = from_db(1.0)
    saturation_w = p1db_w * one_db / np.sqrt(one_db**2 - 1)
    return np.asarray((1 + (np.abs(linear) ** 2 / saturation_w) ** 2) ** -0.25)


class Chains:
    """The analogue side of the converters. Gains are numbers, or arrays with one entry for each chain."""

    def __init__(self, world: World) -> None:
        radio, sim = world.scene.radio, world.scene.sim
        rng = np.random.default_rng([world.scene.seed, 3])

        def chain_gains(errors_db: tuple[float, ...], count: int) -> ComplexArray:
            magnitude = np.sqrt(from_db(np.resize(errors_db, count).astype(float)))
            return np.asarray(magnitude * np.exp(2j * np.pi * rng.random(count)))

        self._world = world
        self.tx_gains = chain_gains(sim.tx_error_db, radio.tx_antennas)
        self.rx_gains = chain_gains(sim.rx_error_db, radio.rx_antennas)
        self._image = chain_gains((_IMAGE_DB,), radio.rx_antennas).astype(np.complex64)[:, None]
        self._dc_counts = (
            _DC_OFFSET_COUNTS * chain_gains((0,), radio.rx_antennas).astype(np.complex64)[:, None]
        )
        oscillator = FULL_SCALE_COUNTS * chain_gains((sim.oscillator_leakage_dbfs,), radio.tx_antennas)
        self._oscillator_counts = oscillator.astype(np.complex64)[:, None]

    def to_air(self, counts: ComplexArray, gain_db: Any) -> ComplexArray:
        """Return square-root watts at the transmit antennas."""
        full_scale_w = from_dbm(self._world.scene.radio.nominal_tx_full_scale_dbm + gain_db)
        scale = self.tx_gains * np.sqrt(full_scale_w) / FULL_SCALE_COUNTS
        counts = counts + self._oscillator_counts
        sent = np.asarray(counts * scale.astype(np.complex64)[:, None], dtype=np.complex64)
        p1db_dbm = self._world.scene.sim.amplifier_p1db_dbm
        if p1db_dbm is not None:
            sent *= _compression(sent, from_dbm(np.resize(p1db_dbm, (len(sent), 1)).astype(float)))
        return sent

    def from_air(self, received: ComplexArray, gain_db: Any) -> ComplexArray:
        """Return noisy, clipped whole counts for square-root watts at the receive antennas."""
        world = self._world
        radio, sim = world.scene.radio, world.scene.sim
        scale = self.rx_gains * FULL_SCALE_COUNTS / np.sqrt(from_dbm(radio.rx_full_scale_dbm - gain_db))
        gains = (scale * np.sqrt(from_db(-radio.rx_attenuation_db))).astype(np.complex64)[:, None]
        thermal_w = from_dbm(THERMAL_NOISE_DBM_HZ + sim.noise_figure_db) * world.sample_rate_hz
        noise_counts = np.sqrt(thermal_w * np.abs(scale) ** 2 / 2 + sim.converter_noise_counts**2)
        counts = np.empty(received.shape, np.complex64)
        for first in range(0, received.shape[1], _PIECE_SAMPLES):
            piece = counts[:, first : first + _PIECE_SAMPLES]
            np.multiply(received[:, first : first + _PIECE_SAMPLES], gains, out=piece)
            self._digitise(piece, noise_counts.astype(np.float32)[:, None])
        return counts

    def _digitise(self, counts: ComplexArray, noise_counts: FloatArray) -> None:
        flaws = counts.conj()
        flaws *= self._image
        flaws += self._dc_counts
        counts += flaws
        parts = counts.view(np.float32)
        noise = white_noise(self._world.rng, parts.size).reshape(parts.shape)
        noise *= noise_counts
        parts += noise
        np.clip(np.rint(parts, out=parts), -FULL_SCALE_COUNTS - 1, FULL_SCALE_COUNTS, out=parts)


class SimRadio:
    """A `Radio` that refuses what a real one would refuse, or would silently get wrong."""

    def __init__(self, world: World) -> None:
        self.chains = Chains(world)
        self._world = world
        self._settings = world.scene.radio
        self._tx_gain_db = MIN_TX_GAIN_DB
        self._rx_gain_db = 0.0
        self._is_open = True

    def read_back(self) -> dict[str, Any]:
        self._require_open()
        fixed = self._settings.model_dump(include={"board", "frequency_hz", "sample_rate_hz"})
        return fixed | {"tx_gain_db": self._tx_gain_db, "rx_gain_db": self._rx_gain_db}

    def rx_gain_range_db(self) -> tuple[float, float]:
        return RX_GAIN_RANGE_DB

    def set_rx_gain_db(self, gain_db: float) -> None:
        low_db, high_db = RX_GAIN_RANGE_DB
        self._require(low_db <= gain_db <= high_db and gain_db % 1 == 0, f"a receive gain of {gain_db} dB")
        self._rx_gain_db = gain_db

    def set_tx_gain_db(self, gain_db: float) -> None:
        is_valid = MIN_TX_GAIN_DB <= gain_db <= 0 and gain_db % TX_GAIN_STEP_DB == 0
        self._require(is_valid, f"a transmit gain of {gain_db} dB")
        self._tx_gain_db = gain_db

    def transmit(self, counts: ComplexArray) -> None:
        antennas, samples = counts.shape
        fits = antennas == self._settings.tx_antennas and samples % BUFFER_ALIGN_SAMPLES == 0
        self._require(fits and counts.size * BYTES_PER_SAMPLE <= MAX_BUFFER_BYTES, f"{counts.shape} samples")
        peak = max(np.abs(counts.real).max(), np.abs(counts.imag).max())
        self._require(peak <= FULL_SCALE_COUNTS, f"a sample of {peak} counts")
        self._world.silence()
        self._world.advance(_BUFFER_LATENCY_S)
        self._world.transmit(self.chains.to_air(counts, self._tx_gain_db))

    def capture(self, samples: int) -> Capture:
        size_bytes = samples * self._settings.rx_antennas * BYTES_PER_SAMPLE
        self._require(0 < size_bytes <= MAX_BUFFER_BYTES, f"a capture of {samples} samples")
        self._world.advance(_BUFFER_LATENCY_S + self._world.rng.random() * self._world.frame_s)
        return Capture(self.chains.from_air(self._world.listen(samples), self._rx_gain_db))

    def silence(self) -> None:
        self._require_open()
        self._world.silence()

    def close(self) -> None:
        self._world.silence()
        self._is_open = False

    def _require_open(self) -> None:
        if not self._is_open:
            raise RadioError("the simulated radio is closed")

    def _require(self, condition: object, request: str) -> None:
        self._require_open()
        if not condition:
            raise RadioError(f"the simulated radio refuses {request}")
