"""Of the frequencies that a file holds, the one that stands for the config's."""

from __future__ import annotations

import numpy as np

from backbench.common.units import FloatArray
from backbench.controller.config.channels.found import Request
from backbench.controller.config.channels.names import HERTZ


def in_hertz(values: FloatArray, unit: str) -> FloatArray:
    """Radios work between 70 MHz and 6 GHz, so a bare number shows its unit."""
    scale = HERTZ.get(unit) or 1000.0 ** np.ceil(np.log10(50e6 / max(values.max(), 1e-3)) / 3)
    return np.asarray(values * scale)


def nearest_frequency(request: Request, frequencies_hz: FloatArray) -> int:
    """Return the index of the point nearest to the config's. Phases turn too fast to interpolate."""
    wanted_hz, low_hz, high_hz = request.frequency_hz, frequencies_hz.min(), frequencies_hz.max()
    if not low_hz * (1 - 1e-6) <= wanted_hz <= high_hz * (1 + 1e-6):
        span = f"at {low_hz / 1e6:g}" if low_hz == high_hz else f"from {low_hz / 1e6:g} to {high_hz / 1e6:g}"
        raise request.error(
            f"it was measured {span} MHz, and the config has {wanted_hz / 1e6:g} MHz; "
            f"add --set radio.frequency_hz={(low_hz + high_hz) / 2e6:g}e6"
        )
    index = int(np.abs(frequencies_hz - wanted_hz).argmin())
    if abs(frequencies_hz[index] / wanted_hz - 1) > 1e-6:
        request.notes.append(
            f"its nearest point, {frequencies_hz[index] / 1e6:g} MHz, holds at {wanted_hz / 1e6:g} MHz"
        )
    return index
