"""Reads MATLAB's files of versions 4 to 7, through SciPy. Version 7.3 is read as HDF5."""

from __future__ import annotations

import dataclasses
import functools
import math
import struct
import zlib
from typing import IO, Any

import numpy as np

from ..._base.memory import check_fits
from ..reading import check_shape, size_of, sparse_as_arrays
from .syntax import Syntax
from .table import Member, Members
from .values import array_member, member_of_items

_NUMBERS = ("double", "single", "sparse", "logical", "int", "uint")
_HEADER_BYTES = 128
_COMPRESSED = 15
_MOST_NESTING = 8


def is_matlab(head: bytes) -> bool:
    """Whether a file that starts with `head` is a MATLAB file of version 4 to 7."""
    return _has_header(head) or any(_is_version_4(head, order) for order in "<>")


def _has_header(head: bytes) -> bool:
    return head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI")


def _is_version_4(head: bytes, order: str) -> bool:
    """Whether `head` describes a first variable as version 4 does.

    That version has no signature.
    """
    if len(head) < 22:
        return False
    code, rows, columns, has_imaginary, name_bytes = struct.unpack(f"{order}5I", head[:20])
    name = head[20 : 20 + name_bytes]
    is_valid = code < 1053 and has_imaginary <= 1 and max(rows, columns) < 2**31
    return is_valid and name.endswith(b"\0") and name[:-1].decode("latin-1").isidentifier()


def decode_matlab(file: IO[bytes], syntax: Syntax) -> Members:
    """Returns the variables. The field U of a struct `chip` is named chip/U."""
    from scipy.io import loadmat, whosmat

    def read(name: str) -> Any:
        check_fits(3 * inflated, "its variables", "save only those that you need")
        return loadmat(file, variable_names=[name], **sparse_as_arrays(loadmat))[name]

    inflated = _largest_variable_bytes(file)
    members: Members = {}
    for name, shape, kind in whosmat(file):
        if kind.startswith(_NUMBERS):
            reader = functools.partial(read, name)
            members[name] = array_member(shape, np.dtype(float), reader, syntax, "MATLAB")
        elif kind in ("struct", "cell", "char"):
            check_shape(shape)
            members |= _members_of(name, read(name), syntax, depth=0)
        else:
            members[name] = Member.unreadable(f"a MATLAB {kind}")
    return members


def _largest_variable_bytes(file: IO[bytes]) -> int:
    """Returns the declared size of the largest variable after decompression."""
    size = size_of(file)
    head = file.read(_HEADER_BYTES)
    if not _has_header(head):
        return size
    tag = struct.Struct("<2I" if head.endswith(b"IM") else ">2I")
    largest, position = 0, _HEADER_BYTES
    while position + tag.size <= size:
        file.seek(position)
        kind, length = tag.unpack(file.read(tag.size))
        position += tag.size + length
        if kind == _COMPRESSED:
            _, length = tag.unpack(zlib.decompressobj().decompress(file.read(1024), tag.size))
        largest = max(largest, length)
    file.seek(0)
    return largest


def _members_of(name: str, value: Any, syntax: Syntax, depth: int) -> Members:
    """Returns the members of a struct, a cell array or a text that is in memory."""
    from scipy.io.matlab import MatlabFunction, MatlabObject, MatlabOpaque

    is_object = isinstance(value, MatlabFunction | MatlabObject | MatlabOpaque)
    if is_object or depth > _MOST_NESTING or not hasattr(value, "dtype"):
        return {name: Member.unreadable("a MATLAB object")}
    if value.dtype.names and value.size == 1:
        members: Members = {}
        for field in value.dtype.names:
            members |= _members_of(f"{name}/{field}", value.flat[0][field], syntax, depth + 1)
        return {
            path: dataclasses.replace(member, in_struct=True) for path, member in members.items()
        }
    if value.dtype.names or value.dtype.kind == "O":
        if math.prod(value.shape) != max(value.shape) or not all(map(_is_flat, value.flat)):
            return {name: Member.unreadable("a cell array or struct array of whole tables")}
        return {name: member_of_items(map(_as_item, value.flat), syntax)}
    if value.dtype.kind == "U" and value.size <= 1:
        return {name: Member.unreadable("a text")}
    return {name: array_member(value.shape, value.dtype, lambda: value, syntax, "MATLAB")}


def _is_flat(item: Any) -> bool:
    """Whether a cell, or each field of a struct, is a text, a number or a vector."""
    if isinstance(item, np.void):
        return all(_is_flat(item[field]) for field in item.dtype.names or ())
    if not isinstance(item, np.ndarray) or item.dtype.kind not in "biufcU":
        return False
    return sum(length > 1 for length in item.shape) <= 1


def _as_item(item: Any, in_struct: bool = False) -> Any:
    if isinstance(item, np.void):
        return {field: _as_item(item[field], True) for field in item.dtype.names or ()}
    is_scalar = item.size == 1 and (in_struct or item.dtype.kind == "U")
    return item.item() if is_scalar else item.ravel().tolist()
