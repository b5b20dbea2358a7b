"""How much of what a chain sends arrives: from a cable's known loss, or from a power meter."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from backbench.common.units import from_dbm, to_dbm
from backbench.controller.calibration.measure.carrier import Carrier, HookupError
from backbench.drivers.power_meter import PowerMeter

MARGIN_DB = 1.0
NOMINAL_MARGIN_DB = 3.0
_RAMP_DB = 40.0
_RAMP_STEP_DB = 4.0
_AGREEING_READINGS = 3
_AGREEMENT_DB = 0.15
_SURPRISE_DB = 3.0


class InputPath(Protocol):
    """`gain_db` leads from the level sent to the level that arrives. It may be `margin_db` too low."""

    gain_db: float
    margin_db: float
    description: str

    def arriving_dbm(self, sent_dbm: float) -> float: ...


class KnownLoss:
    def __init__(self, loss_db: float, is_calibrated: bool) -> None:
        self.gain_db = -loss_db
        self.margin_db = MARGIN_DB if is_calibrated else NOMINAL_MARGIN_DB
        power = "calibrated" if is_calibrated else "nominal"
        self.description = f"the {power} transmit power, less {loss_db:g} dB"

    def arriving_dbm(self, sent_dbm: float) -> float:
        return sent_dbm + self.gain_db


class MeteredPath:
    """Creating it raises the carrier from far below `ceiling_dbm` until the meter is seen to follow.

    Until then no more than the ceiling is sent, so a loose meter cannot lure the power upwards.
    """

    margin_db = MARGIN_DB

    def __init__(self, carrier: Carrier, meter: PowerMeter, offset_db: float, ceiling_dbm: float) -> None:
        self.description = meter.name + (f", plus {offset_db:g} dB" if offset_db else "")
        self._carrier = carrier
        self._meter = meter
        self._offset_db = offset_db
        self._ceiling_dbm = ceiling_dbm
        self._readings_dbm: dict[float, float] = {}
        self._floor_dbm, self.gain_db = self._ramp()

    def arriving_dbm(self, sent_dbm: float) -> float:
        """Each level is metered once. Below the meter's floor, the path's gain stands in."""
        expected_dbm = sent_dbm + self.gain_db
        if sent_dbm < self._floor_dbm:
            return expected_dbm
        if sent_dbm not in self._readings_dbm:
            level_dbm = self._read_dbm(sent_dbm)
            if not -_SURPRISE_DB <= level_dbm - expected_dbm <= self.margin_db:
                raise HookupError(
                    f"the meter shows {level_dbm:.1f} dBm where {expected_dbm:.1f} dBm was due; look for a "
                    "loose cable, or an amplifier that compresses (lower limits.antenna_peak_dbm)"
                )
            self._readings_dbm[sent_dbm] = level_dbm
        return self._readings_dbm[sent_dbm]

    def _ramp(self) -> tuple[float, float]:
        """Return the lowest level sent that the meter reads well, and the path's gain."""
        top_dbm = min(self._ceiling_dbm - NOMINAL_MARGIN_DB, self._carrier.highest_dbm())
        gains_db: list[float] = []
        for sent_dbm in (top_dbm + np.arange(-_RAMP_DB, 1, _RAMP_STEP_DB)).tolist():
            level_dbm = self._read_dbm(sent_dbm)
            gains_db.append(level_dbm - sent_dbm)
            last_db = gains_db[-_AGREEING_READINGS:]
            if len(last_db) == _AGREEING_READINGS and max(last_db) - min(last_db) <= _AGREEMENT_DB:
                return sent_dbm, gains_db[-1]
            if level_dbm + _RAMP_STEP_DB > self._ceiling_dbm - self.margin_db:
                break
        shown = f"{level_dbm - self._offset_db:.1f} dBm" if np.isfinite(level_dbm) else "nothing"
        raise HookupError(
            f"the meter does not follow the transmitter: it shows {shown} while {sent_dbm:.1f} dBm is sent; "
            "check the cables, the amplifier's supply and radio.tx_full_scale_dbm, and zero the sensor"
        )

    def _read_dbm(self, sent_dbm: float) -> float:
        self._carrier.front_end.set_peak(from_dbm(sent_dbm))
        return to_dbm(max(self._carrier.metered_w(sent_dbm, self._meter), 0.0)) + self._offset_db
