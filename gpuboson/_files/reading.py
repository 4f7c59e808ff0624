"""What every reader starts with: the file's bytes as text, or its NumPy arrays."""

from __future__ import annotations

import codecs
import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .._errors import InputError

NPY_MAGIC, ZIP_MAGIC = b"\x93NUMPY", b"PK"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextlib.contextmanager
def opened(path: Path) -> Iterator[tuple[BinaryIO, bytes]]:
    """Yields a seekable file and its first bytes. Errors in the block gain the file's name."""
    try:
        with path.open("rb") as raw:
            file: BinaryIO = raw if raw.seekable() else io.BytesIO(raw.read())
            head = file.read(128)
            file.seek(0)
            yield file, head
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror or error}; check the file's name and folder."
        ) from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def decode(data: bytes) -> str:
    """Decodes by the byte-order mark, else as UTF-8, else as the Windows code page."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError("this is neither text nor a known format; save it as .npy or as text.")
    return text


@contextlib.contextmanager
def numpy_file(file: BinaryIO) -> Iterator[Any]:
    """Yields the array of a .npy file or the archive of a .npz file. Nothing is unpickled."""
    try:
        yield np.load(file, allow_pickle=False)
    except InputError:
        raise
    except Exception as error:  # NumPy, zipfile, zlib and the header parser each have their own
        if "allow_pickle" in str(error):
            raise InputError(
                "it holds Python objects, which are never unpickled; save a plain numeric array."
            ) from None
        raise InputError(
            f"this NumPy file is damaged or cut short ({error}); copy or save it again."
        ) from None
