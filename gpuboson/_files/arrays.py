"""Reads one array from a binary file: NumPy, MATLAB or HDF5. Nothing is unpickled."""

from __future__ import annotations

import contextlib
import math
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any, BinaryIO

import numpy as np

from .._base.errors import InputError
from .reading import peek

MAX_ENTRIES = 2**28  # 16,384 x 16,384

_HDF5 = b"\x89HDF\r\n\x1a\n"
_MATLAB_NUMBERS = ("double", "single", "sparse", "logical", "int", "uint")

Shapes = dict[str, tuple[int, ...]]
Archive = tuple[Shapes, Callable[[str], Any]]  # the numeric arrays, and what loads one


def binary_kind(file: BinaryIO) -> str | None:
    head = peek(file, 520)
    if head.startswith(b"\xd0\xcf\x11\xe0") or (
        head[:2] == b"PK" and (b"xml" in head or b"mimetype" in head)
    ):
        raise InputError("this is a spreadsheet; save its sheet as CSV.")
    if head[:1] == b"\x80" and head[1:2] in b"\x02\x03\x04\x05":
        raise InputError("it holds Python objects, which are never unpickled; save it as .npy.")
    if _HDF5 in (head[:8], head[512:]):
        return "HDF5"
    if head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI"):
        return "MATLAB"
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return ".npz"
    return ".npy" if head.startswith(b"\x93NUMPY") else None


@contextlib.contextmanager
def damage_reported(kind: str) -> Iterator[None]:
    """Turns whatever a library raises on a damaged file of this `kind` into `InputError`.

    The library's warnings reach the caller: to hide them, the filters of all threads would have to
    change.
    """
    try:
        with np.errstate(all="ignore"):  # numbers that are not finite are refused later, by place
            yield
    except (InputError, UserWarning):  # the caller's filters may make an error of a warning
        raise
    except Exception as error:  # each library, and zipfile and zlib below it, has its own
        if "allow_pickle" in str(error):
            raise InputError(
                "it holds Python objects, which are never unpickled; save a plain numeric array."
            ) from None
        raise InputError(
            f"this {kind} file is damaged or cut short ({error}); copy or save it again."
        ) from None


def read_array(file: BinaryIO, kind: str, key: str | None) -> Any:
    """Returns the array named, or else the only two-dimensional one."""
    with damage_reported(kind), contextlib.ExitStack() as stack:
        shapes, load = _OPENERS[kind](file, stack)
        names = _choose(shapes, key)
        for name in names:
            if math.prod(shapes[name]) > MAX_ENTRIES:
                raise InputError(
                    f"its array has shape {shapes[name]}, past the limit of 2^28 entries; save "
                    "only the columns that you need."
                )
        parts = [load(name) for name in names]
        return parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]


def _choose(shapes: Shapes, key: str | None) -> list[str]:
    if key is None:
        if len(shapes) == 1:
            return list(shapes)
        if {"format_version", "matrix"} <= set(shapes):  # shots that gpuboson saved
            return ["matrix"]
        found = [name for name, shape in shapes.items() if len(shape) == 2 and min(shape) > 1]
        if len(found) == 1:
            return found
        found.sort(key=str.lower, reverse=True)
        if [name.lower() for name in found] in (["re", "im"], ["real", "imag"]) and len(
            {shapes[n] for n in found}
        ) == 1:
            return found
    elif key.lstrip("/") in shapes and key:
        return [key.lstrip("/")]
    if list(shapes) == [""]:
        raise InputError(f"it has no named arrays, so key={key!r} (--key) must be left out.")
    listed = ", ".join(f"{name!r} {shape}" for name, shape in list(shapes.items())[:20])
    raise InputError(
        f"it holds {listed or 'no plain numeric array'}; name the one to read with key= (--key)."
    )


def _npy_shape(file: IO[bytes]) -> tuple[int, ...]:
    first = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    return tuple(read(file)[0])


def _npy(file: BinaryIO, stack: contextlib.ExitStack) -> Archive:
    shape = _npy_shape(file)
    file.seek(0)
    return {"": shape}, lambda _: np.load(file, allow_pickle=False)


def _npz(file: BinaryIO, stack: contextlib.ExitStack) -> Archive:
    archive = stack.enter_context(zipfile.ZipFile(file))
    names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
    shapes = {name: _npy_shape(archive.open(f"{name}.npy")) for name in names}
    return shapes, lambda n: np.lib.format.read_array(archive.open(f"{n}.npy"), allow_pickle=False)


def _matlab(file: BinaryIO, stack: contextlib.ExitStack) -> Archive:
    from scipy.io import loadmat, whosmat

    shapes = {
        name: shape for name, shape, kind in whosmat(file) if kind.startswith(_MATLAB_NUMBERS)
    }
    return shapes, lambda name: loadmat(file, variable_names=[name])[name]


def _hdf5(file: BinaryIO, stack: contextlib.ExitStack) -> Archive:
    import h5py

    matlab = peek(file, 6) == b"MATLAB"  # it stores columns where others store rows
    root, shapes = stack.enter_context(h5py.File(file, "r")), {}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and not name.startswith("#") and item.shape is not None:
            numeric = item.dtype.kind in "biufc" or len(item.dtype.names or ()) == 2
            if numeric and item.attrs.get("MATLAB_class") != b"char":
                shapes[name] = item.shape[::-1] if matlab else item.shape

    def load(name: str) -> Any:
        array = root[name][()]
        if array.dtype.names:
            real, imaginary = sorted(array.dtype.names, key=lambda n: n.lower().startswith("i"))
            array = array[real] + 1j * array[imaginary]
        return array.T if matlab else array

    root.visititems(visit)
    return shapes, load


_OPENERS = {".npy": _npy, ".npz": _npz, "MATLAB": _matlab, "HDF5": _hdf5}
