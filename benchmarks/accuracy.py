"""The receiver and the beam against theory, and the loop's measurements against its plans.

python benchmarks/accuracy.py
"""

import os
import runpy
import tempfile
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd

import backbench
from backbench.controller.config import load_config
from backbench.controller.loop import runner

TESTS = Path(__file__).parents[1] / "tests/controller"
THEORY_DB = 10 * np.log10(2 * np.log(0.5 / 1e-3))
BITS = 300_000
SEEDS = 10


def demodulator() -> None:
    bit_error_rate = runpy.run_path(str(TESTS / "air/test_receiver.py"))["bit_error_rate"]
    rng, offsets_db = np.random.default_rng(0), (1.2, 0.6, 0.0)
    for clock_error, slot_bits in ((0.0, 2000), (0.015, 2000), (0.015, 140)):
        rates = [
            bit_error_rate(rng, THEORY_DB + offset_db, clock_error, slot_bits, BITS // slot_bits)
            for offset_db in offsets_db
        ]
        loss_db = np.polyval(np.polyfit(np.log10(rates), offsets_db, 1), -3)
        print(f"clock {clock_error:+.1%}, slots of {slot_bits} bits: {loss_db:.2f} dB from theory at 1e-3")


def beam() -> None:
    loss_db = runpy.run_path(str(TESTS / "sounding/test_estimates.py"))["mean_beam_loss_db_at_20_db"]
    for antennas in (2, 4):
        print(f"{antennas} antennas: the beam loses {loss_db(antennas, 500):.2f} dB at 20 dB of pilot SNR")


def tag_rounds(name: str, seed: int) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        runner.run(runner.RunRequest(load_config(name, [f"seed={seed}"]), "sim", Path(folder)))
        return backbench.open_run(folder).table


def loop() -> None:
    for name in ("pluto-2x2", "pluto-1x1", "fmcomms5-4x4", "paper"):
        rows = pd.concat(tag_rounds(name, seed) for seed in range(SEEDS))
        sinr_db = (rows.sinr_db_measured - rows.sinr_db_planned).abs().median()
        harvest = (rows.harvested_j_measured / rows.harvested_j_planned - 1).abs().median()
        met = (rows.energy_met.fillna(False) & rows.rate_met.fillna(False)).mean()
        print(f"{name:13} SINR {sinr_db:.2f} dB, harvest {harvest:.1%}, needs met {met:.1%}")


if __name__ == "__main__":
    demodulator()
    beam()
    loop()
