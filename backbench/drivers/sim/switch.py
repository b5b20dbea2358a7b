"""A simulated tag's front end as it really is, which may differ from what its firmware reports."""

from __future__ import annotations

from dataclasses import dataclass, replace

from backbench.common.units import from_db
from backbench.firmware_interface.levels import Level
from backbench.firmware_interface.messages import Identity, Mode, TagSlot


@dataclass(frozen=True)
class Switch:
    """`board` has the true levels. A reflection meets the loss twice, and the rectifier's input once."""

    board: Identity
    loss_db: float = 0.0

    @property
    def passed(self) -> float:
        return from_db(-self.loss_db)

    def level(self, slot: TagSlot) -> Level:
        if slot.mode in (Mode.TONE, Mode.PACKETS):
            level = self.board.levels[slot.level]
        else:
            level = self.board.held_level(slot.mode, slot.level)
        return replace(
            level,
            rc=level.rc * self.passed**2,
            reflected=level.reflected * self.passed**2,
            absorbed=level.absorbed * self.passed,
            mean_reflection=level.mean_reflection * self.passed,
        )
