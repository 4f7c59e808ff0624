"""The sweep in exact integer arithmetic, for a short sweep whose terms cancel too far for double.

Every double is an integer times a power of two, so nothing is rounded but the result. It is about
a thousand times slower than the vector engine.
"""

from __future__ import annotations

import collections
import math

import numpy as np

from .._base.types import Complexes, Ints
from .sweep import RankedMatrix, rows_in_order
from .sweep_order import used_ends

_KEPT_BITS = 64  # of the result, before it becomes a double


def exact_permanent(matrix: RankedMatrix, rows: Ints, columns: Ints) -> tuple[complex, int]:
    """Returns the permanent of these rows and columns, as a mantissa and an exponent of two."""
    distinct, counts = np.unique(columns, return_counts=True)
    repeats = counts.tolist()
    steps = matrix.entries[np.ix_(rows_in_order(rows, matrix.ranks), distinct)]
    _, closes_at = used_ends(steps.T != 0)
    radix = max(repeats) + 1  # a state is a number, with a digit for each column's count
    place_values = [radix**column for column in range(len(repeats))]

    layer = {0: (1, 0)}
    exponent = 0
    for step, row in enumerate(steps):
        entries, row_exponent = _as_integers(row)
        exponent += row_exponent
        product: dict[int, tuple[int, int]] = collections.defaultdict(lambda: (0, 0))
        for state, (x, y) in layer.items():
            for column, a, b in entries:
                if state // place_values[column] % radix < repeats[column]:
                    real, imag = product[state + place_values[column]]
                    product[state + place_values[column]] = (
                        real + a * x - b * y,
                        imag + a * y + b * x,
                    )
        closing = np.flatnonzero(closes_at == step).tolist()
        layer = {
            state: value
            for state, value in product.items()
            if all(state // place_values[column] % radix == repeats[column] for column in closing)
        }

    factor = math.prod(map(math.factorial, repeats))
    real, imag = (factor * part for part in next(iter(layer.values()), (0, 0)))
    bits = max(0, max(abs(real), abs(imag)).bit_length() - _KEPT_BITS)
    return complex(real / 2**bits, imag / 2**bits), exponent + bits


def _as_integers(row: Complexes) -> tuple[list[tuple[int, int, int]], int]:
    """Returns each nonzero entry as integers (column, real, imag), and their common exponent."""
    columns = np.flatnonzero(row)
    ratios = [part.as_integer_ratio() for part in row[columns].view(np.float64).tolist()]
    common = max((denominator for _, denominator in ratios), default=1)
    parts = [numerator * (common // denominator) for numerator, denominator in ratios]
    entries = list(zip(columns.tolist(), parts[::2], parts[1::2], strict=True))
    return entries, 1 - common.bit_length()
