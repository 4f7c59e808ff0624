"""Numbers all occupation lists, and adds one photon at a time to a state over them."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.types import Complexes, Floats, Indices, Ints

ROUNDING = 2e-16  # of one step, beside the size of its terms

# Takes a law, an estimate of each entry's rounding error, and a function that bounds those errors
# by the sizes of the terms, at the cost of a second sum. It returns the law to use.
Review = Callable[[Floats, Floats, Callable[[], Floats]], Floats]


class Basis:
    """The occupations of `modes` modes with up to `photons` photons, fewest photons first.

    With the running totals T_j = s_0 + ... + s_j, a list has the number sum_j C(T_j + j, j + 1).
    """

    def __init__(self, modes: int, photons: int) -> None:
        self._modes = modes
        self._photons = photons
        self._choose = np.ones((modes + 1, photons + 1), np.intp)  # [j, T] = C(T + j, j)
        for j in range(1, modes + 1):
            self._choose[j] = np.cumsum(self._choose[j - 1])
        self._rank = self._choose[1:] - self._choose[:-1]  # [j, T] = C(T + j, j + 1)
        self._totals = np.zeros((modes + 1, self.size(photons)), np.int16)  # row j + 1 is T_j
        rest = np.arange(self.size(photons))
        for j in reversed(range(modes)):
            totals = np.searchsorted(self._rank[j], rest, side="right") - 1
            self._totals[j + 1] = totals
            rest -= self._rank[j][totals]
        self.occupations = np.diff(self._totals, axis=0)  # (modes, size)

    def size(self, photons: int) -> int:
        """Returns how many lists have at most this many photons."""
        return math.comb(photons + self._modes, photons)

    def numbers(self, occupations: NDArray[Any]) -> Indices:
        """The number of each column of `occupations`."""
        ranks = np.take_along_axis(self._rank, np.cumsum(occupations, axis=0), axis=1)
        numbers: Indices = ranks.sum(axis=0)
        return numbers

    @functools.cached_property
    def _raised(self) -> Indices:
        """[i, number]: the number of that list with one more photon in mode i."""
        size = self.size(self._photons - 1)
        steps = np.take_along_axis(self._choose[:-1], self._totals[1:, :size], axis=1)
        return np.arange(size) + np.cumsum(steps[::-1], axis=0)[::-1]

    def add_classical(self, law: Floats, photons: int, chances: Floats, lost: float) -> Floats:
        """Adds a distinguishable photon to a law over lists with up to `photons` photons."""
        result = np.zeros(self.size(photons + 1))
        result[: len(law)] = lost * law
        for raised, chance in zip(self._raised, chances, strict=True):
            result[raised[: len(law)]] += chance * law
        return result

    def add_raised(self, parts: Iterable[Complexes], photons: int) -> Complexes:
        """Returns the sum of the `parts`, each with one photon more in its own mode.

        They are arrays over the lists of up to `photons` photons: one for each mode, and a last
        that gets no photon.
        """
        result = np.zeros(self.size(photons + 1), np.complex128)
        for mode, part in enumerate(parts):
            places = self._raised[mode, : len(part)] if mode < self._modes else slice(len(part))
            result[places] += part
        return result

    def with_last_mode(self, photons: int) -> NDArray[np.int16]:
        """(modes + 1, size): the lists of exactly `photons`, with one more mode for the rest."""
        size = self.size(photons)
        return np.vstack([self.occupations[:, :size], photons - self._totals[-1, :size]])

    def interfere(self, isometry: Complexes, counts: Ints, review: Review | None = None) -> Floats:
        """The law of identical photons over `with_last_mode`, from counts[j] in each column j."""
        state = self._amplitudes(isometry, counts)
        law: Floats = state.real**2 + state.imag**2
        if review is None:
            return law

        def errors(sizes: Floats | float) -> Floats:
            """Those of the law, if the terms of its amplitudes add up to these `sizes`."""
            of_amplitudes = ROUNDING * math.sqrt(counts.sum()) * np.minimum(sizes, 1)
            return np.asarray(of_amplitudes * (2 * np.sqrt(law) + of_amplitudes))

        # The state has the norm 1 at every step, and the moduli give a sum that cannot cancel.
        moduli = np.abs(isometry) + 0j
        return review(law, errors(1.0), lambda: errors(self._amplitudes(moduli, counts).real))

    def _amplitudes(self, isometry: Complexes, counts: Ints) -> Complexes:
        # Columns take turns, in proportion. One after another, they would amplify rounding errors
        # by up to the square root of a multinomial coefficient.
        turns = sorted(
            ((i + 0.5) / t, j, i) for j, t in enumerate(counts.tolist()) for i in range(t)
        )
        roots = np.sqrt(np.arange(1, len(turns) + 1))
        state = np.ones(1, np.complex128)
        for photons, (_, column, before) in enumerate(turns):
            amplitudes = isometry[:, column] / roots[before]
            old = state
            size = len(old)
            state = np.zeros(self.size(photons + 1), np.complex128)
            state[:size] = amplitudes[-1] * roots[photons - self._totals[-1, :size]] * old
            for i, raised in enumerate(self._raised):
                state[raised[:size]] += amplitudes[i] * roots[self.occupations[i, :size]] * old
        return state
