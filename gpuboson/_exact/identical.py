"""The probabilities of identical photons, of which some may be lost."""

from __future__ import annotations

import itertools
import math

import numpy as np

from .._base.checks import count_array
from .._base.errors import InputError
from .._base.progress import split_progress
from .._base.types import Complexes, Floats, Indices, Ints, ProgressCallback
from .._engines.selector import EngineSelector
from .._engines.stacks import sum_if_small
from .._model.experiment import Experiment
from .._model.features import feature_set
from .._model.occupations import photons_of
from .._sums.sweep_order import NEGLIGIBLE, used_entries
from .partial_outcomes import LossModel, log_partial_outcomes, log_partial_outcomes_of_block
from .pixels import report_distribution
from .stacks import Outcomes
from .transitions import Transitions, transitions

# With these features alone, each outcome's amplitude comes straight from a permanent of the matrix.
PLAIN_FEATURES = feature_set("lossy scattershot")

MOST_ARRIVALS = 2**16  # the most outcomes that are enumerated for one report


def entry_probabilities(experiment: Experiment) -> Floats:
    """Returns the probability that a column's source puts a photon into the isometry.

    It has the shape of `Experiment.survival`.
    """
    return experiment.survival * experiment.settings.noise.brightness


def loses_photons(experiment: Experiment) -> bool:
    """Whether a source's photon may fail to be detected."""
    return experiment.rows > experiment.modes or bool((entry_probabilities(experiment) < 1).any())


def without_negligible_entries(matrix: Complexes) -> Complexes:
    """Returns a circuit's matrix, or a stack of them, with the negligible entries set to 0."""
    cleaned: Complexes = matrix * used_entries(matrix.swapaxes(0, -2)).swapaxes(0, -2)
    return cleaned


def loss_model_of(experiment: Experiment) -> LossModel:
    """Returns the experiment's loss, with the negligible entries of its matrix set to 0."""
    m, enters = experiment.modes, entry_probabilities(experiment)
    matrix = without_negligible_entries(experiment.isometry[..., :m, :])
    if experiment.rows == m:
        return LossModel(matrix, enters, 1 - enters)
    lost = np.eye(matrix.shape[-1]) - matrix.conj().swapaxes(-1, -2) @ matrix
    is_lossy = experiment.isometry[..., m:, :].any(axis=-2) & (lost.diagonal(0, -2, -1).real > 0)
    lost *= (np.abs(lost) > NEGLIGIBLE) & is_lossy[..., None] & is_lossy[..., None, :]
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
    if math.comb(len(merging_modes) + extra, extra) > MOST_ARRIVALS:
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


def one_small_outcome(
    experiment: Experiment, outputs: object, selector: EngineSelector
) -> tuple[complex, int] | None:
    """Returns Per A_z and mu(z) mu(input), if `outputs` is one outcome z of all of a few photons.

    Otherwise, and for a stack, it returns None. This shortcut avoids the overhead of sorting and
    planning, which pays only for many outcomes or large ones.
    """
    shape = experiment.matrix.shape
    if len(shape) > 2 or not isinstance(outputs, np.ndarray) or outputs.shape != shape[:1]:
        return None
    counts = count_array("outputs", outputs).tolist()
    columns = experiment.photon_columns
    if sum(counts) != len(columns):
        return None
    rows = experiment.occupied.repeat(counts, axis=0)
    value = sum_if_small(selector.select(), rows.take(columns, axis=1), False)
    if value is None:
        return None
    repeats = [count for count in counts + experiment.occupations.tolist() if count > 1]
    return value.item(), math.prod(map(math.factorial, repeats))


def log_probabilities(
    experiment: Experiment,
    outcomes: Outcomes,
    selector: EngineSelector,
    on_progress: ProgressCallback,
    log_max_reference: float = 0,
) -> Floats:
    """Returns log q for each outcome, with all the experiment's loss.

    It ignores all other imperfections, and post-selection.

    Args:
        experiment: the device and its input. For a block of matrices, some results may be NaN.
        outcomes: the outcomes.
        selector: picks the engine.
        on_progress: is told the fraction that is done.
        log_max_reference: as for `log_partial_outcomes`. A block does not need it.
    """
    n = experiment.photons
    modes, _, owners = outcomes
    columns = photon_columns_of(experiment, outcomes)
    sizes = photons_of(modes)
    fewest = 0 if not experiment.ideal and loses_photons(experiment) else n
    possible_sizes = [
        size for size in np.bincount(sizes).nonzero()[0].tolist() if fewest <= size <= n
    ]
    loss_model = loss_model_of(experiment) if min(possible_sizes, default=n) < n else None

    logs = np.full(len(modes), -np.inf)
    callbacks = split_progress(on_progress, [1] * len(possible_sizes))
    for size, group_progress in zip(possible_sizes, callbacks, strict=True):
        (group,) = (sizes == size).nonzero()
        chosen = modes[group, :size], columns if len(columns) == 1 else columns[group]
        group_owners = None if owners is None else owners[group]
        if loss_model is None or size == n:
            found = _with_all_photons(experiment, group_owners, *chosen, selector, group_progress)
            logs[group] = found.logs
        elif group_owners is None:
            logs[group] = log_partial_outcomes(
                loss_model, *chosen, selector, group_progress, log_max_reference
            )
        else:
            logs[group] = log_partial_outcomes_of_block(
                loss_model, group_owners, *chosen, selector, group_progress
            )
    return logs


def amplitudes(
    experiment: Experiment,
    outcomes: Outcomes,
    selector: EngineSelector,
    on_progress: ProgressCallback,
) -> Complexes:
    """Returns the amplitude of each outcome that has exactly n photons, and 0 for the others.

    The arguments are as for `log_probabilities`.
    """
    n = experiment.photons
    modes, _, owners = outcomes
    columns = photon_columns_of(experiment, outcomes)
    values = np.zeros(len(modes), np.complex128)
    if len(group := np.flatnonzero(photons_of(modes) == n)):
        chosen = modes[group, :n], columns if len(columns) == 1 else columns[group]
        group_owners = None if owners is None else owners[group]
        found = _with_all_photons(experiment, group_owners, *chosen, selector, on_progress)
        values[group] = found.amplitudes()
    return values


def photon_columns_of(experiment: Experiment, outcomes: Outcomes) -> Ints:
    """Returns each outcome's occupied columns, (count, n), or (1, n) for a fixed input."""
    if not experiment.settings.scattershot:
        return experiment.photon_columns[None]
    assert outcomes.inputs is not None
    return occupied_columns(experiment, outcomes.inputs)


def _with_all_photons(
    experiment: Experiment,
    owners: Indices | None,
    modes: Ints,
    columns: Ints,
    selector: EngineSelector,
    on_progress: ProgressCallback,
) -> Transitions:
    """Returns the amplitudes of outcomes in which no photon is lost. `modes` is (count, n)."""
    m = experiment.modes
    rows = modes if owners is None else modes + (m * owners[:, None]).astype(np.int32)
    found = transitions(experiment.isometry[..., :m, :], rows, columns, selector, on_progress)
    if not experiment.ideal:
        with np.errstate(divide="ignore"):
            logs = np.log(entry_probabilities(experiment))
        of_photons = (
            logs[columns] if owners is None or logs.ndim == 1 else logs[owners[:, None], columns]
        )
        found.logs[:] += of_photons.sum(axis=1)
    return found


def occupied_columns(experiment: Experiment, inputs: Ints) -> Ints:
    """Turns scattershot input modes into columns of `experiment.occupied`, or refuses them."""
    sources = np.flatnonzero(experiment.input_state)
    if inputs.shape[1] != experiment.photons or not np.isin(inputs, sources).all():
        raise InputError(
            f"the shots' inputs are not {experiment.photons} of the Scattershot's sources; pass "
            "the Scattershot that made them."
        )
    return np.searchsorted(sources, inputs).astype(np.int32)
