"""The SCPI driver against pyvisa-sim, whose devices report an error for any command that they do not know."""

import tomllib
from pathlib import Path

import pytest
import yaml

from backbench.common.errors import InputError
from backbench.drivers import power_meter
from backbench.drivers.power_meter import MeterError, open_scpi_meter

pyvisa = pytest.importorskip("pyvisa")
pytest.importorskip("pyvisa_sim")

RESOURCE = "USB0::0x0AAD::0x00E2::100001::0::INSTR"
COMMON = {"*RST": None, "*CLS": None, "INIT:CONT OFF": None, "SENS:FREQ 915000000": None}
TRIGGERED = COMMON | {'SENS:FUNC "POW:AVG"': None, "INIT:IMM": None}
NRP = TRIGGERED | {"*IDN?": "ROHDE&SCHWARZ,NRP8S,100001,02.30", "*OPC?": "1"}
NRP_Z = TRIGGERED | {"*IDN?": "ROHDE&SCHWARZ,NRP-Z21,100001,4.16", "STAT:OPER:COND?": "0"}
NRP2 = NRP | {"*IDN?": "Rohde&Schwarz,NRP2,102345,07.11", "UNIT:POW?": "DBM"}
U2000 = COMMON | {"*IDN?": "Keysight Technologies,U2000A,MY1,A1.03", "UNIT:POW?": "DBM"}


@pytest.fixture
def read_w(tmp_path, monkeypatch):
    monkeypatch.setattr(pyvisa.ResourceManager, "list_resources", lambda *_: pytest.fail("it scanned"))
    monkeypatch.setattr(power_meter, "READING_TIMEOUT_S", 0.2)

    def read(dialogues, frequency_hz=915e6):
        errors = {"q": "SYST:ERR?", "default": '+0,"No error"', "command_error": '-113,"Undefined header"'}
        device = {
            "eom": {"USB INSTR": {"q": "\n", "r": "\n"}},
            "error": {"error_queue": [errors]},
            "dialogues": [{"q": q} | ({} if r is None else {"r": r}) for q, r in dialogues.items()],
        }
        path = tmp_path / "meter.yaml"
        resources = {RESOURCE: {"device": "meter"}}
        path.write_text(yaml.safe_dump({"spec": "1.1", "devices": {"meter": device}, "resources": resources}))
        with open_scpi_meter(RESOURCE, frequency_hz, f"{path}@sim") as meter:
            assert meter.name == dialogues["*IDN?"]
            return meter.read_w()

    return read


@pytest.mark.parametrize(
    ("dialogues", "power_w"),
    [
        (NRP | {"FETCH?": "1.25E-04"}, 125e-6),
        (NRP | {"FETCH?": "-3.0E-11"}, -3e-11),
        (NRP2 | {"FETCH?": "-2.0E+01"}, 10e-6),
        (NRP2 | {"*IDN?": "Rohde&Schwarz,NRP,100123,06.02", "FETCH?": "1.0E+01"}, 10e-3),
        (NRP2 | {"UNIT:POW?": "W", "FETCH?": "1.0E-05"}, 10e-6),
        (NRP_Z | {"FETCH?": "2.0e-3,0.0,0.0"}, 2e-3),
        (U2000 | {"READ?": "-1.00000000E+01"}, 100e-6),
        (U2000 | {"READ?": "+9.91000000E+37"}, 0),
        (U2000 | {"UNIT:POW?": "W", "READ?": "+1.0E-03"}, 1e-3),
    ],
)
def test_each_dialect_gives_watts(read_w, dialogues, power_w):
    assert read_w(dialogues) == pytest.approx(power_w, abs=1e-15)


@pytest.mark.parametrize(
    ("dialogues", "message"),
    [
        (U2000 | {"READ?": "9.9E37"}, "overloaded"),
        (NRP | {"FETCH?": "9.91E37"}, "overloaded"),
        (U2000 | {"READ?": "nan"}, "answered nan"),
        (U2000 | {"READ?": "busy"}, "while reading it.*busy"),
        (U2000, "while reading it.*Timeout"),
        (U2000 | {"UNIT:POW?": "PCT"}, "its unit is PCT"),
        (NRP_Z | {"STAT:OPER:COND?": "16"}, "did not end"),
    ],
)
def test_no_reading_is_a_bench_fault(read_w, dialogues, message):
    with pytest.raises(MeterError, match=f"power meter {RESOURCE}.*{message}"):
        read_w(dialogues)


def test_the_meter_extra_brings_what_a_usb_sensor_needs():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert any(line.startswith("pyvisa-py[usb]") for line in project["optional-dependencies"]["meter"])


def test_a_refused_setting_is_named(read_w):
    with pytest.raises(MeterError, match="refused SENS:FREQ 868000000: -113"):
        read_w(U2000, 868e6)


@pytest.mark.parametrize("resource", ["", "?*", "USB", "USB0::0x1::0x2::?*::INSTR", "ASRL::INSTR", "TCPIP::"])
def test_only_a_whole_address_is_accepted(resource):
    with pytest.raises(InputError, match="whole VISA resource string"):
        power_meter.check_resource(resource)
