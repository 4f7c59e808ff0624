"""Solves a fit's linearised equations, with shrinkage of what the events hardly determine."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from ..._base.types import Floats, Indices

_PRIOR_SDS = 0, 0.01, 0.03, 0.1, 0.3, 1  # the prior standard deviations that a group may have
_PENALTY_PER_FREE_GROUP = 2.5  # in log-likelihood


class NormalEquations(NamedTuple):
    """A quadratic log-likelihood of the unknowns z: gradient . z - z . information . z / 2.

    Attributes:
        information: (unknowns, unknowns), the Fisher information.
        gradient: (unknowns,), the gradient of the log-likelihood at z = 0.
    """

    information: Floats
    gradient: Floats

    def solve(self, prior_sds: Floats) -> tuple[Floats, Floats]:
        """Returns the posterior mean and covariance of z, for independent normal priors around 0.

        `prior_sds` holds their standard deviations. A 0 fixes that unknown at 0.
        """
        covariance = np.linalg.inv(self._precision(prior_sds)) * np.outer(prior_sds, prior_sds)
        return covariance @ self.gradient, covariance

    def empirical_bayes_prior(self, prior_sds: Floats, groups: list[Indices]) -> Floats:
        """Returns the `prior_sds`, with one value for each group chosen by marginal likelihood.

        A group gets 0, and so stays as it was declared, unless the events are evidence against
        that.
        """

        def with_choice(choice: tuple[float, ...]) -> Floats:
            chosen = prior_sds.copy()
            for group, prior_sd in zip(groups, choice, strict=True):
                chosen[group] = prior_sd
            return chosen

        def log_marginal_likelihood(choice: tuple[float, ...]) -> float:
            chosen = with_choice(choice)
            precision, gradient = self._precision(chosen), chosen * self.gradient
            twice_log_likelihood = (
                gradient @ np.linalg.solve(precision, gradient) - np.linalg.slogdet(precision)[1]
            )
            return float(
                twice_log_likelihood / 2 - _PENALTY_PER_FREE_GROUP * np.count_nonzero(choice)
            )

        return with_choice(
            max(itertools.product(_PRIOR_SDS, repeat=len(groups)), key=log_marginal_likelihood)
        )

    def centred(self, *groups: Indices) -> NormalEquations:
        """Returns the equations in which the unknowns of each group have the mean 0."""
        information, gradient = self.information.copy(), self.gradient.copy()
        for group in filter(len, groups):
            gradient[group] -= gradient[group].mean()
            information[group] -= information[group].mean(axis=0)
            information[:, group] -= information[:, group].mean(axis=1, keepdims=True)
        return NormalEquations(information, gradient)

    def marginalised(self, count: int, prior_sd: float) -> NormalEquations:
        """Returns the equations of the first `count` unknowns, with the others integrated out.

        Each of the others has a normal prior of standard deviation `prior_sd`.
        """
        first, rest = slice(count), slice(count, None)
        others = NormalEquations(self.information[rest, rest], self.gradient[rest])
        estimates, covariance = others.solve(np.full(len(others.gradient), prior_sd))
        between = self.information[first, rest]
        information = self.information[first, first] - between @ covariance @ between.T
        return NormalEquations(information, self.gradient[first] - between @ estimates)

    def _precision(self, prior_sds: Floats) -> Floats:
        """Returns the posterior's inverse covariance, with each unknown in units of its prior."""
        return np.eye(len(prior_sds)) + self.information * np.outer(prior_sds, prior_sds)
