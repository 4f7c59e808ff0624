"""Takes the distribution of a few modes backwards, one source at a time.

In the symbols of _exact/low_rank.py, a column with t sources multiplies the state by
f_t = D^t L_t(-X / D), where X = A Q. All these maps commute. Q is its own transpose, so a cotangent
goes back by the same recurrence, with D and A transposed. The derivatives of f_t by D and by X are
t f_(t-1) and the sum of D^(t-1-k) f_k over k < t.

That holds whether the state is a density matrix, or has its values at the nodes of a quadrature.
"""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._base.progress import no_progress
from .._base.types import Complexes, Floats, ProgressCallback
from .._exact.low_rank import (
    Array,
    DistinguishableCounts,
    LowRankSources,
    add_sources,
    partial_products,
)
from .._exact.phase_space import weighted_nodes
from .._exact.reduced_state import BYTES_PER_ENTRY, ReducedState


class _SourceChain(ABC):
    """The backward pass over the columns. A subclass says how the maps act on its states."""

    _sources: LowRankSources
    _rows: Complexes
    _distinguishable: DistinguishableCounts

    @abstractmethod
    def _added(self, so_far: tuple[Array, int], column: int) -> tuple[Array, int]:
        """Returns a state and the number of its sources, after those of one more column."""

    @abstractmethod
    def _with_column(
        self, state: Array, amplitudes: Complexes, count: int, transposed: bool = False
    ) -> Array:
        """Multiplies the state by f_t or by its transpose, where t is the `count`."""

    @abstractmethod
    def _on_counts(self, matrix: Any, state: Array) -> Array:
        """Applies a real sparse matrix to the counts of distinguishable photons."""

    @abstractmethod
    def _times_q(self, amplitudes: Complexes, state: Array) -> Array:
        """Multiplies the state by Q."""

    @abstractmethod
    def _gradient_of_q(self, amplitudes: Complexes, cotangent: Array, state: Array) -> Complexes:
        """Returns (K,): the gradient of `_times_q` by its `amplitudes`."""

    @functools.cached_property
    def _columns(self) -> list[int]:
        """The columns that reach the modes. The others matter only to second order."""
        return [int(column) for column in np.flatnonzero(self._rows.any(axis=0))]

    @property
    def _stride(self) -> int:
        return math.isqrt(len(self._columns)) + 1

    def _pull_back(
        self, first: Array, cotangent: Array, on_progress: ProgressCallback
    ) -> Complexes:
        """Returns the gradient by the rows, given the `first` state and the last's `cotangent`."""
        gradient = np.zeros(self._rows.shape, np.complex128)
        for done, (column, before) in enumerate(self._states_backwards(first), 1):
            amplitudes, count = self._rows[:, column], int(self._sources.counts[column])
            state = np.zeros_like(cotangent)
            state[: len(before)] = before
            gradient[:, column] = self._gradient_of_column(amplitudes, count, cotangent, state)
            cotangent = self._with_column(cotangent, amplitudes, count, True)[: len(before)]
            on_progress(done / len(self._columns))
        return gradient

    def _states_backwards(self, first: Array) -> Iterator[tuple[int, Array]]:
        """Yields each column with the state before it, from the last to the first.

        Only every `_stride`-th state is kept, and those between are computed again.
        """
        columns, stride = self._columns, self._stride
        kept = [(first, 0)]
        for start in range(0, len(columns) - stride, stride):
            kept.append(functools.reduce(self._added, columns[start : start + stride], kept[-1]))
        while kept:
            states = [kept.pop()]
            part = columns[len(kept) * stride :][:stride]
            for column in part[:-1]:
                states.append(self._added(states[-1], column))
            for column in part[::-1]:
                yield column, states.pop()[0]

    def _gradient_of_column(
        self, amplitudes: Complexes, count: int, cotangent: Array, state: Array
    ) -> Complexes:
        """Returns (K,): the gradient of `_with_column` by its `amplitudes`."""
        counts = self._distinguishable
        d, a = counts.factors(amplitudes)
        diagonal = functools.partial(self._on_counts, d)

        def exchange(state: Array) -> Array:
            return self._on_counts(a, self._times_q(amplitudes, state))

        # These become f_(t-1), and the derivative by X, times the state.
        earlier = by_exchange = state
        for earlier in partial_products(state, count - 1, diagonal, exchange):
            by_exchange = diagonal(by_exchange) + earlier
        gradient = self._gradient_of_q(amplitudes, self._on_counts(a.T, cotangent), by_exchange)
        if not self._sources.distinguishable_rate:
            return gradient

        # D and A depend on the intensities through Y.
        slope_of_d, slope_of_a = counts.slopes(amplitudes)
        by_y = self._on_counts(count * slope_of_d, earlier)
        if slope_of_a:
            by_y += slope_of_a * self._times_q(amplitudes, by_exchange)
        for mode, y in enumerate(self._y_of_each_mode):
            gradient[mode] += (
                2 * amplitudes[mode] * _inner(cotangent, self._on_counts(y, by_y)).real
            )
        return gradient

    @functools.cached_property
    def _y_of_each_mode(self) -> list[Any]:
        return [self._distinguishable.y(unit) for unit in np.eye(len(self._rows))]


class DifferentiableState(ReducedState, _SourceChain):
    """A `ReducedState` that also gives the gradient of its distribution."""

    @property
    def memory(self) -> int:
        """The most bytes that `gradient` holds."""
        return (BYTES_PER_ENTRY + 16 * (2 * self._stride + 6)) * int(self._ends[-1])

    def gradient(self, cotangents: Floats, on_progress: ProgressCallback) -> Complexes:
        """Returns (K, c), the gradient by the rows, given the `cotangents` of `distribution`."""
        photons = int(self._sources.counts[self._columns].sum())
        of_state = np.zeros(self._size(photons), np.complex128)
        for level, blocks in enumerate(self._levels(of_state)):
            totals = self._totals(level, len(blocks))
            np.einsum("jss->sj", blocks)[:] = cotangents[tuple(totals.T)]
        return self._pull_back(np.ones(1, np.complex128), of_state, on_progress)

    def _gradient_of_q(self, amplitudes: Complexes, cotangent: Array, state: Array) -> Complexes:
        # The cotangent times Q times the state is minus the inner product of their commutators.
        of_levels, levels = self._levels(cotangent), self._levels(state)
        gradient = np.zeros(len(amplitudes), np.complex128)
        for level in range(len(levels)):
            commutator = self._commutator(amplitudes, levels, level)
            for mode, unit in enumerate(np.eye(len(amplitudes), dtype=np.complex128)):
                gradient[mode] -= 2 * _inner(self._commutator(unit, of_levels, level), commutator)
        return gradient


class DifferentiableQuadrature(_SourceChain):
    """Gives the gradient of `distribution_by_quadrature`, which has the same arguments.

    A state is (counts, nodes), at a block of the nodes.
    """

    def __init__(self, sources: LowRankSources, rows: Complexes, most_distinguishable: int) -> None:
        self._sources, self._rows = sources, rows
        self._distinguishable = DistinguishableCounts(sources, len(rows), most_distinguishable)
        self._x = np.zeros((len(rows), 0), np.complex128)  # the block's nodes

    def gradient(self, cotangents: Floats, on_progress: ProgressCallback) -> Complexes:
        """Returns (K, c), the gradient by the rows, given the probabilities' `cotangents`."""
        gradient = np.zeros(self._rows.shape, np.complex128)
        photons = int(self._sources.counts[self._columns].sum())
        blocks = weighted_nodes(photons, self._distinguishable, cotangents, on_progress)
        for x, first, of_last in blocks:
            self._x = x
            gradient += self._pull_back(first, of_last, no_progress)
        return gradient

    def _added(self, so_far: tuple[Array, int], column: int) -> tuple[Array, int]:
        (state, photons), count = so_far, int(self._sources.counts[column])
        return self._with_column(state, self._rows[:, column], count), photons + count

    def _with_column(
        self, state: Array, amplitudes: Complexes, count: int, transposed: bool = False
    ) -> Array:
        d, a = (
            each.T if transposed else each for each in self._distinguishable.factors(amplitudes)
        )
        q = self._times_q(amplitudes, np.ones(1))
        return add_sources(state, count, d.dot, lambda state: a @ (q * state))

    def _on_counts(self, matrix: Any, state: Array) -> Array:
        return np.asarray(matrix @ state)

    def _times_q(self, amplitudes: Complexes, state: Array) -> Array:
        return np.asarray(-(np.abs(np.einsum("a,ap->p", amplitudes, self._x)) ** 2) * state)

    def _gradient_of_q(self, amplitudes: Complexes, cotangent: Array, state: Array) -> Complexes:
        weighted = np.einsum("a,ap->p", amplitudes, self._x) * (cotangent * state).sum(axis=0)
        return np.asarray(-2 * np.einsum("ap,p->a", self._x.conj(), weighted))


def _inner(left: Array, right: Array) -> complex:
    """Returns `numpy.vdot`, but without BLAS, whose sum would depend on its threads."""
    return complex(np.einsum("i,i", left.conj().ravel(), right.ravel()))
