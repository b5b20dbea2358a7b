"""What the controller needs of a radio, real or simulated."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple, Protocol, Self, runtime_checkable

from pydantic import Field, model_validator

from backbench.common.errors import BenchError
from backbench.common.schema import SettingError, Settings
from backbench.common.units import ComplexArray

FULL_SCALE_COUNTS = 2047
MIN_TX_GAIN_DB = -89.75
TX_GAIN_STEP_DB = 0.25
MAX_BUFFER_BYTES = 16 * 2**20
BYTES_PER_SAMPLE = 4
BUFFER_ALIGN_SAMPLES = 4
MAX_ANTENNAS = 16

Board = Literal["pluto", "pluto-2x2", "ad9361", "fmcomms5", "usrp-b210", "virtual"]
BOARD_CHAINS: dict[Board, int] = {
    "pluto": 1,
    "pluto-2x2": 2,
    "ad9361": 2,
    "fmcomms5": 4,
    "usrp-b210": 2,
    "virtual": MAX_ANTENNAS,
}
IIO_BOARDS: tuple[Board, ...] = ("pluto", "pluto-2x2", "ad9361", "fmcomms5")
# Up to this rate, pyadi-iio's transmit filter interpolates by 4 with taps that make up for only 2.
LOSSY_FILTER_TOP_RATE_HZ = 20_000_000
_LOSSY_FILTER_GAIN_DB = -6.02


class RadioError(BenchError):
    """The radio failed, or was asked for something that it cannot do."""


class PowerCalibration(Settings):
    """The content of a calibration file: each chain's measured value of the two full scales below."""

    format: Literal["backbench-power/1", "backbench-power/2"]
    frequency_hz: float = Field(gt=0)
    # Version 1 has neither of these. Without the gain, the board's own at that rate is assumed.
    sample_rate_hz: int | None = Field(default=None, ge=521_000, le=61_440_000)
    tx_filter_gain_db: float | None = Field(default=None, ge=-20, le=0)
    tx_full_scale_dbm: tuple[Annotated[float, Field(ge=-60, le=60)], ...]
    rx_full_scale_dbm: tuple[Annotated[float, Field(ge=-60, le=30)], ...]
    source: str | None = None

    @model_validator(mode="after")
    def _check_version(self) -> Self:
        if self.format == "backbench-power/1":
            for key in ("sample_rate_hz", "tx_filter_gain_db"):
                if getattr(self, key) is not None:
                    raise SettingError((key,), "this key needs `format: backbench-power/2`")
        elif self.sample_rate_hz is None:
            raise SettingError(("sample_rate_hz",), "give the rate at which the full scales were measured")
        return self


class FullScales(NamedTuple):
    """For each chain in use, as the keys `tx_full_scale_dbm` and `rx_full_scale_dbm` define them."""

    tx_dbm: tuple[float, ...]
    rx_dbm: tuple[float, ...]


class RadioSettings(Settings):
    """The `radio` block of a config. The board `virtual` exists only in the simulator."""

    board: Board
    uri: str | None = None
    timeout_s: float = Field(default=5.0, ge=0.1, le=20)  # for each reply of a real radio
    use_overflow_flags: bool = True  # Only Analog Devices' own FPGA designs are known to wire them.
    tx_antennas: int = Field(ge=1, le=MAX_ANTENNAS)
    rx_antennas: int = Field(ge=1, le=MAX_ANTENNAS)
    frequency_hz: float = Field(default=915e6, ge=70e6, le=6e9)
    sample_rate_hz: int = Field(default=600_000, ge=521_000, le=61_440_000)
    # A full-scale tone at the antenna port, at 0 dB of gain, with any amplifier or attenuator,
    # and at a rate of up to 20 MS/s.
    tx_full_scale_dbm: float = Field(default=7.0, ge=-60, le=60)
    # The level at the radio's own connector that fills the converter at 0 dB of gain.
    rx_full_scale_dbm: float = Field(default=0.0, ge=-60, le=30)
    rx_attenuation_db: float = Field(default=0.0, ge=0, le=100)
    rx_headroom_db: float = Field(default=6.0, ge=2, le=60)
    antenna_gain_dbi: float = Field(default=0.0, ge=-30, le=40)
    # A config names `calibration_file`; its content is put here, so that a stored run needs no other file.
    calibration: PowerCalibration | None = None
    calibration_file: str | None = None

    @model_validator(mode="after")
    def _check_chains(self) -> Self:
        chains = BOARD_CHAINS[self.board]
        for key in ("tx_antennas", "rx_antennas"):
            if getattr(self, key) > chains:
                fitting = [board for board, count in BOARD_CHAINS.items() if count >= getattr(self, key)]
                raise SettingError(
                    (key,), f"board {self.board} has {chains}; use board {' or '.join(fitting)}"
                )
        measured = self.calibration
        if measured and (
            len(measured.tx_full_scale_dbm) < self.tx_antennas
            or len(measured.rx_full_scale_dbm) < self.rx_antennas
        ):
            raise SettingError(("calibration",), "it has fewer chains than the radio uses; calibrate again")
        return self

    @property
    def full_scales(self) -> FullScales:
        """What each chain is believed to have at `sample_rate_hz`: calibrated, or else nominal."""
        measured = self.calibration
        if measured is None:
            nominal_dbm = self.nominal_tx_full_scale_dbm
            return FullScales((nominal_dbm,) * self.tx_antennas, (self.rx_full_scale_dbm,) * self.rx_antennas)
        taken_db = measured.tx_filter_gain_db
        if taken_db is None:
            taken_db = self._tx_filter_gain_db_at(measured.sample_rate_hz)
        rise_db = self.tx_filter_gain_db - taken_db
        return FullScales(
            tuple(level_dbm + rise_db for level_dbm in measured.tx_full_scale_dbm[: self.tx_antennas]),
            measured.rx_full_scale_dbm[: self.rx_antennas],
        )

    @property
    def nominal_tx_full_scale_dbm(self) -> float:
        """`tx_full_scale_dbm`, moved to `sample_rate_hz`."""
        return self.tx_full_scale_dbm + (self.tx_filter_gain_db - self._tx_filter_gain_db_at(None))

    @property
    def power_notes(self) -> list[str]:
        """Say where the full scales may not be what the user meant."""
        notes, measured, chains = [], self.calibration, BOARD_CHAINS[self.board]
        if (
            measured
            and (count := max(len(measured.tx_full_scale_dbm), len(measured.rx_full_scale_dbm))) > chains
        ):
            notes.append(
                f"the power calibration has {count} chains, but board {self.board} has {chains}; check that "
                "it is this radio's, and that its numbers have no decimal commas"
            )
        rise_db = self.tx_filter_gain_db - self._tx_filter_gain_db_at(None)
        if rise_db and not (measured and measured.sample_rate_hz):
            what = "the power calibration" if measured else "radio.tx_full_scale_dbm"
            notes.append(
                f"{what} counts as measured at up to 20 MS/s, and the radio is {rise_db:.0f} dB stronger at "
                "this rate; if it was measured above that, the bench sends so much less than it says, "
                "until you run `backbench calibrate power`"
            )
        return notes

    @property
    def tx_filter_gain_db(self) -> float:
        return self._tx_filter_gain_db_at(self.sample_rate_hz)

    def _tx_filter_gain_db_at(self, rate_hz: int | None) -> float:
        """A level of unknown rate counts as taken through the lossy filter, so that it never sends more."""
        is_lossy = self.board in IIO_BOARDS and (rate_hz or 0) <= LOSSY_FILTER_TOP_RATE_HZ
        return _LOSSY_FILTER_GAIN_DB if is_lossy else 0.0


@dataclass(frozen=True)
class Capture:
    """`counts` is rx_antennas x samples of complex64, each part a whole number from -2048 to 2047."""

    counts: ComplexArray
    overflowed: bool = False


class Radio(Protocol):
    """An open, full-duplex radio. It starts silent, and raises `RadioError` once it is closed."""

    def read_back(self) -> dict[str, Any]:
        """Return every setting as the radio itself reports it, fit for JSON."""
        ...

    def rx_gain_range_db(self) -> tuple[float, float]: ...

    def set_rx_gain_db(self, gain_db: float) -> None:
        """Set all receivers to a whole number of dB within the range, or fail."""
        ...

    def set_tx_gain_db(self, gain_db: float) -> None:
        """Set the gain that later frames are sent with. A silent radio stays silent."""
        ...

    def transmit(self, counts: ComplexArray) -> None:
        """Repeat tx_antennas x samples of whole counts, within +-FULL_SCALE_COUNTS, until `silence`."""
        ...

    def capture(self, samples: int) -> Capture:
        """Return contiguous samples, all taken after this call began."""
        ...

    def silence(self) -> None:
        """End the frame, and keep the oscillators running so that the chains keep their phases."""
        ...

    def close(self) -> None:
        """Mute the transmitter as far as the radio allows, and release it. Harmless when repeated."""
        ...


@runtime_checkable
class BurstRadio(Radio, Protocol):
    """A radio that times its samples, so that it sends no repeat which was not asked for."""

    def burst(self, counts: ComplexArray, passes: int, *, capture: bool) -> Capture | None:
        """Send a frame exactly `passes` times, and return once silent. A capture holds all the passes."""
        ...


@runtime_checkable
class RecordingRadio(Radio, Protocol):
    """A radio that holds a capture in its own memory, so that it can be silent while the samples travel."""

    def record(self, samples: int) -> Callable[[], Capture]:
        """Return once the samples are taken, with the call that fetches them. Fetch before the next frame."""
        ...
