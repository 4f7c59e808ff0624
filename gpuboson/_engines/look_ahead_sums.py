"""The results of look-ahead sums, with the self-check that their vanishing moments provide.

The vanishing moments are 0 in exact arithmetic, and are made of the same terms as the table of
permanents. So their computed values measure the sum's own error. In double that error is only
rounding, unless a range of terms was lost, counted twice or computed wrongly. A fault that affects
the table alone, as one in the last merge of moments could, would not show.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._base.types import Complexes, Floats, Ints, Mask
from .._sums import look_ahead
from . import mixed
from .self_check import usual_rounding

# A vanishing moment counts as a fault if it is this many times the usual rounding error.
# benchmarks/accuracy.py prints the largest ratio that correct sums reach.
FAULT_MARGIN = 2**12

# In float32, the error that the vanishing moments measure is added to the estimate with this
# margin. It is less than `mixed.MARGIN`, because it needs to cover only the scatter of the
# measurement.
MEASURED_MARGIN = 24


def look_ahead_rounding(k: int, bunching: int) -> float:
    """Returns the counterpart of `mixed.rounding` for a look-ahead sum.

    Such a sum adds the squares of individual terms, which come to more than the squares of the
    ranges' sums that row signs use. Halving the margin puts the estimate as far above the true
    error as it is with row signs.
    """
    return mixed.rounding(k, bunching) / 2


@dataclass(frozen=True)
class LookAheadSums:
    """The look-ahead sums of some shots, which they keep until their stage group ends.

    The group has d stages, of which the last is k.

    Attributes:
        modes: (shots, k - d), the modes that were drawn before the group.
        sums: (shots, width), the table of permanents, the vanishing moments and the sum of squares.
        scales: (shots, k + 1), the factors that undo `_sums.look_ahead.balanced_sum`'s balancing.
        float32: whether the products were formed in float32.
    """

    modes: Ints
    sums: Complexes
    scales: Floats
    float32: bool

    @property
    def last(self) -> int:
        """k, the last stage of the stage group."""
        return int(self.scales.shape[1]) - 1

    @property
    def table(self) -> Complexes:
        """(shots, C(k, d)): the permanents that lack d columns, before the scales are applied."""
        return self._parts()[0]

    def of_shots(self, wanted: Mask) -> LookAheadSums:
        """Returns the sums of the shots at which `wanted` is true."""
        return LookAheadSums(
            self.modes[wanted], self.sums[wanted], self.scales[wanted], self.float32
        )

    @np.errstate(all="ignore")
    def vanishing_over_rounding(self, limit: float = 0) -> Floats:
        """Returns each sum's largest vanishing moment, divided by the usual rounding of double.

        The usual rounding includes errors that all terms share, which grow with the table's largest
        entry. Finding that entry takes time, so it is skipped for the sums whose ratio is below
        `limit` even without it. A corrupted sum may give NaN.
        """
        table, vanishing, _ = self._parts()
        found = _squares(vanishing).max(axis=1) / usual_rounding(self.last) ** 2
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
        """Returns a generous estimate of the squared error of each shot's moments in float32.

        It adds the estimate of mixed.py, for terms with the relative error `rounding`, to the error
        that the vanishing moments measure.
        """
        measured = _squares(self._parts()[1]).mean(axis=1)
        noise: Floats = rounding**2 * self._squared_sizes() + MEASURED_MARGIN**2 * measured
        return noise

    def _parts(self) -> tuple[Complexes, Complexes, Floats]:
        return look_ahead.parts_of(self.sums, self.last, self.last - self.modes.shape[1])

    def _squared_sizes(self) -> Floats:
        """Returns each sum's sum of squares, plus the floor that mixed.py describes."""
        return self._parts()[2] + mixed.least_sum_of_squares(
            self.modes.shape[1], 2 ** (self.last - 1)
        )


def _squares(values: Complexes) -> Floats:
    return values.real**2 + values.imag**2
