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

Every array that depends on the matrix has a leading axis, b, for the matrices of a block. A single
matrix is a block of one.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._base.errors import InputError
from .._base.progress import duration, no_progress
from .._base.types import Complexes, Floats, Indices, Ints, Mask, ProgressCallback
from .._engines.selector import EngineSelector
from .._engines.stacks import sum_stack
from .._model.experiment import Experiment
from .._model.features import Features, check_supported, feature_set
from .._model.stack import blocks_of
from .._sums.plan import suits_table, table_work
from .._sums.scaled import Exponents, ScaledValues
from .._sums.stack_plan import host_work

# The features of F itself, and those of the detectors and post-selection that are read from it by
# pattern.py, grid.py and reports.py.
GENERATING_FEATURES = feature_set(
    "lossy brightness transmittance g2 indistinguishability visibilities overlaps",
    "efficiency dark_count threshold pixels collision_free min_photons heralds detected",
)

Points: TypeAlias = NDArray[Any]  # real or complex

MOST_WORK = 2e12  # the limit for one call of a public function: about ten minutes on two cores
_WORK_PER_SECOND = MOST_WORK / 600
_ENTRY_WORK = 60  # the work of forming one entry of a matrix
_BLOCK_ENTRIES = 2**16
_MOST_UNTHREADED = 2**15  # up to this many products, BLAS starts no threads
_LEAST_DEPTH = 64  # a matrix product over fewer terms would be slow
_NEGLIGIBLE = 2.0**-62  # a smaller entry is set to 0; the diagonal is scaled to about 1


def check_work(work: float, what: str, remedy: str) -> None:
    """Raises InputError if `work` exceeds `MOST_WORK`. The other arguments complete the message."""
    if work == math.inf:  # methods also give this if they would not fit
        raise InputError(f"{what} would take too much memory or time; {remedy}.")
    if work > MOST_WORK:
        seconds = work / _WORK_PER_SECOND
        cost = f"about {duration(seconds)}" if seconds < 1e13 else "far too long"
        raise InputError(
            f"{what} would take {cost} on two cores, and the limit is "
            f"{duration(MOST_WORK / _WORK_PER_SECOND)}; {remedy}."
        )


def check_work_of_each(experiment: Experiment, work: float, what: str, remedy: str) -> None:
    """Does `check_work` for one matrix or a whole stack, where each matrix takes this `work`."""
    check_work(work, what, remedy)
    if experiment.is_stack and (count := len(experiment.matrix)):
        remedy = f"give a part of the stack at a time, or {remedy}"
        check_work(count * work, f"for a stack of {count:,} matrices, {what}", remedy)


class SourceTerms:
    """The parts of F that depend only on the sources and the matrix, in the symbols above.

    Attributes:
        columns: (c,), the positions of the sources' columns among the experiment's occupied ones.
        counts: (c,), the number of sources in each of those columns.
        photons: the number of sources, which is the order of F's permanent.
        survival: (b, c), s for each column.
        common_fraction: sqrt(V), the probability that a first photon is in the common state.
        p_none, p_single, p_pair: the probabilities that a source emits 0, 1 and 2 photons.
        isometries: (b, rows, c), those columns of A.
        overlaps: (c, c), G, or 1 if the experiment has no overlaps.
    """

    def __init__(self, experiment: Experiment, photon_columns: Ints | None = None) -> None:
        """`photon_columns` has each source's occupied column. The default is the experiment's."""
        check_supported(experiment.settings.features, self.features, "the generating function")
        self.experiment = experiment
        source_columns = experiment.photon_columns if photon_columns is None else photon_columns
        self.columns, self.counts = np.unique(source_columns, return_counts=True)
        self.photons = len(source_columns)
        noise = experiment.settings.noise
        self.common_fraction = math.sqrt(noise.indistinguishability)
        self.p_pair = noise._pair_probability
        self.p_single = noise.brightness - self.p_pair
        self.p_none = 1 - noise.brightness
        isometry = experiment.isometry.take(self.columns, axis=-1)
        self.isometries = isometry if experiment.is_stack else isometry[None]
        self.survival = np.empty((len(self.isometries), len(self.columns)))
        self.survival[:] = experiment.survival.take(self.columns, axis=-1)
        self.overlaps: Complexes | float = 1.0
        if experiment.overlaps is not None:
            self.overlaps = experiment.overlaps[np.ix_(self.columns, self.columns)]

    @property
    def features(self) -> Features:
        """The features that this class handles."""
        return GENERATING_FEATURES

    @property
    def most_photons(self) -> int:
        """The degree of F: the most photons that the sources can emit."""
        return self.photons * (2 if self.p_pair else 1)

    @property
    def every_source_arrives(self) -> Mask:
        """(b,): whether at least one photon of every source arrives at the detectors."""
        all_enter = (self.p_none == 0) & (self.survival == 1).all(axis=1)
        arrives: Mask = all_enter & ~self.isometries[:, self.experiment.modes :].any(axis=(1, 2))
        return arrives

    @property
    def mu(self) -> tuple[float, int]:
        """mu(input), as a mantissa and an exponent of two."""
        mu = math.prod(map(math.factorial, self.counts.tolist()))
        return mu / 2 ** mu.bit_length(), mu.bit_length()

    @functools.cached_property
    def gram(self) -> Complexes:
        """(b, c, c): A^H A, which is the identity but for the matrix's own errors."""
        return _gram(self.isometries)

    def emissions(self, column: int) -> Sequence[Sequence[float] | Floats]:
        """Returns the distribution of the photons that each source of a column emits."""
        chances = [self.p_none, self.p_single, *[self.p_pair] * bool(self.p_pair)]
        return [chances] * int(self.counts[column])

    def diagonal(self, s: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Returns alpha y + beta for each column, and its derivative in y. `s` is the survival."""
        f = 1 - s + s * y
        slope = s * (self.p_single + 2 * self.p_pair * f)
        return self.p_none + (self.p_single + self.p_pair * f) * f, slope

    def matrices(self, s: Floats, n: Complexes, sizes: Floats) -> tuple[Complexes, Indices]:
        """Builds the matrices whose permanents give F, scaled so that nothing overflows.

        Args:
            s: (b, 1, c), the survival.
            n: (b, points, c, c), N at each point z. It is overwritten.
            sizes: (b, points, c), the diagonal of N at |z|, which sets the scale.

        Returns:
            The matrices, (b, points, photons, photons), and for each the exponent of the power of
            two by which its permanent must be multiplied.
        """
        y = np.einsum("bpjj->bpj", n)
        emission = self.p_single + self.p_pair * (1 - s + s * y) if self.p_pair else self.p_single
        beta = self.p_none + emission * (1 - s + s * (1 - self.common_fraction) * y)
        half_exponents = np.frexp(self.diagonal(s, sizes)[0])[1] // 2
        scales = np.ldexp(1.0, -half_exponents)
        # The row and the column each get the square root of alpha, so that no entry is large.
        roots = np.sqrt(emission * s * self.common_fraction) * scales
        n *= roots[..., :, None]
        n *= roots[..., None, :]
        y[:] += beta * scales * scales
        parts = n.view(np.float64)
        parts[np.abs(parts) < _NEGLIGIBLE] = 0
        if self.photons > len(self.columns):
            n = n.repeat(self.counts, axis=2).repeat(self.counts, axis=3)
        return n, 2 * half_exponents @ self.counts

    def values(
        self, s: Floats, n: Complexes, sizes: Floats, is_real: bool, selector: EngineSelector
    ) -> tuple[Complexes, Exponents]:
        """Returns F as mantissas and exponents of two, each (b, points).

        It takes the arguments of `matrices`, and whether the points are real.
        """
        stack, scale_exponents = self.matrices(s, n, sizes)
        stack = stack.reshape(-1, *stack.shape[2:])
        permanents, powers = sum_stack(selector, stack, no_progress).normalised()
        (mu, bits), shape = self.mu, n.shape[:2]
        exponents = powers.reshape(shape) + scale_exponents - bits
        return permanents.reshape(shape) / mu, exponents

    @functools.cached_property
    def point_work(self) -> float:
        """The work of one value of F."""
        entry_work = _ENTRY_WORK * (4 + self.photons**2)
        if suits_table(self.photons):
            return table_work(self.photons) + entry_work
        # These moduli give a matrix with only the zeros that N has at every point.
        moduli = np.abs(self.isometries).max(axis=0, initial=0)
        couplings = (moduli.T @ moduli) * (self.common_fraction > 0) * np.abs(self.overlaps)
        nonzero = couplings + np.eye(len(self.columns))
        typical = nonzero.repeat(self.counts, axis=0).repeat(self.counts, axis=1) * (1 + 0.5j)
        try:
            return host_work(typical[None]) + 10 * entry_work
        except InputError:  # every method exceeds the term limit
            return math.inf


class GeneratingFunction:
    """F without dark counts, with one variable for each set of modes in `variables`.

    It stands for b such functions, which differ in their matrices or in their modes.

    Args:
        sources: the experiment's terms of F.
        variables: the modes of each variable: (size,), or (b, size) if the functions differ.
        unobserved: modes that have z = 1, and so may hold anything. All remaining output modes have
            z = 0, so they must be empty. None stands for all modes that have no variable. That is
            quick, but keeps only the absolute accuracy of values with z near 0.
        owners: (b,), the matrix of each function. By default, each matrix has one.

    Attributes:
        sources, variables, unobserved, owners: the arguments, with the default of the last.
        survival: (b, 1, c), s for each column.
        variable_probabilities: (b, variables, c), the probability that a distinguishable photon
            which enters a column of the isometry goes to the modes of each variable.
        unobserved_probabilities: (b, 1, c), the probability that it goes to a loss mode or an
            unobserved mode.
    """

    def __init__(
        self,
        sources: SourceTerms,
        variables: Sequence[Indices],
        unobserved: Indices | None,
        owners: Indices | None = None,
    ) -> None:
        self.sources, self.variables, self.unobserved = sources, variables, unobserved
        isometry = sources.isometries
        self.owners = np.arange(len(isometry)) if owners is None else owners
        self.survival = sources.survival[self.owners, None]
        self._rows = [isometry[self.owners[:, None], modes] for modes in variables]
        self._unobserved_rows = None
        if unobserved is not None:
            lost = np.arange(sources.experiment.modes, isometry.shape[1])
            modes = np.concatenate([unobserved, lost])
            self._unobserved_rows = isometry[self.owners[:, None], modes]

        self.variable_probabilities = np.empty((len(self), len(variables), isometry.shape[2]))
        for i, rows in enumerate(self._rows):
            self.variable_probabilities[:, i] = (np.abs(rows) ** 2).sum(axis=1)
        if self._unobserved_rows is None:
            totals = sources.gram.diagonal(0, 1, 2).real[self.owners]
            rest = (totals - self.variable_probabilities.sum(axis=1)).clip(0)
        else:
            rest = (np.abs(self._unobserved_rows) ** 2).sum(axis=1)
        self.unobserved_probabilities = rest[:, None]

    def __len__(self) -> int:
        return len(self.owners)

    @functools.cached_property
    def max_log_radius(self) -> Floats:
        """(b,): the log of the largest z at which nothing overflows."""
        brightest = (self.variable_probabilities * self.survival).max(axis=(1, 2), initial=1e-300)
        logs: Floats = np.minimum(690.0, 300 - np.log(brightest))
        return logs

    def classical_logs(self, z: Floats) -> Floats:
        """Returns (b, points): log F of distinguishable photons, at positive `z` as in `values`."""
        with np.errstate(divide="ignore"):
            diagonal, _ = self.sources.diagonal(self.survival, self._diagonal_of_n(z))
            logs: Floats = np.log(diagonal) @ self.sources.counts.astype(np.float64)
        return logs

    def classical_means(self, z: Floats) -> Floats:
        """Returns the mean number of distinguishable photons in the modes of each variable.

        The mean is tilted: an outcome with the occupations s has its probability multiplied by z^s.
        Both `z`, which is positive, and the result are (b, points, variables).
        """
        values, slopes = self.sources.diagonal(self.survival, self._diagonal_of_n(z))
        weights = self.sources.counts * slopes / np.where(values > 0, values, np.inf)
        means: Floats = z * (weights @ self.variable_probabilities.swapaxes(1, 2))
        return means

    def _diagonal_of_n(self, z: Floats, block: slice = slice(None)) -> Floats:
        """Returns the diagonal of N, (b, points, c), at positive points (b, points, variables)."""
        sizes: Floats = z @ self.variable_probabilities[block]
        sizes += self.unobserved_probabilities[block]
        return sizes

    def _terms_of_n(self, block: slice) -> Complexes:
        """Returns (b, variables + 1, c^2): N's coefficient of each variable, then its constant."""
        c = len(self.sources.columns)
        terms = np.empty((block.stop - block.start, len(self._rows) + 1, c, c), np.complex128)
        for i, rows in enumerate(self._rows):
            terms[:, i] = _gram(rows[block])
        if self._unobserved_rows is None:
            terms[:, -1] = self.sources.gram[self.owners[block]] - terms[:, :-1].sum(axis=1)
        else:
            terms[:, -1] = _gram(self._unobserved_rows[block])
        terms *= self.sources.overlaps
        return terms.reshape(*terms.shape[:2], c * c)

    def blocks_of_n(self, z: Points) -> Iterator[tuple[tuple[slice, slice], Complexes, Floats]]:
        """Yields N at the points `z`, which is (b, points, variables), a block at a time.

        Each block has its place in the first two axes of `z`; N, (..., c, c); and the diagonal of N
        at |z|, (..., c). There must be a photon.
        """
        photons, c = self.sources.photons, len(self.sources.columns)
        count, points, variables = z.shape
        step = max(16, _BLOCK_ENTRIES // photons**2)
        for block in blocks_of(count, max(points, variables) * photons**2):
            terms = self._terms_of_n(block)
            for first in range(0, points, step):
                places = block, slice(first, first + step)
                n = unthreaded_product(z[places], terms[:, :-1])
                n += terms[:, -1:]
                sizes = self._diagonal_of_n(np.abs(z[places]), block)
                yield places, n.reshape(*n.shape[:2], c, c), sizes

    def values(
        self, z: Points, selector: EngineSelector, on_progress: ProgressCallback = no_progress
    ) -> ScaledValues:
        """Returns (b, points): F at each point of `z`, which is (b, points, variables)."""
        sources = self.sources
        mantissas = np.ones(z.shape[:2], np.complex128)
        exponents = np.zeros(z.shape[:2], np.int64)
        if not sources.photons:
            return ScaledValues(mantissas, exponents)
        done, is_real = 0, not z.imag.any()
        for places, n, sizes in self.blocks_of_n(z):
            s = self.survival[places[0]]
            mantissas[places], exponents[places] = sources.values(s, n, sizes, is_real, selector)
            done += mantissas[places].size
            on_progress(done / mantissas.size)
        return ScaledValues(mantissas, exponents)


def unthreaded_product(left: Points, right: Complexes) -> Complexes:
    """Returns (b, p, q) @ (b, q, r), in products so small that BLAS starts no threads.

    Its threads would compete with the engine's.
    """
    is_real = np.isrealobj(left)  # which takes a quarter of the work
    most = _MOST_UNTHREADED * (4 if is_real else 1)
    (count, p, q), r = left.shape, right.shape[2]
    if q > 2 * (depth := max(_LEAST_DEPTH, most // max(1, p * r))):
        parts = (slice(first, first + depth) for first in range(0, q, depth))
        return functools.reduce(
            np.add, (unthreaded_product(left[:, :, part], right[:, part]) for part in parts)
        )
    step = most // max(1, q * r)
    factor: Points = np.ascontiguousarray(right).view(np.float64) if is_real else right
    if step >= p:
        product = left @ factor
    elif step == 0:
        product = np.einsum("bpq,bqr->bpr", left, factor, order="C")
    else:
        whole = p - p % step
        pieces = left[:, :whole].reshape(count, -1, step, q) @ factor[:, None]
        product = np.hstack([pieces.reshape(count, whole, -1), left[:, whole:] @ factor])
    complexes: Complexes = product.view(np.complex128)
    return complexes


def _gram(rows: Complexes) -> Complexes:
    """Returns A^H A for each A of (b, size, c)."""
    conjugates = rows.conj().swapaxes(1, 2)
    return conjugates * rows if rows.shape[1] == 1 else conjugates @ rows
