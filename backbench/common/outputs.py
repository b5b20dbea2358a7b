"""A command replaces only its own kind of output, unless it is given --force."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path

from backbench.common.errors import InputError

_OPENING_BYTES = 2**16


@dataclass(frozen=True)
class OutputKind:
    name: str  # with its article: "a report"
    recognises: Callable[[Path], bool]


def marked_kind(name: str, mark: str) -> OutputKind:
    """Files whose first 64 KiB match the regular expression `mark`, in which ^ starts any line."""
    return OutputKind(name, lambda path: bool(re.search(mark, _opening(path), re.MULTILINE)))


def table_kind(name: str, *layouts: Collection[str]) -> OutputKind:
    """CSV files with one layout's columns, or most of them as in an earlier release, and no others.

    A table to which someone has added a column has become their own.
    """

    def recognises(path: Path) -> bool:
        header = set(_opening(path).partition("\n")[0].strip().split(","))
        return any(header <= set(columns) and 2 * len(header) > len(columns) for columns in layouts)

    return OutputKind(name, recognises)


def check_replaceable(path: Path, kind: OutputKind, force: bool = False) -> None:
    """Refuse to write over a file of another kind. Call it before the work that makes the output."""
    try:
        if path.is_dir():
            raise InputError(f"{path}: this is a folder; give a file name")
        # Pipes, devices and empty files hold nothing to lose.
        if force or not path.is_file() or not path.stat().st_size or kind.recognises(path):
            return
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}") from None
    raise InputError(
        f"{path}: this file exists and is not {kind.name}; choose another name, or add --force to replace it"
    )


def _opening(path: Path) -> str:
    with path.open("rb") as file:
        # Without its zeros, Latin text in UTF-16 matches too.
        return file.read(_OPENING_BYTES).replace(b"\0", b"").decode(errors="ignore").lstrip("\ufeff")
