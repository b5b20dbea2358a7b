"""The arguments that name one SoapySDR device, as `radio.uri` holds them."""

from __future__ import annotations

import re

from backbench.common.errors import InputError

EXAMPLE = "driver=uhd,type=b200,serial=SERIAL"
_PAIR = re.compile(r"\s*(\w+)\s*=\s*([\w./:-]+)\s*", re.ASCII)
# These look on the network whatever serial number they are given.
_SEARCHING_DRIVERS = ("remote", "plutosdr", "netsdr", "rfspace")
# UHD queues 16 USB packets each way, which a host's pause of 30 ms uses up.
_UHD_QUEUES = {"num_recv_frames": "256", "num_send_frames": "128"}


def parse(uri: str | None) -> dict[str, str]:
    """Refuse any arguments that would leave SoapySDR to pick a radio: it might pick someone else's."""
    advice = f"write {EXAMPLE}, with the serial number on your radio's label"
    if uri is None:
        raise InputError(f"radio.uri: name your USRP; {advice}")
    pairs = [_PAIR.fullmatch(part) for part in uri.split(",")]
    arguments = {pair[1]: pair[2] for pair in pairs if pair}
    if len(arguments) != len(pairs):
        raise InputError(f"radio.uri: {uri[:80]!r} is no list of KEY=VALUE, each key once; {advice}")
    if fault := _fault(arguments):
        raise InputError(f"radio.uri: {uri[:80]!r} {fault}; {advice}")
    return arguments


def _fault(arguments: dict[str, str]) -> str | None:
    driver = arguments.get("driver")
    if driver is None:
        return "names no driver, so every module would look for a radio"
    if arguments.get("serial", "SERIAL") == "SERIAL":
        return "names no serial number, so any radio might answer"
    if driver in _SEARCHING_DRIVERS or (driver == "uhd" and "type" not in arguments):
        return "would search the network"
    if driver == "uhd" and (arguments["type"] != "b200" or arguments.keys() & {"addr", "resource"}):
        return "is no USRP of the B200 series, and no other is supported"
    return None


def opening_arguments(uri: str) -> str:
    arguments = parse(uri)
    defaults = _UHD_QUEUES if arguments["driver"] == "uhd" else {}
    return ",".join(f"{key}={value}" for key, value in (defaults | arguments).items())
