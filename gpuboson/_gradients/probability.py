"""The rule of ``probability``."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._base.errors import InputError
from .._base.progress import Bar, split_progress
from .._base.types import Complexes, Floats, Indices, ProgressCallback
from .._engines.selector import Devices, EngineSelector
from .._exact.fock_basis import add_up_at
from .._exact.generating import MOST_WORK
from .._exact.identical import PLAIN_FEATURES
from .._exact.outputs import Outputs, as_array, check_experiment_for, check_outputs
from .._exact.probability import probabilities_of
from .._exact.reports import by_input, check_reports_supported
from .._exact.stack_reports import OUTCOME_WORK
from .._exact.stack_tables import work_of_each_table
from .._exact.stacks import StackOutcomes
from .._model.apparatus import Detectors, Noise, PostSelect
from .._model.detection import Detection
from .._model.experiment import Experiment, InputState
from .._model.occupations import distinct_places, photons_of
from .._model.settings import Settings
from .._model.stack import blocks_of
from .._sums.plan import table_work
from .amplitude import in_whole_matrix, pull_back_transitions
from .generating import FROM_SHOTS, check_differentiable
from .reports import ReportGradient
from .superposition import pullback_of_probabilities

_Pullback = Callable[[Floats, ProgressCallback], Complexes]


def probability_vjp(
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
) -> tuple[Any, Callable[[Floats], Complexes]]:
    """Returns what `probability` does, and its pullback."""
    settings = Settings.of(lossy, noise, detectors, postselect)
    experiment = check_experiment_for(outputs, matrix, input_state, settings)
    outputs = as_array("outputs", outputs, experiment.modes)
    selector = EngineSelector(backend, threads, devices)
    outcomes, shape = check_outputs(outputs, experiment)
    check_reports_supported(experiment)
    check_differentiable(experiment, "`probability`")
    pull_back = None
    if experiment.settings.superposition:
        pull_back = pullback_of_probabilities(experiment, outcomes, selector)
    elif _suits_amplitudes(experiment, outcomes):
        pull_back = _by_amplitudes(experiment, outcomes, selector)
    blocks = [] if pull_back else list(_planned_blocks(experiment, outcomes, selector))
    value = probabilities_of(experiment, outputs, selector, progress, (outcomes, shape))
    count = math.prod(experiment.stack_shape)
    shape = count, math.prod(shape) // max(1, count)
    if pull_back is None:
        pull_back = _by_reports(experiment, blocks, np.reshape(value, shape))

    def pullback(g: Floats) -> Complexes:
        with Bar("differentiating", 1, enabled=progress) as bar:
            return pull_back(g.reshape(shape), bar.update)

    return value, pullback


def _suits_amplitudes(experiment: Experiment, outcomes: StackOutcomes) -> bool:
    """Whether each probability is one squared amplitude, and no table would be cheaper."""
    settings, n = experiment.settings, experiment.photons
    if not settings.features <= PLAIN_FEATURES:
        return False
    if settings.lossy and (photons_of(outcomes.flattened().modes) < n).any():
        return False
    each = outcomes.modes.shape[1] * (1 if experiment.is_stack else len(outcomes.modes))
    if settings.features or each == 1 or 0 in experiment.stack_shape:
        return True
    return bool(each * (table_work(n) + OUTCOME_WORK) <= work_of_each_table(experiment))


def _by_amplitudes(
    experiment: Experiment, outcomes: StackOutcomes, selector: EngineSelector
) -> _Pullback:
    own = outcomes.copy()
    return lambda g, on_progress: in_whole_matrix(
        experiment, pull_back_transitions(experiment, own, g, selector, on_progress, squared=True)
    )


class _Block(NamedTuple):
    """Some matrices of the stack, with their distinct outcomes.

    Attributes:
        matrices: their place in the stack.
        numbers: (b, S) or (1, S), the index of each outcome among the distinct ones.
        size: the number of those.
        jobs: for each input, its columns, the indices of its distinct outcomes, and their method.
    """

    matrices: slice
    numbers: Indices
    size: int
    jobs: list[tuple[Indices, Indices, ReportGradient]]

    def added_up(self, values: Floats) -> Floats:
        """Turns a number for each outcome, (b, S), into the total of each distinct one."""
        places = self.numbers[0] if len(self.numbers) == 1 else self.numbers
        return add_up_at(places, values, self.size)


def _by_reports(experiment: Experiment, blocks: list[_Block], values: Floats) -> _Pullback:
    """Returns the pullback of the probabilities `values`, (B, S), by the methods of the blocks."""
    stack = experiment.as_stack()
    for block in blocks:
        for _, places, method in block.jobs:
            if method.takes_bins:
                own = values[block.matrices]
                uses = block.added_up(np.ones(own.shape))[:, places]
                method.confirm_bins(block.added_up(own)[:, places] / uses.clip(1), uses > 0)
    # Only the division by the acceptance needs the values later, when the caller may change them.
    probabilities = values.copy() if experiment.settings.postselect._has_rules else None

    def pull_back(g: Floats, on_progress: ProgressCallback) -> Complexes:
        gradient = np.zeros(stack.matrix.shape, np.complex128)
        works = [1 + method.work for block in blocks for *_, method in block.jobs]
        callbacks = iter(split_progress(on_progress, works))
        for block in blocks:
            cotangents = block.added_up(g[block.matrices])
            if probabilities is not None:
                products = block.added_up(g[block.matrices] * probabilities[block.matrices])
            for columns, places, method in block.jobs:
                mean = None if probabilities is None else products[:, places].sum(axis=1)
                gradient[block.matrices, :, columns] += method.gradient(
                    cotangents[:, places], mean, next(callbacks)
                )
        return gradient.reshape(experiment.matrix.shape)

    return pull_back


def _planned_blocks(
    experiment: Experiment, outcomes: StackOutcomes, selector: EngineSelector
) -> Iterator[_Block]:
    """Cuts the stack into blocks and chooses their methods, or refuses a job that is too long."""
    if not experiment.is_stack:  # one matrix takes the outcomes of a whole `SampleStack`
        modes, inputs, _ = outcomes.flattened()
        outcomes = StackOutcomes(modes[None], None if inputs is None else inputs[None])
    stack = experiment.as_stack()
    (count, m, c), each = stack.occupied.shape, outcomes.modes.shape[1]
    if not count * each:
        return
    is_shared = len(outcomes.modes) == 1
    # If each matrix has its own outcomes, a block of b has up to b^2 S cotangents.
    entries = each + m * c if is_shared else math.isqrt(2**22 * each) + m * c
    detection, work = Detection(stack), 0.0
    for matrices in blocks_of(count, entries, wanted=count):
        modes, inputs, _ = outcomes.flattened() if is_shared else outcomes.of_block(matrices)
        inputs = inputs if stack.settings.scattershot else None
        firsts, numbers = distinct_places(modes if inputs is None else np.hstack([modes, inputs]))
        modes, inputs = modes[firsts], None if inputs is None else inputs[firsts]
        block = _Block(matrices, numbers.reshape(-1, each), len(firsts), [])
        uses = np.bincount(numbers).clip(None, 1 if is_shared else len(block.numbers))
        uses *= matrices.stop - matrices.start if is_shared else 1
        (kept,) = np.nonzero(detection.accepts(modes))
        for job, places in by_input(stack[matrices], inputs, kept) if len(kept) else ():
            method = ReportGradient(job, modes[places], uses[places], selector)
            block.jobs.append((job.occupied_columns, places, method))
            if (work := work + method.work) > MOST_WORK:
                raise InputError(
                    f"with these imperfections of {stack.photons} sources, the gradient of "
                    "`probability` would take too long, even if its value has a quicker method; "
                    f"ask for fewer outcomes, matrices or photons, or {FROM_SHOTS}."
                )
        yield block
