"""The `vary` and `set` blocks of a study, as changes to dotted keys."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

from pydantic import Field, model_validator

from backbench.common.quantities import read_quantity
from backbench.common.schema import KeyPath, SettingError, Settings
from backbench.common.yaml_file import Document
from backbench.controller.sweep.records import Label

MAX_VALUES = 100_000
_LINK = "+"


@dataclass(frozen=True)
class Change:
    key: str
    value: Any
    place: str


@dataclass(frozen=True)
class Axis:
    name: str
    steps: list[tuple[Label, list[Change]]]

    @property
    def keys(self) -> dict[str, str]:
        """Return each key that the axis changes, and a place where it does."""
        return {change.key: change.place for _, changes in reversed(self.steps) for change in changes}


class _Range(Settings):
    start: float = Field(alias="from")
    to: float
    step: float | None = None
    count: int | None = Field(default=None, ge=2, le=MAX_VALUES)
    log: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.step is None) == (self.count is None) or (self.log and self.count is None):
            raise ValueError("a range takes from, to, and either step or count; `log: true` needs count")
        if self.log and min(self.start, self.to) <= 0:
            raise SettingError(("log",), "both ends must be above 0")
        if self.step is not None and not (self.step and 0 <= (self.to - self.start) / self.step < MAX_VALUES):
            raise SettingError(("step",), f"must lead from one end to the other in under {MAX_VALUES} steps")
        return self

    def values(self) -> Iterator[float | int]:
        span = math.log(self.to) - math.log(self.start) if self.log else self.to - self.start
        step = self.step or span / ((self.count or 2) - 1)
        for index in range(self.count or math.floor(span / step + 1e-9) + 1):
            value = self.start * math.exp(index * step) if self.log else self.start + index * step
            # Rounding makes 0.1 + 0.2 the 0.3 that a user would type, and -0.3 + 3 * 0.1 zero.
            value = float(f"{value:.12g}") if self.log or abs(value) > abs(step) * 1e-9 else 0.0
            yield int(value) if value.is_integer() and abs(value) < 2**53 else value


def subdocument(document: Document, key: KeyPath, data: Any) -> Document:
    """Return a block as a document of its own, whose errors still name the file's lines."""
    places = {other[len(key) :]: at for other, at in document.places.items() if other[: len(key)] == key}
    return Document(place_of(document, key), data, places)


def place_of(document: Document, key: KeyPath) -> str:
    known = (key[:length] for length in range(len(key), 0, -1) if key[:length] in document.places)
    return document.places.get(next(known, ()), document.name)


def read_changes(document: Document, key: KeyPath, dotted_key: str, value: Any) -> Iterator[Change]:
    """A block changes the keys that it names and keeps the others. A curve that names its model is whole."""
    dotted_key = dotted_key.replace("[", ".").replace("]", "")
    is_curve = dotted_key.endswith("harvester") and isinstance(value, dict) and "model" in value
    if isinstance(value, dict) and not is_curve:
        for name, below in value.items():
            yield from read_changes(document, (*key, name), f"{dotted_key}.{name}".lstrip("."), below)
    else:
        yield Change(dotted_key, as_typed(document, key, dotted_key, value), place_of(document, key))


def as_typed(document: Document, key: KeyPath, name: str, value: Any) -> Any:
    """Put back the spelling of text that looks like a number, such as the serial number 0001."""
    if isinstance(value, dict):
        return {below: as_typed(document, (*key, below), below, item) for below, item in value.items()}
    if isinstance(value, list):
        return [as_typed(document, (*key, index), "", item) for index, item in enumerate(value)]
    is_text = value is not None and name.rpartition(".")[2] in ("name", "port", "usb_serial")
    return document.spellings.get(key, value) if is_text else value


def read_axis(document: Document, key: KeyPath, values: Any) -> Axis:
    name = str(key[-1])
    if not name[:1].isalpha() or not name.isprintable():
        raise document.error(
            key[:-1], f"{name[:60]!r} must be a config key, or a name that starts with a letter"
        )
    linked = [part.strip() for part in name.split(_LINK)]
    if isinstance(values, dict) and not values.keys().isdisjoint({"from", "to"}):
        values = _in_units(document, key, linked, values)
        values = list(subdocument(document, key, values).validate(_Range).values())
    if isinstance(values, list) and values:
        if not all(linked):
            raise document.error(key, f"needs a config key, or several joined by {_LINK}")
        steps = [
            (
                _label(value, linked[0]),
                [c for one in linked for c in read_changes(document, (*key, index), one, value)],
            )
            for index, value in enumerate(values)
        ]
    elif isinstance(values, dict) and values and all(isinstance(v, dict | None) for v in values.values()):
        steps = [
            (_label(case), list(read_changes(document, (*key, case), "", changes or {})))
            for case, changes in values.items()
        ]
    else:
        raise document.error(
            key,
            "needs a list such as [1, 2, 4], a range such as {from: 1, to: 4, step: 1}, or named cases; "
            "write a key in full, as in `plan.margin_db: [0, 1]`, and put a fixed value under `set`",
        )
    if (twice := first_repeat([label for label, _ in steps])) is not None:
        hint = "; write decimals with a point" * isinstance(steps[twice][0], int)
        raise document.error((*key, twice), f"{steps[twice][0]} is on this axis twice{hint}")
    return Axis(name, steps)


def first_repeat(values: list[Any]) -> int | None:
    seen = set()
    for index, value in enumerate(values):
        if value in seen:
            return index
        seen.add(value)
    return None


def _label(value: Any, key: str | None = None) -> Label:
    """A quantity becomes a number in its key's unit, so that it gets a place on a plot's axis."""
    if isinstance(value, dict | list):
        return json.dumps(value, ensure_ascii=False).replace('"', "")
    label: Label = value
    if isinstance(value, str):
        with suppress(ValueError):
            label = read_quantity(value, key or "", is_count=key is None)
    return label


def _in_units(document: Document, key: KeyPath, linked: list[str], block: dict[str, Any]) -> dict[str, Any]:
    """Return a range with its ends and its step in the unit of the keys that it varies."""
    numbers = dict(block)
    for part in ("from", "to", "step"):
        if isinstance(text := block.get(part), str):
            try:
                values = {(_step if part == "step" else read_quantity)(text, one) for one in linked}
                if len(values) > 1:
                    raise ValueError("the keys of this axis have different units; give a list of values")
            except ValueError as error:
                raise document.error((*key, part), str(error)) from None
            numbers[part] = values.pop()
    return numbers


def _step(text: str, key: str) -> float:
    """A step is a difference: between levels it is in dB, and between watts it cannot be."""
    if key.endswith(("_dbm", "_dbi", "_dbfs", "_dbc_hz")):
        return read_quantity(text, "step_db")
    if key.endswith("_w") and "db" in text.lower():
        raise ValueError("steps are even in watts; for even steps in dB, give `count` and `log: true`")
    return read_quantity(text, key)
