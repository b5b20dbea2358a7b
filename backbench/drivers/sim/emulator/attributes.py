"""A board's attributes, with the checks, rounding and side effects of the kernel's drivers."""

from __future__ import annotations

import errno
import math
import os
from collections.abc import Callable
from xml.etree.ElementTree import Element

import numpy as np

from backbench.common.units import ComplexArray, from_db
from backbench.drivers.ad9361.fir import Fir, Side, parse_filters, summarise
from backbench.drivers.radio import FULL_SCALE_COUNTS, TX_GAIN_STEP_DB

PLACES: dict[Side, str] = {"TX": "OUTPUT", "RX": "INPUT"}
# Any other setting is stored and reads back, and has no effect. docs/reference/emulator.md lists them.
_MODELLED = {
    *("hardwaregain", "frequency", "sampling_frequency", "powerdown", "external", "ensm_mode", "calib_mode"),
    *("filter_fir_config", "filter_fir_en", "voltage_filter_fir_en", "rf_port_select", "emulator_round"),
    *("raw", "scale", "phase", "calibscale", "calibphase"),
}
_READ_ONLY = ("_available", "_path_rates", "rssi", "input", "gaininfo_rx1", "gaininfo_rx2", "samples_pps")
_WIRED_PORTS: dict[Side, str] = {"TX": "A", "RX": "A_BALANCED"}
_TOP_RATE_BY_FOUR_HZ = 30_720_000
_LEAST_RATE_HZ = 25e6 / 12  # divided by the FIR's decimation while that is on
_FPGA_DIVIDER = 8
_LO_STEP_HZ = 4.77
_RECALIBRATION_STEP_HZ = 100e6
_AD9363_WIDEST_HZ = 20e6


def refusal(code: int) -> OSError:
    return OSError(code, os.strerror(code))


def _number(text: str) -> float:
    try:
        value = float(text.removesuffix("dB"))
    except ValueError:
        raise refusal(errno.EINVAL) from None
    if not math.isfinite(value):
        raise refusal(errno.EINVAL)
    return value


def _whole_number(text: str) -> int:
    """The kernel takes no decimal point here."""
    if not text.isdecimal():
        raise refusal(errno.EINVAL)
    return int(text)


class Device:
    """An attribute's place is `INPUT voltage0`, `OUTPUT altvoltage1`, `DEBUG`, `BUFFER`, or empty."""

    def __init__(self, element: Element) -> None:
        self.id = element.attrib["id"]
        self.name = element.get("name", "")
        self.scan_channels = len(element.findall("channel/scan-element"))
        self.registers: dict[int, int] = {}
        self.ignored: set[str] = set()  # the settings that clients have changed to no effect
        self._address = 0
        self._files: dict[tuple[str, str], str] = {}
        self._values: dict[str, str] = {}
        places = [
            (f"{one.attrib['type'].upper()} {one.attrib['id']}", one) for one in element.iter("channel")
        ]
        for place, owner in (("", element), *places):
            for one in owner:
                if one.tag.endswith("attribute"):
                    own_place = place or one.tag.removesuffix("attribute").rstrip("-").upper()
                    self._add(own_place, one.attrib["name"], one.get("value", ""), one.get("filename"))

    def has(self, place: str, name: str) -> bool:
        return (place, name) in self._files

    def number(self, place: str, name: str) -> float:
        return _number(self.read(place, name))

    def read(self, place: str, name: str) -> str:
        if name == "direct_reg_access":
            return hex(self.registers.get(self._address, 0))
        value = self._values[self._file(place, name)]
        if value == "ERROR":
            raise refusal(errno.EINVAL)
        return value

    def write(self, place: str, name: str, text: str) -> None:
        file = self._file(place, name)
        if name.endswith(_READ_ONLY):
            raise refusal(errno.EACCES)
        if name == "direct_reg_access":
            self._access_register(text)
            return
        before, self._values[file] = self._values[file], self._accept(place, name, text)
        if self._values[file] != before and not self._models(place, name):
            self.ignored.add(name)

    def _models(self, place: str, name: str) -> bool:
        return False

    def _accept(self, place: str, name: str, text: str) -> str:
        """Return the value that the attribute takes on."""
        if not self.has(place, f"{name}_available"):
            return text
        allowed = self.read(place, f"{name}_available")
        if allowed.startswith("["):
            low, _, high = map(float, allowed.strip("[]").split())
            if low <= _number(text) <= high:
                return text
        elif text in allowed.split():
            return text
        raise refusal(errno.EINVAL)

    def _write_register(self, value: int) -> None:
        self.registers[self._address] = value
        self.ignored.add("direct_reg_access")

    def _access_register(self, text: str) -> None:
        try:
            self._address, *values = (int(word, 0) for word in text.split())
        except ValueError:
            raise refusal(errno.EINVAL) from None
        for value in values:
            self._write_register(value)

    def _add(self, place: str, name: str, value: str, filename: str | None) -> None:
        self._files[place, name] = filename or f"{place} {name}"
        self._values[self._files[place, name]] = value

    def _file(self, place: str, name: str) -> str:
        if not self.has(place, name):
            raise refusal(errno.ENOENT)
        return self._files[place, name]

    def _set_everywhere(self, name: str, value: str) -> None:
        self._values.update({file: value for (_, other), file in self._files.items() if other == name})


class Transceiver(Device):
    """An AD9361. `on_retune` is called when its chains lose their phases."""

    def __init__(self, element: Element, on_retune: Callable[[], None]) -> None:
        super().__init__(element)
        self.chain_count = 2 if self.has("OUTPUT voltage1", "hardwaregain") else 1
        self.sync_steps = 0
        self.calibrations = 0  # On a real chip, each sends a burst.
        self._calibrated_hz = self.number("OUTPUT altvoltage1", "frequency")
        self._is_ad9363 = self.read("OUTPUT altvoltage1", "frequency_available").startswith("[325")
        self._on_retune = on_retune
        self._top_rate_hz = int(self.read("INPUT voltage0", "sampling_frequency_available")[:-1].split()[-1])
        self._test_tone = (1, 0)  # its frequency in 32nds of the rate, and its dB under full scale
        # A real board's description gives its filter's length and ratio, but no taps: take it to be flat.
        count, ratio = map(int, self.read("", "filter_fir_config").rpartition(" ")[2].split(","))
        flat = f"TX 3 GAIN 0 INT {ratio}\nRX 3 GAIN 0 DEC {ratio}\n"
        flat += f"{2**14},{2**14 // max(ratio, 1)}\n" * 2 * ratio + "0\n" * (count - 2 * ratio)
        self._filters: dict[Side, Fir] = {}  # the last that was loaded on each side
        self._chain_filters: dict[tuple[Side, int], Fir] = {}
        if count:
            self._accept_filter("", flat)

    @property
    def rate_hz(self) -> float:
        return self.number("INPUT voltage0", "sampling_frequency")

    def lo_hz(self, *, transmit: bool) -> float | None:
        """Return None while that side is switched off."""
        place = f"OUTPUT altvoltage{int(transmit)}"
        is_on = self.read("", "ensm_mode") == "fdd" and not self.number(place, "powerdown")
        is_on = is_on and not self.number(place, "external")  # Nothing feeds that input.
        return self.number(place, "frequency") if is_on else None

    def fir(self, side: Side, chain: int) -> Fir | None:
        return self._chain_filters.get((side, chain)) if self._is_filtering(side) else None

    def uses_wired_port(self, side: Side) -> bool:
        return self.read(f"{PLACES[side]} voltage0", "rf_port_select") == _WIRED_PORTS[side]

    @property
    def is_testing(self) -> bool:
        """Say whether the chip sends a test signal of its own, in place of the FPGA's samples."""
        return "1" in (self.read("DEBUG", "bist_tone"), self.read("DEBUG", "bist_prbs"))

    def test_signal(self, samples: int) -> ComplexArray:
        if self.read("DEBUG", "bist_tone") != "1":
            noise = np.random.default_rng(0).uniform(-FULL_SCALE_COUNTS, FULL_SCALE_COUNTS, 2 * samples)
            return noise.view(complex)
        steps, level_db = self._test_tone
        turns = np.exp(2j * np.pi * steps / 32 * np.arange(samples))
        return np.asarray(FULL_SCALE_COUNTS * from_db(-level_db / 2) * turns)

    def read(self, place: str, name: str) -> str:
        if name == "voltage_filter_fir_en":
            return str(int(self._is_filtering("TX") and self._is_filtering("RX")))
        if name != "tx_path_rates":
            return super().read(place, name)
        to_dac = 8 if self._is_filtering("TX") else 4
        stages = {"BBPLL": 128, "DAC": to_dac, "T2": 4, "T1": 2, "TF": 1, "TXSAMP": 1}
        return " ".join(f"{stage}:{round(factor * self.rate_hz)}" for stage, factor in stages.items())

    def _is_filtering(self, side: Side) -> bool:
        return self.read(f"{PLACES[side]} voltage0", "filter_fir_en") == "1"

    def _models(self, place: str, name: str) -> bool:
        if name in ("bist_tone", "bist_prbs"):
            return self.read(place, name) != "2"  # which would feed the receiver
        if name == "gain_control_mode":
            return self.read(place, name) == "manual"
        return name == "multichip_sync" or (name in _MODELLED and name != "raw")

    def _accept(self, place: str, name: str, text: str) -> str:
        if self.read("", "ensm_mode") == "sleep" and name != "ensm_mode" and place != "DEBUG":
            raise refusal(errno.EINVAL)
        text = super()._accept(place, name, text)
        if name == "multichip_sync":
            self.sync_steps += 1
            return "ERROR"
        rules = {
            "hardwaregain": self._accept_gain,
            "frequency": self._accept_frequency,
            "rf_bandwidth": self._accept_bandwidth,
            "sampling_frequency": self._accept_rate,
            "filter_fir_config": self._accept_filter,
            "filter_fir_en": self._accept_filter_switch,
            "voltage_filter_fir_en": self._accept_filter_switch,
            "calib_mode": self._accept_calibration,
            "bist_tone": self._accept_test_tone,
        }
        return rules[name](place, text) if name in rules else text

    def _accept_gain(self, place: str, text: str) -> str:
        is_receiver = place.startswith("INPUT")
        if is_receiver and self.read(place, "gain_control_mode") != "manual":
            raise refusal(errno.EOPNOTSUPP)
        step_db = 1 if is_receiver else TX_GAIN_STEP_DB
        return f"{int(_number(text) / step_db) * step_db:.6f} dB"

    def _accept_frequency(self, place: str, text: str) -> str:
        frequency_hz, is_automatic = _whole_number(text), self.read("", "calib_mode") == "auto"
        if place.endswith("0"):
            gains = (
                "[-1 1 73]" if frequency_hz <= 1.3e9 else "[-3 1 71]" if frequency_hz <= 4e9 else "[-10 1 62]"
            )
            for chain in range(self.chain_count):
                self._values[self._file(f"INPUT voltage{chain}", "hardwaregain_available")] = gains
        elif is_automatic and abs(frequency_hz - self._calibrated_hz) > _RECALIBRATION_STEP_HZ:
            self._calibrated_hz = frequency_hz
            self.calibrations += 1
        self._on_retune()
        return str(round(round(frequency_hz / _LO_STEP_HZ) * _LO_STEP_HZ))

    def _accept_bandwidth(self, place: str, text: str) -> str:
        bandwidth_hz = min(_whole_number(text), _AD9363_WIDEST_HZ if self._is_ad9363 else math.inf)
        self.calibrations += bandwidth_hz != self.number(place, "rf_bandwidth")
        return str(round(bandwidth_hz))

    def _accept_rate(self, _place: str, text: str) -> str:
        self.calibrations += 1
        rate = str(round(_number(text)))
        self._set_everywhere("sampling_frequency", rate)
        self.sync_steps = 0
        self._on_retune()
        return rate

    def _accept_calibration(self, place: str, text: str) -> str:
        """Some values are no mode, but run one calibration."""
        self.calibrations += text.startswith("tx_quad")
        return text if text.startswith(("auto", "manual")) else self.read(place, "calib_mode")

    def _accept_test_tone(self, _place: str, text: str) -> str:
        mode, frequency_hz, level_db, _ = map(int, text.split())
        steps = min(max(round(32 * frequency_hz / self.rate_hz), 1), 4)
        self._test_tone = steps, min(6 * (level_db // 6), 18)
        return str(mode)

    def _accept_filter(self, _place: str, text: str) -> str:
        """New taps act at once, and the chip does not calibrate itself for them."""
        for side, fir in parse_filters(text).items():
            if self._is_filtering(side) and not _can_run(fir):
                raise refusal(errno.EINVAL)
            self._filters[side] = fir
            self._chain_filters |= {(side, chain): fir for chain in (0, 1) if fir.chain_mask >> chain & 1}
        return summarise(self._filters)

    def _accept_filter_switch(self, place: str, text: str) -> str:
        sides = [side for side in PLACES if place.startswith(PLACES[side]) or place.endswith(" out")]
        is_on = bool(_number(text))
        if all(self._is_filtering(side) == is_on for side in sides):
            return str(int(is_on))
        if is_on and not all(side in self._filters and _can_run(self._filters[side]) for side in sides):
            raise refusal(errno.EINVAL)
        is_decimating = is_on if "RX" in sides else self._is_filtering("RX")
        ratio = self._filters["RX"].ratio if is_decimating else 1
        top_hz = min(self._top_rate_hz, _TOP_RATE_BY_FOUR_HZ) if ratio == 4 else self._top_rate_hz
        if not int(_LEAST_RATE_HZ / ratio) <= self.rate_hz <= top_hz:
            raise refusal(errno.EINVAL)
        self._set_everywhere("sampling_frequency_available", f"[{int(_LEAST_RATE_HZ / ratio)} 1 {top_hz}]")
        for side in sides:
            self._values[self._file(f"{PLACES[side]} voltage0", "filter_fir_en")] = str(int(is_on))
        self.calibrations += 1
        return str(int(is_on))


def _can_run(fir: Fir) -> bool:
    return fir.ratio in (2, 4) or (fir.ratio == 1 and (fir.side == "RX" or len(fir.taps) <= 64))


class Core(Device):
    """An FPGA core behind a chip: its sample stream, status flags and, for a transmitter, tone generators."""

    def __init__(self, element: Element, chip: Transceiver) -> None:
        super().__init__(element)
        self._chip = chip
        self._is_dac = "dds" in self.name
        self.divider = 1
        switch = ("OUTPUT altvoltage0", "raw")
        self.source = "tones" if self.has(*switch) and super().read(*switch) == "1" else "zeros"

    def tones(self, chain: int) -> list[tuple[complex, float, float]]:
        """Return each of a chain's four generators as its scale along I or Q, frequency and phase."""
        places = [f"OUTPUT altvoltage{4 * chain + index}" for index in range(4)]
        return [
            (axis * self.number(place, "scale"), self.number(place, "frequency"), self.number(place, "phase"))
            for axis, place in zip((1, 1, 1j, 1j), places, strict=True)
        ]

    def correct(self, chain: int, samples: ComplexArray) -> ComplexArray:
        """The FPGA scales each of I and Q by its `calibscale`, and adds `calibphase` times the other."""
        places = [f"{'OUTPUT' if self._is_dac else 'INPUT'} voltage{2 * chain + part}" for part in (0, 1)]
        if not all(self.has(place, "calibscale") for place in places):
            return samples
        (i_own, i_other), (q_own, q_other) = (
            (self.number(place, "calibscale"), self.number(place, "calibphase")) for place in places
        )
        if (i_own, i_other, q_own, q_other) == (1, 0, 1, 0):
            return samples
        return np.asarray((i_own + 1j * q_other) * samples.real + (i_other + 1j * q_own) * samples.imag)

    def read(self, place: str, name: str) -> str:
        value, rate_hz = super().read(place, name), round(self._chip.rate_hz)
        live = {
            "sampling_frequency": str(rate_hz // self.divider),
            "sampling_frequency_available": f"{rate_hz} {rate_hz // _FPGA_DIVIDER} ",
            "raw": str(int(self.source == "tones")),
        }
        return live.get(name, value)

    def _models(self, place: str, name: str) -> bool:
        """The world runs at the rate of the receive stream."""
        return name in _MODELLED and not (name == "sampling_frequency" and self._is_dac and self.divider > 1)

    def _accept(self, place: str, name: str, text: str) -> str:
        text = super()._accept(place, name, text)
        if name == "sampling_frequency":
            self.divider = max(1, round(self._chip.rate_hz / max(_number(text), 1)))
        elif name == "raw":  # One switch serves all channels, so this cuts a running buffer too.
            self.source = "tones" if _number(text) else "zeros"
        elif name in ("scale", "calibscale", "calibphase"):
            if abs(_number(text)) >= 2:
                raise refusal(errno.EINVAL)
            return f"{_number(text):.6f}"
        elif name in ("frequency", "phase"):
            if not 0 <= _number(text) <= (self._chip.rate_hz / 2 if name == "frequency" else 360_000):
                raise refusal(errno.EINVAL)
            return str(round(_number(text)))
        return text

    def _write_register(self, value: int) -> None:
        """Status flags clear where a 1 is written."""
        self.registers[self._address] = self.registers.get(self._address, 0) & ~value
