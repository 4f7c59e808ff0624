"""What a detector of click pixels reports. One that counts photons has infinitely many."""

from __future__ import annotations

import math

import numpy as np

from .._base.types import Floats


def report_distribution(pixels: float, most: int) -> Floats:
    """Returns [s, r]: the chance that s photons hit r pixels, for up to `most` photons."""
    reports = np.arange(int(min(pixels, most)) + 1)
    law = np.zeros((most + 1, len(reports)))
    law[0, 0] = 1
    for s in range(most):
        law[s + 1] = law[s] * reports / pixels
        law[s + 1, 1:] += (law[s] * (1 - reports / pixels))[:-1]
    return law


def log_all_apart(pixels: float, photons: int) -> float:
    """Returns the log of the chance that so many photons hit as many pixels."""
    return sum(math.log1p(-earlier / pixels) for earlier in range(photons))


def differences(report: int) -> Floats:
    """Returns w, with C(P, r) sum_j w_j (j / P)^s the chance that s photons hit r of P pixels.

    That is inclusion and exclusion, since (j / P)^s is the chance that all stay within j pixels.
    """
    return np.array([(-1.0) ** (report - j) * math.comb(report, j) for j in range(report + 1)])
