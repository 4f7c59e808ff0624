"""The gradient of identical photons' probabilities, as sums over which of them survive.

Let T have the amplitudes from the sources to the detectors, and L = I - T^H T. Of the t photons in
each column, a *selection* s survives, and u = t - s are lost. If k photons arrive, then

    q = sum over s and s' of conj(b_s) W_uu' b_s',

where b_s is sqrt(C(t, s)) times the amplitude from s to the outcome, and W_uu' is the transition
amplitude of the matrix L from u' to u. So the permanents have only k or n - k rows, which is cheap
if k is near n or near 0. A diagonal L leaves only the terms with s = s'.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from .._base.memory import memory_bytes
from .._base.progress import no_progress
from .._base.types import Complexes, Floats, Indices, Ints
from .._engines.selector import EngineSelector
from .._engines.transition_gradients import transition_gradients
from .._exact.identical import entry_probabilities, without_negligible_entries
from .._exact.transitions import Transitions, chosen_permanents
from .._model.experiment import Experiment
from .._model.occupations import distinct_places, modes_of
from .._model.stack import blocks_of
from .._sums import outcome_plan, subsets
from .amplitude import add_to_entries
from .generating import loss_factors

_ROUNDING = 1e-14  # a smaller entry of L, off its diagonal, counts as 0
_ENTRY_WORK = 100  # the measured work of the host for one entry of an array of terms
_BYTES_PER_ENTRY = 64


def amplitude_factors(stack: Experiment) -> Floats:
    """Returns the `loss_factors`, with a source that emits nothing counted as loss."""
    return loss_factors(stack) * math.sqrt(stack.settings.noise.brightness)


class SurvivorSums:
    """The sums for the outcomes of k photons. All loss is included, and no other imperfection.

    Args:
        stack: the matrices, with a fixed input.
        k: the number of photons that arrive.
    """

    def __init__(self, stack: Experiment, k: int) -> None:
        self._stack, self._k, self._missing = stack, k, stack.photons - k
        self._factors = amplitude_factors(stack)
        # Only then is L the same along all the directions that the gradient serves.
        self._has_fixed_loss = stack.has_uniform_loss or not self._missing
        t = stack.occupations.astype(np.intp)
        fates = np.ones((2, len(t)))  # whether a photon may survive, and whether it may be lost
        if stack.has_uniform_loss:
            enters = entry_probabilities(stack)
            fates[:] = enters > 0, enters < 1
        self._log_binomials = subsets.Weights(t, *fates).logs
        self._count = subsets.count_selections(self._log_binomials, k)

    def _loss(self, amplitudes: Complexes) -> Complexes:
        """Returns L for each of these T."""
        identity = np.eye(amplitudes.shape[2], dtype=np.complex128)
        if self._stack.has_uniform_loss:
            return np.tile(
                identity * (1 - entry_probabilities(self._stack)), (len(amplitudes), 1, 1)
            )
        return identity - amplitudes.conj().swapaxes(1, 2) @ amplitudes

    @functools.cached_property
    def _is_diagonal(self) -> bool:
        if self._has_fixed_loss:
            return True
        off_diagonal = np.triu(self._loss(self._stack.occupied * self._factors), 1)
        return bool(np.abs(off_diagonal).max(initial=0) < _ROUNDING)

    @property
    def _entries(self) -> tuple[float, float]:
        """The size of the largest arrays, for each matrix and for each outcome."""
        n, c = self._stack.photons, len(self._stack.occupations)
        if not self._is_diagonal:
            return self._count * (self._count + n), self._count * (1 + self._k)
        loss_entries = 0 if self._has_fixed_loss else min(self._missing, c) * c
        return self._count * (n + loss_entries / 4), self._count * (1 + self._k + loss_entries / 4)

    def work(self, modes: Ints) -> tuple[float, float]:
        """Returns the work for each matrix, and the mean for each of these outcomes, (count, k)."""
        of_matrix, of_outcome = self._entries
        if _BYTES_PER_ENTRY * (of_matrix + of_outcome) > memory_bytes():
            return math.inf, math.inf
        work = outcome_plan.subset_work(self._log_binomials, modes)[0] + _ENTRY_WORK * of_outcome
        if self._is_diagonal:
            return _ENTRY_WORK * of_matrix, work
        # The lost photons are spread over the columns as evenly as the input allows.
        lost = self._stack.photon_columns[np.argsort(_ranks(self._stack.photon_columns))]
        each = outcome_plan.dense_lossy_permanent_work(np.sort(lost[: self._missing]))
        return self._count**2 * each, work + self._count**2

    @functools.cached_property
    def _selections(self) -> tuple[Ints, Ints, Floats]:
        """The columns of the surviving photons and of the lost ones, and each sqrt(C(t, s))."""
        parts = subsets.enumerate_selections(self._log_binomials, self._k, 2**16)
        kept, logs = map(np.concatenate, zip(*parts, strict=True))
        return modes_of(kept), modes_of(self._stack.occupations - kept), np.exp(logs / 2)

    def gradient(
        self, owners: Indices, modes: Ints, g: Floats, selector: EngineSelector
    ) -> Complexes:
        """Returns (B, m, c): the gradient by the occupied columns.

        Args:
            owners: (count,), the matrix of each outcome.
            modes: (count, k), its sorted modes.
            g: (count,), the cotangent of its probability.
            selector: picks the engine.
        """
        gradient = np.zeros(self._stack.occupied.shape, np.complex128)
        if not (self._count and len(g)):
            return gradient
        order = np.argsort(owners, kind="stable")
        owners, modes, g = owners[order], modes[order], g[order]
        of_matrix, of_outcome = map(math.ceil, self._entries)
        widest = int(np.bincount(owners).max())
        for block in blocks_of(len(gradient), of_matrix + widest * of_outcome + gradient[0].size):
            own = slice(*np.searchsorted(owners, [block.start, block.stop]))
            if own.stop > own.start:
                # A mesh's rounding residues would send each of the many sums to a slow method.
                amplitudes = without_negligible_entries(self._stack.occupied[block] * self._factors)
                chosen = owners[own] - block.start, modes[own], g[own]
                gradient[block] = self._of_block(amplitudes, *chosen, selector) * self._factors
        return gradient

    def _of_block(
        self, t: Complexes, owners: Indices, modes: Ints, g: Floats, selector: EngineSelector
    ) -> Complexes:
        """Does `gradient` for a few matrices T, and returns the gradient by those."""
        kept, lost, roots = self._selections
        (count, m, c), size = t.shape, len(roots)
        loss = self._loss(t)
        diagonals = loss.diagonal(0, 1, 2).real
        # These derivatives are holomorphic, and so are the conjugates of gradients.
        by_t, by_loss = np.zeros(t.shape, np.complex128), np.zeros(loss.shape, np.complex128)
        if self._is_diagonal:
            w = diagonals[:, lost].prod(axis=2)
        else:
            w = _amplitudes(loss, *_all_pairs(count, c, lost), selector).reshape(count, size, size)
            by_w = np.zeros(w.shape, np.complex128)

        ranks = _ranks(owners)
        for part in blocks_of(int(ranks.max()) + 1, count * math.ceil(self._entries[1])):
            (chosen,) = np.nonzero((ranks >= part.start) & (ranks < part.stop))
            places = owners[chosen], ranks[chosen] - part.start
            rows = (modes[chosen] + m * places[0][:, None]).astype(np.int32).repeat(size, axis=0)
            columns = np.tile(kept, (len(chosen), 1))
            b = np.zeros((count, part.stop - part.start, size), np.complex128)
            b[places] = _amplitudes(t, rows, columns, selector).reshape(-1, size) * roots
            left = np.zeros(b.shape, np.complex128)
            left[places] = g[chosen, None] * b[places].conj()
            by_b = left * w[:, None] if self._is_diagonal else left @ w
            _add_derivatives(by_t, t, rows, columns, (2 * roots * by_b[places]).ravel(), selector)
            if not self._is_diagonal:
                by_w += left.swapaxes(1, 2) @ b
            elif not self._has_fixed_loss:
                by_loss += self._by_diagonal_loss(diagonals, left, b)
        if not self._is_diagonal:
            _add_derivatives(by_loss, loss, *_all_pairs(count, c, lost), by_w.ravel(), selector)
        gradient: Complexes = by_t.conj() - t @ (by_loss.conj() + by_loss.swapaxes(1, 2))
        return gradient

    @functools.cached_property
    def _one_fewer_lost(self) -> tuple[Indices, tuple[Indices, Ints], Floats, Ints]:
        """Lists the ways to write a u as v plus one photon in a column j.

        Returns:
            For each way, the index of u; the index of v, with j; and sqrt(u_j). Last come the
            columns of the photons of each v.
        """
        lost = self._selections[1]
        selections, places = np.nonzero(np.diff(lost, axis=1, prepend=-1))
        columns, others = lost[selections, places], np.arange(self._missing - 1)
        fewer = lost[selections[:, None], others + (others >= places[:, None])]
        firsts, numbers = distinct_places(fewer)
        roots = np.sqrt(1.0 + (fewer == columns[:, None]).sum(axis=1))
        return selections, (numbers, columns), roots, fewer[firsts]

    def _by_diagonal_loss(self, diagonals: Floats, left: Complexes, right: Complexes) -> Complexes:
        """Returns the derivative of sum(left W right) by every entry of a diagonal L.

        Entry (i, j) changes only the W_uu' with u = v + e_i and u' = v + e_j. It changes them at
        the rate sqrt(u_i u'_j) prod L_ll^v_l.
        """
        selections, places, roots, fewer = self._one_fewer_lost
        count, c = diagonals.shape
        spread = np.zeros((2, *left.shape[:2], len(fewer), c), np.complex128)
        spread[(..., *places)] = np.array([left, right])[..., selections] * roots
        spread[0] *= diagonals[:, fewer].prod(axis=2)[:, None, :, None]
        first, second = spread.reshape(2, count, -1, c)
        derivatives: Complexes = first.swapaxes(1, 2) @ second
        return derivatives


def _ranks(labels: Ints | Indices) -> Indices:
    """Returns each entry's position among the equal ones of a sorted array."""
    return np.arange(len(labels)) - np.searchsorted(labels, labels)


def _all_pairs(count: int, c: int, lost: Ints) -> tuple[Ints, Ints]:
    """Returns the rows and columns of each W_uu' of `count` matrices L, as for `_amplitudes`."""
    rows = lost + np.arange(0, count * c, c, dtype=np.int32)[:, None, None]
    rows = rows.reshape(count * len(lost), -1).repeat(len(lost), axis=0)
    return rows, np.tile(lost, (count * len(lost), 1))


def _amplitudes(stack: Complexes, rows: Ints, columns: Ints, selector: EngineSelector) -> Complexes:
    """Returns transition amplitudes. Row i of matrix j of the `stack` has the number j m + i."""
    if not rows.shape[1]:
        return np.ones(len(rows), np.complex128)
    tall = stack.reshape(-1, stack.shape[2])
    permanents = chosen_permanents(tall, rows, columns, selector, no_progress)
    return Transitions.of(permanents, rows, columns).amplitudes()


def _add_derivatives(
    total: Complexes,
    stack: Complexes,
    rows: Ints,
    columns: Ints,
    weights: Complexes,
    selector: EngineSelector,
) -> None:
    """Adds to `total` the derivatives of a weighted sum of those `_amplitudes`."""
    if rows.shape[1]:
        tall, total = (each.reshape(-1, stack.shape[2]) for each in (stack, total))
        for part, _, derivatives in transition_gradients(
            selector, tall, rows, columns, no_progress
        ):
            add_to_entries(
                total, rows[part], columns[part], derivatives * weights[part, None, None]
            )
