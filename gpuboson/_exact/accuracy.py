"""The accuracy that exact results promise, and the test of whether a sum has kept it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._base.types import Floats, Mask

# The largest error of a probability, relative to that probability or to the classical one,
# whichever is larger.
ACCURACY = 1e-9


class CheckedLogs(NamedTuple):
    """Probabilities from sums that can cancel, with their rounding errors, all as logarithms.

    Attributes:
        values: (count,), the log of each probability, or -inf if it is no larger than its error.
        errors: (count,), the log of each one's estimated absolute error.
    """

    values: Floats
    errors: Floats

    @classmethod
    def of(cls, totals: Floats, errors: Floats, log_scales: Floats) -> CheckedLogs:
        """Builds the logs from real totals and their errors, which both lack a factor.

        `log_scales` has the log of that factor for each total. No probability is negative, so a
        total below 0 shows an error of at least its own size.
        """
        errors = np.where(np.isfinite(totals), np.maximum(errors, -2 * totals), np.inf)
        with np.errstate(divide="ignore"):
            values = np.log(np.where(totals > errors, totals, 0))
            return cls(values + log_scales, np.log(errors) + log_scales)

    @classmethod
    def without_cancellation(cls, values: Floats) -> CheckedLogs:
        """Wraps the logs of sums that have no negative term, whose errors are negligible."""
        return cls(values, np.full(len(values), -np.inf))

    def are_accurate(self, log_references: Floats | float = -math.inf) -> Mask:
        """Whether each error is within `ACCURACY` of the larger of its value and its reference."""
        # A probability that was set to 0 may be wrong by twice its estimated error.
        accurate: Mask = self.errors <= np.maximum(self.values, log_references) + math.log(
            ACCURACY / 2
        )
        return accurate
