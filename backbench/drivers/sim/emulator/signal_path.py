"""What the board's settings do to the samples, between its buffers and the antennas."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from backbench.common.units import ComplexArray, FloatArray, from_db
from backbench.drivers.ad9361.fir import Fir, Side
from backbench.drivers.filters import convolve, convolve_cyclic
from backbench.drivers.radio import FULL_SCALE_COUNTS, MIN_TX_GAIN_DB
from backbench.drivers.sim.emulator.attributes import PLACES, Core, Transceiver
from backbench.drivers.sim.radio import Chains
from backbench.drivers.sim.world import World

FILTER_MEMORY_SAMPLES = 127
_TONE_PERIOD_SAMPLES = 6000
_SAME_CHANNEL_HZ = 1e3


class _Chain(NamedTuple):
    chip: Transceiver
    number: int  # on its chip
    dac: Core


class SignalPath:
    def __init__(self, world: World, chips: list[Transceiver], dacs: list[Core], adc: Core) -> None:
        self.chains = [
            _Chain(chip, number, dac)
            for chip, dac in zip(chips, dacs, strict=True)
            for number in range(chip.chain_count)
        ]
        self._world = world
        self._adc = adc
        self._analogue = Chains(world)
        self._rng = np.random.default_rng([world.scene.seed, 4])

    def gains_db(self, side: Side) -> FloatArray:
        return np.array(
            [
                chip.number(f"{PLACES[side]} voltage{number}", "hardwaregain")
                for chip, number, _ in self.chains
            ]
        )

    def retune(self) -> None:
        for gains in (self._analogue.tx_gains, self._analogue.rx_gains):
            gains *= np.exp(2j * np.pi * self._rng.random(gains.size))

    def to_air(self, frame: ComplexArray | None, sources: list[str]) -> ComplexArray | None:
        """Return one period in square-root watts, or None if no chain sends."""
        radio = self._world.scene.radio
        gains_db = self.gains_db("TX")[: radio.tx_antennas]
        samples = _TONE_PERIOD_SAMPLES if frame is None else frame.shape[1]
        counts = np.zeros((radio.tx_antennas, samples), np.complex64)
        for index, chain in enumerate(self.chains[: radio.tx_antennas]):
            if gains_db[index] <= MIN_TX_GAIN_DB or not self._reaches_antenna(chain.chip, "TX"):
                continue
            if sources[index] == "frame" and frame is not None:
                counts[index] = frame[index]
            elif sources[index] == "tones":
                counts[index] = self._generate(chain.dac.tones(chain.number), samples)
            counts[index] = chain.dac.correct(chain.number, counts[index])
            if sources[index] == "test":
                counts[index] = chain.chip.test_signal(samples)
            if fir := chain.chip.fir("TX", chain.number):
                counts[index] = convolve_cyclic(counts[index : index + 1], _at_sample_rate(fir))[0]
        if not counts.any():
            return None
        parts = counts.view(np.float32)
        np.clip(parts, -FULL_SCALE_COUNTS - 1, FULL_SCALE_COUNTS, out=parts)
        # The scene's full scale holds behind the filter that belongs to its own sample rate.
        parts *= from_db(-radio.tx_filter_gain_db / 2)
        return self._analogue.to_air(counts, gains_db)

    def from_air(self, received: ComplexArray) -> ComplexArray:
        """Return whole counts for all but the first FILTER_MEMORY_SAMPLES of square-root watts."""
        filtered = received[:, FILTER_MEMORY_SAMPLES:].copy()
        for index, (chip, number, _) in enumerate(self.chains[: len(received)]):
            if not self._reaches_antenna(chip, "RX"):
                filtered[index] = 0
            elif fir := chip.fir("RX", number):
                taps = _at_sample_rate(fir)
                first = FILTER_MEMORY_SAMPLES + 1 - len(taps)
                filtered[index] = convolve(received[index : index + 1, first:], taps)[0]
            filtered[index] = self._adc.correct(index, filtered[index])
        return self._analogue.from_air(filtered, self.gains_db("RX")[: len(received)])

    def _reaches_antenna(self, chip: Transceiver, side: Side) -> bool:
        """The world has one channel, which is where the first receiver is tuned."""
        own_hz, tuned_hz = chip.lo_hz(transmit=side == "TX"), self.chains[0].chip.lo_hz(transmit=False)
        is_tuned = bool(own_hz and tuned_hz and abs(own_hz - tuned_hz) < _SAME_CHANNEL_HZ)
        return is_tuned and chip.uses_wired_port(side)

    def _generate(self, tones: list[tuple[complex, float, float]], samples: int) -> ComplexArray:
        times_s, counts = np.arange(samples) / self._world.sample_rate_hz, np.zeros(samples, np.complex64)
        for scale, frequency_hz, millidegrees in tones:
            if scale:
                angles = 2 * np.pi * frequency_hz * times_s + np.radians(millidegrees / 1e3)
                counts += FULL_SCALE_COUNTS * scale * np.sin(angles)
        return counts


def _at_sample_rate(fir: Fir) -> FloatArray:
    """The world has one value for each sample. Take those halfway between two, where edges ring most."""
    taps = np.array(fir.taps) * fir.scale
    branches = [fir.ratio * taps[first :: fir.ratio] for first in range(fir.ratio)]
    between: FloatArray = min(branches, key=lambda branch: np.abs(branch).max()).copy()
    between[len(between) // 2] += taps.sum() - between.sum()  # The branches of a crude filter differ in gain.
    return between
