"""Channels in NumPy and MATLAB files. Nothing is unpickled, and a size is checked before its data is read."""

from __future__ import annotations

import io
import math
import warnings
import zipfile
from collections.abc import Callable
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from backbench.common.errors import InputError
from backbench.common.text_file import read_bytes
from backbench.common.units import ComplexArray
from backbench.controller.config.channels.found import MAX_VALUES, Found, Request, listed, numbered
from backbench.controller.config.channels.names import read_name
from backbench.controller.config.channels.polar import Part, choose_pair, combine
from backbench.controller.config.keys import MAX_TAGS
from backbench.solver.problem import MAX_ANTENNAS

_MAX_BYTES = 64 * 2**20
_MAX_VARIABLES = 64
_MATLAB_NUMBERS = ("double", "single", "int", "uint")
Arrays = dict[str, NDArray[Any]]


def read_arrays(request: Request) -> Found:
    arrays = _load(request)
    if wanted := request.options.part:
        chosen = {name: array for name, array in arrays.items() if name == wanted}
        if not chosen:
            raise request.error(f"it has no array {listed([wanted])}; it has {listed(list(arrays))}")
        arrays = chosen
    between, leakage = (arrays.pop(name, None) for name in ("tag_to_tag", "leakage"))
    back = {name: array for name, array in arrays.items() if read_name(name).direction == "backward"}
    ahead = {name: array for name, array in arrays.items() if name not in back}
    name, forward = _gains(request, ahead or back)
    # Our own problems and exports hold the conjugate, with a row for each tag.
    is_own = name == "h_forward"
    has_tag_rows = is_own or rows_are_tags(request, forward.shape)
    forward = forward.conj() if is_own else forward if has_tag_rows else forward.T
    backward = _gains(request, back)[1] if ahead and back else None
    if backward is not None and not has_tag_rows:
        backward = backward.T
    tags, senders = forward.shape
    receivers = senders if backward is None else backward.shape[1]
    return Found(
        numbered(tags),
        forward,
        _shaped(request, "the backward channels", backward, (tags, receivers)),
        _shaped(request, "tag_to_tag", between, (tags, tags)),
        _shaped(request, "leakage", leakage, (receivers, senders)),
    )


def rows_are_tags(request: Request, shape: tuple[int, ...]) -> bool:
    """Decide for a matrix without labels: by the user's word, by the limits, or by the config's tags."""
    rows, columns = shape
    if request.options.rows or rows == columns == 1:
        return request.options.rows != "antennas"
    if (rows == request.tag_count) != (columns == request.tag_count):
        is_tags = rows == request.tag_count
    elif (rows <= MAX_TAGS) != (columns <= MAX_TAGS) and max(shape) <= MAX_ANTENNAS:
        is_tags = rows <= MAX_TAGS
    else:
        advice = request.option("rows", "tags", "antennas")
        raise request.error(f"it does not say what its {rows} rows and {columns} columns are; add {advice}")
    meant, other = ("a tag", "antennas") if is_tags else ("an antenna", "tags")
    request.notes.append(f"each row is {meant}; if not, add {request.option('rows', other)}")
    return is_tags


def _shaped(
    request: Request, name: str, array: NDArray[Any] | None, shape: tuple[int, int]
) -> ComplexArray | None:
    if array is None:
        return None
    if np.squeeze(array).shape != tuple(size for size in shape if size > 1):
        raise request.error(
            f"{name} should be {shape[0]} x {shape[1]}, not {' x '.join(map(str, array.shape))}"
        )
    return array.reshape(shape).astype(complex)


def _gains(request: Request, arrays: Arrays) -> tuple[str, ComplexArray]:
    """Return the one complex matrix among the arrays, or the one that two real arrays make."""
    found = {name: array for name, array in arrays.items() if array.dtype.kind == "c"}
    found = {name: array for name, array in found.items() if read_name(name).direction} or found
    if len(found) > 1:
        raise request.error(
            f"it holds {listed(list(found))}; add {request.option('part', listed([*found][:1]))}"
        )
    if not found:
        found = {"the array": _from_real(request, arrays)}
    ((name, array),) = found.items()
    matrix = np.atleast_2d(array if array.ndim <= 2 else np.squeeze(array))
    if matrix.ndim > 2 or not matrix.size:
        shape = " x ".join(map(str, array.shape))
        raise request.error(f"{listed([name])} is {shape}; save one matrix of tags and antennas")
    return name, matrix.astype(complex)


def _from_real(request: Request, arrays: Arrays) -> ComplexArray:
    parts = [Part(read_name(name, with_iq=True), array.astype(float)) for name, array in arrays.items()]
    if len(parts) == 1 and parts[0].values.ndim == 3 and parts[0].values.shape[-1] == 2:
        request.notes.append("the last axis holds the real and the imaginary part")
        return np.asarray(parts[0].values @ np.array([1, 1j]))
    pair = choose_pair([part.name.quantity for part in parts]) or ()
    chosen = [part for quantity in pair for part in parts if part.name.quantity == quantity]
    if len(chosen) != 2 or chosen[0].values.shape != chosen[1].values.shape:
        raise request.error(
            "it needs one complex matrix, or two of one size with names such as amp and phase, or re and im; "
            + (f"it has only real numbers, in {listed(list(arrays))}" if arrays else "it has no numbers")
        )
    return combine(request, *chosen)


def _load(request: Request) -> Arrays:
    content = read_bytes(request.path, _MAX_BYTES)
    if content.startswith((b"MATLAB 7.3", b"\x89HDF", b"# Created by Octave")):
        raise request.error("this version of .mat cannot be read; save it again with the option -v7")
    loaders: dict[bytes, Callable[[Request, IO[bytes]], Arrays]] = {b"\x93N": _load_npy, b"PK": _load_npz}
    is_mat = request.path.suffix.lower() == ".mat"
    try:
        with warnings.catch_warnings(action="ignore"):
            return loaders.get(content[:2], _load_mat if is_mat else _load_npy)(request, io.BytesIO(content))
    except InputError:
        raise
    except Exception:  # A damaged file raises errors of many kinds, from zlib to struct.
        raise request.error(f"this is not a {request.path.suffix} file, or it is damaged") from None


def _check_size(request: Request, shapes: list[tuple[int, ...]]) -> None:
    if len(shapes) > _MAX_VARIABLES or sum(map(math.prod, shapes)) > MAX_VALUES:
        limits = f"{MAX_VALUES:,} values in {_MAX_VARIABLES} arrays"
        raise request.error(f"it holds more than the limit of {limits}; save the channels alone")


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    form = np.lib.format
    read = form.read_array_header_1_0 if form.read_magic(file) == (1, 0) else form.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _load_npy(request: Request, file: IO[bytes]) -> Arrays:
    shape, dtype = _npy_header(file)
    if dtype.kind not in "iufc":
        raise request.error("it holds Python objects, records or text; save a plain array of complex numbers")
    _check_size(request, [shape])
    file.seek(0)
    return {"the array": np.load(file, allow_pickle=False)}


def _load_npz(request: Request, file: IO[bytes]) -> Arrays:
    with zipfile.ZipFile(file) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        headers = {name: _npy_header(archive.open(name)) for name in members[: _MAX_VARIABLES + 1]}
        shapes = {name: shape for name, (shape, dtype) in headers.items() if dtype.kind in "iufc"}
        names = _within_limits(request, {name.removesuffix(".npy"): shape for name, shape in shapes.items()})
        return {name: np.load(archive.open(f"{name}.npy"), allow_pickle=False) for name in names}


def _load_mat(request: Request, file: IO[bytes]) -> Arrays:
    from scipy.io import loadmat, whosmat

    variables = whosmat(file)
    shapes = {name: shape for name, shape, kind in variables if kind.startswith(_MATLAB_NUMBERS)}
    if not shapes and any(kind in ("struct", "cell") for _, _, kind in variables):
        raise request.error(
            "its numbers are within a struct or a cell; save the matrix as a variable of its own"
        )
    names = _within_limits(request, shapes)
    file.seek(0)
    loaded = loadmat(file, variable_names=names)
    return {name: loaded[name] for name in names}


def _within_limits(request: Request, shapes: dict[str, tuple[int, ...]]) -> list[str]:
    """Return the variables to load. One that was asked for may stand beside others of any size."""
    names = [request.options.part] if request.options.part in shapes else list(shapes)
    _check_size(request, [shapes[name] for name in names])
    return names
