"""Harvester curves: the DC power that a tag gets from the RF power that enters its rectifier.

Configs, curve files and problem files all spell a curve with these models' keys.
"""

from __future__ import annotations

from functools import lru_cache
from itertools import pairwise
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Discriminator, Field, Tag, model_validator

from backbench.common.schema import Settings
from backbench.common.units import FloatArray, from_dbm, to_dbm

if TYPE_CHECKING:
    from scipy.interpolate import PchipInterpolator

MAX_TABLE_POINTS = 10_000
_SEARCH_RANGE_DBM = (-400.0, 400.0)  # wider than any problem, whatever its unit of power
_LevelDbm = Annotated[float, Field(ge=-200, le=100)]


class _Curve(Settings):
    """A curve that never falls. Outside its valid range it errs low: nothing below, no growth above."""

    min_input_w: float = Field(default=0.0, ge=0)
    max_input_w: float | None = Field(default=None, gt=0)
    frequency_hz: float | None = Field(default=None, gt=0)
    source: str | None = None

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if self.max_input_w is not None and self.max_input_w <= self.min_input_w:
            raise ValueError("max_input_w must be above min_input_w")
        return self

    def _shape_w(self, input_w: FloatArray) -> FloatArray:
        raise NotImplementedError

    def harvested_w(self, input_w: ArrayLike) -> FloatArray:
        """Return the DC output for each RF input."""
        power_w = np.asarray(input_w, dtype=float)
        limited_w = power_w if self.max_input_w is None else np.minimum(power_w, self.max_input_w)
        return np.where(power_w < self.min_input_w, 0.0, self._shape_w(limited_w))

    def required_input_w(self, harvested_w: ArrayLike) -> FloatArray:
        """Return the least input that gives each output, or infinity where the curve never gets there."""
        target_w = np.asarray(harvested_w, dtype=float)
        low_dbm, high_dbm = (np.full(target_w.shape, limit) for limit in _SEARCH_RANGE_DBM)
        for _ in range(56):
            middle_dbm = (low_dbm + high_dbm) / 2
            enough = self.harvested_w(from_dbm(middle_dbm)) >= target_w
            low_dbm, high_dbm = np.where(enough, low_dbm, middle_dbm), np.where(enough, middle_dbm, high_dbm)
        return np.where(target_w > self.ceiling_w, np.inf, from_dbm(high_dbm))

    @property
    def ceiling_w(self) -> float:
        """The most that the harvester ever delivers."""
        return float(self.harvested_w(from_dbm(_SEARCH_RANGE_DBM[1])))


class PiecewiseHarvester(_Curve):
    """The paper's curve: 0 if efficiency p < sensitivity, else min(efficiency p, saturation)."""

    model: Literal["piecewise"] = "piecewise"
    efficiency: float = Field(gt=0, le=1)
    sensitivity_w: float = Field(ge=0)
    saturation_w: float = Field(gt=0)

    @model_validator(mode="after")
    def _check_thresholds(self) -> Self:
        if self.sensitivity_w > self.saturation_w:
            raise ValueError("sensitivity_w must not be above saturation_w")
        return self

    def _shape_w(self, input_w: FloatArray) -> FloatArray:
        linear_w = self.efficiency * input_w
        return np.where(linear_w < self.sensitivity_w, 0.0, np.minimum(linear_w, self.saturation_w))


class LogisticHarvester(_Curve):
    """saturation (1 - exp(-a p)) / (1 + exp(-a (p - b))), with steepness a and midpoint b.

    This is the usual logistic, shifted and scaled to pass through the origin.
    """

    model: Literal["logistic"] = "logistic"
    saturation_w: float = Field(gt=0)
    steepness_per_w: float = Field(gt=0)
    midpoint_w: float

    def _shape_w(self, input_w: FloatArray) -> FloatArray:
        rise = -np.expm1(-self.steepness_per_w * input_w)
        sigmoid = np.exp(-np.logaddexp(0.0, -self.steepness_per_w * (input_w - self.midpoint_w)))
        return np.asarray(self.saturation_w * rise * sigmoid)


class TableHarvester(_Curve):
    """Points joined by a monotone cubic (PCHIP) in dB. Nothing below the first, no growth above the last."""

    model: Literal["table"] = "table"
    input_dbm: tuple[_LevelDbm, ...] = Field(min_length=2, max_length=MAX_TABLE_POINTS)
    output_dbm: tuple[_LevelDbm, ...] = Field(min_length=2, max_length=MAX_TABLE_POINTS)

    @model_validator(mode="after")
    def _check_points(self) -> Self:
        if len(self.input_dbm) != len(self.output_dbm):
            raise ValueError("input_dbm and output_dbm must be equally long")
        if any(later <= earlier for earlier, later in pairwise(self.input_dbm)):
            raise ValueError("input_dbm must rise from each point to the next")
        if any(later < earlier for earlier, later in pairwise(self.output_dbm)):
            raise ValueError("output_dbm must never fall")
        return self

    @property
    def spline_db(self) -> PchipInterpolator:
        """Output in dBm as a function of input in dBm, between the first and the last point."""
        return _spline(self.input_dbm, self.output_dbm)

    def _shape_w(self, input_w: FloatArray) -> FloatArray:
        level_dbm = np.asarray(to_dbm(np.maximum(input_w, 0.0)))
        output_dbm = self.spline_db(np.clip(level_dbm, self.input_dbm[0], self.input_dbm[-1]))
        # The slack keeps the first point itself inside after a round trip through watts.
        return np.where(level_dbm < self.input_dbm[0] - 1e-9, 0.0, from_dbm(output_dbm))


@lru_cache(maxsize=256)
def _spline(input_dbm: tuple[float, ...], output_dbm: tuple[float, ...]) -> PchipInterpolator:
    from scipy.interpolate import PchipInterpolator

    return PchipInterpolator(input_dbm, output_dbm)


def _model_name(value: Any) -> str:
    if isinstance(value, dict):
        return str(value.get("model", "piecewise"))
    return str(getattr(value, "model", "piecewise"))


Harvester = Annotated[
    Annotated[PiecewiseHarvester, Tag("piecewise")]
    | Annotated[LogisticHarvester, Tag("logistic")]
    | Annotated[TableHarvester, Tag("table")],
    Discriminator(
        _model_name,
        custom_error_type="harvester_model",
        custom_error_message="model must be piecewise, logistic or table",
    ),
]
