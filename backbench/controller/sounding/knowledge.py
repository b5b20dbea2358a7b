"""What is known of the channels between rounds, how old it is, and what has gone stale."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from backbench.common.units import ComplexArray, from_db
from backbench.controller.sounding.estimate import Estimate
from backbench.controller.sounding.pilot import Cascade
from backbench.controller.sounding.transmitter import Transmitter
from backbench.solver.fields import from_pairs, to_pairs

# How far a channel may have drifted, as a share of its amplitude, by the middle of the next data frames.
_CASCADE_DRIFT = 0.05
_FORWARD_DRIFT = 0.04
_SLOW_FORWARD_DRIFT = 0.12  # Reading a slow harvester costs ten times as much.
_RECYCLING_DRIFT = 0.015  # as a share of a tag's harvest
_SLOW_LAG_S = 3e-3
LONGEST_AGE_S = 30.0
_LADDER_AGE_S = 120.0
# A data slot that is further off than this shows that the beam no longer fits, and not by how much.
_SURPRISE_DB = 1.0


@dataclass(frozen=True)
class Track:
    """One tag's history. Times are the bench's, and None where a value has to be measured anew."""

    cascade_s: float | None = None  # of its last pilot
    forward_s: float | None = None  # of its last probe, or of the last data slots that it metered
    ladder_s: float | None = None  # of its last probe at several powers, which checks its curve
    drift_per_s: float | None = None  # of its cascade, between its last two pilots
    input_w: float | None = None  # the highest input at which its curve could be inverted
    lag_s: float | None = None  # its harvester's time constant; 0 where that is too short to matter
    learnt_db: float = 0.0  # how far data slots have moved its forward gain since its last probe

    @property
    def is_slow(self) -> bool:
        return (self.lag_s or 0) > _SLOW_LAG_S

    def needs_pilot(self, until_s: float) -> bool:
        return self._is_stale(self.cascade_s, until_s, _CASCADE_DRIFT)

    def needs_probe(self, until_s: float) -> bool:
        return self._is_stale(
            self.forward_s, until_s, _SLOW_FORWARD_DRIFT if self.is_slow else _FORWARD_DRIFT
        )

    def needs_ladder(self, now_s: float) -> bool:
        return self.ladder_s is None or not 0 <= now_s - self.ladder_s <= _LADDER_AGE_S

    def _is_stale(self, since_s: float | None, until_s: float, drift: float) -> bool:
        if since_s is None or self.drift_per_s is None:
            return True
        age_s = until_s - since_s
        return not 0 <= age_s <= LONGEST_AGE_S or self.drift_per_s * age_s > drift


@dataclass(frozen=True, eq=False)
class Knowledge:
    tracks: tuple[Track, ...]
    delimiter_direction: ComplexArray  # a beam that all tags hear
    estimate: Estimate | None = None
    loud_s: float | None = None  # when a tag last needed the pilots at their higher power
    coupling_jobs_done: int = 0
    coupling_s: float | None = None
    transmitter: Transmitter | None = None

    @classmethod
    def blank(cls, tag_count: int, antennas: int) -> Knowledge:
        return cls((Track(),) * tag_count, np.ones(antennas, complex))

    def cascade(self, tag: int) -> Cascade | None:
        if self.estimate is None or self.estimate.causes[tag]:
            return None
        forward, backward = self.estimate.h_forward[tag].conj(), self.estimate.h_backward[tag]
        there, back = float(np.linalg.norm(forward)), float(np.linalg.norm(backward))
        return Cascade(forward / there, backward / back, there * back)

    def is_recent(self, now_s: float) -> bool:
        times_s = [track.cascade_s for track in self.tracks if track.cascade_s is not None]
        return self.estimate is not None and any(abs(now_s - at_s) <= LONGEST_AGE_S for at_s in times_s)

    def is_coupling_stale(self, now_s: float) -> bool:
        """Say whether the paths between tags may have drifted by enough to show in a tag's harvest."""
        if self.estimate is None or self.coupling_s is None:
            return True
        age_s, drifts = abs(now_s - self.coupling_s), [track.drift_per_s or 0.0 for track in self.tracks]
        recycled_share = np.nan_to_num(self.estimate.tag_to_tag).max() ** 2
        change = min(2 * max(drifts) * age_s, 1.0)
        return bool(age_s > LONGEST_AGE_S or recycled_share * change > _RECYCLING_DRIFT)

    def with_track(self, tag: int, **changes: Any) -> Knowledge:
        track = replace(self.tracks[tag], **changes)
        return replace(self, tracks=(*self.tracks[:tag], track, *self.tracks[tag + 1 :]))

    def doubting(self, tag: int | None = None) -> Knowledge:
        """Have one tag, or all of them, sounded again before the next plan."""
        knowledge = self
        for one in range(len(self.tracks)) if tag is None else (tag,):
            knowledge = knowledge.with_track(one, drift_per_s=None)
        return knowledge

    def corrected(self, tag: int, forward_db: float | None, echo_db: float | None, at_s: float) -> Knowledge:
        """Learn from a data slot, whose meter reading is a probe and whose echo is a pilot along its beam.

        Each figure is what the slot showed over what the estimate implies, and None if it showed nothing.
        """
        if self.estimate is None or echo_db is None or max(abs(echo_db), abs(forward_db or 0)) > _SURPRISE_DB:
            return self.doubting(tag)
        # Without a reading, the best guess is that both ways changed alike.
        there_db = echo_db / 2 if forward_db is None else forward_db
        forward, backward = self.estimate.h_forward.copy(), self.estimate.h_backward.copy()
        forward[tag] *= np.sqrt(from_db(there_db))
        backward[tag] *= np.sqrt(from_db(echo_db - there_db))
        knowledge = replace(self, estimate=replace(self.estimate, h_forward=forward, h_backward=backward))
        if forward_db is None:
            return knowledge
        learnt_db = self.tracks[tag].learnt_db + forward_db
        knowledge = knowledge.with_track(tag, forward_s=at_s, learnt_db=learnt_db)
        # A channel that turns slowly passes for one that fades, most of all under another tag's beam.
        return knowledge.doubting(tag) if abs(learnt_db) > _SURPRISE_DB else knowledge

    def to_dict(self) -> dict[str, Any]:
        return {
            "tracks": [asdict(track) for track in self.tracks],
            "delimiter_direction": to_pairs(self.delimiter_direction),
            "estimate": self.estimate and self.estimate.to_dict(),
            "loud_s": self.loud_s,
            "coupling_jobs_done": self.coupling_jobs_done,
            "coupling_s": self.coupling_s,
            "transmitter": self.transmitter and self.transmitter.to_dict(),
        }

    @classmethod
    def from_dict(cls, data: dict[str, Any], tag_count: int) -> Knowledge:
        """A run of the first format kept no channels, so all of them are sounded again."""
        direction = from_pairs("delimiter_direction", data["delimiter_direction"], 1)
        if "tracks" not in data:
            return cls((Track(),) * tag_count, direction)
        return cls(
            tuple(Track(**track) for track in data["tracks"]),
            direction,
            data["estimate"] and Estimate.from_dict(data["estimate"]),
            data["loud_s"],
            data["coupling_jobs_done"],
            data["coupling_s"],
            Transmitter.from_dict(data["transmitter"]) if data.get("transmitter") else None,
        )
