"""The work and the memory of progressive sampling, which follow from the photons in flight.

Their number has an exactly known mean and variance at each step. The size of a state grows so
steeply with it that the tail matters too, and that gets the skew of a negative binomial
distribution, or none if the variance is below half the mean. Work is in the units of `_sums.plan`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._base.memory import memory_bytes
from .._base.types import Floats, Indices
from .order import OrderedMatrix
from .register import Register

# Fitted to the vector engine's times in benchmarks/progressive.py, as multiples of the time that it
# takes for a unit of Algorithm B's work.
_STEP_WORK = 100  # of one trial's uniform, its draw and the loops around a small state
_PRODUCT_WORK = 2  # of one multiply-add of a gate
_AMPLITUDE_WORK = 4  # of making, weighing and keeping one amplitude
_TABLE_WORK = 4  # of one entry of a gate's matrices
_SETUP_WORK_PER_ROW = 3e5  # of finding one step, in Python

_BYTES_PER_AMPLITUDE = 3 * 16  # a step holds the state before it, after it, and with the new modes
_BLOCK_BYTES, _BLOCK_WORK = 2**22, 3e7  # a block of trials should fit the cache, and end soon
_LEAST_BLOCK, _MOST_BLOCK = 8, 256
_MOST_LOG = 600.0  # keeps every sum of costs finite

# The standard deviations at which the distribution of the photons in flight is evaluated.
_DEVIATIONS = np.arange(-3, 8.1, 0.5)
_WEIGHTS = np.exp(-(_DEVIATIONS**2) / 2) / np.exp(-(_DEVIATIONS**2) / 2).sum()
_TYPICAL = int(np.searchsorted(_DEVIATIONS, 0))


def memory_for_states() -> float:
    """Returns the bytes that states may use: half of the memory that this process may have."""
    return memory_bytes() / 2


class Cost(NamedTuple):
    """The mean cost of one trial.

    Attributes:
        work: that of its steps, with its share of the gates' matrices.
        block: how many trials should go through the steps together, and share those matrices.
        typical_bytes: the memory of its largest state, with typical photons in flight.
        sizes: the bytes that its states may have, in descending order.
        chances: for each of those, the probability that some state is at least as large.
    """

    work: float
    block: int
    typical_bytes: float
    sizes: Floats
    chances: Floats

    @property
    def overflow_chance(self) -> float:
        """The probability that a state outgrows `memory_for_states`."""
        return float(self.chances[self.sizes > memory_for_states()].max(initial=0))

    def most_bytes(self, trials: int) -> float:
        """Returns the memory of the largest state that is likely among this many trials."""
        return float(self.sizes[trials * self.chances >= 0.5].max(initial=self.typical_bytes))


class RegisterCost:
    """The cost of a register's trials, for any probability that a source's photon enters.

    If a source may send several photons, `most_photons` gives the most in a trial.
    """

    def __init__(self, register: Register, most_photons: int | None = None) -> None:
        steps = register.steps
        self._means, self._variances = register.means[:, None], register.variances[:, None]
        self._modes = np.array([step.modes for step in steps], np.intp)
        self._held = self._modes - np.array([len(step.entering) for step in steps], np.intp)
        self._gates = (self._held - 1 - np.array([step.first_gate for step in steps])).clip(0)
        arriving = register.arriving
        self._arriving, self._most_after = arriving[:, None], arriving.cumsum()[:, None]
        self._most_before = self._most_after - self._arriving
        if most_photons is not None:
            self._most_before = self._most_after = np.full(self._arriving.shape, most_photons)

    def cost(self, probability: float) -> Cost:
        """Returns the cost if each photon enters with this probability."""
        before = self._photons(self._means, probability, self._most_before)
        after = self._photons(self._means + self._arriving, probability, self._most_after)
        sizes = _sizes(self._modes, after)
        # A gate multiplies each amplitude by one more number than its two modes have photons.
        products = _sizes(self._held, before) * (1 + 2 * before / self._held.clip(1)[:, None])
        works = _PRODUCT_WORK * self._gates[:, None] * products + _AMPLITUDE_WORK * sizes
        work = 1 + _STEP_WORK * len(sizes) + float(works.sum(axis=0) @ _WEIGHTS)

        mean_bytes = _BYTES_PER_AMPLITUDE * (sizes @ _WEIGHTS).max(initial=1)
        block = min(_BLOCK_BYTES / mean_bytes, max(_LEAST_BLOCK, _BLOCK_WORK / work), _MOST_BLOCK)
        most_in_block = after[:, _TYPICAL + 4]  # two standard deviations above the mean
        tables = (self._modes - 1) @ (most_in_block + 1) ** 3 / 3
        largest_first = np.argsort(-sizes, axis=None)
        return Cost(
            work + _TABLE_WORK * float(tables) / max(1, block),
            max(1, int(block)),
            _BYTES_PER_AMPLITUDE * float(sizes[:, _TYPICAL].max(initial=1)),
            _BYTES_PER_AMPLITUDE * sizes.ravel()[largest_first],
            _WEIGHTS[largest_first % len(_WEIGHTS)].cumsum().clip(max=1),
        )

    def _photons(self, means: Floats, probability: float, most: Floats) -> Floats:
        """Returns (steps, deviations): the photons in flight, by Cornish and Fisher's expansion."""
        variances = probability * (probability * self._variances + (1 - probability) * means)
        means = probability * means
        skew = (2 * variances / means.clip(1e-300) - 1).clip(0) * (_DEVIATIONS**2 - 1).clip(0) / 6
        photons: Floats = means + np.sqrt(variances) * _DEVIATIONS + skew
        return photons.clip(0, most)


def _sizes(modes: Indices, photons: Floats) -> Floats:
    """Returns the amplitudes of states with `modes`, (steps,), and `photons`, (steps, any)."""
    logs = np.zeros(photons.shape)
    for k in range(1, modes.max(initial=0)):
        logs[modes > k] += np.log1p(photons[modes > k] / k)
    sizes: Floats = np.exp(logs.clip(max=_MOST_LOG))
    return sizes


def least_cost(matrix: OrderedMatrix, probability: float) -> tuple[float, float]:
    """Returns lower bounds on a trial's work and typical bytes, without finding the register.

    No column has a norm above 1, so the register has at least as many modes as there is light in
    flight. Each photon enters with this `probability`.
    """
    modes = np.ceil(matrix.in_flight(np.ones(len(matrix.columns))) - 1e-6).astype(np.intp)
    sizes = _sizes(modes, probability * matrix.in_flight(matrix.occupations)[:, None])
    work = _AMPLITUDE_WORK * float(sizes[modes > 0].sum())
    return 1 + work, _BYTES_PER_AMPLITUDE * float(sizes.max(initial=1))


def setup_work(rows: int, modes: int = 0) -> float:
    """Returns the work of finding a register that has this many steps and modes."""
    return _SETUP_WORK_PER_ROW * rows * (1 + (modes / 16) ** 2)
