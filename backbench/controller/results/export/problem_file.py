"""One round, as a problem file for `backbench solve`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from backbench.common.errors import InputError
from backbench.common.text_file import write_atomically
from backbench.controller.store import RunReader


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


def write_problem(run: RunReader, path: Path, index: int) -> None:
    problem = stored_part(run, "problem", index)
    lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in problem.items())
    write_atomically(path, "{\n" + ",\n".join(lines) + "\n}\n")
