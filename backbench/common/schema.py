"""The base of every validated settings model, and readable messages for its errors."""

from __future__ import annotations

import difflib
import typing
from collections.abc import Iterable, Iterator
from functools import cache
from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo, field_validator
from pydantic_core import ErrorDetails

from backbench.common.quantities import read_quantity
from backbench.common.text_file import as_unicode

KeyPath = tuple[str | int, ...]
_MAX_FAULTS = 100


class Settings(BaseModel):
    """Frozen, finite and closed to unknown keys. Numbers may be typed with a decimal comma and a unit."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)

    @field_validator("*", mode="before")
    @classmethod
    def _read_typed_numbers(cls, value: Any, info: ValidationInfo) -> Any:
        name = info.field_name or ""
        kinds = _leaf_types(cls, name)
        if str in kinds and isinstance(value, str):
            return value if value.isascii() else as_unicode(value)
        if isinstance(value, str) and value.strip().lower() in kinds:  # A choice, such as `Auto`.
            return value.strip().lower()
        return _as_number(value, name, kinds) if kinds & {int, float} and not kinds & {str, bool} else value


class SettingError(ValueError):
    """Raised by a validator that blames one key below its own model."""

    def __init__(self, key: KeyPath, message: str) -> None:
        super().__init__(message)
        self.key = key


def _as_number(value: Any, name: str, kinds: frozenset[Any], below: KeyPath = ()) -> Any:
    if isinstance(value, list | tuple):
        return [_as_number(item, name, kinds, (*below, index)) for index, item in enumerate(value)]
    if isinstance(value, bool):
        raise SettingError(below, f"needs a number, got {str(value).lower()}")
    if not isinstance(value, str):
        return value
    words = sorted(kind for kind in kinds if isinstance(kind, str))
    try:
        return read_quantity(value, name, is_count=float not in kinds)
    except ValueError as error:
        raise SettingError(
            below, str(error) + f"; it also takes {' or '.join(words)}" * bool(words)
        ) from None


def _leaves(annotation: Any) -> Iterator[Any]:
    """Yield the types within an annotation, and the words of its literals."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is typing.Literal:
        yield from (choice if isinstance(choice, str) else type(choice) for choice in arguments)
    elif origin is typing.Annotated:
        yield from _leaves(arguments[0])
    elif arguments:
        for argument in arguments:
            yield from _leaves(argument)
    else:
        yield annotation


@cache
def _leaf_types(model: type[BaseModel], field: str) -> frozenset[Any]:
    return frozenset(_leaves(model.model_fields[field].annotation))


def _submodels(model: type[BaseModel], field: str) -> list[type[BaseModel]]:
    kinds = _leaf_types(model, field)
    return [kind for kind in kinds if isinstance(kind, type) and issubclass(kind, BaseModel)]


def _all_keys(model: type[BaseModel]) -> Iterator[tuple[str, ...]]:
    for field in model.model_fields:
        yield (field,)
        for submodel in _submodels(model, field):
            yield from ((field, *key) for key in _all_keys(submodel))


def format_key(key: KeyPath) -> str:
    """Spell a key as `--set` takes it: tags.0.id."""
    return ".".join(map(str, key))


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a hint that names the nearest choice, or all of them."""
    names = sorted(set(choices))
    stem = word.lower().replace("-", "_").rsplit("_", 1)[0]
    nearest = difflib.get_close_matches(word.lower(), names, n=1, cutoff=0.7) or [
        name for name in names if name.startswith(f"{stem}_")
    ]
    return f"did you mean {nearest[0]}?" if nearest else f"the choices are {', '.join(names)}"


def explain(model: type[BaseModel], error: ValidationError) -> list[tuple[KeyPath, str]]:
    """Return each fault's key and a sentence about it, unknown keys first."""
    faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    # In another kind of file, every other key is wrong too.
    faults = [fault for fault in faults if fault["loc"] == ("format",)] or faults[:_MAX_FAULTS]
    # A key that takes a number or a word was given a number: the word's complaint adds nothing.
    faults = [fault for fault in faults if not _is_word_branch(fault)]
    explained = [_explain(model, fault) for fault in faults]
    # pydantic also calls a list too short when its items are faulty, which would mislead.
    return [
        (key, message)
        for (key, message), fault in zip(explained, faults, strict=True)
        if fault["type"] != "too_short" or not any(other[:-1][: len(key)] == key for other, _ in explained)
    ]


def _is_word_branch(fault: ErrorDetails) -> bool:
    return fault["type"] == "literal_error" and str(fault["loc"][-1]).startswith("literal[")


def _explain(root: type[BaseModel], fault: ErrorDetails) -> tuple[KeyPath, str]:
    key, owners = _follow(root, fault["loc"])
    cause = fault.get("ctx", {}).get("error")
    if isinstance(cause, SettingError):
        return (*key, *cause.key), str(cause)
    if cause is not None:
        return key, str(cause)
    if fault["type"] == "extra_forbidden":
        name = str(key[-1])
        here = tuple(part for part in key if isinstance(part, str))
        homes = sorted(
            {format_key(other) for other in _all_keys(root) if other[-1] == name and other != here}
        )
        hint = suggest(name, (field for owner in owners for field in owner.model_fields))
        return key, f"unknown key; it belongs at {' or '.join(homes)}" if homes else f"unknown key; {hint}"
    if fault["type"] == "missing":
        return key, "this key is required"
    if fault["type"] in ("model_type", "dict_type"):
        return key, "needs a block of `key: value` lines"
    message = fault["msg"].replace("Input should", "should").replace("Tuple", "the list")
    message = message.replace("valid tuple", "list").replace(" after validation", "")
    message = message.split(", unable to parse")[0]
    if isinstance(fault["input"], dict | list):
        return key, message
    given = "nothing" if fault["input"] is None else repr(fault["input"])[:60]
    if fault["type"] == "greater_than_equal" and str(key[-1]).endswith("_hz"):
        return key, f"{message}, got {given}; it is in Hz unless you add kHz or MHz"
    return key, f"{message}, got {given}"


def _is_number(owners: list[type[BaseModel]], key: list[str | int]) -> bool:
    name = next(part for part in reversed(key) if isinstance(part, str))
    kinds = {kind for owner in owners if name in owner.model_fields for kind in _leaf_types(owner, name)}
    return bool(kinds & {int, float}) and str not in kinds


def _follow(root: type[BaseModel], location: KeyPath) -> tuple[KeyPath, list[type[BaseModel]]]:
    """Drop the labels of union branches from a location, and find the models that hold its last key."""
    key: list[str | int] = []
    owners = models = [root]
    for part in location:
        branch = [
            model for model in models if getattr(model.model_fields.get("model"), "default", None) == part
        ]
        if branch and len(models) > 1:
            models = branch
            continue
        if isinstance(part, str) and not models and _is_number(owners, key):
            continue
        key.append(part)
        if isinstance(part, str):
            owners = models
            models = [
                sub for model in models if part in model.model_fields for sub in _submodels(model, part)
            ]
    return tuple(key), owners
