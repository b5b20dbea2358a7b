"""What the tests of the hardware backend share."""

import subprocess
import sys
import time
from contextlib import contextmanager

from backbench.controller.store import RunReader

SHORTEST = "air.longest_round_s=0.01"
# The room moves while a busy host computes. Held still, any distance from a plan is the bench's doing.
STILL = "sim.doppler_hz=0"
# Two tags in frames a fifth of the usual length.
QUICK = ("pluto-1x1", "air.frame_s=0.04", "plan.energy_budget_j=0.004", SHORTEST, STILL)


def wait_until(condition, limit_s=60):
    """Return how long it took."""
    start_s = time.monotonic()
    while not condition():
        assert time.monotonic() - start_s < limit_s, "it never happened"
        time.sleep(0.002)
    return time.monotonic() - start_s


def stored(folder, query):
    with RunReader(folder) as run:
        return list(run.rows(query))


@contextmanager
def python(*arguments, **options):
    """Run Python in a process that is gone when the block ends."""
    command = [sys.executable, *map(str, arguments)]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, text=True, **(pipes | options)) as process:
        try:
            yield process
        finally:
            process.kill()
