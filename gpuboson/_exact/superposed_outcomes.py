"""The amplitudes and the probabilities of single outcomes, for a `Superposition`.

An amplitude is the sum of those of the terms with as many photons. With loss, a probability is a
sum over what was lost. If the inputs lose the photons l, each term c |t> becomes

    c prod_j sqrt(C(t_j, l_j) s_j^(t_j - l_j) (1 - s_j)^l_j) |t - l>,

where s is the `survival`. The terms that are left with equally many photons still interfere, and
those of their photons that are not reported have gone to the loss modes, in any way.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from .._base.errors import InputError
from .._base.memory import check_fits
from .._base.progress import split_progress
from .._base.types import Complexes, Floats, Indices, Ints, Mask, ProgressCallback
from .._engines.selector import EngineSelector
from .._model.apparatus import PostSelect
from .._model.detection import Detection
from .._model.experiment import Experiment
from .._model.features import feature_set, unsupported_names
from .._model.occupations import distinct_places, modes_of, photons_of
from .._model.stack import blocks_of
from .._model.superposed_source import SuperposedSource
from .._sums.fock import layer_size
from .._sums.plan import PERMANENT_SHARE
from .._sums.repeats import LOG_FACTORIALS
from .accuracy import ACCURACY
from .dark_reports import reports_before_dark_counts, without_dark_counts
from .fock_distribution import fock_work
from .generating import check_work_of_each
from .identical import MOST_ARRIVALS, arrivals_for_report
from .outcome_table import SAMPLE_INSTEAD
from .stack_tables import look_up_in_tables, work_of_each_table
from .stacks import Outcomes, StackOutcomes, for_each_outcome, progress_of
from .transitions import transitions

# The features that the sums of this file handle. Any others need the full distribution.
_SUM_FEATURES = feature_set("superposition lossy transmittance efficiency threshold pixels")
# The host's measured work: for each permanent, for each of its entries, and for the arrivals of
# one report with one number of photons.
_PERMANENT_WORK, _ENTRY_WORK, _REPORT_WORK = 2e3, 50, 3e5
# The error of one term's amplitude enters a probability times that of another, and not squared.
_NEGLIGIBLE = (ACCURACY / 10) ** 2
_LEAST_ACCEPTANCE = 1e-200  # below this, the kept probabilities might underflow
_MOST_DARK_PLACES = 14  # each photon of an outcome may be a dark count, which doubles the work
_COUNTLESS = 1e50  # larger counts are cut to this, so that no estimate overflows
_REMEDY = f"ask for fewer outcomes, or for ones in which no photon is lost, or {SAMPLE_INSTEAD}"


class _Survivors(NamedTuple):
    """What is left of the terms, if a given number of photons enters the isometry.

    A *branch* is one pattern of the photons that the inputs lose. Its terms interfere.

    Attributes:
        columns: (states, photons), the sorted columns of each distinct Fock state that enters.
        states: (terms,), the index of each remaining term among those, branch by branch.
        amplitudes: (1 or matrices, terms), theirs.
        starts: (branches,), the first term of each branch.
    """

    columns: Ints
    states: Indices
    amplitudes: Complexes
    starts: Indices

    @classmethod
    def of(cls, experiment: Experiment, photons: int, losing: Mask) -> _Survivors:
        """Lists them, where only the columns that are `losing`, (c,), may lose a photon."""
        states, amplitudes = experiment.terms
        to_lose, can_lose = states.sum(axis=1) - photons, states @ losing
        (terms,) = np.nonzero((to_lose >= 0) & (to_lose <= can_lose))
        to_lose, can_lose, lost = to_lose[terms], can_lose[terms], np.zeros_like(states[terms])
        for column in np.flatnonzero(losing):
            here = states[terms, column]
            can_lose = can_lose - here
            numbers = np.arange(here.max(initial=0) + 1)
            least, most = to_lose - can_lose, np.minimum(to_lose, here)
            parents, chosen = np.nonzero((numbers >= least[:, None]) & (numbers <= most[:, None]))
            terms, can_lose, lost = terms[parents], can_lose[parents], lost[parents]
            to_lose, lost[:, column] = to_lose[parents] - chosen, chosen
        branches = distinct_places(lost)[1]
        order = np.argsort(branches, kind="stable")
        terms, lost = terms[order], lost[order]
        kept = states[terms] - lost

        survival = np.atleast_2d(experiment.survival)
        ways = LOG_FACTORIALS[states[terms]] - LOG_FACTORIALS[kept] - LOG_FACTORIALS[lost]
        logs = ways.sum(axis=1) + _log_powers(survival, kept) + _log_powers(1 - survival, lost)
        firsts, numbers = distinct_places(kept)
        starts = np.flatnonzero(np.diff(branches[order], prepend=-1))
        return cls(modes_of(kept[firsts]), numbers, amplitudes[terms] * np.exp(logs / 2), starts)

    def of_branches(
        self,
        experiment: Experiment,
        rows: Ints,
        owners: Indices | None,
        selector: EngineSelector,
        on_progress: ProgressCallback,
    ) -> Complexes:
        """Returns (count, branches): the amplitudes of outcomes over the rows of the isometry.

        `rows` has each one's sorted rows, and `owners` is as in `Outcomes`.
        """
        count, states = len(rows), len(self.columns)
        amplitudes = self.amplitudes
        if owners is not None:
            rows = rows + (experiment.rows * owners[:, None]).astype(np.int32)
            amplitudes = amplitudes if len(amplitudes) == 1 else amplitudes[owners]
        columns = self.columns if states == 1 else np.tile(self.columns, (count, 1))
        rows = rows.repeat(states, axis=0)
        found = transitions(experiment.isometry, rows, columns, selector, on_progress, _NEGLIGIBLE)
        of_terms = found.amplitudes().reshape(count, states)[:, self.states] * amplitudes
        return np.add.reduceat(of_terms, self.starts, axis=1)


def _log_powers(bases: Floats, exponents: Ints) -> Floats:
    """Returns (b, count): the logs of prod_j bases[:, j]^exponents[:, j], where 0^0 is 1."""
    logs = np.log(np.where(bases > 0, bases, 1)) @ exponents.T
    return np.where((bases <= 0) @ (exponents.T > 0), -np.inf, logs)


def _losing(experiment: Experiment) -> Mask:
    """Returns (c,): whether a column may lose a photon before the isometry."""
    return np.asarray((np.atleast_2d(experiment.survival) < 1).any(axis=0))


def superposed_amplitudes(
    experiment: Experiment,
    outcomes: Outcomes,
    selector: EngineSelector,
    on_progress: ProgressCallback,
) -> Complexes:
    """Returns each outcome's amplitude, from the terms that have as many photons.

    For a block of matrices, some results may be NaN.
    """
    sizes, nowhere = photons_of(outcomes.modes), np.zeros(len(experiment.occupations), bool)
    values = np.zeros(len(sizes), np.complex128)
    wanted = np.intersect1d(sizes, experiment.terms[0].sum(axis=1)).tolist()
    callbacks = split_progress(on_progress, [1] * len(wanted))
    for size, size_progress in zip(wanted, callbacks, strict=True):
        (group,) = np.nonzero(sizes == size)
        survivors = _Survivors.of(experiment, size, nowhere)
        for part in blocks_of(len(group), len(survivors.states)):
            modes, _, owners = outcomes.take(group[part])
            in_part = progress_of(size_progress, part, len(group))
            found = survivors.of_branches(experiment, modes[:, :size], owners, selector, in_part)
            values[group[part]] = found[:, 0]
    return values


def _of_arrivals(
    experiment: Experiment,
    outcomes: Outcomes,
    selector: EngineSelector,
    on_progress: ProgressCallback,
) -> Floats:
    """Returns the probability that each outcome arrives. For a block, some may be NaN."""
    owners = [] if outcomes.owners is None else [outcomes.owners]
    firsts, numbers = distinct_places(np.column_stack([outcomes.modes, *owners]))
    outcomes = outcomes.take(firsts)
    sizes, probabilities = photons_of(outcomes.modes), np.zeros(len(firsts))
    loss_modes, losing = range(experiment.modes, experiment.rows), _losing(experiment)
    pairs = [
        (entering, size)
        for size in np.unique(sizes).tolist()
        for entering in range(size, (experiment.photons if loss_modes else size) + 1)
    ]
    callbacks = iter(split_progress(on_progress, [1] * len(pairs)))
    for entering, of_entering in itertools.groupby(sorted(pairs), lambda pair: pair[0]):
        survivors = _Survivors.of(experiment, entering, losing)
        for (_, size), in_pair in zip(of_entering, callbacks, strict=False):
            (group,) = np.nonzero(sizes == size)
            ways = list(itertools.combinations_with_replacement(loss_modes, entering - size))
            unseen = np.array(ways, np.int32).reshape(len(ways), entering - size)
            count = len(group) * len(unseen) if len(survivors.states) else 0
            for part in blocks_of(count, len(survivors.states)):
                members, way = np.divmod(np.arange(part.start, part.stop), len(unseen))
                modes, _, owned = outcomes.take(group[members])
                rows = np.hstack([modes[:, :size], unseen[way]])
                in_part = progress_of(in_pair, part, count)
                found = survivors.of_branches(experiment, rows, owned, selector, in_part)
                np.add.at(probabilities, group[members], (np.abs(found) ** 2).sum(axis=1))
    return probabilities[numbers]


def _of_reports(
    experiment: Experiment,
    outcomes: Outcomes,
    selector: EngineSelector,
    on_progress: ProgressCallback,
) -> Floats:
    """Does `_of_arrivals` for one matrix, whose detectors may merge photons."""
    pixels = experiment.settings.detectors._pixels_by_mode(experiment.modes)
    firsts, numbers = distinct_places(outcomes.modes)
    n, arriving = experiment.photons, np.flatnonzero(_work_of_arrivals(experiment)[0]).tolist()
    arrivals, shares, places = [np.zeros((0, n), np.int32)], [np.zeros(0)], [np.zeros(0, np.intp)]
    for place, row in enumerate(outcomes.modes[firsts]):
        report = row[row >= 0]
        for size in (size for size in arriving if size >= len(report)):
            found = arrivals_for_report(report, pixels, size)
            assert found is not None
            arrivals.append(np.hstack([found[0], np.full((len(found[0]), n - size), -1, np.int32)]))
            shares.append(found[1])
            places.append(np.full(len(found[0]), place))
    terms = _of_arrivals(experiment, Outcomes(np.vstack(arrivals)), selector, on_progress)
    probabilities = np.zeros(len(firsts))
    np.add.at(probabilities, np.hstack(places), terms * np.hstack(shares))
    return probabilities[numbers]


def _work_of_arrivals(experiment: Experiment) -> tuple[Floats, Floats]:
    """Estimates the sums of `_of_arrivals`, for each number of photons that arrive, up to n.

    Returns:
        (n + 1,), the work of one outcome, which is 0 if it cannot occur; and (n + 1,), the most
            bytes that the lists of its `_Survivors` and of its lost photons take.
    """
    states, n, losing = experiment.terms[0], experiment.photons, _losing(experiment)
    terms = np.zeros(n + 1)  # by the photons that enter the isometry
    shapes = np.column_stack([states @ ~losing, np.sort(states[:, losing], axis=1)[:, -n:]])
    for (safe, *occupations), count in Counter(map(tuple, shapes.tolist())).items():
        ways = np.ones(1)
        for photons in filter(None, occupations):
            ways = np.convolve(ways, np.ones(photons + 1))
        terms[safe : safe + len(ways)] += count * ways
    sizes = np.arange(n + 1)
    lengths = np.minimum(2.0 ** (sizes - 1), (states + 1.0).prod(axis=1).max())
    each = _PERMANENT_WORK + _ENTRY_WORK * sizes**2 + PERMANENT_SHARE * sizes * lengths
    terms = np.minimum(terms, _COUNTLESS)
    held = terms * (100 + 50 * len(losing))
    if not (loss_modes := experiment.rows - experiment.modes):
        return terms * each, held
    unseen = np.array([min(layer_size(loss_modes, k), _COUNTLESS) for k in range(n + 1)], float)
    works = np.convolve((terms * each)[::-1], unseen)[n::-1]
    return works, (np.maximum.accumulate(held[::-1]) + unseen * (64 + 12 * sizes))[::-1]


def _work_of_sums(experiment: Experiment, modes: Ints) -> tuple[float, float]:
    """Returns the work of these outcomes of one matrix, and the bytes that it needs."""
    works, held = _work_of_arrivals(experiment)
    pixels = experiment.settings.detectors._pixels_by_mode(experiment.modes)
    is_new = np.diff(modes, axis=1, prepend=-1) > 0
    merging = np.count_nonzero(is_new & (pixels[modes] < np.inf), axis=1)
    work, most_held, listed, arriving = 0.0, 0.0, 0, np.flatnonzero(works).tolist()
    kinds = Counter(zip(photons_of(modes).tolist(), merging.tolist(), strict=True))
    for (reported, clicks), count in kinds.items():
        for size in arriving:
            if (extra := size - reported) == 0 or (extra > 0 and clicks):
                if math.comb(clicks + extra, extra) > MOST_ARRIVALS:
                    return math.inf, 0
                arrivals = layer_size(clicks, extra) if extra else 1
                work += count * (arrivals * works[size] + _REPORT_WORK * bool(clicks))
                most_held = max(most_held, held[size])
                listed += count * arrivals * bool(clicks)
    return work, most_held + listed * (80 + 24 * experiment.photons)


def superposed_probabilities(
    experiment: Experiment,
    outcomes: StackOutcomes,
    selector: EngineSelector,
    on_progress: ProgressCallback,
) -> Floats:
    """Returns the numbers of `probability` in order, by sums or from the full distribution."""
    flat = outcomes.flattened()
    if 0 in experiment.stack_shape or not len(flat.modes):
        return np.zeros(0)
    if (simpler := _from_simpler_device(experiment, outcomes, selector, on_progress)) is not None:
        return simpler
    if _needs_table(experiment, outcomes):
        wanted = outcomes if experiment.is_stack else StackOutcomes(flat.modes[None], None)
        return look_up_in_tables(experiment, wanted, selector, on_progress)
    merges = experiment.settings.detectors._merges

    def compute(part: Experiment, chosen: Outcomes, progress: ProgressCallback) -> Floats:
        return (_of_reports if merges else _of_arrivals)(part, chosen, selector, progress)

    return for_each_outcome(experiment, outcomes, None if merges else compute, compute, on_progress)


def _from_simpler_device(
    experiment: Experiment,
    outcomes: StackOutcomes,
    selector: EngineSelector,
    on_progress: ProgressCallback,
) -> Floats | None:
    """Does `superposed_probabilities` without the dark counts or the selection, if that can serve.

    A selection can be taken out if it depends only on the number of survivors.
    """
    settings, modes = experiment.settings, outcomes.flattened().modes
    detectors, rules, detection = settings.detectors, settings.postselect, Detection(experiment)
    if detection.selective:
        sees_modes = rules.heralds or rules.collision_free or not experiment.has_uniform_loss
        if sees_modes or detectors._merges or detectors._has_dark_counts:
            return None
        totals = SuperposedSource(experiment, detection).survivor_distribution
        acceptance = float(totals[detection.totals.start : detection.totals.stop].sum())
        if acceptance < _LEAST_ACCEPTANCE:
            return None
        simpler = experiment.with_settings(postselect=PostSelect())
        before, shares = modes[:, None], detection.accepts(modes)[:, None] / acceptance
    elif detectors._has_dark_counts and (width := photons_of(modes).max()) <= _MOST_DARK_PLACES:
        simpler = without_dark_counts(experiment).with_settings(postselect=PostSelect())
        before, shares = reports_before_dark_counts(experiment, modes[:, :width])
    else:
        return None
    shape = len(outcomes.modes), outcomes.modes.shape[1] * shares.shape[1], before.shape[2]
    wanted = StackOutcomes(before.reshape(shape), None)
    found = superposed_probabilities(simpler, wanted, selector, on_progress)
    probabilities: Floats = (found.reshape(-1, *shares.shape) * shares).sum(axis=2).ravel()
    return probabilities


def has_amplitudes(experiment: Experiment, modes: Ints) -> bool:
    """Whether no photon can have been lost or merged in any of these outcomes."""
    return experiment.ideal or bool((photons_of(modes) >= experiment.photons).all())


def _needs_table(experiment: Experiment, outcomes: StackOutcomes) -> bool:
    """Whether the full distribution is the better method. It refuses a job that suits neither."""
    features, modes = experiment.settings.features, outcomes.flattened().modes
    if experiment.settings.postselect._has_rules and not Detection(experiment).selective:
        features -= {"collision_free"}
    what = "the probabilities of a Superposition"
    if names := unsupported_names(features, _SUM_FEATURES):
        try:
            fock_work(experiment, SAMPLE_INSTEAD)
        except InputError as error:
            raise InputError(
                f"with {names}, {what} need the full distribution, but {error}"
            ) from None
    work, size = math.inf, 0.0
    if not names:
        if not experiment.is_stack:
            modes = modes[distinct_places(modes)[0]]
        work, size = _work_of_sums(experiment, modes)
        work /= len(outcomes.modes) if experiment.is_stack else 1
    full_work = work_of_each_table(experiment)
    # As for one Fock state, the permanents of outcomes that have an amplitude may take any time.
    if names or not has_amplitudes(experiment, modes):
        check_work_of_each(experiment, min(work, full_work), what, _REMEDY)
    if work <= full_work:
        check_fits(size, what, _REMEDY)
    return full_work < work
