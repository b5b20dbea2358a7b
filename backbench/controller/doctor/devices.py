"""The checks that send no frame: libraries, the radio, ports and handshakes."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator
from contextlib import closing
from importlib import metadata

import numpy as np

from backbench.common.errors import BackbenchError, BenchError, InputError
from backbench.controller.air.finder import is_clipped
from backbench.controller.bench.hardware.radios import USRP_BOARD, load_libraries
from backbench.controller.bench.hardware.session import open_radio_alone, radio_faults
from backbench.controller.bench.hardware.tags import TagPorts, unnamed_ports, usb_ports
from backbench.controller.config import Config, TagSettings
from backbench.controller.config.keys import CAPTURED_FRAMES
from backbench.controller.config.levels import as_measured
from backbench.controller.doctor.finding import Finding, failures
from backbench.drivers.ad9361.library import load_iio
from backbench.drivers.radio import Radio
from backbench.drivers.soapy import library as soapy
from backbench.firmware_interface.messages import Identity

_LINE_PROBES = 10
_PLUTO_USB_ID = (0x0456, 0xB673)


def check_libraries(board: str | None, uri: str | None = None) -> Iterator[Finding]:
    try:
        load_libraries(board or "", uri)
    except BenchError as error:
        yield from failures("libraries", error)
        return
    if board == USRP_BOARD:
        yield Finding(
            "ok", "libraries", f"SoapySDR {soapy.version()}, pyserial {metadata.version('pyserial')}"
        )
        return
    versions = (f"{name} {metadata.version(name)}" for name in ("pylibiio", "pyadi-iio", "pyserial"))
    yield Finding("ok", "libraries", ", ".join(["libiio {}.{}".format(*load_iio().version), *versions]))


def list_adapters() -> Iterator[Finding]:
    """No port is opened: without a config, any of them might be another instrument's."""
    found = usb_ports()
    for port in found:
        name = f"{port.device}, usb_serial {port.serial}" if port.serial else port.device
        if port.mark[:2] == _PLUTO_USB_ID:
            yield Finding("note", "ports", f"{port.device} is a Pluto's console; give it to no tag")
        elif os.name == "posix" and not os.access(port.device, os.R_OK | os.W_OK):
            advice = "join its group (`sudo usermod -aG dialout $USER` on Debian), then log in again"
            yield Finding("note", "ports", f"{name}: no permission to open it; {advice}")
        else:
            yield Finding("ok", "ports", name)
    if not found:
        yield Finding("note", "ports", "no USB serial adapter is plugged in")
    yield Finding("note", "bench", "to check a radio and its tags, run `backbench doctor CONFIG`")


def check_radio(config: Config) -> Iterator[Finding]:
    settings = config.radio
    if faults := radio_faults(settings):
        yield from (Finding("FAIL", "radio", fault) for fault in faults)
        return
    try:
        with open_radio_alone(settings) as radio:
            found = radio.read_back()
            model = found["context"].get("hw_model", settings.board)
            yield Finding("ok", "radio", f"{model} at {settings.uri}")
            if found["emulated"]:
                yield Finding("note", "radio", "it is emulated, so this says nothing about a real bench")
            tuning = f"{found['frequency_hz'] / 1e6:.6g} MHz and {found['sample_rate_hz'] / 1e3:.6g} kS/s"
            yield Finding(
                "ok", "channels", f"{len(found['tx_chains'])}x{len(found['rx_chains'])}, at {tuning}"
            )
            yield _check_capture(radio, config)
    except BenchError as error:
        yield from failures("radio", error)


def _check_capture(radio: Radio, config: Config) -> Finding:
    """The receiver is at its lowest gain, and nothing is sent."""
    duration_s, start_s = CAPTURED_FRAMES * config.air.frame_s, time.monotonic()
    capture = radio.capture(round(duration_s * config.radio.sample_rate_hz))
    if capture.overflowed:
        advice = "lower radio.sample_rate_hz" + (
            ", use a USB 3 port, or close other programs"
            if config.radio.board == USRP_BOARD
            else "; if even 600000 fails, its FPGA design may raise the flag falsely: "
            "set radio.use_overflow_flags to false"
        )
        return Finding("FAIL", "capture", f"the radio says that it dropped samples; {advice}")
    if is_clipped(capture.counts):
        advice = "switch off the strong transmitter nearby, or add attenuation"
        return Finding("FAIL", "capture", f"the receiver clips while nothing is sent; {advice}")
    took = f"{duration_s:g} s of samples took {time.monotonic() - start_s:.2f} s"
    return Finding("ok", "capture", f"{took}, and peaked at {np.abs(capture.counts).max():.0f} counts")


def check_tags(config: Config) -> Iterator[Finding]:
    yield from (Finding("FAIL", "tags", fault) for fault in unnamed_ports(config.tags))
    named = [tag for tag in config.tags if tag.port or tag.usb_serial]
    if not named:
        return
    try:
        with closing(TagPorts().connect(named)) as fleet:
            for _ in range(_LINE_PROBES):
                fleet.states()
            for tag, link, board in zip(named, fleet.links, fleet.identities, strict=True):
                version = ".".join(map(str, board.firmware_version))
                front_end = f"{board.front_end} front end, {len(board.rc_levels)} RC levels"
                front_end += ", measured" if tag.levels else ""
                yield Finding("ok", "tags", f"{link.name}: firmware {version}, {front_end}")
                if link.retries:
                    count = f"{link.retries} repeats in {_LINE_PROBES} requests"
                    yield Finding("note", "tags", f"{link.name}: {count}; try another cable or hub")
                yield from _check_board(tag, board)
    except BackbenchError as error:
        yield from failures("tags", error)


def _check_board(tag: TagSettings, board: Identity) -> Iterator[Finding]:
    try:
        as_measured(board, tag)
    except InputError as error:
        yield from failures("tags", error)
