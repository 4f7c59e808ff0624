"""Chooses the cut and the method of each exact result for sources of several identical photons.

A distribution lacks `LEFT_OUT` of the trials in which at least as many photons survive as the
sources emit on average, or as post-selection needs. So heavy loss costs the usual outcomes no
digits. A single probability has a cut of its own, and lacks nothing that would show in its digits.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._base.errors import InputError
from .._base.memory import check_fits, count_text
from .._base.progress import no_progress, split_progress
from .._base.types import Floats, Indices, Ints, ProgressCallback
from .._engines.selector import EngineSelector
from .._model.detection import Detection
from .._model.experiment import Experiment
from .._model.occupations import modes_of, occupations_of, photons_of
from .._model.stack import naming_matrix
from .._model.surviving import survival_by_settings, surviving_table, warn_of_cut_lists
from .accuracy import ACCURACY
from .bins import add_up_totals, binned_shape
from .few_detectors import MOST_BINS, QUICK_WORK, are_accurate, each_mode, look_up_entries
from .fock_basis import MatrixBlock
from .fock_distribution import count_outcomes, host_engine
from .fock_selection import kept_probabilities, nothing_is_kept
from .generating import MOST_WORK, check_work, check_work_of_each
from .multiphoton import LEFT_OUT, CutExperiment, Total, lists_of, survivors
from .multiphoton_fock import MultiphotonFock, multiphoton_fock_work
from .multiphoton_generating import MultiphotonTerms
from .multiphoton_grid import MultiphotonGrid
from .multiphoton_patterns import PATTERN_PLANNING_WORK, CountedOutcomes, MultiphotonPattern
from .outcome_list import list_clicks, list_outcomes, places_in_table
from .report_conditions import conditions_of_outcome
from .stacks import empty_results

_SMALLER = "use fewer or weaker sources"
SMALLER_OR_SAMPLE = f"{_SMALLER}, or estimate the result from the shots of `sample`"
_SAMPLED_PATTERNS = 8
_MOST_UNCUT = 32
_FILTER_COST = 5  # how much longer the Fock states take if their rounding noise must be removed
_NO_MODES = np.zeros(0, np.intp)


def _cut(experiment: Experiment, total: Total, least: int = 0, share: float = LEFT_OUT) -> int:
    """Returns the cut that lacks this `share` of the trials with the usual or `least` photons."""
    lists = lists_of(experiment)
    usual = round(float((lists @ np.arange(lists.shape[1])).sum()))
    return total.cut(share * total.at_least(max(usual, least)))


def _least_kept(detection: Detection | None) -> int:
    return detection.arrivals.start if detection else 0


def listed_experiment(experiment: Experiment, detection: Detection | None = None) -> CutExperiment:
    """Returns the experiment with the cut of its lists and shapes. No matrix affects it."""
    survival = survival_by_settings(experiment)
    # A selection may keep far fewer trials than have enough photons.
    share = LEFT_OUT / 1000 if detection else LEFT_OUT
    cut = _cut(
        experiment, Total(surviving_table(experiment, survival)), _least_kept(detection), share
    )
    return CutExperiment.of(experiment, min(cut, detection.totals.stop - 1) if detection else cut)


def _describe(experiment: Experiment, what: str, cut: int) -> str:
    return f"{what} of {experiment.photons} sources, with up to {cut} photons,"


def _counts_survivors(experiment: Experiment) -> bool:
    """Whether every survivor of one matrix is reported."""
    return not experiment.settings.detectors._merges and experiment.rows == experiment.modes


class _Methods:
    """The two methods for the full distribution of one matrix, up to a cut.

    Attributes:
        work: that of the cheaper one.
    """

    def __init__(
        self, experiment: Experiment, cut: int, detection: Detection | None = None
    ) -> None:
        self._detection = detection
        self._experiment = experiment = CutExperiment.of(experiment, cut)
        self._grid = MultiphotonGrid(MultiphotonTerms(experiment, cut), each_mode(experiment))
        self._fock_work = multiphoton_fock_work(experiment) * (_FILTER_COST if detection else 1)
        # Up to some work, the method that keeps the digits of the rarest outcomes is preferred.
        self._grid_work = self._grid.work if self._fock_work > QUICK_WORK / 10 else math.inf
        self.work = min(self._fock_work, self._grid_work)

    def entries(
        self, outcomes: Ints, selector: EngineSelector, on_progress: ProgressCallback
    ) -> tuple[Floats, Floats] | None:
        """Returns the probabilities of `outcomes`, (N, m), and their errors, or None if it fails.

        Under post-selection they must be all that it keeps, and are accurate relative to their sum.
        """
        experiment, detection = self._experiment, self._detection
        if self._grid_work < self._fock_work and (binned := self._grid.distribution(selector)):
            found = look_up_entries(binned, outcomes)
            if not detection or are_accurate(*found):
                return found
        if self._fock_work > MOST_WORK:
            return None
        method, block = MultiphotonFock(experiment, detection, selector), MatrixBlock(experiment)
        if detection:
            (probabilities,) = kept_probabilities(method, block, on_progress=on_progress)
        else:
            (probabilities,) = method.probabilities(block, None, on_progress)
        if not np.array_equal(method.outcomes, outcomes):
            places = places_in_table(modes_of(method.outcomes), modes_of(outcomes))
            probabilities = np.append(probabilities, 0)[places]
        return probabilities, np.zeros(len(outcomes))


class _Patterns:
    """Computes outcomes of one matrix one by one. `modes` has their sorted modes, padded with -1.

    Attributes:
        work: an estimate from a few of them, or only a lower bound if that exceeds `other_work`.
    """

    def __init__(self, experiment: Experiment, modes: Ints, other_work: float) -> None:
        self._experiment, self._modes = experiment, modes
        self.work = len(modes) * PATTERN_PLANNING_WORK
        self._sampled: dict[int, MultiphotonPattern] = {}
        if 0 < self.work < min(other_work, MOST_WORK):
            order = np.argsort(-photons_of(modes), kind="stable")
            places = order[:: -(-len(modes) // _SAMPLED_PATTERNS)].tolist()
            self._sampled = {place: self._pattern(place) for place in places}
            self.work += len(modes) * np.mean([each.work for each in self._sampled.values()])

    def _pattern(self, place: int) -> MultiphotonPattern:
        experiment, row = self._experiment, self._modes[place]
        name = f"an outcome with {(row >= 0).sum()} photons of {experiment.photons} sources"
        return MultiphotonPattern(
            experiment, conditions_of_outcome(experiment, row), _NO_MODES, name
        )

    def logs(
        self, selector: EngineSelector, on_progress: ProgressCallback, log_kept: float
    ) -> Floats:
        """Returns the logs of the probabilities, with errors that are small relative to kept."""
        logs = np.empty(len(self._modes))
        for i, own_progress in enumerate(split_progress(on_progress, [1] * len(logs))):
            pattern = self._sampled.pop(i, None) or self._pattern(i)
            check_work(pattern.work, "one of the outcomes", SMALLER_OR_SAMPLE)
            pattern.plan(selector)
            logs[i] = pattern.log_probability(selector, own_progress, log_kept)
        return logs


class MultiphotonTable:
    """Lists the outcomes of a `Tabulator`, which has the same arguments, or refuses the job.

    Attributes:
        outcomes: those of `OutcomeTable`, up to the cut of `listed_experiment`.
        work: that of the first matrix.
    """

    def __init__(self, experiment: Experiment, detection: Detection | None, remedy: str) -> None:
        self._detection, self._remedy = detection, f"{_SMALLER}, or {remedy}"
        listed = listed_experiment(experiment, detection)
        m, self._listed_cut = experiment.modes, listed.cut
        pixels = experiment.settings.detectors._pixels_by_mode(m)
        most_kept = detection.totals.stop - 1 if detection else math.inf
        self._lists_all = listed.cut >= min(pixels.sum(), most_kept)
        reports = math.prod(int(most) + 1 for most in np.minimum(pixels, listed.cut + 1))
        count = min(reports if m < MOST_BINS else math.inf, count_outcomes(listed))
        what = _describe(experiment, f"the {count_text(int(count))} outcomes", listed.cut)
        check_fits(count * (24 * m + 200), what, self._remedy)
        first = experiment.as_stack()[0] if math.prod(experiment.stack_shape) else None
        cut = self._first_cut(first) if first else 0
        self.work = _Methods(first, cut, detection).work if first else 0.0
        what = _describe(experiment, "the full distribution", cut)
        if not detection:  # only a selection leaves so few outcomes that they can be taken singly
            check_work_of_each(experiment, self.work, what, self._remedy)
        self.outcomes = (
            list_clicks(listed, detection)
            if count == reports
            else list_outcomes(listed, detection).outcomes
        )
        if first and detection:
            self.work = min(self.work, self._patterns(first, self.work).work)
            check_work_of_each(experiment, self.work, what, self._remedy)

    def _first_cut(self, experiment: Experiment) -> int:
        cut = _cut(experiment, Total(survivors(experiment)), _least_kept(self._detection))
        return min(cut, self._most_survivors(experiment))

    def _most_survivors(self, experiment: Experiment) -> int:
        """Returns the most survivors in a trial that is kept."""
        if self._detection and _counts_survivors(experiment):
            return min(experiment.most_photons, self._detection.totals.stop - 1)
        return experiment.most_photons

    def _patterns(self, experiment: Experiment, other_work: float) -> _Patterns:
        return _Patterns(experiment, modes_of(self.outcomes), other_work)

    def probabilities(
        self, experiment: Experiment, selector: EngineSelector, on_progress: ProgressCallback
    ) -> Floats:
        """Returns (N,): one matrix's probabilities of the `outcomes`, before any normalisation."""
        total, cut = Total(survivors(experiment)), self._first_cut(experiment)
        total.weights[self._most_survivors(experiment) + 1 :] = 0
        while True:
            probabilities, lacks_inputs = self._up_to(experiment, cut, selector, on_progress)
            if not (kept := probabilities.sum()):
                raise nothing_is_kept()
            if not self._lists_all and total.at_least(self._listed_cut + 1) > ACCURACY / 2 * kept:
                raise InputError(
                    f"post-selection keeps a shot with probability {kept:.1e}, so outcomes of over "
                    f"{self._listed_cut} photons may matter, which the table leaves out; give "
                    "`detected` an upper limit, or get single outcomes from `probability`."
                )
            if not lacks_inputs or total.at_least(cut + 1) <= ACCURACY / 2 * kept:
                return probabilities
            cut, on_progress = total.cut(ACCURACY / 10 * kept), no_progress

    def _up_to(
        self,
        experiment: Experiment,
        cut: int,
        selector: EngineSelector,
        on_progress: ProgressCallback,
    ) -> tuple[Floats, bool]:
        """Returns the probabilities, and whether they lack the inputs beyond the `cut`."""
        methods = _Methods(experiment, cut, self._detection)
        patterns = self._patterns(experiment, methods.work) if self._detection else None
        what = _describe(experiment, "the full distribution", cut)
        if not patterns or methods.work <= patterns.work:
            check_work(methods.work, what, self._remedy)
            if found := methods.entries(self.outcomes, selector, on_progress):
                return found[0], True
            patterns = self._patterns(experiment, math.inf)
            what = f"to keep its digits, {what}"
        check_work(patterns.work, what, self._remedy)
        # Their sum will be a divisor, so each needs digits of its own.
        return np.exp(patterns.logs(selector, on_progress, -math.inf)), False


def plan_outcomes(
    experiment: Experiment, modes: Ints
) -> tuple[float, Callable[[EngineSelector, ProgressCallback, float], Floats]]:
    """Returns the work of some outcomes of one matrix, and a `reports.Computation` of their logs.

    `modes` has their sorted modes, padded with -1.
    """
    most = int(photons_of(modes).max(initial=0))
    if most > experiment.settings.postselect._fewest:
        warn_of_cut_lists(experiment, most)
    total = Total(survivors(experiment))
    if _counts_survivors(experiment):
        total.weights[most + 1 :] = 0
    cut = total.cut(0)  # a job that is quick with all its inputs keeps them
    if cut > _MOST_UNCUT or _Methods(experiment, cut).work > QUICK_WORK / 10:
        cut = total.cut(LEFT_OUT / 1000 * total.at_least(most))
    counted = CountedOutcomes(experiment, modes)
    work = counted.work
    methods = _Methods(experiment, cut) if work > QUICK_WORK else None
    table_work = methods.work if methods else math.inf
    patterns = _Patterns(experiment, modes, min(work, table_work))

    def compute(selector: EngineSelector, on_progress: ProgressCallback, log_kept: float) -> Floats:
        if work <= min(table_work, patterns.work):
            return _logs(counted.probabilities(host_engine(selector)))
        if patterns.work < table_work:
            try:
                return patterns.logs(selector, on_progress, log_kept)
            except InputError:  # a sum cancelled too far
                if table_work > MOST_WORK:
                    raise
        assert methods
        outcomes = occupations_of(modes, experiment.modes)
        found = methods.entries(outcomes, selector, on_progress)
        probabilities, errors = found or (np.zeros(len(modes)), np.ones(len(modes)))
        logs = _logs(probabilities)
        # The table lacks the digits of its rarest outcomes.
        is_left = errors + total.at_least(cut + 1) > ACCURACY / 2 * probabilities
        rest = _Patterns(experiment, modes[is_left], math.inf)
        check_work(rest.work, f"the {is_left.sum():,} rarest outcomes", "ask for fewer at a time")
        logs[is_left] = rest.logs(selector, no_progress, log_kept)
        return logs

    least_work = min(work, table_work, patterns.work)
    what = (
        f"with photon_numbers, the probabilities of {most} photons of {experiment.photons} sources"
    )
    check_work(least_work, what, f"ask for fewer outcomes at a time, or {SMALLER_OR_SAMPLE}")
    return least_work, compute


def _logs(probabilities: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(probabilities)


def multiphoton_bins(
    experiment: Experiment, bins: Sequence[Indices], selector: EngineSelector
) -> Floats:
    """Does `binned_distribution` for checked arguments."""
    listed, stack = listed_experiment(experiment), experiment.as_stack()
    shape = binned_shape(listed, bins)
    what = _describe(experiment, f"the distribution in {len(bins)} bins", listed.cut)
    remedy = f"{_SMALLER}, or fewer bins, or count the shots of `sample`"
    check_fits(11 * math.prod(shape), what, remedy)
    results = empty_results(experiment, shape)
    for b in range(len(results)):
        cut = min(listed.cut, _cut(stack[b], Total(survivors(stack[b]))))
        grid = MultiphotonGrid(MultiphotonTerms(CutExperiment.of(stack[b], listed.cut), cut), bins)
        single = CutExperiment.of(stack[b], cut)
        fock_work = multiphoton_fock_work(single)
        with naming_matrix(b if experiment.is_stack and b else None):
            check_work_of_each(single if b else experiment, min(grid.work, fock_work), what, remedy)
            by_grid = fock_work > max(QUICK_WORK / 10, grid.work)
            if by_grid and (found := grid.distribution(selector)):
                results[b] = found[0]
                continue
            check_work(fock_work, f"to keep its digits, {what}", remedy)
        method = MultiphotonFock(single, None, selector)
        totals = [method.outcomes[:, modes].sum(axis=1) for modes in bins]
        probabilities = method.probabilities(MatrixBlock(single))
        results[b] = add_up_totals(totals, probabilities, shape).reshape(shape)
    return results.reshape(experiment.stack_shape + shape)
