"""Ties the world's clock to the host's, and puts on air what the board sends.

The world's clock follows the time for which the emulator waits for its clients. Its own computing takes no
time, and a long wait is cut short, so that a busy computer cannot change what is measured. Only the meter
runs on the host's clock, as a power meter beside a real radio would.
"""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np

from backbench.common.units import ComplexArray, FloatArray
from backbench.drivers.sim.world import World

_LONGEST_WAIT_S = 4.0  # plus one frame; well under a tag's lease
_SETTLING_S = 0.01


class Meter:
    """The energy and time of all frames so far."""

    def __init__(self) -> None:
        self.radiated_j = 0.0
        self.on_air_s = 0.0
        self._energies_j: FloatArray | None = None  # from the frame's start to each sample
        self._rate_hz = 1.0
        self._start_s = self._booked_s = 0.0

    def watch(self, sent: ComplexArray | None, rate_hz: float) -> None:
        self._rate_hz, self._energies_j = rate_hz, None
        if sent is not None:
            self._energies_j = np.append(0.0, (np.abs(sent) ** 2).sum(axis=0).cumsum(dtype=float)) / rate_hz

    def restart(self, now_s: float) -> None:
        self._start_s = self._booked_s = now_s

    def skip(self, until_s: float) -> None:
        self._booked_s = until_s

    def book(self, until_s: float) -> None:
        until_s = max(until_s, self._booked_s)
        if (energies_j := self._energies_j) is not None:
            for sign, time_s in ((1, until_s), (-1, self._booked_s)):
                frames, sample = divmod(round((time_s - self._start_s) * self._rate_hz), len(energies_j) - 1)
                self.radiated_j += sign * float(frames * energies_j[-1] + energies_j[sample])
            self.on_air_s += until_s - self._booked_s
        self._booked_s = until_s


class Air:
    """`signal` returns the square-root watts that are sent, or None. Callers hold the bench's lock."""

    def __init__(
        self,
        world: World,
        signal: Callable[[], ComplexArray | None],
        is_frame: Callable[[], bool] = lambda: True,
    ) -> None:
        self._world = world
        self._signal = signal
        self._is_frame = is_frame
        self._meter = Meter()
        self._is_stale = True
        self._frame_start_s: float | None = None
        self._synced_s = time.monotonic()

    def read_meter(self) -> dict[str, float]:
        if self._is_stale:
            self.catch_up()
        self._meter.book(time.monotonic())
        return {"radiated_j": self._meter.radiated_j, "on_air_s": self._meter.on_air_s}

    @property
    def is_changing(self) -> bool:
        """Changes in quick succession count as one."""
        return self._is_stale and time.monotonic() - self._synced_s <= _SETTLING_S

    def before_change(self, asked_s: float | None = None, *, may_end_frame: bool = True) -> None:
        """Call this before the board changes. A real one would have done so at `asked_s`."""
        asked_s = asked_s or time.monotonic()
        self.catch_up()
        self._meter.book(asked_s)
        if may_end_frame:
            self._meter.skip(time.monotonic())
        self._is_stale = True

    def restart_frame(self) -> None:
        """The frame begins once it is computed, so that its client hears of that at once."""
        self._frame_start_s = None
        self._send()
        self._synced_s = time.monotonic()
        self._meter.restart(self._synced_s)

    def start_round(self, index: int) -> None:
        self._world.start_round(index)
        self.restart_frame()

    def catch_up(self, until_s: float | None = None) -> None:
        world, waited_s = self._world, (until_s or time.monotonic()) - self._synced_s
        if self._is_stale:
            self._send()
        if waited_s > 0:
            world.advance(min(waited_s, _LONGEST_WAIT_S + world.frame_s))
        self._synced_s = max(self._synced_s, time.monotonic())

    def listen(self, samples: int, ends_s: float, starts_s: float | None = None) -> ComplexArray:
        """Return samples at once. The world then stands still until the host's clock reaches `ends_s`."""
        self.catch_up(starts_s)
        received = self._world.listen(samples)
        self._synced_s = max(ends_s, time.monotonic())
        return received

    def _send(self) -> None:
        world, sent = self._world, self._signal()
        self._is_stale = False
        self._meter.watch(sent if self._is_frame() else None, world.sample_rate_hz)
        if sent is None:
            world.silence()
            return
        if self._frame_start_s is None:
            self._frame_start_s = world.now_s
        # A change of gain does not restart the frame.
        world.transmit(
            np.roll(sent, -round((world.now_s - self._frame_start_s) * world.sample_rate_hz), axis=1)
        )
