"""The accuracy that exact results promise, and the test of whether a sum has kept it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._base.types import Floats, Mask

ACCURACY = 1e-9  # of a probability, or of that of distinguishable photons if that is larger


class CheckedLogs(NamedTuple):
    """Probabilities from sums that can cancel, and their rounding errors, all as logarithms.

    A probability that is no larger than its error is -inf.
    """

    values: Floats
    errors: Floats

    @classmethod
    def of(cls, totals: Floats, errors: Floats, log_scales: Floats) -> CheckedLogs:
        """Takes real totals and their estimated errors, in units whose logs are `log_scales`.

        No probability is negative, so a total below 0 shows an error of at least its own size.
        """
        errors = np.where(np.isfinite(totals), np.maximum(errors, -2 * totals), np.inf)
        with np.errstate(divide="ignore"):
            values = np.log(np.where(totals > errors, totals, 0))
            return cls(values + log_scales, np.log(errors) + log_scales)

    @classmethod
    def without_cancellation(cls, values: Floats) -> CheckedLogs:
        """Takes the logs of sums that have no negative term."""
        return cls(values, np.full(len(values), -np.inf))

    def are_accurate(self, log_units: Floats | float = -math.inf) -> Mask:
        """Whether each is right to `ACCURACY` of itself, or of its unit if that is larger."""
        # One that was set to 0 may be twice its error.
        accurate: Mask = self.errors <= np.maximum(self.values, log_units) + math.log(ACCURACY / 2)
        return accurate
