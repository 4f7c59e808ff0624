"""Chooses the engine for a job."""

from __future__ import annotations

import functools
import reprlib
from collections.abc import Callable, Iterable
from typing import Any, Protocol, TypeVar

from .._base import native
from .._base.checks import number_or_list, whole_number
from .._base.cores import usable_cores
from .._base.errors import BackendError, InputError, warn
from .._base.progress import LONG_SECONDS, say, say_if_long
from .._sums.methods import Methods
from .base import Engine, mixed_gain
from .cpu import CpuEngine
from .numpy_engine import NumpyEngine
from .trial_plans import TrialPlan
from .workload import PLAIN, Handling, Workload

BACKENDS = "auto", "cuda", "cpu", "numpy"
_MOST_THREADS = 4096

# The first job on a GPU pays this time for importing CuPy, starting CUDA and loading kernels.
_COLD_SECONDS = 2.0
_WARM_SECONDS = 0.05  # a job that the host ends within this time is not worth comparing engines
_SLOWEST_RATE = NumpyEngine().work_per_second
_FASTEST_RATE = 1e14  # more work per second than all the GPUs of one machine can do

# Mixed precision is suggested for a job in double that takes this long and would gain this factor.
_ADVICE_SECONDS, _ADVICE_GAIN = 60.0, 4.0
_has_advised = False

Devices = int | Iterable[int] | None


class _Planned(Protocol):
    """Any plan that knows its work on the host and on a GPU."""

    @property
    def work(self) -> float: ...

    @property
    def work_without_sweep(self) -> float: ...


Plan = TypeVar("Plan", bound=_Planned)


class EngineSelector:
    """Validates the user's keywords for the engine, and picks an engine for each job by its work.

    Only `backend="auto"` leaves a choice: an engine that the user named is never replaced.
    `gpuboson.Sampler` describes the keywords. A note is printed for the first exact sum that would
    take over an hour. Sampling jobs have notices of their own. A `quiet` selector prints no note.
    """

    def __init__(
        self,
        backend: str = "auto",
        threads: int | None = None,
        devices: Devices = None,
        precision: str = "double",
        quiet: bool = False,
    ) -> None:
        if not isinstance(backend, str) or backend not in BACKENDS:
            raise InputError(f"backend is {backend!r}; choose one of {', '.join(BACKENDS)}.")
        if not isinstance(precision, str) or precision not in ("double", "mixed"):
            raise InputError(f"precision is {precision!r}; choose 'double' or 'mixed'.")
        if precision == "mixed" and backend == "numpy":
            raise InputError(
                "precision is 'mixed', but the NumPy engine works only in double; drop one of them."
            )
        if threads is not None:
            threads = min(whole_number("threads", threads, least=1), _MOST_THREADS)
        self._backend = backend
        self._threads = threads
        self._devices = None if devices is None else _check_devices(devices, backend)
        self._precision = precision
        self._quiet, self._has_announced = quiet, quiet

        self._engine = self._first_engine()
        self._gpu_may_take_over = backend == "auto" and devices is None
        self._gpu: Engine | None = None

    @classmethod
    def of(cls, engine: Engine) -> EngineSelector:
        """Returns a selector that always picks this engine."""
        selector = cls("numpy")
        selector._engine = engine
        return selector

    def keywords(self) -> dict[str, Any]:
        """Returns the keywords that make a selector like this one, on any machine."""
        return {
            "backend": self._backend,
            "threads": self._threads,
            "devices": self._devices,
            "precision": self._precision,
        }

    @property
    def methods(self) -> Methods:
        """The summation methods that a plan may count on: the host's, unless CUDA was asked for."""
        return self._engine.methods

    def bind(
        self, make_plan: Callable[[Methods], Plan], times: int = 1, handling: Handling = PLAIN
    ) -> tuple[Engine, Plan]:
        """Returns the best engine for some sums, and their plan for that engine.

        The sums are planned for `methods` first. If that plan is long enough to move to a GPU,
        which has fewer methods, they are planned again.

        Args:
            make_plan: plans the sums for an engine that has the given methods.
            times: how often the caller will carry the plan out.
            handling: for the plan of a trial, what the host does around its sums.
        """
        methods = self._engine.methods
        plan = make_plan(methods)
        if _is_short(times * plan.work):
            return self._engine, plan
        if isinstance(plan, TrialPlan):
            engine = self.select(*plan.workload(times, handling))
        else:
            workload = Workload(times * plan.work, times * plan.work_without_sweep)
            engine = self.select(*workload)
            self._announce_if_long(engine.seconds(workload))
        return engine, plan if engine.methods == methods else make_plan(engine.methods)

    def select(self, work: float = 0, *others: float) -> Engine:
        """Returns the engine that should end a job soonest. The arguments are a `Workload`'s.

        Without arguments, it returns the engine for short jobs.
        """
        engine = self._engine
        if _is_short(work):
            return engine
        workload = Workload(work, *others)
        seconds, float_share = engine.seconds(workload), workload.float_share
        if seconds < _WARM_SECONDS:
            return engine
        if self._gpu_may_take_over:
            least = workload.seconds_beside_gpu(engine.threads) + workload.gpu_work / _FASTEST_RATE
            self._look_for_gpu(seconds - least)
        # Graphics cards are slow in double, and many cores can beat one.
        if self._gpu and self._gpu.seconds(workload) < seconds and _still_has_gpu():
            engine, seconds = self._gpu, self._gpu.seconds(workload)
        if seconds > _ADVICE_SECONDS and not (engine.mixed or self._quiet):
            _advise_mixed(engine, float_share)
        return engine

    def _announce_if_long(self, seconds: float) -> None:
        if seconds > LONG_SECONDS and not self._has_announced:
            self._has_announced = True  # a call may ask again for each of its parts
            say_if_long(seconds)

    def _first_engine(self) -> Engine:
        """Returns the engine that was named or, for "auto", the best one on the host."""
        if self._backend == "cuda" or self._devices is not None:
            return self._cuda()
        if self._backend == "numpy":
            return NumpyEngine()
        if self._backend == "cpu" or native.module is not None:
            return CpuEngine(self._threads, self._precision == "mixed")
        _warn_once(
            f"using the NumPy engine, which is many times slower. The vector engine cannot "
            f"run: {native.problem}. {native.REMEDY} Pass backend='numpy' to silence this."
        )
        return NumpyEngine()

    def _look_for_gpu(self, saving: float) -> None:
        """Opens the GPUs, at most once, if the most seconds that they could save repay that."""
        from .cuda import probe

        if saving <= (0 if probe.started() else _COLD_SECONDS):
            return
        self._gpu_may_take_over = False
        if not probe.gpu_present():
            return
        try:
            self._gpu = self._cuda()
        except BackendError as error:
            _warn_of_unusable_gpu(str(error))

    def _cuda(self) -> Engine:
        from .cuda.engine import CudaEngine
        from .cuda.probe import open_cards

        threads = self._threads or usable_cores()
        return CudaEngine(open_cards(self._devices), threads, self._precision == "mixed")


def _is_short(work: float) -> bool:
    """Whether a job is too short to be worth even counting the cores."""
    return work < _WARM_SECONDS * _SLOWEST_RATE


def _still_has_gpu() -> bool:
    """Whether the GPUs that were opened are still usable. After a fork they are not."""
    from .cuda import card, probe

    if probe.was_forked():
        _warn_of_unusable_gpu(card.FORKED)
        return False
    return True


def _warn_of_unusable_gpu(reason: str) -> None:
    _warn_once(
        f"this machine has a GPU, but the job runs on the CPU: {reason} "
        "Pass backend='cpu' to silence this."
    )


def _check_devices(devices: int | Iterable[int], backend: str) -> tuple[int, ...]:
    """Returns the argument ``devices`` as distinct GPU numbers, or refuses it."""
    if backend in ("cpu", "numpy"):
        raise InputError(f"devices names GPUs, but backend is {backend!r}; drop one of the two.")
    given = number_or_list("devices", devices, "GPU numbers")
    checked = tuple(given) if isinstance(given, list) else (given,)
    if checked and len(set(checked)) == len(checked):
        return checked
    raise InputError(
        f"devices must list GPU numbers, each once, but is {reprlib.repr(given)}; "
        "give a list such as [0, 1]."
    )


def _advise_mixed(engine: Engine, float_share: float) -> None:
    """Suggests mixed precision, once per process, if the engine is a GPU that is slow in double."""
    global _has_advised
    gain = mixed_gain(float_share, engine.float_gain)
    if gain >= _ADVICE_GAIN and not _has_advised:
        _has_advised = True
        say(
            "note: this GPU is slow in double. With precision='mixed' (--precision mixed), this "
            f"job would give the same shots up to {gain:.0f} times faster."
        )


@functools.cache
def _warn_once(message: str) -> None:
    warn(message)
