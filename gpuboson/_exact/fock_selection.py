"""The outcomes of a small device that post-selection keeps, free of rounding noise.

Where interference forbids an outcome, its sum leaves rounding noise. A selection that kept nothing
else would scale that noise up to a whole distribution. So it is set to 0 where it arises, before
loss and detectors mix it with probabilities that are small and real.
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
from .fock_distribution import Table, fock_distribution

_NOISE = 16  # times its error: a probability that is no larger counts as 0
_TRUSTED = ACCURACY / 10  # a relative error that no selection can make too large


class _NoiseFilter:
    """A `Review` for `fock_distribution` that sets probabilities to 0 where they are only noise.

    Attributes:
        found_uncertain: whether any probability that it left has few digits.
    """

    def __init__(self, adds_errors: bool) -> None:
        self._adds_errors = adds_errors
        self.found_uncertain = False

    def __call__(self, law: Floats, errors: Floats, bound: Callable[[], Floats]) -> Floats:
        if not ((errors > _TRUSTED * law) & (law > 0)).any():
            return law
        errors = np.fmin(errors, bound())
        is_real = law > _NOISE * errors
        self.found_uncertain |= bool((is_real & (errors > _TRUSTED * law)).any())
        return np.where(is_real, law + errors * self._adds_errors, 0)


def kept_fock_distribution(
    experiment: Experiment, detection: Detection, accuracy: float = ACCURACY
) -> Table:
    """Returns the outcomes that `detection` keeps, with their probabilities before the selection.

    Raises:
        InputError: it keeps none, or their shares of the kept shots are not right to `accuracy`.
    """
    if not detection.selective:
        return fock_distribution(experiment)
    noise_filter = _NoiseFilter(adds_errors=False)
    occupations, law = _kept(fock_distribution(experiment, noise_filter), detection)
    if not law.any():
        raise nothing_is_kept()
    if noise_filter.found_uncertain:
        # All later steps are linear, so they carry the errors as they carry the probabilities.
        raised = _kept(fock_distribution(experiment, _NoiseFilter(adds_errors=True)), detection)[1]
        if raised.shape != law.shape or _error_of_shares(law, raised - law) > accuracy:
            raise InputError(
                f"interference all but forbids the outcomes that post-selection keeps (their "
                f"chance is {law.sum():.1e}), so rounding leaves too few digits of their "
                "distribution; ask for less."
            )
    return occupations, law


def nothing_is_kept() -> InputError:
    return InputError(
        "post-selection cannot succeed: it keeps no outcome that can occur, beyond rounding "
        "error; ask for less."
    )


def _kept(table: Table, detection: Detection) -> Table:
    occupations, law = table
    kept = detection.accepts(modes_of(occupations.T))
    return occupations[:, kept], law[kept]


def _error_of_shares(law: Floats, errors: Floats) -> float:
    """Returns the largest error of an entry of law / law.sum()."""
    shares, errors = law / law.sum(), errors / law.sum()
    return float((errors * (1 - shares) + shares * (errors.sum() - errors)).max())
