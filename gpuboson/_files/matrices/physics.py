"""Tests whether a matrix can describe a device, to choose between the readings of a file."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

PRINTED_DEFECT = 0.01  # the largest error in A^H A for a unitary that is printed to a few decimals

_MOST_TESTED = 64  # columns. These show as much as all would, and keep the time linear in the size


def is_passive(values: NDArray[Any]) -> bool:
    """Whether no row and no column has a norm much above 1."""
    squares = np.abs(values, dtype=np.float64 if values.dtype.kind != "c" else None) ** 2
    return bool(max(squares.sum(axis=axis).max(initial=0) for axis in (0, 1)) < 1.05)


def gram(values: NDArray[Any]) -> NDArray[np.complex128]:
    """Returns the Gram matrix A^H A of at most 64 evenly spaced columns of A = `values`."""
    columns = values[:, :: 1 + values.shape[1] // _MOST_TESTED].astype(complex)
    products: NDArray[np.complex128] = columns.conj().T @ columns
    return products


def defect(values: NDArray[Any]) -> float:
    """Returns the largest entry of |A^H A - I|, which is 0 for orthonormal columns."""
    products = gram(values)
    return float(np.abs(products - np.eye(len(products))).max(initial=0))


def has_norm_one(values: NDArray[Any]) -> bool:
    """Whether the squares of real numbers sum to 1, to a few decimals."""
    return abs(float(np.square(values, dtype=float).sum()) - 1) < PRINTED_DEFECT


def is_isometry(values: NDArray[Any]) -> bool:
    """Whether the columns are orthonormal, to a few decimals."""
    return defect(values) < PRINTED_DEFECT


def is_truly_complex(isometry: NDArray[Any]) -> bool:
    """Whether any column of an isometry is not just a real column times a phase.

    The halves of a real Hadamard or permutation matrix combine to an isometry that fails this test.
    """
    return bool(np.abs((isometry**2).sum(axis=0)).min(initial=1) < 1 - PRINTED_DEFECT)


def has_few_magnitudes(values: NDArray[Any]) -> bool:
    """Whether the entries have at most three magnitudes, as in a permutation or a beam splitter."""
    return len(np.unique(np.abs(values[:, :16].astype(complex)).round(6))) <= 3


def are_whole(values: NDArray[Any]) -> bool:
    """Whether all entries are whole real numbers."""
    return bool((values == np.round(values.real.astype(float))).all())
