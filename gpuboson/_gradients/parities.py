"""The rule of ``parities``."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.types import Complexes, Floats
from .._engines.selector import Devices, EngineSelector
from .._exact.moments import check_moment_arguments
from .._exact.parities import ParityJob
from .._exact.parity_sums import ParitySums
from .._model.apparatus import Detectors, Noise, PostSelect
from .._model.experiment import Experiment, InputState
from .._model.settings import Settings
from .amplitude import in_whole_matrix
from .generating import FROM_SHOTS, GeneratingGradient, check_differentiable
from .table_readings import TableReadings


def parities_vjp(
    matrix: ArrayLike,
    input_state: InputState,
    masks: ArrayLike,
    *,
    lossy: bool = False,
    noise: Noise | None = None,
    detectors: Detectors | None = None,
    postselect: PostSelect | None = None,
    backend: str = "auto",
    threads: int | None = None,
    devices: Devices = None,
    progress: bool = False,
) -> tuple[Any, Callable[[Floats], Complexes]]:
    """Returns what `parities` does, and its pullback."""
    settings = Settings.of(lossy, noise, detectors, postselect)
    experiment = check_moment_arguments(matrix, input_state, settings)
    selector = EngineSelector(backend, threads, devices)
    job = ParityJob(experiment, masks, selector)
    check_differentiable(experiment, "`parities`")
    stack = experiment.as_stack()
    sums = None if experiment.settings.superposition else job.sums  # its sums have no pullback
    method = sums or TableReadings(experiment, selector, FROM_SHOTS)

    def pullback(g: Floats) -> Complexes:
        g = g.reshape(len(stack.matrix), len(job.masks))
        if isinstance(method, ParitySums):
            gradient = _through_sums(stack, method, g, selector)
        else:
            gradient = _through_table(job, method, g)
        return in_whole_matrix(experiment, gradient.reshape(experiment.occupied.shape))

    return job.run(progress), pullback


def _through_table(job: ParityJob, table: TableReadings, g: Floats) -> Complexes:
    """Does `_through_sums` for parities that are read from the full distribution."""
    occupations = table.outcomes.astype(np.float64)
    return table.gradient(
        lambda block, _: np.hstack([g[block] @ signs.T for _, signs in job.signs(occupations)])
    )


def _through_sums(
    stack: Experiment, sums: ParitySums, g: Floats, selector: EngineSelector
) -> Complexes:
    """Returns (B, m, c): the gradient of the occupied columns, for the cotangent `g`, (B, K)."""
    gradient = np.empty(stack.occupied.shape, np.complex128)
    for block, function in sums.functions():
        of_block = GeneratingGradient(stack[block])
        for masks, z, weights in sums.terms():
            points = np.broadcast_to(z, (len(function), *z.shape))
            of_block.add_sums(function, points, g[block, masks] * weights, selector)
        gradient[block] = of_block.total()
    return gradient
