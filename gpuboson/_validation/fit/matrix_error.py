"""The size of a matrix's errors, from the likelihood of each size."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.types import Floats
from ..statistics import NORMAL_QUANTILE
from .normal_equations import NormalEquations

_ERRORS = np.append(0, np.geomspace(0.002, 0.6, 120))
# The prior is uniform in the error's logarithm, and falls off above the errors of a poor
# measurement.
_LOG_PRIOR = -np.log1p((_ERRORS / 0.1) ** 4)
_STRONG_EVIDENCE = 5  # in log-likelihood, against a declared error
_MAX_ERROR = 0.2  # a matrix that is further off is wrong, and not just inexact


class MatrixError(NamedTuple):
    """The relative standard error of a matrix's entries.

    Attributes:
        estimate, low, high: its most probable value, and the ends of its confidence interval.
        allowed: the value that the fit and the tests allow for: its posterior root mean square.
        spread: the posterior standard deviation of its square.
        evident: the least value that the events show beyond doubt.
        is_declared: whether it is the declared value, which the events do not speak against.
    """

    estimate: float
    low: float
    high: float
    allowed: float
    spread: float = 0
    evident: float = 0
    is_declared: bool = False

    @classmethod
    def declared(cls, error: float) -> MatrixError:
        """Returns an error that is taken as the caller gave it."""
        return cls(error, error, error, error, is_declared=True)

    @classmethod
    def of(
        cls, log_likelihood: Callable[[Floats], Floats], declared: float | None, wary: bool = False
    ) -> MatrixError:
        """Returns the error, given the log-likelihood of each of some values.

        If it is `wary`, the value that is allowed for has a prior that is uniform in the error.
        """
        logs = log_likelihood(_ERRORS)
        evident = float(_ERRORS[logs > logs.max() - _STRONG_EVIDENCE][0])
        if declared is not None and evident <= declared:
            return cls.declared(declared)
        posterior = logs + _LOG_PRIOR
        (places,) = np.nonzero(posterior > posterior.max() - NORMAL_QUANTILE**2 / 2)
        inside = _ERRORS[max(0, places[0] - 1) : places[-1] + 2]  # rounded outwards
        weights = np.exp(posterior - posterior.max()) * (_ERRORS + 1e-9) ** wary
        square = np.average(_ERRORS**2, weights=weights)
        spread = np.average((_ERRORS**2 - square) ** 2, weights=weights) ** 0.5
        values = _ERRORS[posterior.argmax()], inside[0], inside[-1], square**0.5, spread, evident
        return cls._make([*map(float, values), False])

    @classmethod
    def of_entries(cls, equations: NormalEquations, declared: float | None) -> MatrixError:
        """Returns the error, given the equations of the entries' own errors."""
        informations, axes = np.linalg.eigh(equations.information)
        gradients = equations.gradient @ axes

        def log_marginal_likelihood(errors: Floats) -> Floats:
            precisions = 1 + np.outer(errors**2, informations.clip(0))
            gains = np.outer(errors, gradients) ** 2 / precisions
            return np.asarray((gains - np.log(precisions)).sum(axis=1) / 2)

        return cls.of(log_marginal_likelihood, declared)

    def exceeds(self, error: float) -> bool:
        """Whether the events show beyond doubt that it is larger than this."""
        return self.evident > error

    def is_too_large(self, declared: float | None) -> bool:
        """Whether it is beyond what errors of measurement explain."""
        return self.exceeds(max(_MAX_ERROR, 1.5 * (declared or 0)))
