"""Delivered bits per joule, with the joules taken at the simulated antennas, and the plans' errors.

python benchmarks/efficiency.py [--seeds 10] [CASE ...]
"""

from __future__ import annotations

import argparse
import os
from dataclasses import asdict, dataclass

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pandas as pd

from backbench.controller.bench.backend import open_simulated
from backbench.controller.config import load_config
from backbench.controller.loop.loop import Loop
from backbench.drivers.sim.world import World


@dataclass(frozen=True)
class Case:
    config: str
    settings: tuple[str, ...] = ()
    rounds: int = 12
    uncounted_rounds: int = 0


CASES = {
    "default": Case("pluto-2x2"),
    "delivered": Case("pluto-2x2", ("plan.objective=delivered",)),
    "1.7-hz": Case("pluto-2x2", ("sim.doppler_hz=1.7",), 25, 5),
    "busy-room": Case("busy-room", (), 25, 5),
    "pluto-1x1": Case("pluto-1x1"),
    "fmcomms5-4x4": Case("fmcomms5-4x4"),
    "usrp-b210": Case("usrp-b210"),
    "paper": Case("paper"),
}


def rounds_of(case: Case, seed: int) -> tuple[list[dict], list[dict]]:
    """Return the counted rounds, each with what the antennas' own meter showed, and their tags' rows."""
    config = load_config(case.config, [*case.settings, f"seed={seed}"])
    world, rounds, rows, before_j = World(config.scene()), [], [], 0.0
    with open_simulated(config, world) as bench:
        loop = Loop(bench, config)
        for index in range(case.rounds):
            record = loop.run_round(index)
            sent_j, before_j = world.radiated_j - before_j, world.radiated_j
            if index < case.uncounted_rounds:
                continue
            names = ("air_j", "air_s", "tags_j", "sounding_j", "data_j", "unheard_j", "margin_db")
            bits = sum(row.delivered_bits for row in record.tags)
            rounds.append({"seed": seed, "sent_j": sent_j, "bits": bits})
            rounds[-1] |= {name: getattr(record, name) for name in names}
            rows += map(asdict, record.tags)
    return rounds, rows


def figures(case: Case, seeds: int) -> dict[str, str]:
    found = [rounds_of(case, seed) for seed in range(seeds)]
    rounds, rows = (pd.DataFrame([one for run in found for one in run[part]]) for part in (0, 1))
    by_seed = rounds.groupby("seed").sum()
    total, kbit_per_j = by_seed.sum(), by_seed.bits / (by_seed.sent_j + by_seed.tags_j) / 1e3
    captured_j = (total.data_j - total.unheard_j) * total.sent_j / total.air_j
    captured_tags_j = total.tags_j * (1 - total.unheard_j / total.data_j)
    return {
        "kbit/J": f"{total.bits / (total.sent_j + total.tags_j) / 1e3:.0f}",
        "by seed": f"{kbit_per_j.min():.0f} to {kbit_per_j.max():.0f}",
        "data frames alone": f"{total.bits / (captured_j + captured_tags_j) / 1e3:.0f}",
        "fed": f"{rows.energy_met.eq(True).mean():.1%}",
        "needs met": f"{rows.needs_met.mean():.1%}",
        "books / meter": f"{total.air_j / total.sent_j:.3f}",
        "sounding": f"{total.sounding_j / total.air_j:.0%}",
        "margin dB": f"{rounds.margin_db.median():.1f}",
        "round s": f"{rounds.air_s.median():.2f}",
        "SINR dB": f"{(rows.sinr_db_measured - rows.sinr_db_planned).abs().median():.2f}",
        "harvest": f"{(rows.harvested_j_measured / rows.harvested_j_planned - 1).abs().median():.1%}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}; all by default")
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    for name in options.cases or CASES:
        found = figures(CASES[name], options.seeds)
        print(f"{name}:", "; ".join(f"{label} {value}" for label, value in found.items()), flush=True)


if __name__ == "__main__":
    main()
