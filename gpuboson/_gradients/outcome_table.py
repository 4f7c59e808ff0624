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
from .._base.progress import Bar, no_progress, split_progress
from .._base.types import Complexes, Floats, ProgressCallback
from .._engines.selector import EngineSelector
from .._exact.few_detectors import BinMethod
from .._exact.fock_basis import MatrixBlock
from .._exact.fock_distribution import FockMethod, gradient_bytes
from .._exact.outcome_table import TOO_LARGE, OutcomeTable, Tabulator, check_table_arguments
from .._model.apparatus import Detectors, Noise, PostSelect
from .._model.experiment import Experiment, InputState
from .._model.features import check_supported, feature_set
from .._model.settings import Settings
from .few_detectors import bin_gradient_bytes, gradient_by_bins
from .generating import FROM_SHOTS
from .loss_modes import InvertibleLossExperiment

TABLE_GRADIENT_FEATURES = feature_set(
    "lossy brightness transmittance g2 indistinguishability visibilities overlaps",
    "efficiency dark_count threshold pixels collision_free min_photons heralds detected",
    "superposition",
)
_PASS_OVERHEAD = 2 * 10**6  # what a backward pass spends in Python, in the unit of `_pass_cost`
_WHAT = "the gradient of a full distribution"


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

    It refuses a job whose gradient is out of reach no later than it gives the table. Its
    gradients are dL/dRe A + i dL/dIm A, with the shape of `experiment.matrix`.
    """

    def __init__(self, experiment: Experiment, selector: EngineSelector, remedy: str) -> None:
        check_supported(experiment.settings.features, TABLE_GRADIENT_FEATURES, _WHAT, FROM_SHOTS)
        super().__init__(experiment, selector, remedy)
        # For each matrix that has gone to few_detectors.py, the method that served, if any did.
        self._bin_methods: dict[int, BinMethod | None] = {}

    def _check_fock_size(self) -> None:
        super()._check_fock_size()
        experiment = self._experiment
        if not experiment.has_uniform_loss:  # the value may have had fewer loss modes
            first = InvertibleLossExperiment.of(experiment.as_stack()[:1])
            experiment = first.passes(_pass_cost)[0]
        if (needed := gradient_bytes(experiment)) > MANY_ENTRIES:
            check_fits(needed, _WHAT, FROM_SHOTS)

    def _by_bins(self, block: MatrixBlock) -> tuple[Floats, BinMethod] | None:
        if found := super()._by_bins(block):
            check_fits(bin_gradient_bytes(found[1]), _WHAT, FROM_SHOTS)
        self._bin_methods[block.first or 0] = found[1] if found else None
        return found

    def table_vjp(
        self, on_progress: ProgressCallback = no_progress
    ) -> tuple[OutcomeTable, Callable[..., Complexes]]:
        """Returns the `table`, and ``pullback(g, acceptance=None, on_progress=no_progress)``.

        Its first two arguments are the cotangents of the probabilities and of the acceptance.
        """
        table = self.table(on_progress)
        if self.detection is not None:  # the caller may change the table's arrays
            check_fits(2 * table.probabilities.nbytes, _WHAT, FROM_SHOTS)
            probabilities, kept = table.probabilities.copy(), np.array(table.acceptance)[..., None]

        def pullback(
            g: Floats, acceptance: Any = None, on_progress: ProgressCallback = no_progress
        ) -> Complexes:
            if self.detection is None:
                return self.pull_back(g, on_progress)
            cotangents = g - np.einsum("...n,...n->...", g, probabilities)[..., None]
            if acceptance is not None:
                cotangents += np.asarray(acceptance)[..., None] * kept
            # Half of the division comes before the sums and half after, so that none overflows.
            roots = np.sqrt(kept)
            cotangents /= roots
            gradients = self.pull_back(cotangents, on_progress)
            gradients /= roots[..., None]
            return gradients

        return table, pullback

    def pull_back(
        self, cotangents: Floats, on_progress: ProgressCallback = no_progress
    ) -> Complexes:
        """Returns the gradient, given the cotangents (..., N) of the `unnormalised` results."""
        experiment, columns = self._experiment, self._experiment.occupied_columns
        gradients = np.zeros(experiment.matrix.shape, np.complex128)
        stack = gradients if experiment.is_stack else gradients[None]
        rows = np.atleast_2d(cotangents)
        if not self.fock:
            for part, in_block in self._parts(None, on_progress):
                stack[part, :, columns] = self._back_by_bins(part.start, rows[part], in_block)
        elif experiment.settings.plain or not experiment.is_stack:  # this needs no blocks
            stack[:, :, columns] = _back_by_photons(self.fock, experiment, rows, on_progress)
        else:
            for part, in_block in self._parts(self.fock, on_progress):
                found = _back_by_photons(self.fock, experiment[part], rows[part], in_block)
                stack[part, :, columns] = found
        return gradients

    def _back_by_bins(
        self, index: int, cotangents: Floats, on_progress: ProgressCallback
    ) -> Complexes:
        """Returns the gradient by the `occupied` columns of one matrix, given (1, N)."""
        experiment, selector = self._experiment.as_stack()[index], self._selector
        if index not in self._bin_methods:
            self._by_bins(MatrixBlock(experiment, index))
        if (method := self._bin_methods[index]) is None:
            return _back_by_photons(self._fock_method(), experiment, cotangents, on_progress)
        return gradient_by_bins(
            experiment, method, self.outcomes, cotangents[0], selector, on_progress
        )


def _back_by_photons(
    method: FockMethod, experiment: Experiment, cotangents: Floats, on_progress: ProgressCallback
) -> Complexes:
    """Returns the gradient by the `occupied` columns of one matrix or of a block."""
    if experiment.has_uniform_loss:  # along unitary directions, the loss then stays as it is
        return method.gradients(MatrixBlock(experiment), cotangents, on_progress)
    passes = InvertibleLossExperiment.of(experiment).passes(_pass_cost)
    total = np.zeros(experiment.occupied.shape, np.complex128)
    for one, in_pass in zip(passes, split_progress(on_progress, [1] * len(passes)), strict=True):
        gradients = method.gradients(MatrixBlock(one), cotangents, in_pass)
        total += one.gradient_by_columns(gradients.reshape(one.isometry.shape))
    return total


def _pass_cost(experiment: Experiment) -> int:
    """Returns a measure of a backward pass's time, which grows as its memory does."""
    return _PASS_OVERHEAD + gradient_bytes(experiment)
