"""Solves the fit's linear equations, and shrinks what the events hardly determine."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from ..._base.types import Floats, Indices

_SPREADS = 0, 0.01, 0.03, 0.1, 0.3, 1  # that the unknowns of a group may have
_EVIDENCE_TO_VARY = 2.5  # in log-likelihood


class Equations(NamedTuple):
    """Unknowns z whose log-likelihood is `pull` z - z `information` z / 2."""

    information: Floats
    pull: Floats

    def solve(self, spreads: Floats) -> tuple[Floats, Floats]:
        """Returns z and its covariance, if each entry is expected within its spread of 0."""
        covariance = np.linalg.inv(self._precision(spreads)) * np.outer(spreads, spreads)
        return covariance @ self.pull, covariance

    def likeliest_spreads(self, spreads: Floats, groups: list[Indices]) -> Floats:
        """Returns the `spreads`, with those of each group chosen by the events (empirical Bayes).

        A group gets the spread 0, and so stays as it was declared, unless the events speak against
        that.
        """

        def with_choice(choice: tuple[float, ...]) -> Floats:
            chosen = spreads.copy()
            for group, spread in zip(groups, choice, strict=True):
                chosen[group] = spread
            return chosen

        def merit(choice: tuple[float, ...]) -> float:
            chosen = with_choice(choice)
            precision, pull = self._precision(chosen), chosen * self.pull
            twice = pull @ np.linalg.solve(precision, pull) - np.linalg.slogdet(precision)[1]
            return float(twice / 2 - _EVIDENCE_TO_VARY * np.count_nonzero(choice))

        return with_choice(max(itertools.product(_SPREADS, repeat=len(groups)), key=merit))

    def centred(self, *groups: Indices) -> Equations:
        """Returns the equations in which the unknowns of each group have the mean 0."""
        information, pull = self.information.copy(), self.pull.copy()
        for group in filter(len, groups):
            pull[group] -= pull[group].mean()
            information[group] -= information[group].mean(axis=0)
            information[:, group] -= information[:, group].mean(axis=1, keepdims=True)
        return Equations(information, pull)

    def of_the_first(self, count: int, spread: float) -> Equations:
        """Returns those of the first unknowns alone, if the others have this `spread`."""
        first, rest = slice(count), slice(count, None)
        others = Equations(self.information[rest, rest], self.pull[rest])
        found, covariance = others.solve(np.full(len(others.pull), spread))
        between = self.information[first, rest]
        information = self.information[first, first] - between @ covariance @ between.T
        return Equations(information, self.pull[first] - between @ found)

    def _precision(self, spreads: Floats) -> Floats:
        return np.eye(len(spreads)) + self.information * np.outer(spreads, spreads)
