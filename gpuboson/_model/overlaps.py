"""Checks the overlaps of the photons' internal states, repairs small errors, and factors them."""

from __future__ import annotations

import functools
import reprlib
from typing import Any, NamedTuple, NoReturn, TypeAlias

import numpy as np

from .._base.checks import complex_array, unpacked
from .._base.errors import InputError
from .._base.types import Complexes

Entries: TypeAlias = tuple[tuple[Any, ...], ...]  # a matrix as tuples, for a frozen dataclass

# Bounds on the largest change that a repair makes to any overlap. Up to the first it is made
# silently, and up to the second with a warning. A larger one is refused.
SILENT_CHANGE = 1e-6  # covers the rounding of complex64
REPAIRABLE_CHANGE = 0.05  # covers measurements to a few percent

_ROUNDING = 1e-12


class Gram(NamedTuple):
    """A valid Gram matrix, and how far it is from the matrix that the user gave.

    Attributes:
        matrix: (c, c), positive semidefinite, with 1 on its diagonal.
        lowest_eigenvalue: that of the user's matrix of overlaps.
        change: the largest change that the repair made to any entry.
    """

    matrix: Complexes
    lowest_eigenvalue: float
    change: float

    def describe_repair(self, name: str) -> str:
        """Returns the start of a message that says what was wrong with the argument `name`."""
        roots = " (their square roots)" if name == "visibilities" else ""
        return (
            f"no photons can have these {name}: the matrix of overlaps{roots} has the eigenvalue "
            f"{self.lowest_eigenvalue:.2g}, and repairing that changes an overlap by "
            f"{self.change:.2g}"
        )


def check_overlaps(value: object) -> Entries:
    """Returns the argument ``overlaps`` as it is stored, or refuses it."""
    matrix = _square("overlaps", value)
    _refuse_where(
        "overlaps",
        matrix,
        np.diag(np.abs(matrix.diagonal() - 1) > SILENT_CHANGE),
        "have 1 on the diagonal",
        "normalise each photon's state",
    )
    _refuse_where(
        "overlaps",
        matrix,
        np.abs(matrix) > 1 + REPAIRABLE_CHANGE,
        "have moduli of at most 1",
        "give fractions, not percentages",
    )
    return _stored("overlaps", matrix if matrix.imag.any() else matrix.real)


def check_visibilities(value: object) -> Entries:
    """Returns the argument ``visibilities`` as it is stored, or refuses it."""
    matrix = _square("visibilities", _without_blank_diagonal(value))
    outside = (matrix.real < -(REPAIRABLE_CHANGE**2)) | (matrix.real > 1 + REPAIRABLE_CHANGE)
    _refuse_where(
        "visibilities",
        matrix,
        outside | (matrix.imag != 0),
        "be real numbers from 0 to 1",
        "give fractions, not percentages, or use overlaps",
    )
    return _stored("visibilities", matrix.real)


def _without_blank_diagonal(value: Any) -> Any:
    """Returns a table of visibilities with 1 for each NaN or masked entry of its diagonal.

    A source is not measured against itself, so tables often leave the diagonal blank.
    """
    if hasattr(value, "soften_mask") and value.ndim == 2:
        value = value.copy().soften_mask()
        value[np.diag_indices(min(value.shape))] = value.diagonal().filled(1)
    value = unpacked("visibilities", value, "give an array, or a list of rows", mode_axes=2)
    try:
        array = np.array(value)
    except ValueError:
        return value
    if array.dtype.kind != "f" or array.ndim != 2:
        return value
    return np.where((np.eye(*array.shape) == 1) & np.isnan(array), 1, array)


def _square(name: str, value: object) -> Complexes:
    matrix = complex_array(name, value)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(
            f"{name} must be a square matrix with a row for each occupied input mode, but is "
            f"{reprlib.repr(value)}; for one visibility of all pairs, use indistinguishability."
        )
    return matrix


def _refuse_where(name: str, matrix: Complexes, wrong: Any, rule: str, remedy: str) -> None:
    if wrong.any():
        _refuse_entry(name, matrix, np.argwhere(wrong)[0].tolist(), rule, remedy)


def _refuse_entry(name: str, matrix: Any, place: list[int], rule: str, remedy: str) -> NoReturn:
    entry = matrix[tuple(place)]
    shown = entry if entry.imag else entry.real
    raise InputError(f"{name} must {rule}, but its entry {place} is {shown:.4g}; {remedy}.")


def _stored(name: str, matrix: Any) -> Entries:
    """Returns the matrix as tuples, or refuses it if it is far from any that photons can have."""
    _refuse_where(
        name,
        matrix,
        np.abs(matrix - matrix.conj().T) > SILENT_CHANGE,
        "be Hermitian" if name == "overlaps" else "be symmetric",
        "fill both triangles, so that entry [j, i] is "
        + ("the conjugate of [i, j]" if name == "overlaps" else "the same as [i, j]"),
    )
    entries = tuple(map(tuple, matrix.tolist()))
    repaired = gram(entries, name)
    if repaired.change > REPAIRABLE_CHANGE:
        raise InputError(
            f"{repaired.describe_repair(name)}, where at most {REPAIRABLE_CHANGE} is allowed. "
            "Two photons that each match a third must match each other; check the entries and "
            "their order."
        )
    return entries


@functools.lru_cache(maxsize=8)
def gram(entries: Entries, name: str) -> Gram:
    """Returns the Gram matrix of the argument `name`, with any negative eigenvalues set to 0."""
    given = np.array(entries, np.complex128)
    if name == "visibilities":
        given = np.sqrt(given.real.clip(0)) + 0j
    given = (given + given.conj().T) / 2
    np.fill_diagonal(given, 1)
    values, vectors = np.linalg.eigh(given)
    matrix = given
    if values[0] < -_ROUNDING:
        matrix = (vectors * values.clip(0)) @ vectors.conj().T
        norms = np.sqrt(matrix.diagonal().real)
        matrix /= np.outer(norms, norms)
        np.fill_diagonal(matrix, 1)
    matrix.setflags(write=False)
    return Gram(matrix, float(values[0]), float(np.abs(matrix - given).max()))


def internal_states(overlaps: Complexes) -> Complexes:
    """Returns C, (rank, c), with C^H C = overlaps: each photon's state in a common basis.

    The basis comes from Gram-Schmidt orthogonalisation of the photons' states in their order.
    Unlike a basis of eigenvectors it is unique, so a seed gives the same shots on every machine.
    """
    values, vectors = np.linalg.eigh(overlaps)
    # The square root would magnify rounding errors to 1e-8.
    states = (vectors * np.sqrt(np.where(values > _ROUNDING, values, 0))) @ vectors.conj().T
    basis = np.empty((0, len(states)), np.complex128)
    for state in states.T:
        for _ in range(2):  # the second round removes the rounding errors of the first
            state = state - (basis.conj() @ state) @ basis
        if (norm := np.linalg.norm(state)) ** 2 > _ROUNDING:
            basis = np.vstack([basis, state / norm])
    factor: Complexes = basis.conj() @ states
    factor[np.abs(factor) < _ROUNDING] = 0
    factor /= np.linalg.norm(factor, axis=0)
    return factor


def with_internal_modes(isometry: Complexes, states: Complexes) -> Complexes:
    """Returns the isometry (modes * rank, c) whose row i * rank + a is internal state a of mode i.

    Identical photons in this larger isometry behave as the device's partly distinguishable photons
    do, if the detectors ignore a. A stack of isometries gives a stack.
    """
    *stack_shape, modes, columns = isometry.shape
    return (isometry[..., None, :] * states).reshape(*stack_shape, modes * len(states), columns)
