"""The sums of a pass of look-ahead, and what their vanishing moments say of them.

Those moments are exactly 0, and are made of the same terms as the table. So they measure the sum's
own error. In double that can only be rounding, unless a range of terms was lost, counted twice or
computed wrongly. A fault that touches the table alone, as in the last merge, would not show.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._base.types import Complexes, Floats, Ints, Mask
from .._sums import look_ahead
from . import mixed

# How many times the usual rounding a vanishing moment must be, to count as a fault.
# benchmarks/accuracy.py gives the most that sound sums reach.
FAULT_MARGIN = 2**12

# In float, the measured error joins the estimate with this margin. It is less than the estimate's
# own, because it needs to cover only the scatter of the measurement.
MEASURED_MARGIN = 24


def look_ahead_rounding(k: int, bunching: int) -> float:
    """Returns `mixed.rounding` for a pass.

    Its energy is that of single terms, which is larger than that of ranges. Half the margin puts
    the estimate as far above the true error as it is with signs on the rows.
    """
    return mixed.rounding(k, bunching) / 2


def squared_rounding(k: int) -> float:
    """Returns the usual squared relative error of a term in double."""
    return k * 2.0**-106


@dataclass(frozen=True)
class LookAheadSums:
    """What some shots keep of a pass until its last stage.

    Attributes:
        modes: (shots, k - d), those drawn before it.
        sums, scales: as `_sums.look_ahead` defines them.
        float32: whether their products were.
    """

    modes: Ints
    sums: Complexes
    scales: Floats
    float32: bool

    @property
    def last(self) -> int:
        """k, the last stage of the pass."""
        return int(self.scales.shape[1]) - 1

    @property
    def table(self) -> Complexes:
        return self._parts()[0]

    def of_shots(self, wanted: Mask) -> LookAheadSums:
        return LookAheadSums(
            self.modes[wanted], self.sums[wanted], self.scales[wanted], self.float32
        )

    @np.errstate(all="ignore")
    def vanishing_over_rounding(self, limit: float = 0) -> Floats:
        """Returns each sum's largest vanishing moment, over the usual rounding of double.

        Errors that all terms share grow with the table's largest entry. Finding that takes time, so
        it is left out where the result is below `limit` without it. A broken sum may give NaN.
        """
        table, vanishing, _ = self._parts()
        found = _squares(vanishing).max(axis=1) / squared_rounding(self.last)
        sizes = self._squared_sizes()
        near_limit = ~(found < limit**2 * sizes)
        if near_limit.any():
            sizes[near_limit] += _squares(table[near_limit]).max(axis=1)
        return np.where(np.isfinite(sizes), np.sqrt(found / sizes), math.nan)

    def faulty(self) -> Mask:
        """Whether each sum in double is wrong by far more than rounding."""
        return ~(self.vanishing_over_rounding(FAULT_MARGIN) < FAULT_MARGIN)

    @np.errstate(all="ignore")
    def noise(self, rounding: float) -> Floats:
        """Returns a high estimate of the squared error of each shot's moments in float.

        It is that of `mixed`, for a term's relative error `rounding`, plus the measured one.
        """
        measured = _squares(self._parts()[1]).mean(axis=1)
        noise: Floats = rounding**2 * self._squared_sizes() + MEASURED_MARGIN**2 * measured
        return noise

    def _parts(self) -> tuple[Complexes, Complexes, Floats]:
        return look_ahead.parts_of(self.sums, self.last, self.last - self.modes.shape[1])

    def _squared_sizes(self) -> Floats:
        return self._parts()[2] + mixed.least_sum_of_squares(
            self.modes.shape[1], 2 ** (self.last - 1)
        )


def _squares(values: Complexes) -> Floats:
    return values.real**2 + values.imag**2
