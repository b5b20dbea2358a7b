"""One look at one of a tag's levels, over the air. Each compares two states within one frame.

So neither rests on the path's loss, the radio's calibration or the harvester's curve.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from backbench.common.errors import BenchError
from backbench.common.units import ComplexArray, FloatArray, from_db, from_dbm, to_db
from backbench.controller.air.exchange import Air
from backbench.controller.air.frame import Window
from backbench.controller.loop.scoring import CAUSE_ADVICE
from backbench.controller.sounding import readings
from backbench.controller.sounding.estimate import Estimate
from backbench.controller.sounding.pilot import measure_background, measure_cascade, pilot_frame
from backbench.controller.sounding.sounder import Sounder
from backbench.firmware_interface.messages import Mode

BRACKET_DB = 0.5  # Within this, even the knee of a curve is nearly straight.
_PILOT_BACKOFF_DB = 3.0
_RATING_MARGIN_DB = 3.0  # The power at a tag is known only through its curve.
_MOST_FRAMES = 16


@dataclass(frozen=True)
class Harvests:
    """A level's harvest, and the absorbing tag's under two weaker carriers. Too little to read is 0."""

    level_w: float
    low_w: float
    high_w: float
    is_clipped: bool


class LevelMeter:
    """`tag` is an index. The other tags absorb, and are sounded only to keep them within their ratings."""

    def __init__(self, air: Air, tag: int) -> None:
        self.board = air.boards[tag]
        self.name = f"tag {air.config.tags[tag].label}"
        self._air, self._tag, self._sounder = air, tag, Sounder(air)
        self.follow_room()

    def follow_room(self) -> None:
        self._estimate: Estimate = self._sounder.renew(0.0)
        if cause := self._estimate.causes[self._tag]:
            raise BenchError(f"{self.name}: {cause}: {CAUSE_ADVICE[cause]}")

    @property
    def working_input_w(self) -> float:
        """An input that feeds the tag well, if that is near one at which the sounding could read it.

        More would be read better, but an amplifier that compresses would bias the comparison.
        """
        settings = self._air.config.tags[self._tag]
        read_w = self._sounder.knowledge.tracks[self._tag].input_w
        assert read_w is not None
        fed_w = readings.input_for_w(settings.harvester, 2 * settings.backscatter_power_w)
        return float(np.clip(fed_w, read_w / 4, read_w))

    @property
    def most_input_w(self) -> float:
        """The most that the tag can be given within the limits, and within each tag's rating."""
        forward = self._estimate.h_forward
        beam = self._air.front_end.beam_limits.strongest(forward[self._tag])
        inputs_w = np.abs(forward.conj() @ beam) ** 2
        return float(inputs_w[self._tag] / max(1.0, (inputs_w / self._rated_w()).max()))

    def echo_db(self, level: int) -> float | None:
        """Return a level's echo against the top one's, before and after it. None if one was not heard."""
        air, tag, config = self._air, self._tag, self._air.config
        pilots = pilot_frame(air, self._sounder.delimiter_beam, self._pilot_beam(), [tag] * 3)
        windows = pilots.frame.windows[tag]
        windows[1] = replace(windows[1], level=level)
        done = air.exchange(pilots.frame, capture=True, meter=False)
        if done.received is None or done.is_clipped or done.is_overflowed or not done.is_in_step(tag):
            return None
        noise_w = measure_background(done.received, pilots, config).pilot_noise_w
        tone_hz = air.tones_hz(tag, done.schedules[tag].header)[0]
        rate_hz, noise_w_per_hz = config.radio.sample_rate_hz, noise_w / config.air.top_bit_rate_bps
        echoes_db = []
        for window in windows:
            echo = measure_cascade(done.received, pilots.burst, window, tone_hz, 1.0, rate_hz, noise_w_per_hz)
            if echo is None:
                return None
            echoes_db.append(to_db(echo.gain**2))
        before_db, own_db, after_db = echoes_db
        return own_db - (before_db + after_db) / 2

    def harvests(self, level: int, input_w: float, share: float) -> Harvests | None:
        """Read a level under `input_w`, and the absorbing tag just under and just over `share` of that.

        The order is symmetric, so a steady drift cancels. None if the tag missed the delimiter.
        """
        air, tag, config = self._air, self._tag, self._air.config
        lag_s, forward = self._sounder.lags_s[tag], self._estimate.h_forward[tag]
        beam = forward * np.sqrt(input_w) / np.linalg.norm(forward) ** 2
        low, high = (share * from_db(offset_db) for offset_db in (-BRACKET_DB, BRACKET_DB))
        frame, settling = air.new_frame(self._sounder.delimiter_beam), []
        windows = frame.windows[tag]
        for absorbing_share in (low, None, high, None, low):
            first = len(windows)
            readings.add_reading(frame, beam * np.sqrt(absorbing_share or 1.0), tag, config, lag_s)
            if absorbing_share is None:
                settling.append(first)
                # The tag answers from the end of the last reading on, so that it has settled for this one.
                answering = (Window(windows[first - 1].end_s, windows[first].start_s), *windows[first:])
                windows[first:] = [replace(one, mode=Mode.TONE, level=level) for one in answering]
        frame.pause(2 * config.air.guard_s)
        # A slow harvester moves little within one frame.
        frames = int(np.clip(2 * lag_s / frame.length_s, 1, _MOST_FRAMES))
        meters = air.exchange(frame, capture=False, meter=True, frames=frames).meters[tag]
        meters = [meter for index, meter in enumerate(meters) if index not in settling]
        if not meters or not all(meter.samples for meter in meters):
            return None
        taken = readings.read_all(meters, self.board, config.tags[tag].harvester, config, lag_s)
        powers_w = np.array([one.harvested_w for one in taken])
        powers_w[powers_w < readings.least_readable_w(self.board)] = 0.0
        low_w, level_w, high_w = np.sqrt(powers_w * powers_w[::-1])[:3].tolist()
        return Harvests(level_w, low_w, high_w, any(meter.clipped_samples for meter in meters))

    def _pilot_beam(self) -> ComplexArray:
        """Each antenna sends its own tone, so at times they all add up at a tag."""
        forward = self._estimate.h_forward
        beam = self._air.front_end.beam_limits.strongest(np.ones_like(forward[0]), any_phase=True)
        loads = (np.abs(forward) @ np.abs(beam)) ** 2 / self._rated_w()
        return np.asarray(beam / np.sqrt(max(from_db(_PILOT_BACKOFF_DB), loads.max())))

    def _rated_w(self) -> FloatArray:
        return np.array([from_dbm(tag.max_input_dbm - _RATING_MARGIN_DB) for tag in self._air.config.tags])
