"""A sampler that follows "Superpositions" in docs/random-stream.md must give the same shots."""

import functools
import itertools
import math

import numpy as np
import pytest

import gpuboson as gb

from .superpositions import random_terms
from .test_random_stream_page import SEED, PageSampler, enumerated_shots, permanent, pick

STATES = [(2, 1, 0, 0), (1, 1, 1, 0), (1, 1, 0, 0), (1, 0, 1, 1), (0, 1, 0, 1), (0, 0, 0, 0)]
TERMS = random_terms(STATES, 1)  # in descending order


def factorials(counts):
    return math.prod(map(math.factorial, counts))


class SuperposedPageSampler(PageSampler):
    def __init__(self, matrix, **settings):
        super().__init__(matrix, np.max(STATES, axis=0), **settings)
        self.weights = abs(np.array(list(TERMS.values()))) ** 2

    def fates(self, term):
        """Returns {whether each photon survives: probability}."""
        p = np.repeat(self.p, term)
        fates = itertools.product([True, False], repeat=len(p))
        return {fate: np.where(fate, p, 1 - p).prod() for fate in fates}

    @functools.cached_property
    def cases_with_enough(self):
        """{(survivors, the term's number, each photon's fate): probability}."""
        most = math.inf if len(self.w) > self.m else self.most
        return {
            (sum(fate), number, *fate): self.weights[number] * probability
            for number, term in enumerate(STATES)
            for fate, probability in self.fates(term).items()
            if self.least <= sum(fate) <= most
        }

    def term_and_fates(self, u):
        if self.rules.detected is None:
            term = STATES[pick(u(11, 0), self.weights)]
            return term, [u(11, 1 + i) < p for i, p in enumerate(np.repeat(self.p, term))]
        chosen = ()

        def choose(uniform, options):
            nonlocal chosen
            cases, known = self.cases_with_enough.items(), len(chosen) + 1
            weights = [sum(p for case, p in cases if case[:known] == (*chosen, x)) for x in options]
            chosen += (options[pick(uniform, weights)],)
            return chosen[-1]

        choose(u(6, 0), range(4))
        term = STATES[choose(u(11, 0), range(len(STATES)))]
        return term, [choose(u(11, 1 + i), [True, False]) for i in range(sum(term))]

    def trial(self, u):
        term, fates = self.term_and_fates(u)
        columns, rows = np.repeat(range(4), term)[np.array(fates, bool)].tolist(), []
        for i in range(1, len(columns)):  # these matrices have two digits of rows
            other = int(u(0, 3 * i) * (i + 1))
            columns[i], columns[other] = columns[other], columns[i]
        for k in range(len(columns)):
            known = term - np.bincount(columns[: k + 1], minlength=4)
            amplitudes = np.zeros(256, complex)
            for state, c in TERMS.items():
                if sum(state) == sum(term) and (rest := state - known).min() >= 0:
                    weight = c * math.sqrt(factorials(state) * (self.p**rest).prod())
                    part = self.w[:, np.repeat(range(4), rest)]
                    permanents = [permanent(part[[*rows, i]]) for i in range(len(part))]
                    amplitudes[: len(part)] += weight / factorials(rest) * np.array(permanents)
            weights = abs(amplitudes.reshape(16, 16)) ** 2
            high = pick(u(0, 3 * k + 1), weights.sum(axis=1))
            rows.append(16 * high + pick(u(0, 3 * k + 2), weights[high]))
        return sorted(row for row in rows if row < self.m)


def assert_same(matrix, expected, **settings):
    shots = gb.sample(matrix, gb.Superposition(TERMS), shots=len(expected), rng=SEED, **settings)
    assert [row[row >= 0].tolist() for row in shots.modes] == [modes for modes, _ in expected]
    assert shots.trials == sum(trials for _, trials in expected)


DIM = gb.Noise(transmittance=[0.9, 0.5, 0.7, 1])
UNEQUAL = gb.Detectors(efficiency=np.linspace(0.5, 1, 56))


@pytest.mark.parametrize(
    ("modes", "settings"),
    [
        (57, {}),  # the size is C(60, 3) = 34,220
        (53, {"noise": DIM}),
        (53, {"noise": DIM, "postselect": gb.PostSelect(detected=2)}),
        (56, {"detectors": UNEQUAL, "postselect": gb.PostSelect(detected=(1, 2))}),
    ],
)
def test_the_page_gives_the_shots_of_trials(modes, settings):
    matrix = gb.haar_unitary(modes, columns=4, rng=1)
    sampler = SuperposedPageSampler(matrix, **settings)
    assert_same(matrix, [sampler.shot(i) for i in range(15)], **settings)


@pytest.mark.parametrize(("modes", "rules"), [(56, {}), (22, {"min_photons": 2})])
def test_the_page_gives_the_shots_of_enumerated_jobs(modes, rules):
    matrix, postselect = gb.haar_unitary(modes, columns=4, rng=1), gb.PostSelect(**rules)
    sampler = SuperposedPageSampler(matrix, postselect=postselect)
    distribution = gb.distribution(matrix, gb.Superposition(TERMS))
    below_one = {outcome: p * (1 - 1e-12) for outcome, p in distribution.items()}
    expected = enumerated_shots(sampler, below_one, 15)
    assert_same(matrix, expected, postselect=postselect)
