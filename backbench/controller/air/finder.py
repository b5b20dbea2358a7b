"""Finds the frame in a capture that starts anywhere, by the delimiter in the access point's own leakage."""

from __future__ import annotations

import numpy as np

from backbench.common.units import ComplexArray, FloatArray
from backbench.controller.air.tones import rotation
from backbench.drivers.radio import FULL_SCALE_COUNTS
from backbench.firmware_interface.air_format import DELIMITER_RUNS_S

_LEAST_CORRELATION = 0.8


def is_clipped(counts: ComplexArray) -> bool:
    return bool(max(np.abs(counts.real).max(), np.abs(counts.imag).max()) >= FULL_SCALE_COUNTS)


def find_frame(counts: ComplexArray, frame_samples: int, sample_rate_hz: float) -> int | None:
    """Return where a whole frame starts in receivers x samples, or None if no delimiter stands out.

    The envelope is correlated with the on/off pattern, normalised so that a strong slot cannot win.
    """
    edges = np.rint(np.cumsum((0.0, *DELIMITER_RUNS_S)) * sample_rate_hz).astype(int)
    length, starts = edges[-1], min(frame_samples, counts.shape[1] - frame_samples) + 1
    if starts < 1:
        return None
    envelope = np.abs(counts[:, : starts + length]).sum(axis=0, dtype=float)
    sums, squares = (np.append(0.0, values.cumsum()) for values in (envelope, envelope**2))

    def run(totals: FloatArray, first: int, last: int) -> FloatArray:
        return totals[last : last + starts] - totals[first : first + starts]

    on_share = np.diff(edges)[::2].sum() / length
    whole = run(sums, 0, length)
    covariance = sum(run(sums, *on) for on in edges.reshape(-1, 2)) - on_share * whole
    spread = np.maximum(run(squares, 0, length) - whole**2 / length, 0) + 0.1 * length
    correlation = covariance / np.sqrt(spread * length * on_share * (1 - on_share))
    start = int(correlation.argmax())
    return start if correlation[start] >= _LEAST_CORRELATION else None


def spliced_frame(samples: ComplexArray, start: int, frame_samples: int) -> ComplexArray:
    """The frame repeats, so the two ends of a capture hold a second copy of the one at `start`."""
    return np.hstack([samples[:, start + frame_samples : 2 * frame_samples], samples[:, :start]])


def extract_frame(
    counts: ComplexArray,
    root_w_per_count: FloatArray,
    frame_samples: int,
    sample_rate_hz: float,
    carrier_offset_hz: float,
    *,
    spliced: bool = False,
) -> ComplexArray | None:
    """Return one frame in square-root watts at the receive antennas, with the carrier moved to 0 Hz."""
    start = find_frame(counts, frame_samples, sample_rate_hz)
    if start is None:
        return None
    carrier = rotation(-carrier_offset_hz / sample_rate_hz, slice(0, frame_samples))
    frame = (
        spliced_frame(counts, start, frame_samples) if spliced else counts[:, start : start + frame_samples]
    )
    return np.asarray(frame * carrier * root_w_per_count.astype(np.float32)[:, None])
