"""Front ends and capacitors through the whole loop: how far measurements are from plans, with no key set.

python benchmarks/tag_kinds.py [--seeds N] [--rounds N] [--only TEXT]
"""

import argparse
import io
import os
import tempfile
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pandas as pd

import backbench
from backbench.controller.bench.backend import open_emulator
from backbench.controller.bench.hardware.emulated_config import write_emulated_config
from backbench.controller.calibration.measure.levels_session import calibrate_levels
from backbench.controller.config import load_config

BENCH = "pluto-2x2"
STRUCTURAL = {"tag_defaults.sim.structural_gamma": 0.6}
MIXED = STRUCTURAL | {
    "tags.0.sim.front_end": "on-off",
    "tags.1.sim.front_end": "three-state",
    "tags.1.sim.harvester_lag_s": 0.01,
    "tags.2.sim.harvester_lag_s": 0.1,
}
WRONG_LEVELS = {"tag_defaults.sim.true_rc_levels": [0.02, 0.3, 0.55, 0.8]}


def on_sim(folder: Path, settings: dict) -> pd.DataFrame:
    return backbench.run(BENCH, backend="sim", out=folder / "run", overrides=settings).table


def on_emulator(folder: Path, settings: dict) -> pd.DataFrame:
    with open_emulator(load_config(BENCH, settings)) as (_, served):
        write_emulated_config(folder / "bench.yaml", served)
        return backbench.run(folder / "bench.yaml", backend="hardware", out=folder / "run").table


def with_measured_levels(folder: Path, settings: dict) -> pd.DataFrame:
    config, files = load_config(BENCH, settings), {}
    for index, tag in enumerate(config.tags):
        files[f"tags.{index}.levels_file"] = str(path := folder / f"levels-{tag.id}.yaml")
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            calibrate_levels(config, "sim", tag.id, path)
    return on_sim(folder, settings | files)


CASES = {
    **{
        kind: (on_sim, STRUCTURAL | {"tag_defaults.sim.front_end": kind})
        for kind in ("taps", "on-off", "three-state")
    },
    **{
        f"lag {lag_s:g} s": (on_sim, {"tag_defaults.sim.harvester_lag_s": lag_s})
        for lag_s in (50e-6, 1e-3, 0.01, 0.1, 1.0)
    },
    "mixed": (on_sim, MIXED),
    "mixed, emulator": (on_emulator, MIXED),
    "levels, reported": (on_sim, WRONG_LEVELS),
    "levels, measured": (with_measured_levels, WRONG_LEVELS),
}


def describe(rows: pd.DataFrame) -> str:
    """A tag-round without a measurement counts as a miss."""
    sinr_db = (rows.sinr_db_measured - rows.sinr_db_planned).abs().astype(float)
    harvest = (rows.harvested_j_measured / rows.harvested_j_planned - 1).abs().astype(float)
    served = rows.energy_met.fillna(False).astype(bool) & (rows.delivered_bits.fillna(0) > 0)
    return (
        f"{sinr_db.median():6.2f}{sinr_db.quantile(0.95):6.2f}{(sinr_db <= 1).mean():8.1%}"
        f"{harvest.median():9.1%}{harvest.quantile(0.95):7.1%}{(harvest <= 0.1).mean():8.1%}"
        f"{served.mean():11.1%}{len(rows):7}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--rounds", type=int, default=10)
    parser.add_argument("--only", default="", help="the cases whose names hold this text")
    options = parser.parse_args()
    print(f"{'':18}{'SINR error, dB':>20}{'harvest error':>24}{'fed and':>11}{'tag-':>7}")
    print(f"{'':18}{'median   95%   <1 dB':>20}{'median    95%    <10%':>24}{'heard':>11}{'rounds':>7}")
    for name, (run, settings) in CASES.items():
        if options.only in name:
            tables = []
            for seed in range(options.seeds):
                with tempfile.TemporaryDirectory() as folder:
                    tables.append(run(Path(folder), settings | {"seed": seed, "rounds": options.rounds}))
            print(f"{name:18}{describe(pd.concat(tables))}", flush=True)


if __name__ == "__main__":
    main()
