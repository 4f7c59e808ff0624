"""The table of sub-permanents: the method for small matrices.

f(S) is the permanent of the first |S| rows and the set S of columns. By the Laplace expansion,

    f(S) = sum over l in S of a[row |S|, l] f(S - l).

The set of all columns gives the permanent, and the sets that lack one column give the minors. The
method needs no set-up, and no terms cancel but the permanent's own, so the matrix need not be
balanced. But for k columns the table has 2^k entries, so it is fast only while that fits in cache.

kernels/cpu/table.h is the C++ version of this module. For the derivatives it goes back through the
one table, and needs no second.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable

import numpy as np

from .._base.types import Complexes, Indices, Mask, ProgressCallback
from .scaled import larger_parts

# If each entry is 0 or within this factor of 1, no product of up to 14 can overflow or underflow.
ENTRY_RANGE = 2.0**64


def in_range(matrices: Complexes, entry_range: float) -> Mask:
    """Whether all entries are 0 or within this factor of 1, for one matrix or each of a stack."""
    sizes = larger_parts(matrices)
    outside = (sizes > entry_range) | ((sizes > 0) & (sizes < 1 / entry_range))
    return np.asarray(~outside.any(axis=(-2, -1)))


def by_table(stack: Complexes, minors: bool) -> Complexes | None:
    """Returns the permanents (batch, 1) or the minors (batch, k) of a stack (batch, r, k).

    If any entry is outside `ENTRY_RANGE`, it returns None: such a stack must be balanced.
    """
    if not in_range(stack, ENTRY_RANGE).all():
        return None
    table, columns = _sub_permanents(stack), stack.shape[2]
    everything = 2**columns - 1
    result_sets = [everything - 2**l for l in range(columns)] if minors else [everything]
    return table[result_sets].T


def gradients_by_table(stack: Complexes) -> Complexes | None:
    """Returns dPer/dA for a stack (batch, k, k), or None as `by_table` does.

    Without row i and column l, the rows before i take some set of the other columns, and the rows
    after i take the rest. A second table, of the rows from the last one back, has their permanents.
    """
    if not in_range(stack, ENTRY_RANGE).all():
        return None
    k = stack.shape[1]
    before, after = _sub_permanents(stack), _sub_permanents(stack[:, ::-1])
    derivatives = np.zeros((k, k, len(stack)), np.complex128)
    for row in range(k):
        sets, members, smaller_sets = _sets_of_size(row + 1, k)
        np.add.at(derivatives[row], members, before[smaller_sets] * after[2**k - 1 - sets, None])
    return derivatives.transpose(2, 0, 1)


def in_blocks(
    method: Callable[[Complexes], Complexes | None],
    stack: Complexes,
    shape: tuple[int, ...],
    entries: int,
    on_progress: ProgressCallback,
) -> Complexes | None:
    """Returns `method(stack)`, which has this shape, from tables of about so many `entries`."""
    values = np.empty(shape, np.complex128)
    step = max(1, entries // 2 ** stack.shape[2])
    for first in range(0, len(stack), step):
        on_progress(first / len(stack))
        block = method(stack[first : first + step])
        if block is None:
            return None
        values[first : first + step] = block
    return values


def _sub_permanents(stack: Complexes) -> Complexes:
    """Returns f, (2^k, batch), indexed by each set's bit mask."""
    count, rows, columns = stack.shape
    entries = stack.transpose(1, 2, 0)  # (r, k, batch)
    table = np.empty((2**columns, count), np.complex128)
    table[0] = 1
    for row in range(rows):
        sets, members, smaller_sets = _sets_of_size(row + 1, columns)
        table[sets] = (entries[row, members] * table[smaller_sets]).sum(axis=1)
    return table


@functools.cache
def _sets_of_size(size: int, columns: int) -> tuple[Indices, Indices, Indices]:
    """Returns the sets of `size` columns.

    Returns:
        Their bit masks, (sets,); their members, (sets, size); and the bit mask of each set without
        each of its members, (sets, size).
    """
    members = np.array(list(itertools.combinations(range(columns), size)), np.intp)
    bits = 1 << members
    sets = bits.sum(axis=1)
    return sets, members, sets[:, None] - bits
