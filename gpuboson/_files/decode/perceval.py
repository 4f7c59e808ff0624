"""Reads what Perceval's `serialize` writes: counts, samples and matrices."""

from __future__ import annotations

import base64
import io
import re
import struct
import zlib
from collections.abc import Iterator

import numpy as np

from ..._base.errors import InputError
from ..reading import check_shape, check_text_size, damage_reported
from .syntax import Syntax
from .table import Member, Table
from .values import member_of_items

PREFIX = ":PCVL:"

_PIECE = re.compile(r"[^;]+")


def decode_perceval(text: str, syntax: Syntax) -> Member:
    """Returns the object in a text that starts with `PREFIX`."""
    with damage_reported("Perceval"):
        kind, _, content = text.strip().removeprefix(PREFIX).partition(":")
        if kind == "zip":
            kind, _, content = _inflated(content).removeprefix(PREFIX).partition(":")
        if kind == "Matrix":
            return Member.of(Table(_matrix(base64.b64decode(content, validate=True))))
        if kind in ("BSCount", "BSDistribution"):
            return member_of_items(_counts(content), syntax)
        if kind == "BSSamples":
            return member_of_items(_samples(content), syntax)
    return Member.unreadable(
        f"a Perceval {kind[:30]}",
        "serialize a BSCount, BSSamples, or the matrix that compute_unitary() returns",
    )


def _inflated(content: str) -> str:
    packed = base64.b64decode(content, validate=True)
    stream, size = zlib.decompressobj(), 0
    rest = packed
    while piece := stream.decompress(rest, 2**20):  # the size is checked before the data are kept
        size, rest = size + len(piece), stream.unconsumed_tail
        check_text_size(size)
    return zlib.decompress(packed).decode()


def _counts(content: str) -> Iterator[dict[str, str]]:
    """Reads {|1,0>=3;|0,1>=2}."""
    if not (content.startswith("{") and content.endswith("}")):
        raise ValueError("its braces are not closed")
    for piece in _PIECE.finditer(content, 1, len(content) - 1):
        state, count = piece[0].rsplit("=", 1)
        yield {"state": state, "count": count}


def _samples(content: str) -> Iterator[dict[str, str]]:
    """Reads |1,0>;|0,1>/0;1;0, which has the distinct states and then each sample's index."""
    distinct, order = content.rsplit("/", 1)
    states = {str(position): {"state": state} for position, state in enumerate(distinct.split(";"))}
    return (states[piece[0]] for piece in _PIECE.finditer(order))


def _matrix(message: bytes) -> np.ndarray:
    """Reads a matrix from a protocol buffer.

    Field 1 is the number of rows, field 2 that of the columns, and field 3 has the entries by rows.
    """
    fields = dict(_fields(message))
    if 3 not in fields:
        raise InputError("its matrix is symbolic; give its parameters values, and save it again.")
    shape = int.from_bytes(fields[1], "little"), int.from_bytes(fields[2], "little")
    check_shape(shape)
    entries = (_complex(entry) for _, entry in _fields(fields[3]))
    return np.fromiter(entries, complex).reshape(shape)


def _complex(message: bytes) -> complex:
    """Reads a complex number. Field 1 is the real part and 2 the imaginary; a 0 is left out."""
    parts = {number: struct.unpack("<d", value)[0] for number, value in _fields(message)}
    return complex(parts.get(1, 0), parts.get(2, 0))


def _fields(message: bytes) -> Iterator[tuple[int, bytes]]:
    """Yields the number and the bytes of each field of a protocol buffer."""
    stream = io.BytesIO(message)
    while stream.tell() < len(message):
        number, wire_type = divmod(_varint(stream), 8)
        if wire_type == 0:
            yield number, _varint(stream).to_bytes(10, "little")
        elif wire_type in (1, 2):
            length = 8 if wire_type == 1 else _varint(stream)
            if stream.tell() + length > len(message):
                raise ValueError("a field is cut short")
            yield number, stream.read(length)
        else:
            raise ValueError("a field has an unknown type")


def _varint(stream: io.BytesIO) -> int:
    value = 0
    for shift in range(0, 70, 7):
        byte = ord(stream.read(1))
        value |= (byte & 127) << shift
        if byte < 128:
            return value
    raise ValueError("a number is too long")
