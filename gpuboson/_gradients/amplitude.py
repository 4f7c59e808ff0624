"""The rule of ``amplitude``, and the pullback of identical photons' probabilities."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.memory import check_fits
from .._base.progress import Bar, split_progress
from .._base.types import Complexes, Ints, ProgressCallback
from .._engines.selector import Devices, EngineSelector
from .._engines.transition_gradients import transition_gradients
from .._exact.amplitude import checked_amplitudes, checked_for_amplitude
from .._exact.identical import photon_columns_of
from .._exact.outputs import Outputs, check_outputs
from .._exact.stacks import StackOutcomes, progress_of
from .._model.experiment import Experiment, InputState
from .._model.occupations import photons_of
from .._model.settings import DEFAULT_SETTINGS
from .._model.stack import blocks_of

_OUTCOMES_AT_ONCE = 2**16  # in a block of a stack's matrices


def amplitude_vjp(
    matrix: ArrayLike,
    input_state: InputState,
    outputs: Outputs,
    *,
    lossy: bool = False,
    backend: str = "auto",
    threads: int | None = None,
    devices: Devices = None,
    progress: bool = False,
) -> tuple[Any, Callable[[Complexes], Complexes]]:
    """Returns `amplitude` with its pullback."""
    experiment, outputs = checked_for_amplitude(matrix, input_state, outputs, lossy)
    selector = EngineSelector(backend, threads, devices)
    value = checked_amplitudes(experiment, outputs, selector, progress)
    outcomes = check_outputs(outputs, experiment)[0].copy()

    def pullback(g: Complexes) -> Complexes:
        with Bar("differentiating", 1, enabled=progress) as bar:
            return pull_back_amplitudes(experiment, outcomes, g, selector, bar.update)

    return value, pullback


def pull_back_amplitudes(
    experiment: Experiment,
    outcomes: StackOutcomes,
    g: Complexes,
    selector: EngineSelector,
    on_progress: ProgressCallback,
) -> Complexes:
    """Returns the gradient by the whole matrix. The amplitudes are linear in the input's terms."""
    if not experiment.settings.superposition:
        gradient = pull_back_transitions(experiment, outcomes, g, selector, on_progress)
        return in_whole_matrix(experiment, gradient)
    states, amplitudes = experiment.terms
    gradient = np.zeros(experiment.occupied.shape, np.complex128)
    callbacks = split_progress(on_progress, [1] * len(states))
    for state, amplitude, in_term in zip(states, amplitudes, callbacks, strict=True):
        (columns,) = np.nonzero(state)
        occupied = experiment.occupied.take(columns, axis=-1)
        term = Experiment(occupied, state[columns], DEFAULT_SETTINGS, occupied)
        of_term = g * amplitude.conjugate()
        gradient[..., columns] += pull_back_transitions(term, outcomes, of_term, selector, in_term)
    return in_whole_matrix(experiment, gradient)


def pull_back_transitions(
    experiment: Experiment,
    outcomes: StackOutcomes,
    g: NDArray[Any],
    selector: EngineSelector,
    on_progress: ProgressCallback,
    squared: bool = False,
) -> Complexes:
    """Pulls back through the outcomes in which all the photons arrive, and are identical.

    Args:
        experiment: one matrix or a stack. Of its settings, only scattershot is used.
        outcomes: as `check_outputs` returns them. Those of other photon numbers are skipped.
        g: the cotangent of each outcome of each matrix, in any shape.
        selector: picks the engine.
        on_progress: is told the fraction that is done.
        squared: whether g belongs to the probabilities, and not to the amplitudes.

    Returns:
        The gradient by `experiment.occupied`, in its shape.
    """
    gradient = np.zeros(experiment.occupied.shape, np.complex128)
    m, c = experiment.modes, len(experiment.occupations)
    n = experiment.photons
    if not (g.size and n):
        return gradient
    count = math.prod(experiment.stack_shape)
    g = g.reshape(count, -1)
    matrices, gradients = experiment.occupied.reshape(count, m, c), gradient.reshape(count, m, c)
    for block in blocks_of(count, g.shape[1] * n, _OUTCOMES_AT_ONCE // g.shape[1]):
        chosen = outcomes.of_block(block) if experiment.is_stack else outcomes.flattened()
        weights = g[block].ravel()
        (used,) = np.nonzero((photons_of(chosen.modes) == n) & (weights != 0))
        if not len(used):
            continue
        chosen, weights = chosen.take(used), weights[used]
        rows = chosen.modes[:, :n]
        if chosen.owners is not None:
            rows = rows + (m * chosen.owners[:, None]).astype(np.int32)
        columns = np.broadcast_to(photon_columns_of(experiment, chosen), rows.shape)
        tall, total = matrices[block].reshape(-1, c), gradients[block].reshape(-1, c)
        for part, values, derivatives in transition_gradients(
            selector, tall, rows, columns, progress_of(on_progress, block, count)
        ):
            factors = 2 * weights[part] * values if squared else weights[part]
            derivatives *= factors.conj()[:, None, None]
            add_to_entries(total, rows[part], columns[part], derivatives)
    return np.conjugate(gradient, out=gradient)


def add_to_entries(total: Complexes, rows: Ints, columns: Ints, values: Complexes) -> None:
    """Adds values[s, i, j] to total[rows[s, i], columns[s, j]]. `total` is in C order."""
    places = rows[:, :, None] * np.intp(total.shape[1]) + columns[:, None]
    np.add.at(total.reshape(-1), places.ravel(), values.ravel())


def in_whole_matrix(experiment: Experiment, gradient: Complexes) -> Complexes:
    """Returns a gradient by the occupied columns in the matrix's shape, with 0 in the others."""
    check_fits(experiment.matrix.nbytes, "the gradient", "give only the columns that photons enter")
    whole = np.zeros(experiment.matrix.shape, np.complex128)
    whole[..., experiment.occupied_columns] = gradient
    return whole
