"""Faults that the emulator injects on request, and when they strike."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, Self, get_args

from pydantic import Field, model_validator

from backbench.common.errors import InputError
from backbench.common.schema import SettingError, Settings, suggest
from backbench.common.yaml_file import Document

Kind = Literal[
    "serial-corrupt",
    "serial-drop",
    "serial-duplicate",
    "tag-reset",
    "tag-unplug",
    "radio-timeout",
    "radio-drop",
    "radio-overflow",
]


class Fault(Settings):
    """docs/reference/emulator.md explains the kinds and keys."""

    kind: Kind
    tag: int | None = None
    round: int | None = Field(default=None, ge=0)
    on_air: bool = False
    after: int = Field(default=0, ge=0)
    seconds: float | None = Field(default=None, ge=0, le=1e6)
    rate: float = Field(default=0.002, ge=0, le=1)

    @model_validator(mode="after")
    def _check_tag(self) -> Self:
        if self.tag is not None and self.is_for_radio:
            raise SettingError(("tag",), f"{self.kind} is not a fault of a tag")
        return self

    @property
    def is_for_radio(self) -> bool:
        return self.kind.startswith("radio")

    @classmethod
    def parse(cls, text: str) -> Fault:
        """Read `KIND[,KEY=VALUE...]`. A key alone is true."""
        kind, *pairs = (part.strip() for part in text.split(","))
        if kind not in get_args(Kind):
            raise InputError(f"--fault {text}: no such fault; {suggest(kind, get_args(Kind))}")
        keys = {
            key.strip(): value.strip() or True for key, _, value in (pair.partition("=") for pair in pairs)
        }
        return Document(f"--fault {text}", keys | {"kind": kind}, {}).validate(cls)


@dataclass
class _Waiting:
    fault: Fault
    requests_left: int


class FaultQueue:
    """A fault strikes at a request to its device, once its round, `on_air` and `after` allow."""

    def __init__(self, strike: Callable[[Fault], None]) -> None:
        self.struck = 0
        self._strike = strike
        self._waiting: list[_Waiting] = []

    def __len__(self) -> int:
        return len(self._waiting)

    def add(self, fault: Fault) -> None:
        if fault.round is None and not fault.on_air and not fault.after:
            self._release(fault)
        else:
            self._waiting.append(_Waiting(fault, fault.after))

    def count_request(self, tag_id: int | None, round_index: int, is_on_air: Callable[[], bool]) -> None:
        """`tag_id` is None for a request to the radio."""
        for waiting in list(self._waiting):
            fault = waiting.fault
            is_its_device = fault.is_for_radio == (tag_id is None) and fault.tag in (None, tag_id)
            is_its_round = fault.round is None or fault.round <= round_index
            if is_its_device and is_its_round and (not fault.on_air or is_on_air()):
                waiting.requests_left -= 1
                if waiting.requests_left < 0:
                    self._waiting.remove(waiting)
                    self._release(fault)

    def _release(self, fault: Fault) -> None:
        self.struck += 1
        self._strike(fault)
