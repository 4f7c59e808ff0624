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


def test_hundreds_of_photons_in_two_modes():
    splitter = gb.circuits.loops(2, [1], [0.7])
    check_gradient(gb.amplitude, splitter, [100, 90], [[120, 70], [40, 150]], step=2e-5)


@pytest.mark.parametrize("m", [15, 48], ids=["one sum", "sweeps"])
def test_the_zeros_of_a_shallow_mesh_have_derivatives(m):
    angles = np.random.default_rng(1).uniform(0, 6, (2, 2, 2 * (m - 1)))
    stack, state = 0.98 * gb.circuits.mesh(m, *angles), ([1, 0] * m)[:m] if m > 15 else m
    shots = gb.sample(stack / 0.98, state, shots=2, rng=1)
    if m == 15:
        check_gradient(gb.amplitude, stack, state, shots, lossy=True, step=1e-4)
        return
    gradient = gb.vjp(gb.amplitude, stack, state, shots, lossy=True)[1](np.ones((2, 2)))
    # An amplitude is linear in a column that one photon enters, so one step gives its slope.
    change = np.zeros(stack.shape, complex)
    change[:, :, 20] = 0.002 * np.exp(1j * np.arange(m)) * (stack[:, :, 20] == 0)
    before, after = (gb.amplitude(x, state, shots, lossy=True) for x in (stack, stack + change))
    assert (after != before).any()
    assert np.vdot(gradient, change).real == pytest.approx((after - before).sum().real, rel=1e-8)


@pytest.mark.usefixtures("_each_method")
def test_a_weak_row_costs_no_digits():
    matrix = 0.9 * U * np.array([1, 1e-9, 1e-9, 1, 1])[:, None]
    found, plain = (
        gb.vjp(gb.amplitude, x, 5, [1] * 5, lossy=True)[1](1) for x in (matrix, 0.9 * U)
    )
    np.testing.assert_allclose(found * matrix.conj(), 1e-18 * plain * 0.9 * U.conj(), rtol=1e-9)
