"""The channels and the noise, as the sounding found them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from backbench.common.units import ComplexArray, FloatArray
from backbench.solver.fields import from_pairs, to_pairs

_COMPLEX = ("h_forward", "h_backward", "leakage", "noise_covariance_w")


@dataclass(frozen=True)
class Estimate:
    """Amplitude gains between antenna ports. A tag with a cause has zeros for its channels."""

    h_forward: ComplexArray  # N x M; tag n receives |h_n^H w|^2
    h_backward: ComplexArray  # N x R
    tag_to_tag: FloatArray  # N x N magnitudes; NaN where unresolved
    leakage: ComplexArray  # R x M
    noise_covariance_w: ComplexArray  # R x R, in the top bit rate's bandwidth
    leakage_noise: float  # the noise that leakage brings, as a share of its power
    causes: tuple[str | None, ...]
    curve_errors_db: tuple[float | None, ...]

    def with_tag(
        self,
        tag: int,
        h_forward: ComplexArray | float,
        h_backward: ComplexArray | float,
        cause: str | None,
        curve_error_db: float | None,
    ) -> Estimate:
        forward, backward = self.h_forward.copy(), self.h_backward.copy()
        forward[tag], backward[tag] = h_forward, h_backward
        causes, errors_db = list(self.causes), list(self.curve_errors_db)
        causes[tag], errors_db[tag] = cause, curve_error_db
        return replace(
            self,
            h_forward=forward,
            h_backward=backward,
            causes=tuple(causes),
            curve_errors_db=tuple(errors_db),
        )

    def to_dict(self) -> dict[str, Any]:
        return {key: to_pairs(getattr(self, key)) for key in _COMPLEX} | {
            "tag_to_tag": np.where(np.isnan(self.tag_to_tag), np.array(None), self.tag_to_tag).tolist(),
            "leakage_noise": self.leakage_noise,
            "causes": list(self.causes),
            "curve_errors_db": list(self.curve_errors_db),
        }

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Estimate:
        return cls(
            **{key: from_pairs(key, data[key], 2) for key in _COMPLEX},
            tag_to_tag=np.array(data["tag_to_tag"], dtype=float),
            leakage_noise=data["leakage_noise"],
            causes=tuple(data["causes"]),
            curve_errors_db=tuple(data["curve_errors_db"]),
        )
