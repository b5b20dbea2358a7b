"""A run's captures on disk: one SigMF recording for each round, in the run's `iq` folder."""

from __future__ import annotations

import hashlib
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from backbench import __version__
from backbench.common.errors import InputError
from backbench.common.text_file import read_bytes, read_text, write_atomically
from backbench.controller.air.finder import find_frame
from backbench.controller.air.frame import sample_span
from backbench.controller.air.receiver import SlotLayout
from backbench.controller.loop.runner import RunRequest
from backbench.controller.store import StoreError, check_folder_is_free
from backbench.controller.store.records import Captured, Connected, Record
from backbench.drivers.radio import MAX_BUFFER_BYTES
from backbench.solver.fields import from_pairs, to_pairs

_FOLDER = "iq"
_EXTENSION = {"name": "backbench", "version": "1.0.0", "optional": True}
_MAX_META_BYTES = 2**22


def capture_paths(run_folder: Path, index: int) -> tuple[Path, Path]:
    """Return a round's metadata and data files."""
    stem = run_folder / _FOLDER / f"round-{index:06d}"
    return stem.with_suffix(".sigmf-meta"), stem.with_suffix(".sigmf-data")


class IqRecorder:
    """Consumes a run's records. A round's recording is whole on disk before the round is stored."""

    def __init__(self, request: RunRequest) -> None:
        self._folder, self._config = request.folder, request.config
        self._is_simulated = request.backend == "sim"
        if not request.resume:
            check_folder_is_free(self._folder)
            if any((self._folder / _FOLDER).glob("round-*.sigmf-*")):
                raise InputError(f"{self._folder / _FOLDER}: it holds another run's IQ; choose another --out")

    def __call__(self, record: Record) -> None:
        try:
            if isinstance(record, Connected):
                self._is_simulated |= bool(record.radio.get("emulated"))
                self._remove_left_overs(record.first_round)
            elif isinstance(record, Captured):
                self._write(record)
        except OSError as error:
            raise StoreError(f"{self._folder / _FOLDER}: cannot write it: {error.strerror}") from error
        except InputError as error:
            raise StoreError(str(error)) from error

    def _remove_left_overs(self, index: int) -> None:
        """A round that was broken off is done again, and may then have no capture."""
        for path in capture_paths(self._folder, index):
            for left_over in (path, *path.parent.glob(f".{path.name}.*.tmp")):
                left_over.unlink(missing_ok=True)

    def _write(self, capture: Captured) -> None:
        meta_path, data_path = capture_paths(self._folder, capture.round)
        data = np.stack([capture.counts.real.T, capture.counts.imag.T], axis=-1).astype("<i2").tobytes()
        write_atomically(data_path, data)
        write_atomically(meta_path, json.dumps(self._metadata(capture, data), indent=1) + "\n")

    def _metadata(self, capture: Captured, data: bytes) -> dict[str, Any]:
        radio = self._config.radio
        return {
            "global": {
                "core:version": "1.2.0",
                "core:datatype": "ci16_le",
                "core:num_channels": len(capture.counts),
                "core:sample_rate": radio.sample_rate_hz,
                "core:sha512": hashlib.sha512(data).hexdigest(),
                "core:recorder": f"backbench {__version__}",
                "core:hw": "simulated " * self._is_simulated + radio.board,
                "core:description": f"The data frame of round {capture.round}, in 12-bit converter counts",
                "core:extensions": [_EXTENSION],
                "backbench:round": capture.round,
                "backbench:carrier_offset_hz": self._config.air.carrier_offset_hz,
                "backbench:frame_samples": capture.frame_samples,
                "backbench:root_w_per_count": capture.root_w_per_count.tolist(),
                "backbench:slots": [asdict(s) | {"rx_beam": to_pairs(s.rx_beam)} for s in capture.slots],
            },
            "captures": [{"core:sample_start": 0, "core:frequency": radio.frequency_hz}],
            "annotations": self._annotations(capture),
        }

    def _annotations(self, capture: Captured) -> list[dict[str, Any]]:
        """Mark each slot of the frame that was scored, for viewers such as inspectrum."""
        sample_rate_hz = self._config.radio.sample_rate_hz
        start = find_frame(capture.counts, capture.frame_samples, sample_rate_hz)
        if start is None:
            return []
        carrier_hz = self._config.radio.frequency_hz + self._config.air.carrier_offset_hz
        annotations = []
        for slot in capture.slots:
            span = sample_span(slot.start_s, slot.end_s, sample_rate_hz)
            reach_hz = max(slot.tones_hz) + slot.bit_rate_bps
            annotations.append(
                {
                    "core:sample_start": start + span.start,
                    "core:sample_count": span.stop - span.start,
                    "core:freq_lower_edge": carrier_hz - reach_hz,
                    "core:freq_upper_edge": carrier_hz + reach_hz,
                    "core:label": f"tag {slot.tag_id}",
                }
            )
        return annotations


def read_capture(run_folder: Path, index: int) -> Captured:
    """Return the record that was saved, bit for bit."""
    meta_path, data_path = capture_paths(run_folder, index)
    text, data = read_text(meta_path, _MAX_META_BYTES), read_bytes(data_path, MAX_BUFFER_BYTES)
    try:
        about = json.loads(text)["global"]
        version = next(e["version"] for e in about["core:extensions"] if e["name"] == _EXTENSION["name"])
        is_whole = hashlib.sha512(data).hexdigest() == about["core:sha512"]
        capture = _captured(about, data) if is_whole and version.startswith("1.") else None
    except (ValueError, LookupError, TypeError, AttributeError, StopIteration) as error:
        raise InputError(f"{meta_path}: it is not as backbench wrote it: {error!r}") from None
    if not is_whole:
        raise InputError(f"{data_path}: it does not match its checksum; it was changed or cut short")
    if capture is None:
        raise InputError(f"{meta_path}: its format, version {version}, is newer; upgrade backbench")
    if capture.round != index:
        raise InputError(f"{meta_path}: it holds round {capture.round}, not round {index}")
    return capture


def _captured(about: dict[str, Any], data: bytes) -> Captured:
    samples = np.frombuffer(data, "<i2").astype(np.float32).view(np.complex64)
    slots = (
        slot | {"tones_hz": tuple(slot["tones_hz"]), "rx_beam": from_pairs("rx_beam", slot["rx_beam"], 1)}
        for slot in about["backbench:slots"]
    )
    return Captured(
        round=about["backbench:round"],
        counts=np.ascontiguousarray(samples.reshape(-1, about["core:num_channels"]).T),
        root_w_per_count=np.array(about["backbench:root_w_per_count"], float),
        frame_samples=int(about["backbench:frame_samples"]),
        slots=tuple(SlotLayout(**slot) for slot in slots),
    )
