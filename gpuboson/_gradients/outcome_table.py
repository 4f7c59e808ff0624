"""The rule of `outcome_table`, and the gradient of anything that is read from a full distribution.

The pullback stores nothing of the forward pass. It repeats that pass a block at a time, and then
takes its steps backwards.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import MANY_ENTRIES, flag
from .._base.memory import check_fits
from .._base.progress import Bar, no_progress
from .._base.types import Complexes, Floats, ProgressCallback
from .._engines.selector import EngineSelector
from .._exact.fock_basis import MatrixBlock
from .._exact.fock_distribution import FockMethod, fock_work, gradient_bytes
from .._exact.outcome_table import TOO_LARGE, OutcomeTable, Tabulator, check_table_arguments
from .._model.apparatus import Detectors, Noise, PostSelect
from .._model.experiment import Experiment, InputState
from .._model.features import check_supported, feature_set
from .._model.settings import Settings
from .loss_modes import InvertibleLossExperiment

TABLE_GRADIENT_FEATURES = feature_set(
    "lossy brightness transmittance g2 indistinguishability visibilities overlaps",
    "efficiency dark_count threshold pixels collision_free min_photons heralds detected",
)
_FROM_SHOTS = "estimate the gradient from shots with `expectation`"


def outcome_table_vjp(
    matrix: ArrayLike,
    input_state: InputState = None,
    *,
    lossy: bool = False,
    noise: Noise | None = None,
    detectors: Detectors | None = None,
    postselect: PostSelect | None = None,
    backend: str = "auto",
    threads: int | None = None,
    progress: bool = False,
) -> tuple[OutcomeTable, Callable[..., Complexes]]:
    """Returns the result of `outcome_table`, and ``pullback(g, acceptance=None)``."""
    settings = Settings.of(lossy, noise, detectors, postselect)
    experiment, selector = check_table_arguments(matrix, input_state, settings, backend, threads)
    with Bar("summing", 1, enabled=flag("progress", progress)) as bar:
        tabulator = DifferentiableTabulator(experiment, selector, TOO_LARGE)
        table, pull_back = tabulator.table_vjp(bar.update)

    def pullback(g: Floats, acceptance: Any = None) -> Complexes:
        with Bar("summing", 1, enabled=progress) as bar:
            return pull_back(g, acceptance, bar.update)

    return table, pullback


class DifferentiableTabulator(Tabulator):
    """A `Tabulator` that also takes cotangents of its tables back to the matrix.

    It refuses a job whose gradient is out of reach as soon as it is made. Its gradients are
    dL/dRe A + i dL/dIm A, with the shape of `experiment.matrix`.
    """

    def __init__(self, experiment: Experiment, selector: EngineSelector, remedy: str) -> None:
        what = "the gradient of a full distribution"
        check_supported(experiment.settings.features, TABLE_GRADIENT_FEATURES, what, _FROM_SHOTS)
        super().__init__(experiment, selector, remedy)
        first = InvertibleLossExperiment.of(experiment[:1] if experiment.is_stack else experiment)
        if self.fock is None or not experiment.has_uniform_loss:
            fock_work(first, _FROM_SHOTS)
        if (needed := gradient_bytes(first)) > MANY_ENTRIES:
            check_fits(needed, what, _FROM_SHOTS)
        self._backwards = FockMethod(first, self.detection, selector)

    def table_vjp(
        self, on_progress: ProgressCallback = no_progress
    ) -> tuple[OutcomeTable, Callable[..., Complexes]]:
        """Returns the `table`, and ``pullback(g, acceptance=None, on_progress=no_progress)``.

        Its first two arguments are the cotangents of the probabilities and of the acceptance.
        """
        table = self.table(on_progress)
        if self.detection is None:
            return table, lambda g, acceptance=None, on_progress=no_progress: self.pull_back(
                g, on_progress
            )
        check_fits(table.probabilities.nbytes, "a copy of the probabilities", _FROM_SHOTS)
        probabilities, kept = table.probabilities.copy(), np.array(table.acceptance)[..., None]

        def pullback(
            g: Floats, acceptance: Any = None, on_progress: ProgressCallback = no_progress
        ) -> Complexes:
            shift = -np.einsum("...n,...n->...", g, probabilities)[..., None]
            if acceptance is not None:
                shift = shift + np.asarray(acceptance)[..., None] * kept
            # Half of the division comes before the sums and half after, so that none overflows.
            roots = np.sqrt(kept)
            gradients = self.pull_back((g + shift) / roots, on_progress)
            gradients /= roots[..., None]
            return gradients

        return table, pullback

    def pull_back(
        self, cotangents: Floats, on_progress: ProgressCallback = no_progress
    ) -> Complexes:
        """Returns the gradient, given the cotangents (..., N) of the `unnormalised` results."""
        experiment, columns = self._experiment, self._experiment.occupied_columns
        gradients = np.zeros(experiment.matrix.shape, np.complex128)
        if not experiment.is_stack:
            gradients[:, columns] = self._by_columns(experiment, cotangents[None], on_progress)
        elif experiment.settings.plain:  # the engine needs no blocks
            gradients[:, :, columns] = self._by_columns(experiment, cotangents, on_progress)
        else:
            for part, in_block in self._parts(self._backwards, on_progress):
                found = self._by_columns(experiment[part], cotangents[part], in_block)
                gradients[part, :, columns] = found
        return gradients

    def _by_columns(
        self, experiment: Experiment, cotangents: Floats, on_progress: ProgressCallback
    ) -> Complexes:
        """Returns the gradient by the `occupied` columns of one matrix or of a block."""
        invertible = InvertibleLossExperiment.of(experiment)
        gradients = self._backwards.gradients(MatrixBlock(invertible), cotangents, on_progress)
        return invertible.gradient_by_columns(gradients.reshape(invertible.isometry.shape))
