"""Changes to a config that stand in no file: `--set KEY=VALUE`, and a Python caller's dict."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pydantic import BaseModel

from backbench.common.errors import InputError
from backbench.common.schema import KeyPath, format_key
from backbench.common.yaml_file import MAX_DEPTH, Document, parse_yaml

Overrides = Sequence[str] | Mapping[str, Any]
_FROM_PYTHON = "<settings>"
_TEXT_KEY = re.compile(r"(^|\.)(name|port|usb_serial|uri|source|\w+_file)$")
_NOT_BARE_TEXT = re.compile(r"""|~|null|Null|NULL|'([^']|'')*'|"([^"\\]|\\.)*\"""", re.DOTALL)
_LIMIT_KEY = re.compile(r"(^|\.)(limits\.\w+|rate_cap|max_input_\w+)$")


def is_override(document: Document, key: KeyPath) -> bool:
    return document.describe(key, "").startswith(("--", _FROM_PYTHON))


def read_overrides(settings: Overrides) -> Iterator[tuple[str, Document]]:
    """Yield each dotted key with its value, whose document is named after the place that gave it."""
    if isinstance(settings, Mapping):
        # `tags: 5` must come before `tags.0.min_rate`, whatever the dict's order.
        changes = sorted(_flattened("", _plain(settings, 0)), key=lambda change: change[0].count("."))
        yield from ((key, Document(_FROM_PYTHON, value)) for key, value in changes)
    else:
        yield from map(read_setting, [settings] if isinstance(settings, str) else settings)


def read_setting(setting: str) -> tuple[str, Document]:
    """The value is YAML, except that a key which holds text takes it as it stands: `Tag #1`, `a: b`."""
    key, equals, text = (part.strip() for part in str(setting).partition("="))
    place = f"--set {setting}"
    if not equals or not key:
        raise InputError(f"{place}: write KEY=VALUE, such as plan.margin_db=2")
    if _TEXT_KEY.search(key) and not _NOT_BARE_TEXT.fullmatch(text):
        return key, Document(place, text, spellings={(): text})
    value = parse_yaml(text, place)
    if value.data is None:
        value.spellings.setdefault((), "")
    refuse_blank_limits(value, (key,))
    return key, value


def refuse_blank_limits(document: Document, below: KeyPath = ()) -> None:
    """A limit that someone meant to fill in must not read as no limit."""
    for key, typed in document.spellings.items():
        # In a study, the values of a key may stand in a list.
        if typed.lower() not in ("", "none", "off"):
            continue
        names = tuple(part for part in (*below, *key) if isinstance(part, str) and part != "<<")
        if _LIMIT_KEY.search(format_key(names)):
            fault = f"{typed} is no value" if typed else "this limit is blank"
            raise document.error(key, f"{fault}; give a value, or write null for no limit")


def _plain(value: Any, depth: int) -> Any:
    """Return the data that a file would hold."""
    if depth > MAX_DEPTH:
        raise InputError(f"{_FROM_PYTHON}: nested deeper than the limit of {MAX_DEPTH} levels")
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json")
    if isinstance(value, Mapping):
        return {str(key): _plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item, depth + 1) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value  # numpy's arrays and numbers


def _flattened(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    """A block changes the keys that it names and keeps the others. A curve with a model or file is whole."""
    if not isinstance(value, dict) or (key.endswith("harvester") and {"model", "curve_file"} & value.keys()):
        yield key, value
        return
    for name, item in value.items():
        yield from _flattened(f"{key}.{name}" if key else name, item)
