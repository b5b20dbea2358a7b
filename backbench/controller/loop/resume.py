"""What a resumed run may take from the command line: new addresses and more rounds, and nothing else."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from backbench.common.errors import InputError
from backbench.common.schema import KeyPath, format_key
from backbench.common.yaml_file import Document
from backbench.controller.config import Config, Overrides, load_config, resolve
from backbench.controller.config.loading import apply_settings
from backbench.controller.loop.journal import RunRequest
from backbench.controller.store import RunReader

_MAY_CHANGE = ("uri", "port", "usb_serial", "rounds", "timeout_s", "recovery_s")


def resume_request(folder: Path, source: str | None, backend: str | None, settings: Overrides) -> RunRequest:
    """The command that started a run also resumes it. Of its config file, only the addresses count."""
    with RunReader(folder) as stored:
        config, run, done, folder = stored.config, stored.run, stored.round_count, stored.folder
    if backend not in (None, run["backend"]):
        raise InputError(
            f"{folder}: this run uses --backend {run['backend']}, and cannot go on with {backend}"
        )
    data = config.model_dump(mode="json")
    # The stored calibration counts, even if its file has since changed or gone.
    data["radio"]["calibration_file"] = None
    if source is not None:
        _take_addresses(data, load_config(source))
    document = Document(str(folder), data)
    apply_settings(document, settings)
    wanted = resolve(document)
    changed = [
        format_key(key)
        for key in _differences(config.model_dump(mode="json"), wanted.model_dump(mode="json"))
        if key[-1] not in (*_MAY_CHANGE, "calibration_file")
    ]
    if changed:
        raise InputError(f"{folder}: a resumed run keeps its stored config; {changed[0]} cannot change")
    if wanted.rounds < done:
        raise InputError(f"{folder}: it holds {done} rounds already, more than --rounds {wanted.rounds}")
    radio = wanted.radio.model_copy(update={"calibration_file": config.radio.calibration_file})
    return RunRequest(
        wanted.model_copy(update={"radio": radio}), run["backend"], folder, True, run["save_iq"]
    )


def _take_addresses(data: dict[str, Any], fresh: Config) -> None:
    data["radio"]["uri"] = fresh.radio.uri or data["radio"]["uri"]
    addressed = {tag.id: tag for tag in fresh.tags if tag.port or tag.usb_serial}
    for tag in data["tags"]:
        if tag["id"] in addressed:
            tag |= addressed[tag["id"]].model_dump(include={"port", "usb_serial"})


def _differences(old: Any, new: Any, key: KeyPath = ()) -> Iterator[KeyPath]:
    if isinstance(old, dict) and isinstance(new, dict) and old.keys() == new.keys():
        for name in old:
            yield from _differences(old[name], new[name], (*key, name))
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from _differences(*pair, (*key, index))
    elif old != new:
        yield key
