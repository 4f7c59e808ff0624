"""The closed forms of the first two moments, for a `Superposition`.

The operator that removes a photon from output i is sum_k A_ik a_k, with all loss included in A. So
with X[i, (j, k)] = conj(A_ij) A_ik, the photons s that arrive have

    E[s_i] = sum X[i, (j, k)] <a_j^+ a_k>,
    E[s_i s_h] - [i = h] E[s_i] = sum X[i, (j, k)] X[h, (p, q)] <a_j^+ a_p^+ a_k a_q>.

The expectations are the input's density matrices of one and of two photons. They are sparse, since
they connect only terms that differ in so few photons.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from .._base.memory import check_fits
from .._base.types import Complexes, Floats, Indices
from .._model.experiment import Experiment
from .._model.occupations import distinct_places
from .._model.stack import blocks_of
from .outcome_table import SAMPLE_INSTEAD

_BYTES_PER_ENTRY = 160  # of a sparse matrix, at the peak while it is made


class SuperposedMoments:
    """Does what `Arrivals` in moments.py does, with the same methods, for a superposition."""

    def __init__(self, experiment: Experiment) -> None:
        self._states, self._amplitudes = experiment.terms
        self._modes = experiment.modes
        transmittance = np.broadcast_to(experiment.transmittance, experiment.occupations.shape)
        efficiency = np.reshape(experiment.settings.detectors.efficiency, (-1, 1))
        self._roots: Floats = np.sqrt(efficiency) * np.sqrt(transmittance)

    def means(self, occupied: Complexes) -> Floats:
        """Returns (b, m): E[s_i]."""
        a = occupied * self._roots
        means: Floats = (a.conj() * _times(self._one_photon, a)).real.sum(axis=2).clip(0)
        return means

    def write_excess_of_pairs(self, occupied: Complexes, excess: Floats) -> None:
        """Writes the mean number of ordered pairs in modes i and j, less E[s_i] E[s_j]."""
        means = self.means(occupied)
        for block in blocks_of(len(occupied), self._modes * len(self._two_photons[0])):
            products, weighted = self._products(occupied[block] * self._roots)
            pairs = (products @ weighted.swapaxes(1, 2)).real
            excess[block] = (pairs + pairs.swapaxes(1, 2)) / 2  # symmetric to the last bit
        excess -= means[:, :, None] * means[:, None]

    def gradient_of_means(self, occupied: Complexes, g: Floats) -> Complexes:
        """Returns the gradient by `occupied`, given the cotangent of `means`."""
        gradient = _times(self._one_photon, occupied * self._roots)
        gradient *= 2 * g[:, :, None] * self._roots
        return gradient

    def gradient_of_excess(self, occupied: Complexes, g: Floats) -> Complexes:
        """Returns the gradient by `occupied`, given the cotangent of the excess of pairs."""
        both, (raised, lowered, _) = g + g.swapaxes(1, 2), self._two_photons
        gradient = np.zeros(occupied.shape, np.complex128)
        for block in blocks_of(len(occupied), self._modes * len(raised)):
            a = occupied[block] * self._roots
            of_products = 2 * both[block] @ self._products(a)[1]
            np.add.at(gradient[block].T, raised, (of_products * a[..., lowered]).T)
        of_means = np.einsum("bij,bj->bi", both, self.means(occupied))
        return gradient * self._roots - self.gradient_of_means(occupied, of_means)

    def _products(self, a: Complexes) -> tuple[Complexes, Complexes]:
        """Returns X, (b, m, pairs), and its product with the density matrix of two photons."""
        raised, lowered, density = self._two_photons
        products = a[..., raised].conj() * a[..., lowered]
        return products, _times(density, products)

    @functools.cached_property
    def _one_photon(self) -> Any:
        """<a_j^+ a_k>, as a sparse matrix (c, c)."""
        return self._density(1)[1]

    @functools.cached_property
    def _two_photons(self) -> tuple[Indices, Indices, Any]:
        """The pairs (j, k) that occur in it, and <a_j^+ a_p^+ a_k a_q> at [(j, k), (p, q)]."""
        from scipy import sparse

        c, (choices, density) = self._states.shape[1], self._density(2)
        (j, p), (k, q) = (np.divmod(choices[places], c) for places in (density.row, density.col))
        pairs, places = np.unique([j * c + k, p * c + q], return_inverse=True)
        what = f"the correlations of a Superposition in {self._modes:,} modes"
        check_fits(80 * self._modes * len(pairs), what, SAMPLE_INSTEAD)
        regrouped = sparse.csr_array((density.data, places.reshape(2, -1)), (len(pairs),) * 2)
        return *np.divmod(pairs, c), regrouped

    def _density(self, photons: int) -> tuple[Indices, Any]:
        """Returns the density matrix of one or two photons, as a sparse matrix of coordinates.

        Before it come the choices of columns that its rows stand for, as numbers in base c.
        """
        from scipy import sparse

        states, amplitudes = self._states, self._amplitudes
        count, c = states.shape
        what = f"the moments of a Superposition of {count:,} terms"
        entries = float((np.count_nonzero(states, axis=1).astype(float) ** photons).sum())
        check_fits(_BYTES_PER_ENTRY * entries, what, SAMPLE_INSTEAD)
        # A state is known by 128 bits that are linear in its occupations, which takes far less
        # memory than they do. Two given states share them with a probability below 2^-110.
        keys_of_columns = np.random.default_rng(0).integers(2**64, size=(c, 2), dtype=np.uint64)
        terms, choices = np.nonzero(states)
        amplitudes = amplitudes[terms] * np.sqrt(states[terms, choices])
        keys = (states.astype(np.uint64) @ keys_of_columns)[terms] - keys_of_columns[choices]
        if photons == 2:
            first, second = (sparse.csr_array(states)[terms]).nonzero()
            left = states[terms[first], second] - (second == choices[first])
            first, second, left = first[left > 0], second[left > 0], left[left > 0]
            amplitudes = amplitudes[first] * np.sqrt(left)
            keys, choices = keys[first] - keys_of_columns[second], choices[first] * c + second
        firsts, remainders = distinct_places(keys)
        choices, places = np.unique(choices, return_inverse=True)
        entries = min(float((np.bincount(remainders) ** 2.0).sum()), len(choices) ** 2)
        check_fits(_BYTES_PER_ENTRY * entries, what, SAMPLE_INSTEAD)
        lowered = sparse.csr_array((amplitudes, (remainders, places)), (len(firsts), len(choices)))
        return choices, (lowered.conj().T @ lowered).tocoo()


def _times(matrix: Any, vectors: Complexes) -> Complexes:
    """Multiplies a square sparse matrix by each vector along the last axis of (b, m, size)."""
    count, modes, size = vectors.shape
    product: Complexes = (matrix @ vectors.reshape(count * modes, size).T).T
    return product.reshape(vectors.shape)
