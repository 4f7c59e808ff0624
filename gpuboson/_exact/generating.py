"""The probability generating function of the model: F(z) = E[prod_i z_i^(photons in mode i)].

Let A be the isometry, with z = 1 in its loss modes, G the overlaps, and N = (A^H diag(z) A) * G,
entry by entry. Take a source in column j whose photons each survive with probability s, and which
emits one or two of them with probabilities p1 and p2. With V the indistinguishability, y = N_jj and
f = 1 - s + s y, let

    alpha = (p1 + p2 f) s sqrt(V)                                  (a photon of the common state)
    beta  = (p1 + p2 f) (1 - s + s (1 - sqrt(V)) y) + 1 - p1 - p2  (no such photon)

Then F = Per(diag(alpha) N + diag(beta)) / mu(input), with a row and a column for each source.
For distinguishable photons, F is the product of that matrix's diagonal. Dark counts of
probabilities q_i multiply F by prod_i (1 - q_i + q_i z_i).

The probabilities are F's coefficients, and a coefficient's *degree* is its number of photons. They
are extracted from values of F on circles |z| = R, where degree k has the weight R^k. With the right
*radius* R, a rare outcome dominates those values and keeps its digits. This is exponential tilting.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from .._base.errors import InputError
from .._base.progress import duration, no_progress
from .._base.types import Complexes, Floats, Indices, Ints, ProgressCallback
from .._engines.selector import EngineSelector
from .._engines.stacks import sum_stack
from .._model.experiment import Experiment
from .._model.features import check_supported, feature_set
from .._sums.plan import suits_table, table_work
from .._sums.scaled import ScaledValues
from .._sums.stack_plan import host_work

# The features of F itself, and those of the detectors and post-selection that are read from it by
# pattern.py, grid.py and reports.py.
GENERATING_FEATURES = feature_set(
    "lossy brightness transmittance g2 indistinguishability visibilities overlaps",
    "efficiency dark_count threshold pixels collision_free min_photons heralds detected",
)

MOST_WORK = 2e12  # the limit for one call of a public function: about ten minutes on two cores
_WORK_PER_SECOND = MOST_WORK / 600
_ENTRY_WORK = 60  # the work of forming one entry of a matrix
_BLOCK_ENTRIES = 2**16
_NEGLIGIBLE = 2.0**-62  # a smaller entry is set to 0; the diagonal is scaled to about 1


def check_work(work: float, what: str, remedy: str) -> None:
    """Raises InputError if `work` exceeds `MOST_WORK`. The other arguments complete the message."""
    if work > MOST_WORK:
        seconds = work / _WORK_PER_SECOND
        cost = f"about {duration(seconds)}" if seconds < 1e13 else "far too long"
        raise InputError(
            f"{what} would take {cost} on two cores, and the limit is "
            f"{duration(MOST_WORK / _WORK_PER_SECOND)}; {remedy}."
        )


class SourceTerms:
    """The parts of F that depend only on the sources and the matrix, in the symbols above.

    Attributes:
        columns: (c,), the positions of the sources' columns among the experiment's occupied ones.
        counts: (c,), the number of sources in each of those columns.
        photons: the number of sources, which is the order of F's permanent.
        survival: (c,), s for each column.
        common_fraction: sqrt(V), the probability that a first photon is in the common state.
        p_none, p_single, p_pair: the probabilities that a source emits 0, 1 and 2 photons.
        isometry: those columns of A.
        overlaps: (c, c), G, or 1 if the experiment has no overlaps.
    """

    def __init__(self, experiment: Experiment, photon_columns: Ints | None = None) -> None:
        """`photon_columns` has each source's occupied column. The default is the experiment's."""
        check_supported(
            experiment.settings.features, GENERATING_FEATURES, "the generating function"
        )
        self.experiment = experiment
        source_columns = experiment.photon_columns if photon_columns is None else photon_columns
        self.columns, self.counts = np.unique(source_columns, return_counts=True)
        self.photons = len(source_columns)
        noise = experiment.settings.noise
        self.survival = experiment.survival[self.columns]
        self.common_fraction = math.sqrt(noise.indistinguishability)
        self.p_pair = noise._pair_probability
        self.p_single = noise.brightness - self.p_pair
        self.p_none = 1 - noise.brightness
        self.isometry = experiment.isometry[:, self.columns]
        self.overlaps: Complexes | float = 1.0
        if experiment.overlaps is not None:
            self.overlaps = experiment.overlaps[np.ix_(self.columns, self.columns)]

    @property
    def most_photons(self) -> int:
        """The degree of F: the most photons that the sources can emit."""
        return self.photons * (2 if self.p_pair else 1)

    @property
    def every_source_arrives(self) -> bool:
        """Whether at least one photon of every source arrives at the detectors."""
        all_enter = self.p_none == 0 and bool((self.survival == 1).all())
        return all_enter and len(self.isometry) == self.experiment.modes

    def diagonal(self, y: Floats) -> tuple[Floats, Floats]:
        """Returns alpha y + beta for each column, and its derivative in y."""
        f = 1 - self.survival + self.survival * y
        slope = self.survival * (self.p_single + 2 * self.p_pair * f)
        return self.p_none + (self.p_single + self.p_pair * f) * f, slope

    def matrices(self, n: Complexes, sizes: Floats) -> tuple[Complexes, Indices]:
        """Builds the matrices whose permanents give F, scaled so that nothing overflows.

        Args:
            n: (points, c, c), N at each point z.
            sizes: (points, c), the diagonal of N at |z|, which sets the scale.

        Returns:
            The matrices, (points, photons, photons), and for each the exponent of the power of two
            by which its permanent must be multiplied.
        """
        s, y = self.survival, np.einsum("pjj->pj", n)
        emission = self.p_single + self.p_pair * (1 - s + s * y)
        beta = self.p_none + emission * (1 - s + s * (1 - self.common_fraction) * y)
        half_exponents = np.frexp(self.diagonal(sizes)[0])[1] // 2
        # The row and the column each get the square root of alpha, so that no entry is large.
        roots = np.sqrt(emission * s * self.common_fraction) * np.ldexp(1.0, -half_exponents)
        stack = n * roots[:, :, None]
        stack *= roots[:, None, :]
        np.einsum("pjj->pj", stack)[:] += beta * np.ldexp(1.0, -2 * half_exponents)
        parts = stack.view(np.float64)
        parts[np.abs(parts) < _NEGLIGIBLE] = 0
        if self.photons > len(self.columns):
            stack = stack.repeat(self.counts, axis=1).repeat(self.counts, axis=2)
        return stack, 2 * half_exponents @ self.counts

    @functools.cached_property
    def point_work(self) -> float:
        """The work of one value of F."""
        entry_work = _ENTRY_WORK * (4 + self.photons**2)
        if suits_table(self.photons):
            return table_work(self.photons) + entry_work
        # These moduli give a matrix with only the zeros that N has at every point.
        moduli = np.abs(self.isometry)
        couplings = (moduli.T @ moduli) * (self.common_fraction > 0) * np.abs(self.overlaps)
        nonzero = couplings + np.eye(len(self.columns))
        typical = nonzero.repeat(self.counts, axis=0).repeat(self.counts, axis=1) * (1 + 0.5j)
        try:
            return host_work(typical[None]) + 10 * entry_work
        except InputError:  # every method exceeds the term limit
            return math.inf


class GeneratingFunction:
    """F without dark counts, with one variable for each set of modes in `variables`.

    The `unobserved` modes have z = 1, so they may hold anything. All remaining output modes have
    z = 0, so they must be empty.

    Attributes:
        variable_probabilities: (variables, c), the probability that a distinguishable photon which
            enters a column of the isometry goes to the modes of each variable.
        unobserved_probabilities: (c,), the probability that it goes to a loss mode or an unobserved
            mode.
    """

    def __init__(
        self, sources: SourceTerms, variables: Sequence[Indices], unobserved: Indices
    ) -> None:
        self.sources = sources
        lost = np.arange(sources.experiment.modes, len(sources.isometry))
        self._mode_sets = [*variables, np.concatenate([unobserved, lost])]
        probabilities = np.array(
            [(np.abs(sources.isometry[modes]) ** 2).sum(axis=0) for modes in self._mode_sets]
        )
        self.variable_probabilities = probabilities[:-1]
        self.unobserved_probabilities = probabilities[-1]

    @property
    def max_log_radius(self) -> float:
        """The log of the largest z at which nothing overflows."""
        brightest = float((self.variable_probabilities * self.sources.survival).max(initial=1e-300))
        return min(690.0, 300 - math.log(brightest))

    def classical_logs(self, z: Floats) -> Floats:
        """Returns log F of distinguishable photons, at positive points (..., variables)."""
        with np.errstate(divide="ignore"):
            diagonal, _ = self.sources.diagonal(self._diagonal_of_n(z))
            logs: Floats = np.log(diagonal) @ self.sources.counts
        return logs

    def classical_means(self, z: Floats) -> Floats:
        """Returns the mean number of distinguishable photons in the modes of each variable.

        The mean is tilted: an outcome with the occupations s has its probability multiplied by z^s.
        Both `z`, which is positive, and the result are (..., variables).
        """
        values, slopes = self.sources.diagonal(self._diagonal_of_n(z))
        weights = self.sources.counts * slopes / np.where(values > 0, values, np.inf)
        means: Floats = z * (weights @ self.variable_probabilities.T)
        return means

    def _diagonal_of_n(self, z: Floats) -> Floats:
        """Returns the diagonal of N, (..., c), at positive points (..., variables)."""
        sizes: Floats = z @ self.variable_probabilities + self.unobserved_probabilities
        return sizes

    def values(
        self, z: Complexes, selector: EngineSelector, on_progress: ProgressCallback = no_progress
    ) -> ScaledValues:
        """Returns F at each row of `z`, which is (points, variables)."""
        sources, c = self.sources, len(self.sources.columns)
        mantissas, exponents = np.ones(len(z), np.complex128), np.zeros(len(z), np.int64)
        if not sources.photons:
            return ScaledValues(mantissas, exponents)
        rows = (sources.isometry[modes] for modes in self._mode_sets)
        terms = np.array([((a.conj().T @ a) * sources.overlaps).ravel() for a in rows])
        step = max(16, _BLOCK_ENTRIES // sources.photons**2)
        for first in range(0, len(z), step):
            block = slice(first, first + step)
            # Unlike a matrix product, einsum starts no BLAS threads, which would compete with the
            # engine's.
            n = np.einsum("pv,ve->pe", z[block], terms[:-1]) + terms[-1]
            stack, scale_exponents = sources.matrices(
                n.reshape(-1, c, c), self._diagonal_of_n(np.abs(z[block]))
            )
            permanents, powers = sum_stack(selector, stack, no_progress).normalised()
            mantissas[block], exponents[block] = permanents[:, 0], powers[:, 0] + scale_exponents
            on_progress(min(1, (first + step) / len(z)))
        mu = math.prod(map(math.factorial, sources.counts.tolist()))
        bits = mu.bit_length()
        return ScaledValues(mantissas / (mu / 2**bits), exponents - bits)
