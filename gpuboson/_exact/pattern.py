"""The probability that the detectors report one pattern, by the cheapest sums that are accurate.

The sums are those of pattern_sum.py. How far one will cancel can be predicted from distinguishable
photons, which need no permanent, and from a few of the sum's own permanents. So the sums are
chosen, and their work and error are known, before most of the work is done.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._base.errors import InputError
from .._base.progress import no_progress, split_progress
from .._base.types import Floats, Indices, ProgressCallback
from .._engines.selector import EngineSelector
from .._model.stack import blocks_of
from .accuracy import ACCURACY, CheckedLogs
from .generating import MOST_WORK, SourceTerms
from .pattern_sum import PatternSum
from .report_conditions import ReportCondition
from .stacks import LONG_SUM_WORK, progress_of

PLANNING_WORK = 5e6  # the work of planning one pattern

_MARGIN = 2  # the predicted error must be this many times smaller than `ACCURACY`
# If the classical relative error is below this, bunching cannot make the real one too large.
_SAFE_CLASSICAL_ERROR = 1e-4 * ACCURACY


class PatternProbability:
    """Plans and computes the probability that the reports meet some conditions.

    Call `plan`, and then `log_probability`.

    Args:
        sources: the experiment's terms of the generating function.
        conditions: what some disjoint sets of modes must report.
        unobserved: modes that may report anything. All remaining modes must report nothing.
        name: what error messages call the pattern.
    """

    def __init__(
        self,
        sources: SourceTerms,
        conditions: list[ReportCondition],
        unobserved: Indices,
        name: str,
    ) -> None:
        self._name = name
        self._sums = [PatternSum(sources, conditions, unobserved)]
        self._untried = refinements(self._sums[0])
        self._summed: tuple[float, float] | None = None
        self._log_classical = math.nan  # until it is planned
        # Identical photons typically give these counts mu times as often as distinguishable ones.
        self._log_bunching = sum(
            math.lgamma(1 + condition.reports.start)
            for condition in conditions
            if condition.is_count
        )
        self._log_no_dark_counts = self._sums[0].log_no_dark_counts()

    @property
    def work(self) -> float:
        """An upper bound on the work of the sums that are chosen at present."""
        return sum(part.work for part in self._sums)

    def plan(self, selector: EngineSelector) -> None:
        """Chooses the next sums that are predicted to be accurate enough.

        The caller must first check that `work` is within the limit. Planning may increase it. A
        further call moves on to sums that cancel less.

        Raises:
            InputError: no such sums are within the work limit.
        """
        for sums in self._untried:
            self._sums, self._summed = sums, None
            if self.work > MOST_WORK:
                break
            if len(sums) == 1:
                self._log_classical = float(sums[0].log_classical()[0])
            # A pattern that is impossible for distinguishable photons is impossible for any.
            if self._log_classical == -math.inf or self._is_accurate(selector):
                return
        raise InputError(
            f"the sum for {self._name} would cancel too far to be right to {ACCURACY:g}, at any "
            "cost within the limit; ask for fewer photons, or estimate it from the shots of "
            "`sample`."
        )

    def _log_classical_error(self) -> float:
        return float(np.logaddexp.reduce([part.log_classical_error[0] for part in self._sums]))

    def _is_accurate(self, selector: EngineSelector) -> bool:
        """Whether the sums' error will be small relative to the real or classical probability."""
        log_error = self._log_classical_error()
        log_allowed = self._log_classical + math.log(ACCURACY / _MARGIN)
        log_hopeless = log_allowed + self._log_bunching
        if self._log_classical + math.log(_SAFE_CLASSICAL_ERROR) < log_error < log_hopeless:
            log_error = np.logaddexp.reduce(
                [part.log_probed_error(selector) for part in self._sums]
            )
        if log_allowed <= log_error < log_hopeless:  # only the real probability can decide
            probability, error = self._probability_and_error(selector, no_progress)
            return error < ACCURACY * max(probability, 1)
        return bool(log_error < log_allowed)

    def _probability_and_error(
        self, selector: EngineSelector, on_progress: ProgressCallback
    ) -> tuple[float, float]:
        """Returns both, divided by the classical probability. The result is cached."""
        if self._summed is None:
            callbacks = split_progress(on_progress, (part.work for part in self._sums))
            pairs = zip(self._sums, callbacks, strict=True)
            totals = [
                part.total(self._log_classical, selector, part_progress)
                for part, part_progress in pairs
            ]
            probability, error = np.sum(totals, axis=0).ravel().tolist()
            # A negative total shows an error of at least its own size.
            self._summed = probability, max(error, -2 * probability)
        return self._summed

    def log_probability(
        self, selector: EngineSelector, on_progress: ProgressCallback, log_max_reference: float = 0
    ) -> float:
        """Returns the log of the pattern's probability. `plan` must have been called.

        If the sums turn out less accurate than predicted, they are replaced with better ones.

        Args:
            selector: picks the engine.
            on_progress: is told the fraction that is done.
            log_max_reference: the error must be small relative to the probability or to the
                classical probability. This is the log of a cap on the classical one in that test.
                Pass -inf for a probability that will be a divisor: the result then has a small
                relative error, or is -inf if it cannot be told from rounding noise.
        """
        if self._log_classical == -math.inf:
            return -math.inf
        probability, error = self._probability_and_error(selector, on_progress)
        reference = math.exp(
            min(0, log_max_reference - self._log_classical - self._log_no_dark_counts)
        )
        # Interference may have reduced the terms themselves to rounding noise, so that their size
        # understates the error.
        if reference < 1 and probability < 1:
            log_error = self._log_classical_error()
            error = max(error, math.exp(log_error - self._log_classical))
        is_noise = probability <= error
        if not error < ACCURACY * max(probability, 1 if is_noise and not reference else reference):
            self.plan(selector)
            return self.log_probability(selector, no_progress, log_max_reference)
        if is_noise:
            return -math.inf
        return math.log(probability) + self._log_classical + self._log_no_dark_counts


def log_patterns_of_block(
    sums: PatternSum,
    selector: EngineSelector,
    on_progress: ProgressCallback,
    log_max_references: Floats,
) -> Floats:
    """Returns (b,): the log of each sum's probability, or NaN where it needs `PatternProbability`.

    Nothing is planned here: each sum is done as it stands, and then checked. `log_max_references`
    has, for each, the `log_max_reference` of `PatternProbability.log_probability`.
    """
    logs = np.full(len(sums), np.nan)
    if sums.work > LONG_SUM_WORK:
        return logs
    log_no_dark_counts = sums.log_no_dark_counts()
    for block in blocks_of_sums(sums):
        part = sums.take(block)
        log_classical = part.log_classical()
        # A pattern that is impossible for distinguishable photons is impossible for any.
        logs[block] = -np.inf
        (possible,) = np.nonzero(log_classical > -np.inf)
        if not len(possible):
            continue
        if len(possible) < len(part):
            part, log_classical = part.take(possible), log_classical[possible]
        with np.errstate(over="ignore", invalid="ignore"):  # such a sum fails its check
            totals, errors = part.total(
                log_classical, selector, progress_of(on_progress, block, len(sums))
            )
            # Interference may have reduced the terms themselves to rounding noise, so that their
            # size understates the error.
            errors = np.maximum(errors, np.exp(part.log_classical_error - log_classical))
            log_classical += log_no_dark_counts
            found = CheckedLogs.of(totals, errors, log_classical)
        accurate = found.are_accurate(
            np.minimum(log_classical, log_max_references[block][possible])
        )
        logs[block][possible] = np.where(accurate, found.values, np.nan)
    return logs


def blocks_of_sums(sums: PatternSum, more_entries: int = 0) -> list[slice]:
    """Cuts the sums into blocks that stay in cache, if each has this many entries of the caller."""
    rows = len(sums.sources.columns) * (len(sums.conditions) + len(sums.unobserved))
    return blocks_of(len(sums), 4 * math.ceil(sums.most_points) + rows + more_entries)


def refinements(whole: PatternSum) -> Iterator[list[PatternSum]]:
    """Yields lists of sums that add up to `whole`. Later lists cost more and cancel less."""
    yield [whole]
    while whole.has_merging_rule:
        yield whole.in_two_parts()
        whole = whole.with_dimmest_separate()
        yield [whole]
