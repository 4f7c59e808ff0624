"""Lists the checks and timings of a report for one engine, and sets how long each may take."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

from .findings import Check, Findings, Keywords
from .kernel_checks import compile_kernels, shot_checks, variant_checks
from .long_checks import long_checks
from .quick_checks import quick_checks
from .timings import timings

# The work of a step is sized to these times, by the engine's own estimate of its speed. So a report
# takes about as long on any engine, and a slow one checks smaller sums.
SHOT_CHECK_SECONDS, LONG_CHECK_SECONDS, TIMING_SECONDS = 1.0, 2.0, 5.0

# A step has hung after this many seconds. The variants are many and short, and may all hang.
_LIMIT, _VARIANT_LIMIT, _COMPILER_LIMIT = 120.0, 30.0, 600.0


class Step(NamedTuple):
    """One line of a report.

    Attributes:
        kind: "set-up", "check" or "timing".
        name: what it does.
        call: does it. It is pickled, and so must be made of functions that a module defines.
        limit: the seconds after which it counts as hung.
    """

    kind: str
    name: str
    call: Callable[[], Findings]
    limit: float = _LIMIT


def _bound(
    kind: str, checks: dict[str, Check], keywords: Keywords, limit: float = _LIMIT
) -> Iterator[Step]:
    for name, check in checks.items():
        yield Step(kind, name, functools.partial(check, keywords), limit)


def quick_steps(keywords: Keywords) -> Iterator[Step]:
    """Yields the checks of a plain ``selftest``."""
    return _bound("check", quick_checks(keywords["backend"]), keywords)


def all_steps(keywords: Keywords) -> Iterator[Step]:
    """Yields every step for an engine. Several GPUs skip the variants, which each has checked."""
    backend = keywords["backend"]
    if backend == "cuda":
        yield from _bound("set-up", {"compile": compile_kernels}, keywords, _COMPILER_LIMIT)
    yield from quick_steps(keywords)
    if backend != "numpy":  # which is the reference for these
        if len(keywords.get("devices", ())) < 2:
            yield from _bound("check", variant_checks(), keywords, _VARIANT_LIMIT)
        yield from _bound("check", shot_checks(SHOT_CHECK_SECONDS), keywords)
    yield from _bound("check", long_checks(backend, LONG_CHECK_SECONDS), keywords)
    yield from _bound("timing", timings(backend, TIMING_SECONDS), keywords)
