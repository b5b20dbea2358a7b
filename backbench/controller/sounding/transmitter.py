"""The transmitter's own flaws, seen in its leakage: compression, phase noise and the oscillator's leakage.

Each antenna in turn climbs a ladder of powers. The path to the receivers is linear, so no tag takes part.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.fft import fftfreq, rfft

from backbench.common.units import ComplexArray, FloatArray, from_db, from_dbm, to_db
from backbench.controller.air.cancel import leakage_tones_hz
from backbench.controller.air.exchange import Air
from backbench.controller.air.finder import find_frame, spliced_frame
from backbench.controller.air.frame import Burst, sample_span
from backbench.controller.air.interference import in_tag_band
from backbench.controller.air.tones import rotation, taper, tone_basis, tone_fitter
from backbench.controller.config import Config
from backbench.controller.sounding import readings
from backbench.controller.sounding.pilot import Cascade

_RUNGS_DB = np.array([-34, -28, -23, -19, -16, -13, -10.5, -8.5, -6.5, -4.5, -3, -1.5, 0])
_RUNG_S = 0.25e-3
_RUNG_CYCLES = 6  # of the carrier's offset, to tell the carrier from the oscillator
_EDGE_SHARE = 0.06
_NOISY_RUNGS = 6  # the highest, in which phase noise stands over the floor
_DOUBT = 4.0  # standard errors
_SURE_DB = 0.3
_TRIES = 3
_SHALLOW_GAPS_DB = 36.0  # Leakage of -50 dBFS leaves 47.
_DC_S = 10e-3
_UNHEARD_BACKOFF_DB = 3.0
_AGE_S, _UNSURE_AGE_S = 120.0, 10.0


@dataclass(frozen=True, eq=False)
class Transmitter:
    at_s: float
    asked_w: FloatArray  # antennas x rising rungs
    losses_db: FloatArray  # the gain that each rung lacks, against the weakest ones; 0 where noise hides it
    doubts_db: FloatArray  # of each antenna's highest loss
    phase_noise_per_hz: float  # as a share of the carrier, at the tags' tones
    oscillator_w: float  # sent by the worst antenna, with or without a carrier
    is_backed_off: bool = False  # since no tag was heard, and one might have been too close

    def is_stale(self, now_s: float) -> bool:
        return abs(now_s - self.at_s) > (_AGE_S if self.is_sure else _UNSURE_AGE_S)

    @property
    def is_sure(self) -> bool:
        return bool((self.doubts_db < np.maximum(_SURE_DB, self.losses_db[:, -1] / 4)).all())

    def gap_depth_db(self, air: Air) -> float:
        """Return how far the oscillator's leakage lies under an antenna's peak power."""
        return to_db(air.front_end.beam_limits.highest_antenna_w / max(self.oscillator_w, 1e-30))

    def has_shallow_gaps(self, air: Air) -> bool:
        return self.gap_depth_db(air) < _SHALLOW_GAPS_DB

    def amplified(self, beam: ComplexArray) -> ComplexArray:
        """Return what the antennas really send when they are asked for this beam."""
        rows = zip(to_db(np.abs(beam) ** 2), to_db(self.asked_w), self.losses_db, strict=True)
        return np.asarray(beam * np.sqrt(from_db(-np.array([np.interp(*row) for row in rows]))))

    def to_dict(self) -> dict[str, Any]:
        return {key: np.asarray(value).tolist() for key, value in vars(self).items()}

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Transmitter:
        arrays: dict[str, Any] = {key: np.array(data[key]) for key in ("asked_w", "losses_db", "doubts_db")}
        return cls(**data | arrays)


@dataclass(frozen=True)
class _Rung:
    gain_db: float
    error_db: float
    phase_noise_per_hz: float


@dataclass
class _Takes:
    """Every whole repeat that was captured. A burst of interference spoils only some of them."""

    rungs: dict[int, list[list[_Rung]]]  # by antenna
    in_silence: list[ComplexArray]  # each receiver's offset while the frame sends nothing


def check_transmitter(
    air: Air, delimiter_beam: ComplexArray, cascades: dict[int, Cascade]
) -> Transmitter | None:
    """Return None if the ladders could not be captured. `cascades` keep them harmless to those tags."""
    config, antennas = air.config, range(air.config.radio.tx_antennas)
    asked_w = np.outer([_top_w(air, antenna, cascades) for antenna in antennas], from_db(_RUNGS_DB))
    takes, found = _Takes({antenna: [] for antenna in antennas}, []), None
    for _ in range(_TRIES):
        for batch in readings.batches(antennas, _RUNGS_DB.size * _rung_s(config), config):
            _climb(air, delimiter_beam, {antenna: asked_w[antenna] for antenna in batch}, takes)
        if all(takes.rungs.values()) and (found := _conclude(air, asked_w, takes)).is_sure:
            break
    return found and replace(found, is_backed_off=not cascades)


def _rung_s(config: Config) -> float:
    return max(_RUNG_S, _RUNG_CYCLES / config.air.carrier_offset_hz)


def _top_w(air: Air, antenna: int, cascades: dict[int, Cascade]) -> float:
    config = air.config
    alone = np.eye(config.radio.tx_antennas, dtype=complex)[antenna]
    top_w = float(abs(air.front_end.beam_limits.strongest(alone)[antenna])) ** 2
    if not cascades:
        backoff_db = config.sounding.pilot_backoff_db
        return top_w * from_db(-(_UNHEARD_BACKOFF_DB if backoff_db == "auto" else backoff_db))
    harmless_w = (
        from_dbm(config.tags[tag].max_input_dbm - 3) / max(one.gain * abs(one.forward[antenna]) ** 2, 1e-30)
        for tag, one in cascades.items()
    )
    return float(min(top_w, *harmless_w))


def _climb(air: Air, delimiter_beam: ComplexArray, ladders_w: dict[int, FloatArray], takes: _Takes) -> None:
    config, frame = air.config, air.new_frame(delimiter_beam)
    rate_hz, beams = config.radio.sample_rate_hz, np.eye(config.radio.tx_antennas, dtype=complex)
    bursts = {
        antenna: [frame.send(beams[antenna] * np.sqrt(power_w), _rung_s(config)) for power_w in ladder_w]
        for antenna, ladder_w in ladders_w.items()
    }
    dark_s = frame.length_s + config.air.guard_s
    frame.pause(
        float(np.clip(config.longest_frame_s - frame.length_s, 4 * config.air.guard_s, readings.IDLE_S))
    )
    exchange = air.exchange(frame, capture=True, meter=False)
    if exchange.capture is None or exchange.is_clipped or exchange.is_overflowed:
        return
    counts, length = exchange.capture.counts, exchange.frame_samples
    if (start := find_frame(counts, length, rate_hz)) is None:
        return
    received = counts * air.front_end.rx_root_w_per_count[:, None]
    whole = received[:, start : start + length]
    takes.in_silence.append(
        _median(whole[:, sample_span(dark_s, frame.length_s - config.air.guard_s, rate_hz)])
    )
    for copy in (whole, spliced_frame(received, start, length)):
        for antenna, ladder in bursts.items():
            takes.rungs[antenna].append(_measure_ladder(copy, ladder, config))


def _measure_ladder(frame: ComplexArray, ladder: Sequence[Burst], config: Config) -> list[_Rung]:
    rate_hz, offset_hz = config.radio.sample_rate_hz, config.air.carrier_offset_hz
    edge, length = (round(share * _rung_s(config) * rate_hz) for share in (_EDGE_SHARE, 1 - 2 * _EDGE_SHARE))
    starts = np.array([round(burst.start_s * rate_hz) + edge for burst in ladder])
    span, window = slice(0, length), taper(length, 0.3)
    samples = frame[:, starts[:, None] + np.arange(length)] * rotation(-offset_hz / rate_hz, span)
    basis = tone_basis(np.divide(leakage_tones_hz(offset_hz), rate_hz), span)
    fitter = tone_fitter(basis, window)
    path = samples[:, -1] @ fitter[:, 0]
    combined = np.tensordot(path.conj() / np.linalg.norm(path), samples, 1)
    tones = combined @ fitter
    carrier = np.maximum(np.abs(tones[:, 0]), 1e-30)
    # Turned so that the real part is the carrier's amplitude, and the imaginary part its phase.
    rest = (combined - tones @ basis) * (tones[:, 0].conj() / carrier**2)[:, None]
    errors_db = 20 / np.log(10) * rest.real.std(axis=1) * np.linalg.norm(fitter[:, 0])
    band = in_tag_band(np.abs(fftfreq(length, 1 / rate_hz))[: length // 2 + 1], config)
    in_phase, across = (np.abs(rfft(part * window))[:, band] ** 2 for part in (rest.real, rest.imag))
    # Thermal noise and interference lie in both parts alike.
    noises = (across - in_phase).sum(axis=1) / max(band.sum(), 1) / (window @ window) / rate_hz
    gains_db = to_db(carrier**2 / [np.vdot(burst.beam, burst.beam).real for burst in ladder])
    return list(map(_Rung, gains_db.tolist(), errors_db.tolist(), noises.tolist()))


def _conclude(air: Air, asked_w: FloatArray, takes: _Takes) -> Transmitter:
    losses_db, doubts_db = zip(*map(_compression_db, takes.rungs.values()), strict=True)
    noisy = (rung for ladders in takes.rungs.values() for one in ladders for rung in one[-_NOISY_RUNGS:])
    noise = max(float(np.median([rung.phase_noise_per_hz for rung in noisy])), 0.0)
    # The oscillator falls on the receiver's own offset, which stays when the transmitter is off.
    leaked = _median(np.array(takes.in_silence).T) - _median(air.listen(_DC_S))
    sent = np.linalg.lstsq(air.front_end.leakage, leaked, rcond=0.1)[0]
    oscillator_w = float(np.abs(sent).max()) ** 2
    return Transmitter(air.now_s(), asked_w, np.array(losses_db), np.array(doubts_db), noise, oscillator_w)


def _compression_db(ladders: Iterable[list[_Rung]]) -> tuple[FloatArray, float]:
    """Return each rung's loss against the one whose gain is surely the highest, and the top one's doubt."""
    cleanest = [min(copies, key=lambda rung: rung.error_db) for copies in zip(*ladders, strict=True)]
    gains_db, errors_db = np.array([(rung.gain_db, rung.error_db) for rung in cleanest]).T
    # The top rung is never the reference, or a ladder that noise has drowned would pass for straight.
    linear = int((gains_db - _DOUBT * errors_db)[:-_NOISY_RUNGS].argmax())
    losses_db = np.maximum(gains_db[linear] - gains_db, 0.0)
    losses_db[:linear] = 0.0
    doubt_db = _DOUBT * float(np.hypot(errors_db[linear], errors_db[-1]))
    if losses_db[-1] < 2 * doubt_db:
        return np.zeros_like(losses_db), doubt_db + float(losses_db[-1])
    return np.minimum.accumulate(losses_db[::-1])[::-1], doubt_db


def _median(samples: ComplexArray) -> ComplexArray:
    """Return each row's offset. Medians of block means resolve less than a count, and ignore bursts."""
    blocks = np.array_split(samples, min(samples.shape[1], 9), axis=1)
    means = np.array([block.mean(axis=1) for block in blocks])
    return np.asarray(np.median(means.real, axis=0) + 1j * np.median(means.imag, axis=0))
