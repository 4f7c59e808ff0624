"""Permanents of floating-point matrices in exact arithmetic, sharing no code with gpuboson."""

import itertools
import math
from fractions import Fraction

import numpy as np


def _integer_rows(matrix):
    """Each row as pairs of ints, and the product of the denominators that were taken out."""
    rows, denominator = [], 1
    for row in np.asarray(matrix, complex).tolist():
        parts = [(Fraction(entry.real), Fraction(entry.imag)) for entry in row]
        common = max(part.denominator for pair in parts for part in pair)
        rows.append([(int(a * common), int(b * common)) for a, b in parts])
        denominator *= common
    return rows, denominator


def by_ryser(matrix):
    """The permanent as two Fractions, (real, imaginary), by Ryser's formula in Gray-code order.

    It is fast enough for up to 13 rows.
    """
    rows, denominator = _integer_rows(matrix)
    sums, real, imag = [(0, 0)] * len(rows), 0, 0
    for count in range(1, 2 ** len(rows)):
        column = (count & -count).bit_length() - 1
        sign = 1 if (count ^ count >> 1) >> column & 1 else -1
        sums = [
            (a + sign * row[column][0], b + sign * row[column][1])
            for (a, b), row in zip(sums, rows, strict=True)
        ]
        x, y = (-1) ** (len(rows) + count), 0
        for a, b in sums:
            x, y = x * a - y * b, x * b + y * a
        real, imag = real + x, imag + y
    return Fraction(real, denominator), Fraction(imag, denominator)


def by_expansion(matrix, repeats=None):
    """The permanent as two Fractions, (real, imaginary), by Laplace expansion along each row.

    Column j counts `repeats[j]` times. It is fast for a narrow band or for few distinct columns.
    """
    rows, denominator = _integer_rows(matrix)
    repeats = [1] * len(rows) if repeats is None else [int(count) for count in repeats]
    still_reached = np.logical_or.accumulate(np.asarray(matrix)[::-1] != 0)[::-1]
    table = {tuple(repeats): (1, 0)}  # by the copies of each column that are left
    for row, reached in zip(rows, still_reached, strict=True):
        entries = [(j, a, b) for j, (a, b) in enumerate(row) if a or b]
        larger = {}
        for left, (x, y) in table.items():
            if np.array(left)[~reached].any():
                continue
            for j, a, b in entries:
                if left[j]:
                    key = (*left[:j], left[j] - 1, *left[j + 1 :])
                    real, imag = larger.get(key, (0, 0))
                    larger[key] = real + left[j] * (a * x - b * y), imag + left[j] * (a * y + b * x)
        table = larger
    real, imag = table.get((0,) * len(repeats), (0, 0))
    return Fraction(real, denominator), Fraction(imag, denominator)


def error_of(value, exact):
    """How far a complex number is from an exact pair."""
    return math.hypot(Fraction(value.real) - exact[0], Fraction(value.imag) - exact[1])


def exact_probability(matrix, state, outcome):
    """An outcome's probability for identical photons without loss. Only the result is rounded."""
    occupied = np.flatnonzero(state)
    rows = np.repeat(matrix[:, occupied], outcome, axis=0)
    real, imag = by_expansion(rows, np.array(state)[occupied])
    return float((real**2 + imag**2) / math.prod(map(math.factorial, [*state, *outcome])))


def chance_with_input_loss(matrix, state, transmittances, outcome, identical=True):
    """An outcome's probability: the sum over which photons survive, with no rounding at all."""
    rows = np.repeat(np.asarray(matrix, complex), outcome, axis=0)
    kept = [Fraction(float(transmittance)) for transmittance in transmittances]
    reaching = [j for j, t in enumerate(state) if rows[:, j].any() for _ in range(t)]
    total = Fraction(0)
    for columns in set(itertools.combinations(reaching, len(rows))):
        counts = np.bincount(columns, minlength=len(state)).tolist()
        weight = math.prod(
            math.comb(t, c) * s**c * (1 - s) ** (t - c)
            for t, c, s in zip(map(int, state), counts, kept, strict=True)
        )
        used = np.flatnonzero(counts)
        entries = rows[:, used] if identical else abs(rows[:, used]) ** 2
        real, imag = by_expansion(entries, np.take(counts, used)) if len(rows) else (1, 0)
        mu = math.prod(map(math.factorial, counts))
        total += weight * ((real**2 + imag**2) / Fraction(mu) if identical else real)
    return total / math.prod(map(math.factorial, outcome))
