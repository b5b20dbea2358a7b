"""Reads one channel of any SigMF, NumPy or raw recording, a piece at a time."""

from __future__ import annotations

import json
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from backbench.common.errors import InputError
from backbench.common.text_file import read_text
from backbench.controller.results.iq import raw_file

_MAX_META_BYTES = 64 * 2**20
_MAX_META_VALUES = 2_000_000  # Parsed, each takes some 100 bytes.
_SIGMF_ENDINGS = (".sigmf-meta", ".sigmf-data")
_ARCHIVE_ENDINGS = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_OTHER_FORMATS = (".wav", ".npz", ".mat", ".csv", ".sigmf-collection")
_MAX_CHANNELS = 64
# No recording comes near this level, but other bytes read as floats do.
_LARGEST_SAMPLE = 1e20


@dataclass(frozen=True)
class Recording:
    path: Path
    sample_count: int
    channel_count: int
    sample_rate_hz: float | None
    notes: tuple[str, ...]
    _read: Callable[[int, int], NDArray[Any]]

    def read(self, start: int, count: int, channel: int) -> NDArray[Any]:
        with _reporting(self.path):
            samples = self._read(start, count).reshape(count, self.channel_count)[:, channel]
            is_sound = np.abs(samples) < _LARGEST_SAMPLE
        if not is_sound.all():
            index = int(is_sound.argmin())
            raise InputError(
                f"{self.path}: sample {start + index} is {samples[index]!s}; "
                "the file is damaged, or its samples are of another type, which --format gives"
            )
        return samples

    def part(self, span: slice) -> Recording:
        first = int(span.start)
        count = int(span.stop) - first
        return replace(self, sample_count=count, _read=lambda start, count: self._read(first + start, count))


def open_recording(path: Path, sample_format: str | None = None) -> Recording:
    """A SigMF recording may be named by either of its files, by their common stem or by its archive.

    Raw samples are of `sample_format`, or else of the type that the suffix names, or else complex floats.
    """
    wanted = None if sample_format is None else raw_file.given_format(sample_format)
    name = path.name.lower()
    with _reporting(path):
        if path.is_dir():
            raise InputError(f"{path}: this is a folder, not a recording")
        if name.endswith(_SIGMF_ENDINGS):
            return _open_sigmf(_partner(path, ".sigmf-meta"), wanted)
        if not path.exists() and (meta_path := path.with_name(f"{path.name}.sigmf-meta")).exists():
            return _open_sigmf(meta_path, wanted)
        size_bytes = path.stat().st_size
        if not path.is_file():
            raise InputError(f"{path}: this is a pipe or a device; save the samples to a file first")
        if name.endswith(_ARCHIVE_ENDINGS):
            return _open_sigmf(path, wanted)
        if name.endswith(".npy"):
            return _open_array(path)
        if name.endswith(_OTHER_FORMATS) and not wanted:
            advice = "convert it to that, or to SigMF"
            raise InputError(f"{path}: a {path.suffix} file is not raw complex64; {advice}")
        return _open_raw(path, size_bytes, wanted)


def _partner(path: Path, suffix: str) -> Path:
    """Some file systems hand names over in capitals."""
    capitals = path.with_suffix(suffix.upper())
    return (
        capitals if capitals.exists() and not path.with_suffix(suffix).exists() else path.with_suffix(suffix)
    )


def _open_raw(path: Path, size_bytes: int, wanted: str | None) -> Recording:
    sample_format, notes = wanted or raw_file.named_format(path.suffix) or "cf32", []
    if sample_format == "cf32" and not wanted and raw_file.holds_doubles(path, size_bytes):
        sample_format = "cf64"
        notes.append("its samples look like complex128, so they are read as with --format cf64")
    count, spare = divmod(size_bytes, raw_file.sample_bytes(sample_format))
    if spare:
        notes.append(f"its last {spare} bytes are less than a sample, and are left out")
    return Recording(path, count, 1, None, tuple(notes), partial(raw_file.read_samples, path, sample_format))


def _open_array(path: Path) -> Recording:
    """As `numpy.save` stores what pyadi-iio receives: one row for each channel."""
    stored = np.load(path, mmap_mode="r", allow_pickle=False)
    if (
        stored.dtype.kind != "c"
        or stored.ndim not in (1, 2)
        or min(np.atleast_2d(stored).shape) > _MAX_CHANNELS
    ):
        found = f"{stored.dtype} of shape {stored.shape}"
        raise InputError(f"{path}: it must hold complex samples, with a row for each channel; got {found}")
    rows = np.atleast_2d(stored)
    samples = rows.T if rows.shape[0] <= rows.shape[1] else rows
    count, channels = samples.shape
    return Recording(path, count, channels, None, (), lambda start, count: samples[start : start + count])


def _open_sigmf(path: Path, wanted: str | None) -> Recording:
    from sigmf import sigmffile

    if path.suffix.lower() == ".sigmf-meta":
        file = _open_pair(path)
    else:
        file = sigmffile.fromarchive(str(path), skip_checksum=True)
    stated = str(file.get_global_field("core:datatype"))
    if wanted not in (None, raw_file.named_format(stated)):
        raise InputError(f"{path}: its samples are {stated}, but --format is {wanted}; leave the flag out")
    if any(capture.get("core:header_bytes") for capture in file.get_captures()[1:]):
        raise InputError(f"{path}: headers between the samples (core:header_bytes) are not supported")
    rate_hz = file.get_global_field("core:sample_rate")
    if rate_hz is not None and not (isinstance(rate_hz, int | float) and 0 < rate_hz < math.inf):
        raise InputError(f"{path}: core:sample_rate must be a number above 0, got {rate_hz!r:.40}")
    channels = file.get_global_field("core:num_channels", 1)
    return Recording(path, file.sample_count, channels, rate_hz, (), file.read_samples)


def _open_pair(meta_path: Path) -> Any:
    """The library reads only plain UTF-8, and only data files that end on a whole sample."""
    from sigmf import sigmffile

    text = read_text(meta_path, _MAX_META_BYTES)
    if sum(map(text.count, ",[{")) > _MAX_META_VALUES:
        raise InputError(f"{meta_path}: it holds more than the limit of {_MAX_META_VALUES} values")
    try:
        metadata = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{meta_path}:{error.lineno}: not valid JSON: {error.msg}") from None
    if not isinstance(metadata, dict) or "core:datatype" not in metadata.get("global", ()):
        raise InputError(f"{meta_path}: this is not SigMF metadata: it has no core:datatype under `global`")
    file = sigmffile.SigMFFile(metadata={"captures": [], "annotations": []} | metadata)
    channels = file.get_global_field("core:num_channels", 1)
    if not isinstance(channels, int) or channels < 1:
        raise InputError(f"{meta_path}: core:num_channels must be an integer above 0, got {channels!r:.40}")
    dataset = file.get_global_field("core:dataset")
    data_path = meta_path.with_name(dataset) if dataset else _partner(meta_path, ".sigmf-data")
    header_bytes = sum(capture.get("core:header_bytes", 0) for capture in file.get_captures())
    size_bytes = data_path.stat().st_size - header_bytes - file.get_global_field("core:trailing_bytes", 0)
    size_bytes -= size_bytes % (file.get_sample_size() * channels)
    if size_bytes <= 0:
        raise InputError(f"{data_path}: it holds no samples")
    file.set_data_file(data_path, skip_checksum=True, offset=header_bytes, size_bytes=size_bytes)
    return file


@contextmanager
def _reporting(path: Path) -> Iterator[None]:
    """The sigmf package answers a faulty file with errors of every kind."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{error.filename or path}: cannot read it: {error.strerror or error}") from None
    except Exception as error:
        raise InputError(f"{path}: it cannot be read as a recording: {error}") from None
