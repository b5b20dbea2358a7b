"""The tags' envelope detectors: which delimiters each one hears, as its channel moves."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from backbench.common.units import ComplexArray, FloatArray, from_dbm
from backbench.drivers.scene import Scene
from backbench.drivers.sim.tag_air import find_time_zeros
from backbench.drivers.sim.transmission import Transmission
from backbench.firmware_interface.air_format import DELIMITER_RUNS_S, TIME_ZERO_S

_SEARCH_STEP_S = 5e-6
_MARGIN_S = 100e-6


def _time_zeros_s(is_on: NDArray[np.bool_], step_s: float) -> FloatArray:
    edges_s = (np.flatnonzero(is_on[1:] != is_on[:-1]) + 1) * step_s
    return find_time_zeros(edges_s, first_edge_rises=not is_on[0])


class Detectors:
    """The frame is searched once. In each repeat, only the delimiters found then are listened to again."""

    def __init__(self, scene: Scene, frame: Transmission) -> None:
        self._frame = frame
        self._is_wired = scene.sim.sync == "wire"
        thresholds_dbm = np.array([tag.board.detector_threshold_dbm for tag in scene.tags])
        self._thresholds = np.sqrt(from_dbm(thresholds_dbm))
        self._wire_threshold = 0.0
        self._places_s = self._search()
        self._heard: dict[float, tuple[int, list[FloatArray]]] = {}

    def time_zeros_s(self, since_s: float, until_s: float) -> list[list[float]]:
        """Return, for each tag, the delimiters that it heard end in that time."""
        frame = self._frame
        first = max(0, int((since_s - _MARGIN_S - frame.start_s) // frame.length_s))
        last = int((until_s + _MARGIN_S - frame.start_s) // frame.length_s)
        zeros_s: list[list[float]] = [[] for _ in self._thresholds]
        for repeat in range(first, last + 1):
            start_s = frame.start_s + repeat * frame.length_s
            for place_s in self._places_s:
                is_whole = repeat > 0 or place_s > TIME_ZERO_S - DELIMITER_RUNS_S[0]
                if is_whole and since_s - _MARGIN_S < start_s + place_s <= until_s + _MARGIN_S:
                    for found, heard_s in zip(zeros_s, self._hear(start_s, place_s), strict=True):
                        found += [
                            one_s for one_s in (start_s + heard_s).tolist() if since_s < one_s <= until_s
                        ]
        return zeros_s

    def _search(self) -> list[float]:
        frame = self._frame
        step = max(1, int(_SEARCH_STEP_S * frame.sample_rate_hz))
        overlap = int((TIME_ZERO_S + _MARGIN_S) * frame.sample_rate_hz)
        sent = np.ascontiguousarray(frame.samples(0, frame.sent.shape[1] + overlap)[:, ::step])
        envelope = np.abs(sent).sum(axis=0)
        self._wire_threshold = float(envelope.max()) / 30
        outputs = [envelope > self._wire_threshold]
        if not self._is_wired:
            outputs += list(self._outputs(sent, frame.start_s))
        found_s = np.concatenate([_time_zeros_s(is_on, step / frame.sample_rate_hz) for is_on in outputs])
        found_s = np.sort(found_s % frame.length_s)
        is_new = np.diff(found_s, prepend=found_s[-1:] - frame.length_s) > _MARGIN_S
        return [float(place_s) for place_s in found_s[is_new]]

    def _hear(self, start_s: float, place_s: float) -> list[FloatArray]:
        """Return each tag's time zero near a place in the frame, if it has one."""
        frame = self._frame
        period = int((start_s - frame.start_s) // frame.steady_for_s)
        if place_s not in self._heard or self._heard[place_s][0] != period:
            first = int((place_s - TIME_ZERO_S) * frame.sample_rate_hz)
            sent = frame.samples(first, int((TIME_ZERO_S + _MARGIN_S) * frame.sample_rate_hz))
            step_s = 1 / frame.sample_rate_hz
            outputs = self._outputs(sent, start_s + place_s)
            self._heard[place_s] = period, [first * step_s + _time_zeros_s(one, step_s) for one in outputs]
        return self._heard[place_s][1]

    def _outputs(self, sent: ComplexArray, time_s: float) -> NDArray[np.bool_]:
        if self._is_wired:
            return np.tile(np.abs(sent).sum(axis=0) > self._wire_threshold, (self._thresholds.size, 1))
        (forward,) = self._frame.gains(lambda paths: paths.forward, np.array([time_s]))
        return np.asarray(np.abs(forward @ sent) > self._thresholds.astype(np.float32)[:, None])
