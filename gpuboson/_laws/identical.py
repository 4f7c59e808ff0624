"""The probabilities of identical photons, of which some may be lost."""

from __future__ import annotations

import dataclasses
import itertools
import math

import numpy as np

from .._base.errors import InputError
from .._base.progress import split_progress
from .._base.types import Complexes, Floats, Ints, ProgressCallback
from .._engines.selector import EngineSelector
from .._model.experiment import Experiment
from .._model.occupations import photons_of
from .._model.settings import Settings
from .._sums.outcome_plan import sums_over_survivors
from .._sums.repeats import log_mu
from .._sums.sweep_order import NEGLIGIBLE, used_entries
from .pixels import report_law
from .subsets import log_subset_sums, log_survivors
from .transitions import log_permanents, log_transitions

_MOST_ARRIVALS = 2**16  # for one report


def with_all_loss_in_the_matrix(experiment: Experiment) -> Experiment:
    """Returns the experiment with that loss, identical photons, and no other flaw or selection."""
    passing = experiment.survival * experiment.settings.noise.brightness
    transfer = experiment.isometry[: experiment.modes] * np.sqrt(passing).astype(np.complex128)
    lossy = len(experiment.isometry) > experiment.modes or bool((passing < 1).any())
    settings = Settings(lossy, scattershot=experiment.settings.scattershot)
    return dataclasses.replace(experiment, settings=settings, occupied=transfer)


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
        law, reported = report_law(pixels[mode], photons), np.count_nonzero(report == mode)
        arrived = np.count_nonzero(arrivals == mode, axis=1)
        chances *= law[arrived, reported] if reported < law.shape[1] else 0
    return arrivals, chances


def log_probabilities(
    experiment: Experiment,
    modes: Ints,
    selector: EngineSelector,
    on_progress: ProgressCallback,
    inputs: Ints | None = None,
) -> Floats:
    """Returns log q for rows of sorted modes that end in -1, and with scattershot their `inputs`.

    It allows for loss in the matrix, but for no other flaw.
    """
    n = experiment.photons
    columns = experiment.photon_columns[None]
    if experiment.settings.scattershot:
        assert inputs is not None
        columns = occupied_columns(experiment, inputs)
    sizes = photons_of(modes)
    fewest = 0 if experiment.settings.lossy else n
    possible_sizes = [
        size for size in np.flatnonzero(np.bincount(sizes)).tolist() if fewest <= size <= n
    ]

    logs = np.full(len(modes), -np.inf)
    callbacks = split_progress(on_progress, [1] * len(possible_sizes))
    for size, group_progress in zip(possible_sizes, callbacks, strict=True):
        group = np.flatnonzero(sizes == size)
        rows = modes[group, :size]
        own_columns = columns if len(columns) == 1 else columns[group]
        if size == n:
            found = log_transitions(
                experiment.occupied, rows, own_columns, selector, group_progress
            )
        else:
            found = _with_loss(experiment, rows, own_columns, selector, group_progress)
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


def _with_loss(
    experiment: Experiment,
    modes: Ints,
    columns: Ints,
    selector: EngineSelector,
    on_progress: ProgressCallback,
) -> Floats:
    """Returns log q for outcomes of d < n photons.

    q = Per [[I - A^H A, A_z^H], [A_z, 0]] / (mu(z) mu(input)), which has n + d rows. Where all loss
    is at the input, a sum over the photons that survive may be shorter.
    """
    a = experiment.occupied * used_entries(experiment.occupied)
    lost = np.eye(a.shape[1]) - a.conj().T @ a
    lost[np.abs(lost) <= NEGLIGIBLE] = 0

    loss_is_at_input = len(experiment.isometry) == experiment.modes
    if loss_is_at_input and not experiment.settings.scattershot:
        pairs = zip(experiment.occupations.tolist(), experiment.survival.tolist(), strict=True)
        weights = [log_survivors(photons, chance) for photons, chance in pairs]
        whole, (first,) = _lossy_permanents(a, lost, modes[:1], columns)
        if sums_over_survivors(weights, modes, whole[np.ix_(first, first)], selector.can_sweep):
            return log_subset_sums(experiment.isometry, weights, modes, selector, on_progress)

    whole, chosen = _lossy_permanents(a, lost, modes, columns)
    log_sizes = log_permanents(whole, chosen, chosen, selector, on_progress)
    return log_sizes - log_mu(modes) - log_mu(columns)


def _lossy_permanents(
    a: Complexes, lost: Complexes, modes: Ints, columns: Ints
) -> tuple[Complexes, Ints]:
    """Returns one matrix that holds those of all these outcomes, and each outcome's rows in it.

    `lost` is I - A^H A. The matrix grows as the square of the modes that the outcomes use.
    """
    used_modes, places = np.unique(modes, return_inverse=True)
    rows = a[used_modes]
    whole = np.block([[lost, rows.conj().T], [rows, np.zeros((len(rows), len(rows)))]])
    sent = np.broadcast_to(columns, (len(modes), columns.shape[1]))
    seen = places.reshape(modes.shape) + len(lost)
    return whole, np.hstack([sent, seen]).astype(np.int32)
