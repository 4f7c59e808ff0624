"""The gradient of the probability that k of n identical photons arrive in given modes.

It has the methods of the value, which _exact/partial_outcomes.py describes: the sum over the
photons that survive, in survivors.py; the permanent of n + k rows, which can use the zeros of a
shallow circuit; and the paired sum, which serves many sources. The last two can cancel, so an
outcome that fails their check goes to the first.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from .._base.progress import no_progress
from .._base.types import Complexes, Floats, Indices, Ints, Mask
from .._engines.permanent_gradients import permanent_gradients
from .._engines.selector import EngineSelector
from .._exact.generating import MOST_WORK
from .._exact.identical import loss_model_of
from .._exact.partial_outcomes import LossModel, gather_with_gram_matrices, log_classical_outcomes
from .._model.experiment import Experiment
from .._model.stack import blocks_of
from .._sums import outcome_plan, subsets
from .._sums.repeats import log_mu
from .amplitude import add_to_entries
from .patterns import GRADIENT_ACCURACY, cancellation_error
from .survivors import SurvivorSums, amplitude_factors

# Takes the gradient so far and the arguments of `IdenticalGradient.gradient`. It adds the outcomes
# that keep their digits, and returns which ones do.
_Attempt = Callable[[Complexes, Indices, Ints, Floats], Mask]

# The permanent's matrix is Hermitian, and so are its derivatives. With this phase on the matrix,
# their rounding errors are not, so each pair of entries gives a sample of the error.
_PHASE, _MARGIN = np.exp(0.7j), 10


class IdenticalGradient:
    """Chooses the method for outcomes of k photons, and differentiates their probabilities.

    All loss is included, and no other imperfection.

    Args:
        stack: the matrices, with a fixed input.
        selector: picks the engine.
        k: the number of photons that arrive.
    """

    def __init__(self, stack: Experiment, selector: EngineSelector, k: int) -> None:
        self._stack, self._selector, self._k = stack, selector, k
        self._survivors = SurvivorSums(stack, k)
        self._columns = stack.photon_columns[None]

    @functools.cached_property
    def _model(self) -> LossModel:
        return loss_model_of(self._stack)

    @functools.cached_property
    def _weights(self) -> subsets.Weights:
        occupations = self._stack.occupations.astype(np.intp)
        return subsets.Weights(occupations, self._model.kept, self._model.lost)

    def work(self, modes: Ints) -> tuple[float, float]:
        """Returns the work for each matrix, and the mean for each of these outcomes, (count, k)."""
        return self._plan(modes, 1)[1]

    def _plan(self, modes: Ints, each: float) -> tuple[_Attempt | None, tuple[float, float]]:
        """Returns the method that can cancel, if one is cheapest for `each` outcomes a matrix."""
        works = self._survivors.work(modes)
        attempt, least = None, works[0] / each + works[1]
        if self._k < self._stack.photons:
            can_pair = self._k and self._stack.has_uniform_loss
            if can_pair and (work := self._paired_work(modes)) < least:
                attempt, least = self._add_paired_sums, work
            if (work := self._permanent_work(modes, least)) < least:
                attempt, least = self._add_permanents, work
        return attempt, works if attempt is None else (0, least)

    def _paired_work(self, modes: Ints) -> float:
        return outcome_plan.subset_work(self._weights.logs, modes)[1]

    @functools.cached_property
    def _outline(self) -> tuple[Floats, Floats]:
        """The largest moduli of T and of L in the stack. They have only the zeros that all have."""
        model = self._model
        grams = model.gram.reshape(-1, *model.gram.shape[-2:])
        return np.abs(model.matrix).max(axis=0), np.abs(grams).max(axis=0)

    def _permanent_work(self, modes: Ints, rival_work: float) -> float:
        """Returns the work of the outcome that has the fewest repeats."""
        hardest = modes[np.count_nonzero(np.diff(modes), axis=1).argmax()]
        rows, places = np.unique(hardest, return_inverse=True)
        t, gram = self._outline[0][rows], self._outline[1]
        distinct = np.block([[gram, t.T], [t, np.zeros((len(t), len(t)))]]) * _PHASE
        chosen = np.hstack([self._columns[0], places + len(gram)]).astype(np.int32)
        methods = self._selector.methods
        by_zeros = outcome_plan.lossy_permanent_work(distinct, chosen, rival_work, methods)
        # With zeros, each row's derivatives take a sum of their own.
        return min(outcome_plan.dense_lossy_permanent_work(chosen), len(chosen) * by_zeros)

    def gradient(self, owners: Indices, modes: Ints, g: Floats) -> Complexes:
        """Returns (B, m, c): the gradient by the occupied columns.

        Args:
            owners: (count,), the matrix of each outcome. There must be one at least.
            modes: (count, k), its sorted modes.
            g: (count,), the cotangent of its probability.

        Raises:
            InputError: a sum cancels too far, and the sum over the survivors is too long.
        """
        gradient = np.zeros(self._stack.occupied.shape, np.complex128)
        attempt, _ = self._plan(modes, len(g) / len(np.unique(owners)))
        if attempt is not None:
            undone = ~attempt(gradient, owners, modes, g)
            if not undone.any():
                return gradient
            owners, modes, g = owners[undone], modes[undone], g[undone]
            of_matrix, of_outcome = self._survivors.work(modes)
            if len(np.unique(owners)) * of_matrix + len(g) * of_outcome > MOST_WORK:
                raise cancellation_error(self._stack.photons)
        return gradient + self._survivors.gradient(owners, modes, g, self._selector)

    def _is_negligible(self, log_error: float, owner: int, modes: Ints) -> bool:
        """Whether an outcome's error is small relative to its classical probability."""
        model = loss_model_of(self._stack[owner])
        (log_classical,) = log_classical_outcomes(model, modes[None], self._columns, self._selector)
        return bool(log_error <= log_classical + math.log(GRADIENT_ACCURACY))

    def _add_paired_sums(
        self, gradient: Complexes, owners: Indices, modes: Ints, g: Floats
    ) -> Mask:
        _, m, c = gradient.shape
        rows, is_done = (modes + m * owners[:, None]).astype(np.int32), np.ones(len(g), bool)
        for i, labels, found, (total, error, log_unit) in subsets.paired_sum_gradients(
            self._stack.occupied.reshape(-1, c), self._weights, rows
        ):
            if not error < GRADIENT_ACCURACY * total:
                # Terms that are all 0 have an infinite error, unless no photons can get there.
                log_error = math.log(error) + log_unit if found.any() else -math.inf
                is_done[i] = self._is_negligible(log_error, owners[i], modes[i])
            if is_done[i]:
                gradient.reshape(-1, c)[labels] += g[i] * math.exp(log_unit) * found
        return is_done

    def _add_permanents(self, gradient: Complexes, owners: Indices, modes: Ints, g: Floats) -> Mask:
        stack, n = self._stack, self._stack.photons
        (count, m, c), size = gradient.shape, n + self._k
        by_loss, is_done = np.zeros((count, c, c), np.complex128), np.ones(len(g), bool)
        for part in blocks_of(len(g), size**2):
            own, columns = owners[part, None], self._columns.repeat(len(g[part]), axis=0)
            matrices = gather_with_gram_matrices(self._model, own[:, 0], modes[part], columns)
            with np.errstate(all="ignore"):  # an overflow fails the check
                values, found = permanent_gradients(self._selector, matrices * _PHASE, no_progress)
                roots = np.exp(-(log_mu(modes[part]) + log_mu(self._columns)) / 2)
                found *= roots[:, None, None]  # its square might underflow
                found *= (roots / _PHASE ** (size - 1))[:, None, None]
                errors = np.abs(found - found.conj().swapaxes(1, 2))[:, :, :n]
                # The derivatives by L are judged apart from those by T, and only if they are used.
                worst = np.zeros(len(found))
                for rows in [slice(n, size)] + [slice(n)] * (not stack.has_uniform_loss):
                    error = _MARGIN * errors[:, rows].max(axis=(1, 2), initial=0)
                    largest = np.abs(found[:, rows, :n]).max(axis=(1, 2), initial=0)
                    allowed = GRADIENT_ACCURACY * np.maximum(
                        largest, np.abs(values) * roots * roots
                    )
                    worst = np.maximum(worst, np.where(error < allowed, 0, error))
            for i in np.flatnonzero(worst != 0).tolist():
                place = part.start + i
                is_done[place] = self._is_negligible(math.log(worst[i]), own[i, 0], modes[place])
            found[~is_done[part]] = 0
            found = 2 * g[part, None, None] * found[:, :, :n].conj()
            add_to_entries(gradient.reshape(-1, c), modes[part] + m * own, columns, found[:, n:])
            if not stack.has_uniform_loss:
                add_to_entries(by_loss.reshape(-1, c), columns + c * own, columns, found[:, :n])
        factors = amplitude_factors(stack)
        gradient -= stack.occupied * factors @ by_loss
        gradient *= factors
        return is_done
