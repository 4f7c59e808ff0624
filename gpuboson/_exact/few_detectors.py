"""The full distribution of a few detectors, as that of one bin for each.

Many photons in few modes have far fewer patterns of clicks than Fock states, which suits a grid of
values of the generating function. And a few rows of a large matrix have far fewer outcomes than
their loss modes, which suits few_modes.py.
"""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from .._base.errors import InputError
from .._base.types import Floats, Indices, Ints
from .._engines.selector import EngineSelector
from .._model.experiment import Experiment
from .accuracy import ACCURACY
from .few_modes import FewModeDistribution
from .fock_distribution import fock_work_or_infinity
from .generating import GENERATING_FEATURES, MOST_WORK, SourceTerms
from .grid import DistributionGrid
from .stacks import StackOutcomes, empty_results

# Up to this work, a distribution is built photon by photon even if a grid is cheaper, because that
# keeps the digits of the rarest outcomes.
QUICK_WORK = 1e9
MOST_BINS = 32  # each bin is an axis, and an array has at most 32 in NumPy 1
_MOST_FEW_MODES = 3  # with more, even the list of outcomes is too long


class BinMethod(NamedTuple):
    """What gave a distribution. That of a few modes is `by_state`, or else by quadrature."""

    source: DistributionGrid | FewModeDistribution
    by_state: bool = False


def prefers_bins(experiment: Experiment) -> bool:
    """Whether a method for bins is within the limit, and adding photon by photon is slower."""
    return _few_modes_of(experiment) is not None or _prefers_grid(experiment)


def _few_modes_of(experiment: Experiment) -> FewModeDistribution | None:
    """Returns the polynomial method if it is the best. A stack's first matrix stands for all."""
    is_covered = experiment.settings.features <= GENERATING_FEATURES
    if experiment.modes > _MOST_FEW_MODES or not is_covered or 0 in experiment.stack_shape:
        return None
    # It leaves out the rarest outcomes, so it must save more than a few seconds.
    if (work := fock_work_or_infinity(experiment)) <= 30 * QUICK_WORK:
        return None
    first = experiment[0] if experiment.is_stack else experiment
    if experiment.settings.detectors._merges:
        work = min(work, _grid_of(first).work)
    few = FewModeDistribution.of(SourceTerms(first), each_mode(experiment), work)
    return few if few and few.work < min(work, MOST_WORK) else None


def _prefers_grid(experiment: Experiment) -> bool:
    settings = experiment.settings
    if not settings.detectors._merges or not settings.features <= GENERATING_FEATURES:
        return False
    if experiment.modes >= MOST_BINS or (work := fock_work_or_infinity(experiment)) <= QUICK_WORK:
        return False
    if experiment.is_stack:  # it may be empty, and any matrix of its shape costs about the same
        matrix, occupied = (
            np.eye(*a.shape[1:]).astype(np.complex128)
            for a in (experiment.matrix, experiment.occupied)
        )
        experiment = dataclasses.replace(experiment, matrix=matrix, occupied=occupied)
    grid_work = _grid_of(experiment).work
    return grid_work <= MOST_WORK and grid_work < work


def probabilities_by_bins(
    experiment: Experiment, outcomes: Ints, selector: EngineSelector
) -> tuple[Floats, BinMethod] | None:
    """Returns one matrix's probabilities of the kept `outcomes`, (N, m), and what gave them.

    They are not normalised. It returns None if the errors are too large relative to their sum, so
    that adding photon by photon must serve.
    """
    few, grid = _few_modes_of(experiment), _grid_of(experiment)
    if few and (found := few.by_state()):
        probabilities, errors = look_up_entries(found, outcomes)
        is_whole = not experiment.settings.postselect._has_rules
        if is_whole or are_accurate(probabilities, np.append(errors, few.dropped)):
            return probabilities, BinMethod(few, by_state=True)
    if grid.work <= MOST_WORK and (found := grid.distribution(selector)):
        probabilities, errors = look_up_entries(found, outcomes)
        if are_accurate(probabilities, errors):
            return probabilities, BinMethod(grid)
    if few and fock_work_or_infinity(experiment) == math.inf:
        if few.quadrature_work <= MOST_WORK and (found := few.by_quadrature()):
            probabilities, errors = look_up_entries(found, outcomes)
            if are_accurate(probabilities, errors):
                return probabilities, BinMethod(few)
        raise InputError(
            f"the outcomes of {experiment.photons} photons in {experiment.modes} modes cannot be "
            f"right to {ACCURACY:g}, as the selection is too rare or the modes too bright; "
            "use `binned_distribution`, or draw shots with `sample`."
        )
    return None


def look_up_reports(experiment: Experiment, outcomes: StackOutcomes) -> Floats | None:
    """Returns each matrix's probabilities of its outcomes, from the polynomial method.

    An outcome gets NaN unless its relative error is small. The result is None if the method does
    not apply, or costs more than one permanent.
    """
    settings = experiment.settings
    if settings.scattershot or settings.postselect._has_rules:
        return None
    few, stack = _few_modes_of(experiment), experiment.as_stack()
    count = len(stack.matrix)
    if not few or few.work > min(SourceTerms(stack[0]).point_work, MOST_WORK / count):
        return None
    # A single matrix takes the outcomes of a whole `SampleStack`.
    each = outcomes.modes.shape[1] * (1 if experiment.is_stack else len(outcomes.modes))
    results = empty_results(experiment, (each,))
    for b in range(count):
        own = outcomes.of_block(slice(b, b + 1)) if experiment.is_stack else outcomes.flattened()
        occupations = (own.modes[:, :, None] == np.arange(experiment.modes)).sum(axis=1)
        few = _few_modes_of(stack[b])
        results[b] = _precise_entries(few, occupations, MOST_WORK / count) if few else np.nan
    return results


def _precise_entries(few: FewModeDistribution, outcomes: Ints, most_work: float) -> Floats:
    """Returns the probabilities of `outcomes`, (N, m), or NaN where they would lack digits."""
    if found := few.by_state():
        probabilities, errors = look_up_entries(found, outcomes)
        # Some outcomes may lack digits only since too much was dropped.
        wanted = probabilities[errors < ACCURACY / 20 * probabilities].min(initial=1)
        dropped = few.dropped
        if dropped >= ACCURACY / 20 * wanted:
            finer = few.for_probabilities_down_to(wanted)
            if finer.work <= most_work and (found := finer.by_state()):
                (probabilities, errors), dropped = look_up_entries(found, outcomes), finer.dropped
    elif few.quadrature_work <= most_work and (found := few.by_quadrature()):
        (probabilities, errors), dropped = (
            look_up_entries(found, outcomes),
            few.dropped_by_quadrature,
        )
    else:
        return np.full(len(outcomes), np.nan)
    # The table gives 0 with no error for an outcome beyond it, which may just be very rare.
    return np.where(errors + dropped < ACCURACY / 10 * probabilities, probabilities, np.nan)


def are_accurate(probabilities: Floats, errors: Floats) -> bool:
    """Whether these errors are small enough relative to the sum of the `probabilities`."""
    return bool(np.linalg.norm(errors) < ACCURACY / 10 * probabilities.sum())


def look_up_entries(found: tuple[Floats, Floats], outcomes: Ints) -> tuple[Floats, Floats]:
    """Looks the `outcomes` up in the probabilities and the errors of a method for bins."""
    # Those leave out dark counts that are too unlikely ever to happen.
    inside = (outcomes < found[0].shape).all(axis=1)
    probabilities, errors = np.zeros((2, len(outcomes)))
    probabilities[inside], errors[inside] = (part[tuple(outcomes[inside].T)] for part in found)
    return probabilities.clip(0), errors


def _grid_of(experiment: Experiment) -> DistributionGrid:
    return DistributionGrid(SourceTerms(experiment), each_mode(experiment))


def each_mode(experiment: Experiment) -> list[Indices]:
    """Returns one bin for each mode."""
    return list(np.arange(experiment.modes)[:, None])
