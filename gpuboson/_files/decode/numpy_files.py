"""Reads NumPy's .npy and .npz, and SciPy's sparse .npz. Nothing is unpickled."""

from __future__ import annotations

import functools
import zipfile
from typing import IO, Any

import numpy as np

from ..reading import check_shape
from .syntax import Syntax
from .table import Member, Members
from .values import array_member


def read_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """Returns the shape and the type that a .npy file declares."""
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    return tuple(shape), dtype


def decode_npy(file: IO[bytes], syntax: Syntax) -> Members:
    """Returns the one array of a .npy file."""
    shape, dtype = read_header(file)

    def read() -> Any:
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)

    return {"": array_member(shape, dtype, read, syntax, ".npy")}


class NpzArchive:
    """The arrays of a .npz file, whose shapes are known before any is unpacked.

    Attributes:
        headers: the shape and the type of each array, by name.
    """

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self.headers = {}
        for name in archive.namelist():
            if name.endswith(".npy") and not name.startswith("__MACOSX/"):
                with archive.open(name) as file:
                    self.headers[name.removesuffix(".npy")] = read_header(file)

    def read(self, name: str) -> Any:
        """Returns one array."""
        with self._archive.open(f"{name}.npy") as file:
            return np.lib.format.read_array(file, allow_pickle=False)


def decode_npz(file: IO[bytes], archive: zipfile.ZipFile, syntax: Syntax) -> Members:
    """Returns the arrays of a .npz file, or the one matrix of `scipy.sparse.save_npz`.

    `archive` is `file`, opened as a zip archive.
    """
    arrays = NpzArchive(archive)
    if {"format", "shape", "data"} <= arrays.headers.keys():
        return {"": _sparse(file, arrays, syntax)}
    members = {
        name: array_member(shape, dtype, functools.partial(arrays.read, name), syntax, ".npz")
        for name, (shape, dtype) in arrays.headers.items()
    }
    for name in archive.namelist():
        if not name.endswith((".npy", "/")) and not name.startswith("__MACOSX/"):
            members[name] = Member.unreadable("a file that is not .npy")
    return members


def _sparse(file: IO[bytes], arrays: NpzArchive, syntax: Syntax) -> Member:
    for shape, dtype in arrays.headers.values():
        check_shape(shape, dtype.itemsize)

    def read() -> Any:
        from scipy.sparse import load_npz

        file.seek(0)
        return load_npz(file)

    shape = arrays.read("shape").tolist()
    return array_member(shape, arrays.headers["data"][1], read, syntax, "sparse .npz")
