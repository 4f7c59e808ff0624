"""The steps of progressive sampling in NumPy, for many trials at once.

The state of t photons in r modes is an array of C(t + r - 1, t) amplitudes. It lists the Fock
states by the photons in the last mode, from t down to 0, and those that agree in that likewise by
the mode before. Trials that have equally many photons in flight go through a step together.
"""

from __future__ import annotations

import collections
import functools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .._base.kernel_constants import NOWHERE
from .._base.types import Complexes, Floats, Indices, Ints, ProgressCallback
from .register import Register, Step

_BYTES_PER_AMPLITUDE = 5 * 16  # with the copies that a gate makes
_BYTES_PER_LISTED_MODE = 8  # the occupations of a state, and the indices that are made from them
_MOST_CACHED_STATES = 20_000


class _Group(NamedTuple):
    """Some trials, (trials,), with equally many photons, and their states, (trials, amplitudes)."""

    trials: Indices
    photons: int
    states: Complexes


def measure(
    register: Register,
    columns: Ints,
    uniforms: Floats,
    most_bytes: float,
    on_progress: ProgressCallback,
) -> tuple[Ints, Floats]:
    """Takes trials through all the steps.

    Args:
        register: the steps.
        columns: (trials, n), each photon's column, or -1 where there is no photon.
        uniforms: (trials, register.uniforms).
        most_bytes: the memory that the states may take.
        on_progress: is called with the fraction that is done.

    Returns:
        (trials, n), each photon's row, sorted, and followed by `NOWHERE`; and (trials,), the
            probabilities of those outcomes.

    Raises:
        MemoryError: the states would need more than `most_bytes`.
    """
    count = len(columns)
    counts = np.zeros((count, len(register.steps)), np.int16)
    probabilities = np.ones(count)
    groups = [_Group(np.arange(count), 0, np.ones((count, 1), np.complex128))]
    for number, step in enumerate(register.steps):
        modes = step.modes - len(step.entering)
        for column in step.entering:
            arriving = np.count_nonzero(columns == column, axis=1)
            groups = _regrouped(_enter(groups, modes, arriving, most_bytes))
            modes += 1
        for k in range(step.first_gate, modes - 1):
            _rotate(groups, modes, k, step.gates[k])
        measured = []
        for group in groups:
            found, chances, parts = _detect(group, step, uniforms[group.trials, step.row])
            counts[group.trials, number] = found
            probabilities[group.trials] *= chances
            measured += parts
        groups = _regrouped(measured)
        on_progress((number + 1) / len(register.steps))

    rows = np.full(columns.shape, NOWHERE, np.int32)
    step_rows = np.tile([step.row for step in register.steps], count)
    rows[np.arange(columns.shape[1]) < counts.sum(axis=1)[:, None]] = step_rows.repeat(
        counts.ravel()
    )
    return np.sort(rows, axis=1), probabilities


def state_size(modes: int, photons: int) -> int:
    """Returns the number of Fock states of this many photons in this many modes."""
    return math.comb(photons + modes - 1, photons) if modes and photons >= 0 else int(photons == 0)


def _enter(
    groups: list[_Group], modes: int, arriving: Indices, most_bytes: float
) -> Iterator[_Group]:
    """Adds a last mode to states of `modes` modes, with `arriving[trial]` photons in it."""
    for trials, photons, states in groups:
        for new in np.unique(arriving[trials]).tolist():
            which = arriving[trials] == new
            shape = int(np.count_nonzero(which)), state_size(modes + 1, photons + new)
            most_bytes -= shape[1] * (
                shape[0] * _BYTES_PER_AMPLITUDE + modes * _BYTES_PER_LISTED_MODE
            )
            if most_bytes < 0:
                raise MemoryError
            larger = np.zeros(shape, np.complex128)
            start = state_size(modes + 1, photons - 1)
            larger[:, start : start + states.shape[1]] = states[which]
            yield _Group(trials[which], photons + new, larger)


def _regrouped(parts: Iterable[_Group]) -> list[_Group]:
    """Joins the groups that have equally many photons."""
    by_photons = collections.defaultdict(list)
    for part in parts:
        by_photons[part.photons].append(part)
    return [
        _Group(
            np.concatenate([p.trials for p in same]), photons, np.vstack([p.states for p in same])
        )
        for photons, same in by_photons.items()
    ]


def _rotate(groups: list[_Group], modes: int, k: int, gate: Floats) -> None:
    """Applies a gate to the modes k and k + 1 of the states, in place."""
    cosine, sine, *phase = gate
    pairs = [_pairs(modes, group.photons, k) for group in groups]
    for shared, matrix in enumerate(rotations(cosine, sine, max(g.photons for g in groups)), 1):
        phases = complex(*phase) ** np.arange(shared, -1, -1)
        for group, by_photons in zip(groups, pairs, strict=True):
            if (places := by_photons.get(shared)) is not None:
                amplitudes = (group.states[:, places] * phases).reshape(-1, shared + 1)
                group.states[:, places] = (amplitudes @ matrix).reshape(-1, *places.shape)


def rotations(cosine: float, sine: float, most_photons: int) -> Iterator[Floats]:
    """Yields the matrices of a rotation of two modes that share 1, 2, ... photons.

    Entry [q, p] is the amplitude from q photons in the first mode to p. Each matrix follows from
    the one before by the recurrence of Risbo (J. Geodesy 70, 1996), which averages over the photon
    that is added last. That is a contraction, so it is stable, where the closed formula loses all
    its digits at about 100 photons.
    """
    matrix = np.ones((1, 1))
    for photons in range(1, most_photons + 1):
        padded = np.zeros((photons + 2, photons + 2))
        padded[1:-1, 1:-1] = matrix
        in_first = np.sqrt(np.arange(photons + 1) / photons)
        in_second = in_first[::-1]
        to_first, to_second = padded[:, :-1] * in_first, padded[:, 1:] * in_second
        matrix = in_first[:, None] * (cosine * to_first + sine * to_second)[:-1]
        matrix += in_second[:, None] * (cosine * to_second - sine * to_first)[1:]
        yield matrix


def _pairs(modes: int, photons: int, k: int) -> dict[int, Indices]:
    """Returns {N: (sets, N + 1)}: the places of the states with N photons in modes k and k + 1.

    The states of one set differ only in those two modes, and have 0, 1, ..., N photons in mode k.
    """
    is_small = state_size(modes, photons) <= _MOST_CACHED_STATES
    return (_cached_pairs if is_small else _cached_pairs.__wrapped__)(modes, photons, k)


@functools.lru_cache(maxsize=512)
def _cached_pairs(modes: int, photons: int, k: int) -> dict[int, Indices]:
    # The place of a state is the sum, over j, of state_size(j + 2, s_j - 1), where s_j is the
    # number of photons in the modes 0 to j. A gate changes only s_k.
    places, above, below = np.zeros(1, np.intp), np.array([photons]), np.zeros(1, np.intp)
    sums = above
    for j in reversed(range(modes - 1)):
        if j == k:
            above = sums
            continue
        parents = np.arange(len(sums)).repeat(sums + 1)
        sums = np.arange(len(parents)) - np.searchsorted(parents, parents)
        places = places[parents] + _starts(j + 2, photons)[sums]
        if j < k:
            above, below = above[parents], sums if j == k - 1 else below[parents]
    shared, below = above - below, np.broadcast_to(below, above.shape)
    starts = _starts(k + 2, photons)
    return {
        n: places[shared == n, None] + starts[below[shared == n, None] + np.arange(n + 1)]
        for n in np.unique(shared).tolist()
    }


def _starts(modes: int, photons: int) -> Indices:
    """Returns where the states begin that have 0 to `photons` photons before the last mode."""
    return np.array([state_size(modes, s - 1) for s in range(photons + 1)])


def _detect(group: _Group, step: Step, uniforms: Floats) -> tuple[Indices, Floats, list[_Group]]:
    """Returns the count that each trial detects, its probability, and the states that remain."""
    trials, photons, states = group
    edges = _starts(step.modes, photons + 1)
    in_last = np.arange(photons, -1, -1).repeat(np.diff(edges))  # for each Fock state
    splitter = _binomials(photons, step.share, step.rest)
    firsts = np.unique(edges[:-1][np.diff(edges) > 0])
    weights = np.add.reduceat(states.real**2 + states.imag**2, firsts, axis=1)
    weights = weights @ splitter[in_last[firsts]]
    running = weights.cumsum(axis=1)
    found = np.count_nonzero(running[:, :-1] <= uniforms[:, None] * running[:, -1:], axis=1)
    chosen = weights[np.arange(len(trials)), found]

    remaining = []
    for detected in np.unique(found).tolist():
        which, left = found == detected, photons - detected
        kept = slice(0 if step.rest else edges[left], edges[left + 1])
        factors = np.sqrt(splitter[in_last[kept], detected] / chosen[which, None])
        remaining.append(_Group(trials[which], left, states[which, kept] * factors))
    return found, chosen / running[:, -1], remaining


def _binomials(most_photons: int, share: float, rest: float) -> Floats:
    """Returns [n, c]: the probability that a splitter sends c of n photons to the detector."""
    table = np.zeros((most_photons + 1, most_photons + 1))
    table[0, 0] = 1
    for n in range(most_photons):
        table[n + 1] = rest * table[n]
        table[n + 1, 1:] += share * table[n, :-1]
    return table
