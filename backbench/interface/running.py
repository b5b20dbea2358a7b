"""A whole run."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from itertools import count
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

from threadpoolctl import threadpool_limits

from backbench.common.errors import InputError
from backbench.controller.bench.backend import Backend
from backbench.controller.config import Overrides, load_config
from backbench.controller.loop import runner
from backbench.controller.loop.journal import Consumer, RunRequest
from backbench.controller.loop.resume import resume_request
from backbench.controller.results.export.destination import check_folder_is_writable
from backbench.controller.results.iq.captures import IqRecorder

if TYPE_CHECKING:
    from backbench.controller.results.run_data import Run

AnyPath = str | PathLike[str]


def run(
    config: AnyPath | None = None,
    *,
    backend: Backend | None = None,
    rounds: int | None = None,
    seed: int | None = None,
    method: str | None = None,
    out: AnyPath | None = None,
    overrides: Overrides | None = None,
    resume: bool = False,
    save_iq: bool = False,
) -> Run:
    """Run the closed loop, as `backbench run` does, and return the stored run.

    `config` is a file or a shipped config's name. `overrides` changes its keys: {"plan.margin_db": 2}.
    """
    from backbench.controller.results.run_data import Run

    changes = with_flags(overrides or {}, rounds, seed, method)
    request = make_request(config, backend, out, changes, resume=resume, save_iq=save_iq)
    carry_out(request)
    return Run(request.folder)


def with_flags(overrides: Overrides, rounds: int | None, seed: int | None, method: str | None) -> Overrides:
    flags: dict[str, Any] = {"rounds": rounds, "seed": seed, "plan.method": method}
    given = {key: value for key, value in flags.items() if value is not None}
    if isinstance(overrides, Mapping):
        return {**overrides, **given}
    if isinstance(overrides, str):
        raise InputError(f"overrides: give a dict of keys and values, got the text {overrides[:60]!r}")
    return [*overrides, *(f"{key}={json.dumps(value)}" for key, value in given.items())]


def make_request(
    config: AnyPath | None,
    backend: Backend | None,
    out: AnyPath | None,
    overrides: Overrides,
    *,
    resume: bool = False,
    save_iq: bool = False,
    note: Callable[[str], None] | None = None,
) -> RunRequest:
    """Check all that can be checked before a device is touched."""
    source, folder = str(config) if config else None, Path(out).expanduser() if out else None
    if backend not in (None, *get_args(Backend)) or not (backend or resume):
        raise InputError('say where the bench is: backend="sim" or backend="hardware"')
    if resume and folder:
        request = resume_request(folder, source, backend, overrides)
        if save_iq and not request.save_iq:
            raise InputError(f"{out}: this run began without --save-iq, and cannot go on with it")
    elif backend and not resume:
        folder = folder or _new_folder(backend)
        request = RunRequest(load_config(source, overrides, note), backend, folder, save_iq=save_iq)
    else:
        raise InputError("to resume, `out` must name the folder of the run")
    check_folder_is_writable(request.folder)
    return request


def carry_out(request: RunRequest, viewers: Sequence[Consumer] = ()) -> None:
    with one_thread():
        runner.run(request, viewers, recorders(request))


def recorders(request: RunRequest) -> list[Consumer]:
    return [IqRecorder(request)] if request.save_iq else []


def one_thread() -> Any:
    """The matrices are tiny: more threads only spin, and make results depend on the core count."""
    return threadpool_limits(1, "blas")


def _new_folder(backend: str) -> Path:
    stem = f"{datetime.now():%Y%m%d-%H%M%S}-{backend}"
    folders = (Path("runs", f"{stem}-{number}" if number > 1 else stem) for number in count(1))
    return next(folder for folder in folders if not folder.exists())
