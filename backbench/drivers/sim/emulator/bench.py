"""The running emulator: one world, its radio and its tags, behind one lock."""

from __future__ import annotations

import json
import math
import os
import select
import tempfile
import threading
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Self
from xml.etree.ElementTree import Element

from backbench.common.errors import InputError
from backbench.drivers.radio import IIO_BOARDS
from backbench.drivers.scene import Scene
from backbench.drivers.sim.emulator.board import EmulatedBoard
from backbench.drivers.sim.emulator.description import describe
from backbench.drivers.sim.emulator.faults import Fault, FaultQueue
from backbench.drivers.sim.emulator.iiod import IiodServer
from backbench.drivers.sim.emulator.tag_port import TagPort
from backbench.drivers.sim.world import World

_POLL_S = 0.02
_OUTAGE_S = 1.0


class Emulator:
    """Serves from its creation until `close`. `description` stands in for that of the scene's board."""

    def __init__(self, scene: Scene, description: Element | None = None) -> None:
        if os.name != "posix":
            raise InputError("the emulator needs pseudo-terminals; on Windows, run it under WSL, or use sim")
        if scene.radio.board == "virtual":
            raise InputError(
                "radio.board: virtual exists only in the simulator; name a real board to emulate"
            )
        if scene.radio.board not in IIO_BOARDS:
            raise InputError(
                f"radio.board: the emulator speaks IIO, and {scene.radio.board} does not; use --backend sim"
            )
        self.world = World(scene)
        self.board = EmulatedBoard(
            describe(scene.radio.board) if description is None else description, self.world
        )
        self._lock = threading.RLock()
        self._faults = FaultQueue(self._strike)
        with ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="backbench-emulator-")))
            self._tags: list[TagPort] = []
            for index, tag in enumerate(scene.tags):
                self._tags.append(TagPort(self.world, index, folder / f"tag-{tag.tag_id}"))
                stack.callback(self._tags[-1].close)
            self._server = stack.enter_context(IiodServer(self.board, self._lock, self._count, self._control))
            for job in (lambda: self._server.serve_forever(_POLL_S), self._serve_tags):
                thread = threading.Thread(target=job, name="emulator", daemon=True)
                thread.start()
                stack.callback(thread.join)
            stack.callback(self._stop_serving)
            self.close = stack.pop_all().close
        self.uri = self._server.uri
        self.ports = [str(tag.link) for tag in self._tags]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def status(self) -> dict[str, Any]:
        with self._lock:
            self.board.fill_begun_blocks()
            return self.board.status() | {
                **self.board.air.read_meter(),
                "round": self.world.round_index if self.world.round_index >= 0 else None,
                "connections": len(self._server.clients),
                "faults_struck": self._faults.struck,
                "faults_waiting": len(self._faults),
            }

    def inject(self, text: str) -> None:
        """Take a fault as `--fault` spells it."""
        fault, ids = Fault.parse(text), [tag.tag_id for tag in self._tags]
        if fault.tag not in (None, *ids):
            raise InputError(f"--fault {text}: no tag has this id; use one of {', '.join(map(str, ids))}")
        with self._lock:
            if fault.round is not None and not self._server.clients:
                # It is meant for the next run, so the round at which the last one ended must not count.
                self.world.round_index = -1
            self._faults.add(fault)

    def _stop_serving(self) -> None:
        self._server.is_stopping.set()
        self._server.shutdown()
        with self._lock:
            self._server.drop_link(math.inf)

    def _control(self, fault: str) -> str:
        try:
            if fault:
                self.inject(fault)
        except InputError as error:
            return json.dumps({"error": str(error)})
        return json.dumps(self.status())

    def _count(self, tag_id: int | None = None) -> None:
        self._faults.count_request(tag_id, self.world.round_index, self._is_frame_on_air)

    def _is_frame_on_air(self) -> bool:
        status = self.board.status()
        return bool(status["rf_on"] and "frame" in status["tx_sources"])

    def _strike(self, fault: Fault) -> None:
        def seconds(usual_s: float) -> float:
            return usual_s if fault.seconds is None else fault.seconds

        if fault.kind == "radio-timeout":
            self._server.next_reply_delay_s = seconds(self.world.scene.radio.timeout_s + _OUTAGE_S)
        elif fault.kind == "radio-drop":
            self._server.drop_link(seconds(_OUTAGE_S))
        elif fault.kind == "radio-overflow":
            self.board.drops_samples = True
        for tag in self._tags:
            if fault.is_for_radio or fault.tag not in (None, tag.tag_id):
                continue
            if fault.kind == "tag-reset":
                tag.reset()
            elif fault.kind == "tag-unplug":
                tag.unplug(seconds(_OUTAGE_S))
            else:
                tag.add_noise(fault.kind, fault.rate, seconds(math.inf))

    def _serve_tags(self) -> None:
        while not self._server.is_stopping.is_set():
            plugged = {descriptor: tag for tag in self._tags if (descriptor := tag.descriptor) is not None}
            ready: list[int] = []
            with suppress(OSError):  # Another thread may unplug a tag meanwhile.
                ready = select.select(list(plugged), [], [], _POLL_S)[0]
            with self._lock:
                for tag in self._tags:
                    tag.tend()
                for tag in (plugged[descriptor] for descriptor in ready):
                    if request := tag.read_request():
                        self.board.fill_begun_blocks()
                        self.board.air.catch_up()
                        self._count(tag.tag_id)
                        tag.answer(request)
