"""The loop's speed against the time its frames take on air, and its memory over a long run.

python benchmarks/loop.py [--rounds 1000] [--config pluto-2x2]
"""

from __future__ import annotations

import argparse
import os
import statistics
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import psutil

from backbench.controller.config import load_config
from backbench.controller.loop import intent, runner
from backbench.controller.store import RunStore
from backbench.controller.store.records import Record, Round
from backbench.drivers.sim.radio import SimRadio
from backbench.drivers.sim.serial_line import SimLine
from backbench.drivers.sim.world import World

PARTS = {
    "simulator": [
        (SimRadio, "transmit"),
        (SimRadio, "capture"),
        (SimLine, "write"),
        (SimLine, "read"),
        (World, "advance"),
    ],
    "solver": [(intent, "make_plan")],
    "store": [(RunStore, "consume")],
}


class Profile:
    """Shares out CPU time. What no listed part takes is the controller's signal processing."""

    def __init__(self) -> None:
        self.spent_s: Counter[str] = Counter()
        self._is_inside = False
        for part, functions in PARTS.items():
            for owner, name in functions:
                setattr(owner, name, self._timed(part, getattr(owner, name)))

    def _timed(self, part: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def timed(*arguments: Any, **keywords: Any) -> Any:
            if self._is_inside:
                return function(*arguments, **keywords)
            self._is_inside, start_s = True, time.process_time()
            try:
                return function(*arguments, **keywords)
            finally:
                self._is_inside = False
                self.spent_s[part] += time.process_time() - start_s

        return timed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=1000)
    parser.add_argument("--config", default="pluto-2x2")
    options = parser.parse_args()
    config, profile = load_config(options.config, [f"rounds={options.rounds}"]), Profile()
    shares: dict[str, list[float]] = {part: [] for part in ("signal processing", *PARTS)}
    memory_mb: dict[int, float] = {}
    last_s = time.process_time()

    def watch(record: Record) -> None:
        nonlocal last_s
        if not isinstance(record, Round):
            return
        profile.spent_s["signal processing"] = time.process_time() - last_s - profile.spent_s.total()
        for part, values in shares.items():
            values.append(profile.spent_s[part] / record.air_s)
        if record.round + 1 in (20, 100, config.rounds):
            memory_mb[record.round + 1] = psutil.Process().memory_info().rss / 1e6
        profile.spent_s.clear()
        last_s = time.process_time()

    with tempfile.TemporaryDirectory() as folder:
        runner.run(runner.RunRequest(config, "sim", Path(folder)), recorders=[watch])
    for part, values in shares.items():
        print(f"{part:18} {statistics.median(values):.3f} of the time on air (median)")
    host = [
        sum(parts) for parts in zip(*(shares[part] for part in shares if part != "simulator"), strict=True)
    ]
    print(
        f"all but the simulator: {statistics.median(host):.3f}, and at most {max(host[1:]):.3f} after round 0"
    )
    for rounds, size_mb in memory_mb.items():
        print(f"resident after {rounds} rounds: {size_mb:.0f} MB")


if __name__ == "__main__":
    main()
