"""Quadrature rules: points and weights that extract coefficients from a polynomial's values.

pattern_sum.py applies them to the generating function. A rule has two parts:

- Its *base points* have weights that cancel all terms of a lower degree than the wanted one.
- Its *rotations* multiply all its variables by the same root of unity. They form a discrete Fourier
  transform over the total degree.

Since the lower degrees are gone, a rule needs only as many rotations as there are degrees from the
wanted one to the highest. That number is called `degree_count`.

A rule serves b polynomials at once, each with its own radii.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._base.types import Complexes, Floats, Indices
from .pixels import inclusion_exclusion_weights

_LEAST_RADIUS = 1.2  # a circle that is hardly larger than 1 gains no digit


class QuadratureRule(NamedTuple):
    """The points and weights for some of a polynomial's variables.

    Attributes:
        variables: the indices of those variables.
        base_points: for each variable, its values, (b, count), and their weights, (count,). All
            combinations are taken.
        rotations: numbers of modulus 1 that multiply all the variables, (count,), and their
            weights, (count,) or (b, count).
        log_factor: (b,), the log of a common factor of all weights, which might overflow a double.
    """

    variables: list[int]
    base_points: list[tuple[Complexes, Complexes]]
    rotations: tuple[Complexes, Complexes]
    log_factor: Floats

    @property
    def size(self) -> int:
        """The number of its points."""
        return math.prod(values.shape[-1] for values, _ in [self.rotations, *self.base_points])

    def at(self, numbers: Indices) -> tuple[Complexes, Complexes]:
        """Returns the points with these indices, (b, points, variables), and their weights."""
        numbers, rotation = np.divmod(numbers, len(self.rotations[0]))
        points = np.empty((len(self.log_factor), len(numbers), len(self.variables)), np.complex128)
        turns, weights = self.rotations[0][rotation], self.rotations[1].take(rotation, axis=-1)
        for i, (values, factors) in enumerate(self.base_points):
            numbers, index = np.divmod(numbers, len(factors))
            points[:, :, i] = values.take(index, axis=1) * turns
            weights = weights * factors[index]
        return points, weights

    def without_conjugates(self) -> QuadratureRule:
        """Returns the rule with one of each pair of conjugate rotations, at twice the weight.

        The polynomial's coefficients are real, so the real part of the whole sum stays the same.
        Only one rule of a sum may be halved like this.
        """
        values, weights = self.rotations
        kept = np.arange(len(values) // 2 + 1)
        stands_for = np.where(2 * kept % len(values) == 0, 1, 2)
        return self._replace(rotations=(values[kept], weights[..., kept] * stands_for))


def roots_of_unity(count: int) -> Complexes:
    """Returns the roots of unity of this order, by angle."""
    fractions = np.arange(count) / count
    circle: Complexes = np.exp(2j * np.pi * (fractions - np.round(fractions)))
    return circle


def _rotations(first_degree: int, wanted: Floats) -> tuple[Complexes, Complexes]:
    """Returns rotations and weights that give degree first_degree + d the weight wanted[..., d]."""
    count = wanted.shape[-1]
    return roots_of_unity(count), np.fft.fft(
        wanted[..., (np.arange(count) - first_degree) % count]
    ) / count


def counting_rule(
    variables: list[int], counts: Indices, radii: Floats, degree_count: int
) -> QuadratureRule:
    """Returns the rule that extracts the one coefficient with the powers `counts`.

    For a variable with the count r, the roots of unity of order r + 1 keep only the powers r, 2 r +
    1, and so on. The rotations then keep only the lowest total degree. `radii` is (b, variables).
    """
    circles = [roots_of_unity(count + 1) for count in counts.tolist()]
    base_points = [
        (radius[:, None] * circle, circle / len(circle))
        for circle, radius in zip(circles, radii.T, strict=True)
    ]
    rotations = _rotations(int(counts.sum()), np.eye(1, degree_count)[0])
    return QuadratureRule(variables, base_points, rotations, -np.log(radii) @ counts)


def merging_rule(
    variables: list[int],
    reports: Indices,
    pixels: Floats,
    radius: Floats,
    degree_count: int,
    must_merge: bool,
) -> QuadratureRule:
    """Returns the rule for the probability that detectors with `pixels` give these `reports`.

    It weights each coefficient by the probability that its photons hit that many pixels in each
    mode. With `must_merge`, it leaves out the coefficient that has one photon for each hit pixel.
    `radius` is (b,).
    """
    if not must_merge:
        is_small = radius < _LEAST_RADIUS
        radius = np.where(is_small, 1, radius)  # which gives all but the first rotation no weight
        degree_count = 1 if is_small.all() else degree_count
    pairs = list(zip(reports.tolist(), pixels.astype(np.int64).tolist(), strict=True))
    base_points = [
        (
            radius[:, None] * np.arange(r + 1, dtype=complex) / p,
            inclusion_exclusion_weights(r).astype(complex),
        )
        for r, p in pairs
    ]
    degree = int(reports.sum()) + must_merge
    wanted = radius[:, None] ** -np.arange(degree_count, dtype=np.float64)
    if must_merge:
        wanted[:, -1] = 0  # the last weight wraps around to the degree that is left out
    rotations = _rotations(degree, wanted)
    log_choices = sum(math.log(math.comb(p, r)) for r, p in pairs)
    return QuadratureRule(variables, base_points, rotations, log_choices - degree * np.log(radius))


def circle_rule(variable: int, wanted: Floats, radius: Floats) -> QuadratureRule:
    """Returns the rule that gives the power s of one variable the weight wanted[s].

    The polynomial must have no power beyond the end of `wanted`. `radius` is (b,).
    """
    with np.errstate(divide="ignore"):
        logs = np.log(wanted) - np.arange(len(wanted)) * np.log(radius)[:, None]
    only = radius[:, None].astype(np.complex128), np.ones(1, np.complex128)
    largest = logs.max(axis=1)
    rotations = _rotations(0, np.exp(logs - largest[:, None]))
    return QuadratureRule([variable], [only], rotations, largest)
