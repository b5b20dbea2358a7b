"""Every key of a config, with its default and range. docs/reference/config.md explains them."""

from __future__ import annotations

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from backbench.common.schema import SettingError, Settings
from backbench.controller.config.levels import MeasuredLevels
from backbench.drivers.radio import BOARD_CHAINS, BYTES_PER_SAMPLE, MAX_BUFFER_BYTES, RadioSettings
from backbench.drivers.scene import RcLevels, Scene, SceneTag, SimSettings, SimTag
from backbench.firmware_interface import messages
from backbench.firmware_interface.air_format import DELIMITER_S, packet_bits
from backbench.solver.harvester import Harvester, PiecewiseHarvester
from backbench.solver.options import PAPER_STARTS

MAX_TAGS = 64
CAPTURED_FRAMES = 2  # the fewest that hold a whole frame, wherever the capture starts
_LEAST_BIT_RATE_BPS, _MOST_BIT_RATE_BPS = 1_000, 19_000
_PASSBAND = 0.4  # of the sample rate, each way from the oscillator
# Rounding to a tag's ticks, and its clock's drift since the last frame, must not cost the only packet.
PACKET_SLACK = 1.005
_FIRST_MARGIN_DB = 1.0

Auto = Literal["auto"]


class LimitSettings(Settings):
    antenna_peak_dbm: float = Field(ge=-60, le=50)
    total_peak_dbm: float | None = Field(default=None, ge=-60, le=65)
    eirp_dbm: float | None = Field(default=None, ge=-60, le=90)
    # At the radio's connector. An AD9361 is damaged above +2.5 dBm.
    rx_input_dbm: float = Field(default=-5.0, ge=-100, le=2.5)
    duty_cycle: float | None = Field(default=None, ge=1e-4, le=1)  # the most of its time that is on air


class AirSettings(Settings):
    frame_s: float = Field(default=0.2, ge=0.01, le=10)
    # At the default tones, the echoes miss its odd-order products, all images, and the oscillator's echoes.
    carrier_offset_hz: float = Field(default=60_170.0, ge=5_000, le=10e6)
    tone0_hz: float = Field(default=80e3, ge=messages.MIN_TONE_HZ * 1.04, le=messages.MAX_TONE_HZ * 0.96)
    tone1_hz: float = Field(default=100e3, ge=messages.MIN_TONE_HZ * 1.04, le=messages.MAX_TONE_HZ * 0.96)
    bit_rate_bps: Annotated[float, Field(ge=_LEAST_BIT_RATE_BPS, le=_MOST_BIT_RATE_BPS)] | Auto = 10e3
    payload_bytes: Annotated[int, Field(ge=1, le=messages.MAX_PAYLOAD_BYTES)] | Auto = 8
    guard_s: float = Field(default=100e-6, ge=60e-6, le=0.01)
    longest_round_s: float = Field(default=1.6, ge=0.01, le=30)
    combining: Literal["mrc", "mvdr"] = "mrc"

    @model_validator(mode="after")
    def _check_tones(self) -> Self:
        if abs(self.tone1_hz - self.tone0_hz) < self.least_bit_rate_bps:
            raise SettingError(("tone1_hz",), "must be at least bit_rate_bps away from tone0_hz")
        # Below the carrier lie the receiver's DC offset and the carrier's image.
        for key in ("tone0_hz", "tone1_hz"):
            if self._clearance_hz(getattr(self, key)) < self.least_bit_rate_bps:
                advice = "must be at least bit_rate_bps away from carrier_offset_hz and from twice that"
                raise SettingError((key,), advice)
        return self

    def _clearance_hz(self, tone_hz: float) -> float:
        return min(abs(tone_hz - n * self.carrier_offset_hz) for n in (1, 2))

    @property
    def least_bit_rate_bps(self) -> float:
        return _LEAST_BIT_RATE_BPS if self.bit_rate_bps == "auto" else self.bit_rate_bps

    @property
    def top_bit_rate_bps(self) -> float:
        """The bit rate that is set, or under `auto` the highest that the tones allow."""
        return self.clear_band_hz if self.bit_rate_bps == "auto" else self.bit_rate_bps

    @property
    def clear_band_hz(self) -> float:
        """How far to each side of a tone there is neither the other tone nor a spur of the radio."""
        clearances_hz = map(self._clearance_hz, (self.tone0_hz, self.tone1_hz))
        return min(float(_MOST_BIT_RATE_BPS), abs(self.tone1_hz - self.tone0_hz), *clearances_hz)

    @property
    def least_payload_bytes(self) -> int:
        return 1 if self.payload_bytes == "auto" else self.payload_bytes

    @property
    def min_slot_s(self) -> float:
        return packet_bits(self.least_payload_bytes) / self.top_bit_rate_bps * PACKET_SLACK

    def usable_s(self, tag_count: int) -> float:
        """Return the time that a plan shares out: the frame, less its delimiter and guards."""
        return self.frame_s - DELIMITER_S - 2 * self.guard_s * (tag_count + 1)


class SoundingSettings(Settings):
    pilot_s: float = Field(default=8e-3, ge=2e-3, le=0.5)
    pilot_backoff_db: Annotated[float, Field(ge=0, le=60)] | Auto = 3.0
    settle_s: float = Field(default=0.5e-3, ge=0.2e-3, le=1)
    reading_s: float = Field(default=2.5e-3, ge=1e-3, le=1)
    tag_to_tag: bool = True


class PlanSettings(Settings):
    method: str = "joint"
    objective: Literal["shannon", "delivered"] = "shannon"
    paper_start: Literal[PAPER_STARTS] = "full-power"  # type: ignore[valid-type]
    order: Literal["given", "free"] = "given"
    serve: Literal["all", "most"] = "all"
    energy_budget_j: float = Field(default=1.0, ge=1e-12, le=1e6)
    margin_db: Annotated[float, Field(ge=0, le=30)] | Auto = 1.0
    recycling: Literal["summed", "separate", "off"] = "summed"
    sinr_gap_db: float = Field(default=0.0, ge=0, le=60)
    rate_cap: float | None = Field(default=None, ge=1e-3, le=100)

    @property
    def first_margin_db(self) -> float:
        """The margin before any round has shown its errors."""
        return _FIRST_MARGIN_DB if self.margin_db == "auto" else self.margin_db


class TagDefaults(Settings):
    min_rate: float = Field(default=0.1, ge=0, le=100)
    backscatter_power_w: float = Field(default=25e-6, ge=1e-12, le=10)
    standby_power_w: float = Field(default=2e-6, ge=0, le=10)
    harvester: Harvester = PiecewiseHarvester(efficiency=0.4, sensitivity_w=10e-6, saturation_w=500e-6)
    max_input_dbm: float = Field(default=15.0, ge=-40, le=50)
    # Measured values, in place of those that the board reports.
    rc_levels: RcLevels | None = None
    load_ohm: float | None = Field(default=None, ge=1, le=1e9)
    # Loading reads the file into `levels`. Its name is not stored, so a stored config needs it no more.
    levels_file: str | None = Field(default=None, exclude=True)
    levels: MeasuredLevels | None = None
    sim: SimTag = SimTag()


class TagSettings(TagDefaults):
    id: int = Field(ge=1, le=messages.MAX_TAG_ID)
    name: str | None = Field(default=None, min_length=1, max_length=80)
    port: str | None = Field(default=None, min_length=1)
    usb_serial: str | None = Field(default=None, min_length=1)

    @property
    def label(self) -> str:
        """How a message names the tag. Control characters would act on the terminal."""
        name = "".join(letter if letter.isprintable() else "?" for letter in self.name or "")
        return f"{self.id} ({name})" if name else str(self.id)


class Config(Settings):
    """A resolved config: defaults are filled in and other files are read, so it stands alone."""

    format: Literal["backbench-config/1"] = "backbench-config/1"
    rounds: int = Field(default=20, ge=1, le=10**9)
    seed: int = Field(default=0, ge=0, lt=2**63)
    recovery_s: float = Field(default=20.0, ge=0, le=1e6)  # how long a run tries to reconnect after a fault
    radio: RadioSettings
    limits: LimitSettings
    air: AirSettings = AirSettings()
    sounding: SoundingSettings = SoundingSettings()
    plan: PlanSettings = PlanSettings()
    tag_defaults: TagDefaults = Field(default=TagDefaults(), exclude=True)
    tags: tuple[TagSettings, ...] = Field(min_length=1, max_length=MAX_TAGS)
    sim: SimSettings = SimSettings()

    @model_validator(mode="after")
    def _check_tags(self) -> Self:
        for key in ("id", "port", "usb_serial"):
            values = [getattr(tag, key) for tag in self.tags]
            for index, value in enumerate(values):
                if value is not None and value in values[:index]:
                    raise SettingError(("tags", index, key), f"an earlier tag has the {key} {value} too")
        ids = [tag.id for tag in self.tags]
        for index, event in enumerate(self.sim.events):
            if event.tag not in ids:
                choices = ", ".join(map(str, ids))
                raise SettingError(
                    ("sim", "events", index, "tag"), f"no tag has this id; use one of {choices}"
                )
        return self

    @model_validator(mode="after")
    def _check_frame(self) -> Self:
        air, radio, count = self.air, self.radio, len(self.tags)
        if (spare_s := air.usable_s(count) - count * air.min_slot_s) < 0:
            raise SettingError(
                ("air", "frame_s"),
                f"{count} tags need {air.frame_s - spare_s + 5e-4:.3f} s for one packet each; "
                "lengthen the frame, or raise bit_rate_bps",
            )
        highest_hz = air.carrier_offset_hz + max(air.tone0_hz, air.tone1_hz) + air.top_bit_rate_bps
        if highest_hz > _PASSBAND * radio.sample_rate_hz:
            advice = f"the tags' tones reach {highest_hz:.0f} Hz; use at least {highest_hz / _PASSBAND:.0f}"
            raise SettingError(("radio", "sample_rate_hz"), advice)
        lengths_s = {
            ("air", "frame_s"): air.frame_s,
            ("sounding", "pilot_s"): 4 * self.sounding.pilot_s,
            ("sounding", "reading_s"): 5 * (self.sounding.settle_s + self.sounding.reading_s),
        }
        for key, length_s in lengths_s.items():
            if length_s > self.longest_frame_s:
                raise SettingError(
                    key,
                    f"a frame of {length_s:.3g} s overfills the radio's {MAX_BUFFER_BYTES >> 20} MiB buffer, "
                    f"which holds {self.longest_frame_s:.3g} s; shorten it, or lower radio.sample_rate_hz",
                )
        return self

    @model_validator(mode="after")
    def _check_power(self) -> Self:
        highest_dbm = min(self.radio.full_scales.tx_dbm) - 0.1
        if self.limits.antenna_peak_dbm > highest_dbm:
            raise SettingError(
                ("limits", "antenna_peak_dbm"),
                f"the radio delivers at most {highest_dbm:.1f} dBm; lower this, or set "
                "radio.tx_full_scale_dbm to what it delivers through its amplifier",
            )
        return self

    @property
    def longest_frame_s(self) -> float:
        """A real board's buffers hold all of its chains, used or not."""
        radio = self.radio
        chains = 0 if radio.board == "virtual" else BOARD_CHAINS[radio.board]
        streams = max(chains, radio.tx_antennas, CAPTURED_FRAMES * max(chains, radio.rx_antennas))
        return (MAX_BUFFER_BYTES // (BYTES_PER_SAMPLE * streams) - 8) / radio.sample_rate_hz

    @property
    def usable_s(self) -> float:
        return self.air.usable_s(len(self.tags))

    def scene(self) -> Scene:
        tags = tuple(SceneTag(tag.id, tag.sim, tag.sim.harvester or tag.harvester) for tag in self.tags)
        return Scene(self.radio, self.sim, tags, self.seed)
