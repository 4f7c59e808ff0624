"""The whole law of a few photons with overlaps, as the coefficients of generating.py's F."""

from __future__ import annotations

import itertools
import math

import numpy as np

from .._base.errors import InputError
from .._base.types import Complexes, Floats
from .._model.experiment import Experiment
from .._sums.repeats import LOG_FACTORIALS
from .accuracy import ACCURACY
from .fock import ROUNDING, Basis, Review
from .generating import SourceDistributions

_UNDERFLOW = 1e-300  # near here a probability has few digits, whatever its sum


def expanded_distribution(experiment: Experiment, basis: Basis, review: Review | None) -> Floats:
    """Returns the law of the photons that arrive, over a `basis` with the experiment's modes.

    Raises:
        InputError: its terms have cancelled so far that it is not right to `ACCURACY`.
    """
    sources, m = SourceDistributions(experiment), experiment.modes
    a = sources.isometry
    # [i, j, l]: the coefficient of z_i in N_jl, and for i = m its constant.
    terms = a.conj()[:, :, None] * a[:, None, :] * sources.overlaps
    coefficients = _expand(sources, basis, _with_one_constant(terms, m))

    # A probability is real and not negative, so whatever else the sum left is rounding error.
    law = coefficients.real.clip(0)
    seen_errors = np.abs(coefficients - law)
    if review is None and (seen_errors <= ACCURACY / 10 * law).all():
        return law
    classical = _classical_law(sources, basis)
    if (seen_errors > ACCURACY / 10 * np.maximum(law, classical) + _UNDERFLOW).any():
        raise InputError(
            f"the sums for {experiment.photons} photons with these overlaps cancel too far to be "
            f"right to {ACCURACY:g}; use fewer photons, or the shots of `sample`."
        )
    if review is None:
        return law
    rounding = ROUNDING * experiment.photons
    bunching = np.exp(sum(LOG_FACTORIALS[counts] for counts in basis.occupations))
    return review(
        law,
        rounding * bunching * classical,
        lambda: rounding * _expand(sources, basis, _with_one_constant(np.abs(terms) + 0j, m)).real,
    )


def _with_one_constant(terms: Complexes, modes: int) -> Complexes:
    """Adds up the terms of the modes of loss, in which z = 1."""
    return np.concatenate([terms[:modes], terms[modes:].sum(axis=0, keepdims=True)])


def _expand(sources: SourceDistributions, basis: Basis, terms: Complexes) -> Complexes:
    """Expands F's permanent row by row, with a polynomial in z for each set of columns."""
    columns = sources.experiment.photon_columns
    constant = np.eye(1, len(terms), len(terms) - 1)[0]
    table: dict[tuple[int, ...], Complexes] = {(): np.ones(1, np.complex128)}
    degree = 0
    for size, j in enumerate(columns, 1):
        s, y = sources.survival[j], terms[:, j, j].real
        row = s * sources.same * terms[:, j]  # without the factor p1 + p2 f, and 1 - p1 - p2
        row[:, j] += (1 - s) * constant + s * (1 - sources.same) * y
        emits = sources.single * constant + sources.pair * ((1 - s) * constant + s * y)
        larger = {}
        for used in itertools.combinations(range(len(columns)), size):
            smaller = np.array([table[used[:i] + used[i + 1 :]] for i in range(size)])
            own = columns[list(used)]
            polynomial = basis.add_raised(row[:, own] @ smaller, degree)
            if sources.pair:
                polynomial = basis.add_raised((e * polynomial for e in emits), degree + 1)
            else:
                polynomial *= sources.single
            polynomial[: smaller.shape[1]] += sources.silent * smaller[own == j].sum(axis=0)
            larger[used] = polynomial
        table, degree = larger, degree + (2 if sources.pair else 1)
    (polynomial,) = table.values()
    mu = math.prod(map(math.factorial, sources.counts.tolist()))
    return polynomial / mu


def _classical_law(sources: SourceDistributions, basis: Basis) -> Floats:
    """Returns the law that the photons would have if they were distinguishable."""
    m = sources.experiment.modes
    law, degree = np.ones(1), 0
    for j in sources.experiment.photon_columns:
        s, intensities = sources.survival[j], np.abs(sources.isometry[:, j]) ** 2
        fates = s * intensities[:m], 1 - s + s * intensities[m:].sum()
        parts = [law, basis.add_classical(law, degree, *fates)]
        if sources.pair:
            parts.append(basis.add_classical(parts[1], degree + 1, *fates))
        law, degree = np.zeros(len(parts[-1])), degree + len(parts) - 1
        for part, chance in zip(
            parts, (sources.silent, sources.single, sources.pair), strict=False
        ):
            law[: len(part)] += chance * part
    return law
