"""The sources' unknowns in a fit's equations, and what the fit knows of them."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from ..._base.types import Floats, Indices
from ..._model.experiment import Experiment
from .device import Values, bounded
from .linear import Equations

FREE = 3  # the spread of an unknown of which nothing is assumed


class Unknowns:
    """Lays out V, the transmittances, and the deviations of the pairs of sources.

    Attributes:
        transmittances, deviations: their places, after V's. Those left out have none.
        pairs: the two sources of each deviation.
        why_fewer: the reason for any that are left out, as `LeftOut` says it.
    """

    def __init__(self, declared: Experiment, most: float = np.inf, why_fewer: str = "") -> None:
        self._declared_visibility = declared.settings.noise.indistinguishability
        self._sources = sources = len(declared.occupations)
        first, second = np.triu_indices(sources, 1)
        has_pairs = sources > 2 and 1 + sources + len(first) <= most
        self.pairs = (first, second) if has_pairs else (first[:0], second[:0])
        self.transmittances = 1 + np.arange(sources if 1 + sources <= most else 0)
        self.deviations = 1 + sources + np.arange(len(self.pairs[0]))
        self.count = 1 + len(self.transmittances) + len(self.deviations)
        self.why_fewer = why_fewer

    @property
    def groups(self) -> list[Indices]:
        """The places of those that are alike unless the events speak against it."""
        return [own for own in (self.transmittances, self.deviations) if len(own)]

    def vector(self, values: Values) -> Floats:
        """Returns the unknowns of these values. Each is 0 for the declared device."""
        visibility = values.visibility - self._declared_visibility
        transmittances = values.transmittances[: len(self.transmittances)] - 1
        return np.concatenate([[visibility], transmittances, values.deviations[self.pairs]])

    def applied_to(self, values: Values, vector: Floats) -> Values:
        """Returns the `values` with those of the sources from a `vector`, if they are near."""
        transmittances = np.ones(self._sources)
        transmittances[: len(self.transmittances)] += vector[self.transmittances]
        deviations = np.zeros((self._sources, self._sources))
        deviations[self.pairs] = vector[self.deviations]
        return dataclasses.replace(
            values,
            visibility=self._declared_visibility + vector[0],
            transmittances=bounded(values.transmittances, transmittances),
            deviations=deviations + deviations.T,
        )


class Solution(NamedTuple):
    """A fitted device, and how well its sources are known.

    Attributes:
        equations: those of the `unknowns` at it, or why the events give none.
        spreads: those with which they were solved.
        worth: the number of events whose errors it has, with those of the fit's own samples.
    """

    device: Experiment
    unknowns: Unknowns
    equations: Equations | str
    spreads: Floats
    worth: float
