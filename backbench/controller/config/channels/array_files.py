"""NumPy and MATLAB files as named arrays. Nothing is unpickled, and a size is checked before data is read."""

from __future__ import annotations

import io
import math
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from backbench.common.errors import InputError
from backbench.common.text_file import read_bytes
from backbench.controller.config.channels.found import Request

LONE_ARRAY = "the array"
_MAX_BYTES = 64 * 2**20
_MAX_UNPACKED_BYTES = 256 * 2**20
_MAX_VARIABLES = 256
_MAT_HEADER_BYTES, _MAT_COMPRESSED = 128, 15
Arrays = dict[str, NDArray[Any]]


def load_arrays(request: Request) -> Arrays:
    try:
        with warnings.catch_warnings(action="ignore"):
            return _load(request)
    except InputError:
        raise
    except Exception:  # A damaged file raises errors of many kinds, from zlib to struct.
        raise request.error(f"this is not a {request.path.suffix} file, or it is damaged") from None


def _load(request: Request) -> Arrays:
    if request.path.is_file():
        with request.path.open("rb") as file:
            if file.read(6) == np.lib.format.MAGIC_PREFIX:
                return _map_npy(request, file)
    content = read_bytes(request.path, _MAX_BYTES)
    if content.startswith((b"MATLAB 7.3", b"\x89HDF", b"# Created by Octave")):
        raise request.error("this version cannot be read; save it as .npy, or as .mat with the option -v7")
    return _load_npz(request, content) if content.startswith(b"PK") else _load_mat(request, content)


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    form = np.lib.format
    file.seek(0)
    read = form.read_array_header_1_0 if form.read_magic(file) == (1, 0) else form.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _map_npy(request: Request, file: IO[bytes]) -> Arrays:
    """Only the slice that is taken is ever read, so the file may have any size."""
    if _npy_header(file)[1].kind not in "iufc":
        raise request.error("it holds Python objects, records or text; save a plain array of complex numbers")
    return {LONE_ARRAY: np.load(request.path, mmap_mode="r", allow_pickle=False)}


def _check_size(request: Request, sizes_bytes: list[int]) -> None:
    if len(sizes_bytes) > _MAX_VARIABLES or sum(sizes_bytes) > _MAX_UNPACKED_BYTES:
        limits = f"{_MAX_UNPACKED_BYTES >> 20} MiB in {_MAX_VARIABLES} arrays"
        raise request.error(f"it unpacks to more than the limit of {limits}; save the channels alone")


def _load_npz(request: Request, content: bytes) -> Arrays:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        headers = {name: _npy_header(archive.open(name)) for name in members[: _MAX_VARIABLES + 1]}
        _check_size(request, [math.prod(shape) * dtype.itemsize for shape, dtype in headers.values()])
        return {
            name.removesuffix(".npy"): np.load(archive.open(name), allow_pickle=False)
            for name, (_, dtype) in headers.items()
            if dtype.kind in "iufc"
        }


def _load_mat(request: Request, content: bytes) -> Arrays:
    from scipy.io import loadmat

    if content[_MAT_HEADER_BYTES - 2 : _MAT_HEADER_BYTES] in (b"IM", b"MI"):  # Version 4 packs nothing.
        _check_size(request, _mat_sizes_bytes(content))
    variables = loadmat(io.BytesIO(content))
    return dict(
        found for name, value in variables.items() if name[0] != "_" for found in _numbers_in(name, value)
    )


def _mat_sizes_bytes(content: bytes) -> list[int]:
    """Each variable begins with its type and size. A packed one holds another such beginning."""
    word = "<u4" if content[_MAT_HEADER_BYTES - 2 : _MAT_HEADER_BYTES] == b"IM" else ">u4"
    sizes: list[int] = []
    start = _MAT_HEADER_BYTES
    while start + 8 <= len(content) and len(sizes) <= _MAX_VARIABLES:
        kind, stored = map(int, np.frombuffer(content, word, 2, start))
        beginning = content[start : start + 8]
        if kind == _MAT_COMPRESSED:
            beginning = zlib.decompressobj().decompress(content[start + 8 : start + 8 + stored], 8)
        sizes.append(int(np.frombuffer(beginning, word)[1]))
        start += 8 + stored
    return sizes


def _numbers_in(name: str, value: Any) -> Iterator[tuple[str, NDArray[Any]]]:
    """Name what structs and cells hold as MATLAB does: `run.H`, `runs(2).H`, `H{2}`."""
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.kind in "iufc":
        yield name, value
    elif value.dtype.names:
        for number, struct in enumerate(value.ravel("F")[:_MAX_VARIABLES], 1):
            for field in value.dtype.names:
                yield from _numbers_in(f"{name}{f'({number})' * (value.size > 1)}.{field}", struct[field])
    elif value.dtype.kind == "O":
        for number, cell in enumerate(value.ravel("F")[:_MAX_VARIABLES], 1):
            yield from _numbers_in(f"{name}{{{number}}}", cell)
