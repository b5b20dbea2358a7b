"""The config file through which a run finds an emulator."""

from __future__ import annotations

from pathlib import Path

from backbench.common.outputs import check_replaceable, marked_kind
from backbench.common.text_file import write_atomically
from backbench.common.yaml_file import dump_yaml
from backbench.controller.config import Config

_HEADER = "# Written by `backbench emulate`, which replaces it at its next start. Its devices are emulated.\n"
_KIND = marked_kind("an emulator's config", r"\A# Written by `backbench emulate`")


def write_emulated_config(path: Path, config: Config, force: bool = False) -> None:
    check_replaceable(path, _KIND, force)
    write_atomically(path, _HEADER + dump_yaml(config.model_dump(mode="json", exclude_none=True)))
