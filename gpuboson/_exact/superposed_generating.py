"""The generating function F of generating.py, for a `Superposition`.

Let N be as there, with the loss at the inputs included, and let N[u, t] have the rows of the
photons of term u and the columns of those of term t. With the amplitudes c,

    F = sum conj(c_u) c_t Per(N[u, t]) / sqrt(mu(u) mu(t)),

where the sum is over all pairs of terms that have equally many photons. Its error is small only
relative to 1, which is enough for the parities.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from .._base.errors import InputError
from .._base.progress import no_progress
from .._base.types import Complexes, Floats
from .._engines.selector import EngineSelector
from .._engines.stacks import sum_stack
from .._model.experiment import Experiment
from .._model.features import Features, feature_set
from .._model.stack import blocks_of
from .._model.superposed_source import photons_of_terms
from .._sums.repeats import LOG_FACTORIALS
from .._sums.scaled import Exponents
from .._sums.stack_plan import host_work
from .generating import SourceTerms

_SUPERPOSED_FEATURES = feature_set(
    "superposition lossy transmittance efficiency dark_count threshold pixels collision_free",
    "min_photons heralds detected",
)
_ENTRY_WORK = 600  # of gathering one entry of a pair's matrix, and of planning its sum


class SuperposedTerms(SourceTerms):
    """Does `SourceTerms.values` for a superposition, at points with |z| <= 1."""

    def __init__(self, experiment: Experiment) -> None:
        super().__init__(experiment)
        states, self._amplitudes = experiment.terms
        self._photon_columns, present = photons_of_terms(states)
        sizes = present.sum(axis=1)
        self._terms_by_size = {k: np.flatnonzero(sizes == k) for k in set(sizes.tolist()) - {0}}
        self._vacuum = float((np.abs(self._amplitudes[sizes == 0]) ** 2).sum())
        self._log_roots = LOG_FACTORIALS[states].sum(axis=1) / 2

    @property
    def features(self) -> Features:
        return _SUPERPOSED_FEATURES

    def values(
        self, s: Floats, n: Complexes, sizes: Floats, is_real: bool, selector: EngineSelector
    ) -> tuple[Complexes, Exponents]:
        shape, c = n.shape[:2], n.shape[-1]
        n = n * np.sqrt(s[..., :, None] * s[..., None, :]) + np.eye(c) * (1 - s)[..., None]
        n = n.reshape(-1, c, c)
        values = np.full(len(n), self._vacuum, np.complex128)
        for size, terms in self._terms_by_size.items():
            columns, pairs = self._photon_columns[:, :size], (len(n), len(terms), len(terms))
            for block in blocks_of(math.prod(pairs), 1 + size**2):
                points, *places = np.unravel_index(np.arange(block.start, block.stop), pairs)
                u, t = terms[places[0]], terms[places[1]]
                stack = n[points[:, None, None], columns[u, :, None], columns[t, None, :]]
                permanents, powers = sum_stack(selector, stack, no_progress).normalised()
                logs = math.log(2) * powers.ravel() - self._log_roots[u] - self._log_roots[t]
                weights = self._amplitudes[u].conj() * self._amplitudes[t]
                # The logs of a permanent that is 0 may be anything, and no other exceeds 1.
                np.add.at(values, points, weights * permanents.ravel() * np.exp(logs.clip(max=9)))
        return values.reshape(shape), np.zeros(shape, np.int64)

    @functools.cached_property
    def point_work(self) -> float:
        moduli = np.abs(self.isometries).max(axis=0, initial=0)
        nonzero, work = (moduli.T @ moduli + np.eye(moduli.shape[1])) * (1 + 0.5j), 0.0
        for size, terms in self._terms_by_size.items():
            # The term with the fewest repeated columns has the longest sums.
            columns = self._photon_columns[terms[self._log_roots[terms].argmin()], :size]
            try:
                each = host_work(nonzero[np.ix_(columns, columns)][None])
            except InputError:  # every method exceeds the term limit
                return math.inf
            work += len(terms) ** 2 * (each + _ENTRY_WORK * (1 + size**2))
        return work
