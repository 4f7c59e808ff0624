"""Repeated rows, and the sum over roots of unity that they allow.

For distinct rows a_i that occur s_i times, let z_i run over the (s_i + 1)-th roots of unity, but
hold z = 1 for the least repeated row, and let v_j = sum_i sqrt(s_i) z_i a_ij. Then

    Per = prod_i (s_i! / s_i^(s_i/2)) * mean of (prod_i z_i)(prod_j v_j).

With every s_i = 1 this is Glynn's formula. The usual form with binomial weights has as few
terms, but its terms cancel: it loses every digit by 40 photons in a mode.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._base.types import Complexes, Indices


@dataclass(frozen=True)
class Pattern:
    """The members of a batch whose rows repeat alike.

    Attributes:
        members: (g,), their places in the batch.
        labels: (g, r), the distinct rows of each, least repeated first.
        repeats: the r multiplicities, ascending.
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
        return math.prod(self.orders)

    @property
    def factor(self) -> float:
        """Turns the sum of all terms into Per / sqrt(mu), where mu = prod_i s_i!."""
        return math.prod(map(_row_factor, self.repeats)) / self.terms


@functools.cache
def _row_factor(s: int) -> float:
    return math.sqrt(math.factorial(s) / s**s)


def run_lengths(ordered: NDArray[np.integer]) -> Indices:
    """For sorted rows, the length of each run of equal entries at its last entry, else 0."""
    count, n = ordered.shape
    last = np.ones((count, n), bool)
    last[:, :-1] = ordered[:, 1:] != ordered[:, :-1]
    lengths = np.zeros((count, n), np.intp)
    lengths[last] = np.diff(np.flatnonzero(last), prepend=-1)
    return lengths


def find_patterns(labels: Indices) -> Iterator[Pattern]:
    """Groups the rows of `labels`, (batch, n), by how their entries repeat."""
    ordered = np.sort(labels, axis=1)
    lengths = run_lengths(ordered)
    by_length = np.argsort(lengths, axis=1, kind="stable")
    ordered = np.take_along_axis(ordered, by_length, axis=1)
    lengths = np.take_along_axis(lengths, by_length, axis=1)
    order = np.lexsort(lengths.T)
    changes = np.flatnonzero((np.diff(lengths[order], axis=0) != 0).any(axis=1)) + 1
    for members in np.split(order, changes):
        repeats = tuple(s for s in lengths[members[0]].tolist() if s)
        yield Pattern(members, ordered[members, -len(repeats) :], repeats)


def label_rows(matrices: Complexes) -> Indices:
    """For a stack (batch, r, c), gives each row the index of the first row that equals it."""
    count, rows, columns = matrices.shape
    words = np.ascontiguousarray(matrices + 0.0).view(np.uint64)  # adding 0 turns -0 into 0
    salts = np.arange(1, 2 * columns + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (words ^ (words >> np.uint64(32))) * (salts | np.uint64(1))
    hashes = (mixed ^ (mixed >> np.uint64(29))).sum(axis=2)
    first = (hashes[:, :, None] == hashes[:, None, :]).argmax(axis=2)
    equal = (matrices[np.arange(count)[:, None], first] == matrices).all(axis=2)
    return np.where(equal, first, np.arange(rows))


@functools.cache
def roots_of_unity(order: int) -> Complexes:
    """The roots, by angle. 1, i, -1 and -i are exact."""
    quarters, rest = np.divmod(4 * np.arange(order), order)
    roots: Complexes = np.array([1, 1j, -1, -1j])[quarters] * np.exp(0.5j * np.pi * rest / order)
    return roots


def roots_at(terms: Indices, orders: tuple[int, ...]) -> Complexes:
    """The z_i of some terms, as (rows, terms)."""
    z = np.empty((len(orders), len(terms)), np.complex128)
    for i, order in enumerate(orders):
        terms, digits = np.divmod(terms, order)
        z[i] = roots_of_unity(order)[digits]
    return z
