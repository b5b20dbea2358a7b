"""The stream that a run emits. The store, the live view and the IQ recorder only consume it.

A value that was not measured is None, never zero. docs/reference/runs.md defines each field.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal

from backbench.common.units import ComplexArray, FloatArray
from backbench.controller.air.receiver import SlotLayout

Status = Literal["ok", "infeasible", "invalid"]
Outcome = Literal["done", "interrupted", "failed"]


@dataclass(frozen=True, kw_only=True)
class Connected:
    """The bench is up. A run connects again after a fault, and when it is resumed."""

    first_round: int
    versions: dict[str, str]
    radio: dict[str, Any]
    boards: list[dict[str, Any]]
    warnings: list[str]
    # A resumed run's own bring-up. It is kept here, so that the rounds equal those of an unbroken run.
    air_j: float | None = None
    air_s: float | None = None


@dataclass(frozen=True, kw_only=True)
class TagRound:
    round: int
    tag: int
    position: int | None = None
    start_s: float | None = None
    duration: float | None = None
    rc: float | None = None
    tx_power_w: float | None = None
    sinr_db_planned: float | None = None
    sinr_db_measured: float | None = None
    rate_planned: float | None = None
    rate_measured: float | None = None
    goodput_bps: float | None = None
    harvested_j_planned: float | None = None
    harvested_j_measured: float | None = None
    consumed_j: float | None = None
    recycled_j_planned: float | None = None
    ledger_j: float | None = None
    energy_met: bool | None = None
    rate_met: bool | None = None
    packets_sent: int | None = None
    packets_good: int | None = None
    packets_bad: int | None = None
    meter_clipped: bool | None = None
    forward_gain_db: float | None = None
    backward_gain_db: float | None = None
    curve_error_db: float | None = None
    clock_error: float | None = None
    cause: str | None = None
    delivered_bits: int | None = None  # distinct payload bits with a good CRC, in all the round's frames
    needs_met: bool | None = None
    bit_rate_bps: float | None = None
    payload_bytes: int | None = None
    echo_phase_deg: float | None = None
    packets_heard: int | None = None  # packets that lay whole within the capture, good or not
    metered_frames: int | None = None
    harvester_lag_s: float | None = None


@dataclass(frozen=True, kw_only=True)
class Round:
    round: int
    time_s: float
    status: Status
    reason: str | None = None
    efficiency_planned: float | None = None
    efficiency_measured: float | None = None
    goodput_bps: float | None = None
    radiated_j: float | None = None
    delimiter_j: float | None = None
    overhead_s: float | None = None
    sounding_s: float | None = None
    sounding_j: float | None = None
    rx_gain_db: float | None = None
    air_j: float | None = None  # all that was radiated: bring_up_j + sounding_j + data_j
    air_s: float | None = None
    bits_per_j: float | None = None  # delivered bits over air_j + tags_j
    bring_up_j: float | None = None
    data_j: float | None = None
    unheard_j: float | None = None  # the part of data_j that was sent before or after the capture
    tags_j: float | None = None  # what the tags drew while the data frames were on air
    frames: int | None = None  # repeats of the data frame that were captured
    margin_db: float | None = None
    bench_faults: dict[str, str] | None = None  # a sentence for each kind of fault of the bench itself
    estimate: dict[str, Any] | None = None
    problem: dict[str, Any] | None = None
    plan: dict[str, Any] | None = None
    wall_s: dict[str, float] = field(default_factory=dict)
    state: dict[str, Any] = field(default_factory=dict)  # what the next round needs, for a resume
    tags: tuple[TagRound, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Captured:
    """A data frame's raw capture, with all that decoding it takes. It comes just before its round."""

    round: int
    counts: ComplexArray
    root_w_per_count: FloatArray
    frame_samples: int
    slots: tuple[SlotLayout, ...]


@dataclass(frozen=True, kw_only=True)
class Fault:
    round: int
    message: str


@dataclass(frozen=True, kw_only=True)
class Ended:
    outcome: Outcome
    message: str | None = None


Record = Connected | Captured | Round | Fault | Ended
