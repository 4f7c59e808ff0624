"""Checks the real arrays that set a circuit."""

import reprlib
from typing import Any

import numpy as np

from .._base.checks import MANY_ENTRIES, complex_array, unpacked
from .._base.errors import InputError
from .._base.types import Floats


def real_array(name: str, value: Any, remedy: str) -> Floats:
    """Returns an argument as a new array of finite real numbers. `remedy` ends an error message."""
    is_plain = type(value) is np.ndarray and value.dtype in (np.float64, np.float32)
    if is_plain and value.size <= MANY_ENTRIES and np.isfinite(value).all():
        return np.array(value, np.float64, order="C")
    entries = unpacked(name, value, remedy)
    try:
        array = complex_array(name, entries, finite=False)
    except InputError:
        array = None
    if array is None or array.imag.any() or not np.isfinite(array).all():
        raise InputError(
            f"{name} must be a rectangular array of finite real numbers, but is "
            f"{reprlib.repr(value)}; {remedy}."
        )
    return array.real
