"""Tells a tag whose detector is held on by the oscillator's leakage from one that hears too little.

The leakage follows the radio's analogue gain. A flooded tag finds the delimiter when that is turned down.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from backbench.common.units import ComplexArray
from backbench.controller.air.exchange import Air
from backbench.controller.sounding.pilots import other_patterns

_STEP_DB = 3.0
_MOST_DB = 30.0
_WEAKER = 0.7  # in amplitude
_PAUSE_S = 4e-3


def measure_flooding(
    air: Air, delimiter_beam: ComplexArray, tags: Sequence[int], *, is_likely: bool
) -> dict[int, float | None]:
    """Return by how many dB the gain must fall for each tag to hear; 0 if it hears now, and None if never.

    A tag may lie in a null of the delimiter's beam. Others are worth their time only if flooding is likely.
    """
    found = _descend(air, delimiter_beam, tags)
    for pattern in other_patterns(delimiter_beam.size) if is_likely or any(found.values()) else ():
        beam = air.front_end.beam_limits.fit(pattern * np.abs(delimiter_beam).max())
        found |= _descend(air, beam, [tag for tag in tags if found[tag] is None])
    return found


def _descend(air: Air, delimiter_beam: ComplexArray, tags: Sequence[int]) -> dict[int, float | None]:
    found: dict[int, float | None] = dict.fromkeys(tags)
    for lower_db in np.arange(0, _MOST_DB + 1, _STEP_DB).tolist():
        if deaf := [tag for tag in tags if found[tag] is None]:
            found |= dict.fromkeys(_hearing(air, delimiter_beam, lower_db, deaf), lower_db)
    # A tag may just have come out of a fade.
    if flooded := [tag for tag in tags if found[tag]]:
        found |= dict.fromkeys(_hearing(air, delimiter_beam, 0.0, flooded), 0.0)
    return found


def _hearing(air: Air, delimiter_beam: ComplexArray, lower_db: float, tags: Sequence[int]) -> list[int]:
    with air.front_end.turned_down(lower_db) as peak_w:
        # The delimiter is made weaker too, so that a tag at the very edge of its range does not pass.
        scale = min(_WEAKER, np.sqrt(peak_w) / np.abs(delimiter_beam).max()) if lower_db else 1.0
        frame = air.new_frame(delimiter_beam * scale)
        frame.pause(_PAUSE_S)
        exchange = air.exchange(frame, capture=False, meter=False)
    return list(filter(exchange.is_in_step, tags))
