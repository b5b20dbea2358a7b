"""The checks of `--rf`: isolation, sync and each tag's echo, from pilots at low power."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from backbench.common.errors import BackbenchError
from backbench.common.units import ComplexArray, to_db, to_dbm
from backbench.controller.air.exchange import Air
from backbench.controller.bench.hardware.session import open_hardware
from backbench.controller.config import Config
from backbench.controller.doctor.budget import strongest_beam
from backbench.controller.doctor.finding import Finding, failures
from backbench.controller.loop.scoring import CAUSE_ADVICE
from backbench.controller.sounding.bring_up import bring_up
from backbench.controller.sounding.pilot import Cascade
from backbench.controller.sounding.sounder import InvalidRoundError, Sounder

BACKOFF_DB = 10.0


def check_on_air(config: Config) -> Iterator[Finding]:
    levels_dbm = config.limits.model_dump(exclude={"rx_input_dbm"}, exclude_none=True)
    limits = config.limits.model_copy(update={key: dbm - BACKOFF_DB for key, dbm in levels_dbm.items()})
    quiet = config.model_copy(update={"limits": limits})
    try:
        with open_hardware(quiet) as bench:
            air = Air(bench, quiet)
            bring_up(air)
            background, echoes = Sounder(air).sound_pilots()
    except (BackbenchError, InvalidRoundError) as error:
        yield from failures("on air", error)
        return
    yield Finding("ok", "on air", f"pilots were sent {BACKOFF_DB:g} dB under the limits; the radio is muted")
    yield _check_isolation(config, background.leakage)
    for index, tag in enumerate(config.tags):
        yield from _check_tag(f"tag {tag.label}", echoes[index], air.clock_ratios[index])


def _check_isolation(config: Config, leakage: ComplexArray) -> Finding:
    magnitude = np.abs(leakage)
    leaked_w = float((magnitude @ np.abs(strongest_beam(config))).max()) ** 2
    input_dbm = to_dbm(leaked_w) - config.radio.rx_attenuation_db
    isolation_db = -to_db(float(magnitude.max()) ** 2)
    text = f"{isolation_db:.1f} dB at worst; at full power up to {input_dbm:.1f} dBm reaches the radio"
    if (excess_db := input_dbm - config.limits.rx_input_dbm) <= 0:
        return Finding("ok", "isolation", text)
    advice = (
        f"move the antennas apart, or add {np.ceil(excess_db):.0f} dB of attenuation before each receiver"
    )
    return Finding("FAIL", "isolation", f"{text}, over limits.rx_input_dbm; {advice}")


def _check_tag(name: str, echo: Cascade | str, clock_ratio: float) -> Iterator[Finding]:
    if echo == "no sync":
        yield Finding("FAIL", "sync", f"{name}: no sync: {CAUSE_ADVICE['no sync']}")
        return
    yield Finding("ok", "sync", f"{name}: it hears the delimiter; its clock is off by {clock_ratio - 1:+.2%}")
    if isinstance(echo, Cascade):
        yield Finding("ok", "echo", f"{name}: {-to_db(echo.gain**2):.1f} dB of loss, there and back")
    else:
        yield Finding("FAIL", "echo", f"{name}: {echo}: {CAUSE_ADVICE[echo]}")
