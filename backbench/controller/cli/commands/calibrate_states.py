"""`backbench calibrate states`: reflections and RCs from a network analyser's files."""

import cmath
import json
import math
import sys
from itertools import combinations
from pathlib import Path
from typing import Annotated

import typer

from backbench.common.errors import InputError
from backbench.controller.cli.commands.calibrate import calibrate_group
from backbench.controller.cli.options import Force


def register(app: typer.Typer) -> None:
    calibrate_group(app).command()(states)


def states(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="A Touchstone file for each state of the switch.")
    ],
    frequency_mhz: Annotated[float, typer.Option(metavar="F", help="The carrier's frequency.")],
    port: Annotated[int, typer.Option(metavar="N", help="The analyser's port that the tag was on.")] = 1,
    out: Annotated[Path, typer.Option(metavar="CHART.png", help="The Smith chart.")] = Path("states.png"),
    force: Force = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON alone.")] = False,
) -> None:
    """Give each switch state's reflection and each pair's RC, from Touchstone files."""
    from backbench.common.outputs import check_replaceable
    from backbench.common.text_file import write_atomically
    from backbench.controller.calibration.states import pair_rc, read_states

    if not 0 < frequency_mhz < math.inf:
        raise InputError(f"--frequency-mhz needs a finite number above 0, got {frequency_mhz:g}")
    if out.suffix.lower() != ".png":
        raise InputError(f"--out {out}: the chart is a PNG, so its name must end in .png")
    found = read_states(files, frequency_mhz * 1e6, port)

    # Late, so that an error in a file does not wait for matplotlib.
    from backbench.controller.calibration.smith_chart import SMITH_CHART, draw_states

    check_replaceable(out, SMITH_CHART, force)
    write_atomically(out, draw_states(found, frequency_mhz * 1e6))
    for warning in (warning for state in found for warning in state.warnings):
        print(f"warning: {warning}", file=sys.stderr)
    rows = [
        {
            "file": state.file,
            "real": state.gamma.real,
            "imag": state.gamma.imag,
            "magnitude": abs(state.gamma),
            "phase_deg": math.degrees(cmath.phase(state.gamma)),
        }
        for state in found
    ]
    pairs = [([one.file, other.file], pair_rc(one, other)) for one, other in combinations(found, 2)]
    if as_json:
        setting = {"frequency_mhz": frequency_mhz, "reference_ohm": found[0].reference_ohm, "chart": str(out)}
        print(
            json.dumps({"states": rows, "pairs": [{"files": two, "rc": rc} for two, rc in pairs]} | setting)
        )
        return
    print(f"Reflection at {frequency_mhz:.10g} MHz, against {found[0].reference_ohm:g} ohm:")
    for row in rows:
        print(f"  {row['magnitude']:.3f} at {row['phase_deg']:6.1f} deg  {row['file']}")
    print("RC of a square wave between two states:" if pairs else "An RC needs a second state's file.")
    for two, rc in pairs:
        print(f"  {rc:<9.4g} {' and '.join(two)}")
    print(f"Smith chart: {out}")
