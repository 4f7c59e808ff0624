"""What a detector with several pixels reports. One that counts photons has infinitely many.

Each photon hits a uniformly random pixel, and the detector reports how many pixels were hit.
"""

from __future__ import annotations

import math

import numpy as np

from .._base.types import Floats


def report_distribution(pixels: float, most: int) -> Floats:
    """Returns an array whose entry [s, r] is the probability that s photons hit r pixels.

    s goes up to `most`, and r up to the lesser of `most` and `pixels`.
    """
    reports = np.arange(int(min(pixels, most)) + 1)
    probabilities = np.zeros((most + 1, len(reports)))
    probabilities[0, 0] = 1
    for s in range(most):
        probabilities[s + 1] = probabilities[s] * reports / pixels
        probabilities[s + 1, 1:] += (probabilities[s] * (1 - reports / pixels))[:-1]
    return probabilities


def log_no_merging(pixels: float, photons: int) -> float:
    """Returns the log of the probability that all these photons hit different pixels."""
    return sum(math.log1p(-earlier / pixels) for earlier in range(photons))


def inclusion_exclusion_weights(report: int) -> Floats:
    """Returns the weights w_j = (-1)^(r - j) C(r, j) for j from 0 to r, which is the `report`.

    s photons all stay within j given pixels of P with probability (j / P)^s. By inclusion and
    exclusion, they hit exactly r pixels with probability C(P, r) sum_j w_j (j / P)^s.
    """
    return np.array([(-1.0) ** (report - j) * math.comb(report, j) for j in range(report + 1)])
