"""What the receiver should get under a beam: the echo, the noise, and the combiner that suits both."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from backbench.common.units import ComplexArray, from_db
from backbench.controller.sounding.estimate import Estimate
from backbench.controller.sounding.pilot import SIDEBAND_AMPLITUDE
from backbench.firmware_interface.air_format import packet_bits
from backbench.firmware_interface.messages import MAX_PAYLOAD_BYTES

SIDEBAND_SHARE = 2 * SIDEBAND_AMPLITUDE**2
LEAST_NOISE_W = 1e-24
_PACKET_LOSS = 0.03
_RECEIVER_LOSS = from_db(0.4)  # against ideal noncoherent 2-FSK
_LEAKAGE_DOUBT = 0.01  # of its amplitude; a null that is aimed more finely would not hold


@dataclass(frozen=True)
class Reception:
    """Powers after the combiner. The two noises are in the top bit rate's bandwidth."""

    echo_w: float  # at an RC of 1
    floor_w: float
    leakage_noise_w: float

    @property
    def noise_w(self) -> float:
        return self.floor_w + self.leakage_noise_w

    def decodable_sinr(self, payload_bytes: int | str) -> float:
        """Return the SINR at which 97% of packets decode: a bit errs once in 2 exp(SINR / 2) times.

        Leakage noise may lie wholly along the echo, where it does twice the harm.
        """
        bits = packet_bits(payload_bytes if isinstance(payload_bytes, int) else MAX_PAYLOAD_BYTES)
        in_white_noise = 2 * float(np.log(bits / 2 / _PACKET_LOSS)) * _RECEIVER_LOSS
        return in_white_noise * (1 + self.leakage_noise_w / self.noise_w)


def combiner(estimate: Estimate, tag: int, tx_beam: ComplexArray, combining: str) -> ComplexArray:
    """Return u of unit length, used as u^H y. `mvdr` is R^-1 h, for the noise R under this beam."""
    weights = estimate.h_backward[tag]
    if not weights.any():
        weights = np.ones_like(weights)
    if combining == "mvdr":
        leaked = estimate.leakage @ tx_beam
        doubt_w = _LEAKAGE_DOUBT**2 * np.vdot(leaked, leaked).real * np.eye(leaked.size)
        leakage_w = estimate.leakage_noise * (np.outer(leaked, leaked.conj()) + doubt_w)
        noise_w = estimate.noise_covariance_w + leakage_w + LEAST_NOISE_W * np.eye(leaked.size)
        weights = np.linalg.solve(noise_w, weights)
    return np.asarray(weights / np.linalg.norm(weights))


def expect(estimate: Estimate, tag: int, tx_beam: ComplexArray, rx_beam: ComplexArray) -> Reception:
    echo = np.vdot(rx_beam, estimate.h_backward[tag]) * np.vdot(estimate.h_forward[tag], tx_beam)
    return Reception(
        SIDEBAND_SHARE * float(abs(echo)) ** 2,
        max(float(np.vdot(rx_beam, estimate.noise_covariance_w @ rx_beam).real), LEAST_NOISE_W),
        estimate.leakage_noise * float(abs(np.vdot(rx_beam, estimate.leakage @ tx_beam))) ** 2,
    )
