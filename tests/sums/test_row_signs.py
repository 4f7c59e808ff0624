"""How many terms Glynn's formula has when rows repeat."""

import itertools
import math

import numpy as np
import pytest

from gpuboson._sums.row_signs import log_terms, most_terms, typical_terms

from ..oracles import outcomes


def terms_of(outcome):
    counts = [s + 1 for s in outcome if s]
    return math.prod(counts) // min(counts)


def test_the_worst_case_of_terms_matches_enumeration():
    for photons, count in itertools.product(range(1, 10), range(1, 6)):
        assert most_terms(photons, count) == max(map(terms_of, outcomes(count, photons)))


def test_typical_terms_are_near_the_mean_over_outcomes():
    mean = np.mean([terms_of(outcome) for outcome in outcomes(9, 9)])
    assert typical_terms(9, 9) == pytest.approx(mean, rel=0.1)


def test_the_terms_of_each_outcome():
    every = list(outcomes(4, 6))
    modes = np.array([np.repeat(range(4), outcome) for outcome in every])
    np.testing.assert_allclose(np.exp(log_terms(modes)), list(map(terms_of, every)))
