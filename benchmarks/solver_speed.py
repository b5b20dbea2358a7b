"""The solver's speeds side by side, in CPU time after import, and its memory with 50 tags.

python -m benchmarks.solver_speed [FOLDER]

Takes the folder's problems with 5 tags and 4 antennas, or random draws without one.
"""

import resource
import sys
import time
from contextlib import suppress
from dataclasses import replace
from itertools import product
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np
from threadpoolctl import threadpool_limits

from backbench.controller.sweep.measured import measured_problem
from backbench.drivers.measured_channels import ChannelOptions
from backbench.solver import InfeasibleError, load_problem, solve
from benchmarks.solver_draws import draw, moved, with_front_ends, with_link

MOVES = 9
BINDING = {
    "antenna_peak_w": lambda weights: 0.3 * weights.max() ** 2,
    "eirp_limit_w": lambda weights: 0.7 * weights.sum() ** 2,
}


def timed(*arguments, **options):
    started = time.process_time()
    plan = solve(*arguments, **options)
    return time.process_time() - started, plan


def side_by_side(problem, rng):
    """Return the times of paper, a cold and a warm solve, and what each warm plan keeps of the cold one."""
    paper_s, plan = timed(problem, "paper")[0], solve(problem)
    later = [moved(problem, rng) for _ in range(MOVES)]
    cold_s, colds = zip(*(timed(each) for each in later), strict=True)
    warm_s, warms = zip(*(timed(each, warm_start=plan) for each in later), strict=True)
    kept = [warm.energy_efficiency / cold.energy_efficiency for warm, cold in zip(warms, colds, strict=True)]
    return paper_s, median(cold_s), median(warm_s), kept


def median_cold_s(kind, tags):
    times_s = []
    for seed in range(5):
        try:
            times_s.append(timed(draw(kind, seed, tags))[0])
        except InfeasibleError:
            print(f"{kind} draw {seed} with {tags} tags has no plan")
    return median(times_s)


def array_ratio(kind, limit=None):
    """Return the median cold time of five tags on 64 antennas over that on 4.

    `limit` names one of BINDING, which is set below what the plan without it sent.
    """
    times_s = {4: [], 64: []}
    for antennas, times in times_s.items():
        for seed in range(3):
            problem = draw(kind, seed, 5, antennas)
            if limit:
                limit_w = max(BINDING[limit](np.abs(slot.tx_beam)) for slot in solve(problem).slots)
                problem = replace(problem, **{limit: limit_w})
            times.append(timed(problem)[0])
    return median(times_s[64]) / median(times_s[4])


def measured_ratio():
    """Return the same ratio for `solve pluto-2x2 --channels`, where RC levels and all limits apply."""
    times_s = {4: [], 64: []}
    with TemporaryDirectory() as folder:
        for seed, antennas in product(range(3), times_s):
            gains = np.random.default_rng(seed).normal(0, 0.03, (5, 2 * antennas)).view(complex)
            np.save(path := Path(folder, "h.npy"), gains)
            problem = measured_problem("pluto-2x2", path, ChannelOptions(rows="tags")).problem
            times_s[antennas].append(timed(problem)[0])
    return median(times_s[64]) / median(times_s[4])


def delivered_times_s(rng):
    """Return the median cold and warm time of the delivered objective, with mixed front ends."""
    times_s = []
    for seed in range(7):
        problem = replace(with_front_ends(draw("table", seed, 3, 2), seed), min_rate=0.05)
        problem = with_link(problem, seed, "delivered")
        with suppress(InfeasibleError):
            cold_s, plan = timed(problem)
            times_s.append((cold_s, timed(moved(problem, rng), warm_start=plan)[0]))
    return np.median(times_s, axis=0)


def main() -> int:
    if len(sys.argv) > 1:
        problems = [load_problem(path) for path in sorted(Path(sys.argv[1]).glob("*-n5-m4-*.json"))]
    else:
        problems = [draw("paper", seed) for seed in range(10)] + [draw("bench", seed) for seed in range(3)]
    solve(problems[0], "paper")
    threadpool_limits(1)
    rng = np.random.default_rng(0)
    *times_s, kept = zip(*(side_by_side(problem, rng) for problem in problems), strict=True)
    paper_s, cold_s, warm_s = map(median, times_s)
    print(f"paper {paper_s * 1e3:.0f} ms, cold {cold_s * 1e3:.1f} ms, warm {warm_s * 1e3:.2f} ms")
    checks = [
        ("paper / cold", paper_s / cold_s, 5, np.inf),
        ("paper / warm", paper_s / warm_s, 50, np.inf),
        ("cold / warm", cold_s / warm_s, 0, np.inf),
        (f"warm / cold efficiency, the least of {np.size(kept)}", np.min(kept), 0.99, np.inf),
    ]
    for kind in ("paper", "bench"):
        small_s, large_s = median_cold_s(kind, 5), median_cold_s(kind, 50)
        checks.append((f"50 tags ({large_s:.2f} s) / 5 tags, {kind} draws", large_s / small_s, 0, 100))
    free = [(kind, None) for kind in ("paper", "bench", "limits")]
    for kind, limit in (*free, ("paper", "antenna_peak_w"), ("bench", "eirp_limit_w")):
        name = f"64 antennas / 4, {kind} draws{f' at {limit}' if limit else ''}"
        checks.append((name, array_ratio(kind, limit), 0, 20))
    checks.append(("64 antennas / 4, pluto-2x2 on a file of channels", measured_ratio(), 0, 20))
    cold_s, warm_s = delivered_times_s(rng)
    checks.append((f"delivered: cold ({cold_s * 1e3:.0f} ms) / warm", cold_s / warm_s, 5, np.inf))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    checks.append(("peak memory in MB", peak / (1e6 if sys.platform == "darwin" else 1e3), 0, 1000))
    for name, value, low, high in checks:
        print(f"{name}: {value:.4g}{'' if low <= value <= high else '  MISSED'}")
    return not all(low <= value <= high for _, value, low, high in checks)


if __name__ == "__main__":
    sys.exit(main())
