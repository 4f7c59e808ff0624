"""``probability`` and ``marginal_probability``."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import count_array
from .._base.errors import InputError
from .._base.progress import Bar, no_progress, progress_between
from .._base.types import Floats, Ints, ProgressCallback
from .._engines.selector import Devices, EngineSelector
from .._model.experiment import Experiment, InputState, check_experiment, check_fixed_experiment
from .._model.settings import Settings
from .._samples import Samples, modes_of
from .subsets import log_subset_sums, subset_work
from .transitions import LOG_FACTORIALS, log_mu, log_permanents, log_transitions

_BLOCK_CELLS = 2**18


def probability(
    matrix: ArrayLike,
    input_state: InputState,
    outputs: ArrayLike | Samples,
    *,
    lossy: bool = False,
    backend: str = "auto",
    threads: int | None = None,
    devices: Devices = None,
    progress: bool = False,
) -> Any:
    """Returns the probability q of one outcome, or of each of many.

    Repeats in the input or in an outcome, whichever save more, shorten its sum.

    Args:
        matrix, input_state, lossy, backend, threads, devices, progress: as for `Sampler`.
        outputs: an occupation list (m,), an array of them (..., m), or `Samples`. With a
            `Scattershot` they must be its `Samples`, and q is given each shot's input.

    Returns:
        A float, or an array of shape (...).

    Example:
        >>> import numpy as np, gpuboson as gb
        >>> splitter = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
        >>> gb.probability(splitter, [2, 2], [[4, 0], [3, 1], [2, 2]]).round(12)
        array([0.375, 0.   , 0.25 ])
    """
    inputs = outputs.inputs if isinstance(outputs, Samples) else None
    check = check_fixed_experiment if inputs is None else check_experiment
    experiment = check(matrix, input_state, Settings.of(lossy))
    modes, shape = outcomes_as_modes("outputs", outputs, experiment.modes, experiment.photons + 1)
    selector = EngineSelector(backend, threads, devices, announce=progress)
    with Bar("summing", 1, enabled=progress) as bar:
        logs = log_probabilities(experiment, modes, selector, bar.update, inputs)
    return np.exp(logs).reshape(shape)[()]


def outcomes_as_modes(
    name: str, outcomes: ArrayLike | Samples, mode_count: int, most: int
) -> tuple[Ints, tuple[int, ...]]:
    """Returns each outcome's modes, ending in -1, and their shape. At most `most` are listed."""
    if isinstance(outcomes, Samples):
        known, highest = outcomes._description.modes, int(outcomes.modes.max(initial=0))
        if known not in (None, mode_count) or highest >= mode_count:
            raise InputError(
                f"{name} has {known or f'at least {highest + 1}'} modes, but the matrix has "
                f"{mode_count} rows; check that they belong together, and that modes count from 0."
            )
        return outcomes.modes, (len(outcomes),)
    array = outcomes if isinstance(outcomes, np.ndarray) else count_array(name, outcomes)
    if array.ndim == 0 or array.shape[-1] != mode_count:
        raise InputError(
            f"{name} has shape {array.shape}, but the matrix has {mode_count} rows; give one "
            f"occupation for each output mode. For a list of modes, use "
            f"numpy.bincount(modes, minlength={mode_count})."
        )
    flat, step = array.reshape(-1, mode_count), max(1, _BLOCK_CELLS // mode_count)
    blocks = [
        modes_of(count_array(name, flat[i : i + step]), most) for i in range(0, len(flat), step)
    ]
    modes = np.full((len(flat), max((b.shape[1] for b in blocks), default=0)), -1, np.int32)
    for index, block in enumerate(blocks):
        modes[index * step :][:step, : block.shape[1]] = block
    return modes, array.shape[:-1]


def log_probabilities(
    experiment: Experiment,
    modes: Ints,
    selector: EngineSelector,
    on_progress: ProgressCallback,
    inputs: Ints | None = None,
) -> Floats:
    """log q for rows of sorted modes that end in -1. It allows for loss, but for no other flaw."""
    sizes = np.count_nonzero(modes >= 0, axis=1)
    logs = np.full(len(modes), -np.inf)
    n, columns = experiment.photons, experiment.photon_columns[None]
    if experiment.settings.scattershot:
        assert inputs is not None
        columns = occupied_columns(experiment, inputs)
    lossless = not experiment.settings.lossy
    possible = [
        size for size in np.unique(sizes).tolist() if size == n or (size < n and not lossless)
    ]
    for index, size in enumerate(possible):
        group = np.flatnonzero(sizes == size)
        group_progress = progress_between(
            on_progress, index / len(possible), (index + 1) / len(possible)
        )
        own = modes[group, :size], columns if len(columns) == 1 else columns[group]
        if size == n:
            logs[group] = log_transitions(experiment.occupied, *own, selector, group_progress)
        else:
            logs[group] = _with_loss(experiment, *own, selector, group_progress)
    return logs


def occupied_columns(experiment: Experiment, inputs: Ints) -> Ints:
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
    """Outcomes of d < n photons: q = Per [[I - A^H A, A_z^H], [A_z, 0]] / (mu(z) mu(input)).

    That has n + d rows. Where all loss is at the input, a sum over the survivors may be shorter.
    """
    count, d = modes.shape
    if len(experiment.isometry) == experiment.modes and not experiment.settings.scattershot:
        pairs = zip(experiment.occupations.tolist(), experiment.survival.tolist(), strict=True)
        weights = [_log_binomial(photons, chance) for photons, chance in pairs]
        size = d + experiment.photons
        if (
            d == 0
            or size > 60
            or min(subset_work(weights, modes)) < count * size * (2**size / 4 + 500 * size)
        ):
            return log_subset_sums(experiment.isometry, weights, modes, selector, on_progress)
    used, places = np.unique(modes, return_inverse=True)
    a, rows = experiment.occupied, experiment.occupied[used]
    lost = np.eye(a.shape[1]) - a.conj().T @ a
    whole = np.block([[lost, rows.conj().T], [rows, np.zeros((len(used), len(used)))]])
    lit = np.broadcast_to(columns, (count, columns.shape[1]))
    chosen = np.hstack([lit, places.reshape(modes.shape) + len(lost)]).astype(np.int32)
    return (
        log_permanents(whole, chosen, chosen, selector, on_progress)
        - log_mu(modes)
        - log_mu(columns)
    )


def _log_choices(photons: int) -> Floats:
    logs = LOG_FACTORIALS[: photons + 1]
    choices: Floats = logs[-1] - logs - logs[::-1]
    return choices


def _log_binomial(photons: int, chance: float) -> Floats:
    kept = np.arange(photons + 1)
    if chance == 0 or chance > 1 - 1e-15:
        return np.where(kept == round(photons * chance), 0.0, -np.inf)
    logs: Floats = kept * math.log(chance) + kept[::-1] * math.log1p(-chance)
    return _log_choices(photons) + logs


def marginal_probability(
    matrix: ArrayLike,
    input_state: InputState,
    modes: ArrayLike,
    *,
    backend: str = "auto",
    threads: int | None = None,
    devices: Devices = None,
) -> Any:
    """Returns the paper's p(r_1, ..., r_k) (Lemma 1).

    That is the chance that the first k of a shot's photons, taken in random order, are in the modes
    r_1, ..., r_k. The work is the lesser of about C(n, k) 2^k and 4^k n.

    Args:
        matrix, input_state, backend, threads, devices: as for `Sampler`.
        modes: (k,), or (..., k) for several, with k <= n. They may repeat.

    Example:
        >>> import gpuboson as gb
        >>> float(gb.marginal_probability([[0.6, 0.8], [0.8, -0.6]], [1, 1], [0]).round(12))
        0.5
    """
    experiment = check_fixed_experiment(matrix, input_state)
    rows, n = count_array("modes", modes, "mode numbers"), experiment.photons
    if rows.ndim == 0 or rows.shape[-1] > n or rows.max(initial=0) >= experiment.modes:
        raise InputError(
            f"modes must list at most {n} output modes (one for each photon), each from 0 to "
            f"{experiment.modes - 1}, but is {np.array2string(rows, threshold=20)}; give a list "
            "such as [0]."
        )
    *shape, k = rows.shape
    ordered = np.sort(rows.reshape(math.prod(shape), k), axis=1).astype(np.int32)
    weights = [_log_choices(photons) for photons in experiment.occupations.tolist()]
    selector = EngineSelector(backend, threads, devices)
    if not len(ordered):
        return np.zeros(shape)
    logs = log_subset_sums(experiment.occupied, weights, ordered, selector, no_progress) + log_mu(
        ordered
    )
    return np.exp(logs + LOG_FACTORIALS[n - k] - LOG_FACTORIALS[n]).reshape(shape)[()]
