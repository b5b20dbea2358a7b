"""How often the intervals of `backbench recycling` cover the simulator's truth, and what recycling is worth.

python benchmarks/recycling.py [coverage | hard | worth] [--seeds N]
"""

import argparse
import os
import runpy
import sys
import tempfile
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from backbench.controller.config import load_config

measure = runpy.run_path(str(Path(__file__).parents[1] / "tests/controller/sweep/recycling/truth.py"))[
    "measure"
]

ROOMS = {
    "as shipped": [],
    "no path between tags": ["sim.tag_to_tag_loss_db=120"],
    "0.5 Hz of Doppler": ["sim.doppler_hz=0.5"],
}
HARD_ROOMS = {
    "3 Hz of Doppler": ["sim.doppler_hz=3"],
    "on-off tags": ["tag_defaults.sim.front_end=on-off"],
    "harvesters of 5 ms": ["tag_defaults.sim.harvester_lag_s=0.005"],
    "harvesters of 0.2 s": ["tag_defaults.sim.harvester_lag_s=0.2"],
    "noisy ADCs": ["tag_defaults.sim.adc_noise_counts=2"],
}


def coverage(rooms: dict[str, list[str]], seeds: int) -> bool:
    """Say whether each room's coverage lies from 90% to 99%."""
    print(f"{seeds} seeds; medians are over all pairs")
    print(f"{'':22} pairs  covered   sham  change/interval  least  model/truth  frames  CPU s")
    shares = []
    for label, changes in rooms.items():
        pairs, start_s = [], time.process_time()
        for seed in range(seeds):
            with tempfile.TemporaryDirectory() as folder:
                pairs += measure(Path(folder), "recycling", f"seed={seed}", *changes).values()
        cpu_s = (time.process_time() - start_s) / seeds
        keys = ("recycled_w", "ci95_w", "true_w", "sham_w", "sham_ci95_w", "predicted_w", "frames")
        rows = np.array([[pair[key] for key in keys] for pair in pairs if not pair["reason"]], float)
        found_w, ci95_w, true_w, sham_w, sham_ci95_w, predicted_w, frames = rows.T
        shares.append(np.mean(np.abs(found_w - true_w) <= ci95_w))
        clearness, has_effect = np.abs(found_w) / ci95_w, np.abs(true_w) > ci95_w
        model = f"{np.nanmedian((predicted_w / true_w)[has_effect]):.2f}" if has_effect.any() else "-"
        print(
            f"{label:22} {len(rows):5} {shares[-1]:8.1%} {np.mean(np.abs(sham_w) <= sham_ci95_w):6.1%} "
            f"{np.median(clearness):16.1f} {clearness.min():6.1f} {model:>12} "
            f"{np.median(frames):7.0f} {cpu_s:6.1f}",
            flush=True,
        )
    return all(0.90 <= share <= 0.99 for share in shares)


def worth(seeds: int) -> None:
    """Plan on each room's true channels with and without recycling, and measure the strongest pair."""
    from backbench.controller.sweep.model import run_model
    from backbench.controller.sweep.records import Setup

    print(f"{seeds} seeds{'':7} joint over no-recycling: mean, median, most   strongest pair, of its harvest")
    for name in ("pluto-1x1", "pluto-2x2", "fmcomms5-4x4", "usrp-b210", "busy-room", "recycling", "paper"):
        gains, shares = [], []
        for seed in range(seeds):
            configs = (
                load_config(name, [f"seed={seed}", f"plan.method={m}"]) for m in ("joint", "no-recycling")
            )
            joint, plain = (
                run_model(Setup(backend="model", config=config)).metrics.get("efficiency")
                for config in configs
            )
            if joint and plain:
                gains.append(joint / plain - 1)
            with tempfile.TemporaryDirectory() as folder:
                pairs = measure(Path(folder), name, f"seed={seed}", precision=0.01).values()
            shares.append(max(one["recycled_w"] / one["harvested_w"] for one in pairs if not one["reason"]))
        figures = "".join(f"{one(gains):8.2%}" for one in (np.mean, np.median, np.max))
        print(f"{name:14} {len(gains):3} plans {'':12}{figures} {np.median(shares):32.1%}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=("coverage", "hard", "worth"), default="coverage")
    parser.add_argument("--seeds", type=int)
    arguments = parser.parse_args()
    if arguments.part == "worth":
        worth(arguments.seeds or 10)
    elif arguments.part == "hard":
        coverage(HARD_ROOMS, arguments.seeds or 40)
    elif not coverage(ROOMS, arguments.seeds or 200):
        sys.exit("a coverage lies outside 90% to 99%")
