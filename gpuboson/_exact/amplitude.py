"""``amplitude``."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.errors import InputError
from .._base.progress import Bar
from .._base.types import Complexes, ProgressCallback
from .._engines.selector import Devices, EngineSelector
from .._model.experiment import Experiment, InputState
from .._model.features import check_supported, feature_set
from .._model.settings import Settings
from .identical import PLAIN_FEATURES, amplitudes, one_small_outcome
from .outputs import Outputs, as_array, check_experiment_for, check_outputs
from .stacks import Outcomes, StackOutcomes, for_each_outcome

AMPLITUDE_FEATURES = PLAIN_FEATURES | feature_set("superposition")


def amplitude(
    matrix: ArrayLike,
    input_state: InputState,
    outputs: Outputs,
    *,
    lossy: bool = False,
    backend: str = "auto",
    threads: int | None = None,
    devices: Devices = None,
    progress: bool = False,
) -> Any:
    """Returns the complex amplitude with which identical photons give one outcome, or each of many.

    It is Per(A) / sqrt(mu(input) mu(output)), as in Perceval's `prob_amplitude`. A has a row of the
    matrix for each photon that leaves and a column for each that enters, and mu is the product of
    the factorials of the occupations. Its squared modulus is `probability`, whose accuracy and cost
    it shares. Without loss, an outcome with another number of photons has the amplitude 0.

    For a `Superposition` it is the sum over the terms that have as many photons as the outcome.

    Args:
        matrix: (m, k), the amplitudes as ``matrix[output, input]``: an array, a SciPy sparse matrix
            or a Perceval circuit; or a stack of B matrices, (B, m, k).
        input_state: an int n, for one photon in each of the first n input modes; a list with the
            photons in each; a dict {mode: count}; None, for one in every mode; a `Superposition`;
            or a `Scattershot`.
        outputs: the photons in each output mode (m,), or a dict {mode: count}; an array or a list
            of such outcomes (..., m); or `Samples`. All the matrices of a stack share them. With a
            `SampleStack`, each matrix has its own shots instead. With a `Scattershot` they must be
            its shots, and each amplitude is for that shot's input.
        lossy: whether the matrix includes loss, and so is not unitary. Each outcome must then hold
            all the photons, of the largest term if there are several, since losing one leaves a
            mixed state.
        backend: the engine: "auto", "cuda", "cpu" (vector C++) or "numpy".
        threads: the most threads to use. By default, the cores that this process may use.
        devices: the numbers of the GPUs to use. By default, all that are visible.
        progress: whether to show a bar, on a terminal or in a notebook.

    Returns:
        A complex number, or a complex array of shape (...). For a stack, it is (B, ...). For a
        `SampleStack` with S shots of each of B matrices, it is (B, S), also if `matrix` is a single
        one.

    Examples:
        >>> import numpy as np, gpuboson as gb
        >>> splitter = np.array([[1, 1j], [1j, 1]]) / np.sqrt(2)
        >>> gb.amplitude(splitter, [1, 1], [[2, 0], [1, 1], [0, 2]]).round(4) + 0
        array([0.+0.7071j, 0.+0.j    , 0.+0.7071j])
    """
    experiment, outputs = checked_for_amplitude(matrix, input_state, outputs, lossy)
    selector = EngineSelector(backend, threads, devices)
    return checked_amplitudes(experiment, outputs, selector, progress)


def checked_for_amplitude(
    matrix: ArrayLike, input_state: InputState, outputs: Outputs, lossy: bool
) -> tuple[Experiment, Outputs]:
    """Returns the experiment of `amplitude`'s arguments, and its outputs as an array or shots."""
    experiment = check_experiment_for(outputs, matrix, input_state, Settings.of(lossy))
    check_supported(experiment.settings.features, AMPLITUDE_FEATURES, "`amplitude`")
    return experiment, as_array("outputs", outputs, experiment.modes)


def checked_amplitudes(
    experiment: Experiment, outputs: Outputs, selector: EngineSelector, progress: bool
) -> Any:
    """Returns the result of `amplitude`, given those of `checked_for_amplitude`."""
    is_plain = experiment.settings.features <= PLAIN_FEATURES
    if is_plain and (small := one_small_outcome(experiment, outputs, selector)):
        permanent, mu = small
        return np.complex128(permanent / math.sqrt(mu))
    outcomes, shape = check_outputs(outputs, experiment)
    if experiment.settings.lossy:
        _check_no_photon_is_lost(outcomes, experiment.photons)
    with Bar("summing", 1, enabled=progress) as bar:
        return amplitudes_of(experiment, outcomes, selector, bar.update).reshape(shape)[()]


def amplitudes_of(
    experiment: Experiment,
    outcomes: StackOutcomes,
    selector: EngineSelector,
    on_progress: ProgressCallback,
) -> Complexes:
    """Returns (B, S): the amplitude of each outcome of each matrix."""
    method = amplitudes
    if experiment.settings.superposition:
        from .superposed_outcomes import superposed_amplitudes

        method = superposed_amplitudes

    def compute(part: Experiment, chosen: Outcomes, progress: ProgressCallback) -> Complexes:
        return method(part, chosen, selector, progress)

    return for_each_outcome(experiment, outcomes, compute, compute, on_progress, np.complex128)


def _check_no_photon_is_lost(outcomes: StackOutcomes, photons: int) -> None:
    """Refuses any outcome that does not have exactly this many photons."""
    sizes = np.count_nonzero(outcomes.modes >= 0, axis=2)
    if len(wrong := np.argwhere(sizes != photons)):
        matrix, place = wrong[0].tolist()
        size = sizes[matrix, place]
        name = f"shot {place} of matrix {matrix}" if len(sizes) > 1 else f"outcome {place}"
        raise InputError(
            f"with lossy=True, only outcomes that hold all {photons} photons have an amplitude, "
            f"but in outputs, {name} has {size if size < photons else 'more'}; leave such outcomes "
            "out, or ask for their `probability`."
        )
