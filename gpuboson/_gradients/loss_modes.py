"""Turns a gradient by an experiment's isometry into the gradient by the caller's matrix.

The isometry has the output rows K, and loss modes S. Any result depends on S only through
S^H S = I - K^H K. So to a change dK belongs dS = -S^-H K^H dK, and the whole gradient by K is
G_K - K S^-1 G_S, where G_K and G_S are those by the two parts alone.

The usual S is singular or absent, since some light passes without loss. So each loss mode gets at
least a tiny amplitude here. With orthogonal rows, S^-1 only divides each row of G_S by that row's
norm. Every term of the row has this norm as a factor, so the division costs no digits.
"""

from __future__ import annotations

import functools

import numpy as np

from .._base.types import Complexes, Floats
from .._model.experiment import Experiment

_LEAST_LOSS = 2.0**-100  # the probability that replaces a loss of 0
_ROUNDING = 1e-12  # a smaller loss counts as 0, as it does in `split_loss`


class InvertibleLossExperiment(Experiment):
    """The same experiment, whose `isometry` has an invertible S unless the loss is uniform."""

    @classmethod
    def of(cls, experiment: Experiment) -> InvertibleLossExperiment:
        return cls(
            experiment.matrix,
            experiment.input_state,
            experiment.settings,
            experiment.occupied,
            experiment.first_index,
        )

    @functools.cached_property
    def _loss_and_isometry(self) -> tuple[Floats, Complexes]:
        survival, isometry = super()._loss_and_isometry
        if self.has_uniform_loss:
            return survival, isometry
        kept = isometry[..., : self.modes, :]
        squares, vectors = np.linalg.eigh(kept.conj().swapaxes(-2, -1) @ kept)
        lost = np.where(squares < 1 - _ROUNDING, 1 - squares, _LEAST_LOSS)
        loss = np.sqrt(lost)[..., None] * vectors.conj().swapaxes(-2, -1)
        return survival, np.concatenate([kept, loss], axis=-2)

    def gradient_by_columns(self, gradients: Complexes) -> Complexes:
        """Returns the gradient by `occupied`, given that by the `isometry` at a fixed `survival`.

        How the loss is split between those two changes no result, so the split may be held fixed.
        """
        if self.has_uniform_loss:
            return gradients
        m, (survival, isometry) = self.modes, self._loss_and_isometry
        kept, loss = isometry[..., :m, :], isometry[..., m:, :]
        inverse = (loss / (np.abs(loss) ** 2).sum(axis=-1, keepdims=True)).conj().swapaxes(-2, -1)
        by_kept = gradients[..., :m, :] - kept @ (inverse @ gradients[..., m:, :])
        roots = np.sqrt(self.settings.detectors.efficiency).reshape(-1, 1)
        # A column of zeros has no survival. The results depend on it only to second order.
        transmitted = np.sqrt(np.where(survival > 0, survival, np.inf))
        by_columns: Complexes = roots * by_kept / transmitted[..., None, :]
        return by_columns
