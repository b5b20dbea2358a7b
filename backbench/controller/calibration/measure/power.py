"""Measures each chain's full scale: a transmitter with a power meter, a receiver with that transmitter."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from backbench.common.units import from_dbm, to_db, to_dbm
from backbench.controller.air.front_end import FrontEnd
from backbench.controller.calibration.measure.carrier import Carrier, HookupError
from backbench.controller.calibration.measure.input_power import MeteredPath
from backbench.controller.config import Config
from backbench.drivers.power_meter import PowerMeter
from backbench.drivers.radio import Radio

_SENSOR_CEILING_DBM = 10.0
_BACKOFF_DB = 3.0
_COMPRESSION_DB = 0.3
_RX_GAIN_DB = 10.0  # about what a run chooses under leakage
_RX_BACKOFF_DB = 15.0
_RX_STEP_DB = 6.0
_RX_AGREEMENT_DB = 0.3
_MOST_RX_ERROR_DB = 20.0


@dataclass(frozen=True)
class FullScale:
    level_dbm: float
    warning: str | None = None


def measure_transmitter(
    radio: Radio, config: Config, chain: int, meter: PowerMeter, pad_db: float
) -> FullScale:
    """Read the meter just under the config's limit, or as close to it as is safe for a sensor."""
    carrier = Carrier(FrontEnd(radio, config), config, chain)
    ceiling_dbm = min(carrier.highest_dbm(), _SENSOR_CEILING_DBM + pad_db)
    carrier.guard_receivers(ceiling_dbm)
    path = MeteredPath(carrier, meter, pad_db, ceiling_dbm)
    sent_dbm = min(ceiling_dbm - path.gain_db, carrier.highest_dbm() - max(path.gain_db, 0)) - _BACKOFF_DB
    level_dbm, nominal_dbm = path.arriving_dbm(sent_dbm), config.radio.nominal_tx_full_scale_dbm
    if (compression_db := sent_dbm + path.gain_db - level_dbm) <= _COMPRESSION_DB:
        return FullScale(nominal_dbm + level_dbm - sent_dbm)
    # With the gain of weak signals, the limits hold at every level.
    warning = (
        f"it compresses by {compression_db:.1f} dB at {level_dbm:.1f} dBm; lower limits.antenna_peak_dbm"
    )
    return FullScale(nominal_dbm + path.gain_db, warning)


def measure_receiver(radio: Radio, config: Config, chain: int, loss_db: float) -> FullScale:
    """`config` holds the transmitters' measured full scales, and the receivers' nominal one."""
    settings, front_end = config.radio, FrontEnd(radio, config)
    carrier = Carrier(front_end, config)
    wanted_dbm = settings.rx_full_scale_dbm + settings.rx_attenuation_db - _RX_GAIN_DB - _RX_BACKOFF_DB
    sent_dbm = min(wanted_dbm + loss_db, carrier.safe_for_receivers_dbm - _BACKOFF_DB, carrier.highest_dbm())
    front_end.set_peak(from_dbm(sent_dbm))
    front_end.set_rx_gain(_RX_GAIN_DB)
    weak_w, strong_w = (carrier.received_w(level_dbm) for level_dbm in (sent_dbm - _RX_STEP_DB, sent_dbm))
    error_db = to_dbm(float(strong_w[chain])) - (sent_dbm - loss_db)
    is_linear = abs(to_db(float(strong_w[chain] / weak_w[chain])) - _RX_STEP_DB) <= _RX_AGREEMENT_DB
    if not is_linear or abs(error_db) > _MOST_RX_ERROR_DB or np.argmax(strong_w) != chain:
        heard = ", ".join(f"RX{index} {level:.1f}" for index, level in enumerate(to_dbm(strong_w), 1))
        raise HookupError(
            f"RX{chain + 1} should get {sent_dbm - loss_db:.1f} dBm from TX1, but the levels are {heard} "
            "dBm; check the cable, --loop-loss-db and radio.rx_attenuation_db"
        )
    return FullScale(settings.rx_full_scale_dbm - error_db)
