"""Measured channels as a config holds them, and the options that say how to read their file."""

from __future__ import annotations

import re
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from backbench.common.schema import SettingError, Settings
from backbench.common.units import ComplexArray

_Row = Annotated[tuple[tuple[float, float], ...], Field(min_length=1)]
_Matrix = Annotated[tuple[_Row, ...], Field(min_length=1)]
_GAIN_ROLES: tuple[set[str], ...] = (set(), {"magnitude", "phase"}, {"real", "imaginary"}, {"complex"})


class ChannelOptions(Settings):
    """What a file of channels may leave unsaid."""

    gain_db: float | None = Field(default=None, ge=-300, le=300)
    magnitude_unit: Literal["amplitude", "power", "db"] | None = None
    phase_unit: Literal["deg", "rad"] | None = None
    rows: Literal["tags", "antennas"] | None = None
    tags: str | None = None  # labels or Touchstone ports, with commas between
    part: str | None = None  # a sheet, a variable, or a run's round
    where: str | None = None  # column=value, with commas between
    columns: str | None = None  # role=column, with commas between
    slice: str | None = None  # for each axis of an array, an index from 0 or a colon
    missing: Literal["skip", "zero"] | None = None
    repeats: Literal["first", "last", "mean"] | None = None

    @field_validator("tags", "slice", mode="before")
    @classmethod
    def _join_list(cls, value: Any) -> Any:
        return ",".join(map(str, value)) if isinstance(value, list | tuple) else value

    @field_validator("where", "columns", mode="before")
    @classmethod
    def _join_pairs(cls, value: Any) -> Any:
        return ",".join(f"{key}={one}" for key, one in value.items()) if isinstance(value, dict) else value

    @field_validator("magnitude_unit", "phase_unit", "rows", "missing", "repeats", mode="before")
    @classmethod
    def _fold_case(cls, value: Any) -> Any:
        return value.lower() if isinstance(value, str) else value

    @model_validator(mode="after")
    def _check_lists(self) -> Self:
        if len({name.casefold() for name in self.tag_list}) < len(self.tag_list):
            raise SettingError(("tags",), "names a tag twice")
        if self.slice and not all(re.fullmatch(r":|[0-9]{1,9}", one) for one in self._slice_words):
            raise SettingError(("slice",), "needs an index or a colon for each axis, such as 0,:,:")
        if set(self.roles) - {"tag", "antenna"} not in _GAIN_ROLES or not all(self.roles.values()):
            roles = "tag, antenna, and one of: magnitude with phase, real with imaginary, or complex"
            raise SettingError(("columns",), f"needs ROLE=COLUMN with commas between; the roles are {roles}")
        return self

    @property
    def roles(self) -> dict[str, str]:
        pairs = (one.partition("=") for one in (self.columns or "").split(",") if one.strip())
        return {role.strip().lower(): name.strip() for role, _, name in pairs}

    @property
    def _slice_words(self) -> list[str]:
        return [one.strip() for one in (self.slice or "").strip("[]()").split(",")]

    @property
    def slice_list(self) -> list[int | None]:
        return [None if one == ":" else int(one) for one in self._slice_words if one]

    @property
    def tag_list(self) -> list[str]:
        return [name.strip() for name in re.split("[,;]", self.tags or "") if name.strip()]


class MeasuredChannels(Settings):
    """Amplitude gains between antenna ports, each as [re, im]. Tag n receives (forward @ sent)[n]."""

    source: str
    assumed: tuple[str, ...] = ()  # in reading the file
    tags: tuple[str, ...]  # as the file names them
    forward: _Matrix  # N x M
    backward: _Matrix  # N x R
    tag_to_tag: _Matrix | None = None  # N x N, from the row's tag to the column's
    leakage: _Matrix | None = None  # R x M

    @model_validator(mode="after")
    def _check_shapes(self) -> Self:
        tags, senders, receivers = len(self.tags), self.tx_antennas, self.rx_antennas
        for key, rows, columns in (
            ("forward", tags, senders),
            ("backward", tags, receivers),
            ("tag_to_tag", tags, tags),
            ("leakage", receivers, senders),
        ):
            matrix = getattr(self, key)
            if matrix is not None and [len(row) for row in matrix] != [columns] * rows:
                raise SettingError((key,), f"needs {rows} rows of {columns} [re, im] pairs")
        return self

    @property
    def tx_antennas(self) -> int:
        return len(self.forward[0])

    @property
    def rx_antennas(self) -> int:
        return len(self.backward[0])

    def gains(self, key: str, rows: int, columns: int) -> ComplexArray:
        """Return the first rows and columns of a matrix, with zeros for what was not measured."""
        gains = np.zeros((rows, columns), complex)
        if (pairs := getattr(self, key)) is not None:
            measured = (np.array(pairs) @ np.array([1, 1j]))[:rows, :columns]
            gains[: len(measured), : measured.shape[1]] = measured
        return gains
