"""The full distribution of a few photons with overlaps, by expanding the generating function.

The probabilities are the coefficients of the polynomial F(z), which generating.py defines along
with the symbols used here.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from .._base.errors import InputError
from .._base.types import Complexes, Floats
from .._model.experiment import Experiment
from .._sums.repeats import LOG_FACTORIALS
from .accuracy import ACCURACY
from .fock_basis import ROUNDING, FockBasis, RoundingFilter
from .generating import SourceTerms

_UNDERFLOW = 1e-300  # a probability this small loses digits to underflow, however it is summed


def expanded_distribution(
    experiment: Experiment, basis: FockBasis, rounding_filter: RoundingFilter | None
) -> Floats:
    """Returns the distribution of the photons that arrive at the detectors.

    Args:
        experiment: the device and its input.
        basis: the states of the result. It has the experiment's output modes.
        rounding_filter: is applied to the result, if it is given.

    Raises:
        InputError: the terms have cancelled so far that the result is not right to `ACCURACY`.
    """
    sources, m = SourceTerms(experiment), experiment.modes
    a = sources.isometry
    # Entry [i, j, l] is the coefficient of z_i in N_jl. The loss modes come after the first m.
    terms = a.conj()[:, :, None] * a[:, None, :] * sources.overlaps
    coefficients = _expand(sources, basis, _with_one_constant(terms, m))

    # A probability is real and not negative, so whatever else the sum left is rounding error.
    probabilities = coefficients.real.clip(0)
    observed_errors = np.abs(coefficients - probabilities)
    if rounding_filter is None and (observed_errors <= ACCURACY / 10 * probabilities).all():
        return probabilities
    classical = _classical_distribution(sources, basis)
    if (observed_errors > ACCURACY / 10 * np.maximum(probabilities, classical) + _UNDERFLOW).any():
        raise InputError(
            f"the sums for {experiment.photons} photons with these overlaps cancel too far to be "
            f"right to {ACCURACY:g}; use fewer photons, or the shots of `sample`."
        )
    if rounding_filter is None:
        return probabilities
    rounding = ROUNDING * experiment.photons
    bunching = np.exp(sum(LOG_FACTORIALS[counts] for counts in basis.occupations))
    return rounding_filter(
        probabilities,
        rounding * bunching * classical,
        lambda: rounding * _expand(sources, basis, _with_one_constant(np.abs(terms) + 0j, m)).real,
    )


def _with_one_constant(terms: Complexes, modes: int) -> Complexes:
    """Adds up the terms of the loss modes, where z = 1, into one last, constant term."""
    return np.concatenate([terms[:modes], terms[modes:].sum(axis=0, keepdims=True)])


def _expand(sources: SourceTerms, basis: FockBasis, terms: Complexes) -> Complexes:
    """Returns the coefficients of F, by Laplace's expansion of its permanent.

    This is the table of sub-permanents, with a polynomial in z for each subset of the columns.
    `terms` is (m + 1, c, c): the coefficient of each z_i in N, and then N's constant term.
    """
    columns = sources.experiment.photon_columns
    constant = np.eye(1, len(terms), len(terms) - 1)[0]
    table: dict[tuple[int, ...], Complexes] = {(): np.ones(1, np.complex128)}
    degree = 0
    for size, j in enumerate(columns, 1):
        s, y = sources.survival[j], terms[:, j, j].real
        # This row of F's matrix still lacks the factor p1 + p2 f and the term 1 - p1 - p2.
        row = s * sources.common_fraction * terms[:, j]
        row[:, j] += (1 - s) * constant + s * (1 - sources.common_fraction) * y
        emission = sources.p_single * constant + sources.p_pair * ((1 - s) * constant + s * y)
        next_table = {}
        for used in itertools.combinations(range(len(columns)), size):
            minors = np.array([table[used[:i] + used[i + 1 :]] for i in range(size)])
            used_columns = columns[list(used)]
            polynomial = basis.sum_with_added_photon(row[:, used_columns] @ minors, degree)
            if sources.p_pair:
                polynomial = basis.sum_with_added_photon(
                    (e * polynomial for e in emission), degree + 1
                )
            else:
                polynomial *= sources.p_single
            polynomial[: minors.shape[1]] += sources.p_none * minors[used_columns == j].sum(axis=0)
            next_table[used] = polynomial
        table, degree = next_table, degree + (2 if sources.p_pair else 1)
    (polynomial,) = table.values()
    mu = math.prod(map(math.factorial, sources.counts.tolist()))
    return polynomial / mu


def _classical_distribution(sources: SourceTerms, basis: FockBasis) -> Floats:
    """Returns the distribution that the photons would have if they were distinguishable."""
    m = sources.experiment.modes
    probabilities, degree = np.ones(1), 0
    for j in sources.experiment.photon_columns:
        s, intensities = sources.survival[j], np.abs(sources.isometry[:, j]) ** 2
        destinations = s * intensities[:m], 1 - s + s * intensities[m:].sum()
        parts = [
            probabilities,
            basis.add_distinguishable_photon(probabilities, degree, *destinations),
        ]
        if sources.p_pair:
            parts.append(basis.add_distinguishable_photon(parts[1], degree + 1, *destinations))
        probabilities, degree = np.zeros(len(parts[-1])), degree + len(parts) - 1
        for part, weight in zip(
            parts, (sources.p_none, sources.p_single, sources.p_pair), strict=False
        ):
            probabilities[: len(part)] += weight * part
    return probabilities
