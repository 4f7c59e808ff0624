"""The matrix that the interfering photons go through, with its copy on each engine."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._base.binomial import NEVER, thinned, total_distribution
from .._base.errors import InputError
from .._base.limits import MAX_PHOTONS
from .._base.memory import check_fits
from .._base.types import Complexes, Floats, Ints
from .._engines.base import Engine, LoadedMatrix
from .._model.coincidences import Coincidences
from .._model.experiment import Experiment, scaled_for_bunching
from .._model.overlaps import internal_states, with_internal_modes
from .._model.stack import side_by_side
from .._model.superposed_source import SuperposedSource
from .._model.surviving import check_photon_limit, entering_table
from .._model.transfer import with_triangular_loss
from .._sums.interfering import ColumnPhotons, InterferingPhotons
from .._sums.plan import TABLE_STAGES, MatrixOutline, ShotPlan, within_term_limit
from .._sums.shot_planner import ShotPlanner
from .._sums.supply import PhotonSupply
from .._sums.sweep_order import has_full_row, order_columns, used_entries
from .batch_limit import BatchLimit, KnownLimits


class Interferometer:
    """The input of a sampling algorithm: an isometry, and the photons that may enter it.

    Args:
        isometry: (rows, c), or a stack (B, rows, c). The matrices of a stack stand side by side, so
            that column j of matrix b becomes column b c + j. Each trial uses the columns of one.
        supply: the photons that may enter one matrix.

    Attributes:
        isometry: (rows, columns), the paper's A. Any loss modes are its last rows.
        supply: the photons that may interfere in a trial.
        matrix: the isometry as the engines take it, after `scaled_for_bunching`.
        internal_modes: how many rows each output mode has. It is 1 unless the photons have
            overlaps, which give one row for each internal mode.
        output_rows: how many of the first rows belong to the output modes.
        circuit_rows: how many of the first rows have the circuit's own zeros. It is
            `Experiment.circuit_rows`, with the internal modes.
        superposed: the source of a superposition whose trials are run, and otherwise None.
    """

    def __init__(self, isometry: Complexes, supply: PhotonSupply) -> None:
        self.isometry = side_by_side(isometry)
        self.supply = supply
        scaled = scaled_for_bunching(isometry, supply.scaling_photons)
        self.matrix = self.isometry if scaled is isometry else side_by_side(scaled)
        self._stack = scaled if isometry.ndim == 3 else None
        self.internal_modes = 1
        self.superposed: SuperposedSource | None = None
        self.output_rows = self.circuit_rows = len(self.isometry)
        self._first_dense_loss_mode: int | None = None
        self._planner: ShotPlanner | None = None
        self._loaded: dict[Engine, LoadedMatrix] = {}
        self._batch_limits: dict[Engine, KnownLimits] = {}

    @classmethod
    def of(
        cls,
        experiment: Experiment,
        coincidences: Coincidences | None = None,
        superposed: SuperposedSource | None = None,
    ) -> Interferometer:
        """Returns the interferometer that an experiment's interfering photons go through.

        Args:
            experiment: the device and its input.
            coincidences: with ``detected``, what draws the trials that are run.
            superposed: the source of a superposition whose trials are run.
        """
        ideal = experiment.ideal
        supply = _superposed_supply(superposed) if superposed else _supply(experiment, coincidences)
        isometry, modes = experiment.isometry, experiment.modes
        rank = 1
        if not ideal and experiment.overlaps is not None:
            states = internal_states(experiment.overlaps)
            rank = len(states)
            check_fits(
                5 * isometry.nbytes * rank,
                f"the {rank} internal states of {experiment.rows:,} modes",
                "use fewer modes or sources, or one indistinguishability for all pairs",
            )
            isometry, modes = with_internal_modes(isometry, states), modes * rank
        has_dense_loss = isometry.shape[-2] > modes
        # Sparse loss modes give the same distribution as dense ones, but a seed gives different
        # shots with them. So they are used only for jobs beyond the term limit. Earlier versions
        # accepted all other jobs, whose shots must not change.
        may_be_swept = experiment.settings.algorithm == "b"
        if has_dense_loss and may_be_swept and _exceeds_term_limit(isometry, supply):
            isometry = _with_sparse_loss(isometry, modes, supply.occupations)
            has_dense_loss = False
        interferometer = cls(isometry, supply)
        interferometer.superposed = superposed
        interferometer.internal_modes = rank
        interferometer.output_rows = modes
        interferometer.circuit_rows = experiment.circuit_rows * rank
        interferometer._first_dense_loss_mode = modes if has_dense_loss else None
        return interferometer

    @property
    def planner(self) -> ShotPlanner:
        """The planner of Algorithm B's sums. It is made on first use: Algorithm A needs none."""
        if self._planner is None and self._stack is not None:
            self._planner = ShotPlanner(MatrixOutline.of(self.matrix), self.supply)  # no sweep
        if self._planner is None:
            planner = ShotPlanner.of(self.matrix, self.supply)
            if self._first_dense_loss_mode is not None:
                planner.allow_for_dense_loss(self.matrix, self._first_dense_loss_mode)
            self._planner = planner
        return self._planner

    def limit_depends_on_trials(self) -> bool:
        """Whether the job exceeds the term limit, but would not if each shot took one trial."""
        if self.supply.interfering is None:
            return False
        outline = MatrixOutline.of(self.matrix)
        return not self.supply.within_limit(outline) and self.within_limit_in_one_trial()

    def within_limit_in_one_trial(self) -> bool:
        """Whether Glynn's formula can finish all but one in 10^10 of the trials that are run."""
        return self._supply_for(1).within_limit(MatrixOutline.of(self.matrix))

    def expect_trials(self, trials: float) -> None:
        """Lets the plans count on this many trials for a shot, in place of ``max_trials``."""
        self.supply, self._planner = self._supply_for(trials), None

    def _supply_for(self, trials: float) -> PhotonSupply:
        interfering = self.supply.interfering
        return self.supply._replace(interfering=interfering and replace(interfering, trials=trials))

    def work_that_sweeps_may_save(self) -> float:
        """Returns how much less work a trial of the stack might be if its matrix could be swept."""
        assert self._stack is not None
        if not self.planner.may_suit_sweep(self._stack[:, : self._first_dense_loss_mode]):
            return 0
        # The mean work would count on a Haar matrix's collisions, which a sparse one may not have.
        # With loss, though, it is in the rare shots that have far more photons than is typical.
        typical = self.planner.plan(self.supply.typical_photons, can_sweep=False)
        is_lossy = self.supply.mean_probability < 1
        return max(typical.longest_sum_work, self.planner.work_without_sweep if is_lossy else 0)

    def loaded_on(self, engine: Engine) -> LoadedMatrix:
        """Returns `matrix` in the engine's memory. Only the first call copies it there."""
        if engine not in self._loaded:
            self._loaded[engine] = engine.load(self.matrix)
        return self._loaded[engine]

    def batch_limit(
        self, engine: Engine, shares: list[tuple[ShotPlan, float]], consecutive: bool = False
    ) -> BatchLimit:
        """Returns the limit on a batch on this engine. `BatchLimit` describes the arguments.

        The limits are kept here because Perceval's backend makes a new `AlgorithmB` for every call.
        """
        known = self._batch_limits.setdefault(engine, {})
        return BatchLimit(self.loaded_on(engine), known, shares, consecutive)


def _supply(experiment: Experiment, coincidences: Coincidences | None) -> PhotonSupply:
    """Returns the photons that may interfere. The arguments are those of `Interferometer.of`."""
    sources = experiment.photons
    if sources and experiment.photon_numbers is not None:
        return _varying_supply(experiment, coincidences)
    if coincidences:
        entering = coincidences.photon_distribution
        sources = max(1, min(sources, len(entering) - 1))
        p_common = math.sqrt(experiment.settings.noise.indistinguishability)
        highest = float(p_common > 0)
        mean = p_common * min(1.0, float(entering @ np.arange(len(entering))) / sources)
    elif sources and not experiment.ideal:
        probabilities = experiment.interfering()[..., experiment.photon_columns]
        highest, mean = float(probabilities.max()), float(probabilities.mean())
    else:
        return PhotonSupply(experiment.occupations, sources)
    # So few photons are far from every limit, and a binomial distribution gives their work.
    interfering = _interfering(experiment, coincidences) if sources > TABLE_STAGES else None
    return PhotonSupply(experiment.occupations, sources, highest, mean, interfering)


def _superposed_supply(source: SuperposedSource) -> PhotonSupply:
    """Does `_supply` for a superposition. Its plans are those of any one term."""
    distribution = source.survivor_distribution
    most = len(distribution) - 1
    mean = min(1.0, float(distribution @ np.arange(most + 1)) / max(1, most))
    highest = 1.0 if source.totals else float(source.survival.max(initial=0))
    return PhotonSupply(source.states.max(axis=0), most, highest, mean, terms=source.states)


def _interfering(experiment: Experiment, coincidences: Coincidences | None) -> InterferingPhotons:
    """Returns how many photons interfere. In a stack, each source counts with its least loss."""
    sent, rules = experiment.photons, experiment.settings.postselect
    probabilities = np.atleast_2d(experiment.interfering()).max(axis=0)[experiment.photon_columns]
    table = np.column_stack([1 - probabilities, probabilities])
    trials = rules.max_trials if rules._has_rules else 1
    if not coincidences:
        return InterferingPhotons(table, sent, trials)
    # The second photons of g2 never interfere, but up to one photon for each source is counted.
    entering = coincidences.photon_distribution
    first_photons = np.bincount(np.arange(len(entering)).clip(max=sent), entering).astype(float)
    common = thinned(first_photons, math.sqrt(experiment.settings.noise.indistinguishability))
    return InterferingPhotons(table, sent, trials, common, coincidences.probability)


def _varying_supply(experiment: Experiment, coincidences: Coincidences | None) -> PhotonSupply:
    """Does `_supply` for sources with ``photon_numbers``, or refuses too many photons."""
    sent, rules = experiment.photons, experiment.settings.postselect
    p_common = math.sqrt(experiment.settings.noise.indistinguishability)
    entering = entering_table(experiment)
    interfering = InterferingPhotons(_all_or_none(entering, p_common), sent)
    if coincidences:
        total, in_trials = coincidences.photon_distribution, coincidences.source_distributions()
        interfering = replace(
            interfering, conditional=total, share_run=coincidences.probability, share=p_common
        )
    else:
        total = total_distribution(entering, sent)
        in_trials = _all_or_none(entering, sent / len(entering))  # scattershot fires only some
    check_photon_limit(total)
    most = min(MAX_PHOTONS, max(1, interfering.most_except(NEVER)))
    by_column = ColumnPhotons.of(_all_or_none(in_trials, p_common), experiment.occupations, most)
    interfering = replace(interfering, trials=rules.max_trials if rules._has_rules else 1)
    return PhotonSupply.varying(experiment.occupations, most, interfering, by_column)


def _all_or_none(table: Floats, probability: float) -> Floats:
    """Returns the distribution of each source's photons, if they are all kept or all dropped."""
    kept = probability * table
    kept[:, 0] += 1 - probability
    return kept


def _exceeds_term_limit(isometry: Complexes, supply: PhotonSupply) -> bool:
    """Whether Glynn's formula could ever need too many terms for a shot, of any of the matrices."""
    rows = isometry.shape[-2]
    outline = MatrixOutline.dense(rows) if isometry.ndim == 3 else MatrixOutline.of(isometry)
    return not within_term_limit(outline, supply.sources, supply.highest_probability)


def _with_sparse_loss(isometry: Complexes, modes: int, occupations: Ints) -> Complexes:
    """Replaces the loss modes (the rows from `modes` on) by ones that a sweep can handle.

    Dense loss modes would connect all the columns, and so undo the zeros of the output modes.
    """
    output_rows = isometry[..., :modes, :]
    if has_full_row(output_rows):
        return isometry
    if isometry.ndim == 3:  # `StackJob` then makes a job for each matrix
        raise InputError("each of these matrices needs its own loss modes; sample them one by one.")
    used = used_entries(output_rows)
    return with_triangular_loss(output_rows * used, order_columns(used, occupations))
