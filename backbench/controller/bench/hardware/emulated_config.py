"""The config file through which a run finds an emulator."""

from __future__ import annotations

from pathlib import Path

from backbench.common.errors import InputError
from backbench.common.text_file import read_text, write_atomically
from backbench.common.yaml_file import MAX_BYTES, dump_yaml
from backbench.controller.config import Config

_HEADER = "# Written by `backbench emulate`, which replaces it at its next start. Its devices are emulated.\n"


def write_emulated_config(path: Path, config: Config) -> None:
    """Only an earlier emulator's file is replaced."""
    if path.is_file() and not _HEADER.startswith(read_text(path, MAX_BYTES)[: len(_HEADER)]):
        raise InputError(
            f"{path}: this file exists, and no emulator wrote it; give --write-config a new name"
        )
    write_atomically(path, _HEADER + dump_yaml(config.model_dump(mode="json", exclude_none=True)))
