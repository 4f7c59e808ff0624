"""Prepares the sweep of one block of a matrix, along its rows or its columns, whichever is cheaper.

The block is square for a permanent, and has one more column than rows for minors.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base.types import Complexes, Indices, Ints
from . import sweep_cost
from .balance import balance_for_sweep, has_no_negative_entry
from .repeats import label_rows
from .scaled import Exponents
from .sweep import RankedMatrix, Sweeps, Wanted
from .sweep_order import rank_rows


class _Distinct(NamedTuple):
    """The distinct rows of a matrix.

    Attributes:
        first: for each distinct row, the index at which it first occurs.
        labels: for each row of the matrix, which distinct row it equals.
        repeats: how often each distinct row occurs.
    """

    first: Indices
    labels: Indices
    repeats: Indices

    @classmethod
    def rows_of(cls, matrix: Complexes) -> _Distinct:
        labels = label_rows(matrix[None])[0]
        return cls(*np.unique(labels, return_inverse=True, return_counts=True))


class BlockSweep(NamedTuple):
    """The sweep of a block in one direction, with its cost.

    Attributes:
        matrix: the block's distinct rows and columns, transposed if the sweep is along the columns.
        rows, columns: how the rows and the columns of `matrix` repeat.
        ranks: the order in which the rows of `matrix` are taken.
    """

    matrix: Complexes
    rows: _Distinct
    columns: _Distinct
    ranks: Ints
    cost: sweep_cost.SweepCost

    @classmethod
    def cheapest(cls, block: Complexes) -> BlockSweep:
        """Returns the direction of least work, but prefers one that fits in memory."""
        directions = _both_directions(block)
        return min(
            directions, key=lambda sweep: (not sweep_cost.fits(sweep.cost.bytes), sweep.cost.work)
        )

    def balanced(self) -> tuple[Sweeps, Exponents]:
        """Returns the balanced sweeps, and binary exponents (1, width) that undo the scaling."""
        entries, row_powers, column_powers = balance_for_sweep(
            self.matrix, self.rows.repeats, self.columns.repeats
        )
        exponents = row_powers @ self.rows.repeats + column_powers @ self.columns.repeats
        rows, columns = (side.labels.astype(np.int32)[None] for side in (self.rows, self.columns))
        wanted = Wanted.PERMANENT
        if columns.size > rows.size:
            wanted = Wanted.MINORS
            exponents = exponents - column_powers[columns]
        elif rows.size > columns.size:  # each minor of a transposed block is a sweep of its own
            exponents = exponents - row_powers[rows]
            rows = np.array([np.delete(rows, l) for l in range(rows.size)])
            columns = columns.repeat(len(rows), axis=0)
        sweeps = Sweeps(RankedMatrix(entries, self.ranks), rows, columns, wanted)
        return sweeps, np.atleast_2d(exponents)


def _both_directions(block: Complexes) -> Iterator[BlockSweep]:
    """Yields the sweeps along the rows and along the columns."""
    rows, columns = _Distinct.rows_of(block), _Distinct.rows_of(block.T)
    distinct = block[rows.first[:, None], columns.first]
    may_cancel = not has_no_negative_entry(distinct)
    for matrix, steps, others in (distinct, rows, columns), (distinct.T, columns, rows):
        used = matrix != 0
        ranks = rank_rows(used, others.repeats, may_cancel)
        extra_columns = len(others.labels) - len(steps.labels)
        cost = sweep_cost.cost_of_matrix(
            used, ranks, steps.repeats, others.repeats, extra_columns > 0
        )
        if extra_columns < 0:
            cost = cost._replace(work=cost.work * len(steps.labels))
        yield BlockSweep(matrix, steps, others, ranks, cost)
