"""The gradients of `amplitude`, against finite differences."""

import numpy as np
import pytest

import gpuboson as gb

from ..oracles import unitary
from .differences import check_gradient

U = unitary(5, 1)
STACK = np.array([U, np.eye(5), gb.circuits.fourier(5)])
STATE = [2, 0, 1, 1, 0]
OUTCOMES = [[1, 1, 1, 1, 0], [0, 4, 0, 0, 0], [2, 0, 1, 0, 1], [2, 0, 1, 1, 0], [1, 1, 1, 1, 0]]


@pytest.mark.parametrize("matrix", [U, STACK, U[:, :4]], ids=["one", "stack", "columns"])
@pytest.mark.parametrize(
    "outputs",
    [OUTCOMES[2], {0: 3, 3: 1}, [OUTCOMES, OUTCOMES[::-1]], np.zeros((0, 5), int)],
    ids=["one", "dict", "array", "none"],
)
@pytest.mark.parametrize("lossy", [False, True])
def test_every_form_of_outcomes(matrix, outputs, lossy):
    state = STATE[: matrix.shape[-1]]
    check_gradient(gb.amplitude, matrix * (0.9 if lossy else 1), state, outputs, lossy=lossy)


@pytest.mark.parametrize("state", [STATE, gb.Scattershot(2, sources=[0, 1, 4])])
@pytest.mark.parametrize("matrix", [U, STACK], ids=["one", "stack"])
@pytest.mark.parametrize("sampled", [U, STACK], ids=["Samples", "SampleStack"])
def test_shots_as_outcomes(state, matrix, sampled):
    check_gradient(gb.amplitude, matrix, state, gb.sample(sampled, state, shots=4, rng=1))


def test_other_photon_numbers_and_the_vacuum_have_no_gradient():
    for state, outcome in (STATE, [1, 0, 0, 0, 0]), (STATE, [3] * 5), (0, [0] * 5):
        assert not gb.vjp(gb.amplitude, U, state, outcome)[1](1).any()


def test_the_caller_may_change_its_arrays():
    stack, shots = STACK.copy(), gb.sample(STACK, STATE, shots=3, rng=1)
    g = np.ones((3, 3))
    expected = gb.vjp(gb.amplitude, stack, STATE, shots)[1](g)
    pullback = gb.vjp(gb.amplitude, stack, STATE, shots)[1]
    stack[:], shots.modes[:] = 0, 0
    np.testing.assert_array_equal(pullback(g), expected)
