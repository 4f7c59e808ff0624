"""Groups a shot's stages for look-ahead, and decides which shots look ahead over each group.

The alternative to one look-ahead sum is a sum for each stage, by Glynn's formula with signs on the
rows ("row signs"). Each collision shortens those sums by about a quarter, but does not shorten
look-ahead. So the stage groups are fixed for a job, by the collisions that a Haar matrix would
give. When a group begins, each shot compares the two methods by the collisions that it really has.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Container
from typing import NamedTuple

import numpy as np

from .._base import kernel_constants
from .._base.limits import MAX_TERMS
from .._base.types import Ints, Mask
from . import row_signs

LEAST_DEPTH = 2  # a shallower sum has no vanishing moments, and so could not check itself
MOST_DEPTH = kernel_constants.MAX_DEPTH
MOST_MOMENTS = 2**17  # 2 MB, which each piece of a sum sends back from a cluster's worker
# Signs on equal columns make the terms cancel: with 24 photons in three input modes, the minors
# lose over a digit against signs on the rows. Such inputs are mostly swept in any case.
MOST_REPEATED_COLUMNS = 3
LAST_STAGE = MAX_TERMS.bit_length()

# In units of work, fitted to the vector engine's times from 14 to 29 photons.
_PAIR_WORK = 0.62  # of multiplying two factors into a term
_DEPTH_WORK = 0.85  # of a term, for each stage of the group
_MOMENT_WORK = 40.0  # of a moment, to store it and to expand it
_SETUP_WORK = 12000.0

# A collision multiplies the number of terms by 3/4 for a mode's second photon, and 2/3 for a third.
_COLLISION_FACTOR = 0.73
_LEAST_GAIN = 0.1  # a smaller relative gain is lost in splitting a batch between the two methods


class StageGroup(NamedTuple):
    """The stages `first` to `last`, whose minors one look-ahead sum gives.

    Attributes:
        least_terms: a shot looks ahead if row signs would have more terms at the first stage.
    """

    first: int
    last: int
    least_terms: float

    @property
    def depth(self) -> int:
        """d, the number of its stages."""
        return self.last - self.first + 1

    @property
    def width(self) -> int:
        """How many numbers a shot holds during these stages."""
        return row_signs.moments_width(self.last, self.depth)

    def share_of_stage(self, k: int) -> tuple[float, float]:
        """Returns the fractions of the group's work that are done before stage k and after it.

        This is for shots that do not look ahead. Each of their stages is twice as long as the one
        before.
        """
        total = 2**self.depth - 1
        return (2 ** (k - self.first) - 1) / total, (2 ** (k + 1 - self.first) - 1) / total

    def suits(self, modes: Ints) -> Mask:
        """Whether each shot should look ahead, given its modes so far, (shots, first - 1)."""
        ordered = np.sort(modes, axis=1)
        if not (ordered[:, 1:] == ordered[:, :-1]).any():  # quicker, for a single short shot
            return np.full(len(modes), 2 ** (self.first - 2) > self.least_terms)
        return np.exp(row_signs.log_terms(ordered)) > self.least_terms


def term_work(factors: int, depth: int) -> float:
    """Returns the work of one term of a look-ahead sum. Its factors are taken in pairs."""
    return math.ceil(factors / 2) * _PAIR_WORK + depth * _DEPTH_WORK


def look_ahead_work(last: int, depth: int) -> float:
    """Returns the work of one shot's look-ahead sum, with the Laplace expansions of its stages."""
    moments = row_signs.count_moments(last, depth)
    return 2.0 ** (last - 1) * term_work(last - depth, depth) + moments * _MOMENT_WORK + _SETUP_WORK


def row_sign_work(modes: int, k: int) -> float:
    """Returns the mean work of stage k with signs on the rows, if `modes` modes can be drawn."""
    return k * row_signs.typical_terms(k - 1, max(1, modes))


class Cheapest(NamedTuple):
    """The mean `work` of a shot's sums, and the `depth` of the stage group that ends it, or 1."""

    work: float
    depth: int


@functools.lru_cache(maxsize=4096)
def cheapest(modes: int, photons: int, earliest: int) -> Cheapest:
    """Returns the cheapest grouping of a shot's stages, if no group starts before `earliest`."""
    if photons == 0:
        return Cheapest(0.0, 1)
    by_row_signs = cheapest(modes, photons - 1, earliest).work + row_sign_work(modes, photons)
    best = Cheapest(by_row_signs, 1)
    for depth in range(LEAST_DEPTH, min(MOST_DEPTH, photons - earliest + 1) + 1):
        if row_signs.count_moments(photons, depth) > MOST_MOMENTS:
            break
        work = cheapest(modes, photons - depth, earliest).work + _mean_work(modes, photons, depth)
        if work < min(best.work, (1 - _LEAST_GAIN) * by_row_signs):
            best = Cheapest(work, depth)
    return best


def plan_stage_groups(
    modes: int, earliest: int, latest: int, swept_stages: Container[int], shallow: bool
) -> tuple[StageGroup, ...]:
    """Returns the stage groups from stage `earliest` to stage `latest`, in order.

    No group holds a swept stage. If `shallow`, each has only `LEAST_DEPTH` stages.
    """
    groups = []
    last = min(latest, LAST_STAGE)
    while last >= earliest:
        most = cheapest(modes, last, earliest).depth
        if shallow:
            most = min(most, LEAST_DEPTH)
        depth = next((d for d in range(most) if last - d in swept_stages), most)
        if depth >= LEAST_DEPTH:
            least_terms = look_ahead_work(last, depth) / _row_sign_work_per_term(modes, last, depth)
            groups.append(StageGroup(last - depth + 1, last, least_terms))
        last -= max(depth, 1)
    return tuple(reversed(groups))


@functools.lru_cache(maxsize=1024)
def late_group(modes: int, last: int, needed_from: int) -> StageGroup:
    """Returns the stage group that ends at stage `last`, if only the later minors are needed."""
    depth = max(LEAST_DEPTH, last - needed_from + 1)
    work = sum(row_sign_work(modes, k) for k in range(needed_from, last + 1))
    work_per_term = work / row_signs.typical_terms(last - depth, max(1, modes))
    return StageGroup(last - depth + 1, last, look_ahead_work(last, depth) / work_per_term)


def _row_sign_work_per_term(modes: int, last: int, depth: int) -> float:
    """Returns the mean work of a group's stages with row signs, per term of its first stage."""
    work = sum(row_sign_work(modes, k) for k in range(last - depth + 1, last + 1))
    return work / row_signs.typical_terms(last - depth, max(1, modes))


def _mean_work(modes: int, last: int, depth: int) -> float:
    """Returns the mean work of a group's stages, if each shot takes its cheaper method."""
    looking_ahead = look_ahead_work(last, depth)
    work_per_term = _row_sign_work_per_term(modes, last, depth)
    distribution = _distribution_of_terms(modes, last - depth)
    return sum(
        probability * min(looking_ahead, terms * work_per_term)
        for probability, terms in distribution
    )


@functools.lru_cache(maxsize=1024)
def _distribution_of_terms(modes: int, rows: int) -> list[tuple[float, float]]:
    """Returns (probability, terms with row signs) for each number of distinct rows.

    With a Haar matrix all outcomes are equally likely, so each probability is a ratio of counts.
    """
    modes = max(1, modes)
    outcomes = math.comb(modes + rows - 1, rows)
    probabilities = {
        distinct: math.comb(modes, distinct) * math.comb(rows - 1, distinct - 1) / outcomes
        for distinct in range(1, min(rows, modes) + 1)
    }
    shares = {distinct: _COLLISION_FACTOR ** (rows - distinct) for distinct in probabilities}
    most = row_signs.typical_terms(rows, modes) / sum(
        probabilities[j] * shares[j] for j in probabilities
    )
    return [(probabilities[j], most * shares[j]) for j in probabilities]
