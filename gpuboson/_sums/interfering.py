"""How many photons interfere in a trial, and how many a job must be ready for."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._base.binomial import RARE, most_but_rarely, thinned, total_distribution
from .._base.types import Floats, Indices, Ints, Mask

_CROWDED = 0.01  # a column has more than its `crowded` photons in at most this share of the trials


@dataclass(frozen=True, eq=False)
class InterferingPhotons:
    """The number of photons that interfere in a trial that is run.

    Attributes:
        table: (S, most + 1), the probability that so many photons of each source interfere, if it
            fires.
        sent: how many of the sources fire in a trial. Scattershot chooses them at random.
        trials: the mean number of trials that are run for one shot, or more.
        conditional: with ``detected``, the distribution of the number in the trials that are run.
            It may count too many photons, but not too few.
        share_run: the fraction of a lab's trials that are run.
        share: the mean fraction of the photons of `conditional` that are meant.
    """

    table: Floats
    sent: int
    trials: float = 1
    conditional: Floats | None = None
    share_run: float = 1
    share: float = 1

    @functools.cached_property
    def distribution(self) -> Floats:
        """Entry n is the probability of n photons. It is approximate if `share` is below 1."""
        return self._in_a_lab if self.conditional is None else thinned(self.conditional, self.share)

    @functools.cached_property
    def _in_a_lab(self) -> Floats:
        return total_distribution(self.table, self.sent)

    @functools.cached_property
    def most(self) -> int:
        """The most photons in any trial of a shot, for all but one shot in 10^10."""
        return self.most_except(RARE)

    def most_except(self, rarity: float) -> int:
        """Returns the most photons in any trial of a shot, except in `rarity` of the shots."""
        return self._most(self._in_a_lab, rarity)

    def most_among(self, sources: int, rarity: float) -> int:
        """Returns the most photons from any one set of sources, except in `rarity` of the shots."""
        tails = self.table[:, :0:-1].cumsum(axis=1)[:, ::-1]
        # Scattershot's choices count as independent, which only widens the distribution.
        brightest = np.sort(tails, axis=0)[::-1][:sources] * (self.sent / len(self.table))
        table = -np.diff(brightest, axis=1, prepend=1, append=0)
        return min(self.sent * tails.shape[1], self._most(total_distribution(table), rarity))

    def of_sources(self, chosen: Mask) -> InterferingPhotons:
        """Returns the photons of these sources alone, with their part of the allowed risk."""
        counts = np.arange(self.table.shape[1])
        means = self.table @ counts
        share = self.share * float(means[chosen].sum() / (means.sum() or 1))
        trials = self.trials * len(chosen) / np.count_nonzero(chosen)
        table = np.where(chosen[:, None], self.table, counts == 0)
        return replace(self, table=table, trials=float(trials), share=share)

    def _most(self, in_a_lab: Floats, rarity: float) -> int:
        """Returns the lower of two bounds, given the distribution in all of a lab's trials."""
        most = most_but_rarely(in_a_lab, rarity / self.trials * self.share_run)
        if self.conditional is None:
            return most
        return min(most, most_but_rarely(self.conditional, rarity / self.trials))


class ColumnPhotons(NamedTuple):
    """The photons that interfere from each column, if a source may send several.

    Each array is (c,), and describes the trials that are run.

    Attributes:
        means: the mean of their number t.
        pairs: the mean of t (t - 1).
        repeats: the mean number of photons after the first.
        crowded: a number that t seldom exceeds, and at least 1.
        most: the largest t.
    """

    means: Floats
    pairs: Floats
    repeats: Floats
    crowded: Ints
    most: Ints

    @classmethod
    def of(cls, table: Floats, sources: Ints, most_photons: int) -> ColumnPhotons:
        """Adds up the sources of each column.

        Args:
            table: (S, most + 1), the distribution of each source's photons.
            sources: (c,), how many consecutive sources each column has.
            most_photons: the most in a whole trial.
        """
        if sources.max() > 1:
            totals = list(map(total_distribution, np.split(table, sources.cumsum()[:-1])))
            width = max(map(len, totals))
            table = np.array([np.pad(total, (0, width - len(total))) for total in totals])
        t = np.arange(table.shape[1])
        tails = table[:, :0:-1].cumsum(axis=1)
        crowded, most = (
            np.count_nonzero(tails > rarity, axis=1).clip(least, most_photons).astype(np.int32)
            for rarity, least in ((_CROWDED, 1), (0, 0))
        )
        return cls(table @ t, table @ (t * (t - 1)), table @ (t - 1).clip(0), crowded, most)

    def of_columns(self, columns: Indices) -> ColumnPhotons:
        """Returns the photons of these columns alone."""
        return ColumnPhotons._make(values[columns] for values in self)
