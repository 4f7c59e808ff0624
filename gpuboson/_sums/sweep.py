"""The sweep: dynamic programming for a matrix with many zeros, or with few distinct columns.

Give each distinct column j, which occurs t_j times, a variable x_j. Then

    Per = prod_j t_j! * the coefficient of prod_j x_j^t_j in prod over rows i of (sum_j a_ij x_j).

The sweep multiplies by one row at each *step*. A monomial of the product so far is a *state*: a
count for each column. All the states together, with their coefficients, are a *layer*. A column is
*open* from its first nonzero row to its last. After that, only the states in which it is *full*,
with the count t_j, can matter, so the others are dropped. A layer thus has at most prod (t_j + 1)
states, where the product is over the open columns alone.

A minor lacks one copy of a column j, and so is the coefficient with t_j - 1 in place of t_j. Where
j closes, the states that lack one copy of it are combined with the layer of a second traversal,
which runs backward from the last row.

Nothing is subtracted but what the permanent itself subtracts. So a matrix with no negative entry
keeps its digits, small integers give exact integers, and a permanent that zeros force to 0 is 0.

sweep_order.py orders the rows, and sweep_cost.py counts the states. kernels/cpu/sweep.cpp is the
C++ version of `by_sweep`.
"""

from __future__ import annotations

import enum
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._base import kernel_constants
from .._base.progress import progress_between
from .._base.types import Complexes, Indices, Ints, ProgressCallback
from .scaled import Exponents, ScaledValues
from .sweep_cost import fits, out_of_memory
from .sweep_order import used_ends

_GOLDEN = kernel_constants.GOLDEN_RATIO_STEP
_PRODUCT_BYTES = 64  # of NumPy's working arrays, for each product of a state and an entry


class Wanted(enum.IntEnum):
    """What a sweep gives."""

    PERMANENT = kernel_constants.SWEEP_PERMANENT
    MINORS = kernel_constants.SWEEP_MINORS
    # What a draw needs: the minors up to a common factor, with those of equal columns added up at
    # the first of them. Only the rows that are linked to the last column are swept. The minor that
    # lacks that column must not be 0.
    RATIOS = kernel_constants.SWEEP_RATIOS


@dataclass(frozen=True, eq=False)
class RankedMatrix:
    """A matrix with the order in which to take its rows.

    Attributes:
        entries: (m, c).
        ranks: (m,). Rows are taken by ascending rank. Those of equal rank are interleaved.
    """

    entries: Complexes
    ranks: Ints

    @functools.cached_property
    def sparse(self) -> tuple[NDArray[np.int64], Ints, Complexes]:
        """The matrix in CSR form: where each row starts, and the nonzeros' columns and values."""
        rows, columns = np.nonzero(self.entries)
        starts = np.searchsorted(rows, np.arange(len(self.entries) + 1)).astype(np.int64)
        return starts, columns.astype(np.int32), self.entries[rows, columns]


class Sweeps(NamedTuple):
    """Some sweeps for an engine to do, each of its own choice of rows and columns.

    Attributes:
        rows: (count, r), indices into `matrix`, with r > 0. Rows and columns may repeat.
        columns: (count, r) for permanents, and otherwise (count, r + 1).
    """

    matrix: RankedMatrix
    rows: Ints
    columns: Ints
    wanted: Wanted

    @property
    def width(self) -> int:
        """How many numbers an engine returns for each sweep."""
        return 1 if self.wanted is Wanted.PERMANENT else int(self.columns.shape[1])


def by_sweep(sweeps: Sweeps, on_progress: ProgressCallback) -> ScaledValues:
    """Returns the permanents or the minors, (count, width), with one exponent for each sweep."""
    count = len(sweeps.rows)
    values = np.zeros((count, sweeps.width), np.complex128)
    exponents = np.empty((count, 1), np.int64)
    for index, (rows, columns) in enumerate(zip(sweeps.rows, sweeps.columns, strict=True)):
        sweep_progress = progress_between(on_progress, index / count, (index + 1) / count)
        distinct, firsts, column_of, repeats = np.unique(
            columns, return_index=True, return_inverse=True, return_counts=True
        )
        steps = sweeps.matrix.entries[np.ix_(rows_in_order(rows, sweeps.matrix.ranks), distinct)]
        if sweeps.wanted is Wanted.PERMANENT:
            permanent = _Route(steps, repeats).permanent(sweep_progress)
            values[index], exponents[index] = permanent
            continue
        linked = np.arange(len(distinct))
        if sweeps.wanted is Wanted.RATIOS:
            steps, linked = _linked_to(steps, column_of[-1])
        minors = np.zeros(len(distinct), np.complex128)
        minors[linked], exponents[index] = _Route(steps, repeats[linked]).minors(sweep_progress)
        if sweeps.wanted is Wanted.RATIOS:
            values[index, firsts] = minors * repeats
        else:
            values[index] = minors[column_of]
    return ScaledValues(values, exponents)


def rows_in_order(rows: Ints, ranks: Ints) -> Ints:
    """Sorts rows by rank, and spreads those of equal rank evenly by the golden ratio.

    Any consecutive rows of one rank are then a fair sample of them all. With equal rows together,
    200 photons on a beam splitter would lose every digit.
    """
    rows = rows[np.lexsort((rows, ranks[rows]))]
    spread = np.arange(len(rows), dtype=np.int64) * _GOLDEN % 2**32
    return rows[np.lexsort((spread, ranks[rows]))]


def _linked_to(steps: Complexes, column: int) -> tuple[Complexes, Indices]:
    """Returns the consecutive steps that overlapping open columns link to `column`.

    The result is those steps, restricted to their own columns, and the indices of those columns.
    """
    first, last = used_ends(steps.T != 0)
    cuts = np.arange(len(steps) + 1)  # cut i lies before step i
    clear = cuts[~((first < cuts[:, None]) & (last >= cuts[:, None])).any(axis=1)]
    start, stop = clear[clear <= first[column]][-1], clear[clear > first[column]][0]
    linked = np.flatnonzero((first >= start) & (first < stop))
    return steps[start:stop, linked], linked


class _Layer(NamedTuple):
    """The states, each as a number whose digits are its counts, and their values / 2^exponent."""

    states: NDArray[Any]
    values: Complexes
    exponent: int


class _Route:
    """One sweep of the rows `steps`, (r, k), whose k distinct columns have these `repeats`."""

    def __init__(self, steps: Complexes, repeats: Indices) -> None:
        self._steps = steps
        self._repeats = repeats
        self._first, self._last = used_ends(steps.T != 0)
        self._radix = int(repeats.max()) + 1
        self._places = self._place_values()

    def _place_values(self) -> NDArray[Any]:
        """Gives each column a digit of the states. The digit of a closed column is used again."""
        digits = [0] * len(self._repeats)
        busy_until: list[int] = []
        for column in np.argsort(self._first).tolist():
            free = [digit for digit, last in enumerate(busy_until) if last < self._first[column]]
            if not free:
                busy_until.append(0)
            digits[column] = free[0] if free else len(busy_until) - 1
            busy_until[digits[column]] = self._last[column]
        dtype = np.int64 if self._radix ** len(busy_until) < 2**63 else object
        return np.array([self._radix**digit for digit in digits], dtype)

    def permanent(self, on_progress: ProgressCallback) -> tuple[complex, int]:
        """Returns the permanent as a mantissa and an exponent."""
        for step, _, layer in self._traverse(backward=False):
            on_progress((step + 1) / len(self._steps))
            product = layer
        factor, exponent = self._factorials()
        return factor * product.values.sum(), exponent + product.exponent

    def minors(self, on_progress: ProgressCallback) -> tuple[Complexes, Exponents]:
        """Returns the minor that lacks a copy of each column, with one exponent for all."""
        count = len(self._steps)
        later = {count - 1: self._empty_product()}  # by step, the product of the rows after it
        if self._last.min() < count - 1:
            for step, _, layer in self._traverse(backward=True):
                on_progress((count - step) / count / 2)
                if step - 1 in self._last:
                    later[step - 1] = layer

        minors = np.zeros(len(self._repeats), np.complex128)
        exponents = np.zeros(len(self._repeats), np.int64)
        for step, layer, _ in self._traverse(backward=False):
            on_progress((count + step) / count / 2)
            for column in np.flatnonzero(self._last == step):
                open_columns = np.flatnonzero((self._first <= step) & (self._last >= step))
                counts = self._repeats[open_columns] - (open_columns == column)
                minors[column] = self._meet(layer, later[step], open_columns, counts)
                exponents[column] = layer.exponent + later[step].exponent

        factor, exponent = self._factorials()
        minors *= factor / self._repeats
        return ScaledValues(minors, exponents + exponent).with_common_exponent()

    def _empty_product(self) -> _Layer:
        return _Layer(np.zeros(1, self._places.dtype), np.ones(1, np.complex128), 0)

    def _traverse(self, backward: bool) -> Iterator[tuple[int, _Layer, _Layer]]:
        """Yields each step, with its layer before and after the columns that end there close."""
        closing_steps = self._first if backward else self._last
        layer = self._empty_product()
        for step in range(len(self._steps))[:: -1 if backward else 1]:
            product = self._multiply(layer, self._steps[step])
            layer = self._close(product, np.flatnonzero(closing_steps == step))
            yield step, product, layer

    def _counts(self, states: NDArray[Any], columns: Indices) -> NDArray[Any]:
        counts: NDArray[Any] = states[:, None] // self._places[columns] % self._radix
        return counts

    def _multiply(self, layer: _Layer, row: Complexes) -> _Layer:
        """Returns the layer times sum_j row[j] x_j, without the states that overfill a column."""
        columns = np.flatnonzero(row)
        if not fits(_PRODUCT_BYTES * len(layer.states) * len(columns)):
            raise out_of_memory()
        has_room = self._counts(layer.states, columns) < self._repeats[columns]
        reached = (layer.states[:, None] + self._places[columns])[has_room]
        terms = (layer.values[:, None] * row[columns])[has_room]
        states, places = np.unique(reached, return_inverse=True)
        values = np.zeros(len(states), np.complex128)
        np.add.at(values, places, terms)
        return _Layer(states, values, layer.exponent)

    def _close(self, layer: _Layer, columns: Indices) -> _Layer:
        """Keeps the states in which these columns are full, clears their digits, and rescales."""
        full = (self._counts(layer.states, columns) == self._repeats[columns]).all(axis=1)
        states = layer.states[full] - self._places[columns] @ self._repeats[columns]
        values = layer.values[full]
        shift = max(math.frexp(np.abs(values).max(initial=0))[1], -1000)
        return _Layer(states, values * 2.0**-shift, layer.exponent + shift)

    def _meet(self, near: _Layer, far: _Layer, columns: Indices, counts: Indices) -> complex:
        """Returns the coefficient of the state with these `counts` in the product of two layers."""
        lacking = counts - self._counts(near.states, columns)
        possible = np.flatnonzero((lacking >= 0).all(axis=1))
        partners = lacking[possible] @ self._places[columns]
        _, in_near, in_far = np.intersect1d(partners, far.states, return_indices=True)
        return complex(near.values[possible[in_near]] @ far.values[in_far])

    def _factorials(self) -> tuple[float, int]:
        """Returns prod_j t_j! as a mantissa and an exponent."""
        product = math.prod(map(math.factorial, self._repeats.tolist()))
        return product / 2 ** product.bit_length(), product.bit_length()
