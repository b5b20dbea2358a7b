"""What a user does by hand for a calibration, done to the simulated bench: cables and a power meter."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from backbench.common.units import FloatArray, from_db, from_dbm
from backbench.drivers.scene import Scene
from backbench.drivers.sim.channels import Channels, Room
from backbench.drivers.sim.world import World

SPLITTER_LOSS_DB = 6.0
_METER_NOISE_DBM = -65.0
_METER_SCATTER_DB = 0.01
_METER_READING_S = 0.05


class SimMeter:
    """A power sensor that hangs on one transmit port, behind a loss."""

    name = "simulated power meter"

    def __init__(self, world: World, tx_chain: int, loss_db: float) -> None:
        self._world = world
        self._tx_chain = tx_chain
        self._loss_db = loss_db

    def read_w(self) -> float:
        world = self._world
        world.advance(_METER_READING_S)
        gain = from_db(world.rng.normal(-self._loss_db, _METER_SCATTER_DB))
        return world.sent_w(self._tx_chain) * gain + world.rng.normal(0, from_dbm(_METER_NOISE_DBM))


def cable_tag(scene: Scene, loss_db: float | None, meter_offset_db: float) -> tuple[World, SimMeter]:
    """Cable the scene's only tag, unless it has a cable of its own, and put a meter beside it."""
    (tag,) = scene.tags
    loss_db = next(one for one in (tag.board.cable_loss_db, loss_db, SPLITTER_LOSS_DB) if one is not None)
    board = tag.board.model_copy(update={"cable_loss_db": loss_db})
    world = World(replace(scene, tags=(replace(tag, board=board),)))
    return world, SimMeter(world, 0, loss_db + meter_offset_db)


class _LoopedRoom(Room):
    def __init__(self, scene: Scene, rx_chain: int, loss_db: float) -> None:
        super().__init__(scene)
        self._loop = np.zeros((scene.radio.rx_antennas, scene.radio.tx_antennas), complex)
        self._loop[rx_chain, 0] = np.sqrt(from_db(-loss_db))

    def at(self, time_s: float | FloatArray) -> Channels:
        return replace(super().at(time_s), leakage=self._loop)


def loop_back(world: World, rx_chain: int, loss_db: float) -> None:
    """Cable the first transmit port to a receive port, in place of all antennas."""
    world.room = _LoopedRoom(world.scene, rx_chain, loss_db)
