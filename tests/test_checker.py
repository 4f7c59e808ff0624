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
LAW = distribution_by_definition(U, STATE)


def counts_from(law, shots=SHOTS, seed=0):
    p = np.array(list(law.values()))
    drawn = np.random.default_rng(seed).multinomial(shots, p / p.sum())
    return {outcome: count for outcome, count in zip(law, drawn, strict=True) if count}


def distinguishable(outcome):
    block = abs(U[np.repeat(range(4), outcome), :3]) ** 2
    return permanent_by_definition(block) / math.prod(map(math.factorial, outcome))


WRONG_LAWS = {
    "uniform": dict.fromkeys(LAW, 1.0),
    "transposed": distribution_by_definition(U.T, STATE),
    "distinguishable": {s: distinguishable(s) for s in outcomes(4, 3)},
    "without mu": {s: p * math.prod(map(math.factorial, s)) for s, p in LAW.items()},
    "tilted": {s: p * w for (s, p), w in zip(LAW.items(), itertools.cycle([0.85, 1.15]))},
}


def test_the_true_law_passes():
    for seed in range(50):
        assert_follows(counts_from(LAW, seed=seed), LAW)


@pytest.mark.parametrize("name", WRONG_LAWS)
def test_a_wrong_law_fails(name):
    with pytest.raises(AssertionError, match="do not follow"):
        assert_follows(counts_from(WRONG_LAWS[name]), LAW)


def test_algorithm_b_without_the_permutation_fails(monkeypatch):
    monkeypatch.setattr(NumpyBatch, "permute", lambda self: None)
    with pytest.raises(AssertionError, match="do not follow"):
        assert_follows(gb.sample(U, STATE, shots=SHOTS, rng=1, backend="numpy").counts(), LAW)


def test_one_impossible_outcome_fails():
    with pytest.raises(AssertionError, match="impossible"):
        assert_follows(
            {(2, 0): 5000, (0, 2): 5000, (1, 1): 1}, distribution_by_definition(SPLITTER, [1, 1])
        )


def test_too_few_shots_are_refused():
    with pytest.raises(ValueError, match="too few"):
        assert_follows(counts_from(LAW, shots=30), LAW)
