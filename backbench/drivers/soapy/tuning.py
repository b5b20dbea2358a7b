"""Tunes a USRP and reads it back. UHD takes the nearest setting that it has, so each one is checked."""

from __future__ import annotations

from typing import Any

from backbench.drivers.radio import MIN_TX_GAIN_DB, RadioError, RadioSettings
from backbench.drivers.soapy.device import DIRECTION_NAMES, Device
from backbench.drivers.soapy.library import RX, TX, take_text, version

_PORTS = {TX: "TX/RX", RX: "RX2"}
_BANDWIDTH_RANGE_HZ = (200e3, 40e6)
_RATE_TOLERANCE = 1e-6
_FREQUENCY_TOLERANCE_HZ = 10.0
# Any difference between the two directions turns the phase of every echo.
_MOST_DIFFERENCE_HZ = 0.05


def channel_count(settings: RadioSettings) -> int:
    """A B210 cannot stream two channels one way and one the other."""
    return max(settings.tx_antennas, settings.rx_antennas)


def check_model(device: Device, settings: RadioSettings) -> None:
    for direction, name in DIRECTION_NAMES.items():
        if (count := len(device.channels(direction))) < channel_count(settings):
            raise RadioError(f"it has {count} {name} channel; lower radio.tx_antennas and radio.rx_antennas")
    low_db, high_db = device.gain_range_db(TX)
    if high_db - low_db < -MIN_TX_GAIN_DB:
        raise RadioError(f"its transmit gain spans {high_db - low_db:g} dB, so it is not of the B200 series")


def set_rates(device: Device, settings: RadioSettings) -> None:
    for direction, channel in _chains(settings):
        device.call("setSampleRate", direction, channel, settings.sample_rate_hz)


def tune(device: Device, settings: RadioSettings) -> None:
    """Call this once the streams exist: setting up two channels changes the radio's master clock."""
    low_hz, high_hz = _BANDWIDTH_RANGE_HZ
    for direction, channel in _chains(settings):
        device.call("setAntenna", direction, channel, _PORTS[direction].encode())
        device.call("setFrequency", direction, channel, settings.frequency_hz, None)
        device.call("setBandwidth", direction, channel, min(max(settings.sample_rate_hz, low_hz), high_hz))
        if direction == RX:
            if device.call("hasGainMode", RX, channel):
                device.call("setGainMode", RX, channel, False)
            device.set_gain_db(RX, channel, device.gain_range_db(RX, channel)[0])
    _check_tuning([_read_chain(device, *chain) for chain in _chains(settings)], settings)


def read_back(device: Device, settings: RadioSettings) -> dict[str, Any]:
    tx_chains, rx_chains = (
        [_read_chain(device, direction, channel) for channel in device.channels(direction)]
        for direction in (TX, RX)
    )
    model = take_text(device.call("getHardwareKey"))
    return {
        "context": device.info | {"hw_model": model, "soapysdr": version()},
        "emulated": device.info.get("emulated") == "true",
        "frequency_hz": tx_chains[0]["frequency_hz"],
        "sample_rate_hz": tx_chains[0]["sample_rate_hz"],
        "rx_gain_db": rx_chains[0]["gain_db"],
        "tx_chains": tx_chains,
        "rx_chains": rx_chains,
    }


def _chains(settings: RadioSettings) -> list[tuple[int, int]]:
    return [(direction, channel) for direction in (RX, TX) for channel in range(channel_count(settings))]


def _read_chain(device: Device, direction: int, channel: int) -> dict[str, Any]:
    return {
        "port": take_text(device.call("getAntenna", direction, channel)),
        "frequency_hz": device.call("getFrequency", direction, channel),
        "sample_rate_hz": device.call("getSampleRate", direction, channel),
        "bandwidth_hz": device.call("getBandwidth", direction, channel),
        "gain_db": device.call("getGain", direction, channel),
    }


def _check_tuning(chains: list[dict[str, Any]], settings: RadioSettings) -> None:
    for chain in chains:
        if not abs(chain["sample_rate_hz"] / settings.sample_rate_hz - 1) <= _RATE_TOLERANCE:
            raise RadioError(
                f"it runs at {chain['sample_rate_hz']:.0f} S/s, not {settings.sample_rate_hz}; change "
                "radio.sample_rate_hz, or take any master_clock_rate out of radio.uri"
            )
        if not abs(chain["frequency_hz"] - settings.frequency_hz) <= _FREQUENCY_TOLERANCE_HZ:
            raise RadioError(f"it tunes to {chain['frequency_hz']:.0f} Hz; change radio.frequency_hz")
    frequencies_hz = [chain["frequency_hz"] for chain in chains]
    if (apart_hz := max(frequencies_hz) - min(frequencies_hz)) > _MOST_DIFFERENCE_HZ:
        raise RadioError(f"its chains tune {apart_hz:.2g} Hz apart; change radio.frequency_hz a little")
