"""Renews what has gone stale: pilots, then harvesters' lags, then probes, then paths between tags."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from backbench.common.units import ComplexArray, FloatArray
from backbench.controller.air.exchange import Air
from backbench.controller.sounding.coupling import coupling_jobs, measure_coupling
from backbench.controller.sounding.estimate import Estimate
from backbench.controller.sounding.flooding import measure_flooding
from backbench.controller.sounding.knowledge import LONGEST_AGE_S, Knowledge
from backbench.controller.sounding.lag import measure_lags
from backbench.controller.sounding.pilot import Background, Cascade
from backbench.controller.sounding.pilots import Found, InvalidRoundError, Pilots
from backbench.controller.sounding.probe import Probe, charging_beams, probe_tags
from backbench.controller.sounding.transmitter import check_transmitter

__all__ = ["InvalidRoundError", "Sounder"]

_FIRST_COUPLING_FRAMES = 4
_LAG_RETRY_S = 10.0


class Sounder:
    """`knowledge` is replaced at each step, so it holds what was learnt even if a later step fails."""

    def __init__(self, air: Air, knowledge: Knowledge | None = None) -> None:
        self.knowledge = knowledge or Knowledge.blank(len(air.boards), air.config.radio.tx_antennas)
        self._air = air
        self._found: Found = {}
        self._tags = range(len(air.boards))

    @property
    def delimiter_direction(self) -> ComplexArray:
        return self.knowledge.delimiter_direction

    @property
    def delimiter_beam(self) -> ComplexArray:
        return self._pilots().delimiter_beam

    @property
    def tag_to_tag(self) -> FloatArray | None:
        return self.knowledge.estimate.tag_to_tag if self.knowledge.estimate else None

    @property
    def lags_s(self) -> list[float]:
        return [track.lag_s or 0.0 for track in self.knowledge.tracks]

    @property
    def cascades(self) -> dict[int, Cascade]:
        """Of every tag whose echo is known, even if it was then lost for its harvester."""
        latest = ((tag, self._found.get(tag) or self.knowledge.cascade(tag)) for tag in self._tags)
        return {tag: one for tag, one in latest if isinstance(one, Cascade)}

    def check_transmitter(self) -> None:
        """Check it if that is due."""
        known = self.knowledge.transmitter
        if known is None or known.is_stale(self._air.now_s()) or (known.is_backed_off and self.cascades):
            found = check_transmitter(self._air, self.delimiter_beam, self.cascades)
            self.knowledge = replace(self.knowledge, transmitter=found or known)

    def measure_flooding(self, tags: list[int]) -> dict[int, float | None]:
        known = self.knowledge.transmitter
        is_likely = known is not None and known.has_shallow_gaps(self._air)
        return measure_flooding(self._air, self.delimiter_beam, tags, is_likely=is_likely)

    def sound(self, round_index: int = 0) -> Estimate:
        """Sound every tag, however fresh its channels are."""
        self.knowledge = self.knowledge.doubting()
        return self.renew(0.0)

    def renew(self, ahead_s: float) -> Estimate:
        """Sound only what would be stale that long from now."""
        if self.cascades:
            self.check_transmitter()  # Between pilots and data, it would age the channels.
        until_s = self._air.now_s() + ahead_s
        if (loud_s := self.knowledge.loud_s) is not None and until_s - loud_s > LONGEST_AGE_S:
            self.knowledge = replace(self.knowledge.doubting(), loud_s=None)
        tracks, known = self.knowledge.tracks, self.knowledge.cascade
        unprobed = [tag for tag in self._tags if not known(tag) or tracks[tag].needs_probe(until_s)]
        found = self._renew_cascades(
            [t for t in self._tags if not known(t) or tracks[t].needs_pilot(until_s)]
        )
        heard = {tag: one for tag in unprobed if isinstance(one := found.get(tag) or known(tag), Cascade)}
        if self.knowledge.transmitter is None or self.knowledge.transmitter.is_backed_off:
            self.check_transmitter()
        failed = self._find_lags(heard)
        if slow := [tag for tag in heard if tracks[tag].lag_s is None and self.knowledge.tracks[tag].is_slow]:
            # Timing a slow harvester takes long enough for the channels to move.
            found |= self._renew_cascades(sorted({*slow, *heard}))
            heard = {tag: one for tag in heard if isinstance(one := found[tag], Cascade)}
        self._probe({tag: cascade for tag, cascade in heard.items() if tag not in failed})
        self._renew_coupling()
        return self._estimate

    def sound_pilots(self) -> tuple[Background, Found]:
        """Send pilots to every tag, and return what they showed."""
        return self._send_pilots(list(self._tags))

    @property
    def _estimate(self) -> Estimate:
        assert self.knowledge.estimate is not None  # Without one, every tag is due a pilot.
        return self.knowledge.estimate

    def _pilots(self) -> Pilots:
        is_loud, known = self.knowledge.loud_s is not None, self.knowledge.estimate
        return Pilots(self._air, self.delimiter_direction, is_loud=is_loud, known=known)

    def _send_pilots(self, tags: list[int]) -> tuple[Background, Found]:
        pilots, loud_s = self._pilots(), self.knowledge.loud_s
        background, found = pilots.sound(tags)
        self._found |= found
        cascades = (found.get(tag) or self.knowledge.cascade(tag) for tag in self._tags)
        pilots.aim_delimiter([one for one in cascades if isinstance(one, Cascade)], background.leakage)
        if pilots.is_loud and loud_s is None:
            loud_s = self._air.now_s()
        self.knowledge = replace(
            self.knowledge, delimiter_direction=pilots.delimiter_direction, loud_s=loud_s
        )
        return background, found

    def _renew_cascades(self, tags: list[int]) -> Found:
        """A change in a known tag's cascade is shared out alike between its two ways, until it is probed."""
        if not tags:
            return {}
        background, found = self._send_pilots(tags)
        now_s = self._air.now_s()
        self._keep(_with_background(self.knowledge.estimate, background, len(self._tags)))
        for tag, new in found.items():
            old, since_s = self.knowledge.cascade(tag), self.knowledge.tracks[tag].cascade_s
            drift_per_s = None
            if isinstance(new, str):
                self._lose(tag, new)
            elif old and since_s is not None and now_s > since_s:
                drift_per_s = new.change_from(old) / (now_s - since_s)
            if isinstance(new, Cascade) and old:
                gain = self._forward_gain(tag) * new.gain / old.gain
                self._place(tag, new, gain, self._estimate.curve_errors_db[tag])
            self.knowledge = self.knowledge.with_track(tag, cascade_s=now_s, drift_per_s=drift_per_s)
        return found

    def _find_lags(self, cascades: Mapping[int, Cascade]) -> set[int]:
        """Time each harvester once, and return the tags for which that failed."""
        air, now_s, tracks = self._air, self._air.now_s(), self.knowledge.tracks
        unknown = {tag: one for tag, one in cascades.items() if tracks[tag].lag_s is None}
        # While others are being served, a dead tag is not worth a long charge in every round.
        patience_s = _LAG_RETRY_S if air.config.plan.serve == "most" else 0.0
        tried_s = {tag: tracks[tag].ladder_s for tag in unknown}
        due = {
            t: unknown[t] for t, at_s in tried_s.items() if at_s is None or abs(now_s - at_s) >= patience_s
        }
        lags = measure_lags(air, self.delimiter_beam, *charging_beams(air, due))
        for tag in unknown:
            if isinstance(lag := lags.get(tag, "unpowered"), str):
                self._lose(tag, lag)
                self.knowledge = self.knowledge.with_track(
                    tag, ladder_s=now_s if tag in due else tried_s[tag]
                )
            else:
                self.knowledge = self.knowledge.with_track(tag, lag_s=lag)
        return {tag for tag in unknown if self.knowledge.tracks[tag].lag_s is None}

    def _probe(self, cascades: dict[int, Cascade]) -> None:
        now_s, tracks = self._air.now_s(), self.knowledge.tracks
        guesses = {
            tag: self._forward_gain(tag)
            for tag in cascades
            if self.knowledge.cascade(tag) and not tracks[tag].needs_ladder(now_s)
        }
        transmitter = self.knowledge.transmitter
        probes = probe_tags(self._air, self.delimiter_beam, cascades, self.lags_s, guesses, transmitter)
        for tag, probe in probes.items():
            if isinstance(probe, str):
                self._lose(tag, probe)
                continue
            error_db = self._estimate.curve_errors_db[tag] if tag in guesses else probe.curve_error_db
            self._place(tag, cascades[tag], probe.forward_gain, error_db)
            ladder = {} if tag in guesses else {"ladder_s": now_s, "input_w": probe.input_w}
            self.knowledge = self.knowledge.with_track(
                tag, forward_s=self._air.now_s(), learnt_db=0.0, **ladder
            )

    def _renew_coupling(self) -> None:
        """After the first few frames, one a round until each pair has had its turn, then one when stale."""
        air, knowledge, estimate = self._air, self.knowledge, self._estimate
        jobs = coupling_jobs(air.config) if air.config.sounding.tag_to_tag else []
        done = knowledge.coupling_jobs_done
        probes = {
            tag: Probe(self._forward_gain(tag), track.input_w, None)
            for tag, track in enumerate(knowledge.tracks)
            if track.input_w and not estimate.causes[tag]
        }
        if (
            not jobs
            or len(probes) < 2
            or (done >= len(jobs) and not knowledge.is_coupling_stale(air.now_s()))
        ):
            return
        due = [jobs[done % len(jobs)]] if done else jobs[:_FIRST_COUPLING_FRAMES]
        gains, forward = estimate.tag_to_tag.copy(), estimate.h_forward.conj()
        for source, wanted in due:
            listeners = [tag for tag in wanted if tag in probes and not knowledge.tracks[tag].is_slow]
            if source in probes and listeners:
                found = measure_coupling(
                    air, self.delimiter_beam, forward, probes, source, listeners, self.lags_s
                )
                for tag, gain in found.items():
                    gains[source, tag] = gains[tag, source] = np.nan if gain is None else gain
        self.knowledge = replace(knowledge, coupling_jobs_done=done + len(due), coupling_s=air.now_s())
        self._keep(replace(estimate, tag_to_tag=gains))

    def _keep(self, estimate: Estimate) -> None:
        self.knowledge = replace(self.knowledge, estimate=estimate)

    def _forward_gain(self, tag: int) -> float:
        return float(np.linalg.norm(self._estimate.h_forward[tag])) ** 2

    def _place(self, tag: int, cascade: Cascade, forward_gain: float, curve_error_db: float | None) -> None:
        forward = cascade.forward.conj() * np.sqrt(forward_gain)
        backward = cascade.backward * cascade.gain / np.sqrt(forward_gain)
        self._keep(self._estimate.with_tag(tag, forward, backward, None, curve_error_db))

    def _lose(self, tag: int, cause: str) -> None:
        self._keep(self._estimate.with_tag(tag, 0.0, 0.0, cause, None))


def _with_background(estimate: Estimate | None, background: Background, count: int) -> Estimate:
    leakage, noise_w, leakage_noise = (
        background.leakage,
        background.noise_covariance_w,
        background.leakage_noise,
    )
    if estimate:
        return replace(estimate, leakage=leakage, noise_covariance_w=noise_w, leakage_noise=leakage_noise)
    backward, forward = (np.zeros((count, antennas), complex) for antennas in leakage.shape)
    between = np.where(np.eye(count), 0.0, np.nan)
    # A tag counts as unpowered until a probe shows otherwise.
    causes = ("unpowered",) * count
    return Estimate(forward, backward, between, leakage, noise_w, leakage_noise, causes, (None,) * count)
