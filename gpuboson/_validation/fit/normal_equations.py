"""Solves a fit's linearised equations, with shrinkage of what the events hardly determine."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._base.types import Floats, Indices

_PRIOR_SDS = 0.0, 0.01, 0.03, 0.1, 0.3, 1  # the prior standard deviations that a group may have
_PENALTY_PER_FREE_GROUP = 2.5  # in log-likelihood
SIGNIFICANT = 3  # standard errors: the evidence at which a single declared value is given up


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
        solved = self._solved(prior_sds, np.column_stack([self.gradient, np.eye(len(prior_sds))]))
        return solved[:, 0], solved[:, 1:]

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

        # Each group in turn takes its best value, given those of the others.
        choice = [_PRIOR_SDS[-2]] * len(groups)
        for place in [*range(len(groups))] * 2:
            options = [(*choice[:place], sd, *choice[place + 1 :]) for sd in _PRIOR_SDS]
            choice = list(max(options, key=log_marginal_likelihood))
        return with_choice(tuple(choice))

    def with_evident_freed(self, prior_sds: Floats, candidates: Indices) -> Floats:
        """Returns the `prior_sds`, with 0 for each candidate unless the events speak against that.

        They are freed one at a time, so that one deviation does not move two that could explain it.
        """
        chosen, fixed = prior_sds.copy(), candidates.tolist()
        chosen[candidates] = 0

        def significance(place: int) -> float:
            freed = np.where(np.arange(len(chosen)) == place, prior_sds, chosen)
            estimates, covariance = self.solve(freed)
            return float(abs(estimates[place]) / np.sqrt(covariance[place, place]))

        while fixed and significance(best := max(fixed, key=significance)) > SIGNIFICANT:
            chosen[best] = prior_sds[best]
            fixed.remove(best)
        return chosen

    def given(self, values: Floats) -> NormalEquations:
        """Returns the equations of z minus these `values`."""
        return NormalEquations(self.information, self.gradient - self.information @ values)

    def centred(self, *groups: Indices) -> NormalEquations:
        """Returns the equations in which the unknowns of each group have the mean 0."""
        information, gradient = self.information.copy(), self.gradient.copy()
        for group in filter(len, groups):
            gradient[group] -= gradient[group].mean()
            information[group] -= information[group].mean(axis=0)
            information[:, group] -= information[:, group].mean(axis=1, keepdims=True)
        return NormalEquations(information, gradient)

    def marginalised(self, kept: Indices, prior_sds: Floats) -> NormalEquations:
        """Returns the equations of the `kept` unknowns, with the others integrated out.

        `prior_sds` has an entry for every unknown, of which those of the others are used.
        """
        rest = np.setdiff1d(np.arange(len(self.gradient)), kept)
        others = NormalEquations(self.information[np.ix_(rest, rest)], self.gradient[rest])
        between = self.information[np.ix_(rest, kept)]
        taken = between.T @ others._solved(
            prior_sds[rest], np.column_stack([others.gradient, between])
        )
        information = self.information[np.ix_(kept, kept)] - taken[:, 1:]
        return NormalEquations(information, self.gradient[kept] - taken[:, 0])

    def _solved(self, prior_sds: Floats, columns: Floats) -> Floats:
        """Returns the posterior covariance times these columns.

        A dead detector has a vast information, with which an explicit inverse would lose all
        digits.
        """
        scales = prior_sds[:, None]
        return np.asarray(scales * np.linalg.solve(self._precision(prior_sds), scales * columns))

    def _precision(self, prior_sds: Floats) -> Floats:
        """Returns the posterior's inverse covariance, with each unknown in units of its prior."""
        return np.eye(len(prior_sds)) + self.information * np.outer(prior_sds, prior_sds)
