"""The probabilities of identical photons, of which some may be lost."""

from __future__ import annotations

import itertools
import math

import numpy as np

from .._base.errors import InputError
from .._base.progress import split_progress
from .._base.types import Floats, Ints, ProgressCallback
from .._engines.selector import EngineSelector
from .._model.experiment import Experiment
from .._model.occupations import photons_of
from .._sums.sweep_order import NEGLIGIBLE, used_entries
from .partial_outcomes import Paths, log_partial_outcomes
from .pixels import report_distribution
from .transitions import log_transitions

_MOST_ARRIVALS = 2**16  # for one report


def entering(experiment: Experiment) -> Floats:
    """(c,): the chance that a source of each occupied column puts a photon into the isometry."""
    return experiment.survival * experiment.settings.noise.brightness


def loses_photons(experiment: Experiment) -> bool:
    """Whether a source's photon may fail to be detected."""
    return len(experiment.isometry) > experiment.modes or bool((entering(experiment) < 1).any())


def _paths(experiment: Experiment) -> Paths:
    """Returns the experiment's loss, with the negligible entries of its matrix set to 0."""
    matrix, kept = experiment.isometry[: experiment.modes], entering(experiment)
    matrix = matrix * used_entries(matrix)
    if len(experiment.isometry) == experiment.modes:
        return Paths(matrix, kept, 1 - kept)
    lost = np.eye(matrix.shape[1]) - matrix.conj().T @ matrix
    loses = experiment.isometry[experiment.modes :].any(axis=0) & (lost.diagonal().real > 0)
    lost *= (np.abs(lost) > NEGLIGIBLE) & np.outer(loses, loses)
    return Paths(matrix, kept, 1 - kept, lost)


def arrivals_behind(report: Ints, pixels: Floats, photons: int) -> tuple[Ints, Floats] | None:
    """Returns the ways in which just so many photons can give a report, and each one's chance to.

    Outcomes are sorted modes. It returns None if the ways are too many.
    """
    merging = np.unique(report[pixels[report] < np.inf]).tolist()
    extra = photons - len(report)
    if math.comb(len(merging) + extra, extra) > _MOST_ARRIVALS:
        return None
    ways = list(itertools.combinations_with_replacement(merging, extra))
    added = np.array(ways, np.int32).reshape(len(ways), extra)
    arrivals = np.sort(np.hstack([np.tile(report, (len(ways), 1)), added]), axis=1)
    chances = np.ones(len(ways))
    for mode in merging:
        law, reported = report_distribution(pixels[mode], photons), np.count_nonzero(report == mode)
        arrived = np.count_nonzero(arrivals == mode, axis=1)
        chances *= law[arrived, reported] if reported < law.shape[1] else 0
    return arrivals, chances


def log_probabilities(
    experiment: Experiment,
    modes: Ints,
    selector: EngineSelector,
    on_progress: ProgressCallback,
    inputs: Ints | None = None,
    log_most_unit: float = 0,
) -> Floats:
    """Returns log q for rows of sorted modes that end in -1, and with scattershot their `inputs`.

    It allows for all the experiment's loss, but for no other flaw and no selection.
    `log_most_unit` is as for `log_partial_outcomes`.
    """
    n = experiment.photons
    columns = experiment.photon_columns[None]
    if experiment.settings.scattershot:
        assert inputs is not None
        columns = occupied_columns(experiment, inputs)
    sizes = photons_of(modes)
    fewest = 0 if not experiment.ideal and loses_photons(experiment) else n
    possible_sizes = [
        size for size in np.flatnonzero(np.bincount(sizes)).tolist() if fewest <= size <= n
    ]
    paths = _paths(experiment) if min(possible_sizes, default=n) < n else None

    logs = np.full(len(modes), -np.inf)
    callbacks = split_progress(on_progress, [1] * len(possible_sizes))
    for size, group_progress in zip(possible_sizes, callbacks, strict=True):
        group = np.flatnonzero(sizes == size)
        chosen = modes[group, :size], columns if len(columns) == 1 else columns[group]
        if paths and size < n:
            found = log_partial_outcomes(paths, *chosen, selector, group_progress, log_most_unit)
        else:
            matrix = experiment.isometry[: experiment.modes]
            found = log_transitions(matrix, *chosen, selector, group_progress)
            if fewest < n:
                with np.errstate(divide="ignore"):
                    found += np.log(entering(experiment))[chosen[1]].sum(axis=1)
        logs[group] = found
    return logs


def occupied_columns(experiment: Experiment, inputs: Ints) -> Ints:
    """Turns scattershot input modes into columns of `experiment.occupied`, or refuses them."""
    sources = np.flatnonzero(experiment.input_state)
    if inputs.shape[1] != experiment.photons or not np.isin(inputs, sources).all():
        raise InputError(
            f"the shots' inputs are not {experiment.photons} of the Scattershot's sources; pass "
            "the Scattershot that made them."
        )
    return np.searchsorted(sources, inputs).astype(np.int32)
