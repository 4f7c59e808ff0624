"""The pullback of the generating function F, which serves every weighted sum of its values.

_exact/generating.py defines F by an isometry with loss modes, which has no useful derivative. But F
depends on the matrix only through

    M = (I + T^H diag(z - 1) T) * G,

where T has the amplitudes from the sources to the detectors, after all loss. With
e_j = p1 + p2 M_jj, the permanent's matrix K has the entries sqrt(V) e_j M_jk, and on its diagonal
1 - p1 - p2 + e_j M_jj. That holds for every matrix, so the gradient is right in every direction.

A sum's points and weights are exact for all polynomials of F's degree. So they are held fixed, even
though they were chosen to suit the matrix.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._base.progress import no_progress
from .._base.types import Complexes, Floats
from .._engines.permanent_gradients import permanent_gradients
from .._engines.selector import EngineSelector
from .._exact.generating import GeneratingFunction, Points, SourceTerms, unthreaded_product
from .._model.experiment import Experiment
from .._model.features import check_supported, feature_set
from .._sums.repeats import LOG_FACTORIALS
from .._sums.scaled import Exponents, times_two_to

# The features of this file, and those that the rules which use it handle.
_GRADIENT_FEATURES = feature_set(
    "scattershot lossy brightness transmittance g2 indistinguishability visibilities overlaps",
    "efficiency dark_count threshold pixels collision_free min_photons heralds detected",
    "superposition",
)
FROM_SHOTS = "estimate the gradient from shots with `expectation`"
# The least size of a diagonal entry of K: if it is exact, and if it has an absolute rounding error.
_EXACT_FLOOR, _ROUNDED_FLOOR = 2.0**-900, 2.0**-10


def check_differentiable(experiment: Experiment, function: str) -> None:
    """Refuses a feature that the formulas above lack. It names the public `function`."""
    what = f"the gradient of {function}"
    check_supported(experiment.settings.features, _GRADIENT_FEATURES, what, FROM_SHOTS)


class Derivatives(NamedTuple):
    """The derivatives of b weighted sums of values of F.

    Attributes:
        sums: (b, variables + 1, c, c). For each variable, the sum of dF/dM times the weight times
            z - z0, where z0 is the z of the modes without a variable. Last comes the sum without
            that third factor.
        totals: (b,), the real part of each weighted sum of F itself.
        squares: (b,), the sum of its squared terms, where F counts as no smaller than its minors.
    """

    sums: Complexes
    totals: Floats
    squares: Floats


def derivatives_of_sums(
    function: GeneratingFunction,
    z: Points,
    weights: Points,
    selector: EngineSelector,
    exponents: Exponents | None = None,
) -> Derivatives:
    """Differentiates b weighted sums of values of F.

    Args:
        function: the b functions.
        z: (b, points, variables), the points.
        weights: (b, points), their weights.
        selector: picks the engine.
        exponents: (b,), a power of two that multiplies each sum's weights, which may overflow.
    """
    sources = function.sources
    count, _, variables = z.shape
    c, (mu, bits) = len(sources.columns), sources.mu
    found = Derivatives(np.zeros((count, variables + 1, c, c), complex), *np.zeros((2, count)))
    if not sources.photons:
        found.totals[:] = weights.real.sum(axis=1) * (1 if exponents is None else 2.0**exponents)
        return found
    shifts = (np.zeros(count, np.int64) if exponents is None else exponents) - bits
    z0 = int(function.unobserved is None)
    for places, n, sizes in function.blocks_of_n(z):
        block = places[0]
        values, minors, by_m, (units, powers) = _at_points(
            sources, function.survival[block], n, sizes, z0, selector
        )
        mantissas: Points = weights[places] * units / mu
        factors = times_two_to(mantissas, powers + shifts[block, None])
        found.totals[block] += (factors * values).real.sum(axis=1)
        found.squares[block] += np.square(np.abs(factors) * minors).sum(axis=1)
        by_m *= factors[..., None, None]
        flat = by_m.reshape(*factors.shape, c * c)
        sums = found.sums[block].reshape(len(flat), variables + 1, c * c)
        offsets = np.subtract(z[places].swapaxes(1, 2), z0, order="C")
        sums[:, :-1] += unthreaded_product(offsets, flat)
        sums[:, -1] += flat.sum(axis=1)
    return found


def _at_points(
    sources: SourceTerms, s: Floats, n: Complexes, sizes: Floats, z0: int, selector: EngineSelector
) -> tuple[Complexes, Floats, Complexes, tuple[Floats, Exponents]]:
    """Differentiates Per K at some points. The arguments are as for `SourceTerms.matrices`.

    Returns:
        Per K, (b, points); the typical size of its minors; dPer/dM, (b, points, c, c); and the
        factor by which all three must be multiplied, as a mantissa and an exponent of two.
    """
    counts, p_pair = sources.counts, sources.p_pair
    f = 1 - s + s * np.einsum("bpjj->bpj", n)
    emission = sources.p_single + p_pair * f
    # K is scaled so that distinguishable photons would give it the permanent 1. All its minors then
    # keep their digits, and none overflows.
    largest = sources.diagonal(s, sizes)[0].clip(_ROUNDED_FLOOR if z0 else _EXACT_FLOOR)
    scales = 1 / np.sqrt(largest * np.exp(LOG_FACTORIALS[counts] / counts))
    exponents = -np.rint(np.log2(scales)).astype(np.intc)
    units = (np.ldexp(scales, exponents) ** (-2.0 * counts)).prod(axis=2)
    balance = np.sqrt(sources.p_single + p_pair * (1 - s + s * sizes)).clip(2.0**-100)
    row_scales = math.sqrt(sources.common_fraction) * scales / balance
    column_scales = math.sqrt(sources.common_fraction) * scales * balance
    roots = np.sqrt(s)
    n *= (row_scales * roots)[..., :, None] * (column_scales * roots)[..., None, :]
    np.einsum("bpjj->bpj", n)[:] = 0
    k = n * emission[..., None]
    np.einsum("bpjj->bpj", k)[:] = (sources.p_none + emission * f) * scales * scales

    if sources.photons > len(counts):
        k = k.repeat(counts, axis=2).repeat(counts, axis=3)
    values, by_k = permanent_gradients(selector, k.reshape(-1, *k.shape[2:]), no_progress)
    values, by_k = values.reshape(k.shape[:2]), by_k.reshape(k.shape)
    parts = np.ascontiguousarray(by_k).reshape(*values.shape, -1).view(np.float64)
    minors = np.sqrt(np.einsum("bpe,bpe->bp", parts, parts) / sources.photons)
    if sources.photons > len(counts):
        firsts = counts.cumsum() - counts
        by_k = by_k[:, :, firsts[:, None], firsts] * np.outer(counts, counts)

    on_diagonal = np.einsum("bpjj->bpj", by_k) * (emission + p_pair * f) * scales * scales
    if p_pair:
        on_diagonal += p_pair * np.einsum("bpjk,bpjk->bpj", by_k, n)
    by_k *= (emission * row_scales)[..., :, None]
    by_k *= column_scales[..., None, :]
    np.einsum("bpjj->bpj", by_k)[:] = on_diagonal
    return values, np.maximum(minors, np.abs(values)), by_k, (units, 2 * exponents @ counts)


def loss_factors(experiment: Experiment) -> Floats:
    """Returns (m, c) or (1, c): the factors that turn the occupied columns into T."""
    efficiency = np.reshape(experiment.settings.detectors.efficiency, (-1, 1))
    columns = np.ones(experiment.occupied.shape[-1])
    factors: Floats = np.sqrt(efficiency * experiment.transmittance * columns)
    return factors


class GeneratingGradient:
    """Adds up the gradient of the real parts of weighted sums of values of F.

    Args:
        experiment: the matrices that those functions belong to, as a stack.
    """

    def __init__(self, experiment: Experiment) -> None:
        self._factors = loss_factors(experiment)
        self.amplitudes = experiment.occupied * self._factors
        count, _, c = self.amplitudes.shape
        self.by_amplitudes = np.zeros(self.amplitudes.shape, np.complex128)
        self._of_all_rows = np.zeros((count, c, c), np.complex128)

    def add(self, function: GeneratingFunction, sums: Complexes) -> None:
        """Adds the `sums` of `Derivatives`, which belong to this `function`."""
        by_gram = sums * function.sources.overlaps
        by_gram = by_gram.swapaxes(2, 3) + by_gram.conj()
        rows = list(function.variables)
        if function.unobserved is not None:  # the rows that remain have z - 1 = -1
            np.subtract.at(self._of_all_rows, function.owners, by_gram[:, -1])
            rows.append(function.unobserved)
        for i, modes in enumerate(rows):
            if modes.size:
                places = function.owners[:, None], modes
                np.add.at(self.by_amplitudes, places, self.amplitudes[places] @ by_gram[:, i])

    def add_sums(
        self, function: GeneratingFunction, z: Points, weights: Points, selector: EngineSelector
    ) -> None:
        """Adds the sums that have these arguments of `derivatives_of_sums`."""
        self.add(function, derivatives_of_sums(function, z, weights, selector).sums)

    def total(self) -> Complexes:
        """Returns (b, m, c): the gradient with respect to the occupied columns."""
        return (self.by_amplitudes + self.amplitudes @ self._of_all_rows) * self._factors
