"""Opens and decompresses a file for a reader, and checks its size against the limits."""

from __future__ import annotations

import contextlib
import importlib
import inspect
import io
import math
import re
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NoReturn

import numpy as np

from .._base.errors import InputError
from .._base.memory import check_fits

MAX_TEXT_BYTES = 2**30  # a 4,000 x 4,000 matrix with all its digits
MAX_ENTRIES = 2**28  # 16,384 x 16,384

# Each format's signature.
_PACKED = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh\d1AY&SY", "lzma": rb"\xfd7zXZ\0"}
_PIECE_BYTES = 2**20
_ROW_BYTES = 48  # for a row's line number, its rank in a sort, and its sum
# A stream that expands by more than this factor is measured before it is kept in memory.
_TRUSTED_RATIO = 100


def refuse(line: int, cause: str) -> NoReturn:
    """Raises an error about a line of the file, counted from 1."""
    raise InputError(f"line {line} {cause}.")


@contextlib.contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    """Yields the file, open and seekable. Errors in the `with` block gain the file's name."""
    try:
        with path.open("rb") as file:
            yield file if file.seekable() else io.BytesIO(_read_stream(file, math.inf))
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror or error}; check the file's name and folder."
        ) from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


@contextlib.contextmanager
def damage_reported(kind: str) -> Iterator[None]:
    """Turns whatever a library raises on a damaged file of this `kind` into `InputError`.

    The library's warnings still reach the caller, because hiding them would change the warning
    filters of all threads.
    """
    try:
        # Numbers that are not finite are refused later, with their location.
        with np.errstate(all="ignore"):
            yield
    except (InputError, Warning):  # the caller's filters may turn a warning into an error
        raise
    # Each library, and zipfile and zlib below it, has its own error types.
    except Exception as error:
        if "allow_pickle" in str(error):
            raise InputError(
                "it holds Python objects, which are never unpickled; save a plain numeric array."
            ) from None
        raise InputError(
            f"this {kind} file is damaged or cut short ({error}); copy or save it again."
        ) from None


def sparse_as_arrays(reader: Callable[..., Any]) -> dict[str, bool]:
    """Returns the keyword that asks a SciPy reader for sparse arrays, if the reader accepts it.

    SciPy 1.18 warns without that keyword.
    """
    return {"spmatrix": False} if "spmatrix" in inspect.signature(reader).parameters else {}


def peek(file: IO[bytes], size: int) -> bytes:
    """Returns the first bytes, and leaves the file at its start."""
    file.seek(0)
    head = file.read(size)
    file.seek(0)
    return head


def size_of(file: IO[bytes]) -> int:
    """Returns the number of bytes, and leaves the file at its start."""
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    return size


def check_text_size(size: int) -> None:
    """Refuses `size` bytes of text or unpacked data if they exceed the limit or the memory."""
    if size > MAX_TEXT_BYTES:
        raise InputError(
            "it exceeds the limit of 1 GiB for text and for what is unpacked; save it as .npy or "
            ".npz."
        )
    check_fits(4 * size, "reading it", "save it as .npy or .npz, or use a part of it")


def check_rows(count: int) -> None:
    """Refuses a table with more rows than can be read and sorted."""
    check_fits(_ROW_BYTES * count, f"its {count:,} rows", "use a part of them")


def check_shape(shape: tuple[int, ...], entry_bytes: int = 16) -> None:
    """Refuses an array by the shape that a file declares, before it is read."""
    entries = math.prod(max(length, 1) for length in shape)
    if entries > MAX_ENTRIES:
        raise InputError(
            f"its array has shape {shape}, which exceeds the limit of 2^28 entries; save only "
            "the part that you need."
        )
    check_fits(entries * entry_bytes, f"its array of shape {shape}", "save a part of it")


def unpacked(file: IO[bytes]) -> tuple[IO[bytes], str | None]:
    """Decompresses a gzip, bzip2 or xz file, or a zip archive of one file.

    Returns the content, which for any other file is `file` itself, and the name of the file within
    a zip archive, or None.
    """
    head = peek(file, 10)
    if head.startswith(b"PK\x03\x04"):
        return _from_zip(file)
    library = next((name for name, start in _PACKED.items() if re.match(start, head)), None)
    if library is None:
        return file, None
    trusted_size = _TRUSTED_RATIO * size_of(file)
    with damage_reported("compressed"), importlib.import_module(library).open(file) as stream:
        return io.BytesIO(_read_stream(stream, trusted_size)), None


def _read_stream(stream: IO[bytes], trusted_size: float) -> bytes:
    """Reads a stream of unknown size. One that exceeds `trusted_size` is measured first."""
    kept, size = io.BytesIO(), 0
    while piece := stream.read(_PIECE_BYTES):
        size += len(piece)
        check_text_size(size)
        if size <= max(trusted_size, _PIECE_BYTES):
            kept.write(piece)
    if kept.tell() == size:
        return kept.getvalue()
    stream.seek(0)
    return _read_stream(stream, math.inf)


def _from_zip(file: IO[bytes]) -> tuple[IO[bytes], str | None]:
    """Unpacks a zip archive of one file.

    Formats such as .npz and .xlsx are returned as they are.
    """
    with damage_reported("zip or .npz"), zipfile.ZipFile(file) as archive:
        entries = [
            entry
            for entry in archive.infolist()
            if not entry.is_dir() and not entry.filename.startswith("__MACOSX/")
        ]
        if len(entries) != 1 or entries[0].filename.endswith(".npy"):
            return file, None
        check_text_size(entries[0].file_size)
        with archive.open(entries[0]) as stream:
            return io.BytesIO(_read_stream(stream, math.inf)), entries[0].filename
