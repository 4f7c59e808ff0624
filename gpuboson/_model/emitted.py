"""How many photons the sources of each column emit, as far as rates and pairs need to know."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.types import Floats, Ints
from .experiment import Experiment


class Emitted(NamedTuple):
    """The first two moments of the number of photons that the sources of each column emit.

    They come from ``photon_numbers``. Without those, each source counts as one photon, whatever its
    ``brightness`` and ``g2``.

    Attributes:
        means: (c,), the mean number.
        antibunching: (c,), the mean minus the variance. It is 0 for coherent light.
    """

    means: Floats
    antibunching: Floats

    @classmethod
    def of(cls, experiment: Experiment, occupations: Ints | None = None) -> Emitted:
        """Returns the moments of an experiment's sources, or of as many in other `occupations`."""
        sources = experiment.occupations if occupations is None else occupations
        table = experiment.photon_numbers
        if table is None:
            return cls(sources.astype(np.float64), sources.astype(np.float64))
        photons = np.arange(table.shape[1])
        means, pairs = table @ photons, table @ (photons * (photons - 1))
        firsts = np.cumsum(sources) - sources
        return cls(*np.add.reduceat([means, means**2 - pairs], firsts, axis=1))
