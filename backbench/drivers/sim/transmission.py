"""One frame that repeats on air: its samples, its energy, and the channels that it meets as they move."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from backbench.common.units import ComplexArray, FloatArray
from backbench.drivers.sim.channels import Channels, Room

_KNOT_RAD = 0.05  # how far the fastest scatterer turns between two exact values of the channels


class Transmission:
    """`sent` is antennas x samples, in square-root watts. `blockage` is each tag's amplitude gain."""

    def __init__(
        self, sent: ComplexArray, start_s: float, sample_rate_hz: float, room: Room, blockage: FloatArray
    ) -> None:
        self.sent = np.ascontiguousarray(sent, dtype=np.complex64)
        self.start_s = start_s
        self.sample_rate_hz = sample_rate_hz
        self.length_s = sent.shape[1] / sample_rate_hz
        self.steady_for_s = _KNOT_RAD / (2 * np.pi * max(room.doppler_hz, 1e-3))
        self._room = room
        self._blockage = blockage
        self._first_knot, self._last_knot = 0, 1
        self._knots = self._channels_at_knots()

    def energy_j(self, until_s: float) -> float:
        """Return what all antennas have sent from the start until then."""
        repeats, samples = divmod((until_s - self.start_s) * self.sample_rate_hz, self.sent.shape[1])
        whole = int(samples)
        parts = self.sent.view(np.float32)

        def power_sum_w(first: int, last: int | None) -> float:
            return float(np.square(parts[:, 2 * first : last and 2 * last]).sum(dtype=float))

        total_w = (repeats + 1) * power_sum_w(0, whole) + (samples - whole) * power_sum_w(whole, whole + 1)
        if repeats:
            total_w += repeats * power_sum_w(whole, None)
        return float(total_w / self.sample_rate_hz)

    def samples(self, first: int, count: int) -> ComplexArray:
        """Return antennas x `count` samples, counted from the start and on through the repeats."""
        length = self.sent.shape[1]
        first %= length
        if first + count <= length:
            return self.sent[:, first : first + count]
        repeats, rest = divmod(first + count - length, length)
        pieces = [self.sent[:, first:], np.tile(self.sent, repeats), self.sent[:, :rest]]
        return np.concatenate(pieces, axis=1)

    def samples_at(self, times_s: FloatArray) -> ComplexArray:
        indices = np.floor((times_s - self.start_s) * self.sample_rate_hz).astype(int)
        return np.asarray(self.sent.take(indices % self.sent.shape[1], axis=1))

    def gains(self, pick: Callable[[Channels], ComplexArray], times_s: FloatArray) -> ComplexArray:
        """Return the picked paths at each of the sorted times. Time is the first axis, for `pick` too."""
        places = (times_s - self.start_s) / self.steady_for_s
        before = np.floor(places).astype(int)
        if before[0] < self._first_knot or before[-1] >= self._last_knot:
            self._first_knot, self._last_knot = int(before[0]), int(before[-1]) + 1
            self._knots = self._channels_at_knots()
        knots = pick(self._knots).astype(np.complex64)
        share = (places - before).astype(np.float32).reshape(-1, *[1] * (knots.ndim - 1))
        before -= self._first_knot
        gains = np.diff(knots, axis=0).take(before, axis=0)
        gains *= share
        gains += knots.take(before, axis=0)
        return np.asarray(gains)

    def _channels_at_knots(self) -> Channels:
        times_s = self.start_s + self.steady_for_s * np.arange(self._first_knot, self._last_knot + 1)
        clear, blockage = self._room.at(times_s), self._blockage
        return Channels(
            clear.forward * blockage[:, None],
            clear.backward * blockage[:, None],
            clear.tag_to_tag * np.outer(blockage, blockage),
            np.broadcast_to(clear.leakage, (times_s.size, *clear.leakage.shape[-2:])),
        )
