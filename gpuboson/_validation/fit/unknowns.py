"""The layout of the sources' parameters in a vector of unknowns, and the result of a fit."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from ..._base.types import Floats, Indices
from ..._model.experiment import Experiment
from ..events import firing_together
from .device_family import Parameters, limited_step
from .matrix_error import MatrixError
from .normal_equations import NormalEquations

WIDE_PRIOR_SD = 3  # the prior standard deviation of an unknown of which nothing is assumed
MIN_EXTRAS_FACTOR = 0.02  # so that the fitted device can still give the extra counts that were seen


class Unknowns:
    """The order of the unknowns: the visibility V, the transmittances, then the pairs' deviations.

    If there would be more than `max_count`, the deviations are omitted, and then the
    transmittances. Two sources that never fire together have no deviation.

    Attributes:
        transmittances, deviations: their indices in the vector. V has the index 0.
        pairs: two arrays, with the first and the second source of each deviation.
        count: the length of the vector.
        why_omitted: the reason for omitting any, worded for `LeftOut`.
    """

    def __init__(
        self, declared: Experiment, max_count: float = np.inf, why_omitted: str = ""
    ) -> None:
        self._declared_visibility = declared.settings.noise.indistinguishability
        self._sources = sources = len(declared.occupations)
        first, second = np.nonzero(np.triu(firing_together(declared), 1))
        has_pairs = sources > 2 and 1 + sources + len(first) <= max_count
        self.pairs = (first, second) if has_pairs else (first[:0], second[:0])
        self.transmittances = 1 + np.arange(sources if 1 + sources <= max_count else 0)
        self.deviations = 1 + sources + np.arange(len(self.pairs[0]))
        self.count = 1 + len(self.transmittances) + len(self.deviations)
        self.why_omitted = why_omitted

    @property
    def groups(self) -> list[Indices]:
        """The indices of each group of unknowns that share one prior standard deviation."""
        return [group for group in (self.transmittances, self.deviations) if len(group)]

    def vector(self, parameters: Parameters) -> Floats:
        """Returns the unknowns for these parameters. All are 0 for the declared device."""
        visibility = parameters.visibility - self._declared_visibility
        transmittances = parameters.transmittances[: len(self.transmittances)] - 1
        return np.concatenate([[visibility], transmittances, parameters.deviations[self.pairs]])

    def applied_to(self, parameters: Parameters, vector: Floats) -> Parameters:
        """Returns the parameters with the sources' taken from a `vector`, within `limited_step`."""
        transmittances = np.ones(self._sources)
        transmittances[: len(self.transmittances)] += vector[self.transmittances]
        deviations = np.zeros((self._sources, self._sources))
        deviations[self.pairs] = vector[self.deviations]
        return dataclasses.replace(
            parameters,
            visibility=self._declared_visibility + vector[0],
            transmittances=limited_step(parameters.transmittances, transmittances),
            deviations=deviations + deviations.T,
        )


class StandardErrors(NamedTuple):
    """The standard errors of the `Parameters` outside `Unknowns`. One that was not moved has 0."""

    efficiencies: Floats
    log_scale: float
    extras: Floats


class MatrixEffect(NamedTuple):
    """What the errors of the matrix do to a fit's estimates, beyond its equations.

    Attributes:
        bias, covariance: the mean and the covariance of the errors that they give the unknowns.
        efficiencies: (m,), the relative standard error that they give each efficiency.
        of_permanents: the mean and the variance of the error of a visibility that permanents gave.
        unseen: any further bias by errors that the events cannot show, for a squared error of 1.
    """

    bias: Floats
    covariance: Floats
    efficiencies: Floats
    of_permanents: tuple[float, float] = 0.0, 0.0
    unseen: Floats | None = None

    @classmethod
    def none(cls, solution: Solution) -> MatrixEffect:
        count = solution.unknowns.count
        return cls(np.zeros(count), np.zeros((count, count)), np.zeros(solution.device.modes))


class Solution(NamedTuple):
    """A fitted device, and how precisely it is known.

    Attributes:
        device: the fitted device.
        unknowns: the layout of `equations` and `prior_sds`.
        equations: the normal equations at that device, or why the events give none.
        prior_sds: the prior standard deviations with which they were solved.
        errors: those of the other parameters.
        effective_size, parameters: as in `FittedOn`.
        matrix_error: the error of the given matrix, unless that is taken as exact.
        matrix_effect: with it, what the errors that the events do not resolve do to the estimates.
        by_permanents: whether `refined_visibility` gave the device's visibility.
        is_matrix_wrong: whether the matrix is too far off to refine or to allow for.
    """

    device: Experiment
    unknowns: Unknowns
    equations: NormalEquations | str
    prior_sds: Floats
    errors: StandardErrors
    effective_size: float
    parameters: float
    matrix_error: MatrixError | None = None
    matrix_effect: MatrixEffect | None = None
    by_permanents: bool = False
    is_matrix_wrong: bool = False
