"""A frame: what the antennas send and what each tag does, on one time axis that starts at the delimiter."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from backbench.common.units import ComplexArray
from backbench.controller.air.tones import rotation
from backbench.drivers.radio import BUFFER_ALIGN_SAMPLES
from backbench.firmware_interface.air_format import DELIMITER_RUNS_S, DELIMITER_S, packet_bits
from backbench.firmware_interface.messages import Mode


@dataclass(frozen=True)
class Burst:
    """A beam in square-root watts. Antenna m sends m tone steps above the carrier."""

    start_s: float
    end_s: float
    beam: ComplexArray
    tone_step_hz: float = 0.0


@dataclass(frozen=True)
class Window:
    """One slot of a tag's schedule. The tag meters its harvester in each."""

    start_s: float
    end_s: float
    mode: Mode = Mode.ABSORB
    level: int = 0

    @property
    def duration_s(self) -> float:
        return self.end_s - self.start_s


@dataclass(frozen=True)
class Link:
    """How one tag sends its packets."""

    bit_rate_bps: float
    payload_bytes: int

    @property
    def packet_s(self) -> float:
        return packet_bits(self.payload_bytes) / self.bit_rate_bps


class Frame:
    """Built from front to back. It ends in silence, so the carrier's phase need not wrap."""

    def __init__(self, delimiter_beam: ComplexArray, tag_count: int, guard_s: float) -> None:
        edges_s = np.cumsum((0.0, *DELIMITER_RUNS_S)).tolist()
        self.bursts = [
            Burst(on, off, delimiter_beam) for on, off in zip(edges_s[::2], edges_s[1::2], strict=True)
        ]
        self.windows: list[list[Window]] = [[] for _ in range(tag_count)]
        self.links: dict[int, Link] = {}  # A tag without one sends as the config says.
        self.length_s = DELIMITER_S + guard_s

    def send(self, beam: ComplexArray, duration_s: float, tone_step_hz: float = 0.0) -> Burst:
        self.bursts.append(Burst(self.length_s, self.length_s + duration_s, beam, tone_step_hz))
        self.length_s += duration_s
        return self.bursts[-1]

    def pause(self, duration_s: float) -> None:
        self.length_s += duration_s

    @property
    def radiated_j(self) -> float:
        return sum(_energy_j(burst) for burst in self.bursts)

    @property
    def delimiter_j(self) -> float:
        return sum(_energy_j(burst) for burst in self.bursts if burst.start_s < DELIMITER_S)

    def radiated_in_j(self, duration_s: float, sample_rate_hz: float) -> float:
        """Return what is sent in that time, when the frame repeats from its start."""
        passes, rest_s = divmod(duration_s, self.sample_count(sample_rate_hz) / sample_rate_hz)
        begun = (replace(one, end_s=min(one.end_s, rest_s)) for one in self.bursts if one.start_s < rest_s)
        return passes * self.radiated_j + sum(map(_energy_j, begun))

    def sample_count(self, sample_rate_hz: float) -> int:
        return BUFFER_ALIGN_SAMPLES * round(self.length_s * sample_rate_hz / BUFFER_ALIGN_SAMPLES)

    def samples(self, sample_rate_hz: float, carrier_offset_hz: float) -> ComplexArray:
        """Return antennas x samples of square-root watts."""
        antennas, count = len(self.bursts[0].beam), self.sample_count(sample_rate_hz)
        sent = np.zeros((antennas, count), np.complex64)
        for burst in self.bursts:
            span = sample_span(burst.start_s, burst.end_s, sample_rate_hz)
            for antenna, weight in enumerate(burst.beam):
                cycles_per_sample = (carrier_offset_hz + antenna * burst.tone_step_hz) / sample_rate_hz
                sent[antenna, span] = rotation(cycles_per_sample, span, weight)
        return sent


def sample_span(start_s: float, end_s: float, sample_rate_hz: float) -> slice:
    return slice(round(start_s * sample_rate_hz), round(end_s * sample_rate_hz))


def _energy_j(burst: Burst) -> float:
    return float(np.vdot(burst.beam, burst.beam).real) * (burst.end_s - burst.start_s)
