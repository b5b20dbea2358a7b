"""Limits on what the antennas send. Each carries the config key that a user would change."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from backbench.common.units import ComplexArray, FloatArray, from_db, from_dbm
from backbench.controller.config import Config
from backbench.drivers.filters import RINGING_DB


@dataclass(frozen=True)
class PowerLimits:
    """All are in watts at the antenna ports, and infinite where the config sets none."""

    antenna_w: float
    total_w: float
    in_phase_w: float  # on (sum |w_m|)^2: the EIRP limit, less the antennas' gain
    receiver_w: float  # on |leakage @ w|^2 at each receive antenna
    leakage: ComplexArray

    @classmethod
    def of(cls, config: Config, leakage: ComplexArray) -> PowerLimits:
        limits, radio = config.limits, config.radio
        receiver_dbm = limits.rx_input_dbm + radio.rx_attenuation_db
        # The radio's filters ring a little at each edge.
        antenna_w, total_w, eirp_w, receiver_w = (
            np.inf if level_dbm is None else from_dbm(level_dbm - RINGING_DB)
            for level_dbm in (limits.antenna_peak_dbm, limits.total_peak_dbm, limits.eirp_dbm, receiver_dbm)
        )
        return cls(antenna_w, total_w, eirp_w / from_db(radio.antenna_gain_dbi), receiver_w, leakage)

    @property
    def highest_antenna_w(self) -> float:
        return min(self.antenna_w, self.total_w, self.in_phase_w)

    def loads(self, sent: ComplexArray) -> dict[str, float]:
        """Return the peak share of each limit that antennas x samples take up."""
        magnitude: FloatArray = np.abs(sent)
        leaked = np.abs(self.leakage.astype(sent.dtype) @ sent)
        return {
            "limits.antenna_peak_dbm": float(magnitude.max()) ** 2 / self.antenna_w,
            "limits.total_peak_dbm": float(np.square(magnitude).sum(axis=0).max()) / self.total_w,
            "limits.eirp_dbm": float(magnitude.sum(axis=0).max()) ** 2 / self.in_phase_w,
            "limits.rx_input_dbm": float(leaked.max()) ** 2 / self.receiver_w,
        }

    def strongest(self, direction: ComplexArray, *, any_phase: bool = False) -> ComplexArray:
        """Scale a beam up or down to the nearest limit; `any_phase` allows for antennas on separate tones."""
        limits = replace(self, leakage=np.abs(self.leakage).astype(complex)) if any_phase else self
        column = (np.abs(direction) if any_phase else direction).astype(complex)[:, None]
        return np.asarray(direction / np.sqrt(max(limits.loads(column).values())), dtype=complex)

    def fit(self, beam: ComplexArray) -> ComplexArray:
        """Scale a beam down if it is over a limit."""
        return np.asarray(beam / np.sqrt(max(1.0, *self.loads(beam[:, None]).values())))

    def allowing_for(self, error: float) -> PowerLimits:
        """Return limits under which an error of that many square-root watts on each antenna does no harm."""

        def less(limit_w: float, amplitude: float) -> float:
            return (
                float(max(np.sqrt(limit_w) - amplitude, np.sqrt(limit_w) / 100) ** 2)
                if limit_w < np.inf
                else limit_w
            )

        antennas = self.leakage.shape[1]
        return PowerLimits(
            less(self.antenna_w, error),
            less(self.total_w, error * np.sqrt(antennas)),
            less(self.in_phase_w, error * antennas),
            less(self.receiver_w, error * np.abs(self.leakage).sum(axis=1).max()),
            self.leakage,
        )
