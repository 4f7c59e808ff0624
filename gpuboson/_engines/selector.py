"""Chooses the engine for a job."""

from __future__ import annotations

import functools
import numbers
import reprlib
from collections.abc import Iterable

from .._base import native
from .._base.checks import whole_number
from .._base.cores import usable_cores
from .._base.errors import BackendError, InputError, warn
from .._base.progress import say_if_long
from .base import Engine
from .cpu import CpuEngine
from .numpy_engine import NumpyEngine

BACKENDS = "auto", "cuda", "cpu", "numpy"
_MOST_THREADS = 4096

# A job that the CPU ends sooner than this stays there. The first one on a GPU pays for importing
# CuPy and for loading kernels; later ones only for their launches.
_COLD_SECONDS, _WARM_SECONDS = 2.0, 0.05

Devices = int | Iterable[int] | None


class EngineSelector:
    """The user's checked wishes. An engine that was named is never replaced by another."""

    def __init__(
        self,
        backend: str = "auto",
        threads: int | None = None,
        devices: Devices = None,
        precision: str = "double",
        announce: bool = False,
    ) -> None:
        if not isinstance(backend, str) or backend not in BACKENDS:
            raise InputError(f"backend is {backend!r}; choose one of {', '.join(BACKENDS)}.")
        if not isinstance(precision, str) or precision not in ("double", "mixed"):
            raise InputError(f"precision is {precision!r}; choose 'double' or 'mixed'.")
        self._mixed = precision == "mixed"
        if self._mixed and backend == "numpy":
            raise InputError(
                "precision is 'mixed', but the NumPy engine works only in double; drop one of them."
            )
        threads = usable_cores() if threads is None else whole_number("threads", threads, least=1)
        self.threads = min(threads, _MOST_THREADS)
        self._devices = _check_devices(devices, backend)
        self._open = backend == "auto" and devices is None  # whether a GPU may still take over
        self._engine: Engine
        if backend == "cuda" or devices is not None:
            self._engine = self._cuda()
        elif backend == "numpy":
            self._engine = NumpyEngine()
        elif backend == "cpu" or native.module is not None:
            self._engine = CpuEngine(self.threads, self._mixed)
        else:
            _warn_once(
                f"using the NumPy engine, which is many times slower. The vector engine cannot "
                f"run: {native.problem}. {native.REMEDY} Pass backend='numpy' to silence this."
            )
            self._engine = NumpyEngine()
        self._gpu: Engine | None = None
        self._announce = announce

    def select(self, work: float = 0) -> Engine:
        """Returns the engine for a job of `work` columns times terms."""
        seconds = work / self._engine.work_per_second
        if seconds < _WARM_SECONDS:
            return self._engine
        if self._open:
            self._look_for_gpu(seconds)
        engine = self._gpu or self._engine
        if self._announce:  # once: a job may ask again for each of its parts
            self._announce = not say_if_long(work / engine.work_per_second)
        return engine

    def _look_for_gpu(self, seconds: float) -> None:
        from .cuda import probe

        if seconds < _COLD_SECONDS and not probe.started():
            return
        self._open = False
        if not probe.gpu_present():
            return
        try:
            gpu = self._cuda()
        except BackendError as error:
            _warn_once(
                f"this machine has a GPU, but the job runs on the CPU: {error} "
                "Pass backend='cpu' to silence this."
            )
            return
        # Graphics cards are slow in double, and many cores can beat one.
        if 2 * gpu.work_per_second > self._engine.work_per_second:
            self._gpu = gpu

    def _cuda(self) -> Engine:
        from .cuda.engine import CudaEngine
        from .cuda.probe import open_cards

        return CudaEngine(open_cards(self._devices), self.threads, self._mixed)


def _check_devices(devices: Devices, backend: str) -> tuple[int, ...] | None:
    if devices is None:
        return None
    if backend in ("cpu", "numpy"):
        raise InputError(f"devices names GPUs, but backend is {backend!r}; drop one of the two.")
    listed = [devices] if isinstance(devices, numbers.Number | str) else devices
    if isinstance(listed, Iterable):
        checked = tuple(whole_number("each of devices", number) for number in listed)
        if checked and len(set(checked)) == len(checked):
            return checked
    raise InputError(
        f"devices must list GPU numbers, each once, but is {reprlib.repr(devices)}; "
        "give a list such as [0, 1]."
    )


@functools.cache
def _warn_once(message: str) -> None:
    warn(message)
