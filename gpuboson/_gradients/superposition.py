"""The pullbacks of ``amplitude`` and ``probability``, where the input is a `Superposition`."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._base.progress import no_progress
from .._base.types import Complexes, Floats, ProgressCallback
from .._engines.selector import EngineSelector
from .._exact.amplitude import AMPLITUDE_FEATURES, amplitudes_of
from .._exact.outcome_list import places_in_table
from .._exact.stacks import StackOutcomes
from .._exact.superposed_outcomes import has_amplitudes
from .._model.experiment import Experiment
from .._model.occupations import modes_of
from .amplitude import in_whole_matrix, pull_back_amplitudes
from .table_readings import TableReadings


def pullback_of_probabilities(
    experiment: Experiment, outcomes: StackOutcomes, selector: EngineSelector
) -> Callable[[Floats, ProgressCallback], Complexes]:
    """Returns the function from the cotangents, (B, S), to the gradient, or refuses the job."""
    outcomes = outcomes.copy()
    modes = outcomes.flattened().modes
    if experiment.settings.features <= AMPLITUDE_FEATURES and has_amplitudes(experiment, modes):

        def by_amplitudes(g: Floats, on_progress: ProgressCallback) -> Complexes:
            values = amplitudes_of(experiment, outcomes, selector, no_progress).reshape(g.shape)
            return pull_back_amplitudes(experiment, outcomes, 2 * g * values, selector, on_progress)

        return by_amplitudes

    remedy = (
        "the gradient of `probability` for a Superposition needs them all, unless the photons are "
        "counted and none can be lost, so use fewer photons or modes"
    )
    table = TableReadings(experiment, selector, remedy)
    size = len(table.outcomes)
    places = places_in_table(modes_of(table.outcomes), modes)

    def by_table(g: Floats, _: ProgressCallback) -> Complexes:
        own = np.resize(places, g.shape)  # the matrices may share their outcomes

        def cotangents_of(block: slice, probabilities: Floats) -> Floats:
            count = len(probabilities)
            cotangents = np.zeros((count, size + 1))  # the last is for outcomes that cannot occur
            np.add.at(cotangents, (np.arange(count)[:, None], own[block]), g[block])
            return cotangents[:, :size]

        found = table.gradient(cotangents_of)
        return in_whole_matrix(experiment, found.reshape(experiment.occupied.shape))

    return by_table
