"""What a round leaves to judge the bench by, and the shape of a diagnosis."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from backbench.common.units import ComplexArray, from_db
from backbench.controller.air.exchange import Air
from backbench.controller.air.limits import PowerLimits
from backbench.controller.loop.health.watch import Watch
from backbench.controller.loop.intent import Intent
from backbench.controller.loop.links import link_to_plan
from backbench.controller.loop.posing import Situation
from backbench.controller.sounding import readings
from backbench.controller.sounding.pilot import Cascade
from backbench.controller.sounding.transmitter import Transmitter

# A cascade gives the forward gain only if both ways lose the same, which holds to within this.
_ASYMMETRY = from_db(4.0)


@dataclass(frozen=True)
class BestLink:
    """A tag on its matched beam at the limits, with its highest RC, at the fastest rate that it can bear."""

    bit_rate_bps: float
    sinr: float
    needed_sinr: float
    spare: float  # the factor of SINR that it has to spare at the top bit rate

    @property
    def decodes(self) -> bool:
        return self.sinr >= self.needed_sinr


@dataclass(frozen=True, eq=False)
class Evidence:
    air: Air
    watch: Watch
    transmitter: Transmitter | None
    situation: Situation | None  # None until pilots have been measured
    intent: Intent | None
    cascades: Mapping[int, Cascade]  # of every tag whose echo is known, even if its harvester is not

    @cached_property
    def links(self) -> dict[int, BestLink]:
        situation = self.situation
        return {tag: self._best_link(situation, tag) for tag in self.cascades} if situation else {}

    def decodes_after(self, mend: Callable[[Situation], Situation], tag: int) -> bool:
        return self.situation is not None and self._best_link(mend(self.situation), tag).decodes

    def _best_link(self, situation: Situation, tag: int) -> BestLink:
        """An echo depends on the cascade alone, so it does not matter how its gain is split."""
        cascade, board, config = self.cascades[tag], situation.boards[tag], situation.config
        paths = (cascade.forward.conj(), cascade.backward * cascade.gain)
        situation = replace(situation, estimate=situation.estimate.with_tag(tag, *paths, None, None))
        beam = self.strongest(tag, situation.limits)
        heard, needed = situation.reception(tag, beam), situation.floor(tag, beam)
        sinr = max(board.rc_levels) * heard.echo_w / heard.noise_w
        rate_bps = link_to_plan(config, board, sinr / needed).bit_rate_bps
        return BestLink(rate_bps, sinr * config.air.top_bit_rate_bps / rate_bps, needed, sinr / needed)

    def strongest(self, tag: int, limits: PowerLimits) -> ComplexArray:
        return limits.strongest(self.cascades[tag].forward.conj())

    def input_w(self, tag: int, limits: PowerLimits) -> float:
        """Return about what the tag gets from its strongest beam."""
        return self.cascades[tag].gain * float(np.linalg.norm(self.strongest(tag, limits))) ** 2

    def would_wake(self, tag: int, now_w: float, mended_w: float) -> bool:
        """Say whether a sound harvester could read nothing at the first input, but something at the other."""
        curve, board = self.air.config.tags[tag].harvester, self.air.boards[tag]
        needed_w = readings.input_for_w(curve, readings.least_readable_w(board))
        return now_w / _ASYMMETRY < needed_w < mended_w * _ASYMMETRY


@dataclass(frozen=True)
class Suspect:
    """A flaw that was measured. It counts as a fault if it is `evident`, or explains a tag's trouble."""

    kind: str
    message: str  # what was measured, and what to do
    is_evident: bool
    explains: Mapping[str, Callable[[int], bool]] = field(default_factory=dict)  # by cause, for a tag's index
    mend: Callable[[Situation], Situation] | None = None  # takes the flaw out of what a plan is made from
    spoils_captures: bool = False

    def accounts_for(self, cause: str | None, tag: int) -> bool:
        return cause is not None and cause in self.explains and self.explains[cause](tag)
