"""Writes a matrix as a chain of small isometries, one for each row that is measured.

Before row i, the photons that have entered and are not yet measured lie in the span of one block:
that of the rows from i on and the columns that have entered. A basis of that span is the
*register*, and the block's rank is its number of modes. In systems theory the chain is a minimal
state-space realisation, and the blocks are its Hankel matrices.

The chain is built from the last row to the first. In that direction each block is the one before
it with one more row, so a small SVD gives its basis. Each factor only ever multiplies the block
from the left, so rounding can neither raise a rank nor be magnified in a faint direction.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._base.errors import InputError
from .._base.types import Complexes, Indices
from .order import LEAST_TOLERANCE, OrderedMatrix

# The loss modes take this much more of each photon. Without it they would be undefined where some
# light passes with no loss at all. It exceeds what the dropped singular values can add to a norm.
_EXTRA_LOSS = 100 * LEAST_TOLERANCE
# A column is left out of the blocks once all its later entries are below this share of the
# tolerance. Cutting it off at the tolerance itself would raise their ranks.
_NEGLIGIBLE_SHARE = 1e-4

SPOILT_BY_ROUNDING = (
    "rounding errors keep progressive sampling from reproducing this matrix; use algorithm='b' "
    "(--algorithm b), and please report the matrix to us."
)


class Link(NamedTuple):
    """One measurement of the chain.

    Attributes:
        row: the row of the interferometer that is measured.
        entering: the columns whose photons enter just before.
        isometry: takes the register's modes, and then those columns, to the measured row and then
            the modes of the next register.
        mean, variance: those of the number of photons in the register before the columns enter, if
            every source sends its photon.
    """

    row: int
    entering: Indices
    isometry: Complexes
    mean: float
    variance: float


def realise(matrix: OrderedMatrix) -> list[Link]:
    """Returns the chain of a matrix, from its first link to its last.

    A lossy matrix gets one loss mode for each column, which is measured as that column enters.
    These rows are the triangular factor of I - A^H A in which each sees only the columns that have
    entered, and they add no mode to the register. That of column j is numbered j after the rows.
    """
    chain = _LossyChain(matrix) if matrix.is_lossy else _Chain(matrix)
    rows, columns = matrix.entries.shape
    entered = np.searchsorted(matrix.entry, np.arange(-1, rows + 1), side="right").tolist()
    counts = np.abs(matrix.entries) > _NEGLIGIBLE_SHARE * matrix.tolerance
    oldest = np.where(counts.any(axis=1), counts.argmax(axis=1) if columns else 0, columns).tolist()
    if entered[-2] < columns:  # only a lossy matrix has columns that reach no row
        chain.add_columns(entered[-2], np.empty((0, 0), complex))
    for i in reversed(range(rows)):
        if oldest[i] < entered[i + 1]:
            chain.add_columns(entered[i], chain.add_row(i, oldest[i]), int(matrix.rows[i]))
    return chain.links[::-1]


class _Chain:
    """The links found so far, and the block of their rows in the coordinates of their register.

    The block has only the columns from `_start` to `_stop`. Earlier ones are negligible in those
    rows, and later ones enter within them.
    """

    def __init__(self, matrix: OrderedMatrix) -> None:
        self.links: list[Link] = []
        self._matrix = matrix
        self._start = self._stop = len(matrix.columns)
        self._block = np.zeros((0, 0), matrix.entries.dtype)
        self._roots = np.sqrt(matrix.occupations)
        self._self_pairs = 1 + 1 / matrix.occupations
        if matrix.pairs is not None:
            self._self_pairs = 2 - matrix.pairs / matrix.occupations**2

    def add_row(self, i: int, oldest: int) -> Complexes:
        """Puts row i, whose entries start at the column `oldest`, on top of the block.

        Returns:
            The isometry from the new block's register to that row and the old register.
        """
        start = min(self._start, oldest)
        block = np.zeros((1 + len(self._block), self._stop - start), self._block.dtype)
        block[0] = self._matrix.entries[i, start : self._stop]
        block[1:, self._start - start :] = self._block
        self._start = start
        return self._factor(block)

    def add_columns(self, first: int, isometry: Complexes, row: int = -1) -> None:
        """Takes the columns from `first` on out of the block, and adds the link of `add_row`."""
        entering = self._matrix.columns[first : self._stop]
        if count := len(entering):
            # They are orthogonal to each other and to the earlier columns, and so have own modes.
            basis, triangle = np.linalg.qr(self._block[:, -count:], mode="complete")
            own = basis[:, :count] * (triangle.diagonal() / np.abs(triangle.diagonal()))
            basis = np.concatenate([basis[:, count:], own], axis=1)
            self._block = basis[:, :-count].conj().T @ self._block[:, :-count]
            self._stop = first
            isometry = isometry @ basis
        self._link(row, entering, isometry, self._block)

    def _factor(self, block: Complexes) -> Complexes:
        """Returns a basis of the block's span, and keeps the block in the coordinates of that."""
        basis, singular, right = np.linalg.svd(block, full_matrices=False)
        rank = np.count_nonzero(singular > self._matrix.tolerance)
        self._block = singular[:rank, None] * right[:rank]
        return np.asarray(basis[:, :rank])

    def _link(self, row: int, entering: Indices, isometry: Complexes, light: Complexes) -> None:
        """Adds a link, before which the columns of the block are `light` in the register."""
        window = slice(self._start, self._stop)
        weighted = light * self._roots[window]
        conjugate = weighted.conj()
        means = (weighted * conjugate).real.sum(axis=0)
        coherences = weighted @ conjugate.T
        mean = float(means.sum())
        bunching = np.vdot(coherences, coherences).real - means**2 @ self._self_pairs[window]
        self.links.append(Link(row, entering, isometry, mean, max(0.0, mean + float(bunching))))


class _LossyChain(_Chain):
    """The chain of a lossy matrix, with its loss modes.

    The ranks are decided by the block of the matrix's own rows, since the loss modes magnify
    rounding errors. `_metric` turns coordinates of that block into those of the register, which
    also holds the light that later loss modes take.
    """

    def __init__(self, matrix: OrderedMatrix) -> None:
        super().__init__(matrix)
        self._metric = self._block

    def add_row(self, i: int, oldest: int) -> Complexes:
        basis = super().add_row(i, oldest)
        isometry, self._metric = np.linalg.qr(np.concatenate([basis[:1], self._metric @ basis[1:]]))
        return np.asarray(isometry)

    def add_columns(self, first: int, isometry: Complexes, row: int = -1) -> None:
        if row >= 0:
            self._link(row, self._matrix.columns[:0], isometry, self._metric @ self._block)
        while self._stop > first:
            self._add_loss_mode()

    def _add_loss_mode(self) -> None:
        """Takes the last column out of the block, by a row that makes it orthogonal to the rest."""
        if self._start == self._stop:  # the column reaches no row
            self._block = np.zeros((0, 1), self._block.dtype)
            self._metric, self._start = self._metric[:0, :0], self._start - 1
        kept = self._metric @ self._block[:, -1]
        missing = 1 + _EXTRA_LOSS - np.vdot(kept, kept).real
        if not missing > _EXTRA_LOSS / 10:
            raise InputError(SPOILT_BY_ROUNDING)
        lost = math.sqrt(missing)
        self._stop -= 1
        modes = np.column_stack([kept, self._metric @ self._factor(self._block[:, :-1])])
        loss_row = np.concatenate([[lost], kept.conj() @ modes[:, 1:] / -lost])
        # The column goes first, so that the other modes are orthogonal to it to the last digit.
        basis, triangle = np.linalg.qr(np.vstack([loss_row, modes]))
        isometry = np.column_stack(
            [basis[:, 1:], basis[:, 0] * triangle[0, 0] / abs(triangle[0, 0])]
        )
        self._metric = triangle[1:, 1:]
        entering = self._matrix.columns[self._stop : self._stop + 1]
        row = len(self._matrix.rows) + int(entering[0])
        self._link(row, entering, isometry, self._metric @ self._block)
