"""From a YAML file and `--set` to a resolved `Config`, with every fault traced to its line."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from backbench.common.errors import InputError
from backbench.common.schema import KeyPath, Settings, format_key, suggest
from backbench.common.text_file import locate
from backbench.common.yaml_file import BACKSLASH_REMEDY, MAX_DEPTH, Document, read_yaml
from backbench.controller.config.channels.in_config import CHANNELS_KEY, assumptions, with_channels
from backbench.controller.config.keys import MAX_TAGS, Config, TagDefaults
from backbench.controller.config.levels import MeasuredLevels
from backbench.controller.config.overrides import Overrides, is_override, read_overrides, refuse_blank_limits
from backbench.controller.config.shipped import DEFAULT_CONFIG, shipped_configs
from backbench.drivers.radio import PowerCalibration
from backbench.solver.curve_file import load_curve

_TEXT_KEYS = ("name", "port", "usb_serial")


class _DefaultsAlone(Settings):
    tag_defaults: TagDefaults


def load_config(
    source: str | Path | None = None, settings: Overrides = (), warn: Callable[[str], None] | None = None
) -> Config:
    """Read a file or a shipped config by name, and apply `key=value` texts or a dict of keys and values."""
    document = read_document(source)
    changed_keys = apply_settings(document, settings)
    config = resolve(document)
    if warn:
        for note in (*unreached_tags(document, changed_keys), *assumptions(config)):
            warn(note)
    return config


def unreached_tags(document: Document, changed_keys: Sequence[str]) -> Iterator[str]:
    """Name the tags that a change to `tag_defaults` passes by. The document must be one that resolves."""
    tags = document.data["tags"]
    for dotted_key in changed_keys if isinstance(tags, list) else ():
        block, *below = dotted_key.split(".")
        if block == "tag_defaults" and below:
            for index, tag in enumerate(tags):
                own_key = ".".join(["tags", str(index), *below])
                if _sets_itself(tag, below) and own_key not in changed_keys:
                    yield f"{dotted_key} does not reach tag {tag['id']}, which sets its own; see {own_key}"


def _sets_itself(own: Any, key: Sequence[str]) -> bool:
    if not key or not isinstance(own, dict) or "model" in own or "curve_file" in own:
        return True
    return key[0] in own and _sets_itself(own[key[0]], key[1:])


def apply_settings(document: Document, settings: Overrides) -> list[str]:
    """Return the keys that were set."""
    changed_keys = []
    for key, value in read_overrides(settings):
        path = set_key(document, key, value.data, value.name)
        document.spellings |= {(*path, *below): typed for below, typed in value.spellings.items()}
        changed_keys.append(format_key(path))
    return changed_keys


def read_document(source: str | Path | None) -> Document:
    name, shipped = str(DEFAULT_CONFIG if source is None else source), shipped_configs()
    path = Path(name)
    if name in shipped and (source is None or not path.is_file()):
        path = shipped[name]
    elif not path.exists() and path.name == name and path.suffix not in (".yaml", ".yml"):
        raise InputError(f"{name}: no such file or shipped config; {suggest(name, shipped)}")
    document = read_yaml(path)
    if not isinstance(document.data, dict):
        raise InputError(f"{path}: this is not a config; `backbench init` writes one to start from")
    if "vary" in document.data or str(document.data.get("format")).startswith("backbench-study/"):
        raise InputError(f"{path}: this is a study, not a config; `backbench sweep` runs it")
    refuse_blank_limits(document)
    return document


def set_key(document: Document, dotted_key: str, value: Any, place: str) -> KeyPath:
    """Set a key such as tags.0.min_rate. Later errors in it are reported at `place`."""
    parts = dotted_key.replace("[", ".").replace("]", "").split(".")
    if len(parts) > MAX_DEPTH or not all(parts):
        raise InputError(f"{place}: {dotted_key[:80]} is no key; write it like plan.margin_db")
    if parts[0] == "tags" and len(parts) > 1:
        _expand_tag_count(document)
    block: Any = document.data
    key: KeyPath = ()
    for depth, part in enumerate(parts, 1):
        step: str | int = part
        if isinstance(block, list):
            if not part.isdecimal() or len(part) > 9 or int(part) >= len(block):
                raise InputError(f"{place}: {format_key(key)} is a list; use 0 to {len(block) - 1} next")
            step = int(part)
        elif not isinstance(block, dict):
            raise InputError(f"{place}: {format_key(key)} is one value, with no keys below it")
        key = (*key, step)
        if depth == len(parts):
            block[step] = copy.deepcopy(value)
        elif isinstance(block, dict) and block.get(step) is None:
            block[step] = {}
        document.places.setdefault(key, place)
        block = block[step]
    document.places = {other: line for other, line in document.places.items() if other[: len(key)] != key}
    document.places[key] = place
    document.spellings = {
        other: text for other, text in document.spellings.items() if other[: len(key)] != key
    }
    return key


def resolve(source: Document) -> Config:
    """Check a document, which stays as it is."""
    document = replace(source, data=copy.deepcopy(source.data), places=dict(source.places))
    # A block whose lines are all commented out reads as nothing.
    document.data = {key: value for key, value in document.data.items() if value is not None}
    _expand_tag_count(document)
    _read_calibration(document)
    defaults = document.data.setdefault("tag_defaults", {})
    _read_curves(document, defaults, ("tag_defaults",))
    _read_levels(document, defaults, ("tag_defaults",))
    replace(document, data={"tag_defaults": defaults}).validate(_DefaultsAlone)
    tags = document.data.get("tags")
    for index, tag in enumerate(tags if isinstance(tags, list) else ()):
        _read_curves(document, tag, ("tags", index))
        _read_levels(document, tag, ("tags", index))
        if isinstance(tag, dict):
            for name in _TEXT_KEYS:
                if tag.get(name) is not None:
                    tag[name] = document.spellings.get(("tags", index, name), tag[name])
            tag.update(_inherit(defaults, tag))
    del document.data["tag_defaults"]
    return with_channels(document.validate(Config), document, partial(_named_file, document, CHANNELS_KEY))


def _inherit(defaults: Any, own: Any) -> Any:
    """Merge blocks key by key. A curve that names its model is whole, and inherits nothing."""
    if not isinstance(defaults, dict) or not isinstance(own, dict) or "model" in own:
        return own
    return defaults | {key: _inherit(defaults.get(key), value) for key, value in own.items()}


def _expand_tag_count(document: Document) -> None:
    """`tags: 3` stands for three tags with the ids 1 to 3."""
    tags = document.data.get("tags")
    if isinstance(tags, str) and tags.isdecimal() and len(tags) < 10:
        tags = int(tags)
    count = len(tags) if isinstance(tags, list) else tags
    if type(count) is int and not 1 <= count <= MAX_TAGS:
        raise document.error(("tags",), f"a bench has 1 to {MAX_TAGS} tags, got {count}")
    if type(tags) is int:
        document.data["tags"] = [{"id": tag_id} for tag_id in range(1, tags + 1)]


def _named_file(document: Document, key: KeyPath, name: Any) -> Path:
    """A path in a file starts at that file's folder; one on the command line starts where the user is."""
    if not isinstance(name, str) or not name:
        raise document.error(key, "needs the path of a file")
    if any(letter < " " or letter in "\x85\u2028\u2029" for letter in name):
        raise document.error(key, f"the path {name[:200]!r} holds a control character; {BACKSLASH_REMEDY}")
    return locate(Path() if is_override(document, key) else Path(document.name).parent, name)


def _read_curves(document: Document, tag: Any, key: KeyPath) -> None:
    if not isinstance(tag, dict):
        return
    for block, block_key in ((tag, key), (tag.get("sim"), (*key, "sim"))):
        if not isinstance(block, dict):
            continue
        curve = block.get("harvester")
        if not isinstance(curve, dict) or "curve_file" not in curve:
            continue
        file_key = (*block_key, "harvester", "curve_file")
        if len(curve) > 1 and not is_override(document, file_key):
            others = ", ".join(sorted(set(curve) - {"curve_file"}))
            raise document.error(file_key, f"the file holds the whole curve; remove {others}")
        path = _named_file(document, file_key, curve["curve_file"])
        try:
            block["harvester"] = load_curve(path).harvester
        except InputError as error:
            raise document.error(file_key, str(error)) from None


def _read_levels(document: Document, tag: Any, key: KeyPath) -> None:
    """A tag that names no file, or has levels of its own, does not inherit the other of the two keys."""
    if not isinstance(tag, dict) or tag.keys().isdisjoint(("levels", "levels_file")):
        return
    tag.setdefault("levels", None)
    if tag.setdefault("levels_file", None) is None:
        return
    file_key = (*key, "levels_file")
    path = _named_file(document, file_key, tag["levels_file"])
    try:
        tag["levels"] = read_yaml(path).validate(MeasuredLevels)
    except InputError as error:
        raise document.error(file_key, str(error)) from None


def _read_calibration(document: Document) -> None:
    radio = document.data.get("radio")
    key = ("radio", "calibration_file")
    if isinstance(radio, dict) and radio.get(key[1]) is not None:
        path = _named_file(document, key, radio[key[1]])
        try:
            radio["calibration"] = read_yaml(path).validate(PowerCalibration)
        except InputError as error:
            raise document.error(key, str(error)) from None
        document.places["radio", "calibration"] = document.places.get(key, document.name)
