"""The size of a matrix's errors, from the likelihood of each size."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.types import Floats
from ..._model.experiment import Experiment
from ..caveats import LOW_VISIBILITY
from ..events import visibility_of_pairs
from ..statistics import NORMAL_QUANTILE
from .normal_equations import NormalEquations

_ERRORS = np.append(0, np.geomspace(0.002, 0.6, 120))
# The prior is uniform up to the errors of a poor measurement. One that favoured 0 would hide errors
# that the events can hardly show, and make the intervals too narrow.
_LOG_PRIOR = -np.log1p((_ERRORS / 0.12) ** 8)
_STRONG_EVIDENCE = 5  # in log-likelihood, against a declared error
# A matrix that is further off is wrong, and not just inexact. With little interference, smaller
# errors already let a fit mimic the events of another matrix, or classical light.
_MAX_ERROR, _MAX_ERROR_AT_LOW_VISIBILITY = 0.17, 0.1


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
    def of(cls, log_likelihood: Callable[[Floats], Floats], declared: float | None) -> MatrixError:
        """Returns the error, given the log-likelihood of each of some values."""
        logs = log_likelihood(_ERRORS)
        evident = float(_ERRORS[logs > logs.max() - _STRONG_EVIDENCE][0])
        if declared is not None and evident <= declared:
            return cls.declared(declared)
        posterior = logs + _LOG_PRIOR
        (places,) = np.nonzero(posterior > posterior.max() - NORMAL_QUANTILE**2 / 2)
        inside = _ERRORS[max(0, places[0] - 1) : places[-1] + 2]  # rounded outwards
        weights = np.exp(posterior - posterior.max()) * np.gradient(_ERRORS)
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

    def is_too_large(self, declared: float | None, device: Experiment) -> bool:
        """Whether it is beyond what errors of measurement explain, in this fitted device."""
        is_low = visibility_of_pairs(device) <= LOW_VISIBILITY
        most = _MAX_ERROR_AT_LOW_VISIBILITY if is_low else _MAX_ERROR
        return self.exceeds(max(most, 1.5 * (declared or 0)))
