"""Estimates the rounding error of a stack's permanents, by summing them again.

In each repeat every entry is moved by about its own rounding error, and the matrix is turned by a
phase, so that a real sum rounds in both its parts. Every operation then rounds in another way, and
the results scatter as widely as the error. That holds for each way to sum and each engine alike.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np

from .._base.types import Complexes, Floats
from .row_signs import RowSignSum
from .scaled import Exponents, ScaledValues, times_two_to
from .stack_plan import Part, StackPlan
from .sweep import Sweeps

_PHASES = np.exp([0.7j, 2.1j])
REPEATS = len(_PHASES)

# If errors are Gaussian, both repeats lie this much nearer to a value than the truth does about
# once in 10^7.
_MARGIN = 32
_ROUNDING = 2.0**-53


def moved_plans(plan: StackPlan) -> Iterator[StackPlan]:
    """Yields the plan of each repeat."""
    rng = np.random.default_rng(0)
    for phase in _PHASES:
        yield plan._replace(parts=[_moved_part(part, phase, rng) for part in plan.parts])


def _moved_part(part: Part, phase: complex, rng: np.random.Generator) -> Part:
    def move(entries: Complexes) -> Complexes:
        real, imag = rng.normal(scale=2 * _ROUNDING, size=(2, *entries.shape))
        moved: Complexes = entries * phase + entries * (real + 1j * imag)
        return moved

    wanted = part.sum
    if isinstance(wanted, RowSignSum):
        return part._replace(sum=dataclasses.replace(wanted, rows=move(wanted.rows)))
    if isinstance(wanted, Sweeps):
        matrix = dataclasses.replace(wanted.matrix, entries=move(wanted.matrix.entries))
        return part._replace(sum=wanted._replace(matrix=matrix))
    return part._replace(sum=move(wanted))


def errors(values: ScaledValues, repeats: list[ScaledValues], rows: int) -> Floats:
    """Returns a high estimate of each absolute error, for matrices with this many `rows`."""
    mantissas, exponents = values.normalised()
    scatter = np.zeros(mantissas.shape)
    for phase, repeat in zip(_PHASES, repeats, strict=True):
        again, powers = repeat.normalised()
        common = np.maximum(exponents, powers)
        gaps = times_two_to(again / phase**rows, powers - common)
        gaps -= times_two_to(mantissas, exponents - common)
        scatter = np.maximum(scatter, _plain(_MARGIN * np.abs(gaps), common))
    # The repeats share the factors that undo the scaling, and so cannot show their rounding.
    return scatter + _plain(4 * rows * _ROUNDING * np.abs(mantissas), exponents)


def _plain(sizes: Floats, exponents: Exponents) -> Floats:
    """Returns sizes * 2^exponents, rounded up where that is below the least double."""
    plain = times_two_to(sizes.astype(np.complex128), exponents).real
    return np.where(sizes > 0, np.maximum(plain, np.finfo(float).smallest_subnormal), 0)
