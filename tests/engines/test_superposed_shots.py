"""On every engine, the shots of a superposition follow its distribution, and are the same."""

import numpy as np
import pytest
from scipy.linalg import block_diag

import gpuboson as gb

from ..checker import assert_follows
from ..oracles import unitary
from ..superpositions import CASES, arguments, exact_distribution, random_terms


def neighbours(state, count, seed):
    """Returns a superposition of a Fock state and of others in which a few photons have moved."""
    rng, states = np.random.default_rng(seed), {tuple(state)}
    while len(states) < count:
        columns = np.repeat(range(len(state)), state)
        columns[rng.choice(len(columns), 2)] = rng.choice(len(state), 2)
        states.add(tuple(np.bincount(columns, minlength=len(state)).tolist()))
    return random_terms(sorted(states), seed)


def assert_right_probabilities(shots, matrix, terms, count=4):
    """Compares the first shots' probabilities with a sum of the terms' own amplitudes."""
    for outcome, found in zip(shots.occupations[:count], shots.probabilities, strict=False):
        parts = [c * gb.amplitude(matrix, t, outcome, backend="cpu") for t, c in terms.items()]
        assert found == pytest.approx(abs(sum(parts)) ** 2, rel=1e-9, abs=0)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.usefixtures("_never_enumerated")
def test_small_superpositions_follow_the_definition(backend, name):
    matrix, state, keywords = arguments(name)
    expected = gb.sample(matrix, state, shots=10_000, rng=1, backend="cpu", **keywords)
    assert_follows(expected.counts(), exact_distribution(name))
    shots = gb.sample(matrix, state, shots=60, rng=1, backend=backend, **keywords)
    np.testing.assert_array_equal(shots.modes, expected.modes[:60])
    if CASES[name][2:] == (1, {}) and not keywords["lossy"]:
        exact = [exact_distribution(name)[tuple(outcome)] for outcome in shots.occupations]
        np.testing.assert_allclose(shots.probabilities, exact, rtol=1e-10)
    else:
        assert shots.probabilities is None


def test_terms_that_look_ahead_keep_their_probabilities(backend):
    matrix, terms = gb.haar_unitary(900, columns=19, rng=1), neighbours([1] * 16 + [0] * 3, 3, 1)
    shots = gb.sample(matrix, gb.Superposition(terms), shots=2, rng=1, backend=backend)
    assert_right_probabilities(shots, matrix, terms)


def test_photons_may_move_between_independent_blocks(backend):
    matrix = block_diag(unitary(40, 1)[:, :14], unitary(40, 2)[:, :14])
    terms = random_terms([[1] * n + [0] * 4 + [1] * (24 - n) for n in (11, 12, 13)], 1)
    terms = {state: amplitude / 2**0.5 for state, amplitude in terms.items()}
    terms[(0, 1) + (1,) * 11 + (0,) * 3 + (1,) * 12] = 1j / 2**0.5
    shots = gb.sample(matrix, gb.Superposition(terms), shots=4, rng=2, backend=backend)
    assert_right_probabilities(shots, matrix, terms)
