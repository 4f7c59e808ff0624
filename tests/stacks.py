"""Stacks of matrices, and the comparison of their shots with those of single calls."""

import numpy as np

import gpuboson as gb

from .oracles import unitary


def unitaries(modes, count):
    return np.array([unitary(modes, seed) for seed in range(count)])


def leaky(stack):
    """Returns the stack with loss at its inputs and outputs, which differs between the matrices."""
    count, modes, inputs = stack.shape
    generator = np.random.default_rng(5)
    at_outputs = generator.uniform(0.6, 1, (count, modes, 1))
    return at_outputs * stack * generator.uniform(0.7, 1, (count, 1, inputs))


def assert_same_shots(found, expected):
    """Asserts that two `Samples` have the same shots, with the same numbers and job."""
    np.testing.assert_array_equal(found.modes, expected.modes)
    np.testing.assert_array_equal(found.shot_numbers, expected.shot_numbers)
    np.testing.assert_array_equal(found.inputs, expected.inputs)
    np.testing.assert_array_equal(found.matrix, expected.matrix)
    assert (found.seed, found.settings) == (expected.seed, expected.settings)
    assert (found.probabilities is None) == (expected.probabilities is None)
    if expected.probabilities is not None:
        np.testing.assert_allclose(found.probabilities, expected.probabilities, rtol=1e-9)


def assert_matches_single_calls(stack, state, shots, backend="cpu", **device):
    """Samples a stack, compares each matrix's shots with a single call's, and returns them."""
    found, count = (
        gb.sample(stack, state, shots=shots, rng=3, backend=backend, **device),
        len(stack),
    )
    assert len(found) == count
    for index, matrix in enumerate(stack):
        alone = gb.sample(matrix, state, shots=shots * count, rng=3, backend="cpu", **device)
        assert_same_shots(found[index], alone[index::count])
    return found
