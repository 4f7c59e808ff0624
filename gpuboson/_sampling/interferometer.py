"""The matrix that the interfering photons go through, with its copy on each engine."""

from __future__ import annotations

import math

import numpy as np

from .._base.memory import check_fits
from .._base.types import Complexes, Floats, Ints
from .._engines.base import Engine, LoadedMatrix
from .._model.experiment import Experiment, scaled_for_bunching
from .._model.overlaps import internal_states, with_internal_modes
from .._model.transfer import with_triangular_loss
from .._sums.plan import MatrixOutline, within_term_limit
from .._sums.shot_planner import PhotonSupply, ShotPlanner
from .._sums.sweep_order import has_full_row, order_columns, used_entries


class Interferometer:
    """What a sampling algorithm samples: an isometry, and the photons that may enter it.

    Attributes:
        isometry: (rows, columns), the paper's A. Any loss modes are its last rows.
        supply: the photons that may interfere in a trial.
        matrix: the isometry with its columns scaled for bunching, as the engines take it.
        internal_modes: the rows for each of the experiment's modes. With overlaps, they are the
            internal states that the detectors do not tell apart.
    """

    def __init__(self, isometry: Complexes, supply: PhotonSupply) -> None:
        self.isometry = isometry
        self.supply = supply
        self.matrix = scaled_for_bunching(isometry, supply.occupations)
        self.internal_modes = 1
        self._first_dense_loss_mode: int | None = None
        self._planner: ShotPlanner | None = None
        self._loaded: dict[Engine, LoadedMatrix] = {}

    @classmethod
    def of(
        cls, experiment: Experiment, photon_distribution: Floats | None = None
    ) -> Interferometer:
        """Returns the one that an experiment's interfering photons go through.

        With ``detected``, `photon_distribution` has the probability of each number of photons.
        """
        supply = PhotonSupply(experiment.occupations, experiment.photons)
        if photon_distribution is not None:
            sources = max(1, min(experiment.photons, len(photon_distribution) - 1))
            same = math.sqrt(experiment.settings.noise.indistinguishability)
            mean = min(
                1.0, float(photon_distribution @ np.arange(len(photon_distribution))) / sources
            )
            supply = PhotonSupply(supply.occupations, sources, float(same > 0), same * mean)
        elif experiment.photons and not experiment.ideal:
            chances = experiment.interfering()[experiment.photon_columns]
            supply = supply._replace(
                highest_probability=float(chances.max()), mean_probability=float(chances.mean())
            )
        isometry, modes = experiment.isometry, experiment.modes
        rank = 1
        if experiment.overlaps is not None:
            states = internal_states(experiment.overlaps)
            rank = len(states)
            check_fits(
                5 * isometry.nbytes * rank,
                f"the {rank} internal states of {len(isometry):,} modes",
                "use fewer modes or sources, or one indistinguishability for all pairs",
            )
            isometry, modes = with_internal_modes(isometry, states), modes * rank
        has_dense_loss = len(isometry) > modes
        # Other loss modes keep the distribution, but give a seed different shots. They serve only
        # jobs beyond Glynn's formula: earlier versions have promised the shots of all the rest.
        if has_dense_loss and _exceeds_term_limit(isometry, supply):
            isometry = _with_sparse_loss(isometry, modes, supply.occupations)
            has_dense_loss = False
        interferometer = cls(isometry, supply)
        interferometer.internal_modes = rank
        interferometer._first_dense_loss_mode = modes if has_dense_loss else None
        return interferometer

    @property
    def planner(self) -> ShotPlanner:
        """What plans Algorithm B's sums. It is made on first use, as other algorithms need none."""
        if self._planner is None:
            planner = ShotPlanner.of(self.matrix, self.supply)
            if self._first_dense_loss_mode is not None:
                planner.allow_for_dense_loss(self.matrix, self._first_dense_loss_mode)
            self._planner = planner
        return self._planner

    def loaded_on(self, engine: Engine) -> LoadedMatrix:
        """Returns `matrix` in the engine's memory. Only the first call copies it there."""
        if engine not in self._loaded:
            self._loaded[engine] = engine.load(self.matrix)
        return self._loaded[engine]


def _exceeds_term_limit(isometry: Complexes, supply: PhotonSupply) -> bool:
    """Whether Glynn's formula could need too many terms for a shot."""
    return not within_term_limit(
        MatrixOutline.of(isometry), supply.sources, supply.highest_probability
    )


def _with_sparse_loss(isometry: Complexes, modes: int, occupations: Ints) -> Complexes:
    """Replaces the loss modes, the rows from `modes` on, by ones that keep the others' zeros."""
    watched = isometry[:modes]
    if has_full_row(watched):
        return isometry
    used = used_entries(watched)
    return with_triangular_loss(watched * used, order_columns(used, occupations))
