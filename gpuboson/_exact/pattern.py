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
from .._base.types import Indices, ProgressCallback
from .._engines.selector import EngineSelector
from .accuracy import ACCURACY
from .generating import MOST_WORK, SourceTerms
from .pattern_sum import PatternSum, ReportCondition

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
        self._untried = _refinements(self._sums[0])
        self._summed: tuple[float, float] | None = None
        self._log_classical = math.nan  # until it is planned
        # Identical photons typically give these counts mu times as often as distinguishable ones.
        self._log_bunching = sum(
            math.lgamma(1 + condition.reports.start)
            for condition in conditions
            if condition.is_count
        )
        experiment = sources.experiment
        dark = np.broadcast_to(experiment.settings.detectors.dark_count, experiment.modes)
        must_be_empty = np.ones(experiment.modes, bool)
        for modes in unobserved, *(condition.modes for condition in conditions):
            must_be_empty[modes] = False
        with np.errstate(divide="ignore"):
            self._log_no_dark_counts = float(np.log1p(-dark[must_be_empty]).sum())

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
                self._log_classical = sums[0].log_classical()
            # A pattern that is impossible for distinguishable photons is impossible for any.
            if self._log_classical == -math.inf or self._is_accurate(selector):
                return
        raise InputError(
            f"the sum for {self._name} would cancel too far to be right to {ACCURACY:g}, at any "
            "cost within the limit; ask for fewer photons, or estimate it from the shots of "
            "`sample`."
        )

    def _is_accurate(self, selector: EngineSelector) -> bool:
        """Whether the sums' error will be small relative to the real or classical probability."""
        log_error = np.logaddexp.reduce([part.log_classical_error() for part in self._sums])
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
            probability, error = map(sum, zip(*totals, strict=True))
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
            log_error = np.logaddexp.reduce([part.log_classical_error() for part in self._sums])
            error = max(error, math.exp(log_error - self._log_classical))
        is_noise = probability <= error
        if not error < ACCURACY * max(probability, 1 if is_noise and not reference else reference):
            self.plan(selector)
            return self.log_probability(selector, no_progress, log_max_reference)
        if is_noise:
            return -math.inf
        return math.log(probability) + self._log_classical + self._log_no_dark_counts


def _refinements(whole: PatternSum) -> Iterator[list[PatternSum]]:
    """Yields lists of sums that add up to `whole`. Later lists cost more and cancel less."""
    yield [whole]
    while whole.has_merging_rule:
        yield whole.in_two_parts()
        whole = whole.with_dimmest_separate()
        yield [whole]
