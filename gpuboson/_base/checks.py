"""Converts arguments to numbers and arrays, or raises an `InputError` that says what is wrong."""

import itertools
import math
import numbers
import re
import reprlib
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, MappingView, Set
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from .errors import InputError
from .memory import check_fits
from .types import Complexes

_PLAIN_TYPES = np.dtype(np.complex128), np.dtype(np.float64), np.dtype(np.int64)
MANY_ENTRIES = 10**6  # below this, a check of the memory would slow a call down for nothing
_BYTES_PER_DENSE_ENTRY, _BYTES_PER_SPARSE_ENTRY = 18, 34  # measured, at the peak of a conversion
_BYTES_PER_OBJECT = 40  # a Python number, and the pointer to it in a list

_SCALARS = frozenset([int, float, complex, bool, np.int32, np.int64, np.float64, np.complex128])
_LISTS = frozenset([list, tuple])
_SETS: tuple[type, ...] = Set, type(iter(set()))
_VIEWS: tuple[type, ...] = MappingView, type(iter({})), type(iter({}.values()))
_EXAMPLES = {"photon counts": "[1, 0, 2, 0]", "mode numbers": "[0, 3]"}


def whole_number(name: str, value: object, *, least: int = 0) -> int:
    """Returns `value` as an int. A float such as 1e6 is accepted if it is whole."""
    if type(value) is int and value >= least:
        return value
    if isinstance(value, np.ndarray) and value.ndim == 0 and not _is_masked(value):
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
    """Refuses a mode number of `count` or more, with a hint if the `modes` seem to count from 1.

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


def unpacked(
    name: str,
    value: Any,
    remedy: str,
    *,
    mode_axes: int = 1,
    read_mapping: Callable[[Any], Any] | None = None,
) -> Any:
    """Returns an argument as scalars, lists and plain arrays, or refuses it if that loses meaning.

    Every argument that may be a collection goes through here, since NumPy and ``list`` silently
    drop masks, labels and a mapping's values, and give a set an arbitrary order. An iterator is
    read once.

    Args:
        name: the argument's name, for errors.
        value: anything. If it is not a collection, it is returned as it is for the caller to check.
        remedy: the end of an error message, which says what to give instead.
        mode_axes: how many of the last axes are indexed by mode: 1 for occupations and 2 for a
            matrix. With 0, the innermost collections may have any order, as sets do.
        read_mapping: returns what a mapping stands for. Without it, mappings are refused.
    """
    if is_plain(value):
        _check_expansion_fits(name, value)
        return value
    return _Unpacker(name, remedy, mode_axes, read_mapping).unpack(value, 0)


def _check_expansion_fits(name: str, value: Any) -> None:
    """Refuses a range or a broadcast array, which take no memory, if its entries would not fit."""
    if type(value) is range:
        entries = len(value[: 2**62])
    elif type(value) is np.ndarray and value.size > MANY_ENTRIES and 0 in value.strides:
        entries = value.size
    else:
        return
    check_fits(_BYTES_PER_OBJECT * entries, f"the {entries:,} entries of {name}", "give fewer")


def is_filled_list(value: Any) -> bool:
    """Whether an `unpacked` argument is a list, a tuple or an array, with at least one entry."""
    is_array = isinstance(value, np.ndarray) and value.ndim > 0
    return (is_array or isinstance(value, list | tuple)) and len(value) > 0


def is_plain(value: Any) -> bool:
    """Whether `value` is a number, a numeric array, or lists of numbers up to two levels deep.

    Such a value needs no unpacking, and the test is quick.
    """
    kind = type(value)
    if kind not in _LISTS:
        return not value.dtype.hasobject if kind is np.ndarray else kind in _SCALARS
    return _SCALARS.issuperset(map(type, value)) or (
        _LISTS.issuperset(map(type, value))
        and _SCALARS.issuperset(map(type, itertools.chain.from_iterable(value)))
    )


class _Unpacker:
    """Does the work of `unpacked`, whose arguments it holds."""

    _DEEPEST = 32  # the most dimensions that an array can have in NumPy 1

    def __init__(
        self, name: str, remedy: str, mode_axes: int, read_mapping: Callable[[Any], Any] | None
    ) -> None:
        self._name, self._remedy = name, remedy
        self._mode_axes, self._read_mapping = mode_axes, read_mapping

    def unpack(self, value: Any, depth: int) -> Any:
        """Unpacks the argument, or a part that is `depth` collections deep in it."""
        _check_expansion_fits(self._name, value)
        if is_plain(value) or isinstance(value, str | np.generic):
            return value
        if depth > self._DEEPEST:
            raise self._refusal(0, "nested too deeply to be an array")
        if isinstance(value.obj if isinstance(value, memoryview) else value, bytes | bytearray):
            raise self._refusal(depth, "bytes, which may be text and not numbers")
        if isinstance(value, memoryview) or any(
            hasattr(value, attribute)
            for attribute in ("__array__", "toarray", "__cuda_array_interface__")
        ):
            return self._array(value, depth)
        if hasattr(value, "items"):  # Perceval's counts have items, but are not a Mapping
            if self._read_mapping is None:
                raise self._refusal(depth, "a mapping, of which only the keys would be read")
            return self.unpack(self._read_mapping(value), depth + 1)
        try:
            iterator = iter(value)
        except TypeError:
            return value
        items = self._unpack_items(list(iterator), depth)
        if isinstance(value, Iterator) and not items:
            raise self._refusal(depth, "an iterator that yields nothing, as one does once read")
        if isinstance(value, _VIEWS):
            if _axes_of(items) <= self._mode_axes:
                raise self._refusal(depth, "a view of a dict, whose order is not that of the modes")
        elif isinstance(value, _SETS) and (self._mode_axes or _axes_of(items) > 1):
            raise self._refusal(depth, "a set, which keeps neither order nor repeats")
        return items

    def _unpack_items(self, items: list[Any], depth: int) -> list[Any]:
        return items if is_plain(items) else [self.unpack(item, depth + 1) for item in items]

    def _array(self, value: Any, depth: int) -> Any:
        """Unpacks an array of any library."""
        _refuse_differentiated(self._name, value)
        _check_copy_fits(self._name, value, only_sparse=True)
        dense = value.toarray() if hasattr(value, "toarray") else value
        if hasattr(dense, "__cuda_array_interface__") and hasattr(dense, "get"):
            dense = dense.get()  # CuPy's arrays refuse to convert by themselves
        array = np.asanyarray(dense)
        if _is_masked(array):
            raise InputError(
                f"{self._name} has masked entries, whose hidden values would be read; fill them "
                "in, as with .filled(0), or leave them out."
            )
        result: Any = np.asarray(array)
        if array.dtype.kind == "O":
            result = self.unpack(result.tolist(), depth + 1)
            if _axes_of(result) == array.ndim:  # it holds scalars, whose type is kept
                result = np.array(result, object)
        axes = getattr(value, "axes", ())  # the labels of pandas
        for height, labels in enumerate(reversed(axes), _axes_of(result) - array.ndim + 1):
            if height <= self._mode_axes and _are_shuffled(labels):
                raise InputError(
                    f"{self._name} is read by position, but its labels "
                    f"{reprlib.repr(list(labels))} are out of order; sort it by them, as with "
                    ".sort_index(), or pass .to_numpy() if the positions are right."
                )
        return result

    def _refusal(self, depth: int, what: str) -> InputError:
        return InputError(f"{self._name} {'holds' if depth else 'is'} {what}; {self._remedy}.")


def _refuse_differentiated(name: str, value: Any) -> None:
    """Refuses PyTorch's and JAX's arrays if they carry a gradient, or have no numbers yet."""
    jax, torch = sys.modules.get("jax"), sys.modules.get("torch")
    if torch and getattr(value, "requires_grad", False) is True and torch.is_grad_enabled():
        problem, library, remedy = "needs a gradient", "torch", "pass it after .detach()"
    elif jax and isinstance(value, jax.core.Tracer):
        problem, library, remedy = "is traced by JAX", "jax", "give plain numbers"
    else:
        return
    raise InputError(
        f"{name} {problem}, but only the functions of gpuboson.{library} are differentiable, and "
        f"only in their matrix or angles; otherwise {remedy}."
    )


def _is_masked(array: NDArray[Any]) -> bool:
    """Whether any entry is masked. This imports `numpy.ma` only for an array that has a mask."""
    return hasattr(array, "mask") and not array.dtype.names and np.ma.is_masked(array)


def _axes_of(value: Any) -> int:
    """Returns the number of dimensions of an unpacked value, judged by its first entries."""
    if isinstance(value, list | tuple):
        return 1 + (_axes_of(value[0]) if value else 0)
    return value.ndim if isinstance(value, np.ndarray) else 0


def _are_shuffled(labels: Iterable[object]) -> bool:
    """Whether labels such as 2, 0, 1 or mode_1, mode_10, mode_2 number things out of order."""
    matches = [re.fullmatch(r"(\D*)(\d{1,18})(?:\.0)?(\D*)", str(label)) for label in labels]
    numbered = [(match[1], match[3], int(match[2])) for match in matches if match]
    if len(numbered) < len(matches) or len({label[:2] for label in numbered}) > 1:
        return False
    return len(set(numbered)) == len(numbered) and numbered != sorted(numbered)


def complex_array(name: str, value: object, *, copy: bool = True, finite: bool = True) -> Complexes:
    """Returns `value` as a finite, C-ordered complex128 array.

    Args:
        name: the argument's name, for errors.
        value: an array, a nested list, a SciPy sparse matrix, a CuPy array, or a circuit: an
            object with ``compute_unitary()``. A list of any of these gives one more axis.
        copy: whether the result must be a new array. If not, it may be `value` itself.
        finite: whether to check here that the entries are finite. If not, the caller must.
    """
    array: Complexes
    if type(value) is np.ndarray and value.dtype in _PLAIN_TYPES and value.flags.aligned:
        if value.size > MANY_ENTRIES and (
            copy or value.dtype != np.complex128 or not value.flags.c_contiguous
        ):
            _check_copy_fits(name, value)
        array = value.astype(np.complex128, order="C", copy=copy)
    elif type(value) in _LISTS:
        array = _converted(name, [_matrix_of(name, item) for item in cast(list[Any], value)])
    else:
        _refuse_other_than_matrix(name, value)
        value = _matrix_of(name, value)
        _check_copy_fits(name, value)
        array = _converted(name, value)
    if finite:
        check_finite(name, array)
    return array


def check_finite(name: str, array: Complexes) -> None:
    """Refuses the argument `name` if any entry is NaN or infinite."""
    finite = np.isfinite(array)
    if 0 in finite.tobytes():  # any False; `finite.all()` takes as long as a small permanent
        index = [int(i) for i in np.unravel_index(np.argmin(finite), array.shape)]
        raise InputError(
            f"{name} must be finite, but its entry {index} is {array[tuple(index)]}; "
            "replace each NaN and infinity with a number."
        )


def _matrix_of(name: str, circuit: Any) -> object:
    """Returns the matrix of a circuit, such as Perceval's. Any other value is returned as it is."""
    if not hasattr(circuit, "compute_unitary"):
        return circuit
    if getattr(circuit, "requires_polarization", False):
        raise InputError(
            f"{name} is a circuit that acts on polarisation, so its matrix has two rows for each "
            "mode; pass circuit.compute_unitary(), and give the input for those modes."
        )
    # A circuit's own `defined` misses the parameters that a part of it got after it was added.
    parameters = circuit.get_parameters() if hasattr(circuit, "get_parameters") else ()
    if not all(getattr(part, "defined", True) for part in (circuit, *parameters)):
        raise InputError(
            f"{name} is a circuit with parameters that have no value; set each with set_value()."
        )
    return circuit.compute_unitary()


def _check_copy_fits(name: str, value: object, only_sparse: bool = False) -> None:
    """Refuses an array whose complex copy cannot fit. A sparse one is first made dense."""
    shape = getattr(value, "shape", None)
    if isinstance(shape, tuple) and (entries := math.prod(shape)) > MANY_ENTRIES:
        is_sparse = hasattr(value, "toarray")
        if only_sparse and not is_sparse:
            return
        size = entries * (_BYTES_PER_SPARSE_ENTRY if is_sparse else _BYTES_PER_DENSE_ENTRY)
        remedy = "a part of the stack at a time" if shape[2:] else "only the columns that you need"
        check_fits(size, f"{name}, of shape {shape},", f"give {remedy}")


def _refuse_other_than_matrix(name: str, value: object) -> None:
    """Refuses a file's name and a whole Perceval experiment, each with its own remedy."""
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


def _converted(name: str, value: object) -> Complexes:
    """Returns a new complex128 array from anything that holds only numbers."""
    try:
        entries = np.asarray(unpacked(name, value, "give an array, or a list of rows", mode_axes=2))
        if entries.dtype.kind not in "biufcO" or value is None:
            raise TypeError(
                f"it holds {type(entries.flat[0]).__name__ if entries.size else 'text'}"
            )
        if entries.dtype in _PLAIN_TYPES:
            return entries.astype(np.complex128, order="C")
        with np.errstate(over="ignore"):
            return np.array(entries, dtype=np.complex128, order="C")
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"{name} must be a rectangular array of numbers, but {reprlib.repr(value)} is not "
            f"({error}); give rows of equal length."
        ) from None


def _all_fit_31_bits(integers: NDArray[np.signedinteger]) -> bool:
    """Whether all are from 0 to 2^31 - 1. One bitwise OR shows it, as others set a higher bit."""
    return 0 <= int(np.bitwise_or.reduce(integers, axis=None)) < 2**31


def count_array(name: str, value: object, what: str = "photon counts") -> NDArray[np.signedinteger]:
    """Returns an array of whole numbers, none negative. It may be `value` itself.

    Args:
        name: the argument's name, for errors.
        value: any collection of them, nested or not.
        what: "photon counts", one for each mode; or "mode numbers", whose order is free.
    """
    if not is_plain(value):
        remedy = f"give a list of {what}, such as {_EXAMPLES[what]}"
        value = unpacked(name, value, remedy, mode_axes=0 if what == "mode numbers" else 1)
    return whole_numbers(name, value, what)


def whole_numbers(name: str, value: object, what: str) -> NDArray[np.signedinteger]:
    """Does what `count_array` does, for a value that is plain or has been `unpacked`."""
    _check_expansion_fits(name, value)
    if what == "mode numbers" and isinstance(value, list | tuple) and bool in map(type, value):
        raise _mask_refusal(name, what)
    try:
        array: NDArray[Any] = np.asarray(value)
        if array.dtype.kind == "i" and _all_fit_31_bits(array):
            return array
        if array.dtype.kind == "O":
            array = _numbers_of_objects(array)
        if array.dtype.kind not in "biuf":
            raise TypeError
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{name} must hold {what}, but is {reprlib.repr(value)}; "
            f"give whole numbers, such as {_EXAMPLES[what]}."
        ) from None
    if what == "mode numbers" and array.dtype.kind == "b":
        raise _mask_refusal(name, what)
    bad = (array < 0) | (array > 2**31 - 1)
    if array.dtype.kind == "f":
        bad |= array != np.floor(array)
    if bad.any():
        index = np.unravel_index(np.argmax(bad), array.shape)
        raise InputError(
            f"{name} must hold {what}: whole numbers, 0 or more. Its entry "
            f"{[int(i) for i in index]} is {array[index]}; give a list such as {_EXAMPLES[what]}."
        )
    return array.astype(np.int64)


def number_or_list(name: str, value: object, what: str) -> int | list[int]:
    """Returns one whole number, or a list of them in any order. `what` says what they are."""
    remedy = f"give a list of {what}, such as [0, 1]"
    if isinstance(value, str):
        raise InputError(f"{name} is the text {value!r}; {remedy}.")
    entries = unpacked(name, value, remedy, mode_axes=0)
    if not _axes_of(entries):
        return whole_number(name, entries)
    if len(entries) and all(isinstance(item, bool | np.bool_) for item in entries):
        raise _mask_refusal(name, what)
    return [whole_number(f"each of {name}", item) for item in entries]


def _mask_refusal(name: str, what: str) -> InputError:
    return InputError(
        f"{name} must hold {what}, but holds True and False; for the places that a mask picks, "
        "give numpy.flatnonzero(mask)."
    )


def _numbers_of_objects(objects: NDArray[Any]) -> NDArray[Any]:
    """Converts an object array. It refuses text such as "110", which may mean occupations."""
    if any(item is None or (isinstance(item, str) and len(item) > 1) for item in objects.flat):
        raise TypeError
    is_mask = objects.size and all(isinstance(item, bool | np.bool_) for item in objects.flat)
    return objects.astype(bool if is_mask else np.float64)
