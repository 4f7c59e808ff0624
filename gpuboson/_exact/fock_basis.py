"""Indexes all Fock states of up to n photons, and adds one photon at a time to arrays over them."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.types import Complexes, Floats, Indices, Ints

ROUNDING = 2e-16  # the rounding error of one step, relative to the size of its terms

# A function that may remove rounding noise from a distribution. Its arguments are the
# probabilities, a quick estimate of their rounding errors, and a function that bounds those errors
# by the sizes of the terms, at the cost of a second sum. It returns the probabilities to use.
RoundingFilter = Callable[[Floats, Floats, Callable[[], Floats]], Floats]


class FockBasis:
    """The Fock states of `modes` modes with up to `photons` photons, fewest photons first.

    With the running totals T_j = s_0 + ... + s_j, the state with occupations s has the index
    sum_j C(T_j + j, j + 1), as in the combinatorial number system. So an array over the states of
    up to k photons is the start of one over the states of up to k + 1.

    Attributes:
        occupations: (modes, states), the occupations of each state.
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
        self.occupations = np.diff(self._totals, axis=0)

    def size(self, photons: int) -> int:
        """Returns the number of states that have at most this many photons."""
        return math.comb(photons + self._modes, photons)

    def indices_of(self, occupations: NDArray[Any]) -> Indices:
        """Returns the index of each column of `occupations`, which is (modes, count)."""
        ranks = np.take_along_axis(self._rank, np.cumsum(occupations, axis=0), axis=1)
        indices: Indices = ranks.sum(axis=0)
        return indices

    @functools.cached_property
    def _raised_indices(self) -> Indices:
        """(modes, states): the index that a state gets when a photon is added to a mode."""
        size = self.size(self._photons - 1)
        steps = np.take_along_axis(self._choose[:-1], self._totals[1:, :size], axis=1)
        return np.arange(size) + np.cumsum(steps[::-1], axis=0)[::-1]

    def add_distinguishable_photon(
        self, probabilities: Floats, photons: int, mode_probabilities: Floats, lost: float
    ) -> Floats:
        """Returns a distribution after one more distinguishable photon has been sent in.

        Args:
            probabilities: the distribution so far, over the states of up to `photons` photons.
            photons: the most photons in those states.
            mode_probabilities: (modes,), the probability that the new photon goes to each mode.
            lost: the probability that it goes to none of them.
        """
        result = np.zeros(self.size(photons + 1))
        result[: len(probabilities)] = lost * probabilities
        for raised, probability in zip(self._raised_indices, mode_probabilities, strict=True):
            result[raised[: len(probabilities)]] += probability * probabilities
        return result

    def sum_with_added_photon(self, parts: Iterable[Complexes], photons: int) -> Complexes:
        """Returns the sum of the `parts`, after adding a photon in mode i to the states of part i.

        Each part is an array over the states of up to `photons` photons. There is one for each
        mode, and a last one that gets no photon. If the arrays are the coefficients of polynomials,
        this multiplies part i by z_i.
        """
        result = np.zeros(self.size(photons + 1), np.complex128)
        for mode, part in enumerate(parts):
            size = len(part)
            places = self._raised_indices[mode, :size] if mode < self._modes else slice(size)
            result[places] += part
        return result

    def with_exact_total(self, photons: int) -> NDArray[np.int16]:
        """Returns (modes + 1, states): all occupations of one more mode with exactly `photons`.

        The extra mode comes last, and holds the photons that the basis state lacks.
        """
        size = self.size(photons)
        return np.vstack([self.occupations[:, :size], photons - self._totals[-1, :size]])

    def interfere(
        self, isometry: Complexes, counts: Ints, rounding_filter: RoundingFilter | None = None
    ) -> Floats:
        """Returns the distribution of identical photons, over the states of `with_exact_total`.

        Args:
            isometry: (modes + 1, c).
            counts: (c,), the photons that enter each column.
            rounding_filter: is applied to the result, if it is given.
        """
        state = self._amplitudes(isometry, counts)
        probabilities: Floats = state.real**2 + state.imag**2
        if rounding_filter is None:
            return probabilities

        def errors(sizes: Floats | float) -> Floats:
            """Returns the probabilities' errors, given the summed `sizes` of amplitudes' terms."""
            of_amplitudes = ROUNDING * math.sqrt(counts.sum()) * np.minimum(sizes, 1)
            return np.asarray(of_amplitudes * (2 * np.sqrt(probabilities) + of_amplitudes))

        # The state has norm 1 at every step, which gives the quick estimate. The same sum over the
        # moduli of the entries gives the sizes of the terms.
        moduli = np.abs(isometry) + 0j
        return rounding_filter(
            probabilities, errors(1.0), lambda: errors(self._amplitudes(moduli, counts).real)
        )

    def _amplitudes(self, isometry: Complexes, counts: Ints) -> Complexes:
        # The photons of different columns are interleaved evenly. Adding one whole column after
        # another would amplify rounding errors by up to the square root of a multinomial
        # coefficient.
        """Returns the output state, by applying one creation operator for each input photon."""
        photon_order = sorted(
            ((i + 0.5) / t, j, i) for j, t in enumerate(counts.tolist()) for i in range(t)
        )
        roots = np.sqrt(np.arange(1, len(photon_order) + 1))
        state = np.ones(1, np.complex128)
        for photons, (_, column, earlier_in_column) in enumerate(photon_order):
            amplitudes = isometry[:, column] / roots[earlier_in_column]
            previous = state
            size = len(previous)
            state = np.zeros(self.size(photons + 1), np.complex128)
            state[:size] = amplitudes[-1] * roots[photons - self._totals[-1, :size]] * previous
            for i, raised in enumerate(self._raised_indices):
                state[raised[:size]] += amplitudes[i] * roots[self.occupations[i, :size]] * previous
        return state
