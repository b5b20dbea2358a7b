"""An RF power meter, and a driver for those that speak SCPI through PyVISA."""

from __future__ import annotations

import re
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, Protocol

from backbench.common.errors import BenchError, InputError, SetupError
from backbench.common.units import from_dbm

# A sensor may average for 20 s at its lowest levels. The radio's guard waits for 30 s.
READING_TIMEOUT_S = 25.0
_SETUP_TIMEOUT_S = 10.0
_POLL_S = 0.02
_MEASURING_BIT = 16
_HIGHEST_DBM = 100.0  # SCPI spells overload as 9.9E37, and no number as 9.91E37.
# A reset leaves these in watts. An NRP or NRP2 base unit follows UNIT:POW, as other meters do.
_NRP_SENSOR = re.compile(r"NRP(-Z|\d+[A-Z])", re.IGNORECASE)
_ONE_INSTRUMENT = re.compile(r"(?!ASRL::)[A-Z][\w/.:-]*::[^\s?*]+", re.IGNORECASE)


class MeterError(BenchError):
    """The power meter failed, or gave no reading."""


class PowerMeter(Protocol):
    name: str

    def read_w(self) -> float:
        """Return the mean power from now on. Near the sensor's noise floor it may be negative."""
        ...


def check_resource(resource: str) -> None:
    """A pattern or a missing address would make VISA pick an instrument by itself."""
    if not _ONE_INSTRUMENT.fullmatch(resource):
        raise InputError(
            f"--meter {resource}: give one instrument's whole VISA resource string, such as "
            "TCPIP::HOST::INSTR or USB0::0x0AAD::0x00E2::SERIAL::INSTR"
        )


@contextmanager
def open_scpi_meter(resource: str, frequency_hz: float, visa_library: str = "") -> Iterator[PowerMeter]:
    """Open exactly this resource and reset the meter, which also clears any offset set on it."""
    check_resource(resource)
    try:
        import pyvisa
    except ImportError:
        raise SetupError("a power meter needs PyVISA: pip install 'backbench[meter]'") from None
    with _blaming(resource, "connecting"):
        instrument = pyvisa.ResourceManager(visa_library).open_resource(resource)
    try:
        yield _ScpiMeter(instrument, resource, frequency_hz)
    finally:
        with suppress(Exception):
            instrument.close()


@contextmanager
def _blaming(resource: str, doing: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except MeterError:
        raise
    except Exception as error:  # VISA backends raise plain `Exception`s too.
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        raise MeterError(f"power meter {resource}, while {doing}: {cause}") from None


class _ScpiMeter:
    def __init__(self, instrument: Any, resource: str, frequency_hz: float) -> None:
        self._instrument = instrument
        self._resource = resource
        with _blaming(resource, "setting it up"):
            instrument.read_termination = instrument.write_termination = "\n"
            instrument.timeout = 1e3 * _SETUP_TIMEOUT_S
            self.name = self._ask("*IDN?")
            self._is_nrp = "NRP" in self.name.upper()
            self._set_up(frequency_hz)
            instrument.timeout = 1e3 * READING_TIMEOUT_S

    def _set_up(self, frequency_hz: float) -> None:
        function = ['SENS:FUNC "POW:AVG"'] * self._is_nrp
        for command in ("*RST", "*CLS", "INIT:CONT OFF", *function, f"SENS:FREQ {frequency_hz:.0f}"):
            self._instrument.write(command)
            if int((reply := self._ask("SYST:ERR?")).partition(",")[0]) and command != "*RST":
                raise MeterError(f"power meter {self._resource}: it refused {command}: {reply}")
        self._unit = "W" if _NRP_SENSOR.search(self.name) else self._ask("UNIT:POW?").upper()
        if self._unit not in ("W", "DBM"):
            raise MeterError(f"power meter {self._resource}: its unit is {self._unit}, not W or DBM")

    def read_w(self) -> float:
        with _blaming(self._resource, "reading it"):
            value = float((self._fetch() if self._is_nrp else self._ask("READ?")).partition(",")[0])
        if self._unit == "DBM" and value < _HIGHEST_DBM:
            return from_dbm(value)
        if self._unit == "W" and abs(value) < from_dbm(_HIGHEST_DBM):
            return value
        # A negative power has no level in dBm.
        if self._unit == "DBM" and value == 9.91e37:
            return 0.0
        raise MeterError(f"power meter {self._resource}: it answered {value:g}; it may be overloaded")

    def _fetch(self) -> str:
        self._instrument.write("INIT:IMM")
        if "NRP-Z" not in self.name.upper():
            self._ask("*OPC?")
            return self._ask("FETCH?")
        deadline_s = time.monotonic() + READING_TIMEOUT_S
        while int(self._ask("STAT:OPER:COND?")) & _MEASURING_BIT:
            if time.monotonic() > deadline_s:
                raise TimeoutError("the measurement did not end")
            time.sleep(_POLL_S)
        return self._ask("FETCH?")

    def _ask(self, query: str) -> str:
        reply = "".join(filter(str.isprintable, self._instrument.query(query))).strip()
        if not reply:
            raise TimeoutError(f"no answer to {query}")
        return reply[:200]
