"""Look-ahead: one sum of forward products gives the minors of the next d stages.

Take the k - d rows drawn so far, and the first k columns, where k is the last of the d stages. As
in Glynn's formula, give each column j a sign delta_j, with the last sign fixed at +1, and let

    F(delta) = prod_i (sum_j delta_j a_ij).

The *moment* of a set U of columns is the sum over all signs of F(delta) prod_(j not in U) delta_j.
That keeps just the products of entries that use each column outside U an odd number of times. So

- if U has d columns, the mean term is the permanent without U, by Glynn's formula;
- if U has fewer, no product can use all the other columns, and the moment *vanishes*.

A moment is the same whether or not U holds the column whose sign is fixed. So moments are computed
for sets of the other k - 1 columns: sets of d, sets of d - 1, which stand for a set of d with the
fixed column, and the smaller sets, whose moments vanish. Sets of one size are in the order of their
bit masks. The first two sizes then make the *table* of all C(k, d) permanents, in that same order.

Laplace expansion along each newly drawn row gives permanents that lack one column fewer. Those that
lack a single column are the minors of Lemma 2 in Clifford and Clifford (2018).

To an engine, this is a `RowSignSum` of the transposed matrix. kernels/cpu/look_ahead.cpp is the C++
version of this module, and kernels/cuda/look_ahead.cu the CUDA version.
"""

from __future__ import annotations

import functools
import math

import numpy as np
from numpy.typing import NDArray

from .._base import kernel_constants
from .._base.types import Complexes, Floats, Indices
from .row_signs import Kind, RowSignSum

LEAST_COLUMN_WEIGHT = kernel_constants.LEAST_COLUMN_WEIGHT


def balanced_sum(rows: Complexes, float32: bool) -> tuple[RowSignSum, Floats]:
    """Returns the look-ahead sum, with all its terms, of a stack (batch, k - d, k), and its scales.

    Columns of unequal size make the terms cancel, so they are scaled to similar sizes. Rows are
    scaled to norm 1, to stay within the range of float32. The scales are (batch, k + 1): what each
    column was divided by, and then the factor that turns a sum into a mean and restores the rows'
    norms.
    """
    k = rows.shape[2]
    squares = rows.real**2 + rows.imag**2
    column_weights = (squares / squares.sum(axis=2, keepdims=True)).sum(axis=1)
    column_scales = np.sqrt(np.maximum(column_weights, LEAST_COLUMN_WEIGHT))
    balanced = rows / column_scales[:, None, :]
    row_norms = np.linalg.norm(balanced, axis=2)
    balanced /= row_norms[:, :, None]

    fixed_first = np.roll(balanced.transpose(0, 2, 1), 1, axis=1)
    kind = Kind.FLOAT_MOMENTS if float32 else Kind.MOMENTS
    full_sum = RowSignSum(fixed_first, (1,) + (2,) * (k - 1), kind, range(2 ** (k - 1)))
    return full_sum, np.column_stack([column_scales, row_norms.prod(axis=1) / 2.0 ** (k - 1)])


def moments_of_block(terms: Complexes, block: int, signs: int, depth: int) -> Complexes:
    """Returns what one block of 2^low consecutive terms adds to a look-ahead sum.

    Args:
        terms: F for each matrix, (batch, 2^low). Bit j of a term's index is set if sign j is -1.
        block: the bits for the signs from `low` on, which all these terms share.
        signs, depth: k - 1 and d.

    Returns:
        (batch, moments + 1): the moments, and then the sum of squares of the terms.
    """
    count, length = terms.shape
    low = length.bit_length() - 1
    transformed = terms.T
    # This is a Walsh-Hadamard transform. Each step sums over the sign in the index's lowest bit,
    # and adds a highest bit that says whether that column is in the set.
    for _ in range(low):
        plus, minus = transformed[0::2], transformed[1::2]
        transformed = np.concatenate([plus - minus, plus + minus])

    sets = moment_sets(signs, depth)
    negative_outside = block & ~(sets >> low)
    moments = np.empty((count, len(sets) + 1), np.complex128)
    moments[:, :-1] = transformed[sets % length].T * (1 - 2 * _parity(negative_outside))
    moments[:, -1] = (terms.real**2 + terms.imag**2).sum(axis=1)
    return moments


def parts_of(sums: Complexes, k: int, depth: int) -> tuple[Complexes, Complexes, Floats]:
    """Splits look-ahead sums (batch, width) into table, vanishing moments and sum of squares."""
    size = math.comb(k, depth)
    return sums[:, :size], sums[:, size:-1], sums[:, -1].real


def minors_from_table(
    table: Complexes, scales: Floats, new_rows: Complexes, noise: Floats, rounding: float
) -> tuple[Complexes, Floats]:
    """Returns the minors (batch, s) of a stage s within a stage group, and their squared errors.

    Args:
        table: (batch, C(k, d)), the permanents from the group's look-ahead sum.
        scales: (batch, k + 1), as `balanced_sum` returns them.
        new_rows: (batch, j, s), the rows drawn since the group began, in the stage's columns.
        noise: (batch,), the squared error of each entry of the table.
        rounding: the error that is common to all terms, as a fraction of the largest minor.
    """
    _, new, s = new_rows.shape
    column_scales = scales[:, :s]
    rows = new_rows / column_scales[:, None, :]
    permanents = table[:, -math.comb(s, new + 1) :]  # those that lack all the later columns
    for i in range(new):
        columns, larger_sets = expansion(s, new - i)
        permanents = (rows[:, i, columns] * permanents[:, larger_sets]).sum(axis=2)

    squares = rows.real**2 + rows.imag**2
    growth = (squares.sum(axis=2, keepdims=True) - squares).prod(axis=1)
    shared = rounding**2 * (np.abs(permanents) ** 2).max(axis=1, keepdims=True)
    factors = scales[:, -1:] * column_scales.prod(axis=1, keepdims=True) / column_scales
    return permanents * factors, (noise[:, None] * growth + shared) * factors**2


def moment_sets(signs: int, depth: int) -> NDArray[np.int64]:
    """Returns the bit masks of the sets that have a moment, in the order that a sum gives them."""
    return np.concatenate([sets_of(signs, size) for size in range(depth, -1, -1)])


@functools.lru_cache(maxsize=512)
def sets_of(columns: int, size: int) -> NDArray[np.int64]:
    """Returns the bit masks of all sets of `size` columns, in ascending order."""
    if size == 0 or size > columns:
        return np.zeros(int(size == 0), np.int64)
    smaller = sets_of(columns - 1, size - 1)
    return np.concatenate(
        [smaller[: math.comb(last, size - 1)] | 1 << last for last in range(size - 1, columns)]
    )


@functools.lru_cache(maxsize=64)
def expansion(columns: int, size: int) -> tuple[Indices, Indices]:
    """Returns the indices for one step of Laplace expansion, each (sets, columns - size).

    For each set of `size` columns, the first array has the columns outside it. The second has the
    index, among the sets of `size + 1`, of the set to which that column is added.
    """
    sets = sets_of(columns, size)[:, None]
    outside = np.nonzero(sets >> np.arange(columns) & 1 == 0)[1].reshape(len(sets), -1)
    return outside, np.searchsorted(sets_of(columns, size + 1), sets | 1 << outside)


def _parity(masks: NDArray[np.int64]) -> NDArray[np.int64]:
    """Returns 1 where an odd number of bits is set, and otherwise 0."""
    for shift in 32, 16, 8, 4, 2, 1:
        masks = masks ^ masks >> shift
    return masks & 1
