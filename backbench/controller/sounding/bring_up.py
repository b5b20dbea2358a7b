"""The first frames of a run: measure the leakage at low power, then choose the gains."""

from __future__ import annotations

import numpy as np

from backbench.common.units import ComplexArray, from_db, from_dbm, to_dbm
from backbench.controller.air.exchange import Air, Exchange
from backbench.controller.air.interference import INTERFERENCE_ADVICE, LISTEN_S, Interference, measure_silence
from backbench.controller.air.limits import PowerLimits
from backbench.controller.sounding.pilot import measure_background, pilot_frame
from backbench.drivers.radio import RadioError

_START_BACKOFF_DB = 30.0
_STEP_DB = 10.0
_MOST_ISOLATION_DB = 55.0  # of two antennas on one bench


def bring_up(air: Air) -> None:
    """Start so low that even a cable from every transmitter to a receiver does no harm."""
    front_end, config = air.front_end, air.config
    limits = PowerLimits.of(config, np.ones_like(front_end.leakage))
    antennas = config.radio.tx_antennas
    harmless_w = abs(limits.strongest(np.ones(antennas, complex))[0]) ** 2
    power_w = min(harmless_w / 2, limits.highest_antenna_w / from_db(_START_BACKOFF_DB))
    most_w = min(limits.antenna_w, limits.total_w / antennas, limits.in_phase_w / antennas**2) / 2
    front_end.set_rx_gain(front_end.rx_gain_for(power_w * antennas**2))
    was_clipped = False
    for _ in range(30):
        front_end.set_peak(power_w)
        exchange, leakage = _listen(air, power_w)
        if exchange.is_clipped and not front_end.is_rx_gain_lowest:
            was_clipped = True
            front_end.set_rx_gain(front_end.rx_gain_db - _STEP_DB)
        elif exchange.is_clipped:
            raise RadioError(
                f"the receiver clips at its lowest gain while only {to_dbm(power_w):.0f} dBm is sent; "
                "check for a strong transmitter nearby, and add attenuation (radio.rx_attenuation_db)"
            )
        elif leakage is not None:
            front_end.leakage = leakage
            front_end.set_peak(limits.highest_antenna_w)
            front_end.set_rx_gain(front_end.rx_gain_for(strongest_received_w(air, leakage)))
            return
        elif exchange.is_overflowed:
            continue
        elif not was_clipped and front_end.rx_gain_db + 2 * _STEP_DB <= front_end.rx_gain_range_db[1]:
            front_end.set_rx_gain(front_end.rx_gain_db + 2 * _STEP_DB)
        elif power_w < most_w:
            power_w = min(power_w * from_db(_STEP_DB), most_w)
        elif rival := louder_transmitter(air, power_w):
            raise RadioError(f"interference hides the transmitter: {rival}; {INTERFERENCE_ADVICE}")
        else:
            raise RadioError(
                f"the receiver does not hear the transmitter at {to_dbm(power_w):.0f} dBm; "
                "check the antennas, cables and amplifiers' supply"
            )
    raise RadioError(
        "every capture overflowed; lower radio.sample_rate_hz, or use a faster link to the radio"
    )


def louder_transmitter(air: Air, sent_w: float) -> Interference | None:
    """Listen for what could hide the leakage of that power. The lowest gain keeps it from clipping."""
    front_end, gain_db = air.front_end, air.front_end.rx_gain_db
    front_end.set_rx_gain(front_end.rx_gain_range_db[0])
    heard = measure_silence(air.listen(LISTEN_S), air.config).interference
    front_end.set_rx_gain(gain_db)
    return heard if heard and heard.level_w > sent_w / from_db(_MOST_ISOLATION_DB) else None


def strongest_received_w(air: Air, paths: ComplexArray) -> float:
    """Return a bound on what any allowed beam brings to one receive antenna over these R x M paths."""
    limits, magnitude = PowerLimits.of(air.config, paths), np.abs(paths)
    return min(
        float(magnitude.sum(axis=1).max()) ** 2 * limits.antenna_w,
        float((magnitude**2).sum(axis=1).max()) * limits.total_w,
        float(magnitude.max()) ** 2 * limits.in_phase_w,
        from_dbm(air.config.limits.rx_input_dbm + air.config.radio.rx_attenuation_db),
    )


def _listen(air: Air, power_w: float) -> tuple[Exchange, ComplexArray | None]:
    beam = np.full(air.config.radio.tx_antennas, np.sqrt(power_w), complex)
    pilots = pilot_frame(air, beam, beam, ())
    exchange = air.exchange(pilots.frame, capture=True, meter=False)
    if exchange.received is None or exchange.is_overflowed:
        return exchange, None
    return exchange, measure_background(exchange.received, pilots, air.config).leakage
