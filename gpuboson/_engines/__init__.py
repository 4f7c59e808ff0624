"""The engines, and the choice among them."""

import functools

from .._checks import whole_number
from .._errors import InputError, warn
from . import native
from .base import Engine
from .cores import usable_cores

BACKENDS = "auto", "cpu", "numpy"
_MOST_THREADS = 4096


def choose_engine(backend: str, threads: int | None) -> Engine:
    """Returns the engine that was asked for, never another. Only "auto" falls back."""
    from .cpu import CpuEngine
    from .numpy_engine import NumpyEngine

    if not isinstance(backend, str) or backend not in BACKENDS:
        raise InputError(f"backend is {backend!r}; choose one of {', '.join(BACKENDS)}.")
    threads = usable_cores() if threads is None else whole_number("threads", threads, least=1)
    if backend == "auto" and native.module is None:
        _warn_of_fallback()
        backend = "numpy"
    return NumpyEngine() if backend == "numpy" else CpuEngine(min(threads, _MOST_THREADS))


@functools.cache
def _warn_of_fallback() -> None:
    warn(
        f"using the NumPy engine, which is many times slower. The vector engine cannot run: "
        f"{native.problem}. {native.REMEDY} Pass backend='numpy' to silence this."
    )
