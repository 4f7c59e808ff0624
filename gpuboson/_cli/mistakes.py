"""Finds out, once a file has been refused, whether it was named in the wrong place."""

import contextlib
import dataclasses
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path

from .._base.errors import InputError
from .._files import samples_npz
from .._files.reading import damage_reported
from .options import MatrixOptions

_MOST_PROBED_BYTES = 2**26  # a matrix of 1,000 x 1,000 as text; a refusal must stay quick


@contextlib.contextmanager
def places_checked(
    source: MatrixOptions, samples: Path, read_events: Callable[[Path, int | None], object]
) -> Iterator[None]:
    """Names the cause of an error in the block, if `samples`, meant for the events, is a matrix."""
    try:
        yield
    except InputError as error:
        modes = _modes_of_device(dataclasses.replace(source, matrix=samples))

        def holds_events(path: Path) -> bool:
            with contextlib.suppress(InputError):
                return not path.is_fifo() and bool(read_events(path, modes))  # a pipe is used up
            return False

        if modes is None or holds_events(samples):
            raise
        first = source.matrix
        if first is not None and holds_events(first):
            raise InputError(
                f"the files are swapped: {first} holds the events, and {samples} the matrix. "
                "Name the matrix first."
            ) from None
        error.add_note(
            f"{samples} holds a matrix, where the events are expected. Name one matrix and then "
            "the events; a second part of the matrix goes with --imag or --phase."
        )
        raise


def _modes_of_device(source: MatrixOptions) -> int | None:
    """Returns the rows of the file's matrix, or None unless it is one that a device could have."""
    from .._files.matrices.physics import is_passive

    path = source.matrix
    assert path is not None
    with contextlib.suppress(InputError, OSError):
        if path.is_file() and path.stat().st_size <= _MOST_PROBED_BYTES and not _is_our_npz(path):
            matrix = source.read()[0]
            if matrix.size > 1 and is_passive(matrix):
                return len(matrix)
    return None


def _is_our_npz(path: Path) -> bool:
    """Such a file is one of events, though it holds their matrix too."""
    with contextlib.suppress(InputError), damage_reported("zip"), zipfile.ZipFile(path) as archive:
        return samples_npz.is_ours(archive)
    return False
