"""One round, as a problem file for `backbench solve`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from backbench.common.errors import InputError
from backbench.common.outputs import OutputKind
from backbench.common.text_file import read_text, write_atomically
from backbench.controller.store import RunReader

_MAX_BYTES = 2**22
_EXPORTED_KEYS = {"format", "h_forward", "h_backward"}


def stored_part(run: RunReader, column: str, index: int) -> dict[str, Any]:
    """Return a round's `problem` or `plan`, or say why it has none."""
    count = run.round_count
    if not 0 <= index < count:
        held = f"rounds 0 to {count - 1}" if count else "no rounds"
        raise InputError(f"{run.folder}: there is no round {index}; the run holds {held}")
    row = next(run.rows(f"SELECT {column}, status, reason FROM rounds WHERE round = ?", [int(index)]))
    if row[column] is None:
        raise InputError(
            f"{run.folder}: round {index} has no {column}; it is {row['status']}: {row['reason']}"
        )
    part: dict[str, Any] = row[column]
    return part


def _as_text(problem: dict[str, Any]) -> str:
    lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in problem.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _is_export(path: Path) -> bool:
    """People write problem files too. Only the layout tells theirs from an exported one."""
    try:
        text = read_text(path, _MAX_BYTES)
        problem = json.loads(text)
    except (ValueError, RecursionError):
        return False
    return isinstance(problem, dict) and problem.keys() >= _EXPORTED_KEYS and text == _as_text(problem)


PROBLEM_KIND = OutputKind("an exported round", _is_export)


def write_problem(run: RunReader, path: Path, index: int) -> None:
    write_atomically(path, _as_text(stored_part(run, "problem", index)))
