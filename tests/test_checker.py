"""The goodness-of-fit test accepts the true distribution and rejects plausible wrong ones."""

import itertools
import math

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._engines.numpy_engine import NumpyBatch

from .checker import assert_follows
from .oracles import (
    SPLITTER,
    distribution_by_definition,
    outcomes,
    permanent_by_definition,
    unitary,
)

U, STATE, SHOTS = unitary(4, 1), [1, 1, 1, 0], 4000
DISTRIBUTION = distribution_by_definition(U, STATE)


def counts_from(distribution, shots=SHOTS, seed=0):
    p = np.array(list(distribution.values()))
    drawn = np.random.default_rng(seed).multinomial(shots, p / p.sum())
    return {outcome: count for outcome, count in zip(distribution, drawn, strict=True) if count}


def distinguishable(outcome):
    block = abs(U[np.repeat(range(4), outcome), :3]) ** 2
    return permanent_by_definition(block) / math.prod(map(math.factorial, outcome))


WRONG_DISTRIBUTIONS = {
    "uniform": dict.fromkeys(DISTRIBUTION, 1.0),
    "transposed": distribution_by_definition(U.T, STATE),
    "distinguishable": {s: distinguishable(s) for s in outcomes(4, 3)},
    "without mu": {s: p * math.prod(map(math.factorial, s)) for s, p in DISTRIBUTION.items()},
    "tilted": {s: p * w for (s, p), w in zip(DISTRIBUTION.items(), itertools.cycle([0.85, 1.15]))},
}


def test_the_true_distribution_passes():
    for seed in range(50):
        assert_follows(counts_from(DISTRIBUTION, seed=seed), DISTRIBUTION)


@pytest.mark.parametrize("name", WRONG_DISTRIBUTIONS)
def test_a_wrong_distribution_fails(name):
    with pytest.raises(AssertionError, match="do not follow"):
        assert_follows(counts_from(WRONG_DISTRIBUTIONS[name]), DISTRIBUTION)


def test_algorithm_b_without_the_permutation_fails(monkeypatch):
    monkeypatch.setattr(NumpyBatch, "permute", lambda self: None)
    with pytest.raises(AssertionError, match="do not follow"):
        assert_follows(
            gb.sample(U, STATE, shots=SHOTS, rng=1, backend="numpy").counts(), DISTRIBUTION
        )


def test_one_impossible_outcome_fails():
    with pytest.raises(AssertionError, match="impossible"):
        assert_follows(
            {(2, 0): 5000, (0, 2): 5000, (1, 1): 1}, distribution_by_definition(SPLITTER, [1, 1])
        )


def test_too_few_shots_are_refused():
    with pytest.raises(ValueError, match="too few"):
        assert_follows(counts_from(DISTRIBUTION, shots=30), DISTRIBUTION)
