"""The command ``gpuboson selftest``, which checks and times the engines."""

import itertools
from typing import Annotated

from typer import Exit, Option

from .._base.errors import BackendError
from .._engines.selector import EngineSelector
from .info import info


def selftest(
    backend: Annotated[
        str | None,
        Option(
            metavar="cuda|cpu|numpy", help="Test only this engine, and fail if it is unavailable."
        ),
    ] = None,
) -> None:
    """Check and time every engine that runs on this machine.

    You can paste its output into a bug report.

    Examples:
        gpuboson selftest --backend cpu
    """
    from .engine_checks import check_engine, engines_here, time_against_peak, time_engine

    if backend is not None:
        EngineSelector(backend)
    info()
    failures = 0
    for name, keywords in engines_here():
        if backend not in (None, "auto", keywords["backend"]):
            continue
        print(f"\n{name}", flush=True)
        problems = 0
        for check, problem in check_engine(keywords):
            line = f"FAILED {check}: {problem}" if problem else f"ok     {check}"
            print(f"  {line}", flush=True)
            problems += bool(problem)
        try:
            timings = itertools.chain(time_engine(keywords), time_against_peak(keywords))
            for line in () if problems else timings:
                print(f"  {'time':<7}{line}", flush=True)
        except (BackendError, MemoryError) as error:
            print(f"  FAILED timing: {error}")
            problems += 1
        failures += problems
    print(f"\n{failures} checks FAILED." if failures else "\nAll checks passed.")
    if failures:
        raise Exit(1)
