"""Finds each tag of a config among the ports that the config names."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from serial.tools import list_ports

from backbench.common.errors import BackbenchError, InputError
from backbench.controller.config import TagSettings
from backbench.firmware_interface.fleet import Fleet
from backbench.firmware_interface.link import TagError, TagLink
from backbench.firmware_interface.messages import UNSET_TAG_ID, Identity
from backbench.firmware_interface.serial_port import open_tag


@dataclass(frozen=True)
class _Opened:
    port: str
    link: TagLink
    identity: Identity


@dataclass(frozen=True)
class UsbPort:
    device: str
    serial: str | None
    # The adapter's serial number, or for one without, its kind and the socket that it is in.
    mark: tuple[object, ...]


def unnamed_ports(tags: Sequence[TagSettings]) -> list[str]:
    return [
        f"tags.{index}: give tag {tag.label} a port, such as /dev/ttyUSB0 or COM3, or a usb_serial"
        for index, tag in enumerate(tags)
        if tag.port is None and tag.usb_serial is None
    ]


def usb_ports() -> list[UsbPort]:
    return [
        UsbPort(one.device, one.serial_number, (one.vid, one.pid, one.serial_number or one.location))
        for one in list_ports.comports()
        if one.vid is not None
    ]


class TagPorts:
    """Remembers the adapter behind each port, so that one that returns under another name is found again.

    No port is opened that the config does not lead to: it might be another instrument's.
    """

    def __init__(self) -> None:
        self._marks: dict[str, tuple[object, ...]] = {}

    def connect(self, tags: Sequence[TagSettings]) -> Fleet:
        """Open all ports at once. A tag is known by its handshake, whichever of the ports it is on."""
        adapters = usb_ports()
        opened: list[_Opened] = []

        def attempt(tag: TagSettings) -> BackbenchError | None:
            try:
                port = self._locate(tag, adapters)
                opened.append(_Opened(port, *open_tag(port, f"tag {tag.label} on {port}")))
            except BackbenchError as error:
                return error
            return None

        try:
            with ThreadPoolExecutor(len(tags), "tag") as pool:
                failures = [error for error in pool.map(attempt, tags) if error]
            opened.sort(key=lambda one: one.port)
            if messages := [*map(str, failures), *_mismatches(tags, opened)]:
                is_bad_input = any(isinstance(error, InputError) for error in failures)
                raise (InputError if is_bad_input else TagError)("\n".join(messages))
        except BaseException:
            for one in opened:
                with suppress(OSError):
                    one.link.close()
            raise
        by_id = {one.identity.tag_id: one for one in opened}
        ordered = [by_id[tag.id] for tag in tags]
        for tag, one in zip(tags, ordered, strict=True):
            one.link.name = f"tag {tag.label} on {one.port}"
        return Fleet([one.link for one in ordered], [one.identity for one in ordered], concurrent=True)

    def _locate(self, tag: TagSettings, adapters: list[UsbPort]) -> str:
        if tag.usb_serial is not None:
            # Windows reports serial numbers in capitals.
            found = [one.device for one in adapters if (one.serial or "").upper() == tag.usb_serial.upper()]
            if len(found) == 1:
                return found[0]
            if tag.port is None:
                raise TagError(f"tag {tag.label}: {_usb_advice(tag.usb_serial, found, adapters)}")
        port = tag.port or ""
        with suppress(OSError, ValueError, RuntimeError, StopIteration):
            names = (port, str(Path(port).resolve()))
            self._marks.setdefault(port, next(one.mark for one in adapters if one.device in names))
        moved = [one.device for one in adapters if one.mark == self._marks.get(port)]
        return moved[0] if len(moved) == 1 else port


def _usb_advice(serial: str, found: list[str], adapters: list[UsbPort]) -> str:
    if found:
        return f"{' and '.join(found)} share the USB serial number {serial!r}; give a port instead"
    present = ", ".join(f"{one.serial!r} on {one.device}" for one in adapters if one.serial) or "none"
    return f"no USB adapter has the serial number {serial!r}; plug it in (present: {present})"


def _mismatches(tags: Sequence[TagSettings], opened: list[_Opened]) -> list[str]:
    wanted, ids = [tag.id for tag in tags], [one.identity.tag_id for one in opened]
    missing = ", ".join(str(tag_id) for tag_id in wanted if tag_id not in ids)
    messages = []
    for index, (one, tag_id) in enumerate(zip(opened, ids, strict=True)):
        advice = f"run `backbench tag set-id {one.port} ID` (not found: {missing})"
        if tag_id == UNSET_TAG_ID:
            fault = "has no id yet"
        elif tag_id not in wanted:
            # A sweep asks for one tag alone, so this board may well be another of the same bench.
            fault = f"is tag {tag_id}, which was not asked for"
            advice = f"swap the USB cables or correct the config's ports. Only if its id is wrong, {advice}"
        elif tag_id in ids[:index]:
            fault = f"has the id {tag_id}, like the one on {opened[ids.index(tag_id)].port}"
        else:
            continue
        messages.append(f"the board on {one.port} {fault}; {advice}")
    return messages
