"""One settled reading of a tag's harvester, under a steady level."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from backbench.common.units import from_dbm
from backbench.controller.air.exchange import MAX_CLOCK_ERROR, Air
from backbench.controller.air.frame import Window
from backbench.controller.calibration.measure.carrier import Carrier, HookupError
from backbench.firmware_interface.messages import Meter

LEAST_WAIT_S = 0.01
_DRIFT = 0.005  # of the voltage, between the two halves of a reading
_CHANGE = 0.01  # and from one frame to the next
_DRIFT_STANDARD_ERRORS = 4
_DRIFT_COUNTS = 0.3
_LEAST_COUNTS = 5  # Less is an ADC's offset and noise.
_DELIMITER_STEP_DB = 5.0
_LONGEST_FRAME_S = 4.0


class DetectorHeldError(HookupError):
    """The tag misses a delimiter that is well above one that it has heard."""


@dataclass(frozen=True)
class TagReading:
    """`wait_s` passed before the reading began. A reading that is clipped or not settled is of no use."""

    harvested_w: float
    wait_s: float
    is_clipped: bool
    is_settled: bool


class TagMeter:
    """Reads the only tag of `air`, and never sends more than `most_dbm`."""

    def __init__(self, air: Air, carrier: Carrier, most_dbm: float) -> None:
        self._air = air
        self._carrier = carrier
        self._most_dbm = most_dbm
        self._delimiter_dbm = -np.inf  # the weakest that the tag is known to need
        self._heard_dbm = np.inf  # the weakest that it has heard
        # A frame holds a lead-in, a wait and a reading of one length each, and some slack.
        self._longest_wait_s = min(air.config.longest_frame_s, _LONGEST_FRAME_S) / 3.5
        self._wait_s = min(max(air.config.sounding.settle_s, LEAST_WAIT_S), self._longest_wait_s / 2)

    def read(self, sent_dbm: float, from_above_dbm: float | None = None) -> TagReading:
        """Double the wait until the reading is flat, and the same as after half that wait.

        A large capacitor looks flat within any short frame. Later readings start from the wait found.
        """
        board, wait_s = self._air.boards[0], self._wait_s
        _, earlier = self._meter_halves(sent_dbm, from_above_dbm, wait_s)
        while True:
            wait_s *= 2
            first, second = self._meter_halves(sent_dbm, from_above_dbm, wait_s)
            is_clipped = bool(first.clipped_samples or second.clipped_samples)
            is_settled = _agree(first, second, _DRIFT) and _agree(earlier, second, _CHANGE)
            if is_settled or is_clipped or 2 * wait_s > self._longest_wait_s:
                break
            earlier = second
        if is_settled:
            self._wait_s = wait_s / 2
        harvested_w = float(np.mean([board.harvested_w(half) or 0.0 for half in (first, second)]))
        is_dark = _mean_counts(second) < _LEAST_COUNTS
        return TagReading(0.0 if is_dark else harvested_w, wait_s, is_clipped, is_settled)

    def _meter_halves(self, sent_dbm: float, from_above_dbm: float | None, wait_s: float) -> list[Meter]:
        """A weak level needs a stronger delimiter than itself, or the tag would not start its meter."""
        while True:
            delimiter_dbm = max(sent_dbm, self._delimiter_dbm)
            meters = self._send(delimiter_dbm, sent_dbm, from_above_dbm, wait_s)
            if meters and all(meter.samples for meter in meters):
                self._heard_dbm = min(self._heard_dbm, delimiter_dbm)
                return meters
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
        self, delimiter_dbm: float, sent_dbm: float, from_above_dbm: float | None, wait_s: float
    ) -> list[Meter]:
        air, beam = self._air, self._carrier.beam(sent_dbm)
        frame = air.new_frame(self._carrier.beam(delimiter_dbm))
        if from_above_dbm is not None:
            # The radio is silent between frames, so without this every level would be met from below.
            frame.send(self._carrier.beam(from_above_dbm), wait_s)
        held = frame.send(beam, 2 * wait_s)
        middle_s = held.end_s - wait_s / 2
        frame.windows[0] += [Window(held.end_s - wait_s, middle_s), Window(middle_s, held.end_s)]
        frame.send(beam, MAX_CLOCK_ERROR * frame.length_s)
        frame.pause(2 * air.config.air.guard_s)
        air.front_end.set_peak(
            from_dbm(max(delimiter_dbm, sent_dbm if from_above_dbm is None else from_above_dbm))
        )
        return air.exchange(frame, capture=False, meter=True).meters[0]


def _mean_counts(meter: Meter) -> float:
    return meter.sum_counts / meter.samples


def _agree(first: Meter, second: Meter, share: float) -> bool:
    variance = sum(
        max(half.sum_squared_counts / half.samples - _mean_counts(half) ** 2, 0) / half.samples
        for half in (first, second)
    )
    noise_counts = max(_DRIFT_STANDARD_ERRORS * variance**0.5, _DRIFT_COUNTS)
    drift_counts = abs(_mean_counts(second) - _mean_counts(first))
    return bool(drift_counts <= max(noise_counts, share * _mean_counts(second)))
