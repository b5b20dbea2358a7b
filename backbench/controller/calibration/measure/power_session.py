"""`calibrate power` from start to end: ask for each hookup, measure its chain, and write the file."""

from __future__ import annotations

import sys
from collections.abc import Callable
from datetime import date
from functools import partial
from pathlib import Path
from typing import Final

from pydantic import ValidationError

from backbench.common.errors import BenchError, InputError
from backbench.common.text_file import write_atomically
from backbench.common.yaml_file import dump_yaml
from backbench.controller.bench.backend import Backend, open_cabled_radio
from backbench.controller.calibration.measure.carrier import HookupError
from backbench.controller.calibration.measure.power import FullScale, measure_receiver, measure_transmitter
from backbench.controller.calibration.results import check_destination
from backbench.controller.config import Config
from backbench.controller.loop.provenance import SIMULATED
from backbench.drivers.power_meter import PowerMeter
from backbench.drivers.radio import PowerCalibration

FORMAT: Final = "backbench-power/2"
_ANY_VERSION = "backbench-power/[12]"


def calibrate_power(
    config: Config,
    backend: Backend,
    meter: PowerMeter | None,
    pad_db: float,
    loop_loss_db: float,
    out: Path,
    force: bool = False,
) -> None:
    """`config` is on nominal values. The radio is closed, and so muted, whenever a cable is to be moved."""
    check_destination(out, _ANY_VERSION, "power calibration", force)
    radio = config.radio
    with open_cabled_radio(config, backend, 0, None, pad_db):
        pass  # A radio may power up transmitting, and must be muted before a sensor is put on it.

    def transmitter(chain: int) -> FullScale:
        with open_cabled_radio(config, backend, chain, None, pad_db) as (opened, twin):
            sensor = meter or twin
            assert sensor is not None
            return measure_transmitter(opened, config, chain, sensor, pad_db)

    def receiver(chain: int) -> FullScale:
        with open_cabled_radio(config, backend, 0, chain, loop_loss_db) as (opened, _):
            return measure_receiver(opened, half_done, chain, loop_loss_db)

    def measure(
        kind: str, count: int, job: Callable[[int], FullScale], hookup: str, was: float
    ) -> list[float]:
        levels_dbm = []
        for chain in range(count):
            name, step = f"{kind}{chain + 1}", partial(job, chain)
            found = _after_hookup(hookup.format(name), step) if backend == "hardware" else step()
            levels_dbm.append(round(found.level_dbm, 2))
            print(
                f"{name}: full scale {found.level_dbm:6.2f} dBm, {found.level_dbm - was:+.2f} dB from nominal"
            )
            if found.warning:
                print(f"warning: {name}: {found.warning}")
        return levels_dbm

    hookup = f"Connect the antenna port of {{}} to the meter, through {pad_db:g} dB"
    tx_dbm = measure("TX", radio.tx_antennas, transmitter, hookup, radio.nominal_tx_full_scale_dbm)
    source = f"{meter.name if meter else f'{SIMULATED} power meter'}, {date.today()}"
    partly = _calibration(config, tx_dbm, [radio.rx_full_scale_dbm] * radio.rx_antennas, source)
    half_done = config.model_copy(update={"radio": radio.model_copy(update={"calibration": partly})})
    hookup = f"Connect the antenna port of TX1 to that of {{}}, through {loop_loss_db:g} dB"
    rx_dbm = measure("RX", radio.rx_antennas, receiver, hookup, radio.rx_full_scale_dbm)
    write_atomically(out, dump_yaml(_calibration(config, tx_dbm, rx_dbm, source).model_dump(mode="json")))
    print(f"Wrote {out}. To use it, add to the config's radio block: calibration_file: {out}")
    if config.limits.antenna_peak_dbm > min(tx_dbm) - 0.1:
        print(f"warning: a chain delivers only {min(tx_dbm):.1f} dBm; set limits.antenna_peak_dbm below that")


def _calibration(config: Config, tx_dbm: list[float], rx_dbm: list[float], source: str) -> PowerCalibration:
    try:
        return PowerCalibration(
            format=FORMAT,
            frequency_hz=config.radio.frequency_hz,
            sample_rate_hz=config.radio.sample_rate_hz,
            tx_filter_gain_db=config.radio.tx_filter_gain_db,
            tx_full_scale_dbm=tuple(tx_dbm),
            rx_full_scale_dbm=tuple(rx_dbm),
            source=source,
        )
    except ValidationError:
        raise BenchError(
            "no radio has these full scales; check --meter-offset-db and --loop-loss-db"
        ) from None


def _after_hookup(instruction: str, step: Callable[[], FullScale]) -> FullScale:
    """A wrong cable costs another try, and not the chains that are done."""
    failure: HookupError | None = None
    while True:
        print(f"{instruction}, and press Enter.", flush=True)
        if not sys.stdin.readline():
            raise failure or InputError("cables must be moved between the chains; run this in a terminal")
        try:
            return step()
        except HookupError as error:
            failure = error
            print(f"warning: {error}", flush=True)
