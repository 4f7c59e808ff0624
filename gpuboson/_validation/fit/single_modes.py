"""Fits the efficiencies to the counts in single modes, and the loss to the number of photons."""

from __future__ import annotations

import numpy as np

from ..._base.types import Floats
from ..moments import Rates
from .device_family import limited_step
from .normal_equations import NormalEquations

_WIDENING = 3  # of the prior, so that the errors hardly depend on it
_MAX_STEP = 1.5  # in `Parameters.log_scale`


def next_efficiencies(observed: Rates, expected: Rates, current: Floats) -> tuple[Floats, Floats]:
    """Returns the relative efficiencies at which single modes should match, and their errors.

    `expected` holds the rates at the `current` efficiencies. For a given number of photons, an
    efficiency multiplies an event's probability once for each count in its mode. So the derivative
    of the mean counts by the log-efficiencies is the counts' covariance.
    """
    jacobian, residuals = expected.covariance, observed.singles - expected.singles
    covariance_with_size = jacobian.sum(axis=1)
    if covariance_with_size.sum() > 1e-9 * expected.singles.sum():
        residuals = residuals - covariance_with_size * residuals.sum() / covariance_with_size.sum()
        jacobian = (
            jacobian
            - np.outer(covariance_with_size, covariance_with_size) / covariance_with_size.sum()
        )
    count = 1 / (1 / observed.events + 1 / expected.events)
    information = count * jacobian / np.outer(current, current)
    modes = np.arange(len(current))
    gradient = count * residuals / current + information @ (current - 1)
    equations = NormalEquations(information, gradient).centred(modes)
    prior_sds = equations.empirical_bayes_prior(np.zeros(len(modes)), [modes])
    errors = np.sqrt(equations.solve(prior_sds * _WIDENING)[1].diagonal())
    if prior_sds.any():  # the part of the variance that is common to all has no meaning
        errors = np.sqrt((errors**2 - (_WIDENING * prior_sds) ** 2 / len(modes)).clip(1e-12))
    return limited_step(current, 1 + equations.solve(prior_sds)[0]), errors


def estimated_scale_slope(expected: Rates, survival: float) -> float:
    """Estimates the derivative of the mean number of photons by `Parameters.log_scale`.

    It is exact, even with post-selection, if the detectors resolve photon numbers and every photon
    has the same `survival` probability.
    """
    return float(min(expected.singles.sum(), expected.covariance.sum() / max(1 - survival, 1e-9)))


def log_scale_step(observed: Rates, expected: Rates, fewest: int, slope: float) -> float:
    """Returns the change of `Parameters.log_scale` at which the mean photon numbers should match.

    Post-selection keeps the events with `fewest` photons or more. `slope` is the derivative of the
    mean number of photons by the log scale.
    """
    half_count = 0.5 / observed.events
    observed_excess, expected_excess = (
        rates.singles.sum() - fewest + half_count for rates in (observed, expected)
    )
    step = expected_excess * np.log(observed_excess / expected_excess) / max(slope, half_count)
    return float(np.clip(step, -_MAX_STEP, _MAX_STEP))
