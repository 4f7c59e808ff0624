"""The probabilities of reported outcomes, for a stack of any devices.

It has the methods of reports.py, each for many matrices at once. Outcomes have the same *form* if
they differ only in which modes report, among modes whose detectors are alike. All the outcomes of
one form have the same quadrature rules, whatever their matrices, and so are summed together.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base.errors import InputError
from .._base.progress import no_progress, split_progress
from .._base.types import Floats, Indices, Ints, ProgressCallback
from .._engines.selector import EngineSelector
from .._model.detection import Detection
from .._model.experiment import Experiment
from .._model.occupations import distinct_places
from .._model.stack import blocks_of
from .._sums.plan import suits_table, table_work
from .._sums.repeats import run_lengths
from .few_detectors import prefers_bins
from .generating import GENERATING_FEATURES, MOST_WORK, SourceTerms, check_work_of_each
from .identical import PLAIN_FEATURES, arrivals_for_report, log_probabilities, loses_photons
from .multiphoton import is_multiphoton
from .multiphoton_tables import plan_outcomes
from .pattern import log_patterns_of_block
from .pattern_sum import PatternSum
from .report_conditions import ReportCondition
from .reports import (
    IDENTICAL_FEATURES,
    NO_MODES,
    WORK_REMEDY,
    by_input,
    check_reports_supported,
    kept_conditions,
    log_reports,
)
from .stack_tables import look_up_in_tables, work_of_each_table
from .stacks import LONG_SUM_WORK, Outcomes, StackOutcomes, for_each_outcome, progress_of

_SAMPLED_OUTCOMES = 2**12  # the work of a stack is estimated from this many of its outcomes
# The host's measured work for one outcome: of identical photons that all arrive, of which some are
# lost, and from the generating function.
OUTCOME_WORK, _LOSSY_OUTCOME_WORK, PATTERN_WORK = 1e3, 8e3, 3e4


def reports_of_stack(
    experiment: Experiment,
    outcomes: StackOutcomes,
    selector: EngineSelector,
    on_progress: ProgressCallback,
) -> Floats:
    """Returns (B, S): q for each outcome of each matrix, among the trials that are kept."""
    check_reports_supported(experiment)

    def plain(part: Experiment, chosen: Outcomes, progress: ProgressCallback) -> Floats:
        return np.exp(log_probabilities(part, chosen, selector, progress))

    def together(block: Experiment, chosen: Outcomes, progress: ProgressCallback) -> Floats:
        return np.exp(_log_reports_of_block(block, chosen, selector, progress))

    def singly(single: Experiment, chosen: Outcomes, progress: ProgressCallback) -> Floats:
        return np.exp(log_reports(single, chosen, selector, progress))

    count, each, n = len(experiment.matrix), outcomes.modes.shape[1], experiment.photons
    if not count * each:
        return np.empty((count, each))
    has_one_table = not experiment.settings.scattershot
    if experiment.settings.features <= PLAIN_FEATURES:
        # With more photons only the permanents are checked for cancellation. A GPU has no tables.
        may_look_up = has_one_table and suits_table(n) and selector.methods.can_sweep
        work = each * (table_work(n) + (OUTCOME_WORK if experiment.ideal else _LOSSY_OUTCOME_WORK))
        if may_look_up and work_of_each_table(experiment[:1]) < work:
            return look_up_in_tables(experiment, outcomes, selector, on_progress)
        return for_each_outcome(experiment, outcomes, plain, plain, on_progress)

    work, full_work = _work_of_each_matrix(experiment, outcomes)
    if (least_work := min(work, full_work)) < math.inf:  # or else the first matrix is refused
        what = f"with these imperfections of {n} sources, the probabilities"
        check_work_of_each(experiment, least_work, what, WORK_REMEDY)
    # A table from a grid would not keep the digits of its rare outcomes.
    if full_work < work and has_one_table and not prefers_bins(experiment):
        try:
            return look_up_in_tables(experiment, outcomes, selector, on_progress)
        except InputError:  # unlike a table, the other methods work in logarithms
            if count * work > MOST_WORK:
                raise
    is_short = work < max(full_work, LONG_SUM_WORK)
    return for_each_outcome(
        experiment, outcomes, together if is_short else None, singly, on_progress
    )


class Form(NamedTuple):
    """The outcomes of one form.

    Attributes:
        members: (count,), their indices.
        modes: (count, v), the modes that report photons in each.
        reports: (v,), how many those report.
        pixels: (v,), the pixels of those modes' detectors.
    """

    members: Indices
    modes: Indices
    reports: Indices
    pixels: Floats

    def sums(self, sources: SourceTerms, owners: Indices | None) -> PatternSum:
        """Returns the sums of these outcomes. `owners` has the matrix of each."""
        conditions = [
            ReportCondition(modes[:, None], range(report, report + 1), pixels)
            for modes, report, pixels in zip(
                self.modes.T, self.reports.tolist(), self.pixels, strict=True
            )
        ]
        return PatternSum(sources, conditions, NO_MODES, owners)

    def arrivals(self, experiment: Experiment) -> tuple[Ints, Floats] | None:
        """Returns the `arrivals_for_report`, as columns of `modes`, if those are all its causes."""
        n, reported = experiment.photons, self.reports.sum()
        if not experiment.settings.features <= IDENTICAL_FEATURES:
            return None
        if reported > n or (reported < n and loses_photons(experiment)):
            return None
        report = np.arange(len(self.reports), dtype=np.int32).repeat(self.reports)
        return arrivals_for_report(report, self.pixels, n)


def forms_of(experiment: Experiment, modes: Ints) -> Iterator[Form]:
    """Groups outcomes by their form. `modes` has their sorted modes, padded with -1."""
    m, detectors = experiment.modes, experiment.settings.detectors
    pixels = detectors._pixels_by_mode(m)
    properties = np.column_stack([1 / pixels, np.broadcast_to(detectors.dark_count, m)])
    kinds = distinct_places(properties)[1]
    keys = np.where(modes < 0, 0, run_lengths(modes))
    keys = np.where(keys, keys * m + kinds[modes], 0)
    order = np.argsort(-keys, axis=1, kind="stable")
    keys, modes = np.take_along_axis(keys, order, 1), np.take_along_axis(modes, order, 1)
    firsts, numbers = distinct_places(keys)
    groups = np.split(np.argsort(numbers, kind="stable"), np.cumsum(np.bincount(numbers))[:-1])
    for first, members in zip(firsts, groups, strict=False):
        reports = keys[first][keys[first] > 0] // m
        reporting = modes[members, : len(reports)].astype(np.intp)
        yield Form(members, reporting, reports, pixels[reporting[0]])


def _distinct(outcomes: Outcomes) -> tuple[Indices, Indices]:
    """Returns the `distinct_places` of the outcomes of a block, each with its matrix."""
    assert outcomes.owners is not None
    return distinct_places(np.column_stack([outcomes.modes, outcomes.owners]))


def _counts_identical_photons(experiment: Experiment) -> bool:
    """Whether `log_probabilities` gives every outcome, but for post-selection."""
    settings = experiment.settings
    return settings.features <= IDENTICAL_FEATURES and not settings.detectors._merges


def _work_of_each_matrix(experiment: Experiment, outcomes: StackOutcomes) -> tuple[float, float]:
    """Estimates the work of each matrix of a stack, from the first one and from some outcomes.

    Returns:
        The work if it goes outcome by outcome, and that if it takes the full distribution. Either
        may be infinite.
    """
    count, each, _ = outcomes.modes.shape
    count = min(count, 1 + _SAMPLED_OUTCOMES // each)
    sampled = outcomes.of_block(slice(0, count))
    sampled = sampled.take(slice(None, None, 1 + each // _SAMPLED_OUTCOMES))
    jobs = by_input(experiment[:1], sampled.inputs, np.arange(len(sampled.modes)))
    job, inputs = jobs[0][0], min(len(jobs), each)
    full_work = inputs * work_of_each_table(job)
    if is_multiphoton(job):
        modes = sampled.modes[(sampled.owners == 0) & Detection(job).accepts(sampled.modes)]
        work, _ = plan_outcomes(job[0], modes[distinct_places(modes)[0]])
        return max(work, LONG_SUM_WORK), math.inf  # it has no method for a block
    if not job.settings.features <= GENERATING_FEATURES:
        return math.inf, full_work
    # As for a single matrix, the permanents of identical photons are left out of the work.
    work = (_LOSSY_OUTCOME_WORK if loses_photons(job) else OUTCOME_WORK) * len(sampled.modes)
    sources, detection = SourceTerms(job), Detection(job)
    if not _counts_identical_photons(job):
        modes = sampled.modes[_distinct(sampled)[0]]
        for form in forms_of(job, modes[detection.accepts(modes)]):
            if (arrivals := form.arrivals(job)) is None:
                work += len(form.members) * (PATTERN_WORK + form.sums(sources, None).work)
            else:
                work += len(form.members) * OUTCOME_WORK * len(arrivals[0])
    work *= each / len(sampled.modes)
    if detection.selective:
        found = kept_conditions(job, detection)
        work += (
            math.inf
            if found is None
            else inputs * (PATTERN_WORK + PatternSum(sources, *found).work)
        )
    return work, full_work


def _log_reports_of_block(
    experiment: Experiment,
    outcomes: Outcomes,
    selector: EngineSelector,
    on_progress: ProgressCallback,
) -> Floats:
    """Does `log_reports` for a block of matrices. It gives NaN where that needs a single one."""
    assert outcomes.owners is not None
    detection = Detection(experiment)
    logs = np.full(len(outcomes.modes), -np.inf)
    jobs = by_input(experiment, outcomes.inputs, np.arange(len(logs)))
    callbacks = split_progress(on_progress, (len(places) for _, places in jobs))
    for (job, places), job_progress in zip(jobs, callbacks, strict=True):
        matrices, owners = np.unique(outcomes.owners[places], return_inverse=True)
        job = job if len(matrices) == len(job.matrix) else job[matrices]
        log_kept = np.zeros(len(matrices))
        if detection.selective:
            log_kept = log_kept_of_block(job, selector)
        is_known = ~np.isnan(log_kept[owners])
        logs[places[~is_known]] = np.nan
        (wanted,) = np.nonzero(is_known & detection.accepts(outcomes.modes[places]))
        chosen = Outcomes(outcomes.modes[places[wanted]], None, owners[wanted])
        found = _log_outcomes_of_block(job, chosen, log_kept, selector, job_progress)
        logs[places[wanted]] = found - log_kept[owners[wanted]]
    return logs


def log_kept_of_block(experiment: Experiment, selector: EngineSelector) -> Floats:
    """Returns (b,): the log of the probability that a trial is kept, or NaN if it is in doubt."""
    count = len(experiment.matrix)
    if (found := kept_conditions(experiment, Detection(experiment))) is None:
        return np.full(count, np.nan)
    sums = PatternSum(SourceTerms(experiment), *found)
    logs = log_patterns_of_block(sums, selector, no_progress, np.full(count, -np.inf))
    return np.where(logs > -np.inf, logs, np.nan)


def _log_outcomes_of_block(
    experiment: Experiment,
    outcomes: Outcomes,
    log_kept: Floats,
    selector: EngineSelector,
    on_progress: ProgressCallback,
) -> Floats:
    """Returns log q before post-selection, or NaN. The errors are small relative to `log_kept`."""
    if _counts_identical_photons(experiment):
        return log_probabilities(experiment, outcomes, selector, on_progress)
    assert outcomes.owners is not None
    logs = np.full(len(outcomes.modes), np.nan)
    if not experiment.settings.features <= GENERATING_FEATURES:
        return logs
    firsts, numbers = _distinct(outcomes)
    sources, forms = SourceTerms(experiment), list(forms_of(experiment, outcomes.modes[firsts]))
    callbacks = split_progress(on_progress, (len(form.members) for form in forms))
    for form, form_progress in zip(forms, callbacks, strict=True):
        owners = outcomes.owners[firsts[form.members]]
        if (arrivals := form.arrivals(experiment)) is not None:
            found = _log_of_arrivals(experiment, form, owners, *arrivals, selector, form_progress)
        else:
            sums = form.sums(sources, owners)
            found = log_patterns_of_block(sums, selector, form_progress, log_kept[owners])
        logs[form.members] = found
    return logs[numbers]


def _log_of_arrivals(
    experiment: Experiment,
    form: Form,
    owners: Indices,
    arrivals: Ints,
    report_probabilities: Floats,
    selector: EngineSelector,
    on_progress: ProgressCallback,
) -> Floats:
    """Returns log q for the outcomes of one form, as sums over the arrivals that give them."""
    logs = np.full(len(owners), -np.inf)
    for block in blocks_of(len(owners) if len(arrivals) else 0, arrivals.size):
        modes = np.sort(form.modes[block][:, arrivals], axis=2).astype(np.int32)
        count, each, n = modes.shape
        chosen = Outcomes(modes.reshape(count * each, n), None, owners[block].repeat(each))
        terms = log_probabilities(
            experiment, chosen, selector, progress_of(on_progress, block, len(owners))
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            terms = terms.reshape(count, each) + np.log(report_probabilities)
            logs[block] = np.logaddexp.reduce(terms, axis=1)
    return logs
