"""The steps of a shot, which are all that an engine needs to know of the matrix.

A step lets some columns enter as the register's last modes. It then rotates each mode with the
next, from the first to the last, until only the last mode reaches the row that is measured. A
splitter sends a share of that mode to the detector. If that is all of it, the mode leaves.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.errors import InputError
from .._base.types import Complexes, Floats, Indices, Ints
from .order import OrderedMatrix
from .realise import SPOILT_BY_ROUNDING, Link, realise

# The amplitudes of the steps may be off by this, and by a multiple of the matrix's own errors.
_ALLOWED_ERROR, _ALLOWED_GROWTH = 1e-9, 100


class Step(NamedTuple):
    """The measurement of one row.

    Attributes:
        row: the row of the interferometer. It is also the number of the uniform that is used.
        entering: the columns that enter, each as a new last mode.
        modes: the modes of the register, with those that enter.
        first_gate: the gates before this one do nothing.
        gates: (modes - 1, 4). Gate k acts on the modes k and k + 1, with the creation operators a
            and b. Its numbers are c, s, and the real and imaginary parts of a phase z. It turns a
            into c a + s b, and b into z (c b - s a).
        share: the probability that a photon of the last mode is detected.
        rest: 1 - share, with all its digits. If it is 0, the mode leaves.
    """

    row: int
    entering: Indices
    modes: int
    first_gate: int
    gates: Floats
    share: float
    rest: float


class PackedSteps(NamedTuple):
    """The steps as the arrays that kernels/cpu/progressive.h describes."""

    steps: Ints
    shares: Floats
    entering: Ints
    gates: Floats


@dataclass(frozen=True)
class Register:
    """The steps that measure a matrix, and the photons that they hold.

    Attributes:
        steps: in order. The register is empty before the first and after the last.
        occupations: (c,), those of the `OrderedMatrix`, by the columns' own numbers.
        means, variances: (steps,), those of the photons in the register as each step begins, if
            every source sends its photon.
    """

    steps: list[Step]
    occupations: Ints | Floats
    means: Floats
    variances: Floats

    @classmethod
    def of(cls, matrix: OrderedMatrix) -> Register:
        """Returns the register of a matrix, or refuses one that the steps would not reproduce."""
        steps, moments = [], []
        basis = np.zeros((0, 0), matrix.entries.dtype)
        for link in realise(matrix):
            step, basis = _step(link, basis, matrix.tolerance)
            if step:
                steps.append(step)
                moments.append((link.mean, link.variance))
        _check(steps, matrix)
        occupations = matrix.occupations[np.argsort(matrix.columns)]
        return cls(steps, occupations, *np.array(moments).reshape(-1, 2).T)

    @property
    def modes(self) -> int:
        """The most modes that the register ever has."""
        return max((step.modes for step in self.steps), default=0)

    @functools.cached_property
    def arriving(self) -> Floats:
        """(steps,), the photons that enter at each step, if every source sends its photon."""
        return np.array([self.occupations[step.entering].sum() for step in self.steps], float)

    @functools.cached_property
    def uniforms(self) -> int:
        """How many uniforms a trial needs."""
        return 1 + max((step.row for step in self.steps), default=-1)

    @functools.cached_property
    def packed(self) -> PackedSteps:
        steps = self.steps
        return PackedSteps(
            np.array([(s.row, len(s.entering), s.first_gate) for s in steps], np.int32),
            np.array([(s.share, s.rest) for s in steps]),
            np.concatenate([s.entering for s in steps], dtype=np.int32),
            np.concatenate([s.gates for s in steps]),
        )


def _step(link: Link, basis: Complexes, tolerance: float) -> tuple[Step | None, Complexes]:
    """Returns the step of one link, or None if it changes nothing, and the next `basis`.

    `basis` has the modes that the state is written in, as columns in the link's own coordinates.
    They are whatever the earlier gates left, so that no gate is spent on a change of basis.
    """
    held = len(basis)
    modes = np.concatenate([link.isometry[:, :held] @ basis, link.isometry[:, held:]], axis=1)
    count = modes.shape[1]
    squares = (np.abs(modes[0]) ** 2).cumsum()
    first = int(np.searchsorted(squares, tolerance**2, side="right"))
    if first == count:
        if not len(link.entering):
            return None, modes[1:]
        first -= 1
    gates = np.zeros((count - 1, 4))
    gates[:, ::2] = 1
    if first < count - 1:
        _gather(modes[:, first:], gates[first:])

    others, last = modes[1:, :-1], modes[1:, -1]
    # Normalising a faint rest magnifies its errors, and the first pass may leave only its own.
    for _ in range(1 if squares[-1] < 0.5 else 2):
        last -= others @ (last @ others.conj())
    share, rest = float(squares[-1]), float(np.vdot(last, last).real)
    if count > len(last) or rest <= tolerance**2:
        return Step(link.row, link.entering, count, first, gates, 1.0, 0.0), others
    last /= rest**0.5
    share, rest = share / (share + rest), rest / (share + rest)
    return Step(link.row, link.entering, count, first, gates, share, rest), modes[1:]


def _gather(modes: Complexes, gates: Floats) -> None:
    """Rotates columns, in place, until only the last has an entry in row 0, and writes the gates.

    The first column must have an entry there.
    """
    if np.iscomplexobj(modes):
        angles = np.angle(modes[0])
        phases = np.exp(1j * (angles[1:] - angles[0]))
        gates[:, 2], gates[:, 3] = phases.real, phases.imag
        modes[:, 1:] *= phases.conj()
        entries = np.abs(modes[0])
    else:  # a real matrix needs no phases, which saves the engines their cost
        entries = modes[0] * np.sign(modes[0, 0])
    norms = np.sqrt((entries**2).cumsum())
    gathered = (modes * entries).cumsum(axis=1) / norms
    gates[:, 0] = cosines = entries[1:] / norms[1:]
    gates[:, 1] = sines = norms[:-1] / norms[1:]
    modes[:, :-1] = gathered[:, :-1] * cosines - modes[:, 1:] * sines
    modes[:, -1] = gathered[:, -1]


def _check(steps: list[Step], matrix: OrderedMatrix) -> None:
    """Sends classical light into all columns at once, and compares the steps with the matrix.

    The steps may give each row a phase, which no detector sees.
    """
    rows, columns = matrix.entries.shape
    light = np.exp(1j * np.arange(columns) ** 2)  # phases that no circuit's symmetry shares
    amplitudes, held, found = light.tolist(), [], np.zeros(rows + columns)
    for step in steps:
        held += [amplitudes[j] for j in step.entering.tolist()]
        for k, (cosine, sine, real, imaginary) in enumerate(step.gates.tolist()):
            a, b = held[k], held[k + 1] * complex(real, imaginary)
            held[k : k + 2] = cosine * a - sine * b, sine * a + cosine * b
        last = held.pop()
        found[step.row] = abs(last) * step.share**0.5
        if step.rest:
            held.append(last * step.rest**0.5)

    light = light[matrix.columns]
    expected = (matrix.entries * light).sum(axis=1)  # BLAS would leave its threads spinning
    own_error = matrix.tolerance
    if not matrix.is_lossy:
        returned = (matrix.entries.T.conj() * expected).sum(axis=1)
        own_error += np.abs(returned - light).max(initial=0)
    error = np.abs(found[matrix.rows] - np.abs(expected)).max()
    if held or not error <= _ALLOWED_ERROR + _ALLOWED_GROWTH * own_error:
        raise InputError(SPOILT_BY_ROUNDING)
