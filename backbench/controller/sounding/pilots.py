"""Sends pilot frames until one can be trusted: it does not clip, is heard, and met no interference."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from backbench.common.errors import BenchError
from backbench.common.units import ComplexArray, FloatArray, from_db
from backbench.controller.air.exchange import Air, Exchange
from backbench.controller.sounding import readings
from backbench.controller.sounding.bring_up import louder_transmitter, strongest_received_w
from backbench.controller.sounding.estimate import Estimate
from backbench.controller.sounding.pilot import (
    Background,
    Cascade,
    PilotFrame,
    measure_background,
    measure_cascade,
    pilot_frame,
)
from backbench.drivers.radio import RadioError

_TRIES = 14
_SYNC_TRIES = 3
_RESENDS = 1  # Where more would be needed, they cost more than they save.
_RAISED_NOISE = 2.0  # Two measurements of one noise differ by about a tenth.
_CLIP_STEP_DB = 6.0
_PATTERNS = 16
_QUIET_BACKOFF_DB, _LOUD_BACKOFF_DB = 10.0, 3.0
_AMPLE_SNR = from_db(25.0)

Found = dict[int, Cascade | str]


class InvalidRoundError(BenchError):
    """The samples cannot be trusted, but the bench may do better in the next round."""


class Pilots:
    def __init__(
        self,
        air: Air,
        delimiter_direction: ComplexArray,
        *,
        is_loud: bool = False,
        known: Estimate | None = None,
    ) -> None:
        self.delimiter_direction = delimiter_direction
        self.is_loud = is_loud  # under `sounding.pilot_backoff_db: auto`
        self._air = air
        self._known = known

    @property
    def delimiter_beam(self) -> ComplexArray:
        return self._backed_off(self._air.front_end.beam_limits.strongest(self.delimiter_direction))

    def sound(self, tags: Sequence[int]) -> tuple[Background, Found]:
        """All channels are known at one receive gain, so a change of gain starts over, with every tag."""
        front_end, config = self._air.front_end, self._air.config
        while True:
            gain_db = front_end.rx_gain_db
            found: Found = {}
            for batch in readings.batches(tags, config.sounding.pilot_s, config):
                background, of_batch = self._sound_batch(batch)
                found |= of_batch
            front_end.leakage = background.leakage
            echoes = [
                one.gain * np.abs(np.outer(one.backward, one.forward))
                for one in found.values()
                if isinstance(one, Cascade)
            ]
            paths = np.abs(background.leakage) + np.max(echoes, axis=0, initial=0)
            safe_db = front_end.rx_gain_for(strongest_received_w(self._air, paths))
            if safe_db < front_end.rx_gain_db - config.radio.rx_headroom_db / 2:
                front_end.set_rx_gain(safe_db)
            if front_end.rx_gain_db == gain_db:
                return background, found
            tags = range(len(config.tags))

    def aim_delimiter(self, cascades: Sequence[Cascade], leakage: ComplexArray) -> None:
        """Choose the beam that does best for whoever hears it worst: a tag, or our own frame finder."""
        if not cascades:
            return
        limits = self._air.front_end.beam_limits
        matched = [np.exp(-1j * np.angle(cascade.forward)) for cascade in cascades]
        beams = np.array([limits.strongest(one) for one in (*_patterns(leakage.shape[1]), *matched)])
        at_tags_w = np.abs(beams @ np.array([one.forward * np.sqrt(one.gain) for one in cascades]).T) ** 2
        leaked_w = (np.abs(beams @ leakage.T) ** 2).sum(axis=1)
        is_findable = leaked_w >= leaked_w.max() / 10
        self.delimiter_direction = beams[(at_tags_w.min(axis=1) * is_findable).argmax()]

    def _backed_off(self, beam: ComplexArray) -> ComplexArray:
        backoff_db = self._air.config.sounding.pilot_backoff_db
        if backoff_db == "auto":
            backoff_db = _LOUD_BACKOFF_DB if self.is_loud else _QUIET_BACKOFF_DB
        return np.asarray(beam * np.sqrt(from_db(-backoff_db)))

    def _turn_up(self) -> bool:
        """Go to the higher power, and say whether that is a change."""
        can_rise = self._air.config.sounding.pilot_backoff_db == "auto" and not self.is_loud
        self.is_loud |= can_rise
        return can_rise

    def _sound_batch(self, tags: Sequence[int]) -> tuple[Background, Found]:
        air, front_end = self._air, self._air.front_end
        directions = (self.delimiter_direction, *other_patterns(air.config.radio.tx_antennas))
        untried = iter(directions[1:])
        trouble = ""
        for _ in range(_TRIES):
            beam = front_end.beam_limits.strongest(np.ones_like(self.delimiter_direction), any_phase=True)
            pilots = pilot_frame(air, self.delimiter_beam, self._backed_off(beam), tags)
            clocks = np.array(air.clock_ratios)
            exchange, background = self._send(pilots)
            drift_s = np.abs(clocks - air.clock_ratios).max() * pilots.frame.length_s
            is_heard = exchange.received is not None and all(map(exchange.is_in_step, tags))
            if exchange.is_clipped and front_end.is_rx_gain_lowest:
                raise InvalidRoundError("clipped: the pilots clip the receiver at its lowest gain")
            if exchange.is_clipped:
                trouble = "clipped: the pilots clip the receiver"
                front_end.set_rx_gain(front_end.rx_gain_db - _CLIP_STEP_DB)
            elif exchange.is_overflowed:
                raise InvalidRoundError("overflow: the radio dropped samples of the pilots")
            elif drift_s > air.config.air.guard_s / 2:
                trouble = "a tag's clock does not hold still from one frame to the next"
            elif not is_heard and (other := next(untried, None)) is not None:
                # A tag in the beam's null is likelier than a far one, and much cheaper to cure.
                self.delimiter_direction = other
            elif not is_heard and self._turn_up():
                self.delimiter_direction, untried = directions[0], iter(directions[1:])
            elif background is None:
                raise self._why_unheard()
            else:
                found = self._analyse(exchange, background, pilots, tags)
                is_ample = all(isinstance(one, Cascade) and one.snr >= _AMPLE_SNR for one in found.values())
                if is_ample or not self._turn_up():
                    return background, found
        raise InvalidRoundError(trouble)

    def _send(self, pilots: PilotFrame) -> tuple[Exchange, Background | None]:
        """A burst from another transmitter passes for noise, so the noise comes from a repeat that none hit.

        The other repeats show up a short burst, and the last sounding a long one. If all were hit, the pilots
        are sent again. Noise that stays raised is real, and the quietest repeat then stands.
        """
        air, beam = self._air, pilots.burst.beam
        seen: list[Background] = []
        for _ in range(1 + _RESENDS):
            exchange = air.exchange(pilots.frame, capture=True, meter=False)
            if exchange.received is None or exchange.is_clipped or exchange.is_overflowed:
                return exchange, None
            repeats = (exchange.received, air.second_copy(exchange))
            latest = [measure_background(one, pilots, air.config) for one in repeats if one is not None]
            seen += latest
            least_w = np.min([one.noises_w for one in seen], axis=0)
            for background in latest:
                usual_w = np.minimum(least_w, self._known_noises_w(background.leakage * beam))
                if (background.noises_w <= _RAISED_NOISE * usual_w).all():
                    return exchange, background
        return exchange, min(seen, key=lambda one: float(one.noises_w.sum()))

    def _known_noises_w(self, leaked: ComplexArray) -> FloatArray:
        """Return the most that the last sounding's noise would be, in silence and under this leakage."""
        if self._known is None:
            return np.full(2, np.inf)
        floor_w = np.linalg.eigvalsh(self._known.noise_covariance_w)[-1]
        return np.array([floor_w, floor_w + self._known.leakage_noise * (np.abs(leaked) ** 2).sum()])

    def _why_unheard(self) -> BenchError:
        if louder_transmitter(self._air, float(np.abs(self.delimiter_beam).max()) ** 2):
            return InvalidRoundError("the pilots were not found in their capture")
        return RadioError("the receiver no longer hears the transmitter; check antennas and amplifiers")

    def _analyse(
        self, exchange: Exchange, background: Background, pilots: PilotFrame, tags: Sequence[int]
    ) -> Found:
        air, config = self._air, self._air.config
        assert exchange.received is not None  # The background came from it.
        noise_w_per_hz = background.pilot_noise_w / config.air.top_bit_rate_bps
        found: Found = dict.fromkeys(tags, "no sync")
        for tag in filter(exchange.is_in_step, tags):
            (window,) = pilots.frame.windows[tag]
            tone_hz = air.tones_hz(tag, exchange.schedules[tag].header)[0]
            rc, rate_hz = air.boards[tag].rc_levels[window.level], config.radio.sample_rate_hz
            cascade = measure_cascade(
                exchange.received, pilots.burst, window, tone_hz, rc, rate_hz, noise_w_per_hz
            )
            found[tag] = cascade or "too weak"
        return found


def other_patterns(antennas: int) -> ComplexArray:
    """Return the directions to try for a delimiter that was not heard."""
    return _patterns(antennas)[1:_SYNC_TRIES]


def _patterns(antennas: int) -> ComplexArray:
    """Fixed beams with unrelated phases, so that no direction lies in a null of them all."""
    phases = np.random.default_rng(0).random((_PATTERNS if antennas > 1 else 1, antennas))
    return np.asarray(np.exp(2j * np.pi * phases))
