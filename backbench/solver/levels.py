"""The levels that tags can answer at: each one's RC and, where a front end needs them, three more numbers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from backbench.solver import fields
from backbench.solver.fields import FieldError

Rows = tuple[tuple[float, ...], ...]  # for each tag, one value for each of its levels
MAX_RC_LEVELS = 256
SHARE_KEYS = ("level_reflected", "level_absorbed", "level_time_share")
LEVEL_KEYS = ("rc_levels", *SHARE_KEYS)


def checked_levels(values: Mapping[str, Any], count: int) -> dict[str, Rows]:
    """Return those of the LEVEL_KEYS that are given, with each tag's levels in the order of rising RC."""
    keys = [key for key in LEVEL_KEYS if values[key] is not None]
    if not keys:
        return {}
    if keys[0] != "rc_levels":
        raise FieldError(keys[0], "needs `rc_levels` too")
    tags = [
        _sorted(keys, rows) for rows in zip(*(_rows(key, values[key], count) for key in keys), strict=True)
    ]
    return dict(zip(keys, zip(*tags, strict=True), strict=True))


def _rows(key: str, value: Any, count: int) -> list[list[float]]:
    is_per_tag = fields.is_list(value) and any(map(fields.is_list, value))
    rows = []
    for row in fields.one_per_tag(key, value, count) if is_per_tag else [value]:
        array = fields.real_array(key, row, at_most=1)
        is_list = array.ndim == 1 and 0 < array.size <= MAX_RC_LEVELS
        if key == "rc_levels" and not (is_list and array.any()):
            raise FieldError(key, f"needs a list of 1 to {MAX_RC_LEVELS} RCs, not all of them 0")
        if not is_list:
            raise FieldError(key, "needs a list with one number for each RC of `rc_levels`")
        rows.append(array.tolist())
    return rows if is_per_tag else rows * count


def _sorted(keys: list[str], columns: tuple[list[float], ...]) -> Rows:
    """Sort one tag's levels, and drop repeats. `columns` holds its list for each key."""
    for key, column in zip(keys, columns, strict=True):
        if len(column) != len(columns[0]):
            sizes = f"got {len(column)} for {len(columns[0])}"
            raise FieldError(key, f"needs one number for each RC of `rc_levels`, {sizes}")
    by_rc: dict[float, tuple[float, ...]] = {}
    # A board may list 0, its absorbing state, but cannot answer with it.
    for level in (level for level in zip(*columns, strict=True) if level[0] > 0):
        for key, value, earlier in zip(keys, level, by_rc.setdefault(level[0], level), strict=True):
            if value != earlier:
                raise FieldError(
                    key, f"differs between two levels with the RC {level[0]:g}; keep one of them"
                )
    return tuple(zip(*sorted(by_rc.values()), strict=True))


def as_matrix(rows: Rows) -> list[list[float]]:
    """Repeating the top level keeps the lists a matrix, as MATLAB and numpy want them."""
    width = max(map(len, rows))
    return [[*row] + [row[-1]] * (width - len(row)) for row in rows]
