"""Tag-to-tag gains, from a listener's readings while a source holds each of its two loads.

With direct amplitudes a at the listener and b at the source, the listener gets |a +- f G b|^2. The
difference, 4 G Re(conj(a) b f), dwarfs the recycled power itself. Two beams give two phases of conj(a) b.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from backbench.common.units import ComplexArray, from_dbm
from backbench.controller.air.exchange import Air
from backbench.controller.air.frame import Window
from backbench.controller.config import Config
from backbench.controller.sounding import readings
from backbench.controller.sounding.probe import Probe
from backbench.controller.sounding.readings import Reading
from backbench.firmware_interface.messages import GUARANTEED_SLOTS, Mode

_HOLDS = (Mode.HOLD_POSITIVE, Mode.HOLD_NEGATIVE)
_SIGNIFICANCE = 3.0
# The listener's level, as a share of one that could be read, leaves room for the swing.
_LEVEL_SHARES = (0.6, 0.1)  # The second is for a path so strong that the swing saturates the listener.


def coupling_jobs(config: Config) -> list[tuple[int, Sequence[int]]]:
    """Return a source and its listeners for each frame. Paths are reciprocal, so a pair appears once."""
    count, each_s = len(config.tags), 4 * readings.reading_step_s(config)
    return [
        (source, listeners)
        for source in range(count)
        for listeners in readings.batches(range(source + 1, count), each_s, config, GUARANTEED_SLOTS // 2)
    ]


def measure_coupling(
    air: Air,
    delimiter_beam: ComplexArray,
    forward: ComplexArray,
    probes: Mapping[int, Probe],
    source: int,
    listeners: Sequence[int],
    lags_s: Sequence[float] | None = None,
) -> dict[int, float | None]:
    """Return the amplitude gain from the source to each listener, or None where it cannot be resolved."""
    held = [air.boards[source].held_level(mode, -1).mean_reflection for mode in _HOLDS]
    reflection, lags_s = (held[0] - held[1]) / 2, lags_s or [0.0] * len(air.boards)
    gains: dict[int, float | None] = {}
    for share in _LEVEL_SHARES:
        beams = {tag: _beams(air, forward, source, tag, probes[tag].input_w * share) for tag in listeners}
        taken = _take_readings(air, delimiter_beam, source, beams, lags_s)
        for tag in listeners:
            cross_w = (beams[tag] @ forward[tag]).conj() * (beams[tag] @ forward[source])
            gain = _solve(reflection * cross_w, taken[tag]) if taken[tag] else None
            gains[tag] = max(gain or 0, gains.get(tag) or 0) or None
        listeners = [tag for tag in listeners if any(reading.is_high for reading in taken[tag])]
        if not listeners:
            break
    return gains


def _take_readings(
    air: Air,
    delimiter_beam: ComplexArray,
    source: int,
    beams: Mapping[int, ComplexArray],
    lags_s: Sequence[float],
) -> dict[int, list[Reading]]:
    """Read each listener under its two beams, while the source holds one load and then the other."""
    config, level = air.config, len(air.boards[source].rc_levels) - 1
    frame = air.new_frame(delimiter_beam)
    for tag, pair in beams.items():
        for mode in _HOLDS:
            first, last = (readings.add_reading(frame, beam, tag, config, lags_s[tag]) for beam in pair)
            frame.windows[source].append(Window(first.start_s, last.end_s, mode, level))
    meters = readings.take(air, frame)
    if not meters[source]:
        return {tag: [] for tag in beams}
    return {
        tag: readings.read_all(meters[tag], air.boards[tag], config.tags[tag].harvester, config, lags_s[tag])
        for tag in beams
    }


def _beams(air: Air, forward: ComplexArray, source: int, listener: int, input_w: float) -> ComplexArray:
    """Return two beams that light the listener alike, and the source at phases as far apart as they can."""
    norm = np.linalg.norm(forward[listener])
    matched = forward[listener].conj() / norm
    overlap = forward[source] @ matched
    aside = forward[source].conj() - matched * overlap.conj()
    if np.linalg.norm(aside) > 1e-6 * np.linalg.norm(forward[source]):
        aside *= 1j * np.exp(1j * np.angle(overlap)) / np.linalg.norm(aside)
    rated_w = from_dbm(np.array([tag.max_input_dbm for tag in air.config.tags]))
    beams = []
    for side in (1, -1):
        beam = air.front_end.beam_limits.fit((matched + side * aside) * np.sqrt(input_w) / norm)
        beams.append(beam / np.sqrt(max(1.0, (np.abs(forward @ beam) ** 2 / rated_w).max())))
    return np.array(beams)


def _solve(cross_w: ComplexArray, taken: Sequence[Reading]) -> float | None:
    """Fit f by least squares, and keep only the parts of it that stand out: the result errs low."""
    rows = []
    for cross, plus, minus in zip(cross_w, taken[:2], taken[2:], strict=True):
        if plus.input_w and minus.input_w:
            row = (cross.real, -cross.imag, (plus.input_w - minus.input_w) / 4)
            rows.append(np.array(row) / (np.hypot(plus.input_error_w, minus.input_error_w) / 4))
    if not rows:
        return None
    system = np.array(rows)
    left, precision, _ = np.linalg.svd(system[:, :2], full_matrices=False)
    scores = left.T @ system[:, 2]
    # A part whose own error exceeds a tenth says more about the beams' errors than about the path.
    resolved = (np.abs(scores) > _SIGNIFICANCE) & (precision > max(10, precision[0] / 30))
    return float(np.linalg.norm(scores[resolved] / precision[resolved])) if resolved.any() else None
