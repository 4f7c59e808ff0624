"""`distribution`, the moments and Algorithm A, against the definition."""

import numpy as np
import pytest

import gpuboson as gb

from ..checker import assert_follows
from ..oracles import (
    SPLITTER,
    assert_same_distribution,
    distribution_by_definition,
    perceval_distribution,
    splitter_distribution,
    unitary,
)

SYSTEMS = {
    "square": (unitary(4, 1), [1, 1, 1, 0]),
    "bunched and tall": (unitary(5, 2)[:, :3], [3, 0, 2]),
    "one mode": (np.array([[1j]]), [3]),
    "vacuum": (unitary(3, 3), [0, 0, 0]),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_distribution_agrees_with_the_definition(name):
    found, expected = gb.distribution(*SYSTEMS[name]), distribution_by_definition(*SYSTEMS[name])
    assert set(found) == set(expected)
    assert_same_distribution(found, expected, 1e-14)
    assert {type(x) for outcome, p in found.items() for x in (*outcome, p)} == {int, float}


@pytest.mark.parametrize("state", [(200, 0), (100, 100), (400, 112)])
def test_the_distribution_of_hundreds_of_photons(state):
    assert_same_distribution(gb.distribution(SPLITTER, state), splitter_distribution(*state), 1e-13)


def test_the_refusal_of_a_large_distribution_gives_its_size():
    with pytest.raises(gb.InputError, match=r"10\^34 outcomes.*bytes.*`sample`"):
        gb.distribution(gb.haar_unitary(400, columns=20, rng=1))
    with pytest.raises(gb.InputError, match="outcomes"):
        gb.distribution(np.eye(60), 1, detectors=gb.Detectors(dark_count=0.01))


@pytest.mark.parametrize("name", [*SYSTEMS, "lossy"])
def test_the_moments_are_those_of_the_definition(name):
    lossy = name == "lossy"
    job = (
        (unitary(3, 1) @ np.diag([0.9, 0.7, 0.4]) @ unitary(3, 2), [2, 1, 1])
        if lossy
        else SYSTEMS[name]
    )
    distribution = (
        perceval_distribution(*job, lossy=True) if lossy else distribution_by_definition(*job)
    )
    s, p = np.array(list(distribution)), np.array(list(distribution.values()))
    mean = p @ s
    np.testing.assert_allclose(gb.mean_occupations(*job, lossy=lossy), mean, atol=1e-12)
    np.testing.assert_allclose(
        gb.correlations(*job, lossy=lossy), (s.T * p) @ s - np.outer(mean, mean), atol=1e-11
    )
    bound = gb.collision_bound(*job, lossy=lossy)
    assert bound == pytest.approx(p @ (s * (s - 1) / 2).sum(axis=1))
    assert bound >= p[s.max(axis=1) > 1].sum() - 1e-12


def test_the_haar_mean_of_the_collision_bound():
    bounds = [
        gb.collision_bound(gb.haar_unitary(30, columns=5, rng=seed), 5) for seed in range(400)
    ]
    assert np.mean(bounds) == pytest.approx(5 * 4 / 31, abs=4 * np.std(bounds) / 20)


@pytest.mark.parametrize("name", SYSTEMS)
def test_algorithm_a_follows_the_definition(name):
    distribution = distribution_by_definition(*SYSTEMS[name])
    result = gb.reference.sample_algorithm_a(*SYSTEMS[name], shots=4000, rng=1)
    assert_follows(result.counts(), distribution)
    expected = [distribution[tuple(row)] for row in result.occupations.tolist()]
    np.testing.assert_allclose(result.probabilities, expected, rtol=1e-10)
    again = gb.reference.sample_algorithm_a(*SYSTEMS[name], shots=10, rng=result.seed)
    np.testing.assert_array_equal(again.modes, result.modes[:10])


def test_algorithm_a_refuses_a_large_job_and_suggests_sample():
    with pytest.raises(gb.InputError, match="gpuboson.sample"):
        gb.reference.sample_algorithm_a(np.eye(30))
