"""Opens a bench. No other module of the controller may import the simulator."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, Literal

from backbench.controller.bench.devices import Bench
from backbench.controller.bench.hardware.radios import USRP_BOARD
from backbench.controller.bench.hardware.session import open_hardware, open_radio_alone, reserve
from backbench.controller.bench.hardware.signals import interruptible
from backbench.controller.config import Config
from backbench.drivers.power_meter import PowerMeter
from backbench.drivers.radio import Radio
from backbench.drivers.scene import Scene
from backbench.drivers.sim.burst_radio import SimBurstRadio
from backbench.drivers.sim.cabling import SimMeter, cable_tag, loop_back
from backbench.drivers.sim.channels import Channels, Room
from backbench.drivers.sim.emulator.bench import Emulator
from backbench.drivers.sim.emulator.client import ask
from backbench.drivers.sim.radio import SimRadio
from backbench.drivers.sim.serial_line import SimLine
from backbench.drivers.sim.world import World
from backbench.firmware_interface.fleet import Fleet
from backbench.firmware_interface.link import TagLink

Backend = Literal["sim", "hardware"]


def open_bench(config: Config, backend: Backend) -> AbstractContextManager[Bench]:
    """Connect to the radio and the tags. Leaving the block mutes the radio first, whatever the reason."""
    return open_hardware(config) if backend == "hardware" else open_simulated(config, World(config.scene()))


def reserve_bench(config: Config, backend: Backend) -> AbstractContextManager[object]:
    """Keep other processes off the bench, and signals under control, between several `open_bench` blocks."""
    return reserve(config) if backend == "hardware" else interruptible()


@contextmanager
def open_simulated(config: Config, world: World) -> Iterator[Bench]:
    def catch_up(time_s: float) -> None:
        world.advance(max(time_s - world.now_s, 0.0))

    links = [TagLink(SimLine(world, index), f"tag {tag.label}") for index, tag in enumerate(config.tags)]
    with ExitStack() as stack:
        fleet = Fleet(links, [link.hello() for link in links], concurrent=False)
        stack.callback(fleet.close)
        radio = SimBurstRadio(world) if config.radio.board == USRP_BOARD else SimRadio(world)
        stack.callback(radio.close)
        yield Bench(radio, fleet, world.advance, lambda: world.now_s, world.start_round, catch_up)


@contextmanager
def open_cabled_tag(
    config: Config, backend: Backend, loss_db: float | None, meter_offset_db: float
) -> Iterator[tuple[Bench, PowerMeter | None]]:
    """Open a bench whose only tag is on a cable. The simulator lays that cable, and brings a meter."""
    if backend == "hardware":
        with open_hardware(config) as bench:
            yield bench, None
        return
    world, meter = cable_tag(config.scene(), loss_db, meter_offset_db)
    with interruptible(), open_simulated(config, world) as bench:
        yield bench, meter


@contextmanager
def open_cabled_radio(
    config: Config, backend: Backend, tx_chain: int, rx_chain: int | None, loss_db: float
) -> Iterator[tuple[Radio, PowerMeter | None]]:
    """Open the radio without its tags. The simulator cables a transmit port to a meter or a receive port."""
    if backend == "hardware":
        with open_radio_alone(config.radio) as radio:
            yield radio, None
        return
    world = World(config.scene())
    if rx_chain is not None:
        loop_back(world, rx_chain, loss_db)
    with open_simulated(config, world) as bench:
        yield bench.radio, SimMeter(world, tx_chain, loss_db)


@contextmanager
def open_emulator(config: Config) -> Iterator[tuple[Emulator, Config]]:
    """Serve the config's simulated bench as devices. The config that comes with it leads to them."""
    with Emulator(config.scene()) as emulator:
        radio = config.radio.model_copy(update={"uri": emulator.uri, "calibration_file": None})
        tags = tuple(
            tag.model_copy(update={"port": port, "usb_serial": None})
            for tag, port in zip(config.tags, emulator.ports, strict=True)
        )
        yield emulator, config.model_copy(update={"radio": radio, "tags": tags})


def ask_emulator(config: Config, fault: str = "") -> dict[str, Any]:
    """Return the status of the running emulator that wrote this config, after injecting any fault."""
    return ask(config.radio.uri, fault)


def true_channels(scene: Scene) -> Channels:
    """Return the simulated room as round 0 finds it, for studies on the model alone. Never for the loop."""
    return Room(scene).at(0.0)
