"""The probabilities of reported outcomes, for devices with any imperfections.

An outcome is computed by one of three methods: from the permanents of identical.py, from the
generating function by pattern.py, or by looking it up in the full distribution. All outcomes are
planned before any is computed, so that a job which is too expensive is refused at once.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from .._base.errors import InputError
from .._base.progress import no_progress, split_progress
from .._base.types import Floats, Indices, Ints, ProgressCallback
from .._engines.selector import EngineSelector
from .._model.apparatus import PostSelect
from .._model.detection import Detection
from .._model.experiment import Experiment
from .._model.features import check_supported, feature_set
from .._model.occupations import distinct_places, modes_of
from .._model.photon_numbers import is_for_each_source
from .distribution import distribution_work, distribution_work_or_infinity, kept_outcomes
from .fock_distribution import (
    FOCK_FEATURES,
    Distribution,
    fock_distribution,
    fock_work,
    fock_work_or_infinity,
)
from .fock_selection import kept_fock_distribution, nothing_is_kept
from .generating import GENERATING_FEATURES, MOST_WORK, SourceTerms, check_work
from .identical import arrivals_for_report, log_probabilities, loses_photons, occupied_columns
from .multiphoton import MULTIPHOTON_FEATURES, is_multiphoton
from .multiphoton_patterns import MultiphotonPattern
from .multiphoton_tables import plan_outcomes
from .outcome_list import places_in_table
from .outcome_table import SAMPLE_INSTEAD
from .pattern import PLANNING_WORK, PatternProbability
from .report_conditions import ReportCondition, conditions_of_outcome
from .stacks import Outcomes

# With these alone the photons are identical, and identical.py gives the probabilities of those that
# arrive. This file adds the detectors and post-selection.
IDENTICAL_FEATURES = feature_set(
    "lossy brightness transmittance",
    "efficiency threshold pixels collision_free min_photons heralds detected",
)
_INPUT_FEATURES = feature_set("scattershot")  # `_with_input` turns it into fixed inputs

WORK_REMEDY = (
    "ask for fewer outcomes at a time, or for ones of fewer photons, or for a `binned_distribution`"
)
NO_MODES = np.zeros(0, np.intp)
# If a post-selection seems to keep nothing, the full distribution checks that, provided that it
# takes no more than this work, which is a few seconds.
_RECHECK_WORK = 1e10

# Does the work that was planned, and returns the logs of the probabilities. Its last argument is
# the log of the probability that a trial is kept. The results will be divided by that, so their
# errors must be small relative to it too.
Computation = Callable[[EngineSelector, ProgressCallback, float], Floats]
# Plans a computation, and returns its work and the computation. The work may exceed the first
# estimate, if accuracy needs longer sums. It raises InputError if no sums are accurate enough.
Planner = Callable[[EngineSelector], tuple[float, Computation]]


def check_reports_supported(experiment: Experiment) -> None:
    """Refuses any feature that none of the methods handles."""
    supported = _INPUT_FEATURES | IDENTICAL_FEATURES | GENERATING_FEATURES | FOCK_FEATURES
    supported |= MULTIPHOTON_FEATURES
    check_supported(experiment.settings.features, supported, "`probability`", SAMPLE_INSTEAD)


def log_reports(
    experiment: Experiment,
    outcomes: Outcomes,
    selector: EngineSelector,
    on_progress: ProgressCallback,
) -> Floats:
    """Returns log q for each outcome of one matrix, given that post-selection keeps the trial."""
    check_reports_supported(experiment)
    detection, modes = Detection(experiment), outcomes.modes
    jobs = by_input(experiment, outcomes.inputs, np.flatnonzero(detection.accepts(modes)))

    # For each input: its experiment, the positions of its outcomes in `modes`, the index of each
    # among the distinct outcomes, and the planner of those.
    parts = []
    works, total = [], 0.0
    for job, places in jobs:
        firsts, numbers = distinct_places(modes[places])
        work, plan = _plan_outcomes(job, modes[places[firsts]])
        works.append(work)
        parts.append((job, places, numbers, plan))
        total += work
        _check_work(experiment, total)
    planned = []
    for i, (*_, plan) in enumerate(parts):
        work, run = plan(selector)
        planned.append(run)
        works[i], total = work, total + work - works[i]
        _check_work(experiment, total)

    logs = np.full(len(modes), -np.inf)
    selections = [
        kept_probability(job, selector, len(parts)) if detection.selective else (0.0, None)
        for job, *_ in parts
    ]
    callbacks = split_progress(on_progress, (1 + work for work in works))
    for (_, places, numbers, _), run, (log_kept, kept), part_progress in zip(
        parts, planned, selections, callbacks, strict=True
    ):
        if kept is None:
            logs[places] = run(selector, part_progress, log_kept)[numbers] - log_kept
        else:
            logs[places] = _look_up(kept, modes[places]) - log_kept
    return logs


def report_work(experiment: Experiment, outcomes: Outcomes) -> float:
    """Returns about the work of `log_reports` without post-selection and permanents."""
    jobs = by_input(experiment, outcomes.inputs, np.arange(len(outcomes.modes)))
    return sum(_plan_outcomes(job, outcomes.modes[places])[0] for job, places in jobs)


def _look_up(table: Distribution, modes: Ints) -> Floats:
    """Returns the log of a table's probability for each row of sorted modes, padded with -1."""
    occupations, probabilities = table
    places = places_in_table(modes_of(occupations.T), modes)
    with np.errstate(divide="ignore"):
        logs: Floats = np.log(np.append(probabilities, 0)[places])
    return logs


def _check_work(experiment: Experiment, work: float) -> None:
    check_work(
        work,
        f"with these imperfections of {experiment.photons} sources, the probabilities",
        WORK_REMEDY,
    )


def _plan_outcomes(experiment: Experiment, modes: Ints) -> tuple[float, Planner]:
    """Returns a first estimate of the work of some distinct outcomes, and their planner.

    The probabilities are those before post-selection. `modes` has the outcomes' sorted modes,
    padded with -1, and the experiment must have a fixed input.

    Identical photons need no generating function if only a few outcomes of their arrival can give a
    report. Their permanents are not counted in the work, so `MOST_WORK` does not limit them.
    """
    settings = experiment.settings
    if is_multiphoton(experiment):
        planned = plan_outcomes(experiment, modes)
        return planned[0], lambda _: planned
    if not settings.features <= IDENTICAL_FEATURES:
        return _plan_reports(experiment, modes)
    n = experiment.photons

    def of_arrivals(
        arrivals: Ints, selector: EngineSelector, on_progress: ProgressCallback, log_kept: float
    ) -> Floats:
        return log_probabilities(experiment, Outcomes(arrivals), selector, on_progress, log_kept)

    if not settings.detectors._merges:
        return 0.0, lambda _: (0.0, functools.partial(of_arrivals, modes))

    is_lossless = not loses_photons(experiment)
    pixels = settings.detectors._pixels_by_mode(experiment.modes)
    enumerated = {}
    for place, row in enumerate(modes):
        report = row[row >= 0]
        all_arrived = len(report) == n or (len(report) < n and is_lossless)
        if all_arrived and (found := arrivals_for_report(report, pixels, n)) is not None:
            enumerated[place] = found
    rest = np.setdiff1d(np.arange(len(modes)), list(enumerated))
    work, plan_rest = _plan_reports(experiment, modes[rest])

    def log_outcomes(
        run_rest: Computation,
        selector: EngineSelector,
        on_progress: ProgressCallback,
        log_kept: float,
    ) -> Floats:
        logs = np.full(len(modes), -np.inf)
        first_progress, second_progress = split_progress(on_progress, [len(enumerated), len(rest)])
        if enumerated:
            arrivals, report_probabilities = map(
                np.concatenate, zip(*enumerated.values(), strict=True)
            )
            owners = np.repeat(
                list(enumerated), [len(outcomes) for outcomes, _ in enumerated.values()]
            )
            with np.errstate(divide="ignore"):
                terms = np.log(report_probabilities) + of_arrivals(
                    arrivals, selector, first_progress, log_kept
                )
            np.logaddexp.at(logs, owners, terms)
        logs[rest] = run_rest(selector, second_progress, log_kept)
        return logs

    def plan(selector: EngineSelector) -> tuple[float, Computation]:
        planned_work, run_rest = plan_rest(selector)
        return planned_work, functools.partial(log_outcomes, run_rest)

    return work, plan


def by_input(
    experiment: Experiment, inputs: Ints | None, places: Indices
) -> list[tuple[Experiment, Indices]]:
    """Groups the outcomes at these `places` by their input, and gives each its fixed experiment.

    `inputs` has the input modes of all outcomes. Without scattershot, there is just one group.
    """
    if not experiment.settings.scattershot:
        return [(experiment, places)]
    assert inputs is not None
    columns = np.sort(occupied_columns(experiment, inputs), axis=1)[places]
    firsts, numbers = distinct_places(columns)
    ends = np.cumsum(np.bincount(numbers))[:-1]
    groups = np.split(places[np.argsort(numbers, kind="stable")], ends)
    return [
        (_with_input(experiment, columns[i]), group)
        for i, group in zip(firsts, groups, strict=False)
    ]


def _with_input(experiment: Experiment, columns: Ints) -> Experiment:
    """Returns the fixed-input experiment in which just these scattershot sources have fired."""
    state = np.zeros_like(experiment.input_state)
    state[experiment.occupied_columns[columns]] = 1
    noise = experiment.settings.noise
    if experiment.overlaps is not None:
        overlaps = experiment.overlaps[np.ix_(columns, columns)] if len(columns) else None
        noise = dataclasses.replace(noise, visibilities=None, overlaps=overlaps)
    if noise.photon_numbers and is_for_each_source(lists := cast(Any, noise.photon_numbers)):
        noise = dataclasses.replace(noise, photon_numbers=[lists[j] for j in columns] or None)
    settings = dataclasses.replace(experiment.settings, scattershot=None, noise=noise)
    return Experiment(
        experiment.matrix, state, settings, experiment.occupied.take(columns, axis=-1)
    )


def _plan_reports(experiment: Experiment, modes: Ints) -> tuple[float, Planner]:
    """Does `_plan_outcomes` for any device: pattern by pattern, or by the full distribution."""

    def from_full_distribution(selector: EngineSelector, *_: object) -> Floats:
        return _look_up(fock_distribution(experiment, selector), modes)

    if not experiment.settings.features <= GENERATING_FEATURES:
        only_work = fock_work(experiment, SAMPLE_INSTEAD)
        return only_work, lambda _: (only_work, from_full_distribution)
    sources = SourceTerms(experiment)

    def pattern_of(row: Ints) -> PatternProbability:
        name = f"an outcome with {(row >= 0).sum()} photons of {sources.photons} sources"
        return PatternProbability(sources, conditions_of_outcome(experiment, row), NO_MODES, name)

    def by_patterns(
        selector: EngineSelector, on_progress: ProgressCallback, log_kept: float
    ) -> Floats:
        callbacks = split_progress(on_progress, (pattern.work for pattern in patterns))
        pairs = zip(patterns, callbacks, strict=True)
        try:
            return np.array(
                [
                    pattern.log_probability(selector, pattern_progress, log_kept)
                    for pattern, pattern_progress in pairs
                ]
            )
        except InputError:  # a sum cancelled further than was planned
            if full_work > MOST_WORK:
                raise
        return from_full_distribution(selector)

    full_work = fock_work_or_infinity(experiment)
    work = len(modes) * PLANNING_WORK
    patterns: list[PatternProbability] = []
    if work <= min(full_work, MOST_WORK):
        patterns = list(map(pattern_of, modes))
        work += sum(pattern.work for pattern in patterns)

    def plan(selector: EngineSelector) -> tuple[float, Computation]:
        planned_work = work
        try:
            # The most expensive patterns come first, since they are the likeliest to be refused.
            for pattern in sorted(patterns, key=lambda pattern: -pattern.work):
                if full_work <= planned_work or planned_work > MOST_WORK:
                    break
                planned_work -= pattern.work
                pattern.plan(selector)
                planned_work += pattern.work
        except InputError:
            if full_work > MOST_WORK:
                raise
            planned_work = math.inf
        if full_work <= planned_work:
            return full_work, from_full_distribution
        return planned_work, by_patterns

    return min(full_work, work), plan


def kept_conditions(
    experiment: Experiment, detection: Detection
) -> tuple[list[ReportCondition], Indices] | None:
    """Returns the conditions and the unobserved modes of the pattern that post-selection keeps.

    It returns None if the rules are no such pattern, and so need the full distribution.
    """
    settings = experiment.settings
    rules: PostSelect = settings.postselect
    heralds = rules.heralds or {}
    pixels = settings.detectors._pixels_by_mode(experiment.modes)
    rest = np.setdiff1d(np.arange(experiment.modes), list(heralds))
    totals, heralded = detection.totals, detection.heralded
    totals = range(max(0, totals.start - heralded), totals.stop - heralded)
    counts_the_rest = (
        totals.start > 0 or totals.stop <= experiment.most_photons + detection.most_dark
    )
    forbids_collisions = rules.collision_free and not settings.detectors._only_clicks
    counts_clicks = counts_the_rest and (pixels[rest] < np.inf).any()
    has_function = settings.features <= GENERATING_FEATURES or is_multiphoton(experiment)
    if forbids_collisions or counts_clicks or not has_function:
        return None
    conditions = [
        ReportCondition(np.array([mode]), range(count, count + 1), pixels[mode])
        for mode, count in heralds.items()
        if count
    ]
    if counts_the_rest and totals.stop > 1:
        conditions.append(ReportCondition(rest, totals))
    return conditions, NO_MODES if counts_the_rest else rest


def kept_probability(
    experiment: Experiment, selector: EngineSelector, inputs: int
) -> tuple[float, Distribution | None]:
    """Computes the probability that post-selection keeps a trial.

    Args:
        experiment: the device, with a fixed input.
        selector: picks the engine.
        inputs: the number of inputs for which the caller needs this. The work limit applies to all
            of them together.

    Returns:
        The log of that probability; and the table of all kept outcomes if an accurate one was
        computed on the way, or else None.
    """
    what = "the probability that post-selection keeps a shot"
    remedy = "leave postselect out, and divide by the share of trials that `sample` keeps"
    detection = Detection(experiment)
    if (found := kept_conditions(experiment, detection)) is None:
        try:
            if inputs > 1:
                work = distribution_work(experiment, remedy)
                check_work(inputs * work, f"{inputs:,} inputs", remedy)
            table, is_accurate = kept_outcomes(experiment, remedy, selector)
        except InputError as error:
            raise InputError(f"{what} needs the full distribution here, but {error}") from None
        return math.log(table[1].sum()), table if is_accurate else None

    pattern = (
        MultiphotonPattern(experiment, *found, what)
        if is_multiphoton(experiment)
        else PatternProbability(SourceTerms(experiment), *found, what)
    )
    check_work(inputs * pattern.work, what, remedy)
    refusal, most_work = nothing_is_kept(), _RECHECK_WORK
    try:
        pattern.plan(selector)
        log_probability = pattern.log_probability(selector, no_progress, -math.inf)
        if log_probability > -math.inf:
            return log_probability, None
    except InputError as error:
        refusal, most_work = error, MOST_WORK
    # The full distribution squares amplitudes, and with them their rounding errors. So it resolves
    # a probability that is too small for a pattern's sum.
    if inputs * distribution_work_or_infinity(experiment) > most_work:
        raise refusal
    if is_multiphoton(experiment):
        return math.log(kept_outcomes(experiment, remedy, selector)[0][1].sum()), None
    table = kept_fock_distribution(experiment, detection, selector=selector)
    return math.log(table[1].sum()), table
