"""Whether the bench's own faults are named: none on healthy benches, and the right one on faulty ones.

python benchmarks/faults.py [--rounds 200] [--seeds 2] [--only healthy|faulty]
"""

from __future__ import annotations

import argparse
import os
from collections import Counter
from collections.abc import Sequence

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from backbench.controller.bench.backend import open_bench
from backbench.controller.config import load_config, shipped_configs
from backbench.controller.doctor.on_air import check_on_air
from backbench.controller.loop import scoring
from backbench.controller.loop.loop import Loop
from backbench.controller.store.records import Round

# Rounds of two frames are the quickest, and what is judged here does not depend on their length.
SHORT = "air.longest_round_s=0.01"
OTHER_TAGS = (
    "tag_defaults.sim.front_end=on-off tag_defaults.sim.structural_gamma=0.6",
    "tags.0.sim.harvester_lag_s=0.01 tags.1.sim.harvester_lag_s=0.1 tags.2.sim.front_end=three-state",
)
BOARDS = ("pluto-1x1", "pluto-2x2", "fmcomms5-4x4", "usrp-b210")
FAULTS = {
    scoring.RECEIVER_LIMIT: [f"radio.rx_attenuation_db=0 sim.isolation_db={db}" for db in (8, 14)],
    scoring.LEAKAGE_NOISE: [f"sim.phase_noise_dbc_hz={dbc}" for dbc in (-62, -70)],
    scoring.COMPRESSION: [f"sim.amplifier_p1db_dbm={dbm}" for dbm in (10, 17, 20)],
    scoring.INTERFERENCE: [
        f"sim.interferer.power_dbm={dbm} sim.interferer.duty={duty}"
        for dbm, duty in ((-50, 0.5), (-40, 0.1), (-20, 0.03))
    ],
    scoring.OSCILLATOR_LEAKAGE: [f"sim.oscillator_leakage_dbfs={dbfs}" for dbfs in (-20, -24)],
}
FAULTY_ROUNDS = 3


def play(name: str, changes: Sequence[str], rounds: int) -> list[Round]:
    config = load_config(name, [SHORT, *changes])
    with open_bench(config, "sim") as bench:
        loop = Loop(bench, config)
        return [loop.run_round(index) for index in range(rounds)]


def named(records: Sequence[Round]) -> Counter[str]:
    return Counter(kind for record in records for kind in record.bench_faults or {})


def healthy(rounds: int) -> int:
    """Print each bench's false alarms, and return their number."""
    benches = [(name, "") for name in shipped_configs()] + [("pluto-2x2", one) for one in OTHER_TAGS]
    alarms = 0
    for name, changes in benches:
        found = named(play(name, changes.split(), rounds))
        alarms += found.total()
        print(f"{name} {changes}: {dict(found) or 'no fault'} in {rounds} rounds", flush=True)
    return alarms


def blames_a_tag(records: Sequence[Round]) -> bool:
    return any(
        row.cause not in (None, *scoring.BENCH_FAULTS) or (row.curve_error_db or 0) > scoring.CURVE_WARNING_DB
        for record in records
        for row in record.tags
    )


def faulty(kind: str, seeds: int) -> None:
    tally: Counter[str] = Counter()
    cases = [(name, f"seed={seed} {one}") for name in BOARDS for one in FAULTS[kind] for seed in range(seeds)]
    for name, changes in cases:
        records = play(name, changes.split(), FAULTY_ROUNDS)
        failed = [
            one.text for one in check_on_air(load_config(name, changes.split()), "sim") if one.is_failure
        ]
        found = set(named(records))
        checks = {
            "a run names it": kind in found,
            "and no other": found <= {kind},
            "and blames no tag": not blames_a_tag(records),
            "doctor fails for it alone": len(failed) == 1 and f"{kind}: " in failed[0],
        }
        tally.update({check: int(holds) for check, holds in checks.items()})
        if missed := [check for check, holds in checks.items() if not holds]:
            causes = {row.cause for record in records for row in record.tags}
            print(
                f"  {name} {changes}: not so that {', '.join(missed)}: {found} {causes} {failed}", flush=True
            )
    print(
        f"{kind}, {len(cases)} benches: " + ", ".join(f"{check} {n}" for check, n in tally.items()),
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=200, help="on each healthy bench")
    parser.add_argument("--seeds", type=int, default=2, help="for each faulty bench")
    parser.add_argument("--only", choices=("healthy", "faulty"))
    arguments = parser.parse_args()
    for kind in FAULTS if arguments.only != "healthy" else ():
        faulty(kind, arguments.seeds)
    if arguments.only != "faulty" and healthy(arguments.rounds):
        raise SystemExit("a healthy bench was given a fault")


if __name__ == "__main__":
    main()
