"""How soon the live page shows a round in Chromium, and what it costs the run's writer.

From the project's folder: python -m benchmarks.watch [--tags 3] [--rounds 10000]
The rounds are made up, and go through the real store.
"""

import argparse
import itertools
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from tests.controller.results.browser import open_browser
from tests.controller.results.made_up_runs import config_of, good_round, writing

TIMED_ROUNDS = 20
ROUND_S = 0.37


def wait_for(browser, index):
    while not any(text.startswith(f"Round {index} ") for text in browser.each("#frame h2")):
        time.sleep(0.02)


def write_slowly(store, config, indices, then=lambda _: None):
    """Return the median time that storing a round took, and each round's wait for `then`."""
    storing_s, waits_s = [], []
    for index in itertools.islice(indices, TIMED_ROUNDS):
        record = good_round(config, index)
        time.sleep(ROUND_S)
        start_s = time.perf_counter()
        store.consume(record)
        storing_s.append(time.perf_counter() - start_s)
        then(index)
        waits_s.append(time.perf_counter() - start_s)
    return statistics.median(storing_s), waits_s


def measure(folder, tags, rounds):
    config, indices = config_of(tags), itertools.count()
    command = [sys.executable, "-m", "backbench", "watch", str(folder / "run"), "--port", "0"]
    with writing(folder / "run", config) as store, open_browser("chromium", folder / "profile") as browser:
        for index in itertools.islice(indices, rounds):
            store.consume(good_round(config, index))
        alone_s, _ = write_slowly(store, config, indices)
        server = psutil.Popen(command, stdout=subprocess.PIPE, text=True)
        try:
            address, start_s = server.stdout.readline().strip(), time.perf_counter()
            browser.open(address)
            wait_for(browser, rounds + TIMED_ROUNDS - 1)
            print(f"{tags} tags, {rounds} rounds: the page opens in {time.perf_counter() - start_s:.1f} s")
            server.cpu_percent()
            watched_s, waits_s = write_slowly(store, config, indices, lambda index: wait_for(browser, index))
            print(f"a round shows after {statistics.median(waits_s):.2f} s, at worst {max(waits_s):.2f} s")
            load, memory_mib = server.cpu_percent(), server.memory_info().rss >> 20
            print(f"the server takes {load:.0f}% of a core and {memory_mib} MiB")
            print(f"storing a round takes {1e3 * watched_s:.1f} ms, and {1e3 * alone_s:.1f} ms unwatched")
        finally:
            server.kill()
            server.communicate()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tags", type=int, default=3)
    parser.add_argument("--rounds", type=int, default=10_000)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        measure(Path(scratch), **vars(parser.parse_args()))
