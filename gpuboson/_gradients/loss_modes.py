"""Turns a gradient by an experiment's isometry into the gradient by the caller's matrix.

The isometry has the output rows K, and loss modes S. Any result depends on S only through
S^H S = I - K^H K. So to a change dK belongs dS = -S^-H K^H dK, and the whole gradient by K is
G_K - K S^-1 G_S, where G_K and G_S are those by the two parts alone.

The usual S is singular or absent, since some light passes without loss. So each loss mode gets at
least a tiny amplitude here. With orthogonal rows, S^-1 only divides each row of G_S by that row's
norm. Every term of the row has this norm as a factor, so the division costs no digits.

Tiny loss modes do not affect each other. So if the experiment has no others, several passes can
each take a few of them, and need far fewer Fock states than one pass with all.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from .._base.types import Complexes, Floats
from .._model.experiment import Experiment

_LEAST_LOSS = 2.0**-100  # the probability that replaces a loss of 0
_ROUNDING = 1e-12  # a smaller loss counts as 0, as it does in `split_loss`


@dataclasses.dataclass(frozen=True, kw_only=True)
class InvertibleLossExperiment(Experiment):
    """The same experiment, whose `isometry` has an invertible S unless the loss is uniform.

    Attributes:
        split: the original's `_loss_and_isometry`, with those loss modes in place of its own.
        is_first: False for each of the `passes` after the first, which gives G_K.
    """

    split: tuple[Floats, Complexes]
    is_first: bool = True

    @classmethod
    def of(cls, experiment: Experiment) -> InvertibleLossExperiment:
        survival, isometry = experiment._loss_and_isometry
        if not experiment.has_uniform_loss:
            kept = isometry[..., : experiment.modes, :]
            if experiment.settings.superposition:
                # A column of zeros matters to first order if its terms interfere with others. So it
                # must not count as lost at the input, where the `survival` is held fixed.
                common = survival.max(axis=-1, keepdims=True, initial=0)
                kept = kept * np.sqrt(survival / np.where(common > 0, common, 1))[..., None, :]
                survival = np.broadcast_to(common, survival.shape)
            squares, vectors = np.linalg.eigh(kept.conj().swapaxes(-2, -1) @ kept)
            lost = np.where(squares < 1 - _ROUNDING, 1 - squares, _LEAST_LOSS)
            loss = np.sqrt(lost)[..., None] * vectors.conj().swapaxes(-2, -1)
            isometry = np.concatenate([kept, loss], axis=-2)
        fields = experiment.matrix, experiment.input_state, experiment.settings, experiment.occupied
        return cls(*fields, experiment.first_index, split=(survival, isometry))

    def passes(self, cost: Callable[[Experiment], float]) -> list[InvertibleLossExperiment]:
        """Shares tiny loss modes among experiments whose gradients add up, at the least `cost`."""
        m, (survival, isometry) = self.modes, self.split
        kept, loss = isometry[..., :m, :], isometry[..., m:, :]
        count = loss.shape[-2]

        def one(first: int, rows: int) -> InvertibleLossExperiment:
            part = np.concatenate([kept, loss[..., first : first + rows, :]], axis=-2)
            return dataclasses.replace(self, split=(survival, part), is_first=first == 0)

        if (np.abs(loss) ** 2 > 2 * _LEAST_LOSS).any() or cost(self) <= 2 * cost(one(0, 1)):
            return [self]
        rows = min(range(1, count + 1), key=lambda rows: -(-count // rows) * cost(one(0, rows)))
        return [one(first, rows) for first in range(0, count, rows)]

    @functools.cached_property
    def _loss_and_isometry(self) -> tuple[Floats, Complexes]:
        return self.split

    def gradient_by_columns(self, gradients: Complexes) -> Complexes:
        """Returns its share of the gradient by `occupied`, given the gradient by its `isometry`.

        How the loss is split between that and the `survival` changes no result, so the `survival`
        may be held fixed. The loss must not be uniform.
        """
        m, (survival, isometry) = self.modes, self._loss_and_isometry
        kept, loss = isometry[..., :m, :], isometry[..., m:, :]
        inverse = (loss / (np.abs(loss) ** 2).sum(axis=-1, keepdims=True)).conj().swapaxes(-2, -1)
        by_kept = self.is_first * gradients[..., :m, :] - kept @ (inverse @ gradients[..., m:, :])
        roots = np.sqrt(self.settings.detectors.efficiency).reshape(-1, 1)
        # A column of zeros has no survival. The results depend on it only to second order.
        transmitted = np.sqrt(np.where(survival > 0, survival, np.inf))
        by_columns: Complexes = roots * by_kept / transmitted[..., None, :]
        return by_columns
