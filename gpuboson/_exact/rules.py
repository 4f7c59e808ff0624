"""Points and weights that pick coefficients out of a polynomial, for pattern_sum.py.

A rule's points are its *directions*, each turned by every *turn* round a circle. The directions
cancel all terms below the rule's own degree. So `span` turns tell apart the `span` degrees left.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._base.types import Complexes, Floats, Indices
from .pixels import differences

_LEAST_RADIUS = 1.2  # a circle that is hardly larger than 1 gains no digit


class Rule(NamedTuple):
    """For some `variables`.

    Attributes:
        directions: for each variable, its values and their weights. All combinations are taken.
        turns: numbers of modulus 1 that multiply all the variables, and their weights.
        log_factor: the log of a factor of all weights, which may be beyond a double.
    """

    variables: list[int]
    directions: list[tuple[Complexes, Complexes]]
    turns: tuple[Complexes, Complexes]
    log_factor: float

    @property
    def size(self) -> int:
        """The number of its points."""
        return math.prod(len(values) for values, _ in [self.turns, *self.directions])

    def at(self, numbers: Indices) -> tuple[Complexes, Complexes]:
        """Returns these of its points, (len(numbers), variables), and their weights."""
        numbers, turn = np.divmod(numbers, len(self.turns[0]))
        points = np.empty((len(numbers), len(self.variables)), np.complex128)
        weights = self.turns[1][turn]
        for i, (values, factors) in enumerate(self.directions):
            numbers, own = np.divmod(numbers, len(values))
            points[:, i] = values[own] * self.turns[0][turn]
            weights = weights * factors[own]
        return points, weights

    def without_conjugates(self) -> Rule:
        """Returns it with half its turns. That keeps the real part of a sum over all rules."""
        values, weights = self.turns
        kept = np.arange(len(values) // 2 + 1)
        stands_for = np.where(2 * kept % len(values) == 0, 1, 2)
        return self._replace(turns=(values[kept], weights[kept] * stands_for))


def roots(count: int) -> Complexes:
    """Returns the roots of unity of this order, by angle."""
    turns = np.arange(count) / count
    circle: Complexes = np.exp(2j * np.pi * (turns - np.round(turns)))
    return circle


def _turns(first_degree: int, wanted: Floats) -> tuple[Complexes, Complexes]:
    """Returns turns that give the degree first_degree + d the weight wanted[d]."""
    return roots(len(wanted)), np.fft.fft(np.roll(wanted, first_degree)) / len(wanted)


def counting_rule(variables: list[int], counts: Indices, radii: Floats, span: int) -> Rule:
    """Picks one coefficient. Roots of order r + 1 leave a variable's powers r, 2 r + 1, ...."""
    directions = [
        (radius * roots(count + 1), roots(count + 1) / (count + 1))
        for count, radius in zip(counts.tolist(), radii, strict=True)
    ]
    turns = _turns(int(counts.sum()), np.eye(1, span)[0])
    return Rule(variables, directions, turns, -float(counts @ np.log(radii)))


def merging_rule(
    variables: list[int],
    reports: Indices,
    pixels: Floats,
    radius: float,
    span: int,
    must_merge: bool,
) -> Rule:
    """Gives each coefficient the chance that its photons hit so many of each mode's pixels.

    With `must_merge`, it leaves out the coefficient that has just one photon for each pixel hit.
    """
    if radius < _LEAST_RADIUS and not must_merge:
        radius, span = 1.0, 1
    pairs = list(zip(reports.tolist(), pixels.astype(np.int64).tolist(), strict=True))
    directions = [
        (radius * np.arange(r + 1, dtype=complex) / p, differences(r).astype(complex))
        for r, p in pairs
    ]
    degree = int(reports.sum()) + must_merge
    wanted = radius ** -np.arange(span, dtype=np.float64)
    if must_merge:
        wanted[-1] = 0  # round the circle, this is the degree below
    turns = _turns(degree, wanted)
    log_choices = sum(math.log(math.comb(p, r)) for r, p in pairs)
    return Rule(variables, directions, turns, log_choices - degree * math.log(radius))


def circle_rule(variable: int, wanted: Floats, radius: float) -> Rule:
    """Gives the power s of one variable the weight wanted[s]. There must be no higher power."""
    with np.errstate(divide="ignore"):
        logs = np.log(wanted) - np.arange(len(wanted)) * math.log(radius)
    only = np.array([radius + 0j]), np.ones(1, np.complex128)
    return Rule([variable], [only], _turns(0, np.exp(logs - logs.max())), float(logs.max()))
