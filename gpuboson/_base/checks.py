"""Turns arguments into numbers and arrays, or says why they are not."""

import math
import numbers
import reprlib
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .errors import InputError
from .memory import check_fits
from .types import Complexes

_PLAIN_TYPES = np.dtype(np.complex128), np.dtype(np.float64), np.dtype(np.int64)
MANY_ENTRIES = 10**6  # below this, a check of the memory would slow a call down for nothing
_BYTES_A_DENSE_ENTRY, _BYTES_A_SPARSE_ENTRY = 18, 34  # measured, at the peak of a conversion


def whole_number(name: str, value: object, *, least: int = 0) -> int:
    """Returns `value` as an int. A float such as 1e6 is accepted if it is whole."""
    if type(value) is int and value >= least:
        return value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and value % 1 == 0:
        number = int(value)  # type: ignore[call-overload]
        if number >= least:
            return int(number)
    raise InputError(
        f"{name} must be a whole number, {least} or more, but is {reprlib.repr(value)}; "
        f"give one such as {least + 2}."
    )


def flag(name: str, value: object) -> bool:
    """Returns `value` as a bool. 0 and 1 are accepted."""
    if isinstance(value, numbers.Integral | np.bool_) and value in (0, 1):
        return bool(value)
    raise InputError(
        f"{name} must be True or False, but is {reprlib.repr(value)}; give one of those."
    )


def check_mode_numbers(name: str, modes: Collection[int], count: int, kind: str) -> None:
    """Refuses a mode past the last of `count`, and says so if they seem to count from 1.

    Args:
        name: the argument that lists the `modes`.
        kind: "input" or "output".
    """
    highest = max(modes, default=-1)
    if highest < count:
        return
    hint = ""
    if highest == count and min(modes) > 0:
        hint = " These seem to count from 1, so take 1 from each."
    raise InputError(
        f"{name} names mode {highest}, but there are {count} {kind} modes; they count from 0 to "
        f"{count - 1}.{hint}"
    )


def _on_host(value: Any) -> Any:
    """Unpacks a sparse matrix, and fetches a CuPy array, which refuses to convert by itself."""
    dense = value.toarray() if hasattr(value, "toarray") else value
    on_gpu = hasattr(dense, "__cuda_array_interface__") and hasattr(dense, "get")
    return dense.get() if on_gpu else dense


def complex_array(name: str, value: object, *, copy: bool = True) -> Complexes:
    """Returns `value` as a finite, C-ordered complex128 array.

    Args:
        name: the argument's name, for errors.
        value: an array, a nested list, a SciPy sparse matrix, a CuPy array, or a circuit: an
            object with ``compute_unitary()``.
        copy: whether the result must be a new array. If not, it may be `value` itself.
    """
    array: Complexes
    if type(value) is np.ndarray and value.dtype in _PLAIN_TYPES and value.flags.aligned:
        if value.size > MANY_ENTRIES and (copy or value.dtype != np.complex128):
            _check_copy_fits(name, value)
        array = value.astype(np.complex128, order="C", copy=copy)
    else:
        if hasattr(value, "compute_unitary"):
            value = _unitary_of(name, value)
        _check_copy_fits(name, value)
        array = _converted(name, value)
    finite = np.isfinite(array)
    if 0 in finite.tobytes():  # any False; `finite.all()` takes as long as a small permanent
        index = [int(i) for i in np.unravel_index(np.argmin(finite), array.shape)]
        raise InputError(
            f"{name} must be finite, but its entry {index} is {array[tuple(index)]}; "
            "replace each NaN and infinity with a number."
        )
    return array


def _unitary_of(name: str, circuit: Any) -> object:
    """Returns the matrix of a circuit, such as Perceval's, whose convention is ours."""
    if getattr(circuit, "requires_polarization", False):
        raise InputError(
            f"{name} is a circuit that acts on polarisation, so its matrix has two rows for each "
            "mode; pass circuit.compute_unitary(), and give the input for those modes."
        )
    if not getattr(circuit, "defined", True):
        raise InputError(
            f"{name} is a circuit with parameters that have no value; set each with set_value()."
        )
    return circuit.compute_unitary()


def _check_copy_fits(name: str, value: object) -> None:
    """Refuses an array whose complex copy cannot fit. A sparse one is made dense on the way."""
    shape = getattr(value, "shape", None)
    if isinstance(shape, tuple) and (entries := math.prod(shape)) > MANY_ENTRIES:
        is_sparse = hasattr(value, "toarray")
        size = entries * (_BYTES_A_SPARSE_ENTRY if is_sparse else _BYTES_A_DENSE_ENTRY)
        check_fits(size, f"{name}, of shape {shape},", "give only the columns that you need")


def _converted(name: str, value: object) -> Complexes:
    """Returns a new complex128 array from anything that holds only numbers."""
    if isinstance(value, str | bytes) or hasattr(value, "__fspath__"):
        raise InputError(
            f"{name} must be an array of numbers, but is {reprlib.repr(value)}; "
            "to read a file, pass gpuboson.load_matrix(path)."
        )
    if hasattr(value, "with_input"):
        raise InputError(
            f"{name} is a Perceval {type(value).__name__}, which is more than a matrix; sample it "
            "with gpuboson.perceval.sample, or pass its circuit."
        )
    try:
        given = np.asarray(_on_host(value))
        if given.dtype.kind not in "biufcO" or value is None:
            raise TypeError(f"it holds {type(given.flat[0]).__name__ if given.size else 'text'}")
        with np.errstate(over="ignore"):
            array = np.array(given, dtype=np.complex128, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"{name} must be a rectangular array of numbers, but {reprlib.repr(value)} is not "
            f"({error}); give rows of equal length."
        ) from None
    if hasattr(value, "filled") and np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; fill them in, as with .filled(0).")
    return array


def _all_fit_31_bits(integers: NDArray[np.signedinteger]) -> bool:
    """Whether all are from 0 to 2^31 - 1. One pass shows it: the others set a higher bit."""
    return 0 <= int(np.bitwise_or.reduce(integers, axis=None)) < 2**31


def count_array(name: str, value: object, what: str = "photon counts") -> NDArray[np.signedinteger]:
    """Returns an array of photon counts: whole numbers, none negative. It may be `value` itself."""
    try:
        array: NDArray[Any] = np.asarray(value)
        if array.dtype.kind == "O" and array.ndim == 0:  # an iterable, such as a Fock state
            array = np.asarray(list(array.item()))
        if array.dtype.kind == "O":
            array = array.astype(np.float64)
        if array.dtype.kind not in "biuf":
            raise TypeError
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{name} must hold {what}, but is {reprlib.repr(value)}; "
            "give whole numbers, such as [1, 0, 2, 0]."
        ) from None
    if array.dtype.kind == "i" and _all_fit_31_bits(array):
        return array
    bad = (array < 0) | (array > 2**31 - 1)
    if array.dtype.kind == "f":
        bad |= array != np.floor(array)
    if bad.any():
        index = np.unravel_index(np.argmax(bad), array.shape)
        raise InputError(
            f"{name} must hold {what}: whole numbers, 0 or more. Its entry "
            f"{[int(i) for i in index]} is {array[index]}; give a list such as [1, 0, 2, 0]."
        )
    return array.astype(np.int64)
