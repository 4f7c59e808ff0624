"""The rules of ``mean_occupations`` and ``correlations``. Each takes the method of its value."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._base.types import Complexes, Floats
from .._engines.selector import EngineSelector
from .._exact.click_moments import ByPermanents, ByQuadrature, ClickMoments, ClickSums
from .._exact.moments import (
    CLOSED_FORM_FEATURES,
    ClickBlocks,
    check_moment_arguments,
    closed_forms,
    covariances_of,
    means_of,
    needs_full_distribution,
    table_remedy,
)
from .._model.apparatus import Detectors, Noise, PostSelect
from .._model.experiment import Experiment, InputState
from .._model.settings import Settings
from .._model.stack import blocks_of
from .amplitude import in_whole_matrix
from .generating import GeneratingGradient, check_differentiable
from .phase_space import gradients_of_rows
from .table_readings import TableReadings


def mean_occupations_vjp(
    matrix: ArrayLike,
    input_state: InputState = None,
    *,
    lossy: bool = False,
    noise: Noise | None = None,
    detectors: Detectors | None = None,
    postselect: PostSelect | None = None,
) -> tuple[Floats, Callable[[Floats], Complexes]]:
    """Returns what `mean_occupations` does, and its pullback."""
    settings = Settings.of(lossy, noise, detectors, postselect)
    return _vjp(check_moment_arguments(matrix, input_state, settings), False)


def correlations_vjp(
    matrix: ArrayLike,
    input_state: InputState = None,
    *,
    lossy: bool = False,
    noise: Noise | None = None,
    detectors: Detectors | None = None,
    postselect: PostSelect | None = None,
) -> tuple[Floats, Callable[[Floats], Complexes]]:
    """Returns what `correlations` does, and its pullback."""
    settings = Settings.of(lossy, noise, detectors, postselect)
    return _vjp(check_moment_arguments(matrix, input_state, settings), True)


def _vjp(experiment: Experiment, with_pairs: bool) -> tuple[Floats, Callable[[Floats], Complexes]]:
    """Returns the covariances `with_pairs`, and otherwise the means, with their pullback."""
    name = "`correlations`" if with_pairs else "`mean_occupations`"
    if not experiment.settings.features <= CLOSED_FORM_FEATURES:  # those have their own gradients
        check_differentiable(experiment, name)
    stack, table = experiment.as_stack(), None
    if needs_full_distribution(experiment, name):
        table = TableReadings(experiment, EngineSelector(), table_remedy(experiment))
    click_blocks: ClickBlocks = []
    value = (covariances_of if with_pairs else means_of)(experiment, click_blocks)

    def pullback(g: Floats) -> Complexes:
        g = g if experiment.is_stack else g[None]
        if table is not None:
            gradient = _through_table(table, g)
        elif experiment.settings.detectors._merges:
            gradient = np.empty(stack.occupied.shape, np.complex128)
            for block, clicks in click_blocks:
                gradient[block] = _through_clicks(stack[block], clicks, g[block])
        else:
            gradient = _through_closed_forms(stack, g)
        return in_whole_matrix(experiment, gradient.reshape(experiment.occupied.shape))

    return value, pullback


# Below, `g` is the cotangent of the means, (b, m), or of the covariances, (b, m, m). The result is
# the gradient by the occupied columns.


def _through_closed_forms(stack: Experiment, g: Floats) -> Complexes:
    occupied, arrivals = stack.occupied, closed_forms(stack)
    if g.ndim == 2:
        return arrivals.gradient_of_means(occupied, g)
    gradient = arrivals.gradient_of_means(occupied, g.diagonal(0, 1, 2))
    for block in blocks_of(len(g), stack.modes * max(occupied.shape[1:])):
        gradient[block] += arrivals.gradient_of_excess(occupied[block], g[block])
    return gradient


def _through_table(table: TableReadings, g: Floats) -> Complexes:
    occupations = table.outcomes.astype(np.float64)

    def cotangents_of(block: slice, probabilities: Floats) -> Floats:
        if g.ndim == 2:
            return g[block] @ occupations.T
        # The means' own share of a covariance's derivative is a sum of deviations, which is 0.
        cotangents = np.empty(probabilities.shape)
        for part in blocks_of(len(probabilities), occupations.size):
            centred = occupations - (probabilities[part] @ occupations)[:, None]
            cotangents[part] = np.einsum("bni,bni->bn", centred @ g[block][part], centred)
        return cotangents

    return table.gradient(cotangents_of)


def _through_clicks(stack: Experiment, clicks: ClickMoments, g: Floats) -> Complexes:
    gradient, method = GeneratingGradient(stack), clicks.method

    def add(sums: ClickSums, weights: Complexes) -> None:
        (wanted,) = np.nonzero(weights.any(axis=1))
        sums = ClickSums._make(part[wanted] for part in sums._replace(weights=weights))
        if isinstance(method, ByPermanents):
            gradient.add_sums(method.function(sums), 1 + sums.w, sums.weights, method.selector)
            return
        assert isinstance(method, ByQuadrature)
        places = sums.owners[:, None], sums.modes
        rows = gradient.amplitudes[places]
        found = sum(
            gradients_of_rows(method.low_rank, rows, w, factors, sums.tolerances)
            for w, factors in zip(sums.w.swapaxes(0, 1), sums.weights.T, strict=True)
        )
        np.add.at(gradient.by_amplitudes, places, found)

    if g.ndim == 2:
        of_singles = np.array([g, np.zeros(g.shape)])
    else:
        both, diagonal = g + g.swapaxes(1, 2), g.diagonal(0, 1, 2)
        means = method.of_single_modes[0][0]
        of_singles = np.array([diagonal - np.einsum("bij,bj->bi", both, means), diagonal])
        for sums, _ in method.pair_sums():
            add(sums, both[(sums.owners, *sums.modes.T)][:, None] * sums.weights)
    for sums in method.single_sums():
        add(sums, (of_singles[:, sums.owners, sums.modes[:, 0], None] * sums.weights).sum(axis=0))
    return gradient.total()
