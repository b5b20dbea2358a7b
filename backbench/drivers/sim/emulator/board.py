"""The emulated radio: its devices and buffers."""

from __future__ import annotations

import errno
import time
import uuid
from collections import deque
from dataclasses import dataclass, field
from typing import Any
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from backbench.common.units import ComplexArray
from backbench.drivers.radio import MAX_BUFFER_BYTES, MIN_TX_GAIN_DB
from backbench.drivers.sim.emulator.air import Air
from backbench.drivers.sim.emulator.attributes import Core, Device, Transceiver, refusal
from backbench.drivers.sim.emulator.description import to_xml
from backbench.drivers.sim.emulator.signal_path import FILTER_MEMORY_SAMPLES, SignalPath
from backbench.drivers.sim.world import World

ROUND_ATTRIBUTE = "emulator_round"
_STATUS_REGISTER = 0x80000088
_OVERFLOW = 0x4
_STATUS_LAG_SAMPLES = 128  # at most: the FPGA hands its flags over on the clock of the sample interface


@dataclass
class Buffer:
    core: Core
    samples: int
    channels: list[int]  # I and Q count separately
    is_cyclic: bool
    blocks: deque[tuple[float, bytes]] = field(default_factory=deque)  # each with the time when it is full
    begun: bytearray = field(default_factory=bytearray)  # the block that is filling
    opened_s: float = field(default_factory=time.monotonic)
    next_sample_s: float = field(default_factory=time.monotonic)
    heard_last: ComplexArray | None = None  # what the receive filter still holds
    counts: ComplexArray | None = None

    @property
    def size_bytes(self) -> int:
        return 2 * self.samples * len(self.channels)

    @property
    def missing_samples(self) -> int:
        return self.samples - len(self.begun) // (2 * len(self.channels))


class EmulatedBoard:
    """Refusals are `OSError`s. Callers hold the bench's lock."""

    def __init__(self, description: Element, world: World) -> None:
        self._world = world
        self._buffers: dict[str, Buffer] = {}
        self._kernel_blocks = 4
        self.air = Air(world, self._signal, lambda: "frame" in self._sources())
        self.drops_samples = False
        self.xml = to_xml(_marked_as_emulated(description))
        named = {element.get("name", ""): element for element in description.iter("device")}
        self.chips = [
            Transceiver(named[name], self._retune) for name in sorted(named) if "ad9361-phy" in name
        ]
        cores = [
            Core(element, self.chips[name.endswith("-B")])
            for name, element in sorted(named.items(), key=lambda item: item[0].endswith("-B"))
            if name.startswith("cf-ad9361")
        ]
        self._dacs = [core for core in cores if "dds" in core.name]
        self._adc = next(core for core in cores if "dds" not in core.name)
        self._path = SignalPath(world, self.chips, self._dacs, self._adc)
        devices = [*map(Device, description.iter("device")), *self.chips, *cores]
        self._devices = {device.id: device for device in devices}

    def status(self) -> dict[str, Any]:
        """An oscillator leaks through any chain that is not fully attenuated, even without a signal."""
        gains_db, chains, sources = self._path.gains_db("TX"), self._path.chains, self._sources()
        is_lit = [chip.lo_hz(transmit=True) is not None for chip, _, _ in chains]
        has_tones = any(scale for _, number, dac in chains for scale, _, _ in dac.tones(number))
        is_attenuated = gains_db <= MIN_TX_GAIN_DB
        return {
            "rf_on": bool((is_lit & ~is_attenuated).any()),
            "muted": bool(is_attenuated.all()) and not (any(is_lit) or has_tones or "frame" in sources),
            "tx_gains_db": gains_db.tolist(),
            "tx_sources": sources,
            "calibrations": sum(chip.calibrations for chip in self.chips),
            "ignored_settings": sorted(set().union(*(one.ignored for one in self._devices.values()))),
        }

    def device(self, device_id: str) -> Device:
        if device_id not in self._devices:
            raise refusal(errno.ENODEV)
        return self._devices[device_id]

    def read(self, device: Device, place: str, name: str) -> str:
        if device is self._adc and name == "direct_reg_access" and self._is_overflowing():
            self.drops_samples = False
            device.registers[_STATUS_REGISTER] = _OVERFLOW
        return device.read(place, name)

    def write(self, device: Device, place: str, name: str, text: str) -> None:
        if name != "direct_reg_access":
            self._before_change(may_end_frame=place.startswith("OUTPUT"))
        if name == ROUND_ATTRIBUTE:
            if not text.isdecimal():
                raise refusal(errno.EINVAL)
            self.air.start_round(int(text))
        device.write(place, name, text)
        if device is self._adc and name == "direct_reg_access" and self._was_idle_just_now():
            device.registers[_STATUS_REGISTER] = _OVERFLOW
        self._world.sample_rate_hz = self.chips[0].rate_hz / self._adc.divider

    def set_kernel_blocks(self, device: Device, count: int) -> None:
        if device.id in self._buffers or count < 1:
            raise refusal(errno.EBUSY if count > 0 else errno.EINVAL)
        if device is self._adc:
            self._kernel_blocks = count

    def open(self, device: Device, samples: int, mask: int, is_cyclic: bool) -> Buffer:
        if device.id in self._buffers:
            raise refusal(errno.EBUSY)
        channels = [index for index in range(device.scan_channels) if mask >> index & 1]
        if not isinstance(device, Core) or len(channels) not in (2, 4, 8) or samples < 1:
            raise refusal(errno.EINVAL)
        buffer = Buffer(device, samples, channels, is_cyclic)
        if buffer.size_bytes % round(device.number("BUFFER", "length_align_bytes")):
            raise refusal(errno.EINVAL)
        if buffer.size_bytes > MAX_BUFFER_BYTES:
            raise refusal(errno.ENOMEM)
        if device is not self._adc:
            self._switch_source("buffer")
        else:
            device.registers[_STATUS_REGISTER] = _OVERFLOW  # Until now, nothing took its samples.
        self._buffers[device.id] = buffer
        return buffer

    def close(self, buffer: Buffer) -> None:
        if buffer.core is not self._adc:
            self._switch_source("tones")
        del self._buffers[buffer.core.id]

    def push(self, buffer: Buffer, data: bytes) -> None:
        if buffer.core is self._adc or len(data) != buffer.size_bytes:
            raise refusal(errno.EINVAL)
        if buffer.counts is not None:
            raise refusal(errno.EBUSY)
        if not buffer.is_cyclic:
            return  # It is played once, and is over before anyone listens.
        self._before_change()
        parts = np.zeros((buffer.samples, buffer.core.scan_channels), np.float32)
        parts[:, buffer.channels] = np.frombuffer(data, "<i2").reshape(buffer.samples, -1) >> 4
        buffer.counts = np.ascontiguousarray(parts.view(np.complex64).T)
        self.air.restart_frame()

    def pull(self, buffer: Buffer) -> tuple[float, bytes]:
        """Return the oldest block, and the time when it is full."""
        if buffer.core is not self._adc:
            raise refusal(errno.EINVAL)
        if not buffer.blocks:
            self._fill(buffer, buffer.missing_samples)
        if len(buffer.blocks) == self._kernel_blocks:
            buffer.next_sample_s = max(buffer.next_sample_s, time.monotonic())
        return buffer.blocks.popleft()

    def fill_begun_blocks(self) -> None:
        """Blocks fill from the moment that a buffer opens. When all are full, new samples are lost."""
        buffer, now_s = self._buffers.get(self._adc.id), time.monotonic()
        if buffer and buffer.heard_last is None:
            self._fill(buffer, buffer.samples)  # ahead of time, while the client waits for it
        while buffer and len(buffer.blocks) < self._kernel_blocks:
            due = int((now_s - buffer.next_sample_s) * self._world.sample_rate_hz)
            if due < 1:
                # Computing takes none of the board's time, or a busy host would fall ever further behind.
                buffer.next_sample_s = max(buffer.next_sample_s, time.monotonic())
                return
            self._fill(buffer, min(due, buffer.missing_samples))

    def _before_change(self, *, may_end_frame: bool = True) -> None:
        asked_s = time.monotonic()
        if not self.air.is_changing:
            self.fill_begun_blocks()
            self.air.before_change(asked_s, may_end_frame=may_end_frame)

    def _switch_source(self, source: str) -> None:
        self._before_change()
        for dac in self._dacs:
            dac.source = source

    def _is_overflowing(self) -> bool:
        buffer = self._buffers.get(self._adc.id)
        if buffer is None or self.drops_samples:
            return True
        room = (self._kernel_blocks - len(buffer.blocks) - 1) * buffer.samples + buffer.missing_samples
        return time.monotonic() > buffer.next_sample_s + room / self._world.sample_rate_hz

    def _was_idle_just_now(self) -> bool:
        buffer, lag_s = self._buffers.get(self._adc.id), _STATUS_LAG_SAMPLES / self._world.sample_rate_hz
        return buffer is None or time.monotonic() < buffer.opened_s + lag_s

    def _fill(self, buffer: Buffer, samples: int) -> None:
        starts_s = buffer.next_sample_s
        buffer.next_sample_s += samples / self._world.sample_rate_hz
        if buffer.heard_last is None:
            received = self.air.listen(samples + FILTER_MEMORY_SAMPLES, buffer.next_sample_s, starts_s)
        else:
            received = np.hstack(
                [buffer.heard_last, self.air.listen(samples, buffer.next_sample_s, starts_s)]
            )
        buffer.heard_last = received[:, -FILTER_MEMORY_SAMPLES:].copy()
        counts = np.zeros((samples, buffer.core.scan_channels // 2), np.complex64)
        counts[:, : len(received)] = self._path.from_air(received).T
        if self.drops_samples:
            counts[samples // 3 :] = np.roll(counts[samples // 3 :], -1000, axis=0)
        buffer.begun += counts.view(np.float32).astype("<i2")[:, buffer.channels].tobytes()
        if not buffer.missing_samples:
            buffer.blocks.append((buffer.next_sample_s, bytes(buffer.begun)))
            buffer.begun.clear()

    def _signal(self) -> ComplexArray | None:
        buffer = self._buffers.get(self._dacs[0].id)
        return self._path.to_air(buffer.counts if buffer else None, self._sources())

    def _sources(self) -> list[str]:
        return [self._source(index) for index in range(len(self._path.chains))]

    def _source(self, index: int) -> str:
        """A chain that the buffer leaves out gets the tone generators."""
        (chip, _, dac), buffer = self._path.chains[index], self._buffers.get(self._dacs[0].id)
        if chip.is_testing:
            return "test"
        if dac.source != "buffer" or buffer is None:
            return dac.source
        if 2 * index not in buffer.channels:
            return "tones"
        return "zeros" if buffer.counts is None else "frame"

    def _retune(self) -> None:
        self._path.retune()


def _marked_as_emulated(context: Element) -> Element:
    """A real board's description loses its addresses and its serial number."""
    context.set("description", "backbench emulator")
    for attribute in context.findall("context-attribute"):
        if attribute.get("name") in ("uri", "ip,ip-addr"):
            context.remove(attribute)
        elif attribute.get("name") == "hw_serial":
            attribute.set("value", uuid.uuid4().hex)
    SubElement(context, "context-attribute", name="emulated", value="true")
    for chip in context.findall("device[@name='ad9361-phy']"):
        SubElement(chip, "debug-attribute", name=ROUND_ATTRIBUTE, value="0")
    return context
