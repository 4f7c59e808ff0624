"""Progressive sampling as an `Algorithm`. The package `_progressive` has the method itself."""

from __future__ import annotations

import numpy as np

from .._base.errors import InputError
from .._base.kernel_constants import NOWHERE
from .._base.memory import rounded_count_text, size_text
from .._base.progress import no_progress
from .._base.stream import Draws
from .._base.types import Ints, ProgressCallback
from .._engines.batch_data import UnequalShots
from .._engines.trial_plans import TrialPlan
from .._model.experiment import Experiment
from .._model.stepwise_loss import StepwiseLossExperiment
from .._progressive import cost
from .._progressive.order import OrderedMatrix, put_in_order
from .._progressive.register import Register
from .._sums.methods import HOST_METHODS, Methods
from .algorithm import Algorithm, EarlyStops, SampledTrials
from .enumerated import is_enumerated
from .interferometer import Interferometer

_REMEDY = "use a machine with more memory, fewer photons or shorter loops"
_LEAST_MEAN = 1e-100  # of a column's photons, so that its square is not 0
_LEAST_NOTED_RISK = 0.01  # that some shot of a job outgrows the memory


def _ordered(interferometer: Interferometer) -> OrderedMatrix:
    isometry, rows = interferometer.isometry, interferometer.circuit_rows
    occupations = interferometer.supply.occupations
    assert isometry.shape[1] == len(occupations), "a stack needs one job for each matrix"
    ordered = put_in_order(
        isometry[:rows], interferometer.output_rows, occupations, len(isometry) > rows
    )
    if (photons := interferometer.supply.by_column) is None:
        return ordered
    # The order goes by the sources alone, since shots depend on it. The cost goes by their photons.
    photons = photons.of_columns(ordered.columns)
    return ordered._replace(occupations=photons.means.clip(_LEAST_MEAN), pairs=photons.pairs)


def least_cost(interferometer: Interferometer) -> tuple[float, float]:
    """Returns lower bounds on a trial's work and bytes, far sooner than a plan can be made."""
    return cost.least_cost(_ordered(interferometer), interferometer.supply.entry_probability)


def _check_memory(typical_bytes: float) -> None:
    if typical_bytes > 1e8 and typical_bytes > cost.memory_for_states():
        raise InputError(
            f"progressive sampling would need at least {size_text(typical_bytes)} for the photons "
            f"in flight, and may use {size_text(cost.memory_for_states())} here; {_REMEDY}. A loop "
            "or a mesh that was rounded or projected onto an isometry may have lost its structure."
        )


class ProgressivePlan(TrialPlan):
    """The register of one interferometer, and the cost of its trials.

    Attributes:
        register: the steps of a trial.
        mean_cost: that of a trial.
        setup_work: the work that finding it took.
        overflow_chance: an estimate of the probability that a trial outgrows this machine's memory.

    Raises:
        InputError: the state of a typical trial would not fit in memory.
    """

    def __init__(self, interferometer: Interferometer) -> None:
        supply = interferometer.supply
        matrix, probability = _ordered(interferometer), supply.entry_probability
        _check_memory(cost.least_cost(matrix, probability)[1])
        self.register = Register.of(matrix)
        self.setup_work = cost.setup_work(len(self.register.steps), self.register.modes)
        self._costs = cost.RegisterCost(self.register, supply.sources if supply.by_column else None)
        self._works: dict[int, float] = {}
        self.mean_cost = self._costs.cost(probability)
        _check_memory(self.mean_cost.typical_bytes)
        self.work, self.overflow_chance = self.mean_cost.work, self.mean_cost.overflow_chance

    def shot_work(self, photons: int) -> float:
        if photons not in self._works:
            probability = min(1, photons / max(1, self.register.occupations.sum()))
            self._works[photons] = self._costs.cost(probability).work
        return self._works[photons]

    def least_batch(self, threads: int) -> int:
        return max(threads, self._least_batch_of_whole_shots(threads))

    def working_bytes(self, shots: int, threads: int) -> int:
        others = self.mean_cost.typical_bytes * min(shots - 1, threads * self.mean_cost.block)
        return int(min(self.mean_cost.most_bytes(shots) + others, cost.memory_for_states()))

    def memory_note(self, shots: int) -> str | None:
        if shots * self.overflow_chance <= _LEAST_NOTED_RISK:
            return None
        rarity = rounded_count_text(1 / self.overflow_chance, 1)
        which = "Many shots" if self.overflow_chance > 0.3 else f"About 1 shot in {rarity}"
        return f"{which} would outgrow the memory, which ends the job in an error."


class Progressive(Algorithm[ProgressivePlan]):
    """Draws the count of each row in turn, with one uniform for each row."""

    @staticmethod
    def prepare(experiment: Experiment) -> Experiment:
        # An enumerated job runs no trials, and its list would only grow with more loss modes.
        return experiment if is_enumerated(experiment) else StepwiseLossExperiment.of(experiment)

    @staticmethod
    def make_plan(interferometer: Interferometer, methods: Methods) -> ProgressivePlan:
        if methods != HOST_METHODS:
            raise InputError(
                "progressive sampling runs on the CPU, but the CUDA engine was asked for; use "
                "backend='auto' (--backend auto) without devices."
            )
        return ProgressivePlan(interferometer)

    def sample(
        self,
        columns: Ints,
        draws: Draws,
        on_progress: ProgressCallback = no_progress,
        early_stops: EarlyStops | None = None,
    ) -> SampledTrials:
        trials = np.arange(len(columns))
        if not columns.size:
            return SampledTrials(
                trials, np.full(columns.shape, NOWHERE, np.int32), np.ones(len(trials))
            )
        try:
            finished = self.engine.host.measure(
                self.plan.register, self.plan.mean_cost, columns, draws, on_progress
            )
        except MemoryError:
            raise InputError(
                "a shot has so many photons in flight that progressive sampling needs more than "
                f"the {size_text(cost.memory_for_states())} of memory that it may use here. "
                f"Leaving the shot out would bias the others, so it will fail again here; "
                f"{_REMEDY}."
            ) from None
        return SampledTrials(trials, *finished)

    def joins(self, photons: int) -> bool:
        return True

    def sample_unequal(
        self,
        shots: UnequalShots,
        draws: Draws,
        on_progress: ProgressCallback = no_progress,
        early_stops: EarlyStops | None = None,
    ) -> SampledTrials:
        return self.sample(np.where(shots.present, shots.columns, np.int32(-1)), draws, on_progress)
