"""What all functions that take a stack of matrices share: blocks of it, and its messages."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._base.checks import complex_array
from .._base.errors import InputError
from .._base.types import Complexes, Indices

# The entries of a stack that are worked on at a time: 1 MB, so that temporary arrays stay in cache.
_BLOCK_ENTRIES = 2**16
_MOST_BLOCK_ENTRIES = 2**22  # 64 MB, in a block that has grown to fill the GPUs


def blocks_of(matrices: int, entries_each: int, wanted: int = 1) -> list[slice]:
    """Cuts a stack into blocks of a few matrices, where a matrix has `entries_each` entries.

    A block has at least the `wanted` number of matrices, as far as memory allows.
    """
    entries = min(max(_BLOCK_ENTRIES, wanted * entries_each), _MOST_BLOCK_ENTRIES)
    step = max(1, entries // max(1, entries_each))
    return [slice(first, min(first + step, matrices)) for first in range(0, matrices, step)]


@contextlib.contextmanager
def naming_matrix(index: int | None) -> Iterator[None]:
    """Puts the index of a stack's matrix, unless it is None, before any `InputError`'s message."""
    try:
        yield
    except InputError as error:
        if index is not None:
            error.args = (f"matrix {index} of the stack: {error.args[0]}",)
        raise


def which_matrices(indices: Indices, count: int) -> str:
    """Returns the start of a warning about these matrices, of a stack of `count`."""
    if len(indices) == 1:
        return f"matrix {indices[0]} of the stack: "
    return f"{len(indices):,} of the stack's {count:,} matrices, such as matrix {indices[0]}: "


def refuse_stack(shape: tuple[int, ...]) -> None:
    """Refuses the argument ``matrix`` if it has a stack's shape, for a function that takes none."""
    if len(shape) == 3:
        raise InputError(
            f"matrix has three dimensions, {shape}, but this function takes no stack; give one "
            "matrix at a time. Stacks go to sample, Sampler, outcome_table (for distribution), "
            "probability, amplitude, mean_occupations, correlations, parities, expectation, "
            "binned_distribution, permanent and nearest_isometry."
        )


def refuse_bad_member(matrices: Sequence[Any]) -> None:
    """Names the member that keeps a list of matrices from being a stack. A list of rows passes."""
    if not any(_is_matrix(member) for member in matrices):
        return
    shapes = []
    for index, member in enumerate(matrices):
        with naming_matrix(index):
            shapes.append(complex_array("matrix", member, copy=False).shape)
            if shapes[-1] != shapes[0]:
                raise InputError(
                    f"its shape is {shapes[-1]}, but that of matrix 0 is {shapes[0]}; give "
                    "matrices of one shape."
                )


def _is_matrix(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and isinstance(value[0], list | tuple | np.ndarray)
    return getattr(value, "ndim", None) == 2 or hasattr(value, "compute_unitary")


def side_by_side(matrices: Complexes) -> Complexes:
    """Returns a stack (B, m, c) as one wide matrix (m, B c). One matrix is returned as it is."""
    if matrices.ndim == 2:
        return matrices
    count, rows, columns = matrices.shape
    return matrices.swapaxes(0, 1).reshape(rows, count * columns)
