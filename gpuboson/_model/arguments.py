"""Checks the form of the arguments ``matrix`` and ``input_state``, each by itself."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base import limits
from .._base.checks import check_mode_numbers, complex_array, whole_number
from .._base.errors import InputError, warn
from .._base.types import Complexes, Ints
from .apparatus import Scattershot
from .given_occupations import occupation_array
from .stack import refuse_bad_member, refuse_stack
from .superposition import Superposition


def check_any_input(input_state: Any, columns: int) -> Ints:
    """Checks any kind of ``input_state``, and returns what `Experiment.input_state` describes."""
    if isinstance(input_state, Scattershot):
        return _source_modes(input_state, columns)
    if isinstance(input_state, Superposition):
        return _most_in_each_column(input_state, columns)
    return check_input_state(input_state, columns)


def _source_modes(scattershot: Scattershot, columns: int) -> Ints:
    """Returns (columns,): 1 for each column that is a scattershot source, and 0 for the others."""
    sources = columns if scattershot.sources is None else scattershot.sources
    modes = range(sources) if isinstance(sources, int) else sources
    ends = [modes[0], modes[-1]] if modes else []  # they are sorted, and a range may be huge
    check_mode_numbers("sources", ends, columns, "input")
    if scattershot.photons > len(modes):
        raise InputError(
            f"Scattershot has {scattershot.photons} photons, but only {len(modes)} sources; "
            "use fewer photons or more sources."
        )
    state = np.bincount(np.array(modes, np.intp), minlength=columns).astype(np.int32)
    state.setflags(write=False)
    return state


def _most_in_each_column(superposition: Superposition, columns: int) -> Ints:
    """Returns (columns,): the most photons that any term has in each column, read-only."""
    state: Ints = superposition._states.max(axis=0)
    if len(state) != columns:
        raise InputError(
            f"the terms of the Superposition have {len(state)} entries, but the matrix has "
            f"{columns} columns; give each term one occupation for each column."
        )
    state.setflags(write=False)
    return state


def check_matrix(matrix: ArrayLike, stack: bool = False, copy: bool = True) -> Complexes:
    """Checks the argument ``matrix``, and returns a read-only copy of shape (outputs, inputs).

    With `stack`, it may have one more axis before those. Without `copy`, it may be a view.
    The caller must check that a stack's entries are finite, which `take_columns` does on its way.
    """
    shape: tuple[int, ...] = getattr(matrix, "shape", ())
    if len(shape) >= 2:  # check the size before the copy, which could be huge
        if not stack:
            refuse_stack(shape)
        limits.check_modes(shape[-2])
    elif hasattr(matrix, "shot_numbers") or (
        hasattr(matrix, "items") and getattr(matrix, "dtype", None) != np.dtype(object)
    ):
        raise InputError(
            f"matrix is a {type(matrix).__name__}, and so seems to hold events; give the matrix "
            "first, then the input, then the events."
        )
    try:
        array = complex_array("matrix", matrix, copy=copy, finite=len(shape) != 3)
    except InputError:
        if stack and isinstance(matrix, list | tuple):
            refuse_bad_member(matrix)
        raise
    if array is matrix:
        array = array.view()  # the caller's array stays writable
    if not stack:
        refuse_stack(array.shape)
    if array.ndim not in (2, 3) or array.shape[-2] == 0:
        or_a_stack = ", or a stack of shape (matrices, outputs, inputs)" if stack else ""
        raise InputError(
            f"matrix must have two dimensions and at least one row, but its shape is "
            f"{array.shape}; give matrix[output, input], with one column for each input "
            f"mode{or_a_stack}."
        )
    rows, columns = array.shape[-2:]
    limits.check_modes(rows)
    if columns > rows and array.ndim == 2:
        warn(
            f"the matrix has more columns ({columns}) than rows ({rows}), so it may be stored as "
            "[input, output]. If so, use --transpose, or pass matrix.T."
        )
    elif columns > rows:
        warn(
            f"the matrices have more columns ({columns}) than rows ({rows}), so the stack's axes "
            "may not be [matrix, output, input]. If so, reorder them with numpy.transpose."
        )
    array.setflags(write=False)
    return array


def check_input_state(input_state: ArrayLike | Mapping[int, int] | None, columns: int) -> Ints:
    """Checks the argument ``input_state``, and returns the photons in each column, read-only."""
    if input_state is None:
        input_state = columns
    counts: NDArray[np.signedinteger]
    if isinstance(input_state, (int, numbers.Number)) or getattr(input_state, "ndim", None) == 0:
        photons = whole_number("input_state (the number of photons)", input_state)
        limits.check_photons(photons)
        if photons > columns:
            raise InputError(
                f"input_state asks for one photon in each of the first {photons} columns, but the "
                f"matrix has {columns}; use fewer photons, or put several in a mode with an "
                "occupation list (--input 2,1,0)."
            )
        counts = np.zeros(columns, np.int32)
        counts[:photons] = 1
    else:
        counts = occupation_array("input_state", input_state, columns, "input")
        if counts.shape != (columns,):
            raise InputError(_wrong_length(counts.tolist(), counts.shape, columns))
        limits.check_photons(sum(counts.tolist()))
    state = counts.astype(np.int32)
    state.setflags(write=False)
    return state


def _wrong_length(given: list[int], shape: tuple[int, ...], columns: int) -> str:
    """Returns the message for an input of the wrong length, which is often a list of modes."""
    length = f"{shape[0]} entries" if len(shape) == 1 else f"shape {shape}"
    example = ""
    if len(shape) == 1 and columns <= 16 and all(mode < columns for mode in given):
        example = f", such as {[given.count(mode) for mode in range(columns)]}"
    return (
        f"input_state has {length} but the matrix has {columns} columns; give one occupation for "
        f"each column{example}. If this is a list of modes, use --input-modes, or "
        f"numpy.bincount(modes, minlength={columns})."
    )
