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
from .partial_outcomes import LossModel, log_partial_outcomes
from .pixels import report_distribution
from .transitions import log_transitions

_MOST_ARRIVALS = 2**16  # the most outcomes that are enumerated for one report


def entry_probabilities(experiment: Experiment) -> Floats:
    """Returns (c,): the probability that a column's source puts a photon into the isometry."""
    return experiment.survival * experiment.settings.noise.brightness


def loses_photons(experiment: Experiment) -> bool:
    """Whether a source's photon may fail to be detected."""
    return len(experiment.isometry) > experiment.modes or bool(
        (entry_probabilities(experiment) < 1).any()
    )


def _loss_model(experiment: Experiment) -> LossModel:
    """Returns the experiment's loss, with the negligible entries of its matrix set to 0."""
    matrix, enters = experiment.isometry[: experiment.modes], entry_probabilities(experiment)
    matrix = matrix * used_entries(matrix)
    if len(experiment.isometry) == experiment.modes:
        return LossModel(matrix, enters, 1 - enters)
    lost = np.eye(matrix.shape[1]) - matrix.conj().T @ matrix
    is_lossy = experiment.isometry[experiment.modes :].any(axis=0) & (lost.diagonal().real > 0)
    lost *= (np.abs(lost) > NEGLIGIBLE) & np.outer(is_lossy, is_lossy)
    return LossModel(matrix, enters, 1 - enters, lost)


def arrivals_for_report(report: Ints, pixels: Floats, photons: int) -> tuple[Ints, Floats] | None:
    """Enumerates the outcomes of exactly `photons` photons that the detectors can give as `report`.

    Args:
        report: (k,), the sorted modes of the reported photons, with k <= photons.
        pixels: (m,), the pixels of each detector, or infinity for one that counts photons.
        photons: the number of photons that arrive.

    Returns:
        The outcomes as sorted modes, (count, photons), and the probability that each is reported as
        `report`. If the outcomes are too many, it returns None.
    """
    merging_modes = np.unique(report[pixels[report] < np.inf]).tolist()
    extra = photons - len(report)
    if math.comb(len(merging_modes) + extra, extra) > _MOST_ARRIVALS:
        return None
    placements = list(itertools.combinations_with_replacement(merging_modes, extra))
    added = np.array(placements, np.int32).reshape(len(placements), extra)
    arrivals = np.sort(np.hstack([np.tile(report, (len(placements), 1)), added]), axis=1)
    probabilities = np.ones(len(placements))
    for mode in merging_modes:
        response = report_distribution(pixels[mode], photons)
        reported = np.count_nonzero(report == mode)
        arrived = np.count_nonzero(arrivals == mode, axis=1)
        probabilities *= response[arrived, reported] if reported < response.shape[1] else 0
    return arrivals, probabilities


def log_probabilities(
    experiment: Experiment,
    modes: Ints,
    selector: EngineSelector,
    on_progress: ProgressCallback,
    inputs: Ints | None = None,
    log_max_reference: float = 0,
) -> Floats:
    """Returns log q for each outcome, with all the experiment's loss.

    It ignores all other imperfections, and post-selection.

    Args:
        experiment: the device and its input.
        modes: (count, width), each outcome's sorted modes, padded with -1.
        selector: picks the engine.
        on_progress: is told the fraction that is done.
        inputs: (count, n), each outcome's input modes. Only scattershot needs them.
        log_max_reference: as for `log_partial_outcomes`.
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
    loss_model = _loss_model(experiment) if min(possible_sizes, default=n) < n else None

    logs = np.full(len(modes), -np.inf)
    callbacks = split_progress(on_progress, [1] * len(possible_sizes))
    for size, group_progress in zip(possible_sizes, callbacks, strict=True):
        group = np.flatnonzero(sizes == size)
        chosen = modes[group, :size], columns if len(columns) == 1 else columns[group]
        if loss_model and size < n:
            found = log_partial_outcomes(
                loss_model, *chosen, selector, group_progress, log_max_reference
            )
        else:
            matrix = experiment.isometry[: experiment.modes]
            found = log_transitions(matrix, *chosen, selector, group_progress)
            if fewest < n:
                with np.errstate(divide="ignore"):
                    found += np.log(entry_probabilities(experiment))[chosen[1]].sum(axis=1)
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
