"""Orders the rows of a matrix so that a sweep keeps few columns open, however they are numbered.

A column is *open* from its first nonzero row to its last. The order is given as a *rank* for each
row: rows are taken by ascending rank, and those of equal rank are interleaved.

Throughout, `used` (m, c) marks the entries that are not 0, and `repeats` (c,) has the number of
times t_j that each column occurs.
"""

from __future__ import annotations

import numpy as np

from .._base.types import Complexes, Floats, Indices, Ints, Mask
from .repeats import LOG_FACTORIALS

# In a circuit, an entry below this share of its column's norm counts as a zero with rounding error.
NEGLIGIBLE = 1e-15

# Rows that are taken along a band are not interleaved. Where columns repeat, the product of the
# forward and the backward layer may then cancel by a factor of up to sqrt(prod C(t_j, t_j / 2))
# over the open columns. This is the largest factor that is allowed.
_MOST_CANCELLATION = 2.0**20


def used_entries(matrix: Complexes) -> Mask:
    """Returns which entries of a circuit's matrix are more than negligible."""
    squares = matrix.real**2 + matrix.imag**2
    used: Mask = squares > NEGLIGIBLE**2 * squares.sum(axis=0)
    return used


def has_full_row(matrix: Complexes) -> bool:
    """Whether a row has no zeros. All columns are open at such a row, so other zeros cannot help.

    For speed it tests one row, so False proves nothing. No column may have a norm above 1. For a
    stack (B, m, c), it says whether every matrix has such a row.
    """
    brightest = np.abs(matrix[..., 0]).argmax(axis=-1)
    row = matrix[brightest] if matrix.ndim == 2 else matrix[np.arange(len(matrix)), brightest]
    return bool(np.abs(row).min() > NEGLIGIBLE)


def rank_rows(used: Mask, repeats: Indices | Ints, may_cancel: bool = True) -> Ints:
    """Returns the rank of each row, (m,). The ranks count from 0, with none left out.

    `may_cancel` is False for a matrix with no negative or complex entry, which any order suits.
    """
    ranks = _ranks_along(used, order_columns(used, repeats))
    if may_cancel and repeats.max(initial=0) > 1:
        ranks = _interleave_where_needed(used, repeats, ranks)
    return ranks


def order_columns(used: Mask, repeats: Indices | Ints) -> Indices:
    """Returns the columns in the order in which they should open.

    Large jobs build their loss modes in this order, so their shots depend on it. A better order
    for the sweep must leave this one in place for them.
    """
    as_given = np.arange(used.shape[1])
    rows = used[used.any(axis=1)]
    first, last = used_ends(rows)
    if (np.count_nonzero(rows, axis=1) == last - first + 1).all():  # a band, with no gaps
        return as_given
    _, distinct = np.unique(np.packbits(rows, axis=1), axis=0, return_index=True)
    rows = rows[distinct]
    weights = np.log1p(repeats)
    # The first search starts at the sparsest row. That may be in the middle of a band, but the
    # search then finishes at one end of the band, where the second search starts.
    outward, reached_at = _greedy_order(rows, weights, -np.count_nonzero(rows, axis=1))
    inward, _ = _greedy_order(rows, weights, reached_at)
    return min(as_given, inward, outward, key=lambda order: _log_states(rows, weights, order))


def column_spans(used: Mask, ranks: Ints) -> tuple[Ints, Ints]:
    """Returns the first and the last rank of each column's rows. An empty column gets 0 and 0."""
    order = np.argsort(ranks, kind="stable")
    first, last = used_ends(used[order].T)
    return ranks[order[first]], ranks[order[last]]


def over_open_columns(values: Floats, first: Ints, last: Ints, count: int) -> Floats:
    """Adds up `values`, (c, ...), over the columns that are open at each of `count` ranks."""
    changes = np.zeros((count + 1, *values.shape[1:]))
    np.add.at(changes, first, values)
    np.subtract.at(changes, last + 1, values)
    sums: Floats = np.maximum(changes.cumsum(axis=0)[:-1], 0)
    return sums


def independent_segments(first: Ints, last: Ints, count: int) -> Indices:
    """Cuts the `count` ranks into segments that share no column, and returns each rank's segment.

    `first` and `last` have the first and the last rank of each column.
    """
    linked_to_next = over_open_columns(np.ones(len(first)), first, last - 1, count) > 0.5
    return np.concatenate([[0], np.cumsum(~linked_to_next[:-1])])


def used_ends(used: Mask) -> tuple[Indices, Indices]:
    """Returns the first and the last used column of each row. An empty row gets 0 and 0."""
    last = used.shape[1] - 1 - used[:, ::-1].argmax(axis=1)
    return used.argmax(axis=1), np.where(used.any(axis=1), last, 0)


def _ranks_along(used: Mask, order: Indices) -> Ints:
    """Returns the ranks of the rows, if the columns open in this `order`.

    A row is taken once all its columns are open. Among those that are ready together, the rows with
    the earliest column go first.
    """
    first, last = used_ends(used[:, order])
    return np.unique(last * len(order) + first, return_inverse=True)[1].astype(np.int32)


def _log_states(used: Mask, weights: Floats, order: Indices) -> float:
    """Returns the log of a bound on the states of all layers, to compare orders by.

    It is rounded, so that all machines break a tie alike.
    """
    ranks = _ranks_along(used, order)
    logs = over_open_columns(weights, *column_spans(used, ranks), int(ranks.max()) + 1)
    return round(float(np.logaddexp.reduce(logs[ranks])), 6)


def _greedy_order(used: Mask, weights: Floats, preference: Indices) -> tuple[Indices, Indices]:
    """Opens columns greedily: always those of the neighbouring row that adds the fewest states.

    Where no row has an open column, it starts again at the row of highest `preference`.

    Returns:
        The columns in order, and for each row the iteration in which its last column opened.
    """
    by_column = np.ascontiguousarray(used.T)
    integer_weights = np.rint(100 * weights)  # so that they are subtracted exactly
    totals = integer_weights @ by_column
    unopened = totals.copy()
    is_open = np.zeros(len(weights), bool)
    reached_at = np.zeros(len(used), np.intp)
    order: list[int] = []
    while (waiting := unopened > 0).any():
        reached_at += waiting
        neighbours = np.flatnonzero(waiting & (unopened < totals))
        if len(neighbours):
            neighbours = neighbours[unopened[neighbours] == unopened[neighbours].min()]
            row = neighbours[totals[neighbours].argmax()]
        else:
            row = np.flatnonzero(waiting)[preference[waiting].argmax()]
        new = np.flatnonzero(used[row] & ~is_open)
        # Of these, the columns with the fewest rows still to come can close soonest.
        new = new[np.argsort(np.count_nonzero(by_column[new] & waiting, axis=1), kind="stable")]
        is_open[new] = True
        unopened -= integer_weights[new] @ by_column[new]
        order += new.tolist()
    return np.array(order + np.flatnonzero(~is_open).tolist(), np.intp), reached_at


def _interleave_where_needed(used: Mask, repeats: Indices | Ints, ranks: Ints) -> Ints:
    """Gives one rank to each independent segment of rows that could lose too many digits."""
    count = int(ranks.max()) + 1
    first, last = column_spans(used, ranks)
    halves = repeats // 2
    log_binomials = (
        LOG_FACTORIALS[repeats] - LOG_FACTORIALS[halves] - LOG_FACTORIALS[repeats - halves]
    )
    cancels = over_open_columns(log_binomials / 2, first, last, count) > np.log(_MOST_CANCELLATION)
    segments = independent_segments(first, last, count)
    merged = np.isin(segments, segments[cancels])
    joins_previous = merged[1:] & (segments[1:] == segments[:-1])
    new_ranks: Ints = np.concatenate([[0], np.cumsum(~joins_previous)]).astype(np.int32)
    return new_ranks[ranks]
