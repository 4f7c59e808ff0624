"""`probability` and `marginal_probability` of identical photons, with and without loss."""

import itertools
import math

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._sums import outcome_plan

from ..oracles import (
    SPLITTER,
    distribution_by_definition,
    perceval_distribution,
    splitter_distribution,
    unitary,
)

pytestmark = pytest.mark.usefixtures("_each_method")

U = unitary(5, 1)
LOSSY = {
    "by path": unitary(4, 1) @ np.diag([0.9, 0.8, 0.6, 0.3]) @ unitary(4, 2)[:, :3],
    "uniform": 0.7 * unitary(4, 1)[:, :3],
    "at the inputs": unitary(4, 1)[:, :3] * [0.9, 1, 0.5],
    "none": unitary(4, 1)[:, :3],
}


def test_result_shapes_and_outcomes_with_the_wrong_photon_number():
    assert isinstance(gb.probability(U, 2, [1, 1, 0, 0, 0]), float)
    assert gb.probability(U, 2, np.zeros((2, 3, 5))).shape == (2, 3)
    assert gb.probability(U, 2, np.zeros((0, 5))).shape == (0,)
    assert gb.probability(U, 2, [[1, 0, 0, 0, 0], [10**9, 0, 0, 0, 0]]).tolist() == [0, 0]


@pytest.mark.parametrize("state", [3, gb.Scattershot(3, sources=[0, 2, 3, 4])])
def test_probability_agrees_with_that_recorded_by_the_sampler(state):
    result = gb.sample(U, state, shots=100, rng=1)
    np.testing.assert_allclose(gb.probability(U, state, result), result.probabilities, 1e-10)


@pytest.mark.parametrize("state", [[1, 1, 1, 0, 0], [2, 0, 0, 2, 1], [0] * 5])
def test_outcomes_asked_for_one_at_a_time(state):
    distribution = distribution_by_definition(U, state)
    found = [gb.probability(U, state, outcome) for outcome in distribution]
    np.testing.assert_allclose(found, list(distribution.values()), rtol=1e-10)
    assert {type(q) for q in found} == {np.float64}
    assert gb.probability(U, state, [10**9, 0, 0, 0, 0]) == 0
    with pytest.raises(gb.InputError, match=r"outputs must hold.*\[1\] is -1"):
        gb.probability(U, state, np.array([sum(state) + 1, -1, 0, 0, 0]))


def test_an_outcome_in_a_dim_mode_keeps_its_digits():
    dim = np.linalg.qr(U[:, :3] * np.array([[1], [1], [1], [1e-9], [1e-9]]))[0]
    distribution = distribution_by_definition(dim, [1, 1, 1])
    np.testing.assert_allclose(
        gb.probability(dim, 3, list(distribution)), list(distribution.values()), rtol=1e-8
    )


@pytest.mark.parametrize("name", LOSSY)
@pytest.mark.parametrize("state", [[1, 1, 1], [2, 0, 2]])
def test_lossy_probabilities_match_perceval(name, state):
    distribution = perceval_distribution(LOSSY[name], state, lossy=True)
    found = gb.probability(LOSSY[name], state, list(distribution), lossy=True)
    np.testing.assert_allclose(found, list(distribution.values()), atol=1e-12)
    one_at_a_time = [
        gb.probability(LOSSY[name], state, outcome, lossy=True) for outcome in distribution
    ]
    np.testing.assert_allclose(one_at_a_time, list(distribution.values()), atol=1e-12)


def test_uniform_loss_of_many_photons_is_a_short_sum():
    matrix = gb.haar_unitary(80, columns=60, rng=1)
    one = gb.probability(0.1 * matrix, 60, np.eye(80), lossy=True)
    np.testing.assert_allclose(one, 0.01 * 0.99**59 * (abs(matrix) ** 2).sum(axis=1), 1e-10)


def marginal_by_definition(distribution, modes):
    """The probability that photons taken at random, without replacement, are in these modes."""
    total = 0
    for outcome, p in distribution.items():
        left = list(outcome)
        for mode in modes:
            p *= left[mode] / max(1, sum(left))
            left[mode] = max(0, left[mode] - 1)
        total += p
    return total


@pytest.mark.parametrize("work", [(0, 1), (1, 0)], ids=["one by one", "paired"])
@pytest.mark.parametrize("state", [[1, 1, 1, 1], [3, 0, 1, 1]])
def test_marginals_match_the_definition(state, work, monkeypatch):
    monkeypatch.setattr(outcome_plan, "subset_work", lambda *_: work)
    distribution = distribution_by_definition(U[:, :4], state)
    for k in range(sum(state) + 1):
        choices = list(itertools.product([4, 0, 2], repeat=k))[::3]
        expected = [marginal_by_definition(distribution, modes) for modes in choices]
        found = gb.marginal_probability(U[:, :4], state, choices)
        np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_marginals_of_many_photons():
    """The marginal of k photons is that of k + 1 photons, summed over the last one's mode."""
    matrix, modes = gb.haar_unitary(60, columns=50, rng=1), [7, 3, 3, 20, 9]
    longer = gb.marginal_probability(matrix, 50, [[*modes, last] for last in range(60)])
    assert longer.sum() == pytest.approx(gb.marginal_probability(matrix, 50, modes), 1e-9, 0)
    modes = [0] * 40 + [1] * 30
    expected = marginal_by_definition(splitter_distribution(60, 60), modes)
    assert gb.marginal_probability(SPLITTER, [60, 60], modes) == pytest.approx(expected, 1e-8, 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gb.probability(np.eye(3), 2, (1, 1)), r"shape \(2,\).*3 rows"),
        (lambda: gb.probability(U, 2, [1, -1, 0, 0, 2]), "is -1"),
        (lambda: gb.probability(U, gb.Scattershot(2), [1, 1, 0, 0, 0]), "fixed input"),
        (lambda: gb.probability(0.5 * U, 2, [1, 1, 0, 0, 0]), "lossy=True"),
        (lambda: gb.probability(U, 2, gb.sample(np.eye(6), 2)), "6 modes"),
        (lambda: gb.probability(unitary(70, 1), 70, [1] * 70), r"2\^62"),
        (lambda: gb.marginal_probability(U, 2, [0, 1, 2]), "at most 2"),
        (lambda: gb.marginal_probability(U, 2, [5]), "from 0 to 4"),
        (lambda: gb.marginal_probability(unitary(200, 1), 200, range(50)), r"2\^62"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(gb.InputError, match=message):
        call()


def test_the_marginal_of_all_photons_is_the_probability_divided_among_its_orderings():
    q = gb.probability(U, 3, [2, 0, 0, 1, 0])
    assert gb.marginal_probability(U, 3, [0, 3, 0]) == pytest.approx(q * 2 / math.factorial(3))
