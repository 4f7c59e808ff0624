"""``probability`` and ``marginal_probability``."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import check_mode_numbers, count_array
from .._base.errors import InputError
from .._base.progress import Bar, no_progress
from .._base.types import Floats, ProgressCallback
from .._engines.selector import Devices, EngineSelector
from .._model.apparatus import Detectors, Noise, PostSelect
from .._model.experiment import Experiment, InputState
from .._model.experiment_checks import check_fixed_experiment
from .._model.settings import Settings
from .._sums.repeats import LOG_FACTORIALS, log_mu
from .identical import PLAIN_FEATURES, log_probabilities, one_small_outcome
from .outputs import Outputs, as_array, check_experiment_for, check_outcomes_fit, check_outputs
from .partial_outcomes import LossModel, log_partial_outcomes
from .stacks import Outcomes, StackOutcomes


def probability(
    matrix: ArrayLike,
    input_state: InputState,
    outputs: Outputs,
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
    expensive: see docs/devices.md. That limit is for all the matrices of a stack together.

    With ``photon_numbers`` it sums over the inputs that matter, which suits six to twelve sources
    at most.

    A `Superposition` takes a permanent for each term, and for each way in which the photons that
    are not reported were lost. Most rules of `postselect` need the full `distribution`.

    Args:
        matrix: (m, k), the amplitudes as ``matrix[output, input]``: an array, a SciPy sparse matrix
            or a Perceval circuit; or a stack of B matrices, (B, m, k).
        input_state: an int n, for one photon in each of the first n input modes; a list with the
            photons in each; a dict {mode: count}; None, for one in every mode; a `Superposition`;
            or a `Scattershot`.
        outputs: the photons in each output mode (m,), or a dict {mode: count}; an array or a list
            of such outcomes (..., m); or `Samples`. All the matrices of a stack share them. With a
            `SampleStack`, each matrix has its own shots instead. With a `Scattershot` they must be
            its shots, and each probability is for that shot's input.
        lossy: whether the matrix includes loss, and so is not unitary.
        noise: the sources' imperfections, as a `Noise`.
        detectors: the detectors' imperfections, as `Detectors`.
        postselect: a `PostSelect`. The probability is then that among the kept shots.
        backend: the engine: "auto", "cuda", "cpu" (vector C++) or "numpy".
        threads: the most threads to use. By default, the cores that this process may use.
        devices: the numbers of the GPUs to use. By default, all that are visible.
        progress: whether to show a bar, on a terminal or in a notebook.

    Returns:
        A float, or an array of shape (...). For a stack, it is (B, ...). For a `SampleStack` with S
        shots of each of B matrices, it is (B, S), also if `matrix` is a single one.

    Examples:
        >>> import numpy as np, gpuboson as gb
        >>> splitter = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
        >>> gb.probability(splitter, [2, 2], [[4, 0], [3, 1], [2, 2]]).round(12)
        array([0.375, 0.   , 0.25 ])
        >>> gb.probability([splitter, np.eye(2)], [1, 1], [1, 1]).round(12)
        array([0., 1.])
    """
    settings = Settings.of(lossy, noise, detectors, postselect)
    experiment = check_experiment_for(outputs, matrix, input_state, settings)
    outputs = as_array("outputs", outputs, experiment.modes)
    return probabilities_of(
        experiment, outputs, EngineSelector(backend, threads, devices), progress
    )


def probabilities_of(
    experiment: Experiment,
    outputs: Outputs,
    selector: EngineSelector,
    progress: bool,
    checked: tuple[StackOutcomes, tuple[int, ...]] | None = None,
) -> Any:
    """Does `probability`, given `as_array` of the outputs and, if known, `check_outputs` too."""
    is_plain = experiment.settings.features <= PLAIN_FEATURES
    if is_plain and (small := one_small_outcome(experiment, outputs, selector)):
        permanent, mu = small
        return np.float64(abs(permanent) ** 2 / mu)
    outcomes, shape = checked or check_outputs(outputs, experiment)
    if experiment.settings.superposition:
        from .superposed_outcomes import superposed_probabilities

        with Bar("summing", 1, enabled=progress) as bar:
            values = superposed_probabilities(experiment, outcomes, selector, bar.update)
        return values.reshape(shape)[()]

    found = None
    if experiment.modes < experiment.occupied.shape[-1]:  # these are a few rows of a larger matrix
        from .few_detectors import look_up_reports

        found = look_up_reports(experiment, outcomes)
    with Bar("summing", 1, enabled=progress) as bar:
        if experiment.is_stack and (found is None or np.isnan(found).any()):
            from .stack_reports import reports_of_stack

            found = reports_of_stack(experiment, outcomes, selector, bar.update)
        elif found is None:
            found = _of_one_matrix(experiment, outcomes.flattened(), selector, bar.update)
        elif len(left := np.flatnonzero(np.isnan(found))):
            rest = outcomes.flattened().take(left)
            found.flat[left] = _of_one_matrix(experiment, rest, selector, bar.update)
    return found.reshape(shape)[()]


def _of_one_matrix(
    experiment: Experiment,
    outcomes: Outcomes,
    selector: EngineSelector,
    on_progress: ProgressCallback,
) -> Floats:
    if experiment.settings.features <= PLAIN_FEATURES:
        return np.exp(log_probabilities(experiment, outcomes, selector, on_progress))
    from .reports import log_reports

    return np.exp(log_reports(experiment, outcomes, selector, on_progress))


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
        check_outcomes_fit(math.prod(modes.shape[:-1]), modes.shape[-1])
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
