"""How many photons interfere in a trial, and how many a job must be ready for."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np

from .._base.binomial import RARE, binomial, most_but_rarely, poisson_binomial
from .._base.types import Floats, Mask

_MOST_SCATTERSHOT_STEPS = 3e7  # the exact distribution of a larger scattershot job takes too long


@dataclass(frozen=True, eq=False)
class InterferingPhotons:
    """The number of photons that interfere in a trial that is run.

    Attributes:
        probabilities: (S,), the probability that each source's photon interferes, if it is sent.
        sent: how many of the sources fire in a trial. Scattershot chooses them at random.
        trials: the mean number of trials that are run for one shot, or more.
        conditional: with ``detected``, the distribution of the number in the trials that are run.
            It may count too many photons, but not too few.
        share_run: the fraction of a lab's trials that are run.
        share: the mean fraction of the photons of `conditional` that come from these sources.
    """

    probabilities: Floats
    sent: int
    trials: float = 1
    conditional: Floats | None = None
    share_run: float = 1
    share: float = 1

    @functools.cached_property
    def distribution(self) -> Floats:
        """Entry n is the probability of n photons. It is approximate if `share` is below 1."""
        if self.conditional is None:
            return _distribution(self.probabilities, self.sent)
        return thinned(self.conditional, self.share)

    @functools.cached_property
    def most(self) -> int:
        """The most photons in any trial of a shot, for all but one shot in 10^10."""
        return self._most(_distribution(self.probabilities, self.sent), RARE)

    def most_among(self, sources: int, rarity: float) -> int:
        """Returns the most photons from any one set of sources, except in `rarity` of the shots."""
        brightest = np.sort(self.probabilities)[::-1][:sources]
        # Scattershot's choices count as independent, which only widens the distribution.
        firing = self.sent / len(self.probabilities)
        return min(self.sent, self._most(poisson_binomial(brightest * firing), rarity))

    def of_sources(self, chosen: Mask) -> InterferingPhotons:
        """Returns the photons of these sources alone, with their part of the allowed risk."""
        probabilities = self.probabilities * chosen
        share = self.share * float(probabilities.sum() / (self.probabilities.sum() or 1))
        trials = self.trials * len(chosen) / np.count_nonzero(chosen)
        return replace(self, probabilities=probabilities, trials=float(trials), share=share)

    def _most(self, in_a_lab: Floats, rarity: float) -> int:
        """Returns the lower of two bounds, given the distribution in all of a lab's trials."""
        most = most_but_rarely(in_a_lab, rarity / self.trials * self.share_run)
        if self.conditional is None:
            return most
        return min(most, most_but_rarely(self.conditional, rarity / self.trials))


def thinned(distribution: Floats, share: float) -> Floats:
    """Returns the distribution of a number of photons, after each is kept with this probability."""
    if share == 1:
        return distribution
    kept = np.zeros(len(distribution))
    for probability in distribution[::-1]:  # Horner's rule, for the generating function
        kept[1:] = (1 - share) * kept[1:] + share * kept[:-1]
        kept[0] = (1 - share) * kept[0] + probability
    return kept


def _distribution(probabilities: Floats, sent: int) -> Floats:
    """Returns the distribution of the photons from `sent` sources that are chosen at random."""
    sources = len(probabilities)
    if probabilities.min() == probabilities.max():
        return np.array(binomial(sent, float(probabilities[0])))
    if sent == sources:
        return poisson_binomial(probabilities)
    if sources * sent**2 > _MOST_SCATTERSHOT_STEPS:
        # Choosing with replacement gives the same mean, and longer tails (Hoeffding 1963).
        return np.array(binomial(sent, float(probabilities.mean())))
    # [l, a]: the probability that l of the sources so far were chosen, and gave a photons.
    joint = np.zeros((sent + 1, sent + 1))
    joint[0, 0] = 1
    still_to_choose = np.arange(sent, 0, -1)[:, None]
    for j, probability in enumerate(probabilities):
        chosen = joint[:-1] * np.minimum(1, still_to_choose / (sources - j))
        joint[:-1] -= chosen
        joint[1:] += (1 - probability) * chosen
        joint[1:, 1:] += probability * chosen[:, :-1]
    distribution: Floats = joint[-1]
    return distribution
