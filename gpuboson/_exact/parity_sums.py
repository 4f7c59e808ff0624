"""The parities of what some modes report, as weighted sums of values of the generating function.

generating.py defines that function, F. A parity is a product with a factor for each mode, and each
factor is a weighted sum of powers z^s, where s photons arrive:

- If the detector counts photons, it is (-1)^s, which is the one point z = -1.
- Each of P pixels gives 2 [it stays dark] - 1. Their product has the points z = 1 - j / P.
- With many pixels those weights would cancel, so a circle of points takes their place.

So a mask needs one permanent for each combination of its modes' points.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base.progress import progress_between
from .._base.types import Floats, Indices, Mask, ProgressCallback
from .._engines.selector import EngineSelector
from .._model.experiment import Experiment
from .._model.stack import blocks_of
from .._sums.subsets import TERM_ROUNDING
from .accuracy import ACCURACY
from .generating import GeneratingFunction, Points, SourceTerms
from .multiphoton import LEFT_OUT, is_multiphoton
from .multiphoton_generating import MultiphotonTerms
from .pixels import inclusion_exclusion_weights, report_distribution
from .quadrature import roots_of_unity
from .stacks import progress_of
from .superposed_generating import SuperposedTerms

_MOST_LINE_PIXELS = 3  # a detector with more takes a circle
_BLOCK_ENTRIES = 2**18
_VARIABLE_WORK = 0.3  # the measured work of one mode's share of one entry of a matrix


class ParityTerms(NamedTuple):
    """Some terms of the sums.

    Attributes:
        masks: (points,), the mask that each belongs to, in ascending order.
        z: (points, variables), where it needs F.
        weights: (points,), the factor of that value.
    """

    masks: Indices
    z: Points
    weights: Points


def _rule(pixels: float, most_photons: int) -> tuple[Points, Points]:
    """Returns the points and weights of one detector, for up to this many photons."""
    if pixels == math.inf:
        return np.array([-1.0]), np.ones(1)
    if pixels <= _MOST_LINE_PIXELS:
        dark = np.arange(int(pixels) + 1)
        return 1 - dark / pixels, inclusion_exclusion_weights(int(pixels)) * 2.0**dark
    reports = report_distribution(pixels, most_photons)
    parities = reports @ (-1.0) ** np.arange(reports.shape[1])
    return roots_of_unity(len(parities)), np.fft.fft(parities) / len(parities)


def _source_terms(experiment: Experiment) -> SourceTerms:
    if is_multiphoton(experiment):
        return MultiphotonTerms.lacking(experiment, LEFT_OUT)
    return (SuperposedTerms if experiment.settings.superposition else SourceTerms)(experiment)


class ParitySums:
    """The sums for an experiment without post-selection.

    Args:
        experiment: one matrix, or a stack.
        masks: (K, m), whether each parity includes each mode.
    """

    def __init__(self, experiment: Experiment, masks: Mask) -> None:
        self._stack = experiment.as_stack()
        (self._modes,) = np.nonzero(masks.any(axis=0))
        self._masks = masks[:, self._modes]
        detectors = experiment.settings.detectors
        dark = np.broadcast_to(detectors.dark_count, experiment.modes)[self._modes, None]
        kinds, kind = np.unique(
            detectors._pixels_by_mode(experiment.modes)[self._modes], return_inverse=True
        )
        most_photons = experiment.most_photons + detectors._has_dark_counts
        rules = [_rule(pixels, most_photons) for pixels in kinds.tolist()]
        sizes = np.array([len(points) for points, _ in rules], np.intp)
        # A row has the point z = 1, for a mask without its mode, and then the rule's points.
        dtype = np.result_type(np.float64, *(points for points, _ in rules))
        z, weights = np.zeros((2, len(rules), 1 + sizes.max(initial=1)), dtype)
        z[:, 0] = weights[:, 0] = 1
        for i, size in enumerate(sizes):
            z[i, 1 : 1 + size], weights[i, 1 : 1 + size] = rules[i]
        self._sizes, self._z = sizes[kind], z[kind]
        self._weights = weights[kind] * (1 + dark * (self._z - 1))
        log_points = np.log(self._sizes)
        self._points = np.rint(np.exp(np.einsum("km,m->k", self._masks, log_points).clip(0, 300)))

    def work(self) -> float:
        """Returns the work of each matrix, for which the first one stands."""
        sources = _source_terms(self._stack[:1])
        entries = len(self._modes) * len(sources.columns) ** 2
        return self.point_count * (sources.point_work + _VARIABLE_WORK * entries)

    @property
    def point_count(self) -> float:
        """The values of F that each matrix needs."""
        return float(self._points.sum())

    def is_accurate(self) -> bool:
        """Whether every parity will be right to `ACCURACY`. No value of F exceeds 1."""
        norms = np.linalg.norm(self._weights[:, 1:], axis=1).clip(1)
        log_growth = np.einsum("km,m->k", self._masks, np.log(norms)).max(initial=0)
        rounding = TERM_ROUNDING * math.sqrt(1 + self._stack.photons)
        return bool(log_growth < math.log(ACCURACY / rounding))

    def functions(self) -> Iterator[tuple[slice, GeneratingFunction]]:
        """Yields blocks of the stack, each with its F in the variables of `terms`."""
        count, m, c = self._stack.occupied.shape
        each = m * c + min(int(self.point_count), _BLOCK_ENTRIES)
        for block in blocks_of(count, each):
            sources = _source_terms(self._stack[block])
            yield block, GeneratingFunction(sources, list(self._modes[:, None]), None)

    def terms(self) -> Iterator[ParityTerms]:
        """Yields all the terms, a block at a time."""
        count, ends = int(self.point_count), self._points.astype(np.int64).cumsum()
        variables = np.arange(len(self._modes))
        step = max(1, _BLOCK_ENTRIES // max(1, len(variables)))
        for first in range(0, count, step):
            numbers = np.arange(first, min(first + step, count))
            masks = np.searchsorted(ends, numbers, side="right")
            included = self._masks[masks]
            if self._z.shape[1] == 2:  # all the detectors count photons
                weights = np.ones(len(masks))
                if (self._weights != 1).any():
                    weights = np.where(included, self._weights[:, 1], 1).prod(axis=1)
                yield ParityTerms(masks, 1.0 - 2.0 * included, weights)
                continue
            sizes = np.where(included, self._sizes, 1)
            strides = sizes.cumprod(axis=1) // sizes
            digits = (ends[masks] - 1 - numbers)[:, None] // strides % sizes
            places = variables, digits + included
            yield ParityTerms(masks, self._z[places], self._weights[places].prod(axis=1))

    def write(
        self, parities: Floats, selector: EngineSelector, on_progress: ProgressCallback
    ) -> None:
        """Writes the `parities`, (B, K)."""
        parities[:], count = 0, self.point_count
        for block, function in self.functions():
            block_progress, done = progress_of(on_progress, block, len(parities)), 0
            for masks, z, weights in self.terms():
                start, done = done, done + len(masks)
                values = function.values(
                    np.broadcast_to(z, (len(function), *z.shape)),
                    selector,
                    progress_between(block_progress, start / count, done / count),
                )
                own, firsts = np.unique(masks, return_index=True)
                terms = (weights * values.plain()).real
                parities[block, own] += np.add.reduceat(terms, firsts, axis=1)
