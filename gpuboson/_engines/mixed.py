"""The error model of mixed precision, which forms products in float32 and adds them in double.

A stage is first summed in float32, with its columns scaled to norm 1, so that nothing that matters
can overflow or underflow. Each term carries a relative rounding error of about sqrt(k) 2^-24. These
errors add up as a random walk, to about that relative error times the square root of

    squared size = sum of squares + mean |sum|^2 + 0.68^k * the number of terms,
    sum of squares = sum over ranges of mean |range's sum|^2 + sum over terms of |term|^2 / 4,

where the means are over the k minors.

The sum of squares measures how large the terms are. The squares of individual terms matter where
large ones cancel within a range, as when several modes have equal rows. The second part covers
errors that all terms share. The third is a floor, for terms that are all 0: (e / 4)^k is the mean
squared term of a whole unitary, whose orthogonal columns make it smaller than that of a submatrix.
An overflow makes the squared size infinite, and so triggers a retry.

A look-ahead sum uses the same model, and adds the error that it measures: see look_ahead_sums.py.

This is a calibrated model, not a bound. benchmarks/accuracy.py compares it with true errors. Where
the error, with its margin, could change the draw, the draw is *uncertain*, and its stage is retried
in double. That is why mixed precision gives the same shots as double.
"""

from __future__ import annotations

import math

import numpy as np

from .._base import kernel_constants
from .._base.stream import RADIX
from .._base.types import Complexes, Floats, Ints
from .._sums.repeats import run_lengths

MARGIN = 64  # the factor of safety by which the estimate exceeds the model's error
ACCURACY = kernel_constants.PROBABILITY_ACCURACY  # relative, of a shot's probability


def bunching(columns: Ints) -> int:
    """Returns the most photons that enter one column, in any shot of `columns`, (shots, n)."""
    return int(run_lengths(np.sort(columns, axis=1)).max(initial=1))


def rounding(k: int, bunching: int) -> float:
    """Returns the relative error of a term of k factors in float32, times the margin.

    Equal columns have equal rounding errors, which add coherently, both in a term and in an
    amplitude. So the error grows in proportion to `bunching`.
    """
    return MARGIN * 2**-24 * math.sqrt(k) * bunching


def unit_columns(rows: Complexes) -> tuple[Complexes, Floats]:
    """Scales the columns of a stack (batch, r, k) to norm 1.

    Returns:
        The scaled stack, and the factors (batch, k) by which its minors must be multiplied.
    """
    norms = np.linalg.norm(rows, axis=1)
    others = np.where(np.eye(rows.shape[2], dtype=bool), 1, norms[:, None, :]).prod(axis=2)
    return rows / np.where(norms > 0, norms, 1)[:, None, :], others


def squared_sizes(sums: Complexes, terms: int) -> Floats:
    """Returns the squared sizes that the module's docstring defines, as (batch, 1).

    Args:
        sums: (batch, k + 1), the sums of the k minors, and then the sum of squares.
        terms: the number of terms in each sum.
    """
    k = sums.shape[1] - 1
    size: Floats = sums[:, k:].real + (np.abs(sums[:, :k]) ** 2).mean(axis=1, keepdims=True)
    size += least_sum_of_squares(k, terms)
    return size


def least_sum_of_squares(factors: int, terms: int) -> float:
    """Returns the floor of the squared size, for this many terms of this many factors each."""
    return kernel_constants.TERM_SQUARE_FLOOR_BASE**factors * terms


@np.errstate(all="ignore")
def is_uncertain(
    entries: Complexes, minors: Complexes, errors: Floats, uniforms: Floats, last: bool
) -> bool:
    """Whether the errors of one shot's minors could change its draw.

    Among modes of total weight W, whose amplitudes have squared errors that add up to N, a boundary
    between two choices moves by at most about 2 sqrt(N W).

    Args:
        entries: (k, m), the shot's first k columns of the matrix.
        minors: (k,), as computed in float32.
        errors: (k,), the estimates of their squared errors.
        uniforms: (levels,), one for each level of the draw.
        last: whether this is the shot's last stage. It must also give an accurate probability,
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
