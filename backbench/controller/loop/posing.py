"""Poses the problem of one round, with each tag's link in it: its noise, its SINR floor and its packets."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from backbench.common.units import ComplexArray, FloatArray, from_db, from_dbm
from backbench.controller.air.frame import Link
from backbench.controller.air.limits import PowerLimits
from backbench.controller.config import Config
from backbench.controller.loop.links import Losses, link_to_plan
from backbench.controller.loop.planning import build_problem, with_packets
from backbench.controller.loop.reception import Reception, combiner, expect
from backbench.controller.sounding.estimate import Estimate
from backbench.controller.sounding.readings import input_for_w
from backbench.firmware_interface.levels import Level, level_of
from backbench.firmware_interface.messages import Identity
from backbench.solver import Problem

_LEAST_ECHO_MARGIN_DB = 0.5  # A slot's measured SINR scatters by about this, even in a still room.


def with_levels(problem: Problem, levels: Sequence[Sequence[Level]]) -> Problem:
    """Give a problem what each tag's levels reflect and absorb, unless the paper's a and 1 - a say it all."""
    if all(level == level_of("taps", level.rc) for row in levels for level in row):
        return problem
    keys = {"rc": "rc_levels"} | {name: f"level_{name}" for name in ("reflected", "absorbed", "time_share")}
    columns = {key: [[getattr(level, name) for level in row] for row in levels] for name, key in keys.items()}
    return replace(problem, **columns)  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class Situation:
    """All that a plan is made from."""

    config: Config
    estimate: Estimate
    limits: PowerLimits
    boards: Sequence[Identity]
    losses: Sequence[Losses]
    margin_db: float
    has_echo_margin: bool = True

    def links(self, spare_db: float) -> tuple[Link, ...]:
        """Return the fastest links on which each tag, at its best, is that far above its floor."""
        needed = self._margins * from_db(spare_db)
        return tuple(
            link_to_plan(self.config, board, self._spare_sinr(tag, self._strongest(tag)) / needed)
            for tag, board in enumerate(self.boards)
        )

    def is_near_floor(self, spare_db: float) -> bool:
        tags = (tag for tag, cause in enumerate(self.estimate.causes) if not cause)
        return any(
            self._spare_sinr(tag, self._strongest(tag)) < self._margins * from_db(spare_db) for tag in tags
        )

    def bandwidths(self, links: Sequence[Link]) -> FloatArray:
        return np.array([link.bit_rate_bps / self.config.air.top_bit_rate_bps for link in links])

    def reception(self, tag: int, beam: ComplexArray) -> Reception:
        return expect(self.estimate, tag, beam, combiner(self.estimate, tag, beam, self.config.air.combining))

    def floor(self, tag: int, beam: ComplexArray) -> float:
        decodable = self.reception(tag, beam).decodable_sinr(self.config.air.payload_bytes)
        return decodable * from_db(self.losses[tag].penalty_db)

    @cached_property
    def plain_problem(self) -> Problem:
        """The problem without links, whose noise is that of the worst-off tag on the worst beam."""
        rcs = [board.rc_levels for board in self.boards]
        problem = build_problem(self.config, self.estimate, self.limits, rcs, self.margin_db)
        return with_levels(problem, [board.levels for board in self.boards])

    def problem(self, links: Sequence[Link], beams: Mapping[int, ComplexArray] | None = None) -> Problem:
        """It is exact on the given beams, or else on the matched beam at the power that a tag should need."""
        tags, bandwidths = range(len(links)), self.bandwidths(links)
        used = [(beams or {}).get(tag, self._likely(tag, bandwidths[tag])) for tag in tags]
        floors = [self.floor(tag, used[tag]) for tag in tags]
        return with_packets(self._as_heard(used, bandwidths), self.config, links, floors)

    def policy_problem(self, links: Sequence[Link]) -> Problem:
        """A user's policy may have its reasons to go under the floor. Its links still count."""
        bandwidths = self.bandwidths(links)
        if self.config.air.combining == "mrc" and (bandwidths == 1).all():
            return self.plain_problem
        if self.config.plan.objective == "delivered":
            return self.problem(links)
        return self._as_heard([self._likely(*one) for one in enumerate(bandwidths)], bandwidths)

    def _as_heard(self, used: Sequence[ComplexArray], bandwidths: FloatArray) -> Problem:
        """A problem has one noise for all tags and beams. Each backward channel makes up for that."""
        tags = range(len(used))
        receptions = [self.reception(tag, beam) for tag, beam in enumerate(used)]
        powers_w = [float(np.vdot(beam, beam).real) for beam in used]
        noise_w = max(one.floor_w for one in receptions)
        per_watt = max(
            one.leakage_noise_w / one.floor_w / w for one, w in zip(receptions, powers_w, strict=True)
        )
        backward = np.zeros_like(self.estimate.h_backward)
        for tag in (tag for tag in tags if not self.estimate.causes[tag]):
            incident_w = max(abs(np.vdot(self.estimate.h_forward[tag], used[tag])) ** 2, 1e-300)
            sinr = receptions[tag].echo_w / receptions[tag].noise_w / bandwidths[tag] / self._echo_margin
            gain = sinr * noise_w * (1 + per_watt * powers_w[tag]) / incident_w
            backward[tag] = self.estimate.h_backward[tag] / np.linalg.norm(self.estimate.h_backward[tag])
            backward[tag] *= np.sqrt(gain)
        return replace(
            self.plain_problem, h_backward=backward, noise_w=noise_w, self_interference=noise_w * per_watt
        )

    @property
    def _echo_margin(self) -> float:
        """The way back errs as much as the way there."""
        return from_db(max(self.margin_db, _LEAST_ECHO_MARGIN_DB)) if self.has_echo_margin else 1.0

    @property
    def _margins(self) -> float:
        return from_db(self.margin_db) * self._echo_margin

    def _spare_sinr(self, tag: int, beam: ComplexArray) -> float:
        """Return the SINR over the floor, at the tag's highest RC and the top bit rate."""
        heard = self.reception(tag, beam)
        return max(self.boards[tag].rc_levels) * heard.echo_w / heard.noise_w / self.floor(tag, beam)

    def _strongest(self, tag: int) -> ComplexArray:
        forward = self.estimate.h_forward[tag]
        beam = self.limits.strongest(forward if forward.any() else np.ones_like(forward))
        loads = (
            np.vdot(beam, beam).real * self.config.usable_s / self.config.plan.energy_budget_j,
            abs(np.vdot(forward, beam)) ** 2 / from_dbm(self.config.tags[tag].max_input_dbm),
        )
        return np.asarray(beam / np.sqrt(max(1.0, *loads)))

    def _likely(self, tag: int, bandwidth: float) -> ComplexArray:
        """Return the matched beam at the power that both feeds the tag and lifts it over its floor."""
        beam, settings = self._strongest(tag), self.config.tags[tag]
        if self.estimate.causes[tag]:
            return beam
        fed_w = input_for_w(settings.harvester, settings.backscatter_power_w) * from_db(self.margin_db)
        to_feed = fed_w / abs(np.vdot(self.estimate.h_forward[tag], beam)) ** 2
        to_hear = self._margins * bandwidth / max(self._spare_sinr(tag, beam), 1e-300)
        return np.asarray(beam * np.sqrt(min(max(to_feed, to_hear), 1.0)))
