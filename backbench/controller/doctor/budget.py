"""The link budget, from the config alone."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from backbench.common.units import ComplexArray, from_db, to_db, to_dbm
from backbench.controller.air.limits import PowerLimits
from backbench.controller.config import Config, TagSettings
from backbench.controller.doctor.finding import Finding
from backbench.controller.loop.provenance import calibration_warnings
from backbench.drivers.radio import IIO_BOARDS, RadioSettings

_SPEED_OF_LIGHT_M_S = 299_792_458.0
_TAG_ANTENNA_DBI = 2.0
_UNFILTERED_CHIP_DBM = 7.0
_LEAST_ABSORBED = 1e-9


def strongest_beam(config: Config) -> ComplexArray:
    """Return all antennas in phase, at the nearest limit on what is sent."""
    no_leakage = np.zeros((1, config.radio.tx_antennas), complex)
    return PowerLimits.of(config, no_leakage).strongest(np.ones(config.radio.tx_antennas, complex))


def check_budget(config: Config) -> Iterator[Finding]:
    radio, beam = config.radio, np.abs(strongest_beam(config))
    in_phase_w, total_w = float(beam.sum()) ** 2, float(beam @ beam)
    eirp_w = in_phase_w * from_db(radio.antenna_gain_dbi)
    isolation_db = to_dbm(in_phase_w) - radio.rx_attenuation_db - config.limits.rx_input_dbm
    needs = f", and needs {isolation_db:.0f} dB of isolation between the antennas" if isolation_db > 0 else ""
    yield Finding("ok", "link budget", f"the strongest beam has {to_dbm(eirp_w):.1f} dBm EIRP{needs}")
    steady_share = min(1.0, config.plan.energy_budget_j / config.usable_s / total_w)
    for tag in config.tags:
        yield _check_reach(config, tag, eirp_w * steady_share / from_db(config.plan.first_margin_db))
    yield from (
        Finding("note", "calibration", warning) for warning in calibration_warnings(config, "hardware")
    )
    if radio.board in IIO_BOARDS and radio.calibration is None:
        yield _note_amplifier(radio)


def _note_amplifier(radio: RadioSettings) -> Finding:
    """Data sheets give the chip's power without the filter that low sample rates need."""
    bare_dbm = _UNFILTERED_CHIP_DBM + radio.tx_filter_gain_db
    text = (
        f"the radio gives about {bare_dbm:+.0f} dBm at this sample rate, so radio.tx_full_scale_dbm "
        f"counts on {radio.nominal_tx_full_scale_dbm - bare_dbm:+.0f} dB from amplifier, filter and cable"
    )
    return Finding("note", "amplifier", text)


def _check_reach(config: Config, tag: TagSettings, eirp_w: float) -> Finding:
    """Friis' law, for a tag that sends one packet a frame and has a steady beam to itself."""
    draw_w = tag.backscatter_power_w * config.air.min_slot_s / config.usable_s
    input_w = float(tag.harvester.required_input_w(draw_w))
    if tag.levels:
        input_w /= max(*tag.levels.absorbed, _LEAST_ABSORBED)
    draws = f"tag {tag.label}: it draws at least {draw_w * 1e6:.3g} uW"
    if not to_dbm(input_w) <= tag.max_input_dbm:
        advice = "check its harvester curve, max_input_dbm and backscatter_power_w"
        return Finding("FAIL", "link budget", f"{draws}, which no allowed input gives it; {advice}")
    wavelength_m = _SPEED_OF_LIGHT_M_S / config.radio.frequency_hz
    reach_m = wavelength_m / (4 * np.pi) * np.sqrt(eirp_w * from_db(_TAG_ANTENNA_DBI) / input_w)
    allowed = f"{to_db(eirp_w / input_w):.0f} dB of loss, or {reach_m:.2g} m of free space"
    text = f"{draws}, from {to_dbm(input_w):.1f} dBm of input; that allows {allowed}"
    if reach_m < wavelength_m:
        return Finding(
            "note", "link budget", f"{text}; use a cable, an amplifier or more plan.energy_budget_j"
        )
    return Finding("ok", "link budget", text)
