"""The chance that the detectors report one pattern, by the cheapest sums that are accurate enough.

How far a sum of pattern_sum.py cancels follows from distinguishable photons, whose law needs no
permanent, and from a few of its permanents. So the sums are chosen, and their cost and error known,
before the work starts.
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
from .generating import MOST_WORK, SourceDistributions
from .pattern_sum import PatternSum, Reading

PLANNING_WORK = 5e6  # of a pattern, in the plan's units

_MARGIN = 2  # of the planned error below `ACCURACY`
_SAFE_WITHOUT_PROBES = 1e-4 * ACCURACY  # a classical error that bunching cannot make too large


class Pattern:
    """The `readings` of some modes. Of the others, all but the `unwatched` report nothing.

    A refusal calls it by its `name`.
    """

    def __init__(
        self, sources: SourceDistributions, readings: list[Reading], unwatched: Indices, name: str
    ) -> None:
        self._name = name
        self._sums = [PatternSum(sources, readings, unwatched)]
        self._untried = _ever_dearer_sums(self._sums[0])
        self._summed: tuple[float, float] | None = None
        self._log_classical = math.nan  # until it is planned
        # Identical photons are typically so much likelier than others to give these counts.
        self._log_bunching = sum(math.lgamma(1 + r.reports.start) for r in readings if r.is_count)
        experiment = sources.experiment
        dark = np.broadcast_to(experiment.settings.detectors.dark_count, experiment.modes)
        silent = np.ones(experiment.modes, bool)
        for modes in unwatched, *(one.modes for one in readings):
            silent[modes] = False
        with np.errstate(divide="ignore"):
            self._log_silence = float(np.log1p(-dark[silent]).sum())

    @property
    def work(self) -> float:
        """The most work that the present sums need."""
        return sum(one.work for one in self._sums)

    def plan(self, selector: EngineSelector) -> None:
        """Finds sums that are accurate enough, or refuses the pattern.

        Its `work` must be within the limit. It may then grow. Another call finds better sums.
        """
        for sums in self._untried:
            self._sums, self._summed = sums, None
            if self.work > MOST_WORK:
                break
            if len(sums) == 1:
                self._log_classical = sums[0].log_classical()
            # What distinguishable photons cannot do, no photons can.
            if self._log_classical == -math.inf or self._is_accurate(selector):
                return
        raise InputError(
            f"the sum for {self._name} would cancel too far to be right to {ACCURACY:g}, at any "
            "cost within the limit; ask for fewer photons, or estimate it from the shots of "
            "`sample`."
        )

    def _is_accurate(self, selector: EngineSelector) -> bool:
        """Whether the present sums' error will be small beside the real or classical chance."""
        log_error = np.logaddexp.reduce([one.log_classical_error() for one in self._sums])
        log_allowed = self._log_classical + math.log(ACCURACY / _MARGIN)
        log_hopeless = log_allowed + self._log_bunching
        if self._log_classical + math.log(_SAFE_WITHOUT_PROBES) < log_error < log_hopeless:
            log_error = np.logaddexp.reduce([one.log_probed_error(selector) for one in self._sums])
        if log_allowed <= log_error < log_hopeless:  # only the chance itself can tell
            chance, error = self._chance_and_error(selector, no_progress)
            return error < ACCURACY * max(chance, 1)
        return bool(log_error < log_allowed)

    def _chance_and_error(
        self, selector: EngineSelector, on_progress: ProgressCallback
    ) -> tuple[float, float]:
        """Returns them over the classical chance. The present sums are done only once."""
        if self._summed is None:
            callbacks = split_progress(on_progress, (one.work for one in self._sums))
            pairs = zip(self._sums, callbacks, strict=True)
            totals = [one.total(self._log_classical, selector, own) for one, own in pairs]
            chance, error = map(sum, zip(*totals, strict=True))
            self._summed = chance, max(error, -2 * chance)  # a negative total shows its error
        return self._summed

    def log_chance(
        self, selector: EngineSelector, on_progress: ProgressCallback, log_most_unit: float = 0
    ) -> float:
        """Returns the log of the pattern's chance, after `plan`.

        Sums that turn out less accurate than was planned give way to better ones. The error must be
        small beside the chance, or beside both the classical chance and `log_most_unit`. With -inf
        for that, as a divisor needs, the chance has its own digits or is only rounding, and then 0.
        """
        if self._log_classical == -math.inf:
            return -math.inf
        chance, error = self._chance_and_error(selector, on_progress)
        unit = math.exp(min(0, log_most_unit - self._log_classical - self._log_silence))
        if unit < 1 and chance < 1:  # interference may have left only rounding in the terms too
            log_error = np.logaddexp.reduce([one.log_classical_error() for one in self._sums])
            error = max(error, math.exp(log_error - self._log_classical))
        is_rounding = chance <= error
        if not error < ACCURACY * max(chance, 1 if is_rounding and not unit else unit):
            self.plan(selector)
            return self.log_chance(selector, no_progress, log_most_unit)
        if is_rounding:
            return -math.inf
        return math.log(chance) + self._log_classical + self._log_silence


def _ever_dearer_sums(whole: PatternSum) -> Iterator[list[PatternSum]]:
    """Yields lists of sums that add up to `whole`. The later ones cancel less."""
    yield [whole]
    while whole.has_merging_rule:
        yield whole.in_two_parts()
        whole = whole.with_darkest_alone()
        yield [whole]
