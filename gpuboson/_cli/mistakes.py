"""Explains a file's refusal if the user gave the matrix file where the events were expected."""

import contextlib
import dataclasses
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path

from .._base.errors import InputError
from .._files import samples_npz
from .._files.reading import damage_reported
from .options import MatrixOptions

# A larger file is not tried as a matrix, so that a refusal stays quick. This size holds a matrix of
# 1,000 x 1,000 as text.
_MOST_PROBED_BYTES = 2**26


@contextlib.contextmanager
def file_order_checked(
    source: MatrixOptions, samples: Path, read_events: Callable[[Path, int | None], object]
) -> Iterator[None]:
    """Explains an `InputError` in the block if the file of events, `samples`, holds a matrix."""
    try:
        yield
    except InputError as error:
        modes = _output_modes_if_device(dataclasses.replace(source, matrix=samples))

        def holds_events(path: Path) -> bool:
            with contextlib.suppress(InputError):
                # A pipe cannot be read a second time.
                return not path.is_fifo() and bool(read_events(path, modes))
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


def _output_modes_if_device(source: MatrixOptions) -> int | None:
    """Returns the number of rows if the file holds a passive device's matrix, and else None."""
    from .._files.matrices.physics import is_passive

    path = source.matrix
    assert path is not None
    with contextlib.suppress(InputError, OSError):
        if (
            path.is_file()
            and path.stat().st_size <= _MOST_PROBED_BYTES
            and not _is_gpuboson_npz(path)
        ):
            matrix = source.read()[0]
            if matrix.size > 1 and is_passive(matrix):
                return len(matrix)
    return None


def _is_gpuboson_npz(path: Path) -> bool:
    """Whether gpuboson wrote this .npz file. It then counts as events, although it has a matrix."""
    with contextlib.suppress(InputError), damage_reported("zip"), zipfile.ZipFile(path) as archive:
        return samples_npz.is_ours(archive)
    return False
