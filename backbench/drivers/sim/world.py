"""The simulated bench's clock: it takes the tags, their harvesters and what is on air through time."""

from __future__ import annotations

from functools import partial

import numpy as np

from backbench.common.units import ComplexArray, FloatArray, from_db
from backbench.drivers.scene import Scene, SceneTag
from backbench.drivers.sim import fields, tag_air
from backbench.drivers.sim.channels import Room
from backbench.drivers.sim.detectors import Detectors
from backbench.drivers.sim.harvesters import Harvesters, step_middles_s
from backbench.drivers.sim.interferer import add_bursts
from backbench.drivers.sim.noise import PhaseNoise
from backbench.drivers.sim.switch import Switch
from backbench.drivers.sim.tag_firmware import TagFirmware
from backbench.drivers.sim.transmission import Transmission
from backbench.firmware_interface.messages import GUARANTEED_SLOTS, Identity, Mode

ROUND_PERIOD_S = 2.0
TAG_CLOCK_HZ = 16_000_000
_CLOCK_WANDER = 30e-6
_CLOCK_WANDER_PERIOD_S = 200.0
_SYNC_JITTER_S = 1e-6
# Time on air passes in pieces, whose arrays fit the processor's cache.
_PIECE_S = 0.12
_PIECE_SAMPLES = 65536


def _identity(tag: SceneTag) -> Identity:
    board = tag.board
    scale = (board.adc_bits, board.adc_full_scale_v, board.load_ohm)
    identity = Identity(tag.tag_id, (1, 1), TAG_CLOCK_HZ, GUARANTEED_SLOTS, *scale, board.rc_levels)
    return identity.with_levels(board.front_end, board.reported_levels())


def _switch(tag: SceneTag) -> Switch:
    board = tag.board
    return Switch(_identity(tag).with_levels(board.front_end, board.true_levels()), board.switch_loss_db)


class World:
    """Time passes only in `advance` and `listen`."""

    def __init__(self, scene: Scene) -> None:
        self.scene = scene
        self.room = Room(scene)
        self.sample_rate_hz: float = scene.radio.sample_rate_hz
        self.tags = [TagFirmware(_identity(tag)) for tag in scene.tags]
        self._on_air = list(zip(self.tags, map(_switch, scene.tags), strict=True))
        clocks = np.random.default_rng([scene.seed, 1]).uniform(-1, 1, (len(self.tags), 2))
        self._clock_errors = [
            drawn * scene.sim.max_clock_error if tag.board.clock_error is None else tag.board.clock_error
            for tag, drawn in zip(scene.tags, clocks[:, 0], strict=True)
        ]
        self._clock_wander_rad = np.pi * clocks[:, 1]
        self._harvesters = Harvesters(scene.tags)
        self._harvester_scales: FloatArray = np.ones(len(self.tags))
        self._frame: Transmission | None = None
        self._detectors: Detectors | None = None
        self._ended_j = self._ended_s = 0.0
        self.start_round(-1)

    def start_round(self, index: int) -> None:
        """Make all that follows depend on the seed and this index alone, so that a run resumes exactly.

        The clock jumps, backwards after a long round, and the capacitors start empty.
        """
        self.silence()
        self.round_index = index
        self.now_s = index * ROUND_PERIOD_S
        self.rng = np.random.default_rng([self.scene.seed, 2, index + 1])
        self._harvesters.empty()
        wander = np.sin(2 * np.pi * self.now_s / _CLOCK_WANDER_PERIOD_S + self._clock_wander_rad)
        for tag, error, share in zip(self.tags, self._clock_errors, wander, strict=True):
            tag.reset(self.now_s)
            tag.clock_ratio = float(1 + error + _CLOCK_WANDER * share)

    @property
    def is_transmitting(self) -> bool:
        return self._frame is not None

    @property
    def frame_s(self) -> float:
        return self._frame.length_s if self._frame else 0.0

    @property
    def radiated_j(self) -> float:
        """All that the transmit antennas have sent, over all rounds."""
        return self._ended_j + (self._frame.energy_j(self.now_s) if self._frame else 0.0)

    @property
    def on_air_s(self) -> float:
        """All the time from a `transmit` to its silence, over all rounds."""
        return self._ended_s + (self.now_s - self._frame.start_s if self._frame else 0.0)

    @property
    def harvested_j(self) -> FloatArray:
        """All that each tag's rectifier has put out, over all rounds."""
        return self._harvesters.harvested_j

    def transmit(self, sent: ComplexArray) -> None:
        """Repeat antennas x samples of square-root watts from now on."""
        self.silence()
        blockage, self._harvester_scales = self._events()
        self._frame = Transmission(sent, self.now_s, self.sample_rate_hz, self.room, blockage)
        self._detectors = Detectors(self.scene, self._frame)

    def silence(self) -> None:
        self._ended_j, self._ended_s = self.radiated_j, self.on_air_s
        self._frame = self._detectors = None

    def advance(self, duration_s: float) -> None:
        until_s = self.now_s + duration_s
        while self.now_s < until_s:
            self._live_until(min(until_s, self.now_s + _PIECE_S) if self._frame else until_s)

    def listen(self, samples: int) -> ComplexArray:
        """Let that many samples pass, and return what reached the receive antennas, without thermal noise."""
        frame, rate_hz = self._frame, self.sample_rate_hz
        since_s, until_s = self.now_s, self.now_s + (samples + 1) / rate_hz
        received = np.zeros((self.scene.radio.rx_antennas, samples), np.complex64)
        if frame:
            first = int(np.ceil((self.now_s - frame.start_s) * rate_hz))
            phase_noise = PhaseNoise(self.scene.sim.phase_noise_dbc_hz, rate_hz, self.rng)
            for done in range(0, samples, _PIECE_SAMPLES):
                count = min(_PIECE_SAMPLES, samples - done)
                self._live_until(until_s - (samples - done - count) / rate_hz)
                piece = fields.received(frame, self._on_air, first + done, count, phase_noise)
                received[:, done : done + count] = piece
        self.advance(until_s - self.now_s)
        if (source := self.scene.sim.interferer) and source.duty:
            add_bursts(
                received, since_s, rate_hz, fields.RECEIVER_PASSBAND * rate_hz, source, self.scene.seed
            )
        return received

    def sent_w(self, antenna: int) -> float:
        """Return the mean power at a transmit port."""
        return float(np.mean(np.abs(self._frame.sent[antenna]) ** 2)) if self._frame else 0.0

    def incident_w(self, index: int, times_s: FloatArray) -> FloatArray:
        """Return the power at a tag's antenna, averaged over a period of the other tags' subcarriers."""
        power_w, order = np.zeros(times_s.size), np.argsort(times_s)
        if self._frame and times_s.size:
            power_w[order] = fields.incident_w(self._frame, self._on_air, times_s[order])[index]
        return power_w

    def _live_until(self, until_s: float) -> None:
        since_s, self.now_s = self.now_s, until_s
        heard_s = self._detectors.time_zeros_s(since_s, until_s) if self._detectors else [[]] * len(self.tags)
        for tag, zeros_s in zip(self.tags, heard_s, strict=True):
            tag.run_until(until_s, [zero_s + self.rng.normal(0, _SYNC_JITTER_S) for zero_s in zeros_s])
        self._harvesters.charge(since_s, until_s, self._rectified_w(since_s, until_s))
        for index, tag in enumerate(self.tags):
            tag.meter(since_s, partial(self._harvesters.read_adc, index, self.rng))

    def _rectified_w(self, since_s: float, until_s: float) -> FloatArray:
        if self._frame is None:
            return np.zeros((len(self.tags), 1))
        times_s = step_middles_s(since_s, until_s)
        power_w = fields.incident_w(self._frame, self._on_air, times_s)
        for index, (tag, switch) in enumerate(self._on_air):
            curve = self.scene.tags[index].harvester
            power_w[index] = tag_air.rectified_w(tag, switch, curve, times_s, power_w[index])
        return np.asarray(power_w * self._harvester_scales[:, None])

    def _events(self) -> tuple[FloatArray, FloatArray]:
        """Return each tag's amplitude gain through whatever blocks it, and its harvester's scale."""
        schedules = [tag.active.schedule for tag in self.tags if tag.active]
        is_sounded = any(slot.mode == Mode.PACKETS for schedule in schedules for slot in schedule.slots)
        ids = np.array([tag.tag_id for tag in self.scene.tags])
        blockage, scales = np.ones(ids.size), np.array([tag.board.harvester_scale for tag in self.scene.tags])
        for event in self.scene.sim.events:
            last_round = np.inf if event.last_round is None else event.last_round
            if event.first_round <= self.round_index <= last_round and is_sounded >= event.after_sounding:
                blockage[ids == event.tag] *= np.sqrt(from_db(-event.blockage_db))
                scales[ids == event.tag] *= event.harvester_scale
        return blockage, scales
