"""Channels in the arrays of a NumPy or MATLAB file."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from backbench.common.units import ComplexArray
from backbench.controller.config.channels.array_files import Arrays, load_arrays
from backbench.controller.config.channels.found import MAX_VALUES, Found, Request, listed, numbered
from backbench.controller.config.channels.frequency import in_hertz, nearest_frequency
from backbench.controller.config.channels.names import Name, frequency_unit, read_name
from backbench.controller.config.channels.polar import Part, choose_pair, combine, given_pair, in_role
from backbench.controller.config.keys import MAX_TAGS
from backbench.solver.problem import MAX_ANTENNAS


def read_arrays(request: Request) -> Found:
    if {"tag", "antenna"} & request.options.roles.keys():
        raise request.error(f"an array has no labels; use {request.option('rows', 'tags', 'antennas')}")
    arrays = _at_one_frequency(request, _asked_for(request, load_arrays(request)))
    between, leakage = (arrays.pop(name, None) for name in ("tag_to_tag", "leakage"))
    back = {name: array for name, array in arrays.items() if _name(name).direction == "backward"}
    ahead = {name: array for name, array in arrays.items() if name not in back}
    name, forward = _gains(request, ahead or back)
    if name == "h_forward":
        request.notes.append("h_forward holds the gains' conjugates, as in problems and exports")
        forward = forward.conj()
    has_tag_rows = (name == "h_forward" and not request.options.rows) or rows_are_tags(request, forward.shape)
    forward = forward if has_tag_rows else forward.T
    tags, senders = forward.shape
    backward = _gains(request, back)[1] if ahead and back else None
    if backward is not None:
        backward = backward if has_tag_rows else backward.T
        # An uplink matrix is often stored the other way round.
        backward = backward.T if len(backward) != tags == backward.shape[1] else backward
    receivers = senders if backward is None else backward.shape[1]
    between = _shaped(request, "tag_to_tag", between, (tags, tags))
    if between is not None and np.isnan(between[~np.eye(tags, dtype=bool)]).any():
        request.notes.append("tags with no value in tag_to_tag have no path between them")
    return Found(
        numbered(tags),
        forward,
        _shaped(request, "the backward channels", backward, (tags, receivers)),
        None if between is None else np.where(np.isnan(between), 0, between),
        _shaped(request, "leakage", leakage, (receivers, senders)),
    )


def rows_are_tags(request: Request, shape: tuple[int, ...]) -> bool:
    """Decide for a matrix without labels: by the user's word, by the config's tags, or by the limits."""
    rows, columns = shape
    if request.options.rows or rows == columns == 1:
        return request.options.rows != "antennas"
    if 1 in shape and max(shape) != request.tag_count:
        is_tags = rows == 1
    elif 1 not in shape and (rows == request.tag_count) != (columns == request.tag_count):
        is_tags = rows == request.tag_count
    elif (rows <= MAX_TAGS) != (columns <= MAX_TAGS) and max(shape) <= MAX_ANTENNAS:
        is_tags = rows <= MAX_TAGS
    else:
        advice = request.option("rows", "tags", "antennas")
        raise request.error(f"it does not say what its {rows} rows and {columns} columns are; add {advice}")
    meant, other = ("a tag", "antennas") if is_tags else ("an antenna", "tags")
    request.notes.append(
        f"each row of its {rows} x {columns} matrix is {meant}; if not, add {request.option('rows', other)}"
    )
    return is_tags


def _name(variable: str) -> Name:
    return read_name(variable.rpartition(".")[2], with_iq=True)


def _size(array: NDArray[Any]) -> str:
    return " x ".join(map(str, array.shape))


def _asked_for(request: Request, arrays: Arrays) -> Arrays:
    """`part` names a variable or a struct. The frequencies stay with it."""
    if not (wanted := request.options.part):
        return arrays
    chosen = {name: array for name, array in arrays.items() if f"{name}.".startswith(f"{wanted}.")}
    if not chosen:
        raise request.error(f"it has no array {listed([wanted])}; it has {listed(list(arrays))}")
    return chosen | {name: array for name, array in arrays.items() if frequency_unit(name) is not None}


def _at_one_frequency(request: Request, arrays: Arrays) -> Arrays:
    """Where one axis of an array is as long as the file's list of frequencies, take the config's."""
    for name, values in arrays.items():
        unit = frequency_unit(name.rpartition(".")[2])
        is_list = values.dtype.kind != "c" and values.size == max(values.shape, default=1) > 0
        if unit is None or not is_list or not np.isfinite(values).all() or request.options.slice:
            continue
        index = nearest_frequency(request, in_hertz(values.astype(float).ravel(), unit))
        return {
            other: array.take([index], array.shape.index(values.size))
            if values.size > 1 and array.shape.count(values.size) == 1
            else array
            for other, array in arrays.items()
            if other != name
        }
    return dict(arrays)


def _shaped(
    request: Request, name: str, array: NDArray[Any] | None, shape: tuple[int, int]
) -> ComplexArray | None:
    if array is None:
        return None
    array = _matrix(request, name, array) if array.ndim > 2 else array
    if np.squeeze(array).shape != tuple(size for size in shape if size > 1):
        raise request.error(f"{name} should be {shape[0]} x {shape[1]}, not {_size(array)}")
    return array.reshape(shape).astype(complex)


def _gains(request: Request, arrays: Arrays) -> tuple[str, ComplexArray]:
    """Return the one complex matrix among the arrays, or the one that two real ones make."""
    found = {name: array for name, array in arrays.items() if array.dtype.kind == "c"}
    found = {name: array for name, array in found.items() if _name(name).direction} or found
    if not found or given_pair(request):
        return "", combine(request, *_parts(request, arrays))
    if len(found) > 1:
        advice = request.option("part", listed([*found][:1]))
        raise request.error(f"it holds {listed(list(found))}; add {advice}")
    ((name, array),) = found.items()
    return name, _matrix(request, name, array).astype(complex)


def _matrix(request: Request, name: str, array: NDArray[Any]) -> NDArray[Any]:
    shown = f"{listed([name])} is {_size(array)}"
    if places := request.options.slice_list:
        if len(places) != array.ndim or any(
            at is not None and at >= size for at, size in zip(places, array.shape, strict=True)
        ):
            advice = request.option("slice", request.options.slice)
            raise request.error(f"{shown}, which {advice} does not fit; each axis counts from 0")
        array = array[tuple(slice(None) if at is None else at for at in places)]
    matrix = np.atleast_2d(array if array.ndim <= 2 else np.squeeze(array))
    if matrix.ndim > 2:
        leading = ["0"] * (array.ndim - 2)
        advice = request.option("slice", ",".join([*leading, ":", ":"]), ",".join([":", ":", *leading]))
        raise request.error(f"{shown}; take one matrix of tags and antennas, as with {advice}")
    if not 0 < matrix.size <= MAX_VALUES:
        raise request.error(f"{shown}, and a matrix must have 1 to {MAX_VALUES:,} values")
    return matrix


def _parts(request: Request, arrays: Arrays) -> list[Part]:
    pair = given_pair(request)
    if len(arrays) == 1 and (halves := _halves(*arrays.values())):
        arrays = halves
        if not pair:
            pair = {"real": "1", "imaginary": "2"}
            advice = request.option("columns", "magnitude=1,phase=2")
            request.notes.append(f"its axis of two holds real and imaginary parts; if not, add {advice}")
    if pair:
        if absent := [name for name in pair.values() if name not in arrays]:
            raise request.error(f"it has no array {listed(absent)}; it has {listed(list(arrays))}")
        chosen = [(name, in_role(_name(name), role)) for role, name in pair.items()]
    else:
        names = {name: _name(name) for name in arrays if not _name(name).standing}
        quantities = choose_pair([one.quantity for one in names.values()]) or ()
        chosen = [
            (name, one) for wanted in quantities for name, one in names.items() if one.quantity == wanted
        ]
    if len(chosen) != 2 or len({arrays[name].shape for name, _ in chosen}) != 1:
        advice = request.option("columns", "magnitude=NAME,phase=NAME")
        found = f"it has {listed(list(arrays))}" if arrays else "it has no numbers"
        raise request.error(
            f"it needs a complex matrix, or two real ones of one size, as with {advice}; {found}"
        )
    return [Part(one, _matrix(request, name, arrays[name]).real.astype(float)) for name, one in chosen]


def _halves(array: NDArray[Any]) -> Arrays | None:
    for axis in (-1, 0):
        if array.ndim >= 2 and array.shape[axis] == 2 and array.dtype.kind != "c":
            return dict(zip("12", np.moveaxis(array, axis, 0), strict=True))
    return None
