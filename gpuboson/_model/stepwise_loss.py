"""An experiment's loss in the form that progressive sampling needs.

The usual isometry has some light that passes without any loss, since as much loss as possible is
taken at the inputs. Loss modes that are measured along the way would then depend on rounding
errors, and so would a seed's shots. Here the detectors get loss modes that are simply multiples of
their rows, and a lossy matrix keeps a little of its common loss.
"""

from __future__ import annotations

import functools

import numpy as np

from .._base.types import Complexes, Floats
from .apparatus import distinct_values
from .experiment import Experiment
from .transfer import split_loss

_MARGIN = 1.001  # on the amplitudes; it sends 0.2% more photons into the isometry


class StepwiseLossExperiment(Experiment):
    """The same experiment, of one matrix, with another `survival` and `isometry`.

    The isometry has the m output modes; then, with unequal detectors, the light that each of them
    misses; and then any loss modes of the matrix itself.
    """

    @classmethod
    def of(cls, experiment: Experiment) -> Experiment:
        if experiment.has_uniform_loss:
            return experiment
        return cls(
            experiment.matrix,
            experiment.input_state,
            experiment.settings,
            experiment.occupied,
            experiment.first_index,
            experiment.recorded,
        )

    @property
    def circuit_rows(self) -> int:
        are_equal = len(distinct_values(self.settings.detectors.efficiency)) == 1
        return self.modes * (1 if are_equal else 2)

    @functools.cached_property
    def _loss_and_isometry(self) -> tuple[Floats, Complexes]:
        survival, isometry = np.ones(len(self.occupations)), self.occupied
        if self.settings.lossy:
            survival, isometry = split_loss(self.occupied, _MARGIN)
        efficiency = np.array(self.settings.detectors.efficiency)
        if self.circuit_rows > self.modes:
            seen = efficiency[:, None] / efficiency.max()
            outputs, loss = np.split(isometry, [self.modes])
            isometry = np.vstack([np.sqrt(seen) * outputs, np.sqrt(1 - seen) * outputs, loss])
        return survival * efficiency.max(), isometry
