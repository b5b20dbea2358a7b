"""Checked, read-only arrays from what callers and files give. Every error names its key."""

from __future__ import annotations

import reprlib
from typing import Any

import numpy as np

from backbench.common.errors import InputError
from backbench.common.units import ComplexArray, FloatArray

# Products of four such values stay far inside the range of a double.
LARGEST = 1e30
SMALLEST = 1e-40


class FieldError(InputError):
    """A fault in one key, which a file reader can place on its line."""

    def __init__(self, key: str, cause: str) -> None:
        super().__init__(key, cause)
        self.key, self.cause = key, cause

    def __str__(self) -> str:
        return f"{self.key}: {self.cause}"


def _holds_other_than_numbers(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return not set(map(type, value)) <= {float, int} and any(map(_holds_other_than_numbers, value))
    return isinstance(value, bool | str)


def _numbers(key: str, value: Any, kind: type) -> Any:
    try:
        # numpy would read True as 1, and would pad every entry to the length of the longest text.
        array = None if _holds_other_than_numbers(value) else np.array(value)
    except ValueError:
        raise FieldError(key, "its rows must be equally long") from None
    if array is None or array.dtype.kind not in ("iufc" if kind is complex else "iuf"):
        wanted = (
            "numbers only"
            if is_list(value)
            else f"a number, got {'nothing' if value is None else reprlib.repr(value)}"
        )
        raise FieldError(key, f"needs {wanted}"[:100])
    array = array.astype(kind, order="C")
    if not (np.abs(array) <= LARGEST).all():
        fault = array[~(np.abs(array) <= LARGEST)][0]
        raise FieldError(key, f"needs finite numbers up to {LARGEST:g}, got {fault:g}")
    array.setflags(write=False)
    return array


def real_array(key: str, value: Any, *, positive: bool = False, at_most: float = LARGEST) -> FloatArray:
    """Return numbers that are not negative or, with `positive`, above zero."""
    array: FloatArray = _numbers(key, value, float)
    if array.size and array.min() < (SMALLEST if positive else 0):
        rule = f"must be above 0 (at least {SMALLEST:g})" if positive else "must not be negative"
        raise FieldError(key, f"{rule}, got {array.min():g}")
    if array.size and array.max() > at_most:
        raise FieldError(key, f"must be at most {at_most:g}, got {array.max():g}")
    return array


def number(key: str, value: Any, low: float = 0.0, high: float = LARGEST) -> float:
    array = _numbers(key, value, float)
    if array.ndim:
        raise FieldError(key, "needs one number, not a list")
    if low >= 0:
        real_array(key, array, positive=low > 0)
    if not low <= array <= high:
        raise FieldError(key, f"must be from {low:g} to {high:g}, got {float(array):g}")
    return float(array)


def per_tag(key: str, value: Any, count: int, *, positive: bool = False) -> FloatArray:
    """Return one value for each tag, from one number or from a list."""
    array = real_array(key, value, positive=positive)
    if array.ndim and array.shape != (count,):
        raise FieldError(key, f"needs one number or a list of {count}, one per tag, got {shape_text(array)}")
    return np.broadcast_to(array, (count,))


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def one_per_tag(key: str, values: Any, count: int) -> Any:
    if not is_list(values) or len(values) != count:
        got = len(values) if is_list(values) else "no list"
        raise FieldError(key, f"needs one entry for each of the {count} tags, got {got}")
    return values


def complex_array(key: str, value: Any, *shape: int | None) -> ComplexArray:
    """Return complex numbers in the given shape, where None stands for any length but zero."""
    array: ComplexArray = _numbers(key, value, complex)
    fits = array.ndim == len(shape) and all(
        length == wanted if wanted else length > 0 for length, wanted in zip(array.shape, shape, strict=True)
    )
    if not fits:
        wanted_text = " x ".join(str(length or "any") for length in shape)
        wanted_text = "a flat list of" if shape == (None,) else wanted_text
        raise FieldError(key, f"needs {wanted_text} complex numbers, got {shape_text(array)}")
    return array


def shape_text(array: Any) -> str:
    return " x ".join(map(str, array.shape)) or "one number"


def to_pairs(array: ComplexArray) -> Any:
    """Spell complex numbers as files do: [re, im]."""
    return np.stack([array.real, array.imag], axis=-1).tolist()


def from_pairs(key: str, pairs: Any, dimensions: int) -> ComplexArray:
    array = _numbers(key, pairs, float)
    if array.ndim != dimensions + 1 or array.shape[-1] != 2:
        layout = "rows" if dimensions == 2 else "a list"
        raise FieldError(key, f"needs {layout} of [re, im] pairs, got {shape_text(array)}")
    values: ComplexArray = array.view(complex)[..., 0]
    return values
