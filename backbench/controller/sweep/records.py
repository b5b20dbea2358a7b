"""What a sweep is made of. A point is one value on each axis; a draw is one method and seed at a point."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Generator, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from pydantic import Field

from backbench.common.schema import Settings
from backbench.controller.config import Config

SweepBackend = Literal["model", "sim", "hardware"]
Status = Literal["ok", "infeasible", "invalid", "failed"]
Label = float | int | bool | str | None


@dataclass(frozen=True)
class Metric:
    label: str
    is_zero_without_plan: bool = False
    is_per_tag: bool = False
    needs_bench: bool = False
    covers_all_rounds: bool = False  # Infeasible and invalid ones too, in draws that have `spent_j`.
    weight: str | None = None  # Weighted by this, the mean over draws is a ratio of sums.
    is_share: bool = False


METRICS = {
    "bits_per_j": Metric(
        "delivered bits per joule", True, needs_bench=True, covers_all_rounds=True, weight="spent_j"
    ),
    "efficiency": Metric("energy efficiency (bit/Hz/J)", is_zero_without_plan=True),
    "efficiency_fed": Metric("efficiency, starved rounds as 0 (bit/Hz/J)", True, needs_bench=True),
    "efficiency_planned": Metric("planned efficiency (bit/Hz/J)", is_zero_without_plan=True),
    "sum_rate": Metric("sum rate (bit/s/Hz)", is_zero_without_plan=True),
    "goodput_bps": Metric("goodput (bit/s)", is_zero_without_plan=True, needs_bench=True),
    "needs_met": Metric("share of tags with needs met", True, covers_all_rounds=True, is_share=True),
    "fed": Metric("share of tags fed", True, needs_bench=True, covers_all_rounds=True, is_share=True),
    "surplus": Metric("energy surplus of the tags", is_share=True),
    "least_surplus": Metric("energy surplus of the poorest tag", is_share=True),
    "mean_tx_power_w": Metric("mean transmit power (W)"),
    "rc": Metric("reflection coefficient", is_per_tag=True),
    "duration": Metric("share of the frame", is_per_tag=True),
    "tx_power_w": Metric("transmit power in the slot (W)", is_per_tag=True),
    "rate": Metric("rate (bit/s/Hz)", is_zero_without_plan=True, is_per_tag=True),
}
DRAW_METRICS = tuple(name for name, metric in METRICS.items() if not metric.is_per_tag)
TAG_METRICS = tuple(name for name, metric in METRICS.items() if metric.is_per_tag)


class Cluster(Settings):
    distance_m: float = Field(ge=0.1, le=500)
    radius_m: float = Field(gt=0, le=500)


class ModelSettings(Settings):
    """The `model` block of a study: where the model departs from the bench that its config describes."""

    self_interference_db: float | None = Field(default=None, ge=-200, le=0)
    noise_dbm: float | None = Field(default=None, ge=-200, le=30)
    budget_dbm: float | None = Field(default=None, ge=-60, le=90)
    continuous_rc: bool = False
    peak_limits: bool = True
    air_overhead: bool = True
    cluster: Cluster | None = None


class Setup(Settings):
    """All that a point's results depend on, but for the method and the seed."""

    backend: SweepBackend
    config: Config
    model: ModelSettings = ModelSettings()
    # Cut the channels from those of the largest room, so that sizes share their draws.
    is_nested: bool = False
    # The methods that take turns on hardware. One that joins later would meet another day's channels.
    interleaved: tuple[str, ...] = ()

    def fingerprint(self, with_addresses: bool) -> str:
        """Keys at their default stay out, so a later version's new keys keep the stored results valid.

        So do addresses, unless asked for: a board that is plugged in again is the same board.
        """
        unused: dict[str, Any] = {
            "seed": True,
            "rounds": self.backend == "model",
            "plan": {"method"},
            "radio": {"calibration_file"} if with_addresses else {"calibration_file", "uri"},
            "tags": {"__all__": {"name"} if with_addresses else {"name", "port", "usb_serial"}},
        }
        exclude: Any = {"config": {key: below for key, below in unused.items() if below}}
        data = self.model_dump(mode="json", exclude_defaults=True, exclude=exclude)
        data["config"] = {key: value for key, value in data["config"].items() if value != {}}
        return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:32]


@dataclass(frozen=True)
class Figure:
    name: str
    axes: list[str]
    methods: list[str]
    show: str
    x_label: str | None
    x_scale: str
    y_scale: str


@dataclass(frozen=True)
class Point:
    figure: str
    labels: list[Label]
    fingerprint: str
    setup_json: str


@dataclass(frozen=True)
class Draw:
    fingerprint: str
    method: str
    seed: int
    setup_json: str

    def setup(self) -> Setup:
        setup = Setup.model_validate_json(self.setup_json)
        plan = setup.config.plan.model_copy(update={"method": self.method})
        config = setup.config.model_copy(update={"seed": self.seed, "plan": plan})
        return setup.model_copy(update={"config": config})


@dataclass(frozen=True, kw_only=True)
class Result:
    """Values are means over the ok rounds, unless their metric covers all. None was not measured."""

    status: Status
    reason: str | None = None
    bench: str | None = None  # model, simulated, emulated or hardware
    rounds_ok: int = 0
    rounds_infeasible: int = 0
    rounds_invalid: int = 0
    metrics: dict[str, float | None] = field(default_factory=dict)
    tags: list[dict[str, Any]] = field(default_factory=list)
    rounds: list[dict[str, Any]] = field(default_factory=list)


def surpluses(harvested_j: Sequence[float], consumed_j: Sequence[float]) -> dict[str, float | None]:
    """Return the tags' harvest beyond their draw, as a share of it: of all together, and the least."""
    shares = [got / used - 1 for got, used in zip(harvested_j, consumed_j, strict=True) if used]
    together = sum(harvested_j) / sum(consumed_j) - 1 if shares else None
    return {"surplus": together, "least_surplus": min(shares, default=None)}


Finished = list[tuple[Draw, Result]]
Stream = Generator[Finished, None, None]
