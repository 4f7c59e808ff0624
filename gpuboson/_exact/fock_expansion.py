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
from .fock_mixture import destinations, term_of_each_row

_UNDERFLOW = 1e-300  # a probability this small loses digits to underflow, however it is summed

_Table = dict[tuple[int, ...], Complexes]  # a polynomial for each subset of the sources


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
    experiment, terms = block.experiment, _terms(block)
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


def expansion_gradients(
    block: MatrixBlock, basis: FockBasis, cotangents: Floats, on_progress: ProgressCallback
) -> Complexes:
    """Returns the gradient by the isometries, given the `cotangents` of `expanded_distribution`."""
    a, expansion = block.isometries, _Expansion(block, basis, _terms(block))
    assert block.experiment.overlaps is not None
    of_terms = expansion.cotangents_of_terms(cotangents, on_progress) * block.experiment.overlaps
    hermitian = of_terms + of_terms.conj().swapaxes(2, 3)
    of_rows = hermitian[:, term_of_each_row(a.shape[1], basis.modes)]
    gradients: Complexes = np.einsum("bijl,bil->bij", of_rows, a)
    return gradients


def _emitted(block: MatrixBlock) -> tuple[float, float, float]:
    """Returns the probabilities that a source emits 0, 1 and 2 photons."""
    noise = block.experiment.settings.noise
    return 1 - noise.brightness, noise.brightness - noise._pair_probability, noise._pair_probability


def _terms(block: MatrixBlock) -> Complexes:
    """Returns (matrices, rows, c, c): entry [b, i, j, l] is the coefficient of z_i in N_jl."""
    a, overlaps = block.isometries, block.experiment.overlaps
    assert overlaps is not None
    terms: Complexes = a.conj()[:, :, :, None] * a[:, :, None, :] * overlaps
    return terms


def _expand(
    block: MatrixBlock, basis: FockBasis, terms: Complexes, on_progress: ProgressCallback
) -> Complexes:
    """Returns the coefficients of F, (matrices, states), given its `_terms`."""
    return _Expansion(block, basis, terms).coefficients(on_progress)


class _Expansion:
    """Laplace's expansion of F's permanent, row by row.

    This is the table of sub-permanents, with a polynomial in z for each subset of the columns. In
    its arrays, the matrices are the last axis. A linear function of z starts with its constant
    term, which is that of the loss modes, where z = 1.

    Args:
        block: the matrices.
        basis: the states of the result.
        terms: as `_terms` returns them.
    """

    def __init__(self, block: MatrixBlock, basis: FockBasis, terms: Complexes) -> None:
        experiment, m = block.experiment, basis.modes
        self._basis, self._columns = basis, experiment.photon_columns
        self._p_none, self._p_single, self._p_pair = _emitted(block)
        self._photons_per_row = 2 if self._p_pair else 1
        self._common_fraction = math.sqrt(experiment.settings.noise.indistinguishability)
        self._mu = math.prod(map(math.factorial, experiment.occupations.tolist()))
        self._survival = stack_last(np.atleast_2d(experiment.survival))
        self._terms = stack_last(np.hstack([terms[:, m:].sum(axis=1, keepdims=True), terms[:, :m]]))
        self._one = np.zeros(self._terms[:, 0, 0].shape)
        self._one[0] = 1

    def coefficients(self, on_progress: ProgressCallback) -> Complexes:
        """Returns the coefficients of F, (matrices, states)."""
        table = self._first_table()
        for size in range(1, len(self._columns) + 1):
            table = self._next_table(table, size)
            on_progress(size / len(self._columns))
        (polynomial,) = table.values()
        return np.atleast_2d(polynomial.T / self._mu)

    def cotangents_of_terms(self, cotangents: Floats, on_progress: ProgressCallback) -> Complexes:
        """Returns (matrices, 1 + m, c, c), given the `cotangents` of the coefficients."""
        n = len(self._columns)
        tables = [self._first_table()]
        for size in range(1, n):
            tables.append(self._next_table(tables[-1], size))
            on_progress(size / n / 3)
        of_table = {tuple(range(n)): stack_last(cotangents / self._mu + 0j)}
        of_terms = np.zeros_like(self._terms)
        for size in range(n, 0, -1):
            of_table = self._pull_back_row(of_table, tables.pop(), size, of_terms)
            on_progress(1 - (size - 1) / n * 2 / 3)
        return of_terms[None] if of_terms.ndim == 3 else np.moveaxis(of_terms, -1, 0)

    def _first_table(self) -> _Table:
        return {(): self._one[:1].astype(np.complex128)}

    def _row(self, j: int) -> tuple[Complexes, Floats]:
        """Returns a row of F's matrix for a source in column j, and its factor p1 + p2 f.

        The row still lacks that factor, and the term 1 - p1 - p2.
        """
        s, y = self._survival[j], self._terms[:, j, j].real
        row = s * self._common_fraction * self._terms[:, j]
        row[:, j] += (1 - s) * self._one + s * (1 - self._common_fraction) * y
        return row, self._p_single * self._one + self._p_pair * ((1 - s) * self._one + s * y)

    def _next_table(self, table: _Table, size: int) -> _Table:
        """Returns the sub-permanents of the first `size` rows, given those of one row fewer."""
        basis, j, degree = self._basis, self._columns[size - 1], (size - 1) * self._photons_per_row
        row, emission = self._row(j)
        next_table = {}
        for used in itertools.combinations(range(len(self._columns)), size):
            minors = np.array([table[subset] for subset in _without_each(used)])
            used_columns = self._columns[list(used)]
            polynomial = basis.sum_with_added_photon(_product(row[:, used_columns], minors), degree)
            if self._p_pair:
                polynomial = basis.sum_with_added_photon(
                    (e * polynomial for e in emission), degree + 1
                )
            else:
                polynomial *= self._p_single
            polynomial[: minors.shape[1]] += self._p_none * minors[used_columns == j].sum(axis=0)
            next_table[used] = polynomial
        return next_table

    def _pull_back_row(
        self, of_next: _Table, table: _Table, size: int, of_terms: Complexes
    ) -> _Table:
        """Transposes `_next_table`: returns the `table`'s cotangents, and adds to `of_terms`."""
        basis, j, degree = self._basis, self._columns[size - 1], (size - 1) * self._photons_per_row
        row, emission = self._row(j)
        of_table = {subset: np.zeros_like(minor) for subset, minor in table.items()}
        of_entries = np.zeros_like(row[:, self._columns])
        of_emission = np.zeros_like(row[:, 0])
        for used, cotangent in of_next.items():
            minors = np.array([table[subset] for subset in _without_each(used)])
            used_columns = self._columns[list(used)]
            entries = row[:, used_columns]
            if self._p_pair:
                polynomial = basis.sum_with_added_photon(_product(entries, minors), degree)
                of_parts = basis.cotangents_of_parts(cotangent, degree + 1)
                of_emission += _product(of_parts, polynomial[:, None])[:, 0]
                of_polynomial = _product(emission[None], of_parts)[0]
            else:
                of_polynomial = self._p_single * cotangent
            of_parts = basis.cotangents_of_parts(of_polynomial, degree)
            of_entries[:, list(used)] += _product(of_parts, minors.swapaxes(0, 1))
            of_minors = _product(entries.swapaxes(0, 1), of_parts)
            of_minors[used_columns == j] += self._p_none * cotangent[: minors.shape[1]]
            for subset, of_minor in zip(_without_each(used), of_minors, strict=True):
                of_table[subset] += of_minor
        of_row = np.add.reduceat(of_entries, np.unique(self._columns, return_index=True)[1], axis=1)
        s = self._survival[j]
        of_terms[:, j] += s * self._common_fraction * of_row
        of_y = (1 - self._common_fraction) * of_row[:, j] + self._p_pair * of_emission
        of_terms[:, j, j] += s * of_y
        return of_table


def _without_each(subset: tuple[int, ...]) -> list[tuple[int, ...]]:
    return [subset[:i] + subset[i + 1 :] for i in range(len(subset))]


def _product(left: Complexes | Floats, right: Complexes) -> Complexes:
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
