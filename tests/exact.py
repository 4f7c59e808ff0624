"""Permanents of floating-point matrices in exact arithmetic, sharing no code with gpuboson."""

import itertools
import math
from fractions import Fraction

import numpy as np

from .oracles import cached


def _integer_rows(matrix):
    """Scales each row to integers.

    Returns:
        The rows as lists of (real, imaginary) ints, and the product of their scale factors.
    """
    rows, denominator = [], 1
    for row in np.asarray(matrix, complex).tolist():
        ratios = [part.as_integer_ratio() for entry in row for part in (entry.real, entry.imag)]
        common = max(divisor for _, divisor in ratios)  # all are powers of two
        parts = [numerator * (common // divisor) for numerator, divisor in ratios]
        rows.append(list(zip(parts[::2], parts[1::2], strict=True)))
        denominator *= common
    return rows, denominator


def by_ryser(matrix):
    """The permanent as two Fractions, (real, imaginary), by Ryser's formula.

    That is the sum over all sets S of columns of (-1)^(n - |S|) prod_i (sum over j in S of a_ij).
    It is fast enough for up to 13 rows.
    """
    rows, denominator = _integer_rows(matrix)
    n = len(rows)
    entries = np.array(rows, object)  # (row, column, real or imaginary)
    sums = np.zeros((n, 2, 1), object)  # (row, real or imaginary, set), so far for the empty set
    signs = np.array([(-1) ** n], object)
    for j in range(n):  # each set so far, without column j and then with it
        sums = np.concatenate([sums, sums + entries[:, j, :, None]], axis=2)
        signs = np.concatenate([signs, -signs])
    x, y = signs, 0 * signs
    for a, b in sums:
        x, y = x * a - y * b, x * b + y * a
    return Fraction(x.sum(), denominator), Fraction(y.sum(), denominator)


@cached
def by_expansion(matrix, repeats=None):
    """The permanent as two Fractions, (real, imaginary), by Laplace expansion along each row.

    Column j counts `repeats[j]` times. It is fast for a narrow band or for few distinct columns.
    """
    rows, denominator = _integer_rows(matrix)
    repeats = [1] * len(rows) if repeats is None else [int(count) for count in repeats]
    still_reached = np.logical_or.accumulate(np.asarray(matrix)[::-1] != 0)[::-1]
    # The key is the number of unused copies of each column.
    table = {tuple(repeats): (1, 0)}
    for row, reached in zip(rows, still_reached, strict=True):
        entries = [(j, a, b) for j, (a, b) in enumerate(row) if a or b]
        finished = np.flatnonzero(~reached).tolist()  # no copy of these columns may be left
        next_table = {}
        for left, (x, y) in table.items():
            if any(left[j] for j in finished):
                continue
            for j, a, b in entries:
                if left[j]:
                    key = (*left[:j], left[j] - 1, *left[j + 1 :])
                    real, imag = next_table.get(key, (0, 0))
                    next_table[key] = (
                        real + left[j] * (a * x - b * y),
                        imag + left[j] * (a * y + b * x),
                    )
        table = next_table
    real, imag = table.get((0,) * len(repeats), (0, 0))
    return Fraction(real, denominator), Fraction(imag, denominator)


def error_of(value, exact):
    """The distance of a complex number from an exact (real, imaginary) pair."""
    return math.hypot(Fraction(value.real) - exact[0], Fraction(value.imag) - exact[1])


def exact_probability(matrix, state, outcome):
    """An outcome's probability for identical photons without loss. Only the result is rounded."""
    occupied = np.flatnonzero(state)
    rows = np.repeat(matrix[:, occupied], outcome, axis=0)
    real, imag = by_expansion(rows, np.array(state)[occupied])
    return float((real**2 + imag**2) / math.prod(map(math.factorial, [*state, *outcome])))


def probability_with_input_loss(matrix, state, transmittances, outcome, identical=True):
    """An outcome's probability, as a Fraction, by summing over which photons survive.

    With `identical=False` the photons are distinguishable. Then the intensities |a_ij|^2 are
    rounded, but nothing else is.
    """
    rows = np.repeat(np.asarray(matrix, complex), outcome, axis=0)
    ratios = [float(transmittance).as_integer_ratio() for transmittance in transmittances]
    # Entry [j][c] is the probability that c photons of column j survive, times the denominator of
    # that column. Products of ints are far faster than products of Fractions.
    sent = list(zip(map(int, state), ratios, strict=True))
    binomials = [
        [math.comb(t, c) * a**c * (b - a) ** (t - c) for c in range(t + 1)] for t, (a, b) in sent
    ]
    denominator = math.prod(b**t for t, (_, b) in sent)
    reaching = [j for j, t in enumerate(state) if rows[:, j].any() for _ in range(t)]
    total = Fraction(0)
    for columns in set(itertools.combinations(reaching, len(rows))):
        counts = np.bincount(columns, minlength=len(state)).tolist()
        weight = math.prod(binomial[c] for binomial, c in zip(binomials, counts, strict=True))
        used = np.flatnonzero(counts)
        entries = rows[:, used] if identical else abs(rows[:, used]) ** 2
        real, imag = by_expansion(entries, np.take(counts, used)) if len(rows) else (1, 0)
        mu = math.prod(map(math.factorial, counts))
        total += weight * ((real**2 + imag**2) / Fraction(mu) if identical else real)
    return total / (denominator * math.prod(map(math.factorial, outcome)))
