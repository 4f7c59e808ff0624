"""The gradient of a full distribution whose value came from _exact/few_detectors.py."""

from __future__ import annotations

import numpy as np

from .._base.types import Complexes, Floats, Ints, ProgressCallback
from .._engines.selector import EngineSelector
from .._exact.bins import binned_shape
from .._exact.few_detectors import BinMethod, each_mode
from .._exact.few_modes import FewModeDistribution
from .._model.experiment import Experiment
from .few_modes import DifferentiableQuadrature, DifferentiableState
from .generating import GeneratingGradient, derivatives_of_sums, loss_factors


def bin_gradient_bytes(method: BinMethod) -> int:
    """Returns the memory that `gradient_by_bins` takes, where that is more than the value's."""
    if isinstance(method.source, FewModeDistribution) and method.by_state:
        return DifferentiableState(*method.source.state_job).memory
    return 0


def gradient_by_bins(
    experiment: Experiment,
    method: BinMethod,
    outcomes: Ints,
    cotangents: Floats,
    selector: EngineSelector,
    on_progress: ProgressCallback,
) -> Complexes:
    """Returns (m, c), the gradient by the occupied columns of one matrix.

    Args:
        experiment: that matrix.
        method: what gave its probabilities.
        outcomes: (N, m), the kept outcomes.
        cotangents: (N,), those of their probabilities before normalisation.
        selector: picks the engine.
        on_progress: is called with the fraction that is done.
    """
    of_reports = np.zeros(binned_shape(experiment, each_mode(experiment)))
    inside = (outcomes < of_reports.shape).all(axis=1)
    of_reports[tuple(outcomes[inside].T)] = cotangents[inside]
    source, by_state = method
    if isinstance(source, FewModeDistribution):
        chain = (
            DifferentiableState(*source.state_job)
            if by_state
            else DifferentiableQuadrature(*source.quadrature_job)
        )
        of_arrivals = source.cotangents_of_arrivals(of_reports, by_state)
        return chain.gradient(of_arrivals, on_progress) * loss_factors(experiment)
    gradient = GeneratingGradient(experiment.as_stack())
    for function, z, weights, exponents in source.weighted_points(of_reports, selector):
        gradient.add(function, derivatives_of_sums(function, z, weights, selector, exponents).sums)
    total: Complexes = gradient.total()[0]
    return total
