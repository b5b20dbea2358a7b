"""The channels that a stored run measured. The store lies above the config, so this asks SQLite itself."""

from __future__ import annotations

import json
import os
import sqlite3
from contextlib import closing
from typing import Any

import numpy as np

from backbench.controller.config.channels.found import Found, Request, listed
from backbench.solver.fields import from_pairs

_FILE_NAME = "run.sqlite"
_ROUNDS = (
    "SELECT round, estimate FROM rounds WHERE estimate NOTNULL AND (?1 ISNULL OR CAST(round AS TEXT) = ?1) "
    "ORDER BY round DESC LIMIT 200"
)


def read_run(request: Request) -> Found:
    """Take the round that `part` names, or else the latest of those that heard the most tags."""
    tags, estimates = _load(request)
    if not estimates:
        wanted = request.options.part
        raise request.error(
            f"round {listed([wanted])} has no channels" if wanted else "no round has channels"
        )
    index = max(estimates, key=lambda one: np.any(estimates[one]["h_forward"], axis=(1, 2)).sum())
    forward, backward, leakage = (
        from_pairs(key, estimates[index][key], 2) for key in ("h_forward", "h_backward", "leakage")
    )
    request.notes.append(f"round {index} stands for the run; {request.option('part', 'N')} takes round N")
    if unheard := [tag for tag, paths in zip(tags, forward, strict=True) if not paths.any()]:
        request.notes.append(f"nothing reaches the tags that it did not hear: {listed(unheard)}")
    if len(tags) > 1:
        request.notes.append(
            "the paths between tags have phase 0, and those that it could not resolve are absent"
        )
    between = np.nan_to_num(np.array(estimates[index]["tag_to_tag"], dtype=float)).astype(complex)
    return Found(tags, forward.conj(), backward, between, leakage)


def _load(request: Request) -> tuple[list[str], dict[int, Any]]:
    path = (request.path / _FILE_NAME if request.path.is_dir() else request.path).absolute()
    if not path.is_file():
        raise request.error(f"this is not a run: there is no {path.name}")
    # In a folder that cannot be written, SQLite opens a run only if told that it will not change.
    is_frozen = not os.access(path.parent, os.W_OK) and not path.with_name(f"{path.name}-wal").exists()
    uri = f"{path.as_uri()}?{'immutable=1' if is_frozen else 'mode=rw'}"
    try:
        with closing(sqlite3.connect(uri, uri=True)) as database:
            database.execute("PRAGMA query_only = ON")
            ((config,),) = database.execute("SELECT config FROM run").fetchall()
            rounds = database.execute(_ROUNDS, [request.options.part]).fetchall()
        tags = [str(tag["id"]) for tag in json.loads(config)["tags"]]
        return tags, {index: json.loads(estimate) for index, estimate in rounds}
    except (sqlite3.Error, ValueError) as error:
        raise request.error(f"it cannot be read as a run: {error}") from None
