"""What a long job tells the user as it starts: its time, any risk, and what would be faster."""

from __future__ import annotations

from .._base.progress import LONG_SECONDS, say, say_if_long
from .._engines.base import Engine
from .._engines.selector import EngineSelector
from .._engines.trial_plans import TrialPlan
from .._model.experiment import Experiment
from .choice import ADVICE_SECONDS, faster_algorithm
from .job import BoundJob
from .job_time import job_seconds

_SHORT_WORK = 1e8  # no engine takes a minute for this
_MOST_MODEL_ERROR = 20  # the factor by which a job may outlast the model's time
# The model counts one trial for a shot. Timing every post-selected job would slow the short ones.
_SUSPECTED_TRIALS = 30


class Notices:
    """Writes each note at most once, however many calls share them.

    Args:
        selector: the user's choice of engine.
        by_default: whether the user named no algorithm, and so may not know of a faster one.
        remark: ends the note of a long job.
        algorithm_remark: ends the note of a faster algorithm.
    """

    def __init__(
        self,
        selector: EngineSelector,
        by_default: bool,
        remark: str = "",
        algorithm_remark: str = "",
    ) -> None:
        self._selector = selector
        self._may_advise, self._may_announce = by_default, True
        self._may_warn = True
        self._remark, self._algorithm_remark = remark, algorithm_remark
        self._correction = float(_MOST_MODEL_ERROR)  # the ratio of the real time to the model's

    def before(self, job: BoundJob, shots: int, matrices: int = 1) -> None:
        """Writes the notes for this many shots, for each of so many matrices like the job's."""
        total = shots * matrices
        if total * job.plan.work < _SHORT_WORK or job.is_enumerated:
            return
        if self._may_warn and (note := job.plan.memory_note(total)):
            self._may_warn = False
            say(f"note: {note[0].lower()}{note[1:]}")
        seconds = job.engine.seconds(job.workload(total))
        suspected = seconds * (_SUSPECTED_TRIALS if job.selection else 1)
        if self._may_announce and suspected * self._correction > LONG_SECONDS:
            timed = job_seconds(job, total)
            self._correction = 2 * timed / suspected  # so that later parts and calls are not timed
            self.announce(timed)
        self.advise(job.experiment, shots, seconds, matrices)

    def before_trials(self, engine: Engine, plan: TrialPlan, trials: int) -> None:
        """Does `announce` for trials that have no `Job`, by the model's time alone."""
        if trials * plan.work >= _SHORT_WORK:
            self.announce(engine.seconds(plan.workload(trials)))

    def announce(self, seconds: float) -> None:
        """Tells the user if a job of this time takes over an hour."""
        if self._may_announce and seconds > LONG_SECONDS:
            self._may_announce = False
            say_if_long(seconds, self._remark)

    def advise(self, experiment: Experiment, shots: int, seconds: float, copies: float = 1) -> None:
        """Tells the user if "fastest" would be far faster. `faster_algorithm` has the arguments."""
        if not self._may_advise or seconds < ADVICE_SECONDS:
            return
        self._may_advise = False
        if advice := faster_algorithm(experiment, self._selector, shots, seconds, copies):
            say(f"note: {advice[0].lower()}{advice[1:]}{self._algorithm_remark}")
