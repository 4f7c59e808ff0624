"""What a fit says of the sources: the visibility of each pair, and what it cannot tell."""

from __future__ import annotations

import math

import numpy as np
from scipy import stats

from ..._base.types import Floats
from ..._model.experiment import Experiment
from ..report import Interval, Visibilities
from ..statistics import CONFIDENCE
from .device import mean_overlap, squared_overlaps
from .unknowns import FREE, Solution

_TRANSMITTANCE_SPREAD = 0.5  # relative to their mean, which the intervals allow for
_REACH = float(stats.norm.ppf(0.5 + CONFIDENCE / 2))  # of an interval, in standard errors


def mean_visibility(declared: Experiment, solution: Solution) -> Interval | str:
    """Returns that of the pairs of sources, or why there is none."""
    if isinstance(solution.equations, str):
        return solution.equations
    unknowns, spreads = solution.unknowns, solution.spreads.copy()
    spreads[unknowns.transmittances] = _TRANSMITTANCE_SPREAD
    mean = np.zeros(unknowns.count)  # of the pairs' visibilities, in the unknowns
    mean[0] = mean_overlap(declared)
    mean[unknowns.deviations] = 1 / max(1, len(unknowns.deviations))
    reach = _REACH * math.sqrt(mean @ solution.equations.solve(spreads)[1] @ mean)
    if reach > 1:
        return "the events allow any visibility"
    found = solution.device.settings.noise.indistinguishability * mean_overlap(solution.device)
    return Interval(found, max(0, found - reach), min(1, found + reach))


class SourceFit:
    """The visibility of each pair of sources, with nothing assumed of the others'.

    `mean` is theirs, or why there is none.
    """

    def __init__(self, declared: Experiment, solution: Solution, mean: Interval | str) -> None:
        self._declared, self._mean = declared, mean
        self._count = len(declared.occupations)
        self._unknowns = unknowns = solution.unknowns
        self._equations = solution.equations
        self._found, self._covariance = np.zeros(unknowns.count), np.eye(unknowns.count)
        if not isinstance(solution.equations, str):
            spreads = np.full(unknowns.count, float(FREE))
            spreads[unknowns.transmittances] = _TRANSMITTANCE_SPREAD
            self._found, self._covariance = solution.equations.solve(spreads)
        self._found[0] += declared.settings.noise.indistinguishability
        # Each pair's visibility, in the unknowns.
        self._pairs = np.eye(unknowns.count)[unknowns.deviations]
        self._pairs[:, 0] = squared_overlaps(declared)[unknowns.pairs]

    def _estimate(self, sums: Floats) -> tuple[Floats, Floats]:
        """Returns the values and the standard errors of some `sums` of the unknowns."""
        return sums @ self._found, np.sqrt(((sums @ self._covariance) * sums).sum(axis=-1))

    def visibilities(self) -> Visibilities:
        matrices = Visibilities.unknown(self._count)
        if isinstance(self._mean, str):
            return matrices
        values, errors = self._estimate(self._pairs)
        estimate = values.clip(0, 1)
        low, high = (estimate - _REACH * errors).clip(0), (estimate + _REACH * errors).clip(0, 1)
        first, second = self._unknowns.pairs
        found = np.array([np.where(high - low < 1, estimate, np.nan), low, high])
        if self._count == 2:
            first, second, found = np.array([0]), np.array([1]), np.reshape(self._mean, (3, 1))
        for matrix, entries in zip(matrices, found, strict=True):
            matrix[first, second] = matrix[second, first] = entries
        return matrices

    def notes(self) -> list[str]:
        """Returns what is not determined."""
        notes = []
        if self._count > 1 and (why := self._why_no_transmittances()):
            notes.append(f"the sources' relative transmittances are not determined, since {why}.")
        missing = np.count_nonzero(np.isnan(self.visibilities().estimate)) // 2
        if missing and not isinstance(self._mean, str):
            why = "the events allow any" if len(self._pairs) else self._unknowns.why_fewer
            notes.append(
                f"the visibilities of {missing} of the {math.comb(self._count, 2)} pairs of "
                f"sources are not determined, since {why}."
            )
        return notes

    def _why_no_transmittances(self) -> str | None:
        if isinstance(self._equations, str):
            return self._equations
        if not len(self._unknowns.transmittances):
            return self._unknowns.why_fewer
        own = np.eye(self._unknowns.count)[self._unknowns.transmittances]
        if self._estimate(own - own.mean(axis=0))[1].min() > _TRANSMITTANCE_SPREAD / 2:
            return "these events hardly depend on them"
        return None

    def odd_one(self, level: float) -> str | None:
        """Returns a sentence on the source that differs most from the others, if that is sure."""
        if isinstance(self._mean, str) or not len(self._pairs):
            return None
        first, second = self._unknowns.pairs
        sources = np.arange(self._count)[:, None]
        has_source = (first == sources) | (second == sources)
        own, others = (x / x.sum(axis=1, keepdims=True) for x in (has_source, ~has_source))
        gaps, errors = self._estimate((own - others) @ self._pairs)
        # One poor source makes each other one look a little good, so the largest gap counts.
        is_sure = 2 * stats.norm.sf(np.abs(gaps) / errors) < level / self._count
        odd = int(np.argmax(np.abs(gaps)))
        if not is_sure[odd]:
            return None
        ours, theirs = self._estimate(np.array([own[odd], others[odd]]) @ self._pairs)[0].clip(0, 1)
        return (
            f"the source at input mode {self._declared.occupied_columns[odd]} stands out: its "
            f"pairs have a mean visibility of {ours:.2f}, and the other pairs of {theirs:.2f}."
        )
