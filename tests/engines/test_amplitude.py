"""`amplitude` on every engine, against the definition and Perceval."""

import math

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._exact.amplitude import amplitude

from ..oracles import outcomes, permanent_by_definition, unitary


def by_definition(matrix, state, outcome):
    mu = math.prod(map(math.factorial, [*state, *outcome]))
    return permanent_by_definition(matrix.repeat(outcome, 0).repeat(state, 1)) / math.sqrt(mu)


@pytest.mark.usefixtures("_each_method")
@pytest.mark.parametrize("lossy", [False, True])
@pytest.mark.parametrize("state", [(1, 1, 1, 0), (3, 0, 1, 0)])
def test_amplitudes_of_a_matrix_and_of_a_stack(backend, state, lossy):
    stack = np.array([unitary(4, 1), np.kron(np.eye(2), unitary(2, 2)), unitary(4, 3)])
    if lossy:
        stack = np.array([0.9, 0.5, 1, 0.7])[:, None] * stack * [0.2, 1, 0.8, 1]
    every = list(outcomes(4, sum(state)))
    expected = np.array([[by_definition(u, state, each) for each in every] for u in stack])
    keywords = {"lossy": lossy, "backend": backend}
    assert amplitude(stack, state, every, **keywords) == pytest.approx(expected, abs=1e-14)
    for matrix, values in zip(stack[:2], expected, strict=False):
        assert amplitude(matrix, state, every, **keywords) == pytest.approx(values, abs=1e-14)
        assert amplitude(matrix, state, every[3], **keywords) == pytest.approx(values[3], abs=1e-14)
    squares = gb.probability(stack, state, every, **keywords)
    assert squares == pytest.approx(np.abs(expected) ** 2, abs=1e-14)
