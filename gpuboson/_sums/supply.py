"""The photons that may interfere in a trial, as the plans need to know them."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.binomial import binomial
from .._base.types import Floats, Indices, Ints
from . import plan
from .interfering import ColumnPhotons, InterferingPhotons
from .plan import MatrixOutline
from .stage_groups import MOST_REPEATED_COLUMNS
from .sweep_cost import SweepOutline, TermOutlines

_PLANNED_TERMS = 8  # of a superposition, for which the sweeps are counted


class PhotonSupply(NamedTuple):
    """The photons that may interfere in a trial.

    Attributes:
        occupations: (c,), the most photons that each column supplies.
        sources: how many of them are sent in a trial. It is fewer than all with scattershot.
        highest_probability, mean_probability: the highest and the mean probability that a
            photon which is sent interferes.
        interfering: how many of them interfere. None means that each does so independently, with
            the mean probability.
        by_column: if a source may send several photons, those of each column. Then `occupations`
            counts each column's sources, `sources` is the most photons that ever interfere, and the
            probabilities are 1 and the mean photons as a share of that.
        terms: for a superposition, (terms, c), the occupations of each. A trial sends those of one.
    """

    occupations: Ints
    sources: int
    highest_probability: float = 1.0
    mean_probability: float = 1.0
    interfering: InterferingPhotons | None = None
    by_column: ColumnPhotons | None = None
    terms: Ints | None = None

    @classmethod
    def varying(
        cls, sources: Ints, most: int, interfering: InterferingPhotons, by_column: ColumnPhotons
    ) -> PhotonSupply:
        """Returns the supply of so many `sources` in each column, and at `most` so many photons."""
        most = max(1, min(most, int(by_column.most.sum())))
        mean = min(1.0, float(by_column.means.sum()) / most)
        return cls(sources, most, 1.0, mean, interfering, by_column)

    @property
    def light(self) -> Floats | Ints:
        """(c,), in proportion to the photons that each column usually sends. None is 0."""
        return self.occupations if self.by_column is None else self.by_column.means.clip(1e-300)

    @property
    def crowded(self) -> Ints:
        """(c,), a number of photons that each column seldom or never exceeds."""
        return self.occupations if self.by_column is None else self.by_column.crowded

    @property
    def scaling_photons(self) -> Ints:
        """(c,), the photons for which each column is scaled, to keep all sums in a double's range.

        With r photons in a column that is scaled for t, a squared permanent is about (r / t)^r
        times its usual size. Where r varies, t is so chosen that 512 photons overflow no squared
        term if they share one column, and underflow no weight if they spread over five. Glynn's
        formula could not finish them in more, and a sweep keeps its own exponents.
        """
        if self.by_column is None:
            return self.occupations
        return np.maximum(self.by_column.crowded, self.by_column.most * 7 // 10)

    @property
    def inputs(self) -> Ints:
        """(any, c): the `occupations`, or those of a few terms that may cost the most.

        The first has the most states in a sweep, and the last has the most photons.
        """
        if self.terms is None:
            return self.occupations[None]
        by_states = np.argsort(-np.log1p(self.terms).sum(axis=1))[:_PLANNED_TERMS]
        return self.terms[np.append(by_states, self.terms.sum(axis=1).argmax())]

    @property
    def distribution(self) -> tuple[float, ...]:
        """Entry n is the probability that n photons interfere, for n up to `sources`."""
        if self.interfering is None:
            return _equal_sources(self.sources, self.mean_probability)
        entries = self.interfering.distribution[: self.sources + 1].tolist()
        return *entries, *[0.0] * (self.sources + 1 - len(entries))

    @property
    def most_photons(self) -> int:
        """The most photons that interfere, in all but one shot in 10^10."""
        return min(self.sources, self.interfering.most) if self.interfering else self.sources

    def within_limit(self, outline: MatrixOutline) -> bool:
        """Whether Glynn's formula can make all but one shot in 10^10."""
        always = plan.within_term_limit(outline, self.sources, self.highest_probability)
        return always or self.most_photons <= plan.photon_limit(outline)

    def sweep_bound(self, outline: SweepOutline | TermOutlines) -> float:
        """Returns the bytes of a sweep, by a rule that ignores how many trials a shot takes."""
        if self.by_column and self.interfering:
            return outline.most_bytes(self.sources, 1, replace(self.interfering, trials=1))
        return outline.most_bytes(self.sources, self.highest_probability)

    @property
    def entry_probability(self) -> float:
        """The mean probability that any one photon of `light` is sent, and interferes."""
        if self.by_column is not None:
            return 1.0
        return self.mean_probability * self.sources / max(1, int(self.occupations.sum()))

    @property
    def typical_photons(self) -> int:
        """The mean number of photons that interfere, rounded, and at least one."""
        return max(1, round(self.sources * self.mean_probability))

    @property
    def suits_look_ahead(self) -> bool:
        """Whether few enough photons share their input mode."""
        if self.by_column is not None:
            return bool(self.by_column.repeats.sum() <= MOST_REPEATED_COLUMNS)
        inputs = self.occupations if self.terms is None else self.terms
        repeats = (inputs - (inputs > 0)).sum(axis=-1).max()
        return bool(repeats <= MOST_REPEATED_COLUMNS)

    def of_columns(self, columns: Indices) -> PhotonSupply:
        """Returns the supply of these columns alone."""
        occupations, interfering = self.occupations[columns], self.interfering
        if self.terms is not None:
            terms = self.terms[:, columns]
            sources = min(self.sources, int(terms.sum(axis=1).max()))
            return self._replace(occupations=occupations, sources=sources, terms=terms)
        if interfering:
            chosen = np.zeros(len(self.occupations), bool)
            chosen[columns] = True
            interfering = interfering.of_sources(chosen.repeat(self.occupations))
        if interfering and self.by_column:
            by_column = self.by_column.of_columns(columns)
            return self.varying(occupations, self.sources, interfering, by_column)
        sources = min(self.sources, int(occupations.sum()))
        share = self.sources * occupations.sum() / self.occupations.sum() / sources
        highest, mean = (
            min(1.0, share * probability)
            for probability in (self.highest_probability, self.mean_probability)
        )
        return PhotonSupply(occupations, sources, highest, mean, interfering)


@functools.lru_cache(maxsize=256)
def _equal_sources(sources: int, probability: float) -> tuple[float, ...]:
    return tuple(binomial(sources, probability))
