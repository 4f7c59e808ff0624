"""Reads the probabilities of given outcomes from the full distributions of a stack."""

from __future__ import annotations

import numpy as np

from .._base.types import Floats, ProgressCallback
from .._engines.selector import EngineSelector
from .._model.experiment import Experiment
from .._model.occupations import modes_of
from .fock_distribution import fock_work_or_infinity
from .outcome_list import places_in_table
from .outcome_table import SAMPLE_INSTEAD, Tabulator
from .stacks import StackOutcomes, empty_results

# In a stack, a full distribution takes about this share of its `fock_work`, which allows for the
# overhead of a single call. It was measured for 2 to 6 photons in 4 to 12 modes.
_IDEAL_SHARE, _NOISY_SHARE = 1 / 150, 1 / 20
_LEAST_LOOKED_UP = 2**16  # the fewest outcomes that are sorted together with a table's


def work_of_each_table(experiment: Experiment) -> float:
    """Returns the work of each full distribution of a stack, or infinity if one is too large."""
    if experiment.settings.superposition:  # its work has no allowance for the overhead
        return fock_work_or_infinity(experiment)
    return fock_work_or_infinity(experiment) * (_IDEAL_SHARE if experiment.ideal else _NOISY_SHARE)


def look_up_in_tables(
    experiment: Experiment,
    outcomes: StackOutcomes,
    selector: EngineSelector,
    on_progress: ProgressCallback,
) -> Floats:
    """Returns (B, S): the probability of each outcome of each matrix, among the kept shots."""
    results = empty_results(experiment, outcomes.modes.shape[1:2])
    tabulator = Tabulator(experiment, selector, SAMPLE_INSTEAD)
    table_modes, modes = modes_of(tabulator.outcomes), outcomes.flattened().modes
    size = len(table_modes)
    step = max(size, _LEAST_LOOKED_UP)
    places = np.empty(len(modes), np.min_scalar_type(size))
    for first in range(0, len(modes), step):
        places[first : first + step] = places_in_table(table_modes, modes[first : first + step])
    places = places.reshape(outcomes.modes.shape[:2])
    for block, (_, probabilities, _) in tabulator.blocks(on_progress):
        wanted = places if len(places) == 1 else places[block]
        clipped = np.minimum(wanted, size - 1).astype(np.intp)
        results[block] = np.take_along_axis(probabilities, clipped, axis=1) * (wanted < size)
    return results
