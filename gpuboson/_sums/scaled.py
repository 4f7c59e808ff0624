"""Numbers with a separate exponent of two, since factors such as 512! overflow a double."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._base.types import Complexes, Floats, Indices, Mask

Exponents = NDArray[np.int64]


def times_two_to(values: Complexes, exponents: Exponents) -> Complexes:
    """values * 2^exponents, exactly, also where 2^exponents alone would overflow."""
    result = np.empty(np.broadcast_shapes(values.shape, exponents.shape), np.complex128)
    powers = exponents.astype(np.intc)
    with np.errstate(over="ignore", under="ignore"):
        result.real = np.ldexp(values.real, powers)
        result.imag = np.ldexp(values.imag, powers)
    return result


def larger_parts(values: Complexes) -> Floats:
    """Returns max(|real|, |imag|) of each value: its size, found without overflow."""
    sizes: Floats = np.maximum(np.abs(values.real), np.abs(values.imag))
    return sizes


def exponents_of(values: Complexes) -> Exponents:
    """Returns the e for which each value / 2^e has a size in [1/2, 1), and 0 for a zero."""
    exponents: Exponents = np.frexp(larger_parts(values))[1].astype(np.int64)
    return exponents


class ScaledValues(NamedTuple):
    """Numbers as mantissas times 2^exponents.

    `exponents` broadcasts against `mantissas`. It is None where all are 0.
    """

    mantissas: Complexes
    exponents: Exponents | None = None

    @classmethod
    def from_logs(cls, logs: Floats) -> ScaledValues:
        """Returns the positive numbers that have these finite logs."""
        exponents, fractions = np.divmod(logs / math.log(2), 1)
        return cls(np.exp2(fractions) + 0j, exponents.astype(np.int64))

    def take(self, places: Indices | Mask) -> ScaledValues:
        """Returns those at these places of the first axis, which both arrays must have."""
        exponents = None if self.exponents is None else self.exponents[places]
        return ScaledValues(self.mantissas[places], exponents)

    def times(self, other: ScaledValues) -> ScaledValues:
        """Returns the products with other numbers, which broadcast against these."""
        exponents = [part.exponents for part in (self, other) if part.exponents is not None]
        total = functools.reduce(np.add, exponents) if exponents else None
        return ScaledValues(self.mantissas * other.mantissas, total)

    def plain(self) -> Complexes:
        """Returns the numbers themselves, with infinity for those that are too large."""
        if self.exponents is None:
            return self.mantissas
        return times_two_to(self.mantissas, self.exponents)

    def normalised(self) -> tuple[Complexes, Exponents]:
        """Returns mantissas of size 1/2 to 1, or 0, and an exponent for each."""
        extra = exponents_of(self.mantissas)
        exponents = extra if self.exponents is None else extra + self.exponents
        return times_two_to(self.mantissas, -extra), exponents

    def with_common_exponent(self) -> tuple[Complexes, Exponents]:
        """Returns mantissas that share one exponent along the last axis, that of the largest."""
        mantissas, exponents = self.normalised()
        lowest = exponents.min(initial=0)
        highest = exponents.max(axis=-1, keepdims=True, where=mantissas != 0, initial=lowest)
        return times_two_to(mantissas, exponents - highest), highest

    def log_sizes(self) -> Floats:
        """Returns the log of each number's modulus."""
        with np.errstate(divide="ignore"):
            logs: Floats = np.log(np.abs(self.mantissas))
        return logs if self.exponents is None else logs + self.exponents * math.log(2)
