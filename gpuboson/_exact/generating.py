"""One generating function holds the whole model: F(z) = E[prod_i z_i^(photons in mode i)].

Let A be the isometry, with z = 1 in its modes of loss, G the overlaps, and N = (A^H diag(z) A) * G,
entry by entry. Take a source whose photons each survive with the chance s, and which emits one or
two with the chances p1 and p2. With V the indistinguishability, y = N_jj and f = 1 - s + s y, let

    alpha = (p1 + p2 f) s sqrt(V)                                  (a photon of the common state)
    beta  = (p1 + p2 f) (1 - s + s (1 - sqrt(V)) y) + 1 - p1 - p2  (none)

Then F = Per(diag(alpha) N + diag(beta)) / mu(input), with a row and a column for each source.
Distinguishable photons have the product of the diagonal. Dark counts multiply either by
prod_i (1 - q_i + q_i z_i).

The probabilities are F's coefficients. Where z has the modulus R, that of degree k counts R^k
times, so a fitting *radius* makes rare outcomes the common ones, and keeps their digits.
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

MOST_WORK = 2e12  # of one call: about ten minutes of two cores
_WORK_A_SECOND = MOST_WORK / 600
_ENTRY_WORK = 60  # to make an entry of a matrix, in the plan's units
_BLOCK_ENTRIES = 2**16
_NEGLIGIBLE = 2.0**-62  # of an entry, beside a diagonal of about 1


def check_work(work: float, what: str, remedy: str) -> None:
    """Refuses a calculation by its cost. `what` and `remedy` complete the message."""
    if work > MOST_WORK:
        seconds = work / _WORK_A_SECOND
        cost = f"about {duration(seconds)}" if seconds < 1e13 else "far too long"
        raise InputError(
            f"{what} would take {cost} on two cores, and the limit is "
            f"{duration(MOST_WORK / _WORK_A_SECOND)}; {remedy}."
        )


class SourceDistributions:
    """The terms above that describe some sources, which are those of the occupied `columns`.

    Attributes:
        counts: the sources in each of those columns.
        survival: s for each.
    """

    def __init__(self, experiment: Experiment, photon_columns: Ints | None = None) -> None:
        """`photon_columns` has each source's occupied column. By default all are lit."""
        check_supported(
            experiment.settings.features, GENERATING_FEATURES, "the generating function"
        )
        self.experiment = experiment
        lit = experiment.photon_columns if photon_columns is None else photon_columns
        self.columns, self.counts = np.unique(lit, return_counts=True)
        self.photons = len(lit)
        noise = experiment.settings.noise
        self.survival = experiment.survival[self.columns]
        self.same = math.sqrt(noise.indistinguishability)
        self.pair = noise._pair_probability
        self.single = noise.brightness - self.pair
        self.silent = 1 - noise.brightness
        self.isometry = experiment.isometry[:, self.columns]
        self.overlaps: Complexes | float = 1.0
        if experiment.overlaps is not None:
            self.overlaps = experiment.overlaps[np.ix_(self.columns, self.columns)]

    @property
    def most_photons(self) -> int:
        return self.photons * (2 if self.pair else 1)

    @property
    def loses_none(self) -> bool:
        """Whether every source has a photon that reaches the detectors."""
        all_enter = self.silent == 0 and bool((self.survival == 1).all())
        return all_enter and len(self.isometry) == self.experiment.modes

    def diagonal(self, y: Floats) -> tuple[Floats, Floats]:
        """Returns alpha y + beta for each column, and its derivative in y."""
        f = 1 - self.survival + self.survival * y
        slope = self.survival * (self.single + 2 * self.pair * f)
        return self.silent + (self.single + self.pair * f) * f, slope

    def matrices(self, n: Complexes, sizes: Floats) -> tuple[Complexes, Indices]:
        """Returns the matrices of some N, (points, c, c), and the power of two that each lacks.

        `sizes` has the diagonal of N at the moduli of z, by which they are scaled to about 1.
        """
        s, y = self.survival, np.einsum("pjj->pj", n)
        emits = self.single + self.pair * (1 - s + s * y)
        beta = self.silent + emits * (1 - s + s * (1 - self.same) * y)
        halves = np.frexp(self.diagonal(sizes)[0])[1] // 2
        # Half of alpha goes to the row and half to the column, so that no entry is large.
        roots = np.sqrt(emits * s * self.same) * np.ldexp(1.0, -halves)
        stack = n * roots[:, :, None]
        stack *= roots[:, None, :]
        np.einsum("pjj->pj", stack)[:] += beta * np.ldexp(1.0, -2 * halves)
        parts = stack.view(np.float64)
        parts[np.abs(parts) < _NEGLIGIBLE] = 0
        if self.photons > len(self.columns):
            stack = stack.repeat(self.counts, axis=1).repeat(self.counts, axis=2)
        return stack, 2 * halves @ self.counts

    @functools.cached_property
    def point_work(self) -> float:
        """The work of one value of F."""
        entry_work = _ENTRY_WORK * (4 + self.photons**2)
        if suits_table(self.photons):
            return table_work(self.photons) + entry_work
        seen = np.abs(self.isometry)  # every N has its zeros, or more
        pattern = (seen.T @ seen) * (self.same > 0) * np.abs(self.overlaps) + np.eye(len(seen.T))
        typical = pattern.repeat(self.counts, axis=0).repeat(self.counts, axis=1) * (1 + 0.5j)
        try:
            return host_work(typical[None]) + 10 * entry_work
        except InputError:  # past the limit of any sum
            return math.inf


class GeneratingFunction:
    """F without dark counts, as a function of one variable for each set of modes in `variables`.

    The `unwatched` modes have z = 1, and all others z = 0: they must stay empty.

    Attributes:
        chances: (variables, c), that a distinguishable photon in the isometry goes to each.
        unseen: (c,), that it goes to a mode of loss or an unwatched one.
    """

    def __init__(
        self, sources: SourceDistributions, variables: Sequence[Indices], unwatched: Indices
    ) -> None:
        self.sources = sources
        lost = np.arange(sources.experiment.modes, len(sources.isometry))
        self._sets = [*variables, np.concatenate([unwatched, lost])]
        all_chances = np.array(
            [(np.abs(sources.isometry[own]) ** 2).sum(axis=0) for own in self._sets]
        )
        self.chances, self.unseen = all_chances[:-1], all_chances[-1]

    @property
    def most_log_radius(self) -> float:
        """The log of the largest z at which nothing overflows."""
        brightest = float((self.chances * self.sources.survival).max(initial=1e-300))
        return min(690.0, 300 - math.log(brightest))

    def classical_logs(self, z: Floats) -> Floats:
        """Returns log F of distinguishable photons, at positive points (..., variables)."""
        with np.errstate(divide="ignore"):
            logs: Floats = np.log(self.sources.diagonal(self._sizes(z))[0]) @ self.sources.counts
        return logs

    def classical_means(self, z: Floats) -> Floats:
        """Returns their mean number in each variable, if an outcome's chance is weighed by z^s."""
        values, slopes = self.sources.diagonal(self._sizes(z))
        weights = self.sources.counts * slopes / np.where(values > 0, values, np.inf)
        means: Floats = z * (weights @ self.chances.T)
        return means

    def _sizes(self, z: Floats) -> Floats:
        """Returns the diagonal of N at positive points."""
        sizes: Floats = z @ self.chances + self.unseen
        return sizes

    def values(
        self, z: Complexes, selector: EngineSelector, on_progress: ProgressCallback = no_progress
    ) -> ScaledValues:
        """Returns F at each of the points (points, variables)."""
        sources, c = self.sources, len(self.sources.columns)
        mantissas, exponents = np.ones(len(z), np.complex128), np.zeros(len(z), np.int64)
        if not sources.photons:
            return ScaledValues(mantissas, exponents)
        rows = (sources.isometry[own] for own in self._sets)
        terms = np.array([((a.conj().T @ a) * sources.overlaps).ravel() for a in rows])
        step = max(16, _BLOCK_ENTRIES // sources.photons**2)
        for first in range(0, len(z), step):
            own = slice(first, first + step)
            # Not a product by BLAS, whose threads would spin beside those of the sums.
            n = np.einsum("pv,ve->pe", z[own], terms[:-1]) + terms[-1]
            stack, lacking = sources.matrices(n.reshape(-1, c, c), self._sizes(np.abs(z[own])))
            found, powers = sum_stack(selector, stack, no_progress).normalised()
            mantissas[own], exponents[own] = found[:, 0], powers[:, 0] + lacking
            on_progress(min(1, (first + step) / len(z)))
        mu = math.prod(map(math.factorial, sources.counts.tolist()))
        bits = mu.bit_length()
        return ScaledValues(mantissas / (mu / 2**bits), exponents - bits)
