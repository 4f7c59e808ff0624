"""``expectation``."""

from __future__ import annotations

import reprlib
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import complex_array, whole_number
from .._base.errors import InputError
from .._base.limits import check_shots
from .._base.types import Floats, Ints, Rng
from .._engines.selector import Devices, EngineSelector
from .._model.apparatus import Detectors, Noise, PostSelect
from .._model.experiment import Experiment, InputState
from .._model.experiment_checks import check_experiment
from .._model.occupations import occupations_of
from .._model.settings import Settings
from .sampler import sample_checked

Cost: TypeAlias = Callable[[Ints], ArrayLike]


def expectation(
    matrix: ArrayLike,
    input_state: InputState,
    cost: Cost,
    *,
    shots: int,
    rng: Rng = None,
    lossy: bool = False,
    noise: Noise | None = None,
    detectors: Detectors | None = None,
    postselect: PostSelect | None = None,
    algorithm: str | None = None,
    backend: str = "auto",
    precision: str = "double",
    threads: int | None = None,
    devices: Devices = None,
    progress: bool = False,
) -> Any:
    """Returns the mean of a cost over the shots that `sample` gives for the same arguments.

    Under `vjp`, and in `gpuboson.torch` and `gpuboson.jax`, the same shots also give an unbiased
    estimate of the gradient of the true mean. The cost need not be differentiable.

    Args:
        matrix: (m, k), the amplitudes as ``matrix[output, input]``: an array, a SciPy sparse matrix
            or a Perceval circuit. Or a stack (B, m, k) of matrices, which share all the other
            arguments.
        input_state: an int n, for one photon in each of the first n input modes; a list with the
            photons in each; a dict {mode: count}; None, for one in every mode; a `Scattershot`; or
            a `Superposition`.
        cost: a function that takes the occupations of many shots, as integers (count, m), and
            returns a real number for each, (count,). Each number must depend on its own shot
            alone. It gets all the shots at once: for a stack, one matrix's after another's.
        shots: how many to draw, for each matrix. With `postselect`, how many to keep.
        rng: the seed: an int, a ``SeedSequence``, a ``Generator``, or None for a random seed.
        lossy: whether the matrix includes loss, and so is not unitary.
        noise: the sources' imperfections, as a `Noise`.
        detectors: the detectors' imperfections, as `Detectors`.
        postselect: which shots are kept, as a `PostSelect`.
        algorithm: "b", "progressive", "fastest" or None, as for `sample`.
        backend: the engine: "auto", "cuda", "cpu" (vector C++) or "numpy".
        precision: "double", or "mixed" for the same shots with most products in float32.
        threads: the most threads to use. By default, the cores that this process may use.
        devices: the numbers of the GPUs to use. By default, all that are visible.
        progress: whether to show a bar, on a terminal or in a notebook.

    Returns:
        A float, or for a stack an array (B,).

    Examples:
        Two photons never leave a balanced splitter apart:

        >>> import numpy as np, gpuboson as gb
        >>> splitter = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
        >>> float(gb.expectation(splitter, [1, 1], lambda s: s.max(axis=1), shots=100, rng=1))
        2.0
    """
    shots = check_cost_and_shots(cost, shots)
    settings = Settings.of(lossy, noise, detectors, postselect)
    experiment = check_experiment(matrix, input_state, settings, stack=True, superposition=True)
    selector = EngineSelector(backend, threads, devices, precision)
    drawn = sample_checked(experiment, input_state, shots, rng, algorithm, selector, progress)
    return costs_of(cost, experiment, drawn.modes).mean(axis=-1)


def check_cost_and_shots(cost: object, shots: object) -> int:
    """Returns the argument ``shots`` as an int, or refuses it or the argument ``cost``."""
    if not callable(cost):
        raise InputError(
            f"cost must be a function of the shots' occupations, but is {reprlib.repr(cost)}; give "
            "one such as `lambda occupations: occupations[:, 0]`."
        )
    return check_shots(whole_number("shots", shots, least=1))


def costs_of(cost: Cost, experiment: Experiment, modes: Ints) -> Floats:
    """Returns the cost (..., S) of each shot, given the shots' modes (..., S, width)."""
    *shape, width = modes.shape
    if not (count := int(np.prod(shape))):
        return np.zeros(shape)
    flat = modes.reshape(count, width)
    name = "the result of cost"
    costs = complex_array(name, cost(occupations_of(flat, experiment.modes)), finite=False)
    if costs.shape != (count,):
        raise InputError(
            f"cost must return one number for each shot, in the shape ({count},), but it returned "
            f"the shape {costs.shape}; it gets all the shots at once, as ({count}, "
            f"{experiment.modes}), so reduce over the modes with axis=1."
        )
    if len(wrong := np.flatnonzero(~np.isfinite(costs) | (costs.imag != 0))):
        found = costs[wrong[0]] if costs.imag[wrong[0]] else costs.real[wrong[0]]
        occupations = occupations_of(flat[wrong[:1]], experiment.modes)[0].tolist()
        raise InputError(
            f"cost must return finite, real numbers, but it gave {found} for the occupations "
            f"{reprlib.repr(occupations)}; give every outcome such a cost, or leave some out with "
            "postselect."
        )
    return np.ascontiguousarray(costs.real).reshape(shape)
