"""The full distribution of a few photons with overlaps, by expanding the generating function.

The probabilities are the coefficients of the polynomial F(z), which generating.py defines along
with the symbols used here.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from .._base.errors import InputError
from .._base.progress import no_progress
from .._base.types import Complexes, Floats, ProgressCallback
from .._engines.base import HostEngine
from .._sums.fock import stack_last
from .._sums.repeats import LOG_FACTORIALS
from .accuracy import ACCURACY
from .fock_basis import ROUNDING, FockBasis, MatrixBlock, RoundingFilter
from .fock_mixture import destinations

_UNDERFLOW = 1e-300  # a probability this small loses digits to underflow, however it is summed


def expanded_distribution(
    block: MatrixBlock,
    basis: FockBasis,
    engine: HostEngine,
    rounding_filter: RoundingFilter | None,
    on_progress: ProgressCallback,
) -> Floats:
    """Returns (matrices, states): the distributions of the photons that arrive at the detectors.

    Args:
        block: the matrices, with their device and its input.
        basis: the states of the result. It has the experiment's output modes.
        engine: adds distinguishable photons.
        rounding_filter: is applied to the result, if it is given.
        on_progress: is called with the fraction that is done.

    Raises:
        InputError: the terms have cancelled so far that a result is not right to `ACCURACY`.
    """
    experiment, a = block.experiment, block.isometries
    assert experiment.overlaps is not None
    # Entry [b, i, j, l] is the coefficient of z_i in N_jl. The loss modes come after the first m.
    terms = a.conj()[:, :, :, None] * a[:, :, None, :] * experiment.overlaps
    coefficients = _expand(block, basis, terms, on_progress)

    # A probability is real and not negative, so whatever else the sum left is rounding error.
    probabilities = coefficients.real.clip(0)
    observed_errors = np.abs(coefficients - probabilities)
    if rounding_filter is None and (observed_errors <= ACCURACY / 10 * probabilities).all():
        return probabilities
    classical = _classical_distribution(block, basis, engine)
    allowed_errors = ACCURACY / 10 * np.maximum(probabilities, classical) + _UNDERFLOW
    block.refuse(
        (observed_errors > allowed_errors).any(axis=1),
        lambda _: InputError(
            f"the sums for {experiment.photons} photons with these overlaps cancel too far to be "
            f"right to {ACCURACY:g}; use fewer photons, or the shots of `sample`."
        ),
    )
    if rounding_filter is None:
        return probabilities
    rounding = ROUNDING * experiment.photons
    bunching = np.exp(sum(LOG_FACTORIALS[counts] for counts in basis.occupations))
    return rounding_filter(
        probabilities,
        rounding * bunching * classical,
        lambda: rounding * _expand(block, basis, np.abs(terms) + 0j, no_progress).real,
    )


def _emitted(block: MatrixBlock) -> tuple[float, float, float]:
    """Returns the probabilities that a source emits 0, 1 and 2 photons."""
    noise = block.experiment.settings.noise
    return 1 - noise.brightness, noise.brightness - noise._pair_probability, noise._pair_probability


def _expand(
    block: MatrixBlock, basis: FockBasis, terms: Complexes, on_progress: ProgressCallback
) -> Complexes:
    """Returns the coefficients of F, (matrices, states), by Laplace's expansion of its permanent.

    This is the table of sub-permanents, with a polynomial in z for each subset of the columns.
    `terms` is (matrices, rows, c, c): the coefficient of each z_i in N.
    """
    experiment, m = block.experiment, basis.modes
    columns = experiment.photon_columns
    p_none, p_single, p_pair = _emitted(block)
    common_fraction = math.sqrt(experiment.settings.noise.indistinguishability)
    # From here on, the matrices are the last axis. The loss modes, where z = 1, make one constant
    # term, which comes first.
    survival = stack_last(np.atleast_2d(experiment.survival))
    terms = stack_last(np.hstack([terms[:, m:].sum(axis=1, keepdims=True), terms[:, :m]]))
    constant = np.zeros(terms[:, 0, 0].shape)
    constant[0] = 1
    table: dict[tuple[int, ...], Complexes] = {(): constant[:1].astype(np.complex128)}
    degree = 0
    for size, j in enumerate(columns, 1):
        s, y = survival[j], terms[:, j, j].real
        # This row of F's matrix still lacks the factor p1 + p2 f and the term 1 - p1 - p2.
        row = s * common_fraction * terms[:, j]
        row[:, j] += (1 - s) * constant + s * (1 - common_fraction) * y
        emission = p_single * constant + p_pair * ((1 - s) * constant + s * y)
        next_table = {}
        for used in itertools.combinations(range(len(columns)), size):
            minors = np.array([table[used[:i] + used[i + 1 :]] for i in range(size)])
            used_columns = columns[list(used)]
            polynomial = basis.sum_with_added_photon(_product(row[:, used_columns], minors), degree)
            if p_pair:
                polynomial = basis.sum_with_added_photon(
                    (e * polynomial for e in emission), degree + 1
                )
            else:
                polynomial *= p_single
            polynomial[: minors.shape[1]] += p_none * minors[used_columns == j].sum(axis=0)
            next_table[used] = polynomial
        table, degree = next_table, degree + (2 if p_pair else 1)
        on_progress(size / len(columns))
    (polynomial,) = table.values()
    mu = math.prod(map(math.factorial, experiment.occupations.tolist()))
    return np.atleast_2d(polynomial.T / mu)


def _product(left: Complexes, right: Complexes) -> Complexes:
    """Returns the matrix product over the first two axes."""
    return left @ right if left.ndim == 2 else np.einsum("ikb,ksb->isb", left, right)


def _classical_distribution(block: MatrixBlock, basis: FockBasis, engine: HostEngine) -> Floats:
    """Returns the distributions that the photons would have if they were distinguishable."""
    survival = np.atleast_2d(block.experiment.survival).T
    chances = survival[:, :, None] * destinations(block.isometries, basis.modes)
    chances[:, :, 0] += 1 - survival
    emitted = _emitted(block)
    probabilities, degree = np.ones((chances.shape[1], 1)), 0
    for j in block.experiment.photon_columns:
        parts = [probabilities]
        for _ in range(2 if emitted[2] else 1):
            parts.append(engine.add_distinguishable(parts[-1], degree, chances[j]))
            degree += 1
        probabilities = np.zeros(parts[-1].shape)
        for part, weight in zip(parts, emitted, strict=False):
            probabilities[:, : part.shape[1]] += weight * part
    return probabilities
