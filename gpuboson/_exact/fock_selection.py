"""The outcomes of a small device that post-selection keeps, free of rounding noise.

Where interference forbids an outcome, its sum leaves rounding noise. A selection that kept nothing
else would scale that noise up until it added up to 1. So the noise is set to 0 where it arises,
before loss and detectors mix it with probabilities that are small but real.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._base.errors import InputError
from .._base.progress import no_progress
from .._base.types import Floats, ProgressCallback
from .._engines.selector import EngineSelector
from .._model.detection import Detection
from .._model.experiment import Experiment
from .accuracy import ACCURACY
from .fock_basis import MatrixBlock
from .fock_distribution import Distribution, FockMethod, as_distribution, fock_distribution

_NOISE_FACTOR = 16  # a probability of at most this many times its rounding error counts as 0
_SAFE_RELATIVE_ERROR = ACCURACY / 10  # small enough under any post-selection


class _NoiseFilter:
    """A `RoundingFilter` that sets probabilities to 0 where they are only rounding noise.

    Args:
        matrices: how many distributions it gets at a time.
        adds_errors: whether to add its estimated error to each remaining probability. The
            difference from a run without that shows how large the errors are in the final result.

    Attributes:
        found_inaccurate: (matrices,), whether it left any probability with a large relative error.
    """

    def __init__(self, matrices: int, adds_errors: bool) -> None:
        self._adds_errors = adds_errors
        self.found_inaccurate = np.zeros(matrices, bool)

    def __call__(
        self, probabilities: Floats, errors: Floats, bound: Callable[[], Floats]
    ) -> Floats:
        if not ((errors > _SAFE_RELATIVE_ERROR * probabilities) & (probabilities > 0)).any():
            return probabilities
        errors = np.fmin(errors, bound())
        above_noise = probabilities > _NOISE_FACTOR * errors
        inaccurate = above_noise & (errors > _SAFE_RELATIVE_ERROR * probabilities)
        self.found_inaccurate |= inaccurate.any(axis=1)
        return np.where(above_noise, probabilities + errors * self._adds_errors, 0)


def kept_probabilities(
    method: FockMethod,
    block: MatrixBlock,
    accuracy: float = ACCURACY,
    on_progress: ProgressCallback = no_progress,
) -> Floats:
    """Returns (matrices, N): the probabilities of the method's kept outcomes, not normalised.

    Raises:
        InputError: for some matrix no outcome is kept, or the probabilities would not be right to
            `accuracy` once they are normalised.
    """
    noise_filter = _NoiseFilter(len(block.isometries), adds_errors=False)
    probabilities = method.probabilities(block, noise_filter, on_progress)
    block.refuse(probabilities.sum(axis=1) == 0, lambda _: nothing_is_kept())
    if noise_filter.found_inaccurate.any():
        # All later steps are linear, so they carry the errors as they carry the probabilities.
        with_errors = method.probabilities(
            block, _NoiseFilter(len(probabilities), adds_errors=True)
        )
        errors = _errors_after_normalising(probabilities, with_errors - probabilities)
        block.refuse(
            noise_filter.found_inaccurate & (errors > accuracy),
            lambda place: InputError(
                f"interference all but forbids the outcomes that post-selection keeps (their "
                f"probability is {probabilities[place].sum():.1e}), so rounding leaves too few "
                "digits of their distribution; ask for less."
            ),
        )
    return probabilities


def kept_fock_distribution(
    experiment: Experiment,
    detection: Detection,
    accuracy: float = ACCURACY,
    selector: EngineSelector | None = None,
) -> Distribution:
    """Returns the outcomes of one matrix that `detection` keeps, as `kept_probabilities` does."""
    if not detection.selective:
        return fock_distribution(experiment, selector)
    method = FockMethod(experiment, detection, selector)
    (probabilities,) = kept_probabilities(method, MatrixBlock(experiment), accuracy)
    return as_distribution(experiment, method.outcomes, probabilities)


def nothing_is_kept() -> InputError:
    """Returns the error for a post-selection that rejects every possible outcome."""
    return InputError(
        "post-selection cannot succeed: it keeps no outcome that can occur, beyond rounding "
        "error; ask for less."
    )


def _errors_after_normalising(probabilities: Floats, errors: Floats) -> Floats:
    """Returns (matrices,): the largest error of an entry, once each row is divided by its sum."""
    totals = probabilities.sum(axis=1, keepdims=True)
    normalised, errors = probabilities / totals, errors / totals
    of_others = errors.sum(axis=1, keepdims=True) - errors
    return np.asarray((errors * (1 - normalised) + normalised * of_others).max(axis=1))
