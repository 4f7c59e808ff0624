"""Reads the text format of Octave's `save`, for which there is no library."""

from __future__ import annotations

import functools
import io
import itertools
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base.errors import InputError
from ..reading import damage_reported
from .syntax import Syntax
from .table import Member, Members
from .values import array_member

_KIND = "Octave text"
_VARIABLE = re.compile(
    r"^[#%] name: (.*+)\n[#%] type: (.*+)\n((?:[#%] (?!name)\w+: .*+\n)*+)", re.M
)
_FIELD = re.compile(r"(\w+): (.*)")
_NO_BRACKETS = str.maketrans("(),", "   ")


def is_octave_text(text: str) -> bool:
    """Whether the text starts with a variable that Octave saved."""
    return text.startswith(("#", "%")) and bool(_VARIABLE.search(text[:1000]))


def decode_octave_text(text: str, syntax: Syntax) -> Members:
    """Returns the variables. The fields of a struct are named without the struct's name."""
    members: Members = {}
    with damage_reported(_KIND):
        for found, following in itertools.pairwise([*_VARIABLE.finditer(text), None]):
            assert found is not None
            name, kind = found[1].strip(), found[2].strip()
            if name == "<cell-element>":
                continue
            if name in members:
                name = f"{name} ({len(members)})"
            body = text[found.end() : following.start() if following else None]
            members[name] = _variable(kind, dict(_FIELD.findall(found[3])), body, syntax)
    return members


def _variable(kind: str, fields: dict[str, str], body: str, syntax: Syntax) -> Member:
    if not kind.endswith("matrix"):
        return Member.unreadable(f"an Octave {kind}")
    if "ndims" in fields:
        sizes, _, body = body.partition("\n")
        shape = tuple(map(int, sizes.split()))
    else:
        shape = (
            int(fields.get("rows") or fields["size"]),
            int(fields.get("columns") or fields["size"]),
        )
    dtype = np.dtype(complex if "complex" in kind else float)
    read = functools.partial(_read, kind, fields, shape, body)
    return array_member(shape, dtype, read, syntax, _KIND)


def _read(kind: str, fields: dict[str, str], shape: tuple[int, ...], body: str) -> NDArray[Any]:
    if not body.strip():
        raise InputError("its matrix has no entries; save it again.")
    numbers = np.loadtxt(io.StringIO(body.translate(_NO_BRACKETS)), comments=None, ndmin=2)
    if "sparse" in kind:
        positions, numbers = numbers[:, :2].astype(np.intp) - 1, numbers[:, 2:]
    values = np.ascontiguousarray(numbers).view(complex) if "complex" in kind else numbers
    if "ndims" in fields:
        return values.reshape(shape, order="F")
    if "sparse" in kind:
        matrix = np.zeros(shape, values.dtype)
        matrix.flat[np.ravel_multi_index(tuple(positions.T), shape)] = values.reshape(
            int(fields["nnz"])
        )
        return matrix
    if "diagonal" in kind:
        matrix = np.zeros(shape, values.dtype)
        matrix[np.diag_indices(min(shape))] = values.reshape(min(shape))
        return matrix
    if "permutation" in kind:
        matrix = np.eye(shape[0])[values.reshape(shape[0]).astype(np.intp) - 1]
        return matrix.T if fields["orient"].strip() == "c" else matrix
    if values.shape != shape:
        raise ValueError(f"it declares the shape {shape}, but has {values.shape}")
    return values
