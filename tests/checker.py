"""The goodness-of-fit test for all sampled distributions. test_checker.py shows its power."""

import numpy as np
from scipy import stats

LEVEL = 1e-5  # seeds are fixed, so this is the probability that a new, correct test fails
IMPOSSIBLE = 1e-20
LEAST_EXPECTED = 10


def assert_follows(counts, distribution):
    """Checks counts against probabilities (dicts by outcome) by Pearson's chi-squared test."""
    assert abs(sum(distribution.values()) - 1) < 1e-9, "the distribution does not add up to 1"
    impossible = [outcome for outcome in counts if distribution.get(outcome, 0) < IMPOSSIBLE]
    assert not impossible, f"impossible outcomes: {impossible[:3]}"

    shots = sum(counts.values())
    possible = sorted(
        (p, counts.get(outcome, 0)) for outcome, p in distribution.items() if p >= IMPOSSIBLE
    )
    if len(possible) == 1 and shots:
        return
    if sum(p for p, _ in possible if p * shots >= LEAST_EXPECTED) < 0.5 or shots < 200:
        raise ValueError(f"{shots} shots are too few to test this distribution")

    bins = [np.zeros(2)]  # rare outcomes are pooled
    for p, count in possible:
        if bins[-1][0] >= LEAST_EXPECTED:
            bins.append(np.zeros(2))
        bins[-1] += p * shots, count
    expected, observed = np.array(bins).T
    p_value = stats.chi2.sf(((observed - expected) ** 2 / expected).sum(), max(1, len(bins) - 1))
    assert p_value > LEVEL, f"the counts do not follow the distribution: p = {p_value:.1e}"
