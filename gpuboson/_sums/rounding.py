"""Estimates the rounding error of a stack's permanents, by summing them again.

In each repeat, every entry is perturbed by about its own rounding error, and the matrix is
multiplied by a phase, so that a real sum is rounded in both its real and its imaginary part. Every
operation then rounds differently, and the results scatter as widely as the error. That holds for
every method and every engine.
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

# The estimate is this many times the scatter. If errors are Gaussian, the true error exceeds it
# about once in 10^7.
_MARGIN = 32
_ROUNDING = 2.0**-53


def perturbed_plans(plan: StackPlan) -> Iterator[StackPlan]:
    """Yields the plan of each repeat, which has perturbed entries."""
    rng = np.random.default_rng(0)
    for phase in _PHASES:
        yield plan._replace(parts=[_perturbed_part(part, phase, rng) for part in plan.parts])


def _perturbed_part(part: Part, phase: complex, rng: np.random.Generator) -> Part:
    def perturb(entries: Complexes) -> Complexes:
        real, imag = rng.normal(scale=2 * _ROUNDING, size=(2, *entries.shape))
        perturbed: Complexes = entries * phase + entries * (real + 1j * imag)
        return perturbed

    original = part.sum
    if isinstance(original, RowSignSum):
        return part._replace(sum=dataclasses.replace(original, rows=perturb(original.rows)))
    if isinstance(original, Sweeps):
        matrix = dataclasses.replace(original.matrix, entries=perturb(original.matrix.entries))
        return part._replace(sum=original._replace(matrix=matrix))
    return part._replace(sum=perturb(original))


def errors(values: ScaledValues, repeats: list[ScaledValues], rows: int) -> Floats:
    """Returns a conservative estimate of the absolute error of each of the `values`.

    `repeats` has the results of the perturbed plans, and `rows` is the number of rows of a matrix.
    """
    mantissas, exponents = values.normalised()
    scatter = np.zeros(mantissas.shape)
    for phase, repeat in zip(_PHASES, repeats, strict=True):
        repeat_mantissas, powers = repeat.normalised()
        common = np.maximum(exponents, powers)
        differences = times_two_to(repeat_mantissas / phase**rows, powers - common)
        differences -= times_two_to(mantissas, exponents - common)
        scatter = np.maximum(scatter, _unscaled(_MARGIN * np.abs(differences), common))
    # The repeats share the factors that undo the scaling, and so cannot show their rounding.
    return scatter + _unscaled(4 * rows * _ROUNDING * np.abs(mantissas), exponents)


def _unscaled(sizes: Floats, exponents: Exponents) -> Floats:
    """Returns sizes * 2^exponents, rounded up where that is below the smallest double."""
    unscaled = times_two_to(sizes.astype(np.complex128), exponents).real
    return np.where(sizes > 0, np.maximum(unscaled, np.finfo(float).smallest_subnormal), 0)
