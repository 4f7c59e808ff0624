"""Mixed precision: products in float and sums in double, with the shots of double.

A stage is first summed in float, with its columns scaled to norm 1, so that nothing that matters
can overflow or underflow. Each term carries a rounding error of about sqrt(k) 2^-24 of its size.
These add up as a random walk, to about that times the root of

    size = energy + mean |sum|^2 + 0.68^k terms,
    energy = the sum over ranges of mean |range's sum|^2 + the sum over terms of |term|^2 / 4.

The energy measures the terms. Their own squares count where large ones cancel within a range, as
when several modes have equal rows. The second part covers errors that all terms share. The third is
a floor, for terms that are all 0: (e / 4)^k is the mean squared term of a whole unitary, whose
orthogonal columns make it smaller than that of a part. An overflow makes the size infinite.

A look-ahead sum uses the same model, and adds the error that it measures: see look_ahead_sums.py.

This is a calibrated model, not a bound. benchmarks/accuracy.py compares it with true errors.
Where the error, with its margin, could change the draw, the stage is repeated in double.
"""

from __future__ import annotations

import math

import numpy as np

from .._base import kernel_constants
from .._base.stream import RADIX
from .._base.types import Complexes, Floats, Ints
from .._sums.repeats import run_lengths

MARGIN = 64
ACCURACY = kernel_constants.PROBABILITY_ACCURACY


def bunching(columns: Ints) -> int:
    """The most photons in one column, in any shot."""
    return int(run_lengths(np.sort(columns, axis=1)).max(initial=1))


def rounding(k: int, bunching: int) -> float:
    """Returns the relative error of a term in float, with the margin.

    Equal columns round alike, so their errors add in step, in a term and in an amplitude.
    """
    return MARGIN * 2**-24 * math.sqrt(k) * bunching


def unit_columns(rows: Complexes) -> tuple[Complexes, Floats]:
    """Scales the columns of a stack (batch, r, k). Also returns the factor that each minor lost."""
    norms = np.linalg.norm(rows, axis=1)
    others = np.where(np.eye(rows.shape[2], dtype=bool), 1, norms[:, None, :]).prod(axis=2)
    return rows / np.where(norms > 0, norms, 1)[:, None, :], others


def squared_sizes(sums: Complexes, terms: int) -> Floats:
    """For sums (batch, k + 1) that end in their energy, the size above: (batch, 1)."""
    k = sums.shape[1] - 1
    size: Floats = sums[:, k:].real + (np.abs(sums[:, :k]) ** 2).mean(axis=1, keepdims=True)
    size += least_sum_of_squares(k, terms)
    return size


def least_sum_of_squares(factors: int, terms: int) -> float:
    """Returns the floor above, for terms of this many factors."""
    return kernel_constants.TERM_SQUARE_FLOOR_BASE**factors * terms


@np.errstate(all="ignore")
def is_uncertain(
    entries: Complexes, minors: Complexes, errors: Floats, uniforms: Floats, last: bool
) -> bool:
    """Whether the minors' squared `errors` could change one draw, from its columns (k, m).

    Among modes of total weight W, whose amplitudes have squared errors that add up to N, a boundary
    moves by at most about 2 sqrt(N W). The `last` stage must also give an accurate probability,
    which is judged with half the margin.
    """
    weights = np.abs(minors @ entries) ** 2
    noise = errors @ np.abs(entries) ** 2
    for level, u in enumerate(uniforms, 1):
        span = RADIX ** (len(uniforms) - level)
        running = np.cumsum(np.bincount(np.arange(len(weights)) // span, weights, RADIX))
        total = running[-1]
        gaps = running[:-1] - u * total  # from the uniform to each boundary
        total_noise = noise.sum()
        factor = kernel_constants.SQUARED_BOUNDARY_SHIFT
        if not (gaps**2 > factor * total_noise * (total + total_noise)).all():
            return True
        first = span * int(np.count_nonzero(gaps <= 0))
        weights, noise = weights[first : first + span], noise[first : first + span]
    return last and not noise[0] < ACCURACY**2 * weights[0]
