"""``probability`` and ``marginal_probability``."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.checks import check_mode_numbers, count_array
from .._base.errors import InputError
from .._base.memory import check_fits
from .._base.progress import Bar, no_progress
from .._base.types import Ints
from .._engines.selector import Devices, EngineSelector
from .._engines.stacks import sum_if_small
from .._model.apparatus import Detectors, Noise, PostSelect
from .._model.experiment import Experiment, InputState, check_experiment, check_fixed_experiment
from .._model.features import feature_set
from .._model.given_occupations import occupation_array
from .._model.occupations import modes_of
from .._model.settings import Settings
from .._model.shots import ShotTable
from .._sums.repeats import LOG_FACTORIALS, log_mu
from .identical import log_probabilities
from .partial_outcomes import LossModel, log_partial_outcomes

# With these features alone, each outcome's probability comes straight from permanents of the
# matrix. reports.py takes all other jobs, and refuses those that it cannot do.
_PLAIN_FEATURES = feature_set("lossy scattershot")

_BLOCK_CELLS = 2**18
_BYTES_PER_OUTCOME, _BYTES_PER_PHOTON = 80, 16  # at the peak, while the outcomes are sorted


def probability(
    matrix: ArrayLike,
    input_state: InputState,
    outputs: ArrayLike | Mapping[int, int] | ShotTable,
    *,
    lossy: bool = False,
    noise: Noise | None = None,
    detectors: Detectors | None = None,
    postselect: PostSelect | None = None,
    backend: str = "auto",
    threads: int | None = None,
    devices: Devices = None,
    progress: bool = False,
) -> Any:
    """Returns the probability that the detectors report one outcome, or each of many.

    Repeats in the input or in an outcome, whichever save more, shorten its sum, and so do zeros in
    the matrix. An entry below 1e-15 of its column's norm may count as a zero.

    With partly distinguishable photons, dark counts, or threshold or pixel detectors, an outcome of
    c clicks takes about 2^c permanents. The result is right to 1e-9, or the job is refused as too
    expensive: see docs/devices.md.

    Args:
        matrix: (m, k), the amplitudes as ``matrix[output, input]``: an array, a SciPy sparse matrix
            or a Perceval circuit.
        input_state: an int n, for one photon in each of the first n input modes; a list with the
            photons in each; a dict {mode: count}; None, for one in every mode; or a `Scattershot`.
        outputs: the photons in each output mode (m,), or a dict {mode: count}; an array or a list
            of such outcomes (..., m); or `Samples`. With a `Scattershot` they must be its
            `Samples`, and each probability is for that shot's input.
        lossy: whether the matrix includes loss, and so is not unitary.
        noise: the sources' imperfections, as a `Noise`.
        detectors: the detectors' imperfections, as `Detectors`.
        postselect: a `PostSelect`. The probability is then that among the kept shots.
        backend: the engine: "auto", "cuda", "cpu" (vector C++) or "numpy".
        threads: the most threads to use. By default, the cores that this process may use.
        devices: the numbers of the GPUs to use. By default, all that are visible.
        progress: whether to show a bar, on a terminal or in a notebook.

    Returns:
        A float, or an array of shape (...).

    Examples:
        >>> import numpy as np, gpuboson as gb
        >>> splitter = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
        >>> gb.probability(splitter, [2, 2], [[4, 0], [3, 1], [2, 2]]).round(12)
        array([0.375, 0.   , 0.25 ])
    """
    inputs = outputs.inputs if isinstance(outputs, ShotTable) else None
    check = check_fixed_experiment if inputs is None else check_experiment
    experiment = check(matrix, input_state, Settings.of(lossy, noise, detectors, postselect))
    settings = experiment.settings
    is_plain = settings.features <= _PLAIN_FEATURES
    outputs = _as_array("outputs", outputs, experiment.modes)
    selector = EngineSelector(backend, threads, devices, announce=progress)
    if is_plain and isinstance(outputs, np.ndarray) and outputs.shape == (experiment.modes,):
        q = _one_small_outcome(experiment, count_array("outputs", outputs), selector)
        if q is not None:
            return q
    most = experiment.most_photons + experiment.modes * settings.detectors._has_dark_counts
    modes, shape = outcomes_as_modes("outputs", outputs, experiment.modes, most + 1)
    _check_outcomes_fit(*modes.shape)
    with Bar("summing", 1, enabled=progress) as bar:
        if is_plain:
            logs = log_probabilities(experiment, modes, selector, bar.update, inputs)
        else:
            from .reports import log_reports

            logs = log_reports(experiment, modes, selector, bar.update, inputs)
    return np.exp(logs).reshape(shape)[()]


def _check_outcomes_fit(count: int, photons: int) -> None:
    check_fits(
        count * (_BYTES_PER_OUTCOME + _BYTES_PER_PHOTON * photons),
        f"the probabilities of {count:,} outcomes",
        "give a part of them at a time",
    )


def _one_small_outcome(
    experiment: Experiment, occupations: NDArray[np.signedinteger], selector: EngineSelector
) -> np.float64 | None:
    """Returns q = |Per A_z|^2 / (mu(z) mu(input)), if z has all the photons and they are few.

    Otherwise it returns None. This shortcut avoids the overhead of sorting and planning, which pays
    only for many outcomes or large ones.
    """
    counts = occupations.tolist()
    if sum(counts) != experiment.photons:
        return None
    rows = experiment.occupied.repeat(counts, axis=0)
    value = sum_if_small(selector.select(), rows.take(experiment.photon_columns, axis=1), False)
    if value is None:
        return None
    mu = math.prod(map(math.factorial, counts + experiment.occupations.tolist()))
    return np.float64(abs(value.item()) ** 2 / mu)


def _as_array(name: str, outcomes: Any, mode_count: int) -> Any:
    """Converts outcomes to an array. `Samples` and NumPy arrays are returned unchecked."""
    is_plain = type(outcomes) is np.ndarray and not outcomes.dtype.hasobject
    if is_plain or isinstance(outcomes, ShotTable):
        return outcomes
    return occupation_array(name, outcomes, mode_count)


def outcomes_as_modes(
    name: str, outcomes: ArrayLike | ShotTable, mode_count: int, most: int
) -> tuple[Ints, tuple[int, ...]]:
    """Checks the argument `name`, which holds outcomes as `Samples` or as occupations.

    Returns:
        Each outcome's sorted modes, (count, width), padded with -1; and the shape in which the
        outcomes came. An outcome with more than `most` photons may be cut to that many.
    """
    array = _as_array(name, outcomes, mode_count)
    if isinstance(array, ShotTable):
        known = array._description.modes
        highest = int(array.modes.max(initial=0))
        if known not in (None, mode_count) or highest >= mode_count:
            raise InputError(
                f"{name} has {known or f'at least {highest + 1}'} modes, but the matrix has "
                f"{mode_count} rows; check that they belong together, and that modes count from 0."
            )
        return array.modes, (len(array),)
    if array.ndim == 0 or array.shape[-1] != mode_count:
        raise InputError(
            f"{name} has shape {array.shape}, but the matrix has {mode_count} rows; give one "
            f"occupation for each output mode. For a list of modes, use "
            f"numpy.bincount(modes, minlength={mode_count})."
        )
    _check_outcomes_fit(array.size // mode_count, 0)  # a broadcast array may stand for billions
    flat = array.reshape(-1, mode_count)
    step = max(1, _BLOCK_CELLS // mode_count)
    starts = range(0, len(flat), step)
    blocks = [modes_of(count_array(name, flat[start : start + step]), most) for start in starts]
    width = max((block.shape[1] for block in blocks), default=0)
    modes = np.full((len(flat), width), -1, np.int32)
    for start, block in zip(starts, blocks, strict=True):
        modes[start : start + step, : block.shape[1]] = block
    return modes, array.shape[:-1]


def marginal_probability(
    matrix: ArrayLike,
    input_state: InputState,
    modes: ArrayLike,
    *,
    backend: str = "auto",
    threads: int | None = None,
    devices: Devices = None,
) -> Any:
    """Returns the probability that the first k of a shot's photons are in given modes.

    The photons are taken in random order, so this is the paper's p(r_1, ..., r_k) (Lemma 1). The
    work is the lesser of about C(n, k) 2^k and 4^k n.

    Args:
        matrix: (m, k), the amplitudes as ``matrix[output, input]``: an array, a SciPy sparse matrix
            or a Perceval circuit.
        input_state: an int n, for one photon in each of the first n input modes; a list with the
            photons in each; a dict {mode: count}; or None, for one in every mode.
        modes: their output modes: (k,), or (..., k) for several, with k <= n. They may repeat.
        backend: the engine: "auto", "cuda", "cpu" (vector C++) or "numpy".
        threads: the most threads to use. By default, the cores that this process may use.
        devices: the numbers of the GPUs to use. By default, all that are visible.

    Returns:
        A float, or an array of shape (...).

    Examples:
        >>> import gpuboson as gb
        >>> float(gb.marginal_probability([[0.6, 0.8], [0.8, -0.6]], [1, 1], [0]).round(12))
        0.5
    """
    experiment = check_fixed_experiment(matrix, input_state)
    if isinstance(modes, np.ndarray) and modes.ndim:
        _check_outcomes_fit(math.prod(modes.shape[:-1]), modes.shape[-1])
    rows = count_array("modes", modes, "mode numbers")
    n = experiment.photons
    if rows.ndim == 0 or rows.shape[-1] > n:
        raise InputError(
            f"modes must list at most {n} output modes (one for each photon), but is "
            f"{np.array2string(rows, threshold=20)}; give a list such as [0]."
        )
    check_mode_numbers("modes", np.unique(rows).tolist(), experiment.modes, "output")
    *shape, k = rows.shape
    ordered = np.sort(rows.reshape(math.prod(shape), k), axis=1).astype(np.int32)
    selector = EngineSelector(backend, threads, devices)
    if not len(ordered):
        return np.zeros(shape)
    if k == 0:
        return np.ones(shape)[()]
    ones = np.ones(len(experiment.occupations))  # all selections of k photons have weight 1
    loss_model = LossModel(experiment.occupied, ones, ones)
    columns = experiment.photon_columns[None]
    logs = log_partial_outcomes(loss_model, ordered, columns, selector, no_progress, math.inf)
    logs = logs + log_mu(ordered) + LOG_FACTORIALS[n - k] - LOG_FACTORIALS[n]
    return np.exp(logs).reshape(shape)[()]
