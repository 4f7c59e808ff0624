"""The generating function of a few modes, as the permanent of a diagonal plus a low-rank matrix.

Let K modes be *watched*, with w = z - 1, and let z = 1 in all others. Let v_j have the amplitudes,
after all loss, from column j to those modes, and Y_j = sum_a w_a |v_aj|^2. With b = p1 + p2, and
the other symbols of generating.py, let

    D_j = 1 - b + (b + p2 Y_j) (1 + (1 - sqrt(V)) Y_j)    and    A_j = (b + p2 Y_j) sqrt(V).

Then F = Per(diag(D) + diag(A) v^H diag(w) v) / mu(input). The second matrix has rank K, so F takes
polynomial time (Barvinok 1996). By Wick's theorem it is a mean over K complex Gaussians x:

    F = E prod_j D_j^t L_t(-A_j Q_j / D_j),    Q_j = sum_ab (w_a w_b)^(1/2) v_aj x_a conj(v_bj x_b),

where column j has t sources, and L_t is the Laguerre polynomial. At w = -1 the product is the
normally ordered characteristic function of the common photons in the watched modes.

Its expansion in powers of w has the binomial moments as coefficients, and cancels exponentially in
the number of photons. So that expansion serves only for bounds. phase_space.py takes the mean by
quadrature, and reduced_state.py forms the product in the Fock basis.
"""

from __future__ import annotations

import collections
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._base.types import Complexes, Floats, Indices
from .._model.features import Features, feature_set
from .._sums.fock import list_occupations, raised_indices
from .generating import SourceTerms

# The features of the formula above, and those that are applied to its results afterwards. Overlaps
# must also be equal for all pairs.
LOW_RANK_FEATURES = feature_set(
    "lossy brightness transmittance g2 indistinguishability visibilities overlaps",
    "efficiency dark_count threshold pixels collision_free min_photons heralds detected",
)
ONE_VISIBILITY = "one indistinguishability in place of visibilities or overlaps"  # for refusals
_EQUAL_OVERLAPS = 1e-14  # overlaps that differ by less count as equal

Array: TypeAlias = NDArray[Any]
Operator: TypeAlias = Callable[[Array], Array]


class LowRankSources:
    """The sources' terms of the formula above. `of` makes them.

    Attributes:
        counts: (c,), the number of sources in each column.
        overlap: the one that all pairs share.
        common_fraction: sqrt(V), with that overlap.
        brightness, p_pair: b and p2.
    """

    def __init__(self, terms: SourceTerms, overlap: float) -> None:
        self._terms = terms
        self.counts, self.overlap = terms.counts, overlap
        self.common_fraction = terms.common_fraction * overlap
        self.brightness, self.p_pair = terms.p_single + terms.p_pair, terms.p_pair

    @classmethod
    def of(
        cls, terms: SourceTerms, features: Features = LOW_RANK_FEATURES
    ) -> LowRankSources | None:
        """Returns None if the device has unequal overlaps, or more than the caller's `features`."""
        if not terms.experiment.settings.features <= features:
            return None
        if isinstance(terms.overlaps, float) or len(terms.columns) < 2:
            return cls(terms, 1.0)
        overlaps = terms.overlaps[~np.eye(len(terms.columns), dtype=bool)]
        # Photons of one column have the overlap 1, which then must be that of all pairs.
        overlap = 1.0 if terms.counts.max() > 1 else min(1.0, abs(overlaps[0]))
        is_equal = np.abs(overlaps - overlap).max() <= _EQUAL_OVERLAPS
        return cls(terms, overlap) if is_equal else None

    @functools.cached_property
    def amplitudes(self) -> Complexes:
        """(b, m, c): v, for all the output modes of each matrix."""
        outputs = self._terms.isometries[:, : self._terms.experiment.modes]
        amplitudes: Complexes = outputs * np.sqrt(self._terms.survival[:, None])
        return amplitudes

    def factors(self, y: Any, one: Any = 1, product: Any = np.multiply) -> tuple[Any, Any]:
        """Returns D and A. Y may be a matrix, if `one` and `product` are those of matrices."""
        emission = self.brightness * one + self.p_pair * y
        distinguishable = (1 - self.common_fraction) * product(emission, y)
        return one + self.p_pair * y + distinguishable, self.common_fraction * emission

    def slopes(self, y: Any, one: Any = 1) -> tuple[Any, float]:
        """Returns the derivatives of D and A in Y, which may be a matrix as for `factors`."""
        distinguishable = (1 - self.common_fraction) * (self.brightness * one + 2 * self.p_pair * y)
        return self.p_pair * one + distinguishable, self.common_fraction * self.p_pair

    @property
    def distinguishable_rate(self) -> float:
        """A bound on a source's mean number of distinguishable photons, whatever else it emits."""
        second = self.p_pair / self.brightness if self.p_pair else 0
        return self.brightness * (1 - self.common_fraction) + second


def add_sources(state: Array, count: int, diagonal: Operator, exchange: Operator) -> Array:
    """Multiplies the `state` by D^t L_t(-A Q / D), where t is the `count`.

    `diagonal` multiplies by D, and `exchange` by A Q. The recurrence is in the differences of
    successive polynomials, which keeps the digits of a small Q.
    """
    return collections.deque(partial_products(state, count, diagonal, exchange), maxlen=1).pop()


def partial_products(
    state: Array, count: int, diagonal: Operator, exchange: Operator
) -> Iterator[Array]:
    """Yields the results of `add_sources` for each t from 1 to the `count`."""
    step = state  # the first round does not read it
    for k in range(count):
        step = (k * diagonal(step) + exchange(state)) / (k + 1) if k else exchange(state)
        state = diagonal(state) + step
        yield state


def log_moment_bounds(rows: Complexes, counts: Indices) -> Floats:
    """Bounds the binomial moments E[C(N, d)] of the number N of identical photons in K modes.

    The term of degree d in the product above is at most the elementary symmetric polynomial of the
    |Q_j|. Maclaurin's inequality bounds that by their sum, which is at most |x|^2 times the largest
    eigenvalue of v v^H. So a Gauss rule's value for that term obeys the bound too.

    Args:
        rows: (count, K, c), the amplitudes.
        counts: (c,), the photons in each column.

    Returns:
        (count, n + 1), the log of the bound for each d up to the number n of photons.
    """
    modes = rows.shape[1]
    gram = (rows * counts) @ rows.conj().swapaxes(1, 2)
    largest = np.linalg.eigvalsh(gram)[:, -1:].clip(0)
    reaching = (rows.any(axis=1) @ counts)[:, None]
    d = np.arange(1, counts.sum() + 1)
    ratios = largest * ((d + modes - 1) / d) * (1 - (d - 1) / reaching.clip(1)).clip(0)
    with np.errstate(divide="ignore"):
        logs: Floats = np.pad(np.log(ratios).cumsum(axis=1), ((0, 0), (1, 0)))
    return logs


class DistinguishableCounts:
    """D and A as sparse matrices on the counts of distinguishable photons in the watched modes.

    Attributes:
        counts: (size, K), all those with at most `most` photons. No matrix lowers a count, so its
            leading block serves for a smaller limit.
    """

    def __init__(self, sources: LowRankSources, modes: int, most: int) -> None:
        self._sources = sources
        # One more mode, in front, holds the photons that are missing.
        self.counts = list_occupations(modes + 1, most, np.intp)[:, 1:]
        self._rows = raised_indices(modes + 1, most - 1)[1:] if most else np.zeros((modes, 0), int)
        self._columns = np.arange(self._rows.shape[1])

    def y(self, intensities: Floats) -> Any:
        """Returns Y of a column with these `intensities`, (K,)."""
        from scipy import sparse

        size = len(self.counts)
        places = self._rows.ravel(), np.tile(self._columns, len(intensities))
        raising = sparse.csr_matrix((intensities.repeat(len(self._columns)), places), (size, size))
        return raising - intensities.sum() * self._one

    def factors(self, amplitudes: Complexes) -> tuple[Any, Any]:
        """Returns D and A of a column with these `amplitudes`, (K,)."""
        return self._sources.factors(self.y(np.abs(amplitudes) ** 2), self._one, lambda a, b: a @ b)

    def slopes(self, amplitudes: Complexes) -> tuple[Any, float]:
        """Returns the derivatives of those `factors` by Y."""
        return self._sources.slopes(self.y(np.abs(amplitudes) ** 2), self._one)

    @functools.cached_property
    def _one(self) -> Any:
        from scipy import sparse

        return sparse.identity(len(self.counts), format="csr")
