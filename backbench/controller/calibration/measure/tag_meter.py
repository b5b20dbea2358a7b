"""One settled reading of a tag's harvester, under a steady level."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from backbench.common.units import from_dbm
from backbench.controller.air.exchange import MAX_CLOCK_ERROR, Air
from backbench.controller.air.frame import Window
from backbench.controller.calibration.measure.carrier import Carrier, HookupError
from backbench.controller.sounding.lag import measure_lags
from backbench.firmware_interface.messages import Meter

_LEAST_WAIT_S = 0.01
_LONGEST_WAIT_S = 1.3  # for a harvester that shows no time constant
_FRAME_WAIT_S = 0.16  # A longer wait is made of repeats.
_LEAD_IN_S = 0.02
_FIRST_WAIT_LAGS, _LONGEST_WAIT_LAGS = 0.75, 7.0
_SLOWEST_LAG_S = 3.0  # Its longest wait still fits a tag's lease.
_MOST_FRAMES = 255
_DRIFT = 0.005  # of the voltage, between the two halves of a reading
_CHANGE = 0.01  # and from one reading to the next
_STILL_TO_GO = 0.1  # and from a slow reading to where it is heading
_DRIFT_STANDARD_ERRORS = 4
_DRIFT_COUNTS = 0.3
_LEAST_COUNTS = 5  # Less is an ADC's offset and noise.
_USUAL_NOISE_COUNTS = 1.0
_RETIMING_GROWTH = 4  # The offset spoils a weak fall, so each reading this much larger is timed again.
_DELIMITER_STEP_DB = 5.0


class DetectorHeldError(HookupError):
    """The tag misses a delimiter that is well above one that it has heard."""


@dataclass(frozen=True)
class TagReading:
    """It was held for `wait_s`, and metered for as long. One that is clipped or not settled is of no use."""

    harvested_w: float
    wait_s: float
    is_clipped: bool
    is_settled: bool


@dataclass(frozen=True)
class _Voltage:
    """In ADC counts. Negative where a falling reading seems to be heading below zero."""

    counts: float
    error_counts: float

    def agrees_with(self, earlier: _Voltage, share: float) -> bool:
        noise_counts = _DRIFT_STANDARD_ERRORS * math.hypot(self.error_counts, earlier.error_counts)
        is_dark = max(abs(self.counts), abs(earlier.counts)) < _LEAST_COUNTS
        allowed_counts = max(noise_counts, _DRIFT_COUNTS, share * self.counts)
        return is_dark or abs(self.counts - earlier.counts) <= allowed_counts


@dataclass(frozen=True)
class _Halves:
    """A reading's two halves, each `half_s` long in every frame."""

    first: Meter
    second: Meter
    half_s: float
    lag_s: float

    @property
    def is_clipped(self) -> bool:
        return bool(self.first.clipped_samples or self.second.clipped_samples)

    @property
    def final(self) -> _Voltage:
        """Where the voltage is heading: each half is nearer to that by the same factor."""
        if not self.lag_s:
            return self._weighted(0.5, 0.5)
        kept = math.exp(-self.half_s / self.lag_s)
        return self._weighted(-kept / (1 - kept), 1 / (1 - kept))

    @property
    def has_arrived(self) -> bool:
        """Without a lag it must be flat. With one, little may be left for the lag to account for."""
        if self.lag_s:
            return self.final.agrees_with(self._weighted(0, 1), _STILL_TO_GO)
        return self._weighted(0, 1).agrees_with(self._weighted(1, 0), _DRIFT)

    def _weighted(self, *weights: float) -> _Voltage:
        """The weights apply to powers, which are what follows the rectifier."""
        meters = (self.first, self.second)
        squares = np.array([meter.sum_squared_counts / meter.samples for meter in meters])
        spreads = squares - [(meter.sum_counts / meter.samples) ** 2 for meter in meters]
        # A voltage that is still moving spreads its samples too, and that is no noise.
        noises = np.clip(spreads, 0, _USUAL_NOISE_COUNTS**2 if self.lag_s else np.inf)
        variances = squares * noises / [meter.samples for meter in meters]
        square = float(np.dot(weights, squares))
        counts = math.copysign(math.sqrt(abs(square)), square)
        error = math.sqrt(np.dot(np.square(weights), variances)) / max(abs(counts), _LEAST_COUNTS)
        return _Voltage(counts, error)


class TagMeter:
    """Reads the only tag of `air`, and never sends more than `most_dbm`."""

    def __init__(self, air: Air, carrier: Carrier, most_dbm: float) -> None:
        self.lag_s = 0.0  # until a reading is large enough to time its fall
        self._air = air
        self._carrier = carrier
        self._most_dbm = most_dbm
        self._delimiter_dbm = -np.inf  # the weakest that the tag is known to need
        self._heard_dbm = np.inf  # the weakest that it has heard
        self._timed_counts: float = _LEAST_COUNTS
        settle_s = air.config.sounding.settle_s
        # A frame holds a lead-in, a wait and a reading of one length at most, and some slack.
        self._frame_wait_s = min(air.config.longest_frame_s / 3.5, max(_FRAME_WAIT_S, 2 * settle_s))
        self._least_wait_s = min(max(settle_s, _LEAST_WAIT_S), self._frame_wait_s / 2)
        self._found_wait_s = 0.0  # Each frame finds a quick harvester empty, so each needs the same wait.

    @property
    def is_timed(self) -> bool:
        return self._timed_counts > _LEAST_COUNTS

    @property
    def first_wait_s(self) -> float:
        return max(self._least_wait_s, _FIRST_WAIT_LAGS * self.lag_s)

    def read(self, sent_dbm: float, from_above_dbm: float | None = None) -> TagReading:
        """Double the wait until the reading is heading where it was after half that wait.

        A harvester that strays from its time constant fails that test until it has truly settled.
        """
        wait_s, earlier = max(self.first_wait_s, 0.0 if self.lag_s else self._found_wait_s), None
        while True:
            halves = self._meter_halves(sent_dbm, from_above_dbm, wait_s)
            if self._has_found_new_lag(sent_dbm, halves):
                return self.read(sent_dbm, from_above_dbm)
            final = halves.final
            if earlier:
                is_settled = final.agrees_with(earlier, _CHANGE) and halves.has_arrived
                if is_settled or halves.is_clipped or 2 * wait_s > self._longest_wait_s:
                    break
            wait_s, earlier = 2 * wait_s, final
        if is_settled:
            self._found_wait_s = min(wait_s, self._frame_wait_s) / 2
        squared_counts = final.counts**2 if final.counts >= _LEAST_COUNTS else 0.0
        harvested_w = squared_counts * self._air.boards[0].watts_per_squared_count
        return TagReading(harvested_w, wait_s, halves.is_clipped, is_settled)

    @property
    def _longest_wait_s(self) -> float:
        return max(_LONGEST_WAIT_S, _LONGEST_WAIT_LAGS * self.lag_s, self._frame_wait_s)

    def _has_found_new_lag(self, sent_dbm: float, halves: _Halves) -> bool:
        counts = halves.second.sum_counts / halves.second.samples
        if halves.is_clipped or counts < _RETIMING_GROWTH * self._timed_counts:
            return False
        beams = {0: self._carrier.beam(sent_dbm)}
        delimiter_beam = self._carrier.beam(max(sent_dbm, self._delimiter_dbm))
        lag_s, was_s = measure_lags(self._air, delimiter_beam, beams, beams)[0], self.lag_s
        if isinstance(lag_s, str):
            return False
        if lag_s > _SLOWEST_LAG_S:
            raise HookupError(
                f"the reading of tag {self._air.config.tags[0].label} falls with a time constant of "
                f"{lag_s:.2g} s or more, and a sweep waits for {_SLOWEST_LAG_S:g} s at most; "
                "use a smaller capacitor, or give its charge times to `backbench calibrate fit`"
            )
        self.lag_s, self._timed_counts = lag_s, counts
        return lag_s != was_s

    def _meter_halves(self, sent_dbm: float, from_above_dbm: float | None, wait_s: float) -> _Halves:
        """A weak level needs a stronger delimiter than itself, or the tag would not start its meter."""
        frames = min(math.ceil(wait_s / self._frame_wait_s - 1e-9), _MOST_FRAMES)
        each_s = min(wait_s / frames, self._frame_wait_s)
        while True:
            delimiter_dbm = max(sent_dbm, self._delimiter_dbm)
            meters = self._send(delimiter_dbm, sent_dbm, from_above_dbm, each_s, frames)
            if meters and all(meter.samples for meter in meters):
                self._heard_dbm = min(self._heard_dbm, delimiter_dbm)
                return _Halves(meters[0], meters[1], each_s / 2, self.lag_s)
            if delimiter_dbm > self._heard_dbm + _DELIMITER_STEP_DB:
                raise DetectorHeldError(
                    f"tag {self._air.config.tags[0].label} no longer hears the delimiter with "
                    f"{delimiter_dbm:.1f} dBm sent. Unless its cable came off, the oscillator's leakage "
                    "holds its detector on: raise the detector's threshold, or sync by wire"
                )
            if delimiter_dbm >= self._most_dbm:
                raise HookupError(
                    f"tag {self._air.config.tags[0].label} hears no delimiter with {delimiter_dbm:.1f} dBm "
                    "sent; check its cable to the first transmit port, and its detector or sync wire"
                )
            self._delimiter_dbm = min(delimiter_dbm + _DELIMITER_STEP_DB, self._most_dbm)

    def _send(
        self, delimiter_dbm: float, sent_dbm: float, from_above_dbm: float | None, wait_s: float, frames: int
    ) -> list[Meter]:
        air, beam = self._air, self._carrier.beam(sent_dbm)
        frame = air.new_frame(self._carrier.beam(delimiter_dbm))
        if from_above_dbm is not None:
            # The radio is silent between frames, so without this every level would be met from below.
            frame.send(self._carrier.beam(from_above_dbm), min(wait_s, _LEAD_IN_S))
        held = frame.send(beam, 2 * wait_s)
        middle_s = held.end_s - wait_s / 2
        frame.windows[0] += [Window(held.end_s - wait_s, middle_s), Window(middle_s, held.end_s)]
        frame.send(beam, MAX_CLOCK_ERROR * frame.length_s)
        frame.pause(2 * air.config.air.guard_s)
        air.front_end.set_peak(
            from_dbm(max(delimiter_dbm, sent_dbm if from_above_dbm is None else from_above_dbm))
        )
        return air.exchange(frame, capture=False, meter=True, frames=frames).meters[0]
