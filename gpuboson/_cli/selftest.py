"""The command ``gpuboson selftest``, which checks and times the engines."""

from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from .._base.errors import BackendError, InputError
from .._engines.selector import BACKENDS, EngineSelector
from .._files.atomic import as_path
from .info import info
from .pipes import outliving_the_reader


def selftest(
    backend: Annotated[
        str | None,
        Option(
            metavar="cuda|cpu|numpy", help="Test only this engine, and fail if it is unavailable."
        ),
    ] = None,
    report: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Take a few minutes to check every kernel, at long sums too, and to time large "
            "shots. Write the results to this file, as JSON with no names of users, hosts or "
            "folders, so that you can send it to us.",
        ),
    ] = None,
) -> None:
    """Check and time every engine that runs on this machine.

    You can paste its output into a bug report. If you have a GPU, please send us the file that
    --report writes.

    Examples:
        gpuboson selftest --backend cpu
    """
    if backend not in (None, *BACKENDS):
        raise InputError(f"backend is {backend!r}; choose one of {', '.join(BACKENDS)}.")
    named = None if backend == "auto" else backend
    with outliving_the_reader():
        if report is None:
            failures = _test_quickly(named)
        else:
            from .._selftest.report import write_report

            failures = write_report(as_path("--report", report), named)
        print(f"\n{failures} checks FAILED." if failures else "\nAll checks passed.")
        if report is not None:
            print(f"The report is in {report}.")
    if failures:
        raise Exit(1)


def _test_quickly(backend: str | None) -> int:
    """Runs the quick checks and timings in this process. Returns how many failed."""
    from .._selftest.machine import engines_here
    from .._selftest.report import line_of
    from .._selftest.steps import quick_steps
    from .._selftest.timings import quick_timings
    from .._selftest.worker import FAILURES, attempt

    if backend is not None:
        EngineSelector(backend)
    info()
    failures = 0
    for name, keywords in engines_here():
        if backend not in (None, keywords["backend"]):
            continue
        print(f"\n{name}", flush=True)
        problems = 0
        for step in quick_steps(keywords):
            outcome = attempt(step.call)
            print(line_of(step, outcome), flush=True)
            problems += outcome["status"] in FAILURES
        try:
            for line in () if problems else quick_timings(keywords):
                print(f"  {'time':<7}{line}", flush=True)
        except (BackendError, MemoryError) as error:
            print(f"  FAILED timing: {error}")
            problems += 1
        failures += problems
    return failures
