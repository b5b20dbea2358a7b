"""One connected board: what it is, how it is tuned, and what it reads back.

pyadi-iio sets the rate and moves the samples. Other settings go straight to their IIO attributes, because
its properties differ from board to board and ignore a wrong name.
"""

from __future__ import annotations

import errno
import time
import weakref
import zlib
from collections.abc import Callable
from typing import Any

from backbench.common.errors import SetupError
from backbench.drivers.ad9361 import connection
from backbench.drivers.ad9361.connection import number
from backbench.drivers.ad9361.fir import parse_filters, pyadi_filter_text, summarise
from backbench.drivers.ad9361.library import load_adi, load_iio
from backbench.drivers.radio import BOARD_CHAINS, IIO_BOARDS, MIN_TX_GAIN_DB, RadioError, RadioSettings

KERNEL_BLOCKS = 4
_PYADI_CLASSES = {1: "Pluto", 2: "ad9361", 4: "FMComms5"}
# Synthesizers and clock dividers land a few hertz from what was asked.
_TUNING_TOLERANCE_HZ = 20.0
# A stock Pluto claims 56 MHz, and silently takes no more than this.
_WIDEST_BANDWIDTH_HZ = 20_000_000
# The chip's test modes, each with what switches it off. A test signal would pass by every power limit.
_TEST_MODES = {"loopback": "0", "bist_prbs": "0", "bist_tone": "0 0 0 0", "calibration_switch_control": "0"}
_FILTER_TOLERANCE_DB = 0.02
_BUSY_ATTEMPTS = 10
_BUSY_PAUSE_S = 0.05
_ROUND_ATTRIBUTE = "emulator_round"
_RECORDED_CHIP_ATTRIBUTES = (
    "ensm_mode",
    "calib_mode",
    "tx_path_rates",
    "filter_fir_config",
    "trx_rate_governor",
    "xo_correction",
)
_RECORDED_CHAIN_ATTRIBUTES = (
    "gain_control_mode",
    "rf_port_select",
    "rf_bandwidth",
    "sampling_frequency",
    "filter_fir_en",
    "quadrature_tracking_en",
    "rf_dc_offset_tracking_en",
    "bb_dc_offset_tracking_en",
)


def when_free(action: Callable[[], object]) -> None:
    """A board releases a destroyed buffer a moment after it has said so."""
    for attempts_left in reversed(range(_BUSY_ATTEMPTS)):
        try:
            action()
        except OSError as error:
            if error.errno != errno.EBUSY or not attempts_left:
                raise
            time.sleep(_BUSY_PAUSE_S)
        else:
            return


def set_all(parts: list[Any], attribute: str, value: float | str, tolerance: float = 0.0) -> None:
    """Write an attribute of each channel or device, and check what it reads back."""
    for part in parts:
        try:
            part.attrs[attribute].value = str(value)
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
            allowed = part.attrs.get(f"{attribute}_available")
            hint = f"; it takes {allowed.value}" if allowed else ""
            raise RadioError(f"it refused {value} for {attribute}{hint}") from None
    for part in parts:  # afterwards, so that all chains change at nearly the same time
        expect(part, attribute, value, tolerance)


def restore(parts: list[Any], attribute: str, value: float | str) -> None:
    """Set an attribute only where it exists and differs."""
    present = [part for part in parts if attribute in part.attrs]
    set_all([part for part in present if not holds(part, attribute, value)], attribute, value)


def holds(part: Any, attribute: str, value: float | str, tolerance: float = 0.0) -> bool:
    if isinstance(value, str):
        return bool(part.attrs[attribute].value == value)
    return abs(number(part, attribute) - value) <= tolerance


def expect(part: Any, attribute: str, value: float | str, tolerance: float = 0.0) -> None:
    if not holds(part, attribute, value, tolerance):
        text = part.attrs[attribute].value
        raise RadioError(f"{attribute} of {part.name or part.id} reads back {text}, not {value}")


def limits(part: Any, attribute: str) -> tuple[float, float]:
    """Read a range such as `[-3 1 71]`."""
    low, _, high = part.attrs[f"{attribute}_available"].value.strip("[] ").split()
    return float(low), float(high)


def _abandon_buffers(sdr: Any) -> None:
    """A cancelled buffer waits for no reply."""
    for name in ("_txbuf", "_rxbuf"):
        if getattr(sdr, name):
            getattr(sdr, name).cancel()
            setattr(sdr, name, None)


class Board:
    """Expects a muted board, and leaves its transmitters fully attenuated."""

    def __init__(self, context: Any, settings: RadioSettings) -> None:
        self.context = context
        self.chips = connection.chips(context)
        self.tx_chains = connection.chains(self.chips, output=True)
        self.rx_chains = connection.chains(self.chips, output=False)
        self.tx_oscillators = connection.oscillators(self.chips, transmit=True)
        self.rx_oscillators = connection.oscillators(self.chips, transmit=False)
        self.adc = context.find_device("cf-ad9361-A") or context.find_device("cf-ad9361-lpc")
        self.dac = context.find_device("cf-ad9361-dds-core-lpc")
        self.chain_count = self._count_chains(settings.board)
        self._undo_other_programs()
        self._filter_text = pyadi_filter_text(load_adi(settings.board), settings.sample_rate_hz)
        self._filters = parse_filters(self._filter_text)
        self._check_filter_gains(settings)
        has_rate = self._has_rate(settings.sample_rate_hz)
        if has_rate:
            # Taps cannot be read back, and may be another program's. Writing them makes no burst.
            for chip in self.chips:
                chip.attrs["filter_fir_config"].value = self._filter_text
        # The constructors would open a second context, which USB forbids, and would swallow Ctrl-C.
        # An FMComms5's constructor aligns its two chips.
        pyadi_class = getattr(load_adi(settings.board), _PYADI_CLASSES[self.chain_count])
        self.sdr = pyadi_class.__new__(pyadi_class)
        self.sdr._ctx = context
        self.sdr.__init__(uri=settings.uri)
        self.sdr.tx_cyclic_buffer = True
        # libiio crashes if a context goes before its buffers, and the garbage collector keeps no order.
        self.abandon = weakref.finalize(self, _abandon_buffers, self.sdr)
        self._tune(settings, has_rate)

    @property
    def is_powered_down(self) -> bool:
        return any(number(one, "powerdown") for one in self.tx_oscillators if "powerdown" in one.attrs)

    def mark_round(self, index: int) -> None:
        if attribute := self.chips[0].debug_attrs.get(_ROUND_ATTRIBUTE):
            attribute.value = str(index)

    def read_back(self) -> dict[str, Any]:
        def recorded(chain: Any) -> dict[str, Any]:
            names = [name for name in _RECORDED_CHAIN_ATTRIBUTES if name in chain.attrs]
            return {"gain_db": number(chain, "hardwaregain")} | {
                name: chain.attrs[name].value for name in names
            }

        return {
            "emulated": self.context.attrs.get("emulated") == "true",
            "frequency_hz": number(self.tx_oscillators[0], "frequency"),
            "sample_rate_hz": number(self.rx_chains[0], "sampling_frequency"),
            "rx_gain_db": number(self.rx_chains[0], "hardwaregain"),
            "tx_lo_hz": [number(one, "frequency") for one in self.tx_oscillators],
            "rx_lo_hz": [number(one, "frequency") for one in self.rx_oscillators],
            "tx_chains": [recorded(chain) for chain in self.tx_chains],
            "rx_chains": [recorded(chain) for chain in self.rx_chains],
            "chips": [
                {name: chip.attrs[name].value for name in _RECORDED_CHIP_ATTRIBUTES if name in chip.attrs}
                for chip in self.chips
            ],
            "tx_filter_gain_db": round(self._filters["TX"].gain_db, 2),
            "rx_filter_gain_db": round(self._filters["RX"].gain_db, 2),
            "filter_crc32": zlib.crc32(self._filter_text.encode()),
            "context": dict(self.context.attrs),
            "libiio": "{}.{}".format(*load_iio().version),
            "iiod": "{}.{}".format(*self.context.version),
        }

    def _count_chains(self, board: Any) -> int:
        """pyadi-iio takes any class for any board, and fails only at the first capture."""
        if self.adc is None or self.dac is None:
            raise RadioError("it has no sample streams; check that it runs Analog Devices' FPGA design")
        found = min(sum(one.scan_element for one in device.channels) // 2 for device in (self.adc, self.dac))
        if found == BOARD_CHAINS[board]:
            return int(found)
        fitting = [name for name in IIO_BOARDS if BOARD_CHAINS[name] == found]
        advice = f"set radio.board to {' or '.join(fitting)}" if fitting else "check radio.uri"
        if (board, found) == ("pluto-2x2", 1):
            advice = f"switch the Pluto to 2r2t mode as docs/how-to/bench.md shows, or {advice}"
        raise RadioError(f"it is a {found}x{found} radio, which board {board} is not; {advice}")

    def _undo_other_programs(self) -> None:
        """A board keeps its settings until it reboots."""
        for chip in self.chips:
            for name, off in _TEST_MODES.items():
                if (mode := chip.debug_attrs.get(name)) and mode.value != "0":
                    mode.value = off
        restore(self.tx_chains, "rf_port_select", "A")
        restore(self.rx_chains, "rf_port_select", "A_BALANCED")
        # The FPGA multiplies the samples by these, after their power has been checked.
        streams = [one for core in connection.devices(self.context, "cf-ad9361") for one in core.channels]
        restore(streams, "calibscale", 1)
        restore(streams, "calibphase", 0)
        restore(streams, "calibbias", 0)
        restore(self.tx_oscillators + self.rx_oscillators, "external", 0)
        # The chip calibrates itself while it is tuned, and needs its oscillators for that.
        restore(self.tx_oscillators + self.rx_oscillators, "powerdown", 0)
        restore(self.chips, "ensm_mode", "fdd")

    def _check_filter_gains(self, settings: RadioSettings) -> None:
        """Every limit rests on these, and a later pyadi-iio may well make up for its loss."""
        for fir in self._filters.values():
            expected_db = settings.tx_filter_gain_db if fir.side == "TX" else 0.0
            if abs(fir.gain_db - expected_db) > _FILTER_TOLERANCE_DB:
                raise SetupError(
                    f"this pyadi-iio's {fir.side} filter has {fir.gain_db:.2f} dB of gain, not "
                    f'{expected_db:g}; run `pip install "pyadi-iio==0.0.21"`'
                )

    @property
    def _first_chains(self) -> list[Any]:
        return [chip.find_channel("voltage0", output) for chip in self.chips for output in (False, True)]

    def _has_rate(self, rate_hz: int) -> bool:
        """Say whether each chip runs at this rate, through a filter of the right length and ratio."""
        return all(holds(chip, "filter_fir_config", summarise(self._filters)) for chip in self.chips) and all(
            holds(one, "sampling_frequency", rate_hz, _TUNING_TOLERANCE_HZ) and holds(one, "filter_fir_en", 1)
            for one in self._first_chains
        )

    def _tune(self, settings: RadioSettings, has_rate: bool) -> None:
        low_hz, high_hz = limits(self.rx_oscillators[0], "frequency")
        if not low_hz <= settings.frequency_hz <= high_hz:
            raise RadioError(
                f"it tunes from {low_hz / 1e6:g} to {high_hz / 1e6:g} MHz; change radio.frequency_hz"
            )
        # Each write of the rate makes the chip calibrate itself, with a burst that no gain holds back.
        if not has_rate:
            self._set_rate(settings.sample_rate_hz)
        self._bypass_fpga_dividers()
        oscillators = self.tx_oscillators + self.rx_oscillators
        set_all(oscillators, "frequency", round(settings.frequency_hz), _TUNING_TOLERANCE_HZ)
        restore(self._first_chains, "rf_bandwidth", min(settings.sample_rate_hz, _WIDEST_BANDWIDTH_HZ))
        set_all(self.rx_chains, "gain_control_mode", "manual")
        set_all(self.rx_chains, "hardwaregain", round(limits(self.rx_chains[0], "hardwaregain")[0]))
        # This loop would move each chain's gain and phase between the sounding and the data.
        set_all(self.rx_chains, "quadrature_tracking_en", 0)
        set_all(self.tx_chains, "hardwaregain", MIN_TX_GAIN_DB)
        when_free(lambda: self.adc.set_kernel_buffers_count(KERNEL_BLOCKS))

    def _set_rate(self, rate_hz: int) -> None:
        try:
            self.sdr.sample_rate = rate_hz  # On an FMComms5 this aligns the chips again.
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
            raise RadioError(
                f"it refused a sample rate of {rate_hz} Hz; lower radio.sample_rate_hz"
            ) from None
        for chip in self.chips:
            expect(chip, "filter_fir_config", summarise(self._filters))
        for one in self._first_chains:
            expect(one, "sampling_frequency", rate_hz, _TUNING_TOLERANCE_HZ)
            expect(one, "filter_fir_en", 1)

    def _bypass_fpga_dividers(self) -> None:
        """Another program may have left a Pluto's FPGA dividing the rate by 8."""
        actual_hz = round(number(self.rx_chains[0], "sampling_frequency"))
        streams = [self.adc.find_channel("voltage0", False), self.dac.find_channel("voltage0", True)]
        divided = [one for one in streams if number(one, "sampling_frequency") < actual_hz / 2]
        set_all(divided, "sampling_frequency", actual_hz, _TUNING_TOLERANCE_HZ)
