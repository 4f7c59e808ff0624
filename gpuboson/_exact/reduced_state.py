"""The density matrix of a few output modes, built one source at a time in their Fock basis.

In that basis, the product with Q_j of low_rank.py is the map rho -> -[B, [B^H, rho]], where B^H
creates a photon with the amplitudes v_j. Every partial product is the state that the sources so far
would give, so its entries stay small. Rounding errors grow only where bunched inputs bring a mode
several photons on average.

The matrix has a block for each *level*, which is a number of common photons, and within it for each
count of the distinguishable ones. A level is an array (counts, states, states).
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._base.types import Complexes, Floats, Indices
from .._sums.fock import indices_of, layer_size, list_occupations
from .low_rank import (
    DistinguishableCounts,
    LowRankSources,
    add_sources,
)

# The measured work for one source: of each entry, of each level, and of its D and A.
_ENTRY_WORK, _LEVEL_WORK, _SOURCE_WORK = 130, 3e5, 2e6
BYTES_PER_ENTRY = 96  # the peak, with bunched inputs


def level_shapes(modes: int, limits: Sequence[int]) -> list[tuple[int, int]]:
    """Returns each level's numbers of counts and of states. `limits` is as in `ReducedState`."""
    return [
        (layer_size(modes + 1, most), layer_size(modes, level)) for level, most in enumerate(limits)
    ]


def state_work(modes: int, limits: Sequence[int], photons: int) -> float:
    """Returns the work of `ReducedState.distribution` for this many sources."""
    return _SOURCE_WORK * photons + sum(
        (_ENTRY_WORK * float(counts) * float(states) ** 2 + _LEVEL_WORK) * (photons + 1 - level)
        for level, (counts, states) in enumerate(level_shapes(modes, limits))
    )


class _Ladder:
    """B^H from one level to the next, and B back, on each of several matrices of that level."""

    def __init__(self, occupations: Sequence[Indices], level: int, copies: int) -> None:
        from scipy import sparse

        states = occupations[level]
        modes = states.shape[1]
        raised = states[:, None] + np.eye(modes, dtype=int)
        targets = indices_of(raised.reshape(-1, modes).T)
        self._roots, self._copies = np.sqrt(states + 1.0), copies
        self._sizes = len(states), layer_size(modes, level + 1)
        columns = (targets + self._sizes[1] * np.arange(copies)[:, None]).ravel()
        self._lowering = sparse.csr_matrix(
            (np.ones(len(columns), np.complex128), columns, np.arange(0, len(columns) + 1, modes)),
            (copies * self._sizes[0], copies * self._sizes[1]),
        )
        self._raising = self._lowering.T

    def up(self, amplitudes: Complexes, matrices: Complexes) -> Complexes:
        return self._apply(self._raising, amplitudes, matrices)

    def down(self, amplitudes: Complexes, matrices: Complexes) -> Complexes:
        return self._apply(self._lowering, amplitudes.conj(), matrices)

    def _apply(self, operator: Any, amplitudes: Complexes, matrices: Complexes) -> Complexes:
        operator.data.reshape(self._copies, *self._roots.shape)[:] = self._roots * amplitudes
        width = matrices.shape[2]
        product: Complexes = operator @ matrices.reshape(-1, width)
        return product.reshape(self._copies, -1, width)


def _adjoints(matrices: Complexes) -> Complexes:
    adjoints: Complexes = np.conjugate(matrices.swapaxes(1, 2), order="C")
    return adjoints


class ReducedState:
    """Computes the distribution of the photons that arrive in K modes.

    Args:
        sources: the device.
        rows: (K, c), the amplitudes of those modes.
        limits: the most distinguishable photons that are kept at each level, which must not
            increase. Higher levels are dropped.
    """

    def __init__(self, sources: LowRankSources, rows: Complexes, limits: Sequence[int]) -> None:
        self._sources, self._rows, self._limits = sources, rows, limits
        self._shapes = level_shapes(len(rows), limits)
        self._ends = np.cumsum([counts * states**2 for counts, states in self._shapes]).tolist()
        self._distinguishable = DistinguishableCounts(sources, len(rows), limits[0])
        # With one more mode in front, a single layer lists the states of all the levels in turn.
        listed = list_occupations(len(rows) + 1, len(limits) - 1, np.intp)[:, 1:]
        self._occupations = np.split(listed, np.cumsum([states for _, states in self._shapes]))
        self._ladder = functools.cache(functools.partial(_Ladder, self._occupations))

    def distribution(self, columns: Iterable[int], length: int) -> Floats:
        """Adds the `columns` in this order. Each mode gets an axis of this `length`."""
        state, _ = functools.reduce(self._added, columns, (np.ones(1, np.complex128), 0))
        modes = len(self._rows)
        probabilities = np.zeros((length,) * modes)
        for level, blocks in enumerate(self._levels(state)):
            totals = self._totals(level, len(blocks))
            np.add.at(probabilities, tuple(totals.T), blocks.diagonal(0, 1, 2).real.T)
        return probabilities

    def _added(self, so_far: tuple[Complexes, int], column: int) -> tuple[Complexes, int]:
        """Returns a state and the number of its sources, after those of one more column."""
        (state, photons), count = so_far, int(self._sources.counts[column])
        if (size := self._size(photons + count)) > len(state):
            state = np.pad(state, (0, size - len(state)))
        return self._with_column(state, self._rows[:, column], count), photons + count

    def _size(self, photons: int) -> int:
        """Returns the entries of a flat state of this many sources."""
        return int(self._ends[min(photons, len(self._ends) - 1)])

    def _totals(self, level: int, counts: int) -> Indices:
        """Returns (counts, states, K): the photons of both kinds, on a level's diagonal."""
        totals: Indices = self._distinguishable.counts[:counts, None] + self._occupations[level]
        return totals

    def _levels(self, state: Complexes) -> list[Complexes]:
        """Returns views of the levels that a flat `state` holds."""
        return [
            state[end - counts * states**2 : end].reshape(counts, states, states)
            for end, (counts, states) in zip(self._ends, self._shapes, strict=True)
            if end <= len(state)
        ]

    def _with_column(
        self, state: Complexes, amplitudes: Complexes, count: int, transposed: bool = False
    ) -> Complexes:
        sources = self._sources
        if not sources.distinguishable_rate:
            scaled = amplitudes * math.sqrt(sources.brightness)
            return add_sources(state, count, lambda x: x, lambda x: self._times_q(scaled, x))
        d, a = self._distinguishable.factors(amplitudes)
        if transposed:
            d, a = d.T, a.T

        def exchange(state: Complexes) -> Complexes:
            if sources.p_pair:
                return self._on_counts(a, self._times_q(amplitudes, state))
            common = sources.brightness * sources.common_fraction
            return self._times_q(amplitudes * math.sqrt(common), state)

        return add_sources(state, count, functools.partial(self._on_counts, d), exchange)

    def _on_counts(self, matrix: Any, state: Complexes) -> Complexes:
        """Applies a real sparse matrix to the counts of distinguishable photons."""
        result = np.empty_like(state)
        for blocks, target in zip(self._levels(state), self._levels(result), strict=True):
            size = len(blocks)
            if size < matrix.shape[0]:
                matrix = matrix[:size, :size]
            parts = blocks.reshape(size, -1).view(np.float64)
            target.reshape(size, -1).view(np.float64)[:] = matrix @ parts
        return result

    def _times_q(self, amplitudes: Complexes, state: Complexes) -> Complexes:
        """Returns -[B, X], where X = [B^H, rho].

        That is the Hermitian part of B^H X^H - B X, which needs products only from the left.
        """
        result = np.empty_like(state)
        levels, halved = self._levels(state), amplitudes / 2
        from_below: Complexes | float = 0.0
        for level, (blocks, target) in enumerate(zip(levels, self._levels(result), strict=True)):
            x = self._commutator(amplitudes, levels, level)
            half = self._ladder(level, len(blocks)).down(-halved, x)
            half += from_below
            np.add(half, _adjoints(half), out=target)
            if level + 1 < len(levels):
                shared = len(levels[level + 1])
                from_below = self._ladder(level, shared).up(halved, _adjoints(x[:shared]))
        return result

    def _commutator(self, amplitudes: Complexes, levels: list[Complexes], level: int) -> Complexes:
        """Returns the part of [B^H, rho] that goes from this `level` to the next."""
        x: Complexes = self._ladder(level, len(levels[level])).up(amplitudes, levels[level])
        if level + 1 < len(levels):
            above = levels[level + 1]
            x[: len(above)] -= _adjoints(self._ladder(level, len(above)).down(amplitudes, above))
        return x
