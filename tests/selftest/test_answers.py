"""The known answers and the means that the report and benchmarks/frontier.py rest on."""

import collections
import itertools
import math

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._selftest import haar_shots, long_checks
from gpuboson._selftest.haar_shots import Mean, haar_draws, relative_sizes

from ..processes import ROOT


@pytest.mark.parametrize("labels", [[0, 1, 2, 3, 4, 5], [0, 1, 1, 2, 3, 3], [0, 0, 1, 1, 1, 2]])
def test_the_known_minors_are_sums_over_permutations(labels):
    matrix, minors = long_checks.KnownMinors.of(np.array(labels))
    permutations = np.array(list(itertools.permutations(range(6))))
    expected = [np.delete(matrix, l, 1)[range(6), permutations].prod(1).sum() for l in range(7)]
    np.testing.assert_allclose(minors, expected, rtol=1e-10)
    assert len(np.unique(matrix, axis=0)) == len(set(labels))


def test_the_sizes_of_all_outcomes_have_mean_one():
    outcomes = np.array(list(itertools.combinations_with_replacement(range(7), 5)))
    assert relative_sizes(outcomes, 7).mean() == pytest.approx(1)


@pytest.mark.parametrize("source", ["urn", "shots"])
def test_the_urn_and_haar_matrices_make_all_outcomes_equally_likely(source):
    if source == "urn":
        outcomes = np.sort(haar_draws(3, 4, 4000), axis=1)
    else:
        outcomes = gb.sample(gb.haar_unitary(4, size=4000, rng=1), 3, rng=1).modes[:, 0]
    counts = np.array(list(collections.Counter(map(tuple, outcomes)).values()))
    assert len(counts) == math.comb(6, 3)
    assert ((counts - 200) ** 2 / 200).sum() < 44  # chi-squared of 19 degrees, at 0.1%


def test_the_ratio_estimate_has_honest_errors_and_beats_the_plain_mean():
    """The costs here have a known mean of 1, and scatter about the sizes as real ones do."""
    sizes = relative_sizes(haar_draws(36, 36, 400 * 16), 36).reshape(400, 16)
    costs = sizes * np.random.default_rng(1).uniform(0.7, 1.3, sizes.shape)
    value, _, margin, plain, *_ = np.array(
        [Mean.of(*pair, 1) for pair in zip(costs, sizes, strict=True)]
    ).T
    assert 0.92 < np.mean(abs(value - 1) < margin * value) < 0.99
    assert value.std() < plain.std() / 3
    assert value.mean() == pytest.approx(1, abs=0.01)


def test_shots_are_timed_without_the_warm_up_or_the_set_up(monkeypatch):
    """On this clock, a shot takes its relative size in seconds, and the first call an hour more."""
    now = [0.0]

    class ClockedSampler(gb.Sampler):
        def __init__(self, *arguments, **keywords):
            now[0] += 7
            super().__init__(*arguments, **keywords)

        def sample(self, shots):
            samples = super().sample(shots)
            now[0] += relative_sizes(samples.modes, 6).sum() + 3600 * (self.seed == 0)
            return samples

    monkeypatch.setattr(haar_shots, "Sampler", ClockedSampler)
    monkeypatch.setattr(haar_shots, "time", type("Clock", (), {"perf_counter": lambda: now[0]}))
    monkeypatch.setattr(haar_shots, "expected_seconds", lambda *_: 1)
    mean = haar_shots.time_shots({"backend": "cpu"}, 6, 6, seconds=240)
    assert (mean.value, mean.error) == pytest.approx((1, 0), abs=1e-9)
    assert mean.shots == 30 * mean.matrices > 30 * haar_shots.LEAST_MATRICES


@pytest.mark.parametrize("guess", [25, 31, 40])
def test_the_frontier_is_bracketed_from_any_guess(guess, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    from frontier import bracket

    def mean_of(photons):
        seconds = 2 ** (photons - 31.25)
        return Mean(seconds, 0.05 * seconds, 0.1, seconds, 100, 100)

    crossing = bracket(mean_of, 1, guess)
    margin = 0.1 * math.hypot(0.75, 0.25) / math.log(2)
    assert (crossing.photons, *crossing.estimate()) == pytest.approx((31, 31.25, margin), rel=1e-4)
