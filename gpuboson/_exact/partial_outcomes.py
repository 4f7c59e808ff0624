"""The probabilities of outcomes in which only k of n identical photons are detected.

They are needed with loss, and for the marginal probabilities of the paper's Lemma 1. Let A be the
amplitudes of detection, A_z its rows for the outcome z, and L = I - A^H A the Gram matrix of the
amplitudes of loss. Then

    q(z) = Per [[L, A_z^H], [A_z, 0]] / (mu(z) mu(input)).

There are three kinds of method:

- That permanent, of n + k rows. It can cancel, so it estimates its error.
- The paired sum of `_sums.subsets`, if all loss is at the input. It too estimates its error.
- A sum over which photons survive, or over the loss modes of the others. It has no negative term,
  but may be long.

The cheapest method goes first. Outcomes for which it is not accurate enough go to the next.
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
from .._engines.stacks import sum_stack
from .._model.occupations import distinct_places, modes_of
from .._model.stack import blocks_of
from .._sums import outcome_plan, subsets
from .._sums.plan import suits_table
from .._sums.repeats import log_mu
from .._sums.scaled import ScaledValues, times_two_to
from .._sums.sweep_order import NEGLIGIBLE
from .accuracy import ACCURACY, CheckedLogs
from .generating import MOST_WORK
from .stacks import LONG_SUM_WORK, progress_of
from .transitions import chosen_permanents, log_classical, log_transitions

_BLOCK = 2**15  # pairs of an outcome and a selection of photons that are summed at once

# Multiplying a matrix by a phase changes its rounding errors. The permanent is real once the phase
# is divided out, so its imaginary part is one sample of the error, and three such sums give five
# samples. `_MARGINS` maps the number of sums to a safety factor on the largest sample. With either
# factor, an error of ten times `ACCURACY` goes unnoticed less than once in 10,000.
_ANGLES = 0.7, 2.1, 1.3
_MARGINS = {1: 1000, 3: 4}


@dataclass(frozen=True)
class LossModel:
    """Where the photons of each input column go, and where they are lost.

    For a block of matrices, `matrix` and `lost_inside` have a leading axis, and so may the weights.

    Attributes:
        matrix: (m, c), the amplitudes of the photons that enter the matrix.
        kept, lost: (c,), the weights with which a photon enters, and with which it does not. With
            loss they are probabilities. For a marginal probability both are 1.
        lost_inside: (c, c), I - matrix^H matrix, or None if the matrix is an isometry.
    """

    matrix: Complexes
    kept: Floats
    lost: Floats
    lost_inside: Complexes | None = None

    @functools.cached_property
    def gram(self) -> Complexes:
        """L, with the loss before the matrix and that inside it."""
        gram = (self.lost[..., None] * np.eye(self.lost.shape[-1])).astype(np.complex128)
        if self.lost_inside is not None:
            roots = np.sqrt(self.kept)
            gram = gram + self.lost_inside * (roots[..., None] * roots[..., None, :])
        return gram

    def of_columns(self, columns: Ints) -> LossModel:
        """Returns the model of these columns alone."""
        inside = None if self.lost_inside is None else self.lost_inside[np.ix_(columns, columns)]
        return LossModel(self.matrix[:, columns], self.kept[columns], self.lost[columns], inside)

    def rows_for(self, modes: Ints) -> tuple[Complexes, Ints]:
        """Returns the rows of A that some outcomes use, and the outcomes as indices into them."""
        used, places = np.unique(modes, return_inverse=True)
        return self.matrix[used] * np.sqrt(self.kept), places.reshape(modes.shape).astype(np.int32)


class _Method(NamedTuple):
    """One method for the outcomes of one input.

    Attributes:
        work: its mean work for one outcome.
        run: takes the outcomes as sorted modes, (count, k), and returns their log q. For a block,
            it takes their indices.
    """

    work: float
    run: Callable[[Ints, ProgressCallback], CheckedLogs]


def log_partial_outcomes(
    loss_model: LossModel,
    modes: Ints,
    columns: Ints,
    selector: EngineSelector,
    on_progress: ProgressCallback,
    log_max_reference: float = 0,
) -> Floats:
    """Returns log q for each outcome, right to `ACCURACY`.

    Args:
        loss_model: the device.
        modes: (count, k), each outcome's sorted modes.
        columns: (count, n), the sorted columns of its input, or (1, n) for the same in all.
        selector: picks the engine.
        on_progress: is told the fraction that is done.
        log_max_reference: an error must be small relative to q or to the classical q. This is the
            log of a cap on the classical q in that test. A caller that will divide q by a small
            probability passes the log of that probability.

    Raises:
        InputError: no method is both accurate enough and within the limits.
    """
    # For a small permanent, or with a different input for each outcome, planning the other methods
    # would take longer than summing the permanents. So those are tried first.
    is_small = loss_model.lost_inside is not None and suits_table(modes.shape[1] + columns.shape[1])
    if len(columns) == 1 and not is_small:
        return _of_one_input(loss_model, modes, columns, selector, on_progress, log_max_reference)
    found = _by_permanents(loss_model, columns, selector, 1, modes, on_progress)
    (inaccurate,) = np.nonzero(~found.are_accurate())
    if len(inaccurate):
        inputs = columns[inaccurate % len(columns)]
        firsts, numbers = distinct_places(inputs)
        for number, first in enumerate(firsts):
            members = inaccurate[numbers == number]
            found.values[members] = _of_one_input(
                loss_model,
                modes[members],
                inputs[first, None],
                selector,
                no_progress,
                log_max_reference,
            )
    return found.values


def log_partial_outcomes_of_block(
    loss_model: LossModel,
    owners: Indices,
    modes: Ints,
    columns: Ints,
    selector: EngineSelector,
    on_progress: ProgressCallback,
) -> Floats:
    """Does `log_partial_outcomes` for a block, where `owners` has each outcome's matrix.

    It tries only the methods that are short and take many outcomes at once. The result is NaN where
    none of them has a small relative error.
    """
    count, k = modes.shape
    n, (_, m, c) = columns.shape[1], loss_model.matrix.shape

    def by_permanents(repetitions: int, places: Ints, progress: ProgressCallback) -> CheckedLogs:
        own_columns = columns if len(columns) == 1 else columns[places]
        found = CheckedLogs(*np.empty((2, len(places))))
        for part in blocks_of(len(places), (n + k) ** 2):
            chosen = modes[places[part]], own_columns if len(columns) == 1 else own_columns[part]
            stack = gather_with_gram_matrices(loss_model, owners[places[part]], *chosen)
            found.values[part], found.errors[part] = _by_phases(
                functools.partial(_sum_with_phase, selector, stack),
                repetitions,
                *chosen,
                progress_of(progress, part, len(places)),
            )
        return found

    def over_survivors(places: Ints, progress: ProgressCallback) -> CheckedLogs:
        rows = modes[places] + (m * owners[places, None]).astype(np.int32)
        with np.errstate(invalid="ignore"):  # a term may be NaN
            return _sum_over_survivors(loss_model, weights, selector, rows, progress)

    work = outcome_plan.dense_lossy_permanent_work(np.hstack([columns[0], modes[0] + c]))
    methods = [_Method(times * work, functools.partial(by_permanents, times)) for times in _MARGINS]
    if loss_model.lost_inside is None and loss_model.kept.ndim == 1 and len(columns) == 1:
        occupations = np.bincount(columns[0], minlength=c)
        weights = subsets.Weights(occupations, loss_model.kept, loss_model.lost)
        methods.append(_Method(outcome_plan.subset_work(weights.logs, modes)[0], over_survivors))

    logs, pending = np.full(count, np.nan), np.arange(count, dtype=np.int32)
    for method in sorted(methods, key=lambda method: method.work):
        if method.work > LONG_SUM_WORK or not len(pending):
            break
        found, on_progress = method.run(pending, on_progress), no_progress
        accurate = found.are_accurate()
        logs[pending[accurate]], pending = found.values[accurate], pending[~accurate]
    return logs


def gather_with_gram_matrices(
    loss_model: LossModel, owners: Indices, modes: Ints, columns: Ints
) -> Complexes:
    """Returns [[L, A_z^H], [A_z, 0]] for each outcome of a block, as (count, n + k, n + k)."""
    (count, k), n = modes.shape, columns.shape[1]
    size, _, c = loss_model.matrix.shape
    matrices, across = owners[:, None, None], columns[:, None]
    roots = np.broadcast_to(np.sqrt(loss_model.kept), (size, c))[matrices, across]
    grams = np.broadcast_to(loss_model.gram, (size, c, c))
    stack = np.zeros((count, n + k, n + k), np.complex128)
    stack[:, :n, :n] = grams[matrices, columns[:, :, None], across]
    stack[:, n:, :n] = loss_model.matrix[matrices, modes[:, :, None], across] * roots
    stack[:, :n, n:] = stack[:, n:, :n].conj().swapaxes(1, 2)
    return stack


def _sum_with_phase(
    selector: EngineSelector, stack: Complexes, phase: complex, on_progress: ProgressCallback
) -> ScaledValues:
    mantissas, exponents = sum_stack(selector, stack * phase, on_progress, outcomes=True)
    return ScaledValues(mantissas[:, 0], None if exponents is None else exponents[:, 0])


def _of_one_input(
    loss_model: LossModel,
    modes: Ints,
    columns: Ints,
    selector: EngineSelector,
    on_progress: ProgressCallback,
    log_max_reference: float,
) -> Floats:
    """Computes `log_partial_outcomes` for a single input, trying one method after another."""
    used_columns, photon_columns = np.unique(columns, return_inverse=True)
    loss_model = loss_model.of_columns(used_columns)
    columns = photon_columns.reshape(1, -1).astype(np.int32)
    methods = _methods(loss_model, modes, columns, selector)
    what = f"the sum for {modes.shape[1]} of {columns.shape[1]} photons"
    if methods[0].work > MAX_TERMS * columns.shape[1]:
        raise InputError(f"{what} exceeds the limit of 2^62 terms; use fewer photons.")
    most_work = max(MOST_WORK, len(_ANGLES) * methods[0].work * len(modes))

    logs, pending, log_references = np.empty(len(modes)), np.arange(len(modes)), None
    for method in methods:
        if method.work * len(pending) > most_work:
            break
        found = method.run(modes[pending], on_progress)
        logs[pending], on_progress = found.values, no_progress
        (inaccurate,) = np.nonzero(~found.are_accurate())
        if len(inaccurate) and log_references is None:
            log_references = np.empty(len(modes))
            members = pending[inaccurate]
            log_references[members] = log_classical_outcomes(
                loss_model, modes[members], columns, selector
            )
        pending = pending[inaccurate]
        if log_references is not None:
            # An outcome that is impossible for distinguishable photons is impossible for any.
            impossible = log_references[pending] == -np.inf
            logs[pending[impossible]] = -np.inf
            suspect = CheckedLogs(found.values[inaccurate], found.errors[inaccurate])
            accurate = suspect.are_accurate(np.minimum(log_references[pending], log_max_reference))
            pending = pending[~(impossible | accurate)]
        if not len(pending):
            return logs
    raise InputError(
        f"{what} would cancel too far to be right to {ACCURACY:g}, at any cost within the limit; "
        "ask for fewer photons, or estimate it from the shots of `sample`."
    )


def _methods(
    loss_model: LossModel, modes: Ints, columns: Ints, selector: EngineSelector
) -> list[_Method]:
    """Returns the methods that suit these outcomes of one input, the cheapest first."""
    occupations = np.bincount(columns[0], minlength=len(loss_model.kept))
    if loss_model.lost_inside is None:
        weights = subsets.Weights(occupations, loss_model.kept, loss_model.lost)
        one_by_one, paired = outcome_plan.subset_work(weights.logs, modes)
        methods = [
            _Method(
                one_by_one, functools.partial(_sum_over_survivors, loss_model, weights, selector)
            ),
            _Method(paired, functools.partial(_paired_sum, loss_model, weights)),
        ]
    else:
        rows, most = _loss_mode_rows(loss_model.gram, occupations)
        logs = [np.zeros(count + 1) for count in most]
        work = outcome_plan.lost_outcomes_work(logs, modes, columns)
        run = functools.partial(_sum_over_lost_outcomes, loss_model, columns, rows, logs, selector)
        methods = [_Method(work, run)]

    block_matrix, (first,) = _with_gram_matrix(loss_model, modes[:1], columns)
    best_other_work = min(method.work for method in methods)
    work = outcome_plan.lossy_permanent_work(block_matrix, first, best_other_work, selector.methods)
    for repetitions in _MARGINS:
        run = functools.partial(_by_permanents, loss_model, columns, selector, repetitions)
        methods.append(_Method(repetitions * work, run))
    return sorted(methods, key=lambda method: method.work)


def log_classical_outcomes(
    loss_model: LossModel, modes: Ints, columns: Ints, selector: EngineSelector
) -> Floats:
    """Returns the classical log q. One extra mode takes all the photons that are lost."""
    rows, places = loss_model.rows_for(modes)
    missing = columns.shape[1] - modes.shape[1]
    intensities = np.vstack([np.abs(rows) ** 2, loss_model.gram.diagonal().real])
    places = np.pad(places, ((0, 0), (0, missing)), constant_values=len(rows))
    return log_classical(intensities, places, columns, selector)


def _with_gram_matrix(loss_model: LossModel, modes: Ints, columns: Ints) -> tuple[Complexes, Ints]:
    """Returns [[L, A^H], [A, 0]], and the n + k rows of it that each outcome's permanent uses.

    The permanent uses the same columns as rows. A has only the modes that occur in the outcomes,
    since the matrix grows as the square of their number.
    """
    rows, places = loss_model.rows_for(modes)
    c = rows.shape[1]
    block_matrix = np.zeros((c + len(rows),) * 2, np.complex128)
    block_matrix[:c, :c] = loss_model.gram
    block_matrix[:c, c:], block_matrix[c:, :c] = rows.conj().T, rows
    inputs = np.broadcast_to(columns, (len(modes), columns.shape[1]))
    return block_matrix, np.hstack([inputs, places + c]).astype(np.int32)


def _by_permanents(
    loss_model: LossModel,
    columns: Ints,
    selector: EngineSelector,
    repetitions: int,
    modes: Ints,
    on_progress: ProgressCallback,
) -> CheckedLogs:
    """Sums each outcome's permanent of n + k rows, with another phase in each repetition."""
    block_matrix, chosen = _with_gram_matrix(loss_model, modes, columns)

    def sum_with_phase(phase: complex, progress: ProgressCallback) -> ScaledValues:
        return chosen_permanents(block_matrix * phase, chosen, chosen, selector, progress)

    return _by_phases(sum_with_phase, repetitions, modes, columns, on_progress)


def _by_phases(
    sum_with_phase: Callable[[complex, ProgressCallback], ScaledValues],
    repetitions: int,
    modes: Ints,
    columns: Ints,
    on_progress: ProgressCallback,
) -> CheckedLogs:
    """Returns log q from the outcomes' permanents of n + k rows, summed with several phases."""
    rows = modes.shape[1] + columns.shape[1]
    phases = np.exp(1j * np.array(_ANGLES[:repetitions]))
    sums = [
        sum_with_phase(phase, sum_progress).normalised()
        for phase, sum_progress in zip(
            phases, split_progress(on_progress, [1] * repetitions), strict=True
        )
    ]
    mantissas, exponents = map(np.array, zip(*sums, strict=True))
    scales = exponents.max(axis=0, where=mantissas != 0, initial=exponents.min())
    with np.errstate(invalid="ignore"):
        values = times_two_to(mantissas, exponents - scales) / phases[:, None] ** rows
        totals = values.real.mean(axis=0)
        errors = _MARGINS[repetitions] * np.abs(values - totals).max(axis=0)
    if repetitions == 1:  # a single 0 may be all that is left of terms that cancelled
        errors[totals == 0] = np.inf
    return CheckedLogs.of(totals, errors, scales * math.log(2) - log_mu(modes) - log_mu(columns))


def _paired_sum(
    loss_model: LossModel, weights: subsets.Weights, modes: Ints, on_progress: ProgressCallback
) -> CheckedLogs:
    return CheckedLogs.of(*subsets.paired_sums(loss_model.matrix, weights, modes, on_progress))


def _sum_over_survivors(
    loss_model: LossModel,
    weights: subsets.Weights,
    selector: EngineSelector,
    modes: Ints,
    on_progress: ProgressCallback,
) -> CheckedLogs:
    """Sums over which k of the photons enter the matrix, which must be an isometry."""

    def log_terms(selections: Ints) -> Floats:
        rows = np.repeat(modes, len(selections), axis=0)
        columns = np.tile(selections, (len(modes), 1))
        return log_transitions(loss_model.matrix, rows, columns, selector, no_progress)

    return _sum_over_selections(weights.logs, modes.shape[1], len(modes), log_terms, on_progress)


def _loss_mode_rows(gram: Complexes, occupations: Indices) -> tuple[Complexes, Indices]:
    """Returns the loss modes' rows R, with R^H R = L, and the most photons that can reach each.

    R is triangular, with the most occupied columns first, so that few photons reach its later rows.
    """
    norms = np.sqrt(gram.diagonal().real)
    order = np.array([j for j in np.argsort(-occupations, kind="stable") if norms[j]], np.intp)
    values, vectors = np.linalg.eigh(gram[np.ix_(order, order)] / np.outer(*[norms[order]] * 2))
    used = values > NEGLIGIBLE * len(order)
    triangle = np.linalg.qr(np.sqrt(values[used, None]) * vectors[:, used].conj().T, "r")
    rows = np.zeros((len(triangle), len(gram)), np.complex128)
    rows[:, order] = triangle * (np.abs(triangle) > NEGLIGIBLE) * norms[order]
    return rows, (rows != 0) @ occupations


def _sum_over_lost_outcomes(
    loss_model: LossModel,
    columns: Ints,
    loss_rows: Complexes,
    log_weights: list[Floats],
    selector: EngineSelector,
    modes: Ints,
    on_progress: ProgressCallback,
) -> CheckedLogs:
    """Sums over the outcomes that the n - k lost photons can have in the loss modes."""
    detected_rows, places = loss_model.rows_for(modes)
    matrix = np.vstack([detected_rows, loss_rows])

    def log_terms(selections: Ints) -> Floats:
        lost = np.tile(selections + np.int32(len(detected_rows)), (len(modes), 1))
        rows = np.hstack([np.repeat(places, len(selections), axis=0), lost])
        return log_transitions(matrix, rows, columns, selector, no_progress)

    missing = columns.shape[1] - modes.shape[1]
    return _sum_over_selections(log_weights, missing, len(modes), log_terms, on_progress)


def _sum_over_selections(
    log_weights: list[Floats],
    photons: int,
    count: int,
    log_terms: Callable[[Ints], Floats],
    on_progress: ProgressCallback,
) -> CheckedLogs:
    """Returns `count` weighted sums over all selections of `photons` columns or loss modes.

    `log_weights` is as in `_sums.subsets`. `log_terms` takes some selections as sorted indices,
    (selections, photons). It returns the logs of their terms in the first sum, then in the second,
    and so on, as one flat array.
    """
    logs = np.full(count, -np.inf)
    total, done = subsets.count_selections(log_weights, photons), 0
    for selections, weights in subsets.enumerate_selections(
        log_weights, photons, max(1, _BLOCK // count)
    ):
        terms = log_terms(modes_of(selections)).reshape(count, -1) + weights
        logs = np.logaddexp(logs, np.logaddexp.reduce(terms, axis=1))
        done += len(selections)
        on_progress(done / total)
    return CheckedLogs.without_cancellation(logs)
