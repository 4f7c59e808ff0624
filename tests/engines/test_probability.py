"""`probability`, on every engine."""

import math

import numpy as np
import pytest

import gpuboson as gb

from ..oracles import (
    SPLITTER,
    distribution_by_definition,
    exact_permanent,
    splitter_distribution,
    unitary,
)


@pytest.mark.usefixtures("_each_method")
@pytest.mark.parametrize("state", [[1, 1, 1, 1], [3, 0, 1, 1], [5, 0, 0, 0], [0, 0, 0, 0]])
def test_probabilities_match_the_definition(backend, state):
    matrix = unitary(5, 1)[:, :4]
    distribution = distribution_by_definition(matrix, state)
    found = gb.probability(matrix, state, list(distribution), backend=backend)
    np.testing.assert_allclose(found, list(distribution.values()), rtol=1e-10)


@pytest.mark.usefixtures("_each_method")
def test_twelve_photons_match_exact_arithmetic(backend):
    """A Hadamard matrix of order 16 is a matrix of Gaussian integers, divided by 4."""
    integers = np.kron(
        np.kron([[1, 1], [1, -1]], [[1, 1j], [1j, 1]]), np.fft.fft(np.eye(4)).round()
    )
    outputs = gb.sample(integers / 4, 12, shots=3, rng=1).occupations
    expected = [
        abs(exact_permanent(np.repeat(integers[:, :12], s, axis=0)) / 4**12) ** 2
        / math.prod(map(math.factorial, s))
        for s in outputs.tolist()
    ]
    np.testing.assert_allclose(
        gb.probability(integers / 4, 12, outputs, backend=backend), expected, 1e-10
    )


@pytest.mark.parametrize("state", [(200, 0), (256, 256), (500, 12)])
def test_probabilities_of_512_photons(backend, state):
    n, distribution = sum(state), splitter_distribution(*state)
    outputs = [(s, n - s) for s in (0, 2, n // 4, n // 2 - 2, n // 2, n)]
    found = gb.probability(SPLITTER, state, outputs, backend=backend)
    np.testing.assert_allclose(found, [distribution[s] for s in outputs], rtol=1e-8)


def test_repeated_inputs_or_outputs_shorten_the_sum(backend):
    """60 photons in distinct modes on one side and in one mode on the other: a multinomial term."""
    matrix, apart, together = unitary(60, 1), [1] * 60, [60] + [0] * 59
    for state, output, entries in (together, apart, matrix[:, 0]), (apart, together, matrix[0]):
        expected = math.factorial(60) * np.prod(abs(entries) ** 2)
        assert gb.probability(matrix, state, output, backend=backend) == pytest.approx(
            expected, 1e-10, 0
        )
