"""The gradient of the probability that the detectors report a pattern, from its `PatternSum`."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from .._base.errors import InputError
from .._base.types import Floats, Mask
from .._engines.selector import EngineSelector
from .._exact.accuracy import ACCURACY
from .._exact.generating import MOST_WORK, SourceTerms
from .._exact.pattern import blocks_of_sums, refinements
from .._exact.pattern_sum import PatternSum
from .._model.experiment import Experiment
from .generating import FROM_SHOTS, Derivatives, GeneratingGradient, derivatives_of_sums

# The largest error of a sum of minors, relative to its probability or the classical one. A minor is
# often a few times its permanent, so this accepts the sums that the value does.
GRADIENT_ACCURACY = 10 * ACCURACY
_MOST_SURVIVAL = 1 - 2.0**-50


class _Units(NamedTuple):
    """How b probabilities are scaled, so that nothing underflows. Each field is (b,).

    Attributes:
        logs: the logs of the classical probabilities, by which they are divided.
        references: an error is judged against this, if it exceeds the divided probability.
        g, log_factors: the cotangent of the divided probability is g exp(log_factor).
    """

    logs: Floats
    references: Floats
    g: Floats
    log_factors: Floats


def sources_for_gradient(experiment: Experiment) -> SourceTerms:
    """Returns the `SourceTerms` for the sums of `add_patterns`.

    If the loss depends on the matrix, losing a photon has a derivative even where none is lost. A
    loss of the size of rounding gives such an outcome a probability, and so suitable radii.
    """
    sources = SourceTerms(experiment)
    if not experiment.has_uniform_loss:
        sources.survival = sources.survival.clip(None, _MOST_SURVIVAL)
    return sources


def add_patterns(
    gradient: GeneratingGradient,
    sums: PatternSum,
    g: Floats,
    log_divisors: Floats,
    selector: EngineSelector,
    is_divisor: bool = False,
) -> None:
    """Adds the gradient of the sums' probabilities, each times g / exp(log_divisor).

    Args:
        gradient: belongs to the matrices of the sums.
        sums: the patterns, whose sources are from `sources_for_gradient`.
        g, log_divisors: (b,), a cotangent for each sum, and the probability that a trial is kept.
        selector: picks the engine.
        is_divisor: whether the pattern is that of the kept trials, and so needs a small error
            relative to itself.

    Raises:
        InputError: a sum cancels too far, however it is refined within the work limit.
    """
    sources = sums.sources
    if sums.work > MOST_WORK:  # the caller had planned a method that cannot serve
        raise cancellation_error(sources.photons)
    for block in blocks_of_sums(sums, (len(sums.conditions) + 1) * len(sources.columns) ** 2):
        log_classical = sums.take(block).log_classical()
        # A probability of 0 is a minimum, since no loss is left that could be increased from 0.
        (possible,) = np.nonzero(log_classical > -np.inf)
        if not len(possible):
            continue
        places, log_classical = block.start + possible, log_classical[possible]
        log_factors = log_classical + sums.log_no_dark_counts() - log_divisors[places]
        references = np.exp(-log_factors.clip(0)) * (not is_divisor)
        units = _Units(log_classical, references, g[places], log_factors)
        undone = ~_add_if_accurate(gradient, [sums.take(places)], units, selector)
        for i in np.argwhere(undone):
            own = _Units._make(each[i] for each in units)
            _add_refined(gradient, sums.take(places[i]), own, selector)


def _add_refined(
    gradient: GeneratingGradient, sums: PatternSum, units: _Units, selector: EngineSelector
) -> None:
    """Does `_add_if_accurate` for one sum, by ever longer sums that cancel less."""
    for parts in itertools.islice(refinements(sums), 1, None):
        if sum(part.work for part in parts) > MOST_WORK:
            break
        if _add_if_accurate(gradient, parts, units, selector).all():
            return
    raise cancellation_error(sums.sources.photons)


def cancellation_error(photons: int) -> InputError:
    """Returns the refusal of a gradient for which no sum within the work limit is accurate."""
    return InputError(
        f"the gradient of a probability of {photons} photons would cancel too far to be right to "
        f"{GRADIENT_ACCURACY:g}; ask for fewer photons, or {FROM_SHOTS}."
    )


def _add_if_accurate(
    gradient: GeneratingGradient, parts: list[PatternSum], units: _Units, selector: EngineSelector
) -> Mask:
    """Adds the gradient of each probability that keeps its digits, and returns which ones do.

    The `parts` add up to those b probabilities.
    """
    log_units, references, g, log_factors = units
    found = []
    totals, errors = np.zeros((2, len(g)))
    with np.errstate(over="ignore", invalid="ignore"):  # such a sum fails its check
        for part in parts:
            blocks = (
                derivatives_of_sums(part.function, z, weights, selector, -part.exponents)
                for z, weights in part.terms()
            )
            summed = next(blocks)
            for block in blocks:
                summed = Derivatives(*map(np.add, summed, block))
            log_scales = part.exponents * math.log(2) - log_units
            totals += summed.totals * np.exp(log_scales + part.log_factor)
            errors += np.sqrt(summed.squares) * np.exp(part.log_error(log_scales))
            errors[~np.isfinite(summed.sums).all(axis=(1, 2, 3))] = np.inf
            found.append((part, summed.sums, log_scales + part.log_factor))
        # A negative total shows an error of at least its own size.
        is_accurate: Mask = np.maximum(errors, -totals) < GRADIENT_ACCURACY * np.maximum(
            totals, references
        )
    for part, sums, log_scales in found:
        factors = g * np.exp(np.where(is_accurate, log_scales + log_factors, -np.inf))
        sums[~is_accurate] = 0
        gradient.add(part.function, sums * factors[:, None, None, None])
    return is_accurate
