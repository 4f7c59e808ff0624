"""The interface of a sampling algorithm: from the trials' input columns to their output modes.

Sources, detectors, post-selection, run folders and Dask use an algorithm only through this
interface. algorithms.py lists the algorithms that exist.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from .._base.progress import no_progress
from .._base.stream import Draws, Stream
from .._base.types import Floats, Indices, Ints, Mask, ProgressCallback
from .._engines.base import Engine
from .._engines.batch_data import ConsecutiveShots, FinishedShots, ShortTrials, UnequalShots
from .._engines.trial_plans import TrialPlan
from .._model.experiment import Experiment
from .._sums.methods import Methods
from .interferometer import Interferometer

Plan = TypeVar("Plan", bound=TrialPlan)

# Takes the indices of some trials and the modes that they have drawn so far, (trials, k). Returns
# whether post-selection may still accept each of them.
MayBeAccepted = Callable[[Indices, Ints], Mask]


class EarlyStops(NamedTuple):
    """What an algorithm needs to stop the trials that post-selection is sure to reject.

    Attributes:
        may_be_accepted: judges unfinished trials by the modes that they have drawn so far.
        heralded: how many photons the heralds require in total.
        at_any_stage: whether each photon is fairly likely to get its trial rejected.
    """

    may_be_accepted: MayBeAccepted
    heralded: int
    at_any_stage: bool


class SampledTrials(NamedTuple):
    """What an algorithm returns for the trials that it ran to their end.

    Attributes:
        trials: (trials,), their indices among the trials that it was given, ascending.
        modes: (trials, n), int32, each photon's row of the interferometer, sorted: the paper's z.
        probabilities: (trials,), the probability of that outcome: the paper's q(z).
    """

    trials: Indices
    modes: Ints
    probabilities: Floats


class Algorithm(ABC, Generic[Plan]):
    """An exact sampler of identical photons in one interferometer, bound to one engine.

    Threads may share one. A trial's result must depend on its own random numbers alone.

    Attributes:
        interferometer: the paper's A.
        engine: the engine that computes the sums.
        plan: what `make_plan` returned for this engine's methods.
    """

    def __init__(self, interferometer: Interferometer, engine: Engine, plan: Plan) -> None:
        self.interferometer = interferometer
        self.engine = engine
        self.plan = plan

    @staticmethod
    def prepare(experiment: Experiment) -> Experiment:
        """Returns the experiment that the trials simulate. It may write the loss in another way."""
        return experiment

    @staticmethod
    @abstractmethod
    def make_plan(interferometer: Interferometer, methods: Methods) -> Plan:
        """Returns the plan of the trials, with their cost, for an engine that has these methods.

        Raises:
            InputError: a trial could exceed the algorithm's limits.
        """

    @abstractmethod
    def sample(
        self,
        columns: Ints,
        draws: Draws,
        on_progress: ProgressCallback = no_progress,
        early_stops: EarlyStops | None = None,
    ) -> SampledTrials:
        """Samples trials that all have the same number of photons.

        Args:
            columns: (trials, n), each photon's column of the interferometer. Either size may be 0.
            draws: the trials' random numbers.
            on_progress: is called with the fraction that is done.
            early_stops: with post-selection, lets the algorithm drop a trial before its last
                photon. An algorithm may ignore it.
        """

    def joins(self, photons: int) -> bool:
        """Whether trials of up to this many photons are best given to `sample_unequal` together."""
        return False

    def sample_unequal(
        self,
        shots: UnequalShots,
        draws: Draws,
        on_progress: ProgressCallback = no_progress,
        early_stops: EarlyStops | None = None,
    ) -> SampledTrials:
        """Does `sample` for trials of any numbers of photons that this algorithm `joins`.

        At least one trial has a photon. The modes of a shorter trial are followed by `NOWHERE`,
        here and in `early_stops`.
        """
        raise NotImplementedError("this algorithm joins no trials")

    def sample_short(
        self, columns: Ints, present: Mask, draws: Draws, may_stop_early: bool
    ) -> ShortTrials:
        """Samples some trials of any numbers of photons, and leaves the rest to `sample`.

        An algorithm overrides this if its shortest trials cost less than grouping them does.

        Args:
            columns: (trials, n), the column of each source.
            present: (trials, n), whether that source sends a photon.
            draws: the trials' random numbers.
            may_stop_early: whether `sample` would be given `early_stops`.
        """
        return ShortTrials.none_run(*columns.shape)

    def sample_fixed_input(
        self, columns: Ints, shots: ConsecutiveShots, on_progress: ProgressCallback = no_progress
    ) -> FinishedShots:
        """Samples the shots of an ideal job, whose photons all enter by the same `columns`, (n,).

        An algorithm overrides this if it can sample them faster than `sample` does.
        """
        draws = Draws.first_attempts(Stream(shots.seed, self.engine.threads), shots.numbers)
        sampled = self.sample(columns[None].repeat(len(draws), axis=0), draws, on_progress)
        return FinishedShots(sampled.modes, sampled.probabilities)
