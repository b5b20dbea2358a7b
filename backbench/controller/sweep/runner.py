"""A sweep from start to end: check every point, run the draws that are not stored yet, write the outputs."""

from __future__ import annotations

import hashlib
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from backbench.common.errors import InputError
from backbench.common.text_file import read_text
from backbench.common.yaml_file import MAX_BYTES
from backbench.controller.bench.hardware.signals import interruptible
from backbench.controller.sweep import cluster
from backbench.controller.sweep.outputs import check_files
from backbench.controller.sweep.outputs import write_outputs as write_outputs
from backbench.controller.sweep.points import points
from backbench.controller.sweep.rounds import run_on_hardware
from backbench.controller.sweep.store import Layout, SweepStore, visits
from backbench.controller.sweep.study import Study
from backbench.controller.sweep.view import ProgressView
from backbench.controller.sweep.workers import core_count, run_locally
from backbench.solver import check_method

_POINTS_IN_A_MOMENT = 1000


@contextmanager
def checked_layout(study: Study) -> Iterator[Layout]:
    with closing(Layout(study.backend, read_text(study.path, MAX_BYTES))) as layout:
        for part in study.figures:
            layout.add_figure(part.figure, part.seeds)
        total = sum(part.point_count for part in study.figures)
        with ProgressView() as view:
            if is_long := total > _POINTS_IN_A_MOMENT:
                view.start(total, first_line_s=1.0)
            for count, point in enumerate(points(study, layout.notes), 1):
                layout.add_point(point)
                if is_long:
                    view.checked(count)
        yield layout


def layout_lines(layout: Layout) -> Iterator[str]:
    for figure, count, distinct, repeats in layout.sizes():
        yield f"{figure}: {count} point{'s' * (count > 1)}, {count * repeats} draws"
        if distinct < count:
            yield "note: some of these points are the same; does every tag override a key that is varied?"
    yield from (f"note: {note}" for note in sorted(layout.notes))


def check_outputs_are_free(study: Study, folder: Path, force: bool = False) -> None:
    check_files(folder, (part.figure for part in study.figures), study.backend, force)


def run_sweep(
    folder: Path, layout: Layout | None, backend: str, workers: int | None, scheduler: str | None
) -> None:
    """Without a layout, go on with the stored one."""
    if backend == "hardware" and (scheduler is not None or (workers or 1) > 1):
        raise InputError("one process drives the hardware; leave out --workers and --scheduler")
    if scheduler is not None and workers:
        raise InputError("the cluster decides how many workers there are; leave out --workers")
    with interruptible(), ExitStack() as stack:
        client = None if scheduler is None else stack.enter_context(cluster.connect(scheduler))
        store = stack.enter_context(SweepStore(folder, layout))
        view = stack.enter_context(ProgressView())
        _check_policies(store)
        count = store.queue(shuffled=backend == "hardware")
        _announce(store, count, view.say)
        if not count:
            return
        if backend == "hardware":
            stream = run_on_hardware(visits(store.queued()), view.say)
        elif client:
            stream = cluster.run_on_cluster(client, store.queued(), view.say)
        else:
            stream = run_locally(store.queued(), min(workers or core_count(), count))
        view.start(count)
        for finished in stack.enter_context(closing(stream)):
            store.add(finished)
            view.advance(finished)


def _check_policies(store: SweepStore) -> None:
    """A policy's name stays the same when its code changes, and its old results would pass for new ones."""
    for method in {method for figure in store.figures() for method in figure.methods if ":" in method}:
        check_method(method)
        source = getattr(sys.modules[method.rpartition(":")[0]], "__file__", None)
        digest = hashlib.sha256(Path(source).read_bytes() if source else b"").hexdigest()
        if not store.note_policy(method, digest):
            raise InputError(
                f"{store.folder}: its results of {method} predate an edit to {source}; choose another --out"
            )


def _announce(store: SweepStore, count: int, say: Callable[[str], None]) -> None:
    total = sum(store.counts().values())
    say(
        f"{count} draw{'s' * (count != 1)} to run" + f"; {total - count} are stored already" * (total > count)
    )
    if unused := store.unused_count():
        say(f"note: {unused} stored draws are not part of this study; they are kept, and not shown")
    if others := store.other_versions():
        say(f"note: some stored draws come from backbench {', '.join(others)}")
