"""What a rectifier harvests while a switch takes its input away in pulses: ngspice against two models.

python benchmarks/chopped_rectifier.py

With pulses for the share d of the time, levels use psi((1 - d) P). The other model is (1 - d) psi(P).
The subcarrier is sped up and the capacitor shrunk alike, since only the time constant in periods matters.
"""

import itertools
import math
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass, replace
from functools import cache

from backbench.firmware_interface.levels import level_of, lossless_rc

CARRIER_HZ, PERIOD_S, EDGE_S = 915e6, 0.5e-6, 1e-9
POWERS_DBM = (-25, -20, -15, -10, -5)
PULSE_SHARES = (0.2, 0.5)
# An SMS7630 behind an L match. While the switch reflects, the rectifier sees 50 ohm and no signal.
NETLIST = """chopped rectifier
Vgate gate 0 {gate}
Bsource source 0 V = v(gate) * {peak_v} * sin(2 * pi * {carrier_hz} * time)
Rsource source port 50
Cmatch port anode 0.42p
Lmatch anode 0 55n
D1 anode out sms7630
{load}
.model sms7630 D(IS=5u RS=20 N=1.05 CJO=0.14p M=0.4 VJ=0.34 BV=2 IBV=100u TT=10p EG=0.69 XTI=2)
Bmeter watts 0 V = v(out) * i(Vsense)
.save v(watts)
.tran {step_s} {end_s} {start_s} {step_s}
.meas tran harvest AVG v(watts) from={start_s} to={end_s}
.end
"""


@dataclass(frozen=True)
class Load:
    """A resistor and capacitor, whose time constant is in periods of the subcarrier, or a held voltage."""

    ohms: float = 0
    lag_periods: float = 0
    held_v: float = 0

    def netlist(self) -> str:
        if self.held_v:
            return f"Vsense out 0 {self.held_v}"
        farads = self.lag_periods * PERIOD_S / self.ohms
        return f"Cload out 0 {farads}\nVsense out load 0\nRload load 0 {self.ohms}"

    def __str__(self) -> str:
        if self.held_v:
            return f"held at {self.held_v:g} V"
        return f"{self.ohms / 1e3:g} kohm, {self.lag_periods:g} periods"


LOADS = (Load(10e3, 0.2), Load(10e3, 1), Load(10e3, 5), Load(3e3, 5), Load(held_v=0.2))


@cache
def harvested_w(load: Load, input_w: float, pulse_share: float = 0) -> float:
    """Return the mean power in the load over one period, once it has settled."""
    off_s, settling_periods = pulse_share * PERIOD_S - EDGE_S, 1 + math.ceil(2.5 * load.lag_periods)
    netlist = NETLIST.format(
        gate=f"PULSE(1 0 0 {EDGE_S} {EDGE_S} {off_s} {PERIOD_S})" if pulse_share else "1",
        peak_v=math.sqrt(8 * 50 * input_w),
        carrier_hz=CARRIER_HZ,
        load=load.netlist(),
        step_s=1 / CARRIER_HZ / 40,
        start_s=settling_periods * PERIOD_S,
        end_s=(settling_periods + 1) * PERIOD_S,
    )
    run = subprocess.run(["ngspice", "-b"], input=netlist, text=True, capture_output=True, check=True)
    return float(re.search(r"^harvest\s*=\s*(\S+)", run.stdout, re.MULTILINE)[1])


def errors(load: Load, input_w: float, share: float) -> str:
    steady = replace(load, lag_periods=min(load.lag_periods, 1))  # A larger capacitor only takes longer.
    level = level_of("on-off", lossless_rc("on-off", share), share)
    models_w = (
        level.time_share * harvested_w(steady, level.absorbed * input_w),
        (1 - share) * harvested_w(steady, input_w),
    )
    chopped_w = harvested_w(load, input_w, share)
    return "".join(
        f"{chopped_w / model_w - 1:+13.0%}" if model_w > 0 else f"{'-':>13}" for model_w in models_w
    )


def main() -> None:
    if not shutil.which("ngspice"):
        sys.exit("this needs the Debian package ngspice")
    print("The harvest against each model; below 0, the model promises too much.")
    print(f"{'load':22}{'dBm':>4}{'d':>5}{'a level':>13}{'(1-d) psi(P)':>13}")
    for load, input_dbm, share in itertools.product(LOADS, POWERS_DBM, PULSE_SHARES):
        print(f"{load!s:22}{input_dbm:4}{share:5}{errors(load, 1e-3 * 10 ** (input_dbm / 10), share)}")


if __name__ == "__main__":
    main()
