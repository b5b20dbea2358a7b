"""A levels file, and a board as the config's measurements correct it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Annotated, Final, Literal, Self

from pydantic import Field, model_validator

from backbench.common.errors import InputError
from backbench.common.schema import SettingError, Settings
from backbench.common.units import from_db
from backbench.firmware_interface.levels import FrontEnd, Level, level_of
from backbench.firmware_interface.messages import MAX_RC_LEVELS, Identity

if TYPE_CHECKING:
    from backbench.controller.config.keys import TagSettings

FORMAT: Final = "backbench-levels/1"
_SAME_PULSE_SHARE = 1e-3
_EchoDb = Annotated[float, Field(ge=-100, le=100)]
_Share = Annotated[float, Field(ge=0, le=1)]


class MeasuredLevels(Settings):
    """The content of a levels file. Each list has one entry for each of the board's levels, in its order."""

    format: Literal["backbench-levels/1"]
    front_end: FrontEnd
    # Only differences count: the path to the tag and back is not known apart from the tag.
    echo_db: tuple[_EchoDb, ...] = Field(min_length=1, max_length=MAX_RC_LEVELS)
    # The rectifier's input while the tag answers, as a share of that while it absorbs.
    absorbed: tuple[_Share, ...]
    # As the board reported them. Other pulses make other levels.
    pulse_shares: tuple[_Share, ...] | None = None
    frequency_hz: float | None = Field(default=None, gt=0)
    source: str | None = None

    @model_validator(mode="after")
    def _check_lists(self) -> Self:
        if any(later <= earlier for earlier, later in pairwise(self.echo_db)):
            raise SettingError(("echo_db",), "each level must be above the one before it")
        for key in ("absorbed", "pulse_shares"):
            if (values := getattr(self, key)) is not None and len(values) != len(self.echo_db):
                counts = f"got {len(values)} for {len(self.echo_db)}"
                raise SettingError((key,), f"needs one number for each of echo_db, {counts}")
        return self


@dataclass(frozen=True)
class _MeasuredBoard(Identity):
    absorbed: tuple[float, ...] = ()

    @cached_property
    def levels(self) -> tuple[Level, ...]:
        pairs = zip(super().levels, self.absorbed, strict=True)
        return tuple(replace(level, absorbed=absorbed) for level, absorbed in pairs)


def as_measured(board: Identity, tag: TagSettings) -> Identity:
    """Put the config's measured values in place of those that the board reports."""
    levels = levels_as_measured(board.front_end, board.levels, tag)
    board = replace(board, rc_levels=tuple(one.rc for one in levels), load_ohm=tag.load_ohm or board.load_ohm)
    if tag.levels is None:
        return board
    reported = {field.name: getattr(board, field.name) for field in fields(Identity)}
    return _MeasuredBoard(**reported, absorbed=tag.levels.absorbed)


def levels_as_measured(front_end: FrontEnd, reported: Sequence[Level], tag: TagSettings) -> tuple[Level, ...]:
    """A levels file keeps the top level's RC, from `rc_levels` or the board, and sets all the rest."""
    if tag.rc_levels and len(tag.rc_levels) != len(reported):
        counts = f"{len(tag.rc_levels)} entries, but its board has {len(reported)} levels"
        raise InputError(f"tag {tag.label}: its rc_levels in the config has {counts}")
    rcs = tag.rc_levels or [level.rc for level in reported]
    if tag.levels:
        _check_fit(tag.levels, front_end, reported, tag)
        rcs = [rcs[-1] * from_db(echo_db - tag.levels.echo_db[-1]) for echo_db in tag.levels.echo_db]
    levels = tuple(level_of(front_end, rc, one.pulse_share) for rc, one in zip(rcs, reported, strict=True))
    if tag.levels is None:
        return levels
    return tuple(replace(one, absorbed=share) for one, share in zip(levels, tag.levels.absorbed, strict=True))


def _check_fit(
    measured: MeasuredLevels, front_end: FrontEnd, reported: Sequence[Level], tag: TagSettings
) -> None:
    shares = [level.pulse_share for level in reported]
    pairs = zip(measured.pulse_shares or (), shares, strict=False)
    if measured.front_end != front_end:
        fault = f"is for the front end {measured.front_end}, but its board has {front_end}"
    elif len(measured.echo_db) != len(reported):
        fault = f"has {len(measured.echo_db)} levels, but its board has {len(reported)}"
    elif any(abs(was - now) > _SAME_PULSE_SHARE for was, now in pairs):
        fault = f"is for the pulse shares {list(measured.pulse_shares or ())}, but its board has {shares}"
    else:
        return
    name = f"levels file {tag.levels_file}" if tag.levels_file else "levels file"
    raise InputError(
        f"tag {tag.label}: its {name} {fault}; name this board's file, "
        f"or measure it with `backbench calibrate levels CONFIG --tag {tag.id}`"
    )
