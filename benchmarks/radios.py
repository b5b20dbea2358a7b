"""Bits per joule through each real driver, beside `sim`, and the books against the antennas' own meter.

python benchmarks/radios.py [--rounds 12]

It needs libiio, g++ and SoapySDR's headers. The IIO emulator runs in real time, so use an idle computer.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.append(str(Path(__file__).parents[1]))

import backbench
from backbench.controller.bench.backend import Backend, ask_emulator
from backbench.controller.config import Config, load_config
from backbench.controller.loop import runner
from backbench.controller.results.summary import summarise
from backbench.controller.store import RunReader
from benchmarks.soak import emulated
from tests.drivers.soapy.loopback import build_module, serve_usrp


def measure(name: str, config: Config, backend: Backend, folder: Path) -> float:
    """Print a run's figures, and return the joules in its books."""
    runner.run(runner.RunRequest(config, backend, folder))
    with RunReader(folder) as run:
        summary = summarise(run).to_dict()
    rows = backbench.open_run(folder).table
    sinr_db = (rows.sinr_db_measured - rows.sinr_db_planned).abs()
    harvest = (rows.harvested_j_measured / rows.harvested_j_planned - 1).abs()
    print(
        f"{name:20} {summary['bits_per_j'] / 1e3:5.0f} kbit/J, {summary['fed_share']:.0%} fed, "
        f"{summary['fault_count']} faults; off the plan, median and worst: {sinr_db.median():.2f} and "
        f"{sinr_db.max():.2f} dB, {harvest.median():.1%} and {harvest.max():.1%}"
    )
    return float(summary["air_j"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=12)
    rounds = parser.parse_args().rounds
    changes = [f"rounds={rounds}"]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        measure("pluto-2x2, sim", load_config("pluto-2x2", changes), "sim", folder / "pluto-sim")
        with emulated("pluto-2x2", folder) as served:
            config = served.model_copy(update={"rounds": rounds})
            booked_j = measure("pluto-2x2, emulator", config, "hardware", folder / "pluto")
            print(f"{'':20} books over antennas: {booked_j / ask_emulator(config)['radiated_j'] - 1:+.1%}")
        measure("usrp-b210, sim", load_config("usrp-b210", changes), "sim", folder / "usrp-sim")
        build_module(folder)
        with serve_usrp(folder, changes) as device:
            booked_j = measure("usrp-b210, SoapySDR", device.config, "hardware", folder / "usrp")
            print(f"{'':20} books over antennas: {booked_j / device.radiated_j - 1:+.1%}")
    print(f"load average over the last minute: {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores")


if __name__ == "__main__":
    main()
