"""The full distribution of click detectors, from a grid of values of the generating function.

Many photons in few modes have far fewer patterns of clicks than Fock states.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from .._base.types import Floats, Ints
from .._engines.selector import EngineSelector
from .._model.experiment import Experiment
from .accuracy import ACCURACY
from .fock_distribution import fock_work_or_infinity
from .generating import GENERATING_FEATURES, MOST_WORK, SourceTerms
from .grid import DistributionGrid

# Up to this work, a distribution is built photon by photon even if a grid is cheaper, because that
# keeps the digits of the rarest outcomes.
QUICK_WORK = 1e9
MOST_BINS = 32  # each bin is an axis, and an array has at most 32 in NumPy 1


def prefers_grid(experiment: Experiment) -> bool:
    """Whether a grid is within the work limit, and adding photon by photon is slow and slower."""
    settings = experiment.settings
    if not settings.detectors._merges or not settings.features <= GENERATING_FEATURES:
        return False
    if experiment.modes >= MOST_BINS or (work := fock_work_or_infinity(experiment)) <= QUICK_WORK:
        return False
    if experiment.is_stack:  # it may be empty, and any matrix of its shape costs about the same
        matrix, occupied = (
            np.eye(*a.shape[1:]).astype(np.complex128)
            for a in (experiment.matrix, experiment.occupied)
        )
        experiment = dataclasses.replace(experiment, matrix=matrix, occupied=occupied)
    grid_work = _grid_of(experiment).work
    return grid_work <= MOST_WORK and grid_work < work


def probabilities_by_grid(
    experiment: Experiment, outcomes: Ints, selector: EngineSelector
) -> Floats | None:
    """Returns one matrix's probabilities of the kept `outcomes`, (N, m), before normalisation.

    It returns None if the rounding errors are too large relative to their sum.
    """
    if (found := _grid_of(experiment).distribution(selector)) is None:
        return None
    # The grid leaves out dark counts that are too unlikely ever to happen.
    inside = (outcomes < found[0].shape).all(axis=1)
    probabilities, errors = np.zeros((2, len(outcomes)))
    probabilities[inside], errors[inside] = (part[tuple(outcomes[inside].T)] for part in found)
    if not np.linalg.norm(errors) < ACCURACY / 10 * probabilities.sum():
        return None
    return np.asarray(probabilities.clip(0))


def _grid_of(experiment: Experiment) -> DistributionGrid:
    """Returns the grid that has one bin for each mode."""
    return DistributionGrid(SourceTerms(experiment), list(np.arange(experiment.modes)[:, None]))
