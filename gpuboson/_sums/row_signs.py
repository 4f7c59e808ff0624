"""Glynn's formula, with signs on the rows, or with roots of unity where rows repeat.

It gives a permanent, or all the minors at once by Lemma 2 of Clifford and Clifford (2018).

For distinct rows a_i that occur s_i times, let z_i run over the (s_i + 1)-th roots of unity, but
fix z = 1 for the least repeated row, and let v_j = sum_i sqrt(s_i) z_i a_ij. Then

    Per = prod_i (s_i! / s_i^(s_i/2)) * mean of (prod_i z_i)(prod_j v_j).

With every s_i = 1 the z_i are signs, and this is Glynn's original formula. The usual form for
repeated rows, with binomial weights, has as few terms, but its terms cancel: it loses every digit
by 40 photons in a mode.

The mean keeps only those monomials of the product that have each free z_i at least s_i times. A
product of fewer than D = sum of those s_i factors has none, so the *check sum*

    sum over all terms of (prod_i z_i) v_0 v_1 ... v_(c - 1),    c = D - 1,

is exactly 0. Its terms are forward products, which the minors and the permanent need anyway. It
takes as many factors as it can, since a product of fewer would also vanish over some parts of the
terms, and so not show their loss. The *check squares* estimate the sum of the squared moduli of its
terms, to which its rounding is relative.
"""

from __future__ import annotations

import enum
import functools
import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from .._base.limits import MAX_PHOTONS
from .._base.types import Complexes, Floats, Indices, Ints
from .repeats import rows_with_repeats, run_lengths

CHECK_WIDTH = 2  # a permanent or the minors are followed by the check sum and the check squares


class Kind(enum.Enum):
    """What a sum gives. The values are part of the names of stored checkpoints."""

    PERMANENT = "permanent"  # one number, with every v_j in the product
    MINORS = "minors"  # k numbers, each with one v_j left out
    FLOAT_MINORS = "rough"  # the same with products in float32, and then the sum of squares
    MOMENTS = "moments"  # the moments of a look-ahead sum, and then the sum of squares of its terms
    FLOAT_MOMENTS = "rough moments"  # the same with products in float32
    # r k numbers, on the host only: the permanent's derivatives, which are the minors' terms times
    # each z_i. It needs five columns, and orders that begin with 1, 2, 2, 2.
    GRADIENTS = "gradients"

    @property
    def is_minors(self) -> bool:
        return self in (Kind.MINORS, Kind.FLOAT_MINORS)

    @property
    def is_moments(self) -> bool:
        return self in (Kind.MOMENTS, Kind.FLOAT_MOMENTS)

    @property
    def float32(self) -> bool:
        return self in (Kind.FLOAT_MINORS, Kind.FLOAT_MOMENTS)

    @classmethod
    def in_double(cls, minors: bool) -> Kind:
        return cls.MINORS if minors else cls.PERMANENT


def count_moments(rows: int, depth: int) -> int:
    """Returns the number of moments of a look-ahead sum: the sets of up to `depth` signed rows.

    The first of the `rows` is in no set, since its sign is fixed.
    """
    return sum(math.comb(rows - 1, size) for size in range(depth + 1))


def moments_width(rows: int, depth: int) -> int:
    """Returns how many numbers a look-ahead sum gives: its moments, and the sum of squares."""
    return count_moments(rows, depth) + 1


@dataclass(frozen=True)
class RowSignSum:
    """Some terms (prod_i z_i)(prod_j v_j), with v_j = sum_i z_i rows[i, j], for an engine to add.

    Attributes:
        rows: a stack (batch, r, k), already scaled. For float32, its columns have norm 1.
        orders: z_i runs over the orders[i]-th roots of unity. The first is 1, and they ascend.
        kind: what to compute for each matrix.
        terms: the numbers of the terms to add, in mixed radix with row 1 as the lowest digit. Digit
            d stands for z = exp(2 pi i d / order). A range whose ends are multiples of a long
            product of the first orders is walked in Gray code, and so is fast.
    """

    rows: Complexes
    orders: tuple[int, ...]
    kind: Kind
    terms: range

    @property
    def columns(self) -> int:
        """k, the number of factors v_j."""
        return int(self.rows.shape[2])

    @property
    def depth(self) -> int:
        """For a look-ahead sum, the number of stages that it serves. It is 0 for other kinds."""
        return len(self.orders) - self.columns if self.kind.is_moments else 0

    @property
    def stage(self) -> int:
        """In a shot, the last stage whose minors this sum gives."""
        return self.columns + self.depth

    @property
    def check_columns(self) -> int:
        """c, the number of factors in a term of the check sum. A sum of one term has no check sum.

        A matrix with too few columns for its rows' multiplicities takes as many as one with
        distinct rows would.
        """
        most = self.columns - (3 if self.kind.is_minors else 2)
        return max(0, min(sum(self.orders) - len(self.orders) - 1, most))

    @property
    def width(self) -> int:
        """How many numbers an engine returns for each matrix."""
        if self.kind.is_moments:
            return moments_width(self.stage, self.depth)
        if self.kind is Kind.GRADIENTS:
            return len(self.orders) * self.columns + CHECK_WIDTH
        values = self.columns if self.kind.is_minors else 1
        return values + self.kind.float32 + CHECK_WIDTH

    def over(self, terms: range) -> RowSignSum:
        """Returns the same sum over another range of terms. The values of disjoint ranges add."""
        return replace(self, terms=terms)

    def one_by_one(self) -> list[RowSignSum]:
        """Returns a sum for each matrix of the stack."""
        return [replace(self, rows=rows[None]) for rows in self.rows]

    def fingerprint(self) -> str:
        """Returns a hash of all but `terms`, with the rows rounded so that all machines agree."""
        parts = np.ascontiguousarray(self.rows).view(np.float64)
        rounded = np.rint(parts * 2**24).astype("<i8")
        definition = repr((self.orders, self.kind.value)).encode()
        return hashlib.sha256(definition + rounded.tobytes()).hexdigest()[:24]


@dataclass(frozen=True)
class RepeatGroup:
    """The members of a batch whose rows have the same multiplicities, and so the same terms.

    Attributes:
        members: (g,), their indices in the batch.
        labels: (g, r), the labels of each member's distinct rows, least repeated first.
        repeats: the r multiplicities s_i, ascending.
    """

    members: Indices
    labels: Indices
    repeats: tuple[int, ...]

    @property
    def orders(self) -> tuple[int, ...]:
        """How many roots of unity each row runs over."""
        return (1, *(s + 1 for s in self.repeats[1:]))

    @property
    def terms(self) -> int:
        """How many terms each member's sum has."""
        return math.prod(self.orders)

    @property
    def factor(self) -> float:
        """The factor that turns the sum of all terms into Per / sqrt(mu), with mu = prod_i s_i!."""
        return math.prod(map(_row_factor, self.repeats)) / self.terms

    @property
    def permanent_factor(self) -> tuple[float, int]:
        """mu / terms, as a mantissa and an exponent of two. With radii of 1, it gives Per."""
        mu = math.prod(map(math.factorial, self.repeats))
        return mu / (self.terms << mu.bit_length()), mu.bit_length()

    def whole_sum(self, rows: Complexes, kind: Kind) -> RowSignSum:
        """Returns the sum of all terms, for the members' distinct and scaled rows (g, r, k)."""
        return RowSignSum(rows, self.orders, kind, range(self.terms))


@functools.cache
def _row_factor(s: int) -> float:
    return math.sqrt(math.factorial(s) / s**s)


def group_by_repeats(labels: NDArray[np.integer]) -> Iterator[RepeatGroup]:
    """Groups a batch by how its rows repeat. `labels`, (batch, n), is equal where rows are."""
    ordered = np.sort(labels, axis=1).astype(np.intp)
    lengths = run_lengths(ordered)
    by_length = np.argsort(lengths, axis=1, kind="stable")
    ordered = np.take_along_axis(ordered, by_length, axis=1)
    lengths = np.take_along_axis(lengths, by_length, axis=1)
    order = np.lexsort(lengths.T)
    changes = np.flatnonzero((np.diff(lengths[order], axis=0) != 0).any(axis=1)) + 1
    for members in np.split(order, changes):
        repeats = tuple(s for s in lengths[members[0]].tolist() if s)
        yield RepeatGroup(members, ordered[members, -len(repeats) :], repeats)


@functools.cache
def roots_of_unity(order: int) -> Complexes:
    """Returns the roots, by angle. 1, i, -1 and -i are exact."""
    quarters, rest = np.divmod(4 * np.arange(order), order)
    roots: Complexes = np.array([1, 1j, -1, -1j])[quarters] * np.exp(0.5j * np.pi * rest / order)
    return roots


def roots_at(terms: Indices, orders: tuple[int, ...]) -> Complexes:
    """Returns the z_i of the terms with these numbers, as (rows, terms)."""
    z = np.empty((len(orders), len(terms)), np.complex128)
    for i, order in enumerate(orders):
        terms, digits = np.divmod(terms, order)
        z[i] = roots_of_unity(order)[digits]
    return z


def log_terms(ordered: Ints | Indices) -> Floats:
    """Returns the log of the number of terms, for each row of sorted labels (batch, n)."""
    count, n = ordered.shape
    logs = np.full(count, (n - 1) * math.log(2))
    repeating = rows_with_repeats(ordered)
    lengths = run_lengths(ordered[repeating])
    least = np.where(lengths > 0, lengths, MAX_PHOTONS).min(axis=1, initial=MAX_PHOTONS)
    logs[repeating] = np.log1p(lengths).sum(axis=1) - np.log1p(least)
    return logs


def most_terms(rows: int, modes: int) -> int:
    """The largest prod(s_i + 1) / (min s_i + 1) over all ways to put `rows` photons in `modes`."""
    # The row with z = 1 adds no terms, so the worst case gives it one photon and spreads the rest
    # evenly.
    others = min(rows, modes) - 1
    if others <= 0:
        return 1
    each, extra = divmod(rows - 1, others)
    return int((each + 2) ** extra * (each + 1) ** (others - extra))


def typical_terms(rows: int, modes: int) -> float:
    """About how many terms a sum over `rows` photons has, for a Haar-random matrix.

    All outcomes are then equally likely, and the mean of prod(s_i + 1) is
    C(2m + n - 1, n) / C(m + n - 1, n) (Clifford and Clifford 2020).
    """
    log_mean = (
        math.lgamma(2 * modes + rows)
        - math.lgamma(2 * modes)
        - math.lgamma(modes + rows)
        + math.lgamma(modes)
    )
    fixed_row_factor = 2 + rows / modes**2  # the least of m counts is about n / m^2
    return min(max(1.0, math.exp(log_mean) / fixed_row_factor), float(most_terms(rows, modes)))
