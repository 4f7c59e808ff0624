"""Probabilities of outcomes that show only k of n identical photons: with loss, and in Lemma 1.

With A the amplitudes of the photons that show, and the Gram matrix L = I - A^H A of the others,

    q(z) = Per [[L, A_z^H], [A_z, 0]] / (mu(z) mu(input)).

There are three methods. That permanent of n + k rows and the paired sum of `_sums.subsets` can
cancel, so each estimates its error. A sum over what the other photons do has no negative term, but
may be long. The cheapest method goes first, and leaves to the next what it could not get right.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.errors import InputError
from .._base.limits import MAX_TERMS
from .._base.progress import no_progress, split_progress
from .._base.types import Complexes, Floats, Indices, Ints, ProgressCallback
from .._engines.selector import EngineSelector
from .._model.occupations import distinct_places, modes_of
from .._sums import outcome_plan, subsets
from .._sums.plan import suits_table
from .._sums.repeats import log_mu
from .._sums.scaled import times_two_to
from .._sums.sweep_order import NEGLIGIBLE
from .accuracy import ACCURACY, CheckedLogs
from .generating import MOST_WORK
from .transitions import chosen_permanents, log_classical, log_transitions

_BLOCK = 2**15  # pairs of an outcome and a way, summed at once

# A matrix that is turned by a phase rounds in another way. Its permanent is real once it is turned
# back, so the imaginary part is one sample of the error, and three sums give five. Either margin
# lets an error of ten times the accuracy pass less than once in 10,000.
_ANGLES = 0.7, 2.1, 1.3
_MARGINS = {1: 1000, 3: 4}


@dataclass(frozen=True)
class Paths:
    """Where the photons of each input column go.

    Attributes:
        matrix: (m, c), the amplitudes of those that enter it.
        kept, lost: (c,), the weights with which a photon enters, and with which it does not.
        lost_inside: (c, c), I - matrix^H matrix, or None if the matrix is an isometry.
    """

    matrix: Complexes
    kept: Floats
    lost: Floats
    lost_inside: Complexes | None = None

    @functools.cached_property
    def gram(self) -> Complexes:
        """L, with the loss before the matrix and that inside it."""
        gram = np.diag(self.lost).astype(np.complex128)
        if self.lost_inside is not None:
            roots = np.sqrt(self.kept)
            gram += self.lost_inside * np.outer(roots, roots)
        return gram

    def of_columns(self, columns: Ints) -> Paths:
        """Returns the paths of these columns alone."""
        inside = None if self.lost_inside is None else self.lost_inside[np.ix_(columns, columns)]
        return Paths(self.matrix[:, columns], self.kept[columns], self.lost[columns], inside)

    def rows_for(self, modes: Ints) -> tuple[Complexes, Ints]:
        """Returns the rows of A that some outcomes use, and the outcomes in their numbers."""
        used, places = np.unique(modes, return_inverse=True)
        return self.matrix[used] * np.sqrt(self.kept), places.reshape(modes.shape).astype(np.int32)


class _Method(NamedTuple):
    """What sums some outcomes, given as sorted modes, and its mean work for one."""

    work: float
    run: Callable[[Ints, ProgressCallback], CheckedLogs]


def log_partial_outcomes(
    paths: Paths,
    modes: Ints,
    columns: Ints,
    selector: EngineSelector,
    on_progress: ProgressCallback,
    log_most_unit: float = 0,
) -> Floats:
    """Returns log q for each outcome, right to `ACCURACY`, or refuses them.

    Args:
        paths: the device.
        modes: (count, k), each outcome's sorted modes.
        columns: (count, n), the sorted columns of its input, or (1, n) for the same in all.
        selector: picks the engine.
        on_progress: is told the fraction that is done.
        log_most_unit: an error is small if it is so beside q, or beside both the q of
            distinguishable photons and this unit. A q that will be divided needs a lower one.
    """
    # Planning the other methods would take longer than one small permanent, or than each input's.
    is_small = paths.lost_inside is not None and suits_table(modes.shape[1] + columns.shape[1])
    if len(columns) == 1 and not is_small:
        return _of_one_input(paths, modes, columns, selector, on_progress, log_most_unit)
    found = _by_permanents(paths, columns, selector, 1, modes, on_progress)
    (doubtful,) = np.nonzero(~found.are_accurate())
    if len(doubtful):
        inputs = columns[doubtful % len(columns)]
        firsts, numbers = distinct_places(inputs)
        for number, first in enumerate(firsts):
            own = doubtful[numbers == number]
            found.values[own] = _of_one_input(
                paths, modes[own], inputs[first, None], selector, no_progress, log_most_unit
            )
    return found.values


def _of_one_input(
    paths: Paths,
    modes: Ints,
    columns: Ints,
    selector: EngineSelector,
    on_progress: ProgressCallback,
    log_most_unit: float,
) -> Floats:
    """Does `log_partial_outcomes` for `columns` of the shape (1, n)."""
    lit, photon_columns = np.unique(columns, return_inverse=True)
    paths, columns = paths.of_columns(lit), photon_columns.reshape(1, -1).astype(np.int32)
    methods = _methods(paths, modes, columns, selector)
    what = f"the sum for {modes.shape[1]} of {columns.shape[1]} photons"
    if methods[0].work > MAX_TERMS * columns.shape[1]:
        raise InputError(f"{what} is past the limit of 2^62 terms; use fewer photons.")
    most_work = max(MOST_WORK, len(_ANGLES) * methods[0].work * len(modes))

    logs, pending, log_units = np.empty(len(modes)), np.arange(len(modes)), None
    for method in methods:
        if method.work * len(pending) > most_work:
            break
        found = method.run(modes[pending], on_progress)
        logs[pending], on_progress = found.values, no_progress
        (doubtful,) = np.nonzero(~found.are_accurate())
        if len(doubtful) and log_units is None:
            log_units = np.empty(len(modes))
            own = pending[doubtful]
            log_units[own] = _log_classical(paths, modes[own], columns, selector)
        pending = pending[doubtful]
        if log_units is not None:
            # What distinguishable photons cannot do, no photons can.
            impossible = log_units[pending] == -np.inf
            logs[pending[impossible]] = -np.inf
            is_uncertain = CheckedLogs(found.values[doubtful], found.errors[doubtful])
            accurate = is_uncertain.are_accurate(np.minimum(log_units[pending], log_most_unit))
            pending = pending[~(impossible | accurate)]
        if not len(pending):
            return logs
    raise InputError(
        f"{what} would cancel too far to be right to {ACCURACY:g}, at any cost within the limit; "
        "ask for fewer photons, or estimate it from the shots of `sample`."
    )


def _methods(paths: Paths, modes: Ints, columns: Ints, selector: EngineSelector) -> list[_Method]:
    """Returns those that suit these outcomes of one input, the cheapest first."""
    occupations = np.bincount(columns[0], minlength=len(paths.kept))
    if paths.lost_inside is None:
        weights = subsets.Weights(occupations, paths.kept, paths.lost)
        way_by_way, paired = outcome_plan.subset_work(weights.logs, modes)
        methods = [
            _Method(way_by_way, functools.partial(_over_survivors, paths, weights, selector)),
            _Method(paired, functools.partial(_paired, paths, weights)),
        ]
    else:
        rows, most = _modes_of_loss(paths.gram, occupations)
        logs = [np.zeros(count + 1) for count in most]
        work = outcome_plan.lost_outcomes_work(logs, modes, columns)
        run = functools.partial(_over_lost_outcomes, paths, columns, rows, logs, selector)
        methods = [_Method(work, run)]

    whole, (first,) = _with_gram_matrix(paths, modes[:1], columns)
    rival = min(method.work for method in methods)
    work = outcome_plan.lossy_permanent_work(whole, first, rival, selector.methods)
    for times in _MARGINS:
        run = functools.partial(_by_permanents, paths, columns, selector, times)
        methods.append(_Method(times * work, run))
    return sorted(methods, key=lambda method: method.work)


def _log_classical(paths: Paths, modes: Ints, columns: Ints, selector: EngineSelector) -> Floats:
    """Returns log q of distinguishable photons, with one more mode for all that do not show."""
    rows, places = paths.rows_for(modes)
    missing = columns.shape[1] - modes.shape[1]
    intensities = np.vstack([np.abs(rows) ** 2, paths.gram.diagonal().real])
    places = np.pad(places, ((0, 0), (0, missing)), constant_values=len(rows))
    return log_classical(intensities, places, columns, selector)


def _with_gram_matrix(paths: Paths, modes: Ints, columns: Ints) -> tuple[Complexes, Ints]:
    """Returns one matrix that holds those of all these outcomes, and each outcome's rows in it.

    The matrix grows as the square of the modes that the outcomes use.
    """
    rows, places = paths.rows_for(modes)
    whole = np.block([[paths.gram, rows.conj().T], [rows, np.zeros((len(rows), len(rows)))]])
    sent = np.broadcast_to(columns, (len(modes), columns.shape[1]))
    return whole, np.hstack([sent, places + len(paths.gram)]).astype(np.int32)


def _by_permanents(
    paths: Paths,
    columns: Ints,
    selector: EngineSelector,
    times: int,
    modes: Ints,
    on_progress: ProgressCallback,
) -> CheckedLogs:
    """Sums the permanent of n + k rows for each outcome, so many `times`."""
    whole, chosen = _with_gram_matrix(paths, modes, columns)
    phases = np.exp(1j * np.array(_ANGLES[:times]))
    sums = [
        chosen_permanents(whole * phase, chosen, chosen, selector, own).normalised()
        for phase, own in zip(phases, split_progress(on_progress, [1] * times), strict=True)
    ]
    mantissas, exponents = map(np.array, zip(*sums, strict=True))
    scales = exponents.max(axis=0, where=mantissas != 0, initial=exponents.min())
    with np.errstate(invalid="ignore"):
        values = times_two_to(mantissas, exponents - scales) / phases[:, None] ** chosen.shape[1]
        totals = values.real.mean(axis=0)
        errors = _MARGINS[times] * np.abs(values - totals).max(axis=0)
    if times == 1:  # a single 0 may be all that is left of terms that cancelled
        errors[totals == 0] = np.inf
    return CheckedLogs.of(totals, errors, scales * math.log(2) - log_mu(modes) - log_mu(columns))


def _paired(
    paths: Paths, weights: subsets.Weights, modes: Ints, on_progress: ProgressCallback
) -> CheckedLogs:
    return CheckedLogs.of(*subsets.paired_sums(paths.matrix, weights, modes, on_progress))


def _over_survivors(
    paths: Paths,
    weights: subsets.Weights,
    selector: EngineSelector,
    modes: Ints,
    on_progress: ProgressCallback,
) -> CheckedLogs:
    """Adds up the ways in which k of the photons can enter an isometry."""

    def log_terms(ways: Ints) -> Floats:
        rows, columns = np.repeat(modes, len(ways), axis=0), np.tile(ways, (len(modes), 1))
        return log_transitions(paths.matrix, rows, columns, selector, no_progress)

    return _sum_over_ways(weights.logs, modes.shape[1], len(modes), log_terms, on_progress)


def _modes_of_loss(gram: Complexes, occupations: Indices) -> tuple[Complexes, Indices]:
    """Returns rows F with F^H F = L, and the most photons that can reach each.

    F is triangular, with the fullest columns first, so that few photons reach its later rows.
    """
    norms = np.sqrt(gram.diagonal().real)
    order = np.array([j for j in np.argsort(-occupations, kind="stable") if norms[j]], np.intp)
    values, vectors = np.linalg.eigh(gram[np.ix_(order, order)] / np.outer(*[norms[order]] * 2))
    used = values > NEGLIGIBLE * len(order)
    triangle = np.linalg.qr(np.sqrt(values[used, None]) * vectors[:, used].conj().T, "r")
    rows = np.zeros((len(triangle), len(gram)), np.complex128)
    rows[:, order] = triangle * (np.abs(triangle) > NEGLIGIBLE) * norms[order]
    return rows, (rows != 0) @ occupations


def _over_lost_outcomes(
    paths: Paths,
    columns: Ints,
    loss_rows: Complexes,
    log_weights: list[Floats],
    selector: EngineSelector,
    modes: Ints,
    on_progress: ProgressCallback,
) -> CheckedLogs:
    """Adds up the outcomes that the other n - k photons can have in the modes of loss."""
    seen_rows, places = paths.rows_for(modes)
    matrix = np.vstack([seen_rows, loss_rows])

    def log_terms(ways: Ints) -> Floats:
        lost = np.tile(ways + np.int32(len(seen_rows)), (len(modes), 1))
        rows = np.hstack([np.repeat(places, len(ways), axis=0), lost])
        return log_transitions(matrix, rows, columns, selector, no_progress)

    missing = columns.shape[1] - modes.shape[1]
    return _sum_over_ways(log_weights, missing, len(modes), log_terms, on_progress)


def _sum_over_ways(
    log_weights: list[Floats],
    photons: int,
    count: int,
    log_terms: Callable[[Ints], Floats],
    on_progress: ProgressCallback,
) -> CheckedLogs:
    """Returns `count` weighted sums over the ways to take so many `photons`.

    `log_terms` takes some ways as sorted numbers, (ways, photons), and returns the logs of their
    terms in the first sum, then in the second, and so on.
    """
    logs = np.full(count, -np.inf)
    total, done = subsets.count_selections(log_weights, photons), 0
    for ways, weights in subsets.enumerate_selections(
        log_weights, photons, max(1, _BLOCK // count)
    ):
        terms = log_terms(modes_of(ways)).reshape(count, -1) + weights
        logs = np.logaddexp(logs, np.logaddexp.reduce(terms, axis=1))
        done += len(ways)
        on_progress(done / total)
    return CheckedLogs.without_cancellation(logs)
