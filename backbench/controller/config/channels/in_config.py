"""`sim.channels_file`: its content takes its place in the config, which then stands alone."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from pathlib import Path

from backbench.common.errors import InputError
from backbench.common.yaml_file import Document
from backbench.controller.config.keys import Config
from backbench.drivers.measured_channels import ChannelOptions, MeasuredChannels

CHANNELS_KEY = ("sim", "channels_file")


def with_channels(config: Config, document: Document, locate: Callable[[str], Path]) -> Config:
    """Read the file that the config names, if any, and check that its channels cover the bench."""
    sim = config.sim
    if sim.channels_file is not None:
        from backbench.controller.config.channels.found import Request
        from backbench.controller.config.channels.reading import read_channels

        path = locate(sim.channels_file)
        request = Request(
            path, sim.channels_options, config.radio.frequency_hz, len(config.tags), in_config=True
        )
        try:
            channels = read_channels(request)
        except InputError as error:
            raise document.error(CHANNELS_KEY, str(error)) from None
        changes = {"channels": channels, "channels_file": None, "channels_options": ChannelOptions()}
        config = config.model_copy(update={"sim": sim.model_copy(update=changes)})
    if config.sim.channels:
        _check_sizes(config, config.sim.channels, document)
    return config


def assumptions(config: Config) -> Iterator[str]:
    """Say how a bench stands on its measured channels."""
    if not (channels := config.sim.channels):
        return
    radio, tags = config.radio, channels.tags[: len(config.tags)]
    yield (
        f"{channels.source}: the bench has its tags {', '.join(tags)}, the first {radio.tx_antennas} of its "
        f"{channels.tx_antennas} transmit antennas and {radio.rx_antennas} of {channels.rx_antennas} "
        "receive antennas; these channels hold still"
    )
    yield from (f"assumed: {one}" for one in channels.assumed)


def _check_sizes(config: Config, channels: MeasuredChannels, document: Document) -> None:
    sizes = {
        "tags": (len(config.tags), len(channels.tags)),
        "radio.tx_antennas": (config.radio.tx_antennas, channels.tx_antennas),
        "radio.rx_antennas": (config.radio.rx_antennas, channels.rx_antennas),
    }
    if remedies := [f"--set {key}={found}" for key, (needed, found) in sizes.items() if needed > found]:
        raise document.error(
            CHANNELS_KEY,
            f"{channels.source} has fewer tags or antennas than this bench; add {' '.join(remedies)}",
        )
