"""A checked experiment: the matrix, and the photons that enter it."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from . import _limits
from ._checks import complex_array, count_array, whole_number
from ._errors import InputError, warn
from ._types import Complexes, Ints

# Bounds on d = max |s - 1| over the singular values s of the occupied columns.
SILENT_DEFECT = 1e-6  # covers complex64
MENDED_DEFECT = 1e-2  # covers a unitary printed to a few decimals


@dataclass(frozen=True)
class Experiment:
    """What the caller gave, checked, and the isometry that it stands for.

    Attributes:
        matrix: (m, k), a read-only copy of the matrix as given.
        input_state: (k,), the photons in each column.
        isometry: (m, c), the c occupied columns, orthonormal.
    """

    matrix: Complexes
    input_state: Ints
    isometry: Complexes

    @property
    def modes(self) -> int:
        return int(self.matrix.shape[0])

    @property
    def photons(self) -> int:
        return int(self.input_state.sum())

    @property
    def occupations(self) -> Ints:
        """(c,), the photons in each column of the isometry."""
        return self.input_state[self.input_state > 0]

    @property
    def photon_columns(self) -> Ints:
        """(n,), each photon's column of the isometry."""
        return np.repeat(np.arange(len(self.occupations), dtype=np.int32), self.occupations)

    def scaled_isometry(self) -> Complexes:
        """The isometry, with a column of t photons divided by (t!)^(1/2t).

        That puts 1 / mu(input) into |Per|^2 and leaves every draw as it was. It also bounds each
        product of an n-photon shot by e^(n/2), so that no stage can overflow.
        """
        scales = [math.exp(-math.lgamma(t + 1) / (2 * t)) for t in self.occupations.tolist()]
        return self.isometry * np.array(scales, np.complex128)


def check_experiment(matrix: ArrayLike, input_state: ArrayLike | None) -> Experiment:
    """Checks a matrix and an input, cheapest checks first."""
    array = check_matrix(matrix)
    state = check_input_state(input_state, array.shape[1])
    occupied = array[:, state > 0]
    _limits.check_shot(int(state.sum()), int(np.count_nonzero(occupied.any(axis=1))))
    return Experiment(array, state, nearest_isometry(occupied))


def check_matrix(matrix: ArrayLike) -> Complexes:
    """Returns a read-only copy, of shape (outputs, inputs)."""
    shape: tuple[int, ...] = getattr(matrix, "shape", ())
    if len(shape) == 2:  # before the copy, which could be vast
        _limits.check_modes(shape[0])
    array = complex_array("matrix", matrix)
    if array.ndim != 2 or array.shape[0] == 0:
        raise InputError(
            f"matrix must have two dimensions and at least one row, but its shape is "
            f"{array.shape}; give matrix[output, input], with one column for each input mode."
        )
    rows, columns = array.shape
    _limits.check_modes(rows)
    if columns > rows:
        warn(
            f"the matrix has more columns ({columns}) than rows ({rows}), so it may be stored as "
            "[input, output]. If so, use --transpose, or pass matrix.T."
        )
    array.flags.writeable = False
    return array


def check_input_state(input_state: ArrayLike | None, columns: int) -> Ints:
    """Returns the read-only occupation of each column."""
    if input_state is None:
        input_state = columns
    if isinstance(input_state, numbers.Number) or getattr(input_state, "ndim", None) == 0:
        photons = whole_number("input_state (the number of photons)", input_state)
        _limits.check_photons(photons)
        if photons > columns:
            raise InputError(
                f"input_state asks for one photon in each of the first {photons} columns, but the "
                f"matrix has {columns}; use fewer photons, or put several in a mode with an "
                "occupation list (--input 2,1,0)."
            )
        counts = (np.arange(columns) < photons).astype(np.int64)
    else:
        counts = count_array("input_state", input_state)
        if counts.shape != (columns,):
            raise InputError(_wrong_length(counts.tolist(), counts.shape, columns))
        _limits.check_photons(int(counts.sum()))
    state = counts.astype(np.int32)
    state.flags.writeable = False
    return state


def _wrong_length(given: list[int], shape: tuple[int, ...], columns: int) -> str:
    found = f"{shape[0]} entries" if len(shape) == 1 else f"shape {shape}"
    example = ""
    if len(shape) == 1 and columns <= 16 and all(mode < columns for mode in given):
        example = f", such as {[given.count(mode) for mode in range(columns)]}"
    return (
        f"input_state has {found} but the matrix has {columns} columns; give one occupation for "
        f"each column{example}. If this is a list of modes, use --input-modes, or "
        f"numpy.bincount(modes, minlength={columns})."
    )


def nearest_isometry(columns: Complexes) -> Complexes:
    """Returns the columns, made orthonormal if they are nearly so."""
    if columns.shape[1] == 0:
        return columns
    peak = max(float(np.abs(columns.real).max()), float(np.abs(columns.imag).max()), 1e-300)
    unit = columns / peak  # so that the squares cannot overflow
    squares, vectors = np.linalg.eigh(unit.conj().T @ unit)
    with np.errstate(over="ignore"):
        singular = np.sqrt(squares.clip(0)) * peak
    defect = float(np.abs(singular - 1).max())
    if defect <= SILENT_DEFECT:
        return columns
    if defect <= MENDED_DEFECT:
        warn(
            f"the occupied columns of the matrix are not quite orthonormal (a singular value is "
            f"d = {defect:.2g} from 1), so the nearest isometry is used. Give more digits to "
            "avoid this."
        )
        isometry: Complexes = columns @ (vectors / singular) @ vectors.conj().T
        return isometry
    remedy = (
        "If the device is lossy, pass lossy=True (--lossy)"
        if singular[-1] <= 1 + SILENT_DEFECT
        else "No passive device amplifies; check that the entries are amplitudes, scaled so that "
        "each column has norm 1, and indexed [output, input]"
    )
    raise InputError(
        f"the occupied columns of the matrix must be orthonormal, as in a unitary, but their "
        f"singular values run from {singular[0]:.4g} to {singular[-1]:.4g}, not 1. {remedy}."
    )
