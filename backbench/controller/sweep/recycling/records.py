"""What the experiment emits. Each record is one line of its file, and all results come from these alone."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from backbench.controller.config.keys import MAX_TAGS

FORMAT = "backbench-recycling/1"
STEPS = 16  # of one frame, and the fewest slots that a tag has

Arm = Literal["answer", "sham"]
ARMS: tuple[Arm, ...] = ("answer", "sham")
Ending = Literal["finished", "time limit", "interrupted", "failed"]
_Positive = Annotated[float, Field(gt=0, lt=1e9)]
_Amount = Annotated[float, Field(ge=0, lt=1e9)]


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Start(_Record):
    kind: Literal["start"] = "start"
    format: str = FORMAT
    backend: Literal["sim", "hardware"]
    started: str
    precision: _Positive  # the interval to reach, as a share of the listener's harvest
    time_limit_s: _Positive
    tags: tuple[int, ...] = Field(max_length=MAX_TAGS)
    sources: tuple[int, ...] = Field(max_length=MAX_TAGS)
    warnings: tuple[str, ...] = ()
    versions: dict[str, str] = {}
    config: dict[str, Any] = {}


class Listener(_Record):
    tag: int
    lag_s: _Amount  # its harvester's time constant; 0 where that is too short to matter
    floor_w: _Amount  # the least output that its ADC resolves
    ceiling_w: _Positive  # where its curve saturates


class Beam(_Record):
    """One source's beam, the tags that listen under it, and the timing of its frames."""

    kind: Literal["beam"] = "beam"
    beam: int
    source: int
    weights: tuple[tuple[float, float], ...]  # real and imaginary square-root watts, for each antenna
    reflected: float  # the share of its input that the source sends back while it answers
    mean_reflection: float  # not 0 for an on-off source, whose echo then interferes with the direct path
    step_s: _Positive
    read_from_s: _Amount  # within a step
    read_until_s: _Positive
    listeners: tuple[Listener, ...]

    @model_validator(mode="after")
    def _check_timing(self) -> Self:
        if not self.read_from_s < self.read_until_s <= self.step_s:
            raise ValueError("the reading does not lie within its step")
        return self


class Skipped(_Record):
    """A pair that no beam was found for."""

    kind: Literal["skipped"] = "skipped"
    source: int
    listener: int
    reason: str


class Prediction(_Record):
    """The model's change in harvest, from a sounding: frames of its own, which no result uses."""

    kind: Literal["prediction"] = "prediction"
    beam: int
    listener: int
    time_s: _Amount
    path_gain: float | None  # in amplitude; None where it was not resolved, which the model takes as 0
    predicted_w: Annotated[float, Field(gt=-1e9, lt=1e9)]


class Readings(_Record):
    """One listener's mean harvest in each step of one frame."""

    kind: Literal["readings"] = "readings"
    beam: int
    listener: int
    arm: Arm
    time_s: _Amount  # at the frame's end, from the start of the measurement
    tx_power_w: _Amount
    order: str = Field(pattern=f"^[AB]{{{STEPS}}}$")  # The source answers in A, unless this is the sham.
    harvested_w: tuple[_Amount, ...]
    samples: tuple[int, ...]
    fault: str | None = None  # why the frame cannot be used, if the tags themselves showed that

    @model_validator(mode="after")
    def _check_steps(self) -> Self:
        if self.order.count("A") != STEPS // 2:
            raise ValueError("the order needs as many A as B")
        if not self.fault and len(self.harvested_w) != STEPS:
            raise ValueError(f"harvested_w needs {STEPS} values")
        return self


class End(_Record):
    kind: Literal["end"] = "end"
    ending: Ending
    air_s: float  # with all sounding
    air_j: float


Record = Annotated[Start | Beam | Skipped | Prediction | Readings | End, Field(discriminator="kind")]
