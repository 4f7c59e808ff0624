"""The outcomes of a small device that post-selection keeps, free of rounding noise.

Where interference forbids an outcome, its sum leaves rounding noise. A selection that kept nothing
else would scale that noise up until it added up to 1. So the noise is set to 0 where it arises,
before loss and detectors mix it with probabilities that are small but real.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._base.errors import InputError
from .._base.types import Floats
from .._model.detection import Detection
from .._model.experiment import Experiment
from .._model.occupations import modes_of
from .accuracy import ACCURACY
from .fock_distribution import OutcomeTable, fock_distribution

_NOISE_FACTOR = 16  # a probability of at most this many times its rounding error counts as 0
_SAFE_RELATIVE_ERROR = ACCURACY / 10  # small enough under any post-selection


class _NoiseFilter:
    """A `RoundingFilter` that sets probabilities to 0 where they are only rounding noise.

    Args:
        adds_errors: whether to add its estimated error to each remaining probability. The
            difference from a run without that shows how large the errors are in the final result.

    Attributes:
        found_inaccurate: whether any probability that it left has a large relative error.
    """

    def __init__(self, adds_errors: bool) -> None:
        self._adds_errors = adds_errors
        self.found_inaccurate = False

    def __call__(
        self, probabilities: Floats, errors: Floats, bound: Callable[[], Floats]
    ) -> Floats:
        if not ((errors > _SAFE_RELATIVE_ERROR * probabilities) & (probabilities > 0)).any():
            return probabilities
        errors = np.fmin(errors, bound())
        above_noise = probabilities > _NOISE_FACTOR * errors
        self.found_inaccurate |= bool(
            (above_noise & (errors > _SAFE_RELATIVE_ERROR * probabilities)).any()
        )
        return np.where(above_noise, probabilities + errors * self._adds_errors, 0)


def kept_fock_distribution(
    experiment: Experiment, detection: Detection, accuracy: float = ACCURACY
) -> OutcomeTable:
    """Returns the outcomes that `detection` keeps, without normalising their probabilities.

    Raises:
        InputError: no outcome is kept, or the probabilities would not be right to `accuracy` once
            they are normalised.
    """
    if not detection.selective:
        return fock_distribution(experiment)
    noise_filter = _NoiseFilter(adds_errors=False)
    occupations, probabilities = _select(fock_distribution(experiment, noise_filter), detection)
    if not probabilities.any():
        raise nothing_is_kept()
    if noise_filter.found_inaccurate:
        # All later steps are linear, so they carry the errors as they carry the probabilities.
        with_errors = _select(
            fock_distribution(experiment, _NoiseFilter(adds_errors=True)), detection
        )[1]
        if (
            with_errors.shape != probabilities.shape
            or _error_after_normalising(probabilities, with_errors - probabilities) > accuracy
        ):
            raise InputError(
                f"interference all but forbids the outcomes that post-selection keeps (their "
                f"probability is {probabilities.sum():.1e}), so rounding leaves too few digits of "
                "their distribution; ask for less."
            )
    return occupations, probabilities


def nothing_is_kept() -> InputError:
    """Returns the error for a post-selection that rejects every possible outcome."""
    return InputError(
        "post-selection cannot succeed: it keeps no outcome that can occur, beyond rounding "
        "error; ask for less."
    )


def _select(table: OutcomeTable, detection: Detection) -> OutcomeTable:
    occupations, probabilities = table
    kept = detection.accepts(modes_of(occupations.T))
    return occupations[:, kept], probabilities[kept]


def _error_after_normalising(probabilities: Floats, errors: Floats) -> float:
    """Returns the largest error of an entry of probabilities / probabilities.sum()."""
    normalised, errors = probabilities / probabilities.sum(), errors / probabilities.sum()
    return float((errors * (1 - normalised) + normalised * (errors.sum() - errors)).max())
