"""The distribution of a few modes of a large device, in time polynomial in the photons.

reduced_state.py gives it, without the levels that a bound shows to be negligible. A second pass
takes the sources in the opposite order and drops more levels, so that it shares neither kind of
error with the first. Their difference is the error estimate. Where bunched inputs make that too
large, the quadrature of phase_space.py remains.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.binomial import log_factorials
from .._base.memory import memory_bytes
from .._base.types import Complexes, Floats, Indices
from .._model.experiment import Experiment
from .accuracy import ACCURACY
from .bins import BinAxis, binned_shape, reports_backwards, reports_in_bins
from .generating import MOST_WORK, SourceTerms
from .low_rank import LowRankSources, log_moment_bounds
from .phase_space import distribution_by_quadrature, distribution_work
from .reduced_state import BYTES_PER_ENTRY, ReducedState, level_shapes, state_work

MOST_MODES = 6  # with more, the state is larger than a grid or the full distribution
# The two passes drop what has at most these probabilities, relative to a total's scale.
_CUTS = 1e-3 * ACCURACY, 1e-2 * ACCURACY
# Up to this work, even the rarest totals are kept, and so get digits of their own.
_QUICK_WORK = 1e10
_LEAST_ERROR = 2e-16  # relative to the probability of at least as many photons


class _Plan(NamedTuple):
    """What the two passes keep, and what that costs.

    Attributes:
        fine, coarse: the limits of each pass's `ReducedState`.
        log_scales: for each total of photons, the log of the scale that its errors are judged by.
        work: that of both passes, or infinity if they would not fit in memory.
    """

    fine: list[int]
    coarse: list[int]
    log_scales: Floats
    work: float


class FewModeDistribution:
    """Computes the joint distribution of what some bins report, if they have few modes in all.

    Args:
        experiment: the device and its input, with one matrix.
        sources: its terms.
        bins: disjoint arrays of output modes, with from 1 to `MOST_MODES` modes in all.
        other_work: that of the cheapest other method. If it exceeds the limit, the errors may be
            absolute, where that saves time.
        most_scale: what is dropped is judged against at most this probability.
    """

    def __init__(
        self,
        experiment: Experiment,
        sources: LowRankSources,
        bins: Sequence[Indices],
        other_work: float,
        most_scale: float = 1,
    ) -> None:
        self._experiment, self._sources, self._bins = experiment, sources, bins
        self._other_work, self._most_scale = other_work, most_scale
        self._rows = sources.amplitudes[0, np.concatenate(bins)]
        (self._columns,) = np.nonzero(self._rows.any(axis=0))
        self._photons = int(sources.counts[self._columns].sum())
        self._most = self._photons * (2 if sources.p_pair else 1)

    @classmethod
    def of(
        cls, terms: SourceTerms, bins: Sequence[Indices], other_work: float
    ) -> FewModeDistribution | None:
        """Returns None if the bins have too many modes, or the overlaps have no low rank."""
        sources = LowRankSources.of(terms) if 0 < sum(map(len, bins)) <= MOST_MODES else None
        return cls(terms.experiment, sources, bins, other_work) if sources else None

    def for_probabilities_down_to(self, least: float) -> FewModeDistribution:
        """Returns the method with so little dropped that such outcomes keep their digits."""
        job = self._experiment, self._sources, self._bins
        return FewModeDistribution(*job, self._other_work, least)

    @functools.cached_property
    def _log_common_tails(self) -> Floats:
        """The log of a bound on the probability of at least t common photons, for each t."""
        sources, n = self._sources, self._photons
        rows = self._rows * math.sqrt(sources.brightness * sources.common_fraction)
        moments = log_moment_bounds(rows[None], sources.counts)[0, : n + 1]
        factorials, d = log_factorials(n), np.arange(n + 1)
        t = d[:, None]
        # Markov's inequality for C(N, d), at the best d.
        bounds = moments - (factorials[t] - factorials[d] - factorials[abs(t - d)])
        tails: Floats = bounds.min(axis=1, where=d <= t, initial=0)
        return tails

    @functools.cached_property
    def _log_distinguishable_tails(self) -> Floats:
        """The same for distinguishable photons. The product of both bounds the joint tail."""
        intensities = np.square(np.abs(self._rows)).sum(axis=0)
        mean = self._sources.distinguishable_rate * (intensities @ self._sources.counts)
        if not mean:
            return np.zeros(1)
        logs: Floats = np.arange(self._most + 1) * math.log(mean) - log_factorials(self._most)
        return logs.clip(None, 0)

    @functools.cached_property
    def _log_scales(self) -> Floats:
        """For each k, the log of the classical probability that k or more photons arrive at all."""
        sources = self._sources
        arrivals = np.square(np.abs(sources.amplitudes[0])).sum(axis=0).clip(0, 1)
        probabilities = np.ones(1)
        for p in arrivals.repeat(sources.counts):
            two = sources.p_pair * p * p
            one = (sources.brightness + sources.p_pair) * p - 2 * two
            probabilities = np.convolve(probabilities, [max(0, 1 - one - two), one, two])
        tails = probabilities[::-1].cumsum()[::-1][: self._most + 1]
        logs: Floats = np.log(tails.clip(1e-280))  # below that, the state's entries underflow
        return logs

    def _limits(self, log_scales: Floats, cut: float) -> list[int]:
        """Returns limits for `ReducedState` that drop only what is below `cut` times its scale."""
        bounds = self._log_common_tails[:, None] + self._log_distinguishable_tails
        common, others = np.arange(len(bounds))[:, None], np.arange(bounds.shape[1])
        scales = np.pad(log_scales, (0, sum(bounds.shape)), constant_values=np.inf)
        is_kept = bounds > scales[common + others] + math.log(cut)
        limits = np.maximum.accumulate(np.where(is_kept, others, -1).max(axis=1)[::-1])[::-1]
        return [int(limit) for limit in limits if limit >= 0]

    @functools.cached_property
    def _plan(self) -> _Plan:
        """The plan with the smallest scales that is quick, or costs little more than any other."""
        promised, others = self._log_scales, self._log_distinguishable_tails
        own = np.full(2 * self._most + 1, -np.inf)  # for the photons in these modes alone
        for common, bound in enumerate(self._log_common_tails):
            part = own[common : common + len(others)]
            np.maximum(part, bound + others, out=part)
        own = own[: self._most + 1] + math.log(1e-3)  # the bounds are not tight
        choices = [np.minimum(own.clip(math.log(least)), promised) for least in (1e-280, 1e-30)]
        choices.append(promised)
        if self._other_work > MOST_WORK:
            choices += [promised.clip(math.log(least)) for least in (1e-30, 1e-10, 1)]

        def plan_for(log_scales: Floats) -> _Plan:
            kept = log_scales.clip(None, math.log(self._most_scale))
            fine, coarse = (self._limits(kept, cut) for cut in _CUTS)
            work = self._work_of([fine, coarse])
            return _Plan(fine, coarse, np.maximum(log_scales, promised), work)

        cheapest = plan_for(choices[-1])
        most_work = max(_QUICK_WORK, min(2 * cheapest.work, MOST_WORK))
        return next((plan for plan in map(plan_for, choices) if plan.work <= most_work), cheapest)

    def _work_of(self, passes: list[list[int]]) -> float:
        modes = len(self._rows)
        entries = sum(counts * states**2 for counts, states in level_shapes(modes, passes[0]))
        if not _fits(BYTES_PER_ENTRY * entries + 40 * _length(passes[0]) ** modes):
            return math.inf
        return sum(state_work(modes, limits, self._photons) for limits in passes)

    @property
    def work(self) -> float:
        """The work of `by_state`, or infinity if it would not fit in memory."""
        return self._plan.work

    def by_state(self) -> tuple[Floats, Floats] | None:
        """Returns the probabilities and their errors, with an axis for each bin.

        It returns None if the errors are too large for `ACCURACY`.
        """
        fine, coarse, log_scales, _ = self._plan
        length = _length(fine)
        rows, columns = self._rows, self._columns
        # Phases change no probability, but they change the rounding even of a symmetric device.
        turned = rows * np.exp(1j * sum(np.indices(rows.shape, sparse=True), 1))
        with np.errstate(over="ignore", invalid="ignore"):
            first = ReducedState(self._sources, rows, fine).distribution(columns, length)
            second = ReducedState(self._sources, turned, coarse).distribution(columns[::-1], length)
            differences = np.maximum(np.abs(first - second), -first)
        totals = self._totals(length)
        probabilities = np.where((first > 0) & (totals <= self._most), first, 0)
        # A bin or a detector may add up all the entries with at least some total.
        tails, errors = (
            np.bincount(totals.ravel(), each.ravel())[::-1].cumsum()[::-1]
            for each in (probabilities, differences)
        )
        size = min(len(tails), self._most + 1)
        scales = np.maximum(tails[:size].clip(0, 1), np.exp(log_scales[:size]))
        if not (errors[:size] <= ACCURACY / 2 * scales).all():
            return None
        # The passes may agree by chance.
        differences = np.maximum(differences, _LEAST_ERROR * tails[totals])
        return self._reports(probabilities), self._reports(differences)

    @property
    def dropped(self) -> float:
        """A bound on the probability of all that `by_state` leaves out of results and errors."""
        limits = self._plan.fine
        common, others = self._log_common_tails, self._log_distinguishable_tails
        logs = [common[t] + others[c + 1] for t, c in enumerate(limits) if c + 1 < len(others)]
        return float(np.exp([*logs, *common[len(limits) :][:1]]).sum())

    @property
    def _most_distinguishable(self) -> int:
        return int(np.count_nonzero(self._log_distinguishable_tails > math.log(_CUTS[0]))) - 1

    @property
    def dropped_by_quadrature(self) -> float:
        """A bound on the probability of all that `by_quadrature` leaves out."""
        beyond = self._log_distinguishable_tails[self._most_distinguishable + 1 :]
        return float(np.exp(beyond[:1]).sum())

    @property
    def quadrature_work(self) -> float:
        """The work of `by_quadrature`, or infinity if it would not fit in memory."""
        modes, others = len(self._rows), self._most_distinguishable
        entries = (self._photons + others + 1) ** modes
        if not _fits(40 * entries + 8 * math.comb(others + modes, modes) * self._photons**modes):
            return math.inf
        return distribution_work(modes, self._photons, others)

    def by_quadrature(self) -> tuple[Floats, Floats] | None:
        """Does what `by_state` does, but to an absolute error."""
        probabilities, error = distribution_by_quadrature(*self.quadrature_job)
        is_possible = self._totals(len(probabilities)) <= self._most
        probabilities[~is_possible | (np.abs(probabilities) <= error)] = 0
        # The entries' errors have random signs, and a detector may add up all of them.
        error = max(error * math.sqrt(is_possible.sum()), abs(probabilities.sum() - 1))
        if not error <= ACCURACY / 2:
            return None
        reports = self._reports(probabilities).clip(0)
        return reports, np.broadcast_to(error, reports.shape)

    def _totals(self, length: int) -> Indices:
        return np.asarray(sum(np.indices((length,) * len(self._rows), sparse=True)))

    @property
    def state_job(self) -> tuple[LowRankSources, Complexes, list[int]]:
        """The arguments of the `ReducedState` from which `by_state` takes its probabilities."""
        return self._sources, self._rows, self._plan.fine

    @property
    def quadrature_job(self) -> tuple[LowRankSources, Complexes, int]:
        """The arguments of `distribution_by_quadrature`."""
        return self._sources, self._rows, self._most_distinguishable

    def cotangents_of_arrivals(self, of_reports: Floats, by_state: bool) -> Floats:
        """Takes cotangents back through the detectors, for either method and one mode in a bin."""
        most = self._photons + self._most_distinguishable
        lengths = [_length(self._plan.fine) if by_state else most + 1] * len(self._rows)
        return reports_backwards(self._experiment, self._axes, lengths, of_reports)

    @property
    def _axes(self) -> list[BinAxis]:
        experiment = self._experiment
        pixels = experiment.settings.detectors._pixels_by_mode(experiment.modes)
        return [
            BinAxis(np.array([mode]), pixels[mode], number, True)
            for number, modes in enumerate(self._bins)
            for mode in modes
        ]

    def _reports(self, arrivals: Floats) -> Floats:
        reports = reports_in_bins(self._experiment, self._bins, self._axes, arrivals[None])
        return reports.reshape(binned_shape(self._experiment, self._bins))


def _length(limits: Sequence[int]) -> int:
    """Returns one more than the most photons in a `ReducedState` with these limits."""
    return 1 + max(level + most for level, most in enumerate(limits))


def _fits(size: int) -> bool:
    return size <= memory_bytes() / 2
