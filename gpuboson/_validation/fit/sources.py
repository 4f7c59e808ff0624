"""Turns a fit's solution into the visibility of each pair of sources, with intervals and notes."""

from __future__ import annotations

import math

import numpy as np
from scipy import stats

from ..._base.types import Floats
from ..._model.experiment import Experiment
from ..events import mean_squared_overlap, squared_overlaps, visibility_of_pairs
from ..report import Interval, Visibilities
from ..statistics import NORMAL_QUANTILE
from .unknowns import WIDE_PRIOR_SD, MatrixEffect, Solution, Unknowns

_TYPICAL_MATRIX_ERROR = 0.05
_TRANSMITTANCE_PRIOR_SD = 0.5  # relative to their mean; the intervals allow for this much


def _mean_coefficients(declared: Experiment, unknowns: Unknowns) -> Floats:
    """Returns the coefficients of the unknowns that give the mean visibility of the pairs."""
    mean = np.zeros(unknowns.count)
    mean[0] = mean_squared_overlap(declared)
    mean[unknowns.deviations] = 1 / max(1, len(unknowns.deviations))
    return mean


def mean_visibility(declared: Experiment, solution: Solution) -> Interval | str:
    """Returns the mean visibility of the pairs of sources, or why it is not determined."""
    if isinstance(solution.equations, str):
        return solution.equations
    unknowns, prior_sds = solution.unknowns, solution.prior_sds.copy()
    prior_sds[unknowns.transmittances] = _TRANSMITTANCE_PRIOR_SD
    mean = _mean_coefficients(declared, unknowns)
    half_width = NORMAL_QUANTILE * math.sqrt(mean @ solution.equations.solve(prior_sds)[1] @ mean)
    if half_width > 1:
        return "the events allow any visibility"
    estimated = visibility_of_pairs(solution.device)
    return Interval(estimated, max(0, estimated - half_width), min(1, estimated + half_width))


def allowing_for(
    effect: MatrixEffect, declared: Experiment, solution: Solution, apparent: Interval
) -> Interval:
    """Returns the mean visibility, given the `apparent` one that takes the matrix as exact."""
    mean = _mean_coefficients(declared, solution.unknowns)
    bias, variance = float(mean @ effect.bias), abs(float(mean @ effect.covariance @ mean))
    if solution.by_permanents:
        bias, variance = effect.of_permanents[0], variance + effect.of_permanents[1]
    estimate, added = min(1, max(0, apparent.estimate - bias)), NORMAL_QUANTILE * variance**0.5
    if not added:
        return apparent
    sides = apparent.estimate - apparent.low, apparent.high - apparent.estimate
    half_width = math.hypot(max(sides), added)
    return Interval(estimate, max(0, estimate - half_width), min(1, estimate + half_width))


def note_on_unseen_errors(
    effect: MatrixEffect, declared: Experiment, solution: Solution, visibility: Interval
) -> list[str]:
    """Returns a note if typical errors of the matrix would go unseen, yet lower the estimate."""
    if effect.unseen is None:
        return []
    drop = -float(_mean_coefficients(declared, solution.unknowns) @ effect.unseen)
    drop *= _TYPICAL_MATRIX_ERROR**2
    if drop < max(0.002, (visibility.high - visibility.low) / 10):
        return []
    return [
        "the events cannot show all errors of this matrix. Errors of "
        f"{_TYPICAL_MATRIX_ERROR:.0%} would lower the visibility by about {drop:.1g}; give "
        "--matrix-error to allow for them."
    ]


class SourceFit:
    """The visibility of each pair of sources, with nothing assumed about the other pairs.

    `mean` is the mean visibility, or why it is not determined.
    """

    def __init__(
        self, declared: Experiment, solution: Solution, mean: Interval | str, effect: MatrixEffect
    ) -> None:
        self._declared, self._mean = declared, mean
        self._count = len(declared.occupations)
        self._unknowns = unknowns = solution.unknowns
        self._equations = solution.equations
        self._estimates, self._covariance = np.zeros(unknowns.count), np.eye(unknowns.count)
        if not isinstance(solution.equations, str):
            prior_sds = np.full(unknowns.count, float(WIDE_PRIOR_SD))
            prior_sds[unknowns.transmittances] = _TRANSMITTANCE_PRIOR_SD
            self._estimates, self._covariance = solution.equations.solve(prior_sds)
        self._estimates -= effect.bias
        self._covariance += effect.covariance
        self._estimates[0] += declared.settings.noise.indistinguishability
        # Each row holds the coefficients of the unknowns that give one pair's visibility.
        self._pairs = np.eye(unknowns.count)[unknowns.deviations]
        self._pairs[:, 0] = squared_overlaps(declared)[unknowns.pairs]

    def transmittance_errors(self) -> Floats:
        """Returns the standard error of each of `Parameters.transmittances` that is an unknown."""
        selectors = np.eye(self._unknowns.count)[self._unknowns.transmittances]
        return self._estimate(selectors - selectors.sum(axis=0) / self._count)[1]

    def _estimate(self, combinations: Floats) -> tuple[Floats, Floats]:
        """Returns the values and standard errors of some linear `combinations` of the unknowns."""
        return combinations @ self._estimates, np.sqrt(
            ((combinations @ self._covariance) * combinations).sum(axis=-1)
        )

    def visibilities(self) -> Visibilities:
        """Returns each pair's estimate and confidence interval."""
        matrices = Visibilities.unknown(self._count)
        if isinstance(self._mean, str):
            return matrices
        values, errors = self._estimate(self._pairs)
        estimate = values.clip(0, 1)
        low, high = (
            (estimate - NORMAL_QUANTILE * errors).clip(0),
            (estimate + NORMAL_QUANTILE * errors).clip(0, 1),
        )
        first, second = self._unknowns.pairs
        estimated = np.array([np.where(high - low < 1, estimate, np.nan), low, high])
        if self._count == 2:
            first, second, estimated = np.array([0]), np.array([1]), np.reshape(self._mean, (3, 1))
        for matrix, entries in zip(matrices, estimated, strict=True):
            matrix[first, second] = matrix[second, first] = entries
        return matrices

    def notes(self) -> list[str]:
        """Returns a sentence on each kind of parameter that the events do not determine."""
        notes = []
        if self._count > 1 and (why := self._why_no_transmittances()):
            notes.append(f"the sources' relative transmittances are not determined, since {why}.")
        missing = np.count_nonzero(np.isnan(self.visibilities().estimate)) // 2
        if missing and not isinstance(self._mean, str):
            why = "the events allow any" if len(self._pairs) else self._unknowns.why_omitted
            notes.append(
                f"the visibilities of {missing} of the {math.comb(self._count, 2)} pairs of "
                f"sources are not determined, since {why}."
            )
        return notes

    def _why_no_transmittances(self) -> str | None:
        if isinstance(self._equations, str):
            return self._equations
        if not len(self._unknowns.transmittances):
            return self._unknowns.why_omitted
        if self.transmittance_errors().min() > _TRANSMITTANCE_PRIOR_SD / 2:
            return "these events hardly depend on them"
        return None

    def outlier_note(self, level: float) -> str | None:
        """Returns a sentence on the source that differs most, if the difference is significant."""
        if isinstance(self._mean, str) or not len(self._pairs):
            return None
        first, second = self._unknowns.pairs
        sources = np.union1d(first, second)
        has_source = (first == sources[:, None]) | (second == sources[:, None])
        if has_source.all(axis=1).any():  # one source is in every pair, so none can be compared
            return None
        own, others = (x / x.sum(axis=1, keepdims=True) for x in (has_source, ~has_source))
        differences, errors = self._estimate((own - others) @ self._pairs)
        # One poor source makes the others look a little good, so only the largest difference
        # counts.
        is_significant = 2 * stats.norm.sf(np.abs(differences) / errors) < level / self._count
        outlier = int(np.argmax(np.abs(differences)))
        if not is_significant[outlier]:
            return None
        own_mean, others_mean = self._estimate(
            np.array([own[outlier], others[outlier]]) @ self._pairs
        )[0].clip(0, 1)
        if abs(own_mean - others_mean) < 0.01:  # they differ only beyond 0 or 1
            return None
        return (
            f"the source at input mode {self._declared.occupied_columns[sources[outlier]]} stands "
            f"out: its pairs have a mean visibility of {own_mean:.2f}, and the other pairs of "
            f"{others_mean:.2f}."
        )
