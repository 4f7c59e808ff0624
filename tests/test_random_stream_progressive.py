"""A sampler that follows "Progressive sampling" in docs/random-stream.md, and must give its shots.

It knows no register. It lists every outcome with its permanent, and draws each row's count in turn.
"""

import functools
import itertools
import math

import numpy as np
import pytest

import gpuboson as gb

from .circuits import any_loops
from .test_random_stream_page import (
    NOISY,
    ONES,
    OVERLAPS,
    SEED,
    PageSampler,
    permanent,
    pick,
    split_loss,
)


def greedy_order(k, rows):
    reached, is_faint = abs(k) > 1e-13, abs(k).max(axis=1) <= np.pi / 100
    order, entered = [], np.zeros(k.shape[1], bool)

    def need(i):
        new = (reached[i] & ~entered).sum()
        return bool(new and is_faint[i]), new

    while len(order) < len(rows):
        waiting = [i for i in rows if i not in order]
        order.append(min(waiting, key=need))
        entered |= reached[order[-1]]
    return order


class ProgressivePageSampler(PageSampler):
    def split_loss(self, a, lossy, efficiency):
        passing, w = split_loss(a, lossy, np.ones(len(a)), margin=1.001)
        self.copies = 1 + (np.ptp(efficiency) > 0)
        if self.copies == 2:
            seen = efficiency[:, None] / efficiency.max()
            w = np.vstack([seen**0.5 * w[: self.m], (1 - seen) ** 0.5 * w[: self.m], w[self.m :]])
        return passing * efficiency.max(), w

    @functools.cached_property
    def rows_in_order(self):
        """Returns the isometry with its triangular loss modes, and the order of its rows."""
        outputs = self.m * self.rank
        k = self.internal[: self.copies * outputs]
        reached, c = abs(k) > 1e-13, k.shape[1]

        def entries(order):
            return [
                next((p for p, i in enumerate(order) if reached[i, j]), len(k)) for j in range(c)
            ]

        def flight(order):
            entry = entries(order)
            return sum(
                np.sum(abs(k[order[place:], j]) ** 2)
                for j in self.columns
                for place in range(entry[j], len(k))
            )

        order = [i + copy * outputs for i in range(outputs) for copy in range(self.copies)]
        if flight(order) > math.sqrt(2) * flight(other := greedy_order(k, order)):
            order = other
        if len(self.internal) == len(k):
            return k, order
        entry = entries(order)
        last_first = sorted(range(c), key=lambda j: entry[j])[::-1]
        gram = (1 + 1e-11) * np.eye(c) - k[:, last_first].conj().T @ k[:, last_first]
        loss = np.empty((c, c), complex)
        loss[np.ix_(last_first, last_first)] = np.linalg.cholesky(gram).conj().T
        for j in last_first:
            order.insert(entry[j], len(k) + j)
        return np.vstack([k, loss]), order

    def interfere(self, columns, u):
        w, order = self.rows_in_order
        outcomes = every_outcome(w.astype(complex).tobytes(), w.shape, tuple(columns))
        for row in order:
            counts = np.array([rows.count(row) for rows, _ in outcomes])
            count = pick(u(9, row), np.bincount(counts, [p for _, p in outcomes]))
            outcomes = list(itertools.compress(outcomes, counts == count))
        return outcomes[0][0]


@functools.cache
def every_outcome(entries, shape, columns):
    w = np.frombuffer(entries, complex).reshape(shape)[:, columns]
    return [
        (
            rows,
            abs(permanent(w[list(rows)])) ** 2
            / math.prod(map(math.factorial, np.bincount(rows or [0]))),
        )
        for rows in itertools.combinations_with_replacement(range(len(w)), len(columns))
    ]


LOOP = any_loops(8, 1)[:, ::2]
LEAKY = any_loops(8, 1, 2, transmittance=0.8)[:, ::2]
SHUFFLED = [6, 1, 7, 4, 0, 3, 5, 2]
UNEQUAL = gb.Detectors(efficiency=[0.9, 0.5, 0, 0.7, 0.9, 0.3, 0.8, 0.6])
THREE = [1, 1, 0, 1]

JOBS = {
    "ideal": (LOOP, [2, 0, 1, 1], {}),
    "a dense matrix": (gb.haar_unitary(6, columns=4, rng=1), ONES, {}),
    "reversed outputs": (LOOP[::-1], ONES, {}),
    "shuffled outputs": (LOOP[SHUFFLED], ONES, {}),
    "a faint tail": (any_loops(8, 1, angle=0.2)[SHUFFLED, :4], ONES, {}),
    "two outputs swapped": (LOOP[[0, 2, 1, 3, 4, 5, 6, 7]], ONES, {}),
    "equal detectors": (LOOP, ONES, {"detectors": gb.Detectors(efficiency=0.7)}),
    "unequal detectors": (LOOP, THREE, {"detectors": UNEQUAL}),
    "a lossy matrix": (LEAKY, ONES, {"lossy": True}),
    "lossy, reversed and shuffled": (LEAKY[::-1, [2, 0, 3, 1]], THREE, {"lossy": True}),
    "a dark input": (LEAKY * [1, 0, 1, 1], THREE, {"lossy": True}),
    "overlaps": (
        LEAKY[:5],
        [1, 1, 0, 0],
        {"lossy": True, "noise": gb.Noise(overlaps=OVERLAPS[:2, :2])},
    ),
    "scattershot": (LEAKY, gb.Scattershot(2), {"lossy": True, "detectors": UNEQUAL}),
    "noise": (LEAKY, THREE, {"lossy": True, "noise": NOISY, "detectors": UNEQUAL}),
    "detected": (LOOP, THREE, {"detectors": UNEQUAL, "postselect": gb.PostSelect(detected=2)}),
}


@pytest.mark.parametrize("name", JOBS)
def test_the_page_gives_the_shots(name, host_backend):
    matrix, state, settings = JOBS[name]
    sampler = ProgressivePageSampler(matrix, state, **settings)
    shots = gb.sample(
        matrix, state, shots=40, rng=SEED, algorithm="progressive", backend=host_backend, **settings
    )
    expected = [sampler.shot(i) for i in range(len(shots))]
    assert [row[row >= 0].tolist() for row in shots.modes] == [modes for modes, _ in expected]
    assert shots.trials == sum(trials for _, trials in expected)
