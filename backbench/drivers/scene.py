"""The `sim` blocks of a config: the world that the simulator builds. The controller never reads them."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from backbench.common.schema import SettingError, Settings
from backbench.drivers.measured_channels import ChannelOptions, MeasuredChannels
from backbench.drivers.radio import RadioSettings
from backbench.firmware_interface.levels import FrontEnd, Level, default_levels
from backbench.firmware_interface.messages import MAX_RC_LEVELS
from backbench.solver.harvester import Harvester


def _rising(levels: tuple[float, ...]) -> tuple[float, ...]:
    if any(later <= earlier for earlier, later in pairwise(levels)):
        raise ValueError("each level must be above the one before it")
    return levels


RcLevels = Annotated[
    tuple[Annotated[float, Field(ge=1e-4, le=1)], ...],
    Field(min_length=1, max_length=MAX_RC_LEVELS),
    AfterValidator(_rising),
]
_Metres = Annotated[float, Field(ge=-1000, le=1000)]
_Distance = Annotated[float, Field(ge=0.1, le=1000)]
_ErrorDb = Annotated[float, Field(ge=-20, le=20)]
_OutputDbm = Annotated[float, Field(ge=-30, le=70)]
_TAP_RCS = (0.05, 0.15, 0.35, 0.6)


class SimTag(Settings):
    """One simulated board. Without a position it is placed at random; without a curve it has its tag's."""

    position_m: tuple[_Metres, _Metres] | None = None
    # A cable from the first transmit and receive ports, in place of antennas.
    cable_loss_db: float | None = Field(default=None, ge=0, le=150)
    antenna_gain_dbi: float = Field(default=2.0, ge=-30, le=30)
    harvester: Harvester | None = None
    harvester_scale: float = Field(default=1.0, ge=0, le=10)
    # The time constant with which the square of the load's voltage follows the rectifier.
    harvester_lag_s: float = Field(default=50e-6, ge=1e-6, le=1000)
    clock_error: float | None = Field(default=None, ge=-0.03, le=0.03)
    front_end: FrontEnd = "taps"
    rc_levels: RcLevels = _TAP_RCS
    # How the board differs from what it reports.
    true_rc_levels: RcLevels | None = None
    switch_loss_db: float = Field(default=0.0, ge=0, le=20)
    # What the antenna reflects even while it is matched.
    structural_gamma: float = Field(default=0.0, ge=0, le=1)
    load_ohm: float = Field(default=10_000, ge=1, le=1e9)
    adc_bits: int = Field(default=10, ge=6, le=16)
    adc_full_scale_v: float = Field(default=2.5, ge=0.01, le=100)
    adc_noise_counts: float = Field(default=0.8, ge=0, le=1000)
    detector_threshold_dbm: float = Field(default=-30.0, ge=-100, le=30)

    @model_validator(mode="after")
    def _check_levels(self) -> Self:
        for key, levels in (("rc_levels", self.reported_levels), ("true_rc_levels", self.true_levels)):
            try:
                levels()
            except ValueError as error:
                raise SettingError((key,), str(error)) from None
        count = len(self.reported_levels())
        if len(self.true_levels()) != count:
            raise SettingError(("true_rc_levels",), f"needs one RC for each of the board's {count} levels")
        return self

    def reported_levels(self) -> tuple[Level, ...]:
        """An on-off board cannot reach the default RCs, and has its own."""
        has_own = self.front_end == "on-off" and self.rc_levels == _TAP_RCS
        return default_levels(self.front_end, None if has_own else self.rc_levels)

    def true_levels(self) -> tuple[Level, ...]:
        if self.true_rc_levels is None:
            return self.reported_levels()
        return default_levels(self.front_end, self.true_rc_levels)


class SimEvent(Settings):
    """Something that happens to a tag from `first_round` to `last_round`."""

    tag: int
    first_round: int = Field(default=0, ge=0)
    last_round: int | None = Field(default=None, ge=0)
    after_sounding: bool = False
    blockage_db: float = Field(default=0.0, ge=0, le=200)
    harvester_scale: float = Field(default=1.0, ge=0, le=10)


class SimInterferer(Settings):
    """Bursts of chirps, with this power at each receive antenna, for this share of the time."""

    power_dbm: float = Field(ge=-200, le=30)
    duty: float = Field(default=0.1, ge=0, le=1)
    burst_s: float = Field(default=0.01, ge=1e-3, le=100)


class SimSettings(Settings):
    tag_distance_m: tuple[_Distance, _Distance] = (1.0, 1.5)
    loss_at_1m_db: float | None = Field(default=None, ge=0, le=150)  # free space when not given
    path_loss_exponent: float = Field(default=2.0, ge=1, le=6)
    rician_k_db: float = Field(default=12.0, ge=-40, le=100)
    doppler_hz: float = Field(default=0.02, ge=0, le=100)
    tag_to_tag_loss_db: float = Field(default=0.0, ge=0, le=300)
    interferer: SimInterferer | None = None
    # The output at which each antenna's amplifier has lost 1 dB of gain; a short list repeats.
    amplifier_p1db_dbm: _OutputDbm | Annotated[tuple[_OutputDbm, ...], Field(min_length=1)] | None = None
    isolation_db: float = Field(default=30.0, ge=0, le=150)
    phase_noise_dbc_hz: float = Field(default=-105.0, ge=-200, le=-60)
    oscillator_leakage_dbfs: float = Field(default=-50.0, ge=-200, le=-20)
    noise_figure_db: float = Field(default=5.0, ge=0, le=100)
    converter_noise_counts: float = Field(default=0.7, ge=0, le=500)
    # How far each chain is from its nominal full scale; a short list repeats.
    tx_error_db: tuple[_ErrorDb, ...] = Field(default=(0.1, -0.3, 0.2, -0.1), min_length=1)
    rx_error_db: tuple[_ErrorDb, ...] = Field(default=(-0.2, 0.4, 0.1, -0.3), min_length=1)
    max_clock_error: float = Field(default=0.015, ge=0, le=0.03)
    sync: Literal["envelope", "wire"] = "envelope"
    events: tuple[SimEvent, ...] = Field(default=(), max_length=1000)
    # A config names a file and how to read it; loading puts `channels` in the place of both.
    channels_file: str | None = None
    channels_options: ChannelOptions = ChannelOptions()
    channels: MeasuredChannels | None = None


@dataclass(frozen=True)
class SceneTag:
    tag_id: int
    board: SimTag
    harvester: Harvester


@dataclass(frozen=True)
class Scene:
    radio: RadioSettings
    sim: SimSettings
    tags: tuple[SceneTag, ...]
    seed: int
