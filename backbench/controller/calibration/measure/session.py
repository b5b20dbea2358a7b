"""What the commands that measure one tag share."""

from __future__ import annotations

import sys
from contextlib import suppress

from backbench.common.errors import InputError
from backbench.controller.config import Config


def tag_index(config: Config, tag_id: int) -> int:
    ids = [tag.id for tag in config.tags]
    if tag_id not in ids:
        raise InputError(f"--tag {tag_id}: no tag has this id; use one of {', '.join(map(str, ids))}")
    return ids.index(tag_id)


def say(line: str) -> None:
    """A closed pipe must not end a measurement."""
    with suppress(OSError):
        print(line, file=sys.stderr, flush=True)
