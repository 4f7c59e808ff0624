"""The NumPy engine: the reference that the others must match, and the fallback."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._base.progress import progress_between
from .._base.stream import RADIX
from .._base.types import Complexes, Floats, Indices, Ints, Mask, ProgressCallback
from .._sums.row_signs import Pattern, find_patterns, roots_at
from . import mixed
from .base import Batch, Engine, HostBatch, LoadedMatrix

BLOCK = 2**16  # complex numbers in a working array: 1 MB, so that a few of them stay in cache


class NumpyEngine(Engine):
    name = "numpy"
    threads = 1
    work_per_second = 2e7

    def load(self, matrix: Complexes) -> LoadedMatrix:
        return NumpyMatrix(self, matrix)

    def sum_terms(
        self,
        rows: Complexes,
        orders: tuple[int, ...],
        terms: range,
        minors: bool,
        on_progress: ProgressCallback,
    ) -> Complexes:
        count, r, k = rows.shape
        # The low digits make a table of terms. A range is that table, seeded by the high digits.
        low = 1
        while low < r and math.prod(orders[: low + 1]) <= max(BLOCK // k, 1024):
            low += 1
        length = math.prod(orders[:low])
        z_low = roots_at(np.arange(length), orders[:low])
        low_weights = z_low.prod(axis=0)
        ranges = range(terms.start // length, -(-terms.stop // length))

        sums = np.zeros((count, k if minors else 1), np.complex128)
        step = max(1, BLOCK // (k * length))
        for first in range(0, count, step):
            block = rows[first : first + step].transpose(2, 0, 1)  # (k, shots, r)
            table = (block[:, :, :low].reshape(-1, low) @ z_low).reshape(k, -1, length)
            block_progress = progress_between(
                on_progress, first / count, min(1, (first + step) / count)
            )
            for done, index in enumerate(ranges, 1):
                wanted = slice(max(0, terms.start - index * length), terms.stop - index * length)
                z_high = roots_at(np.array([index]), orders[low:])
                v = table[:, :, wanted] + block[:, :, low:] @ z_high
                products = _leave_one_out(v) if minors else v.prod(axis=0, keepdims=True)
                weights = low_weights[wanted] * z_high.prod()
                sums[first : first + step] += np.einsum("lst,t->sl", products, weights)
                block_progress(done / len(ranges))
        return sums


def _leave_one_out(v: Complexes) -> Complexes:
    """Lemma 2: the product of all v[j] but v[l] is a forward product times a backward product."""
    products = _products_before(v)
    products *= _products_before(v[::-1])[::-1]
    return products


def _products_before(v: Complexes) -> Complexes:
    products = np.empty(v.shape, v.dtype)
    products[0] = 1
    if v[0].size < 200:  # cumprod is four times slower an entry, but is a single call
        np.cumprod(v[:-1], axis=0, out=products[1:])
    else:
        for l in range(1, len(v)):
            np.multiply(products[l - 1], v[l - 1], out=products[l])
    return products


class NumpyMatrix(LoadedMatrix):
    """Runs the stages in NumPy, and gives their sums to `engine`, which may be any engine."""

    def __init__(self, engine: Engine, matrix: Complexes) -> None:
        self.engine, self.modes = engine, len(matrix)
        self.by_column = np.ascontiguousarray(matrix.T)

    def start(self, columns: Ints, uniforms: Floats) -> Batch:
        return NumpyBatch(self, columns, uniforms)

    def permanents(self, modes: Ints, columns: Ints, on_progress: ProgressCallback) -> Complexes:
        return self.sums(modes, columns, False, on_progress)[:, 0]

    def sums(
        self, modes: Ints, columns: Ints, minors: bool, on_progress: ProgressCallback
    ) -> Complexes:
        """The permanents or the minors of some rows and columns, over sqrt(mu) of the rows."""
        values = np.empty((len(modes), columns.shape[1] if minors else 1), np.complex128)
        for pattern, rows, part in self.gathered(modes, columns, on_progress):
            sums = self.engine.sum_terms(rows, pattern.orders, range(pattern.terms), minors, part)
            values[pattern.members] = pattern.factor * sums
        return values

    def gathered(
        self, modes: Ints, columns: Ints, on_progress: ProgressCallback
    ) -> Iterator[tuple[Pattern, Complexes, ProgressCallback]]:
        """Groups shots whose rows repeat alike, and gives each group's scaled rows."""
        count, done = len(modes), 0
        for pattern in find_patterns(modes.astype(np.intp)):
            rows = self.by_column[columns[pattern.members, None], pattern.labels[:, :, None]]
            part = progress_between(on_progress, done / count, (done + len(rows)) / count)
            yield pattern, rows * np.sqrt(pattern.repeats)[:, None], part
            done += len(rows)


class NumpyBatch(HostBatch):
    def __init__(self, circuit: NumpyMatrix, columns: Ints, uniforms: Floats) -> None:
        super().__init__(columns, uniforms, circuit.modes if circuit.engine.mixed else None)
        self._circuit, self._by_column = circuit, circuit.by_column

    def permute(self) -> None:
        columns, shots = self._columns, np.arange(len(self._columns))
        for i in range(1, columns.shape[1]):
            j = (self._uniforms[:, i, 0] * (i + 1)).astype(np.intp)
            columns[:, i], columns[shots, j] = columns[shots, j], columns[:, i].copy()

    def exact_minors(self, k: int, on_progress: ProgressCallback) -> Complexes:
        if k == 1:
            return np.ones((len(self._columns), 1), np.complex128)
        return self._circuit.sums(self._modes[:, : k - 1], self._columns[:, :k], True, on_progress)

    def rough_minors(
        self, k: int, rounding: float, on_progress: ProgressCallback
    ) -> tuple[Complexes, Floats]:
        minors, errors = (
            np.empty((len(self._modes), k), np.complex128),
            np.empty((len(self._modes), k)),
        )
        engine, job = (
            self._circuit.engine,
            (self._modes[:, : k - 1], self._columns[:, :k], on_progress),
        )
        for pattern, rows, part in self._circuit.gathered(*job):
            unit, scales = mixed.unit_columns(rows)
            sums = engine.sum_roughly(unit, pattern.orders, range(pattern.terms), part)
            with np.errstate(all="ignore"):  # an overflow becomes a doubt
                minors[pattern.members] = sums[:, :k] * scales * pattern.factor
                sizes = mixed.squared_sizes(sums, pattern.terms)
                errors[pattern.members] = sizes * (rounding * scales * pattern.factor) ** 2
        return minors, errors

    def doubts(self, k: int, minors: Complexes, errors: Floats) -> Mask:
        last, uniforms = k == self._columns.shape[1], self._uniforms[:, k - 1, 1:]
        shots = zip(self._columns[:, :k], minors, errors, uniforms, strict=True)
        return np.array([mixed.in_doubt(self._by_column[c], m, e, u, last) for c, m, e, u in shots])

    def draw(self, k: int, minors: Complexes) -> None:
        step = max(1, BLOCK // (k * self._by_column.shape[1]))
        for first in range(0, len(minors), step):
            shots = slice(first, first + step)
            amplitudes = (minors[shots, None] @ self._by_column[self._columns[shots, :k]])[:, 0]
            weights = amplitudes.real**2 + amplitudes.imag**2  # by the Laplace expansion
            modes = draw_in_levels(weights, self._uniforms[shots, k - 1, 1:])
            self._modes[shots, k - 1] = modes
            held = np.count_nonzero(self._modes[shots, :k] == modes[:, None], axis=1)
            self._probabilities[shots] = weights[np.arange(len(modes)), modes] / held

    def result(self) -> tuple[Ints, Floats]:
        return np.sort(self._modes, axis=1), self._probabilities


def draw_in_levels(weights: Floats, uniforms: Floats) -> Indices:
    """Draws an index from each row of `weights`, one base-16 digit for each of its `uniforms`.

    Rounding changes a draw only where a uniform lies beside a boundary between choices. One
    uniform against m running sums would have m boundaries; a level has 15.
    """
    shots = np.arange(len(weights))
    levels = []
    for _ in range(uniforms.shape[1]):
        padded = np.zeros((len(weights), -(-weights.shape[1] // RADIX) * RADIX))
        padded[:, : weights.shape[1]] = weights
        levels.append(padded.reshape(len(weights), -1, RADIX))
        weights = levels[-1].sum(axis=2)
    chosen = np.zeros(len(weights), np.intp)
    for groups, u in zip(reversed(levels), uniforms.T, strict=True):
        running = groups[shots, chosen].cumsum(axis=1)
        passed = running[:, :-1] <= (u * running[:, -1])[:, None]
        chosen = chosen * RADIX + np.count_nonzero(passed, axis=1)
    return chosen
