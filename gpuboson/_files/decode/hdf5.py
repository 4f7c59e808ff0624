"""Reads HDF5, also as MATLAB 7.3, Octave, Julia's JLD2 and pandas write it."""

from __future__ import annotations

import functools
import itertools
from typing import Any

import numpy as np

from ..reading import check_shape, damage_reported
from .syntax import Syntax
from .table import Member, Members, Table
from .values import REAL_AND_IMAGINARY, array_member, side_by_side, table_of_array

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_COLUMN_MAJOR_WRITERS = b"MATLAB", b"HDF5-based Julia", b"Julia data file"
_MOST_NESTING = 30


def is_hdf5(head: bytes) -> bool:
    """Whether a file that starts with `head` is HDF5. Its writer may put 512 bytes first."""
    return _SIGNATURE in (head[:8], head[512:520])


def decode_hdf5(root: Any, head: bytes, syntax: Syntax) -> Members:
    """Returns the datasets of an open `h5py.File` by path, with axes as their writer meant."""
    walk = _Walk(syntax, is_matlab=head.startswith(b"MATLAB"))
    walk.group(root, "", column_major=head.startswith(_COLUMN_MAJOR_WRITERS))
    return walk.members


class _Walk:
    """Walks the groups of one file, and collects its members."""

    def __init__(self, syntax: Syntax, is_matlab: bool) -> None:
        self.members: Members = {}
        self._syntax, self._is_matlab = syntax, is_matlab
        self._seen: set[Any] = set()

    def group(self, group: Any, prefix: str, column_major: bool) -> None:
        """Adds what a group holds. Links are not followed, as they may lead to other files."""
        import h5py

        if group.id in self._seen or prefix.count("/") > _MOST_NESTING:
            return
        self._seen.add(group.id)
        for name in group:
            is_internal = name.startswith("#") or name == "_types"
            if not is_internal and isinstance(group.get(name, getlink=True), h5py.HardLink):
                self._item(group[name], prefix + name, column_major)

    def _item(self, item: Any, path: str, column_major: bool) -> None:
        import h5py

        if isinstance(item, h5py.Dataset):
            self.members[path] = self._dataset(item, column_major)
            self._counts_in_attributes(item, path)
        elif not isinstance(item, h5py.Group):
            return
        elif "OCTAVE_NEW_FORMAT" in item.attrs:
            self._octave_variable(item, path)
        elif "MATLAB_sparse" in item.attrs:
            shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
            self.members[path] = self._sparse(item, shape, "ir", "jc")
        elif item.attrs.get("pandas_type") in (b"frame", "frame"):
            shape = len(item["axis1"]), len(item["axis0"])
            self.members[path] = Member(shape, functools.partial(self._pandas_frame, item, shape))
        elif "pandas_type" in item.attrs:
            self.members[path] = Member.unreadable("pandas data that only pandas can read")
        else:
            self.group(item, f"{path}/", column_major)

    def _counts_in_attributes(self, dataset: Any, path: str) -> None:
        """Adds each attribute that has a number for each row as a vector beside the dataset."""
        for name in dataset.attrs:
            attribute = dataset.attrs.get_id(name)
            is_column = dataset.shape and attribute.shape == dataset.shape[:1] != (1,)
            if is_column and attribute.dtype.kind in "iuf":
                beside = path.removesuffix(path.rpartition("/")[2]) + name
                vector = Member.of(Table(dataset.attrs[name][:, None]), vector=True)
                self.members.setdefault(beside, vector)

    def _octave_variable(self, group: Any, path: str) -> None:
        kind, value = bytes(group["type"][()]).decode(), group["value"]
        if "sparse" in kind:
            shape = int(value["nr"][()]), int(value["nc"][()])
            self.members[path] = self._sparse(value, shape, "ridx", "cidx")
        elif (
            kind.endswith(("matrix", "scalar struct")) and "OCTAVE_EMPTY_MATRIX" not in value.attrs
        ):
            self._item(value, path, column_major=True)
        else:
            self.members[path] = Member.unreadable(f"an Octave {kind}")

    def _dataset(self, dataset: Any, column_major: bool) -> Member:
        import h5py

        is_text = dataset.attrs.get("MATLAB_class") == b"char"
        is_empty = dataset.shape is None or "MATLAB_empty" in dataset.attrs
        if is_text or is_empty or h5py.check_ref_dtype(dataset.dtype):
            return Member.unreadable("a text, a cell array or nothing")
        shape = dataset.shape[::-1] if column_major else dataset.shape
        is_complex = _has_two_parts(dataset)

        def read() -> Any:
            array = np.asarray(_values(dataset))
            return array.T if column_major else array

        dtype = np.dtype(complex) if is_complex else dataset.dtype
        member = array_member(shape, dtype, read, self._syntax, "HDF5")
        member.is_text = member.is_text or dtype.kind == "O"  # strings or lists of any length
        member.in_struct = self._is_matlab and dataset.parent.name != "/"
        return member

    def _sparse(self, group: Any, shape: tuple[int, int], rows: str, starts: str) -> Member:
        def read() -> Any:
            from scipy.sparse import csc_array

            if "data" not in group:
                return np.zeros(shape)
            data, *indices = (_values(group[name]).ravel() for name in ("data", rows, starts))
            return csc_array((data, *(index.astype(np.int64) for index in indices)), shape=shape)

        return array_member(shape, np.dtype(float), read, self._syntax, "HDF5")

    def _pandas_frame(self, group: Any, shape: tuple[int, int]) -> Table:
        """Returns a pandas frame as a table. pandas stores a block of columns for each type."""
        check_shape(shape, 48)
        with damage_reported("HDF5"):
            columns = {"": table_of_array(_values(group["axis1"]), self._syntax)}
            for number in itertools.takewhile(lambda n: f"block{n}_items" in group, range(100)):
                block = group[f"block{number}_values"]
                for position, name in enumerate(_texts(group[f"block{number}_items"])):
                    is_pickled = block.dtype.kind == "O"
                    cells = np.full(shape[0], "text") if is_pickled else block[:, position]
                    columns[name] = table_of_array(cells, self._syntax)
            names = ["", *_texts(group["axis0"])]
            return side_by_side([columns[name] for name in names], names)


def _has_two_parts(dataset: Any) -> bool:
    """Whether a dataset's records are complex numbers, and not two named columns of a list."""
    names = tuple(name.lower() for name in dataset.dtype.names or ())
    is_named_so = names in REAL_AND_IMAGINARY or names[::-1] in REAL_AND_IMAGINARY
    return is_named_so or (len(names) == 2 and len(dataset.shape) > 1)


def _values(dataset: Any) -> Any:
    check_shape(dataset.shape, dataset.dtype.itemsize)
    array = dataset[()]
    if not _has_two_parts(dataset):
        return array
    real, imaginary = sorted(array.dtype.names, key=lambda name: name.lower().startswith("i"))
    return array[real] + 1j * array[imaginary]


def _texts(dataset: Any) -> list[str]:
    labels = _values(dataset).tolist()
    return [label.decode() if isinstance(label, bytes) else str(label) for label in labels]
