"""Factorises a permanent into blocks, by the Dulmage-Mendelsohn decomposition.

Take one perfect matching of rows to columns. Row i can give up its column for column j if a_ij is
not 0, so draw a directed edge from j to the column that it gives up. Any other perfect matching
differs from the first by cycles of these edges. An entry that is on no cycle is therefore in no
term, and the permanent is the product of the permanents of the strongly connected components, which
are the *blocks*.

For the minors, one column is unmatched, and edges lead to it from all columns. Its block holds the
columns whose minors are not forced to 0. The other blocks are a common factor of all the minors.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.types import Complexes, Floats, Indices
from .scaled import Exponents, exponents_of, times_two_to


class Block(NamedTuple):
    """A square block, or the one block that has one more column than rows.

    Attributes:
        columns: the indices of its columns in the whole matrix.
        entries: its entries, with each row and column divided by a power of two. None is above 1,
            and its permanent, like each minor, has a term whose factors are all 1/2 or more.
        exponents: (1,), or one for each minor: the power of two that undoes this scaling.
    """

    columns: Indices
    entries: Complexes
    exponents: Exponents


def split_into_blocks(matrix: Complexes) -> list[Block] | None:
    """Returns the blocks of a matrix (r, r) or (r, r + 1), or None if zeros force it all to 0."""
    from scipy.optimize import linear_sum_assignment
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import connected_components

    count = matrix.shape[1]
    bits = np.where(matrix != 0, exponents_of(matrix), -np.inf)
    try:  # the matching whose term is the largest
        matched = linear_sum_assignment(-bits)[1]
    except ValueError:
        return None
    unmatched = np.setdiff1d(np.arange(count), matched)
    edges = np.zeros((count, count), bool)
    edges[:, matched] = matrix.T != 0
    edges[:, unmatched] = True
    labels = connected_components(csr_matrix(edges), connection="strong")[1]

    in_a_block = labels[matched, None] == labels
    bits = np.where(in_a_block, bits, -np.inf)
    roots = np.unique(labels, return_index=True)[1]
    roots[labels[unmatched]] = unmatched
    column_powers = _column_powers(bits, matched, roots).astype(np.int64)
    row_powers = (bits - column_powers).max(axis=1).astype(np.int64)
    scaled = times_two_to(matrix * in_a_block, -row_powers[:, None] - column_powers)

    blocks = []
    for label in range(len(roots)):
        rows, columns = np.flatnonzero(labels[matched] == label), np.flatnonzero(labels == label)
        exponents = row_powers[rows].sum() + column_powers[columns].sum(keepdims=True)
        if len(columns) > len(rows):
            exponents = exponents - column_powers[columns]
        blocks.append(Block(columns, scaled[rows[:, None], columns], exponents))
    return blocks


def _column_powers(bits: Floats, matched: Indices, roots: Indices) -> Floats:
    """Returns exponents for the columns, with which each row's matched entry is its largest.

    They are the lengths of the shortest paths from each block's root column, by the Bellman-Ford
    algorithm. The length of an edge is the number of bits by which its entry is smaller than the
    matched entry of the same row.

    Args:
        bits: (r, c), the binary exponent of each entry, or -inf if it is 0 or in no block.
        matched: (r,), the column that each row is matched to.
        roots: one column of each block.
    """
    rows, tails = np.nonzero(np.isfinite(bits))
    heads = matched[rows]
    lengths = bits[rows, heads] - bits[rows, tails]
    distances = np.full(bits.shape[1], np.inf)
    distances[roots] = 0
    while (shorter := distances[tails] + lengths < distances[heads]).any():
        np.minimum.at(distances, heads[shorter], distances[tails[shorter]] + lengths[shorter])
    return distances
