"""What a transmission becomes in the room: the power at each tag, and the samples at the receive antennas."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from backbench.common.units import ComplexArray, FloatArray
from backbench.drivers.sim import tag_air
from backbench.drivers.sim.channels import Channels
from backbench.drivers.sim.noise import PhaseNoise
from backbench.drivers.sim.switch import Switch
from backbench.drivers.sim.tag_firmware import TagFirmware
from backbench.drivers.sim.transmission import Transmission

RECEIVER_PASSBAND = 0.42  # of the sample rate, each way from the carrier
_LONGEST_BLOCK = 1024
Tags = Sequence[tuple[TagFirmware, Switch]]


def _power_w(field: ComplexArray) -> FloatArray:
    return np.asarray(field.real**2 + field.imag**2)


def incident_w(frame: Transmission, tags: Tags, times_s: FloatArray) -> FloatArray:
    """Return tags x sorted times of power at the tags' antennas, averaged over a period of the subcarrier."""
    forward = frame.gains(lambda paths: paths.forward, times_s)
    direct = sum(forward[:, :, antenna].T * sent for antenna, sent in enumerate(frame.samples_at(times_s)))
    steady, modulated_w = np.array(direct, order="C"), np.zeros((len(tags), times_s.size))
    direct = steady.copy()
    for index, (tag, switch) in enumerate(tags):

        def from_tag(paths: Channels, source: int = index) -> ComplexArray:
            return paths.tag_to_tag[:, source]

        for _, slot, span in tag_air.reflecting_slots(tag, times_s):
            level = switch.level(slot)
            bounced = frame.gains(from_tag, times_s[span]).T * direct[index, span]
            steady[:, span] += level.mean_reflection * bounced
            modulated_w[:, span] += (level.reflected - level.mean_reflection**2) * _power_w(bounced)
    return _power_w(steady) + modulated_w


def received(
    frame: Transmission, tags: Tags, first: int, count: int, phase_noise: PhaseNoise
) -> ComplexArray:
    """Return antennas x `count` samples of leakage and echoes, from the transmission's sample `first` on.

    The channels are held for a block of samples, in which no scatterer turns by more than a degree.
    """
    rate_hz = frame.sample_rate_hz
    length = int(np.clip(frame.steady_for_s * rate_hz / 3, 1, _LONGEST_BLOCK))
    blocks = -(-count // length)
    times_s = np.arange(first, first + count, dtype=float)
    times_s /= rate_hz
    times_s += frame.start_s
    middles_s = times_s[0] + (np.arange(blocks) + 0.5) * length / rate_hz
    sent = frame.samples(first, blocks * length).reshape(-1, blocks, length).swapaxes(0, 1)
    leakage = frame.gains(lambda paths: paths.leakage, middles_s)
    forward = frame.gains(lambda paths: paths.forward, middles_s)
    backward = frame.gains(lambda paths: paths.backward, middles_s)

    samples = np.empty((leakage.shape[1], blocks * length), np.complex64)
    in_blocks = samples.reshape(-1, blocks, length).swapaxes(0, 1)
    np.matmul(leakage, sent, out=in_blocks)
    samples[:, :count] *= phase_noise.next_rotations(count)
    for index, (tag, switch) in enumerate(tags):
        for one, slot, span in tag_air.reflecting_slots(tag, times_s):
            covered = slice(span.start // length, -(-span.stop // length))
            echo = forward[covered, index, None] @ sent[covered]
            flat, skipped = echo.reshape(-1), span.start % length
            wave = tag_air.reflection(tag, one, slot, times_s[span], RECEIVER_PASSBAND * rate_hz, switch)
            flat[:skipped] = flat[skipped + wave.size :] = 0
            flat[skipped : skipped + wave.size] *= wave
            in_blocks[covered] += backward[covered, index, :, None] * echo
    return samples[:, :count]
