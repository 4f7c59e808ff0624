"""The probabilities of what imperfect detectors report of imperfect sources."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from .._base.errors import InputError
from .._base.progress import no_progress, split_progress
from .._base.types import Floats, Ints, ProgressCallback
from .._engines.selector import EngineSelector
from .._model.apparatus import PostSelect
from .._model.detection import Detection
from .._model.experiment import Experiment
from .._model.features import check_supported, feature_set
from .._model.occupations import distinct_places, modes_of
from .distribution import SAMPLE_INSTEAD, fock_work_or_infinity, kept_outcomes
from .fock_distribution import FOCK_FEATURES, Table, fock_distribution, fock_work
from .fock_selection import kept_fock_distribution, nothing_is_kept
from .generating import GENERATING_FEATURES, MOST_WORK, SourceDistributions, check_work
from .identical import arrivals_behind, log_probabilities, loses_photons, occupied_columns
from .pattern import PLANNING_WORK, Pattern
from .pattern_sum import Reading

# With these alone the photons are identical, and identical.py gives the probabilities of those that
# arrive. This file adds the detectors and post-selection.
_IDENTICAL_FEATURES = feature_set(
    "lossy brightness transmittance",
    "efficiency threshold pixels collision_free min_photons heralds detected",
)
_INPUT_FEATURES = feature_set("scattershot")  # `_with_input` turns it into fixed inputs

_NO_MODES = np.zeros(0, np.intp)
_SECOND_LOOK_WORK = 1e10  # some seconds, at a selection that seems to keep nothing

# Does the work that was planned, and returns the logs of the probabilities. Its last argument is
# the log of what they will be divided by, beside which their errors must be small too.
Planned = Callable[[EngineSelector, ProgressCallback, float], Floats]
# Plans it, and returns it with its work, which accuracy may have raised. It may refuse.
Planner = Callable[[EngineSelector], tuple[float, Planned]]


def log_reports(
    experiment: Experiment,
    modes: Ints,
    selector: EngineSelector,
    on_progress: ProgressCallback,
    inputs: Ints | None = None,
) -> Floats:
    """Returns log q for rows of sorted modes that end in -1, and with scattershot their `inputs`.

    It allows for the whole model. With post-selection, q is given that the shot is kept.
    """
    supported = _INPUT_FEATURES | _IDENTICAL_FEATURES | GENERATING_FEATURES | FOCK_FEATURES
    check_supported(experiment.settings.features, supported, "`probability`", SAMPLE_INSTEAD)
    detection = Detection(experiment)
    (wanted,) = np.nonzero(detection.accepts(modes))
    jobs = [(experiment, wanted)]
    if experiment.settings.scattershot:
        assert inputs is not None
        columns = np.sort(occupied_columns(experiment, inputs), axis=1)[wanted]
        firsts, numbers = distinct_places(columns)
        ends = np.cumsum(np.bincount(numbers))[:-1]
        groups = np.split(wanted[np.argsort(numbers, kind="stable")], ends)
        jobs = [
            (_with_input(experiment, columns[i]), own)
            for i, own in zip(firsts, groups, strict=False)
        ]

    parts = []  # the places of some outcomes, the number of each among the distinct, and their plan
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
        _selection(job, selector, len(parts)) if detection.selective else (0.0, None)
        for job, *_ in parts
    ]
    callbacks = split_progress(on_progress, (1 + work for work in works))
    for (_, places, numbers, _), run, (log_kept, kept), own_progress in zip(
        parts, planned, selections, callbacks, strict=True
    ):
        if kept is None:
            logs[places] = run(selector, own_progress, log_kept)[numbers] - log_kept
        else:
            logs[places] = _look_up(kept, modes[places]) - log_kept
    return logs


def _look_up(table: Table, modes: Ints) -> Floats:
    """Returns the log of a table's probability for each row of sorted modes that end in -1."""
    occupations, law = table
    whole = modes_of(occupations.T)
    width = max(whole.shape[1], modes.shape[1])
    both = [
        np.pad(own, ((0, 0), (0, width - own.shape[1])), constant_values=-1)
        for own in (whole, modes)
    ]
    places = distinct_places(np.vstack(both))[1]
    with np.errstate(divide="ignore"):
        return np.log(np.bincount(places[: len(law)], law, len(places)))[places[len(law) :]]


def _check_work(experiment: Experiment, work: float) -> None:
    check_work(
        work,
        f"with these flaws of {experiment.photons} sources, the probabilities",
        "ask for fewer outcomes at a time, or for ones of fewer photons, or for a "
        "`binned_distribution`",
    )


def _plan_outcomes(experiment: Experiment, modes: Ints) -> tuple[float, Planner]:
    """Returns the work of some distinct outcomes, before post-selection, and what plans them.

    `modes` has their sorted modes, ending in -1, and the experiment a fixed input. Identical
    photons need no generating function if they can arrive in few ways. That work is not limited.
    """
    settings = experiment.settings
    if not settings.features <= _IDENTICAL_FEATURES:
        return _plan_reports(experiment, modes)
    n = experiment.photons

    def of_arrivals(
        arrivals: Ints, selector: EngineSelector, on_progress: ProgressCallback, log_kept: float
    ) -> Floats:
        return log_probabilities(experiment, arrivals, selector, on_progress, None, log_kept)

    if not settings.detectors._merges:
        return 0.0, lambda _: (0.0, functools.partial(of_arrivals, modes))

    is_lossless = not loses_photons(experiment)
    pixels = settings.detectors._pixels_by_mode(experiment.modes)
    listed = {}
    for place, row in enumerate(modes):
        report = row[row >= 0]
        all_arrived = len(report) == n or (len(report) < n and is_lossless)
        if all_arrived and (found := arrivals_behind(report, pixels, n)) is not None:
            listed[place] = found
    rest = np.setdiff1d(np.arange(len(modes)), list(listed))
    work, plan_rest = _plan_reports(experiment, modes[rest])

    def log_chances(
        run_rest: Planned, selector: EngineSelector, on_progress: ProgressCallback, log_kept: float
    ) -> Floats:
        logs = np.full(len(modes), -np.inf)
        first_progress, second_progress = split_progress(on_progress, [len(listed), len(rest)])
        if listed:
            arrivals, chances = map(np.concatenate, zip(*listed.values(), strict=True))
            owners = np.repeat(list(listed), [len(ways) for ways, _ in listed.values()])
            with np.errstate(divide="ignore"):
                terms = np.log(chances) + of_arrivals(arrivals, selector, first_progress, log_kept)
            np.logaddexp.at(logs, owners, terms)
        logs[rest] = run_rest(selector, second_progress, log_kept)
        return logs

    def plan(selector: EngineSelector) -> tuple[float, Planned]:
        planned_work, run_rest = plan_rest(selector)
        return planned_work, functools.partial(log_chances, run_rest)

    return work, plan


def _with_input(experiment: Experiment, columns: Ints) -> Experiment:
    """Returns the experiment in which just these sources of a scattershot one are lit."""
    state = np.zeros_like(experiment.input_state)
    state[experiment.occupied_columns[columns]] = 1
    noise = experiment.settings.noise
    if experiment.overlaps is not None:
        own = experiment.overlaps[np.ix_(columns, columns)] if len(columns) else None
        noise = dataclasses.replace(noise, visibilities=None, overlaps=own)
    settings = dataclasses.replace(experiment.settings, scattershot=None, noise=noise)
    return Experiment(experiment.matrix, state, settings, experiment.occupied.take(columns, axis=1))


def _plan_reports(experiment: Experiment, modes: Ints) -> tuple[float, Planner]:
    """Does `_plan_outcomes` for any flaws: one pattern at a time, or from the whole law."""

    def from_the_whole_law(*_: object) -> Floats:
        return _look_up(fock_distribution(experiment), modes)

    if not experiment.settings.features <= GENERATING_FEATURES:
        only_work = fock_work(experiment, SAMPLE_INSTEAD)
        return only_work, lambda _: (only_work, from_the_whole_law)
    sources = SourceDistributions(experiment)
    pixels = experiment.settings.detectors._pixels_by_mode(experiment.modes)

    def pattern_of(row: Ints) -> Pattern:
        lit, reports = np.unique(row[row >= 0], return_counts=True)
        readings = [
            Reading(np.array([mode]), range(report, report + 1), pixels[mode])
            for mode, report in zip(lit, reports.tolist(), strict=True)
        ]
        name = f"an outcome with {reports.sum()} photons of {sources.photons} sources"
        return Pattern(sources, readings, _NO_MODES, name)

    def by_patterns(
        selector: EngineSelector, on_progress: ProgressCallback, log_kept: float
    ) -> Floats:
        callbacks = split_progress(on_progress, (pattern.work for pattern in patterns))
        pairs = zip(patterns, callbacks, strict=True)
        try:
            return np.array([pattern.log_chance(selector, own, log_kept) for pattern, own in pairs])
        except InputError:  # a sum cancelled further than was planned
            if by_fock > MOST_WORK:
                raise
        return from_the_whole_law()

    by_fock = fock_work_or_infinity(experiment)
    work = len(modes) * PLANNING_WORK
    patterns: list[Pattern] = []
    if work <= min(by_fock, MOST_WORK):
        patterns = list(map(pattern_of, modes))
        work += sum(pattern.work for pattern in patterns)

    def plan(selector: EngineSelector) -> tuple[float, Planned]:
        planned_work = work
        try:
            # The dearest come first, since they are the likeliest to be refused.
            for pattern in sorted(patterns, key=lambda one: -one.work):
                if by_fock <= planned_work or planned_work > MOST_WORK:
                    break
                planned_work -= pattern.work
                pattern.plan(selector)
                planned_work += pattern.work
        except InputError:
            if by_fock > MOST_WORK:
                raise
            planned_work = math.inf
        if by_fock <= planned_work:
            return by_fock, from_the_whole_law
        return planned_work, by_patterns

    return min(by_fock, work), plan


def _selection(
    experiment: Experiment, selector: EngineSelector, inputs: int
) -> tuple[float, Table | None]:
    """Returns the log of the share of trials that post-selection keeps.

    If that needed the probability of each kept outcome, it returns those too. It refuses by the
    cost for so many `inputs` like this one.
    """
    settings = experiment.settings
    rules: PostSelect = settings.postselect
    heralds = rules.heralds or {}
    pixels = settings.detectors._pixels_by_mode(experiment.modes)
    rest = np.setdiff1d(np.arange(experiment.modes), list(heralds))
    detection = Detection(experiment)
    totals, heralded = detection.totals, detection.heralded
    totals = range(max(0, totals.start - heralded), totals.stop - heralded)
    counts_the_rest = (
        totals.start > 0 or totals.stop <= experiment.most_photons + detection.most_dark
    )

    what = "the chance that post-selection keeps a shot"
    remedy = "leave postselect out, and divide by the share of trials that `sample` keeps"
    forbids_collisions = rules.collision_free and not settings.detectors._only_clicks
    counts_clicks = counts_the_rest and (pixels[rest] < np.inf).any()
    if forbids_collisions or counts_clicks or not settings.features <= GENERATING_FEATURES:
        try:
            if inputs > 1:
                check_work(inputs * fock_work(experiment, remedy), f"{inputs:,} inputs", remedy)
            table, keeps_digits = kept_outcomes(experiment, remedy, selector)
        except InputError as error:
            raise InputError(f"{what} needs the whole law here, but {error}") from None
        return math.log(table[1].sum()), table if keeps_digits else None

    readings = [
        Reading(np.array([mode]), range(count, count + 1), pixels[mode])
        for mode, count in heralds.items()
        if count
    ]
    if counts_the_rest and totals.stop > 1:
        readings.append(Reading(rest, totals))
    unwatched = _NO_MODES if counts_the_rest else rest
    pattern = Pattern(SourceDistributions(experiment), readings, unwatched, what)
    check_work(inputs * pattern.work, what, remedy)
    refusal, most_work = nothing_is_kept(), _SECOND_LOOK_WORK
    try:
        pattern.plan(selector)
        log_chance = pattern.log_chance(selector, no_progress, -math.inf)
        if log_chance > -math.inf:
            return log_chance, None
    except InputError as error:
        refusal, most_work = error, MOST_WORK
    # The whole law squares amplitudes, so it resolves a chance that a pattern's sum cannot.
    if inputs * fock_work_or_infinity(experiment) > most_work:
        raise refusal
    table = kept_fock_distribution(experiment, detection)
    return math.log(table[1].sum()), table
