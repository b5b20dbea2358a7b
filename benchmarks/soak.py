"""A long hardware run on the emulator under random faults: what it survives, its memory, and its time.

python benchmarks/soak.py [--rounds 1000] [--config pluto-2x2] [--fault-share 0.05] [--seed 0]

The emulator is another process, so memory and CPU time are the controller's alone. Exits with 1 on a miss.
"""

from __future__ import annotations

import argparse
import os
import random
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import psutil

from backbench.controller.bench.backend import ask_emulator
from backbench.controller.config import Config, load_config
from backbench.controller.loop import runner
from backbench.controller.store import RunReader
from backbench.controller.store.records import Record, Round

FAULTS = (
    "serial-corrupt,rate=0.01,seconds=2,tag={tag}",
    "serial-drop,rate=0.01,seconds=2,tag={tag}",
    "serial-duplicate,rate=0.01,seconds=2,tag={tag}",
    "tag-reset,tag={tag},after={few}",
    "tag-unplug,tag={tag},after={few}",
    "radio-timeout,after={many}",
    "radio-drop,after={many}",
    "radio-overflow,after={many}",
)
SIZE_UNITS = {"memory, MiB": 2**20, "Python's blocks, thousands": 1000, "open files": 1, "threads": 1}
MOST_GROWTH = 1.05
MOST_SINR_ERROR_DB = 2.0
MOST_HARVEST_ERROR = 0.1


@contextmanager
def emulated(source: str, folder: Path) -> Iterator[Config]:
    path = folder / "emulated.yaml"
    command = [sys.executable, "-m", "backbench", "emulate", source, "--write-config", str(path)]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout and process.stdout.readline(), "the emulator did not start"
            yield load_config(path)
        finally:
            process.terminate()


class Watcher:
    """After each round it takes the process's measure, and may order a fault for the next."""

    def __init__(self, config: Config, fault_share: float, seed: int) -> None:
        self.injected: Counter[str] = Counter()
        self.sizes: list[tuple[int, ...]] = []
        self._config, self._fault_share, self._rng = config, fault_share, random.Random(seed)

    def __call__(self, record: Record) -> None:
        if not isinstance(record, Round):
            return
        process, rng = psutil.Process(), self._rng
        self.sizes.append(
            (process.memory_info().rss, sys.getallocatedblocks(), process.num_fds(), process.num_threads())
        )
        if rng.random() < self._fault_share and record.round + 3 < self._config.rounds:
            tag = rng.choice(self._config.tags).id
            fault = rng.choice(FAULTS).format(tag=tag, few=rng.randrange(20), many=rng.randrange(120))
            ask_emulator(self._config, fault)
            self.injected[fault.split(",")[0]] += 1


def report_rounds(run: RunReader, rounds: int) -> bool:
    statuses = Counter(row["status"] for row in run.rows("SELECT status FROM rounds"))
    sinr_db = run.value("SELECT MAX(ABS(sinr_db_measured - sinr_db_planned)) FROM tag_rounds")
    harvest = run.value("SELECT MAX(ABS(harvested_j_measured / harvested_j_planned - 1)) FROM tag_rounds")
    lost = run.value("SELECT SUM(packets_sent - packets_good) FROM tag_rounds")
    print(
        f"rounds stored: {dict(statuses)}, over {run.value('SELECT COUNT(*) FROM connections')} connections"
    )
    print(f"furthest from the plan: {sinr_db:.2f} dB in SINR, {harvest:.1%} in energy; {lost} packets lost")
    is_whole = run.round_count == rounds == run.value("SELECT MAX(round) + 1 FROM rounds")
    return is_whole and sinr_db < MOST_SINR_ERROR_DB and harvest < MOST_HARVEST_ERROR


def report_growth(sizes: list[tuple[int, ...]]) -> bool:
    """Compare the last tenth of the run with the second, when imports and caches have settled."""
    tenth, is_flat = max(len(sizes) // 10, 1), True
    for index, (name, unit) in enumerate(SIZE_UNITS.items()):
        early, late = (
            statistics.median(size[index] for size in part) / unit
            for part in (sizes[tenth : 2 * tenth], sizes[-tenth:])
        )
        print(f"{name}: {early:.4g} early, {late:.4g} late, ratio {late / early:.3f}")
        is_flat &= late / early <= MOST_GROWTH
    return is_flat


def report_time(run: RunReader) -> None:
    rows = list(run.rows("SELECT wall_s, air_s FROM rounds WHERE status = 'ok'"))
    round_s = statistics.median(sum(row["wall_s"].values()) for row in rows)
    on_air_s = statistics.median(row["air_s"] for row in rows)
    print(f"median round: {round_s:.3f} s, {round_s / on_air_s:.2f} times its {on_air_s:.3f} s on air")
    for stage in rows[0]["wall_s"]:
        stage_s = statistics.median(row["wall_s"].get(stage, 0) for row in rows)
        print(f"  {stage:<8}{stage_s:.3f} s  {stage_s / round_s:.0%}")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=1000)
    parser.add_argument("--config", default="pluto-2x2")
    parser.add_argument("--fault-share", type=float, default=0.05, help="faults per round")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name, emulated(options.config, Path(name)) as served:
        config, folder = served.model_copy(update={"rounds": options.rounds}), Path(name, "run")
        watcher, start_s, start_cpu_s = (
            Watcher(config, options.fault_share, options.seed),
            time.monotonic(),
            time.process_time(),
        )
        runner.run(runner.RunRequest(config, "hardware", folder), recorders=[watcher])
        cpu_s, status = time.process_time() - start_cpu_s, ask_emulator(config)
        print(f"{time.monotonic() - start_s:.0f} s, with {cpu_s / options.rounds:.3f} s of CPU time a round")
        print(f"faults struck: {status['faults_struck']} of {dict(watcher.injected)}")
        print(f"muted at the end: {status['muted']}")
        with RunReader(folder) as run:
            passed = [status["muted"], report_rounds(run, options.rounds), report_growth(watcher.sizes)]
            report_time(run)
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
