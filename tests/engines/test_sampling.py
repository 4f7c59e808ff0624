"""Sampling, on every engine, against the definition and the laws of physics."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpuboson as gb

from ..checker import assert_follows
from ..oracles import (
    SPLITTER,
    distribution_by_definition,
    fourier,
    probability_by_definition,
    splitter_distribution,
    unitary,
)

W = np.exp(0.25j * np.pi)
SMALL_SYSTEMS = {
    "haar": (unitary(4, 1), [1, 1, 1, 0]),
    "full": (unitary(4, 2), [1, 1, 1, 1]),
    "any modes": (unitary(5, 3), [0, 1, 0, 1, 1]),
    "bunched": (unitary(3, 4), [2, 0, 3]),
    "not square": (unitary(6, 5)[:, :2], [2, 1]),
    "two levels": (unitary(18, 6)[:, :2], [1, 1]),
    "three levels": (unitary(260, 7)[:, :1], [1]),
    "fourier": (fourier(4), [1, 1, 1, 1]),
    "complex splitter": (np.array([[1, 1], [W, -W]]) / np.sqrt(2), [1, 0]),
    "one mode": (np.array([[1j]]), [4]),
}


@pytest.mark.parametrize("name", SMALL_SYSTEMS)
def test_shots_follow_the_definition(backend, name):
    matrix, state = SMALL_SYSTEMS[name]
    distribution = distribution_by_definition(matrix, state)
    result = gb.sample(matrix, state, shots=1500 + 6 * len(distribution), rng=1, backend=backend)
    assert result.backend == backend
    assert_follows(result.counts(), distribution)
    expected = [distribution[tuple(row)] for row in result.occupations.tolist()]
    np.testing.assert_allclose(result.probabilities, expected, rtol=1e-10)


def test_rows_are_outputs_and_columns_are_inputs(backend):
    shift = np.zeros((3, 3))
    shift[2, 0] = shift[0, 1] = shift[1, 2] = 1
    assert gb.sample(shift, [1, 0, 0], shots=20, backend=backend).counts() == {(0, 0, 1): 20}


def test_a_permutation_only_moves_photons(backend):
    """Most v_j are exactly 0 here, which a division by v_j would not survive."""
    order = np.random.default_rng(1).permutation(15)
    result = gb.sample(np.eye(15)[:, order], 14, shots=3, rng=1, backend=backend)
    assert (result.modes == np.sort(order[:14])).all()
    np.testing.assert_allclose(result.probabilities, 1, rtol=1e-12)


def test_two_and_two_on_a_splitter(backend):
    counts = gb.sample(SPLITTER, [2, 2], shots=2000, rng=1, backend=backend).counts()
    assert_follows(counts, {(4, 0): 3 / 8, (0, 4): 3 / 8, (2, 2): 1 / 4})


def test_twenty_and_twenty_never_give_an_odd_count(backend):
    counts = gb.sample(SPLITTER, [20, 20], shots=250, rng=1, backend=backend).counts()
    assert all(first % 2 == 0 for first, _ in counts)
    assert_follows(counts, splitter_distribution(20, 20))


@pytest.mark.parametrize("state", [(200, 0), (100, 100), (500, 12)])
def test_hundreds_of_photons_keep_their_digits(backend, state):
    distribution = splitter_distribution(*state)
    assert splitter_distribution(200, 0)[100, 100] == 0.05634847900925642
    result = gb.sample(SPLITTER, state, shots=1 if sum(state) > 200 else 2, rng=1, backend=backend)
    expected = [distribution[tuple(row)] for row in result.occupations.tolist()]
    np.testing.assert_allclose(result.probabilities, expected, rtol=1e-10)


@pytest.mark.parametrize(("n", "shots"), [(5, 500), (9, 200), (15, 40)])
def test_a_fourier_matrix_suppresses_outcomes(backend, n, shots):
    """The zero-transmission law (Tichy et al. 2010): an outcome's modes add up to 0 mod n."""
    result = gb.sample(fourier(n), shots=shots, rng=1, backend=backend)
    assert (result.modes.sum(axis=1) % n == 0).all()
    assert len(result.counts()) > 10


def test_no_photons_and_no_shots(backend):
    vacuum = gb.sample(unitary(3, 1), [0, 0, 0], shots=5, backend=backend)
    assert vacuum.counts() == {(0, 0, 0): 5}
    assert vacuum.probabilities.tolist() == [1] * 5
    nothing = gb.sample(unitary(3, 1), 2, shots=0, backend=backend)
    assert (nothing.modes.shape, nothing.occupations.shape, nothing.counts()) == (
        (0, 2),
        (0, 3),
        {},
    )


@given(
    state=st.lists(st.integers(0, 2), min_size=1, max_size=3),
    spare=st.integers(0, 20),
    seed=st.integers(0, 2**32 - 1),
)
def test_any_small_shot_is_sorted_and_carries_its_probability(backend, state, spare, seed):
    matrix = unitary(len(state) + spare, seed)[:, : len(state)]
    result = gb.sample(matrix, state, shots=3, rng=seed, backend=backend)
    assert result.modes.shape == (3, sum(state))
    assert (np.diff(result.modes) >= 0).all()
    expected = [probability_by_definition(matrix, state, s) for s in result.occupations.tolist()]
    np.testing.assert_allclose(result.probabilities, expected, rtol=1e-9)
