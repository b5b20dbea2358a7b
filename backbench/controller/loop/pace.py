"""The margin and the length of a round, which both follow how far recent rounds were from their plans."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from backbench.controller.config import Config
from backbench.controller.config.keys import CAPTURED_FRAMES

LEAST_MARGIN_DB = 0.1
_MOST_MARGIN_DB = 8.0
_THIN_MARGIN_DB, _THICKENING_DB = 0.5, 0.15
_DEVIATIONS = 2.7  # A normal error is further down than this once in 300 times.
_REMEMBERED_ROUNDS, _LATEST_ROUNDS = 10, 2
_WORST_ERROR_DB = 4.0  # A tag that was blocked says nothing about the room.
_ACCEPTED_ERROR_DB = 0.35
_FASTEST_CHANGE = 4.0
_MOST_FRAMES = 255  # that a tag can meter


@dataclass(frozen=True)
class Pace:
    errors_db: tuple[float, ...] = ()  # each round's rms over its tags, as a change of the forward gain
    round_s: float = 0.0
    least_margin_db: float = LEAST_MARGIN_DB

    def margin_db(self, config: Config) -> float:
        """It rises as soon as rounds miss their plans, and falls slowly."""
        if config.plan.margin_db != "auto":
            return config.plan.margin_db
        first_db = (config.plan.first_margin_db - LEAST_MARGIN_DB) / _DEVIATIONS
        errors_db = (first_db, *self.errors_db)[-_REMEMBERED_ROUNDS:]
        spread_db = max(_rms(errors_db), _rms(errors_db[-_LATEST_ROUNDS:]))
        return min(max(LEAST_MARGIN_DB + _DEVIATIONS * spread_db, self.least_margin_db), _MOST_MARGIN_DB)

    def frames(self, config: Config, frame_s: float, slowest_lag_s: float) -> int:
        """Return how many repeats to capture. A slow harvester is metered for longer than its lag."""
        wanted = round(max(self.round_s, 1.5 * slowest_lag_s) / frame_s)
        allowed = int(config.air.longest_round_s / frame_s + 1e-9)
        return max(min(wanted, allowed, most_frames(config, frame_s)), CAPTURED_FRAMES)

    def after(self, config: Config, errors_db: Sequence[float], round_s: float) -> Pace:
        """Errors grow with the time since the sounding, so the length is scaled to make them acceptable."""
        if not errors_db:
            return self
        history = (*self.errors_db, _rms(np.minimum(np.abs(errors_db), _WORST_ERROR_DB).tolist()))
        fixed_db = 0.0 if config.plan.margin_db == "auto" else config.plan.margin_db
        accepted_db = max(_ACCEPTED_ERROR_DB, fixed_db / _DEVIATIONS)
        factor = accepted_db / max(*history[-_LATEST_ROUNDS:], accepted_db / _FASTEST_CHANGE)
        round_s *= max(factor, 1 / _FASTEST_CHANGE)
        return replace(self, errors_db=history[-_REMEMBERED_ROUNDS:], round_s=round_s)

    def after_starving(self, margin_db: float, errors_db: Sequence[float]) -> Pace:
        """Never go back to a thin margin that starved a tag, although its error seemed to lie within it.

        At a harvester's threshold, an error too small to measure costs a whole slot's harvest.
        """
        if margin_db >= _THIN_MARGIN_DB or all(abs(error_db) >= margin_db for error_db in errors_db):
            return self
        return replace(self, least_margin_db=max(self.least_margin_db, margin_db + _THICKENING_DB))

    def shortened(self) -> Pace:
        return replace(self, round_s=0.0)


def most_frames(config: Config, frame_s: float) -> int:
    """Return how many repeats the radio's buffer and the tags' meters can hold."""
    return int(np.clip(CAPTURED_FRAMES * config.longest_frame_s // frame_s, CAPTURED_FRAMES, _MOST_FRAMES))


def _rms(values: Sequence[float]) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
