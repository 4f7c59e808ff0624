"""The NumPy engine: the reference that the other engines must match, and the fallback."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator

import numpy as np

from .._base.progress import progress_between, split_progress
from .._base.stream import RADIX, Draws, Purpose
from .._base.types import Complexes, Floats, Indices, Ints, Mask, ProgressCallback
from .._progressive import states
from .._progressive.cost import Cost, memory_for_states
from .._progressive.register import Register
from .._sums import fock, look_ahead, table
from .._sums.plan import ShotPlan, Sum
from .._sums.repeats import log_mu
from .._sums.row_signs import (
    CHECK_WIDTH,
    Kind,
    RepeatGroup,
    group_by_repeats,
    roots_at,
)
from .._sums.scaled import ScaledValues
from .._sums.sweep import Sweeps, by_sweep
from . import mixed
from .base import AddUp, Engine, HostEngine, LoadedMatrix
from .batch_data import FinishedShots, Randomness
from .host_batch import HostBatch, most_host_shots
from .look_ahead_sums import LookAheadSums
from .self_check import add_up_checked, fails_check

BLOCK = 2**16  # complex numbers in a working array: 1 MB, so that a few of them stay in cache
_STATE_BYTES = 2**23  # of the typical trials that progressive sampling takes together


class NumpyEngine(HostEngine):
    """Sums in NumPy, on one thread and only in double."""

    name = "numpy"

    @property
    def work_per_second(self) -> float:
        return 2e7

    def load(self, matrix: Complexes) -> LoadedMatrix:
        return NumpyMatrix(self, matrix)

    def add_up(self, wanted: Sum, on_progress: ProgressCallback) -> Complexes:
        count, r, k = wanted.rows.shape
        orders, terms = wanted.orders, wanted.terms
        # A term's number has a digit for each row, which selects that row's root of unity z. The
        # first `low` digits vary within a block of terms, whose v-vectors are computed once. Every
        # other block has the same v-vectors, shifted by the contribution of its high digits.
        low = 1
        while low < r and math.prod(orders[: low + 1]) <= max(BLOCK // k, 1024):
            low += 1
        length = math.prod(orders[:low])
        z_low = roots_at(np.arange(length), orders[:low])
        low_weights = z_low.prod(axis=0)
        blocks = range(terms.start // length, -(-terms.stop // length))

        sums = np.zeros((count, wanted.width), np.complex128)
        step = max(1, BLOCK // (k * length))
        for first in range(0, count, step):
            last = min(first + step, count)
            rows = wanted.rows[first:last].transpose(2, 0, 1)  # (k, matrices, r)
            v_low = (rows[:, :, :low].reshape(-1, low) @ z_low).reshape(k, -1, length)
            step_progress = progress_between(on_progress, first / count, last / count)
            for block, z_high in zip(blocks, _roots_of_each(blocks, orders[low:]), strict=True):
                inside = slice(max(0, terms.start - block * length), terms.stop - block * length)
                v = v_low[:, :, inside] + rows[:, :, low:] @ z_high
                if wanted.kind.is_moments:
                    products = np.zeros((last - first, length), np.complex128)
                    products[:, inside] = v.prod(axis=0)
                    sums[first:last] += look_ahead.moments_of_block(products, block, r - 1, r - k)
                else:
                    weights = low_weights[inside] * z_high.prod()
                    _add_terms(wanted, v, weights, (z_low[:, inside], z_high), sums[first:last])
                step_progress((block + 1 - blocks.start) / len(blocks))
        return sums

    def by_table(
        self, stack: Complexes, minors: bool, on_progress: ProgressCallback
    ) -> Complexes | None:
        count, _, columns = stack.shape
        method = functools.partial(table.by_table, minors=minors)
        return table.in_blocks(method, stack, (count, columns if minors else 1), BLOCK, on_progress)

    def gradients_by_table(
        self, stack: Complexes, on_progress: ProgressCallback
    ) -> Complexes | None:
        return table.in_blocks(table.gradients_by_table, stack, stack.shape, BLOCK, on_progress)

    def sweep(self, sweeps: Sweeps, on_progress: ProgressCallback) -> ScaledValues:
        return by_sweep(sweeps, on_progress)

    def measure(
        self,
        register: Register,
        cost: Cost,
        columns: Ints,
        draws: Draws,
        on_progress: ProgressCallback,
    ) -> FinishedShots:
        shots = FinishedShots(np.empty(columns.shape, np.int32), np.empty(len(columns)))
        size = max(1, int(_STATE_BYTES / (cost.typical_bytes + 8 * register.uniforms)))
        done = 0
        while done < len(columns):
            block = slice(done, min(len(columns), done + size))
            ends = block.start / len(columns), block.stop / len(columns)
            uniforms = draws[block].uniforms(Purpose.PROGRESSIVE, register.uniforms)
            try:
                shots.modes[block], shots.probabilities[block] = states.measure(
                    register,
                    columns[block],
                    uniforms,
                    memory_for_states(),
                    progress_between(on_progress, *ends),
                )
                done = block.stop
            except MemoryError:
                if len(uniforms) == 1:
                    raise
                size = len(uniforms) // 2
        return shots

    def interfere(
        self, stack: Complexes, creation: fock.Creation, on_progress: ProgressCallback
    ) -> Floats:
        return fock.interfere(stack, creation, BLOCK, on_progress)

    def add_distinguishable(self, distributions: Floats, photons: int, chances: Floats) -> Floats:
        raised = fock.raised_indices(chances.shape[1], photons)
        product = fock.multiply(fock.stack_last(distributions), fock.stack_last(chances), raised)
        return np.atleast_2d(product.T)

    def interfere_backwards(
        self,
        stack: Complexes,
        creation: fock.Creation,
        cotangents: Floats,
        probabilities: Floats | None,
        on_progress: ProgressCallback,
    ) -> Complexes:
        return fock.interfere_backwards(
            stack, creation, cotangents, probabilities, BLOCK, on_progress
        )

    def cotangent_of_distributions(
        self, cotangents: Floats, photons: int, chances: Floats
    ) -> Floats:
        raised = fock.raised_indices(chances.shape[1], photons)
        arrays = fock.stack_last(cotangents), fock.stack_last(chances)
        return np.atleast_2d(fock.cotangent_of_polynomials(*arrays, raised).T)

    def cotangent_of_chances(
        self, cotangents: Floats, photons: int, distributions: Floats, modes: int
    ) -> Floats:
        raised = fock.raised_indices(modes, photons)
        arrays = fock.stack_last(cotangents), fock.stack_last(distributions)
        return np.atleast_2d(fock.cotangent_of_forms(*arrays, raised).T)


def _roots_of_each(terms: range, orders: tuple[int, ...]) -> Iterator[Complexes]:
    """Yields the z_i of each term in turn, as (rows, 1). It computes many at a time."""
    for first in range(terms.start, terms.stop, 1024):
        yield from roots_at(np.arange(first, min(first + 1024, terms.stop)), orders).T[:, :, None]


def _add_terms(
    wanted: Sum, v: Complexes, weights: Complexes, z: tuple[Complexes, Complexes], sums: Complexes
) -> None:
    """Adds some terms of the minors, the gradient or the permanent, and of the check, to `sums`.

    Args:
        wanted: the sum that the terms belong to.
        v: (k, matrices, terms), their v-vectors.
        weights: (terms,), their products of the z_i.
        z: the z_i of the first rows, (rows, terms), and those of the others, (rows, 1).
        sums: (matrices, wanted.width).
    """
    c = wanted.check_columns
    if wanted.kind.is_minors or wanted.kind is Kind.GRADIENTS:
        # By the paper's Lemma 2, a minor's term is a forward product times a backward product.
        products = _products_before(v)
        check_terms = products[c].copy()
        products *= _products_before(v[::-1])[::-1]
    else:
        check_terms = v[:c].prod(axis=0)
        products = v[c:].prod(axis=0, keepdims=True)
        products *= check_terms
    if wanted.kind is Kind.GRADIENTS:
        # v_j depends on entry (i, j) with the slope z_i.
        factors = np.vstack([part * weights for part in z])
        sums[:, :-CHECK_WIDTH] += (factors @ products.transpose(1, 2, 0)).reshape(len(sums), -1)
    else:
        sums[:, : len(products)] += np.einsum("lst,t->sl", products, weights)
    if len(wanted.orders) > 1:
        sums[:, -CHECK_WIDTH] += check_terms @ weights
        parts = check_terms.view(np.float64)
        sums.real[:, -1] += np.einsum("st,st->s", parts, parts)  # an overflow gives no warning


def _products_before(v: Complexes) -> Complexes:
    """Returns v[0] v[1] ... v[l - 1] for each l."""
    products = np.empty(v.shape, v.dtype)
    products[0] = 1
    if v[0].size < 200:  # cumprod is four times slower per entry, but is a single call
        np.cumprod(v[:-1], axis=0, out=products[1:])
    else:
        for l in range(1, len(v)):
            np.multiply(products[l - 1], v[l - 1], out=products[l])
    return products


class NumpyMatrix(LoadedMatrix):
    """Runs the stages in NumPy, and gives their sums to `engine`, which may be any engine."""

    def __init__(self, engine: Engine, matrix: Complexes) -> None:
        self.engine = engine
        self.by_column = np.ascontiguousarray(matrix.T)

    def most_shots(self, plan: ShotPlan, consecutive: bool = False) -> int:
        return most_host_shots(plan, self.engine.threads)

    def start(
        self, plan: ShotPlan, columns: Ints, randomness: Randomness, head_start: int = 0
    ) -> NumpyBatch:
        return NumpyBatch(self, plan, columns, randomness)

    def permanents(self, modes: Ints, columns: Ints, on_progress: ProgressCallback) -> Complexes:
        add_up = functools.partial(add_up_checked, self.engine.add_up)
        return self.sums(modes, columns, False, add_up, on_progress)[:, 0]

    def sums(
        self,
        modes: Ints,
        columns: Ints,
        minors: bool,
        add_up: AddUp,
        on_progress: ProgressCallback,
    ) -> Complexes:
        """Returns the permanents or minors of submatrices, divided by sqrt(mu) of their rows.

        Args:
            modes: (count, r), the rows of each submatrix, with any repeats.
            columns: (count, r) for permanents, or (count, r + 1) for minors.
            minors: whether the minors are wanted.
            add_up: adds up the terms and checks them, as `add_up_checked` does.
            on_progress: is called with the fraction that is done.

        Returns:
            (count, 1) for permanents, or (count, r + 1) for minors.
        """
        values = np.empty((len(modes), columns.shape[1] if minors else 1), np.complex128)
        for group, rows, group_progress in self.gather(modes, columns, on_progress):
            sums = add_up(group.whole_sum(rows, Kind.in_double(minors)), group_progress)
            values[group.members] = group.factor * sums
        return values

    def gather(
        self, modes: Ints, columns: Ints, on_progress: ProgressCallback
    ) -> Iterator[tuple[RepeatGroup, Complexes, ProgressCallback]]:
        """Groups the submatrices by the multiplicities of their rows, which fix their terms.

        Yields:
            Each group, with its distinct rows, (members, rows, columns), and its share of
                `on_progress`. Each row is scaled by the square root of its multiplicity.
        """
        groups = list(group_by_repeats(modes))
        callbacks = split_progress(on_progress, (len(group.members) for group in groups))
        for group, group_progress in zip(groups, callbacks, strict=True):
            rows = self.by_column[columns[group.members, None], group.labels[:, :, None]]
            yield group, rows * np.sqrt(group.repeats)[:, None], group_progress


class NumpyBatch(HostBatch):
    """A batch whose steps are written as in the paper, but for all shots at once."""

    def __init__(
        self, matrix: NumpyMatrix, plan: ShotPlan, columns: Ints, randomness: Randomness
    ) -> None:
        super().__init__(plan, columns, randomness, matrix.engine)
        self._matrix = matrix

    def permute(self) -> None:
        shuffle_columns(self._columns, self._uniforms)

    def double_minors(self, k: int, on_progress: ProgressCallback) -> Complexes:
        if k == 1:
            return np.ones((len(self._columns), 1), np.complex128)
        return self._matrix.sums(
            self.drawn(k - 1), self._columns[:, :k], True, self.add_up_checked, on_progress
        )

    def float32_minors(
        self, k: int, rounding: float, on_progress: ProgressCallback
    ) -> tuple[Complexes, Floats]:
        minors = np.empty((len(self._modes), k), np.complex128)
        errors = np.empty(minors.shape)
        groups = self._matrix.gather(self.drawn(k - 1), self._columns[:, :k], on_progress)
        for group, rows, group_progress in groups:
            unit_rows, scales = mixed.unit_columns(rows)
            wanted = group.whole_sum(unit_rows, Kind.FLOAT_MINORS)
            sums = self.add_up(wanted, group_progress)
            with np.errstate(all="ignore"):  # an overflow triggers a retry in double
                minors[group.members] = sums[:, :k] * scales * group.factor
                sizes = mixed.squared_sizes(sums[:, :-CHECK_WIDTH], group.terms)
                sizes[fails_check(wanted, sums, rounding)] = np.inf  # and so does a failed check
                errors[group.members] = sizes * (rounding * scales * group.factor) ** 2
        return minors, errors

    def look_ahead_sum(self, modes: Ints, last: int, float32: bool) -> tuple[Sum, Floats]:
        """Returns the balanced sum that `sum_look_ahead` adds up, and its scales."""
        return look_ahead.balanced_sum(self._entries(modes, last), float32)

    def sum_look_ahead(
        self, modes: Ints, last: int, float32: bool, on_progress: ProgressCallback
    ) -> LookAheadSums:
        wanted, scales = self.look_ahead_sum(modes, last, float32)
        return LookAheadSums(modes, self.add_up(wanted, on_progress), scales, float32)

    @np.errstate(all="ignore")  # an overflow of float32 triggers a retry in double
    def look_ahead_minors(
        self, k: int, sums: LookAheadSums, noise: Floats, rounding: float
    ) -> tuple[Complexes, Floats]:
        modes = self.drawn(k - 1)
        new_rows = self._entries(modes[:, sums.modes.shape[1] :], k)
        minors, errors = look_ahead.minors_from_table(
            sums.table, sums.scales, new_rows, noise, rounding
        )
        mu = np.exp(log_mu(np.sort(modes, axis=1)))[:, None]
        return minors / np.sqrt(mu), errors / mu

    def _entries(self, modes: Ints, k: int) -> Complexes:
        """Returns each shot's matrix of these rows and its first k columns."""
        return self._matrix.by_column[self._columns[:, None, :k], modes[:, :, None]]

    def flag_uncertain_draws(self, k: int, minors: Complexes, errors: Floats) -> Mask:
        last = k == self._plan.photons
        uncertain = np.empty(len(minors), bool)
        for shot, columns in enumerate(self._columns[:, :k]):
            entries = self._matrix.by_column[columns]
            uniforms = self._uniforms[shot, k - 1, 1:]
            uncertain[shot] = mixed.is_uncertain(
                entries, minors[shot], errors[shot], uniforms, last
            )
        return uncertain

    def draw_modes(self, k: int, minors: Complexes) -> None:
        step = max(1, BLOCK // (k * self._plan.outline.modes))
        for first in range(0, len(minors), step):
            shots = slice(first, first + step)
            entries = self._matrix.by_column[self._columns[shots, :k]]
            amplitudes = (minors[shots, None] @ entries)[:, 0]  # by the Laplace expansion
            weights = amplitudes.real**2 + amplitudes.imag**2
            modes = draw_in_levels(weights, self._uniforms[shots, k - 1, 1:])
            self._modes[shots, k - 1] = modes
            # The minors are already divided by sqrt(mu) of the earlier modes. The new photon
            # multiplies mu by the new occupation of its mode.
            occupations = np.count_nonzero(self._modes[shots, :k] == modes[:, None], axis=1)
            self._probabilities[shots] = weights[np.arange(len(modes)), modes] / occupations

    def result(self) -> FinishedShots:
        return FinishedShots(np.sort(self._modes, axis=1), self._probabilities)


def shuffle_columns(columns: Ints, uniforms: Floats) -> None:
    """Shuffles `columns`, (shots, n), in place, as `Batch.permute` specifies."""
    shots = np.arange(len(columns))
    for i in range(1, columns.shape[1]):
        j = (uniforms[:, i, 0] * (i + 1)).astype(np.intp)
        columns[:, i], columns[shots, j] = columns[shots, j], columns[:, i].copy()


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
        below = running[:, :-1] <= (u * running[:, -1])[:, None]
        chosen = chosen * RADIX + np.count_nonzero(below, axis=1)
    return chosen
