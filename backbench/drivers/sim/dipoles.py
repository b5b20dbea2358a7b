"""Mutual coupling of tags that stand close: thin half-wave dipoles, side by side, each matched when alone."""

from __future__ import annotations

import numpy as np

from backbench.common.units import ComplexArray, FloatArray

DIPOLE_GAIN = 1.641
RESISTANCE_OHM = 73.08
# In wavelengths: dipoles up to the first distance, and the room's own law from the second.
_NEAR, _FAR = 1.0, 1.4


def mutual_impedance_ohm(wavelengths: FloatArray) -> ComplexArray:
    """Return Z21 at these distances, by the induced EMF method."""
    from scipy.special import sici

    distance = np.maximum(wavelengths, 1e-3)
    diagonal = np.hypot(distance, 0.5)
    sine, cosine = sici(2 * np.pi * np.array([distance, diagonal + 0.5, diagonal - 0.5]))
    integral = cosine - 1j * sine
    return np.asarray(30 * (2 * integral[0] - integral[1] - integral[2]))


def nearness(wavelengths: FloatArray) -> FloatArray:
    """Return 1 where tags couple as dipoles, falling to 0 where they are far apart."""
    return np.asarray(np.clip((_FAR - wavelengths) / (_FAR - _NEAR), 0, 1))


def coupling(far: ComplexArray, wavelengths: FloatArray, near: FloatArray, gain: FloatArray) -> ComplexArray:
    """Return N x N paths: Z21 / 2R where `near` is 1, and `far` where it is 0.

    A tag's antenna with less `gain` than a dipole is a lossy one.
    """
    paths, is_near = far.copy(), near > 0
    if is_near.any():
        efficiency = np.minimum(gain / DIPOLE_GAIN, 1)
        dipoles = mutual_impedance_ohm(wavelengths[is_near]) / (2 * RESISTANCE_OHM)
        dipoles *= np.sqrt(np.outer(efficiency, efficiency))[is_near]
        paths[is_near] *= (dipoles / far[is_near]) ** near[is_near]
    return paths
