"""The receiver and the beam against theory.

python benchmarks/accuracy.py
"""

import os
import runpy
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

TESTS = Path(__file__).parents[1] / "tests/controller"
THEORY_DB = 10 * np.log10(2 * np.log(0.5 / 1e-3))
BITS = 300_000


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


if __name__ == "__main__":
    demodulator()
    beam()
