"""The gradient of `permanent`, against finite differences and exact formulas."""

import math

import numpy as np
import pytest

import gpuboson as gb

from ..oracles import unitary
from .differences import check_gradient


@pytest.mark.parametrize("shape", [(0, 0), (1, 1), (4, 4), (2, 3, 5, 5), (0, 3, 3), (15, 15)])
def test_any_shape(shape):
    real, imaginary = np.random.default_rng(1).normal(size=(2, *shape))
    check_gradient(gb.permanent, real + 1j * imaginary)


def test_the_gradient_at_the_identity_and_where_the_permanent_is_0():
    np.testing.assert_array_equal(gb.vjp(gb.permanent, np.eye(5))[1](2j), 2j * np.eye(5))
    value, pullback = gb.vjp(gb.permanent, [[1, 1j], [1j, 1]])
    assert value == 0
    np.testing.assert_array_equal(pullback(1), [[1, -1j], [-1j, 1]])


def test_a_pullback_shares_no_array_with_the_caller():
    matrix = unitary(3, 1).copy()
    expected, pullback = gb.vjp(gb.permanent, matrix)[1](1), gb.vjp(gb.permanent, matrix)[1]
    matrix[:] = 0
    pullback(1)[:] = 0
    np.testing.assert_array_equal(pullback(1), expected)


def test_a_large_banded_matrix_has_derivatives_outside_its_band():
    """Without row i and column j, the rest falls into two Fibonacci blocks and a single path."""
    n = 44
    matrix = sum(np.eye(n, k=k) for k in (-1, 0, 1))
    fibonacci = [1, 1]
    while len(fibonacci) < n:
        fibonacci.append(sum(fibonacci[-2:]))
    expected = [
        [fibonacci[min(i, j)] * fibonacci[n - 1 - max(i, j)] for j in range(n)] for i in range(n)
    ]
    np.testing.assert_allclose(gb.vjp(gb.permanent, matrix)[1](1), expected, rtol=1e-12)


def test_many_equal_rows():
    gradient = gb.vjp(gb.permanent, np.full((150, 150), 0.5))[1](1)
    np.testing.assert_allclose(gradient, math.factorial(149) / 2**149, rtol=1e-11)


def test_a_gradient_of_years_for_a_quick_value_is_refused_at_once():
    matrix = np.triu(np.random.default_rng(1).random((56, 56)))
    with pytest.raises(gb.InputError, match="56 rows would take days or more"):
        gb.vjp(gb.permanent, matrix + np.kron(np.eye(4), unitary(14, 1)))


def test_overflow_and_return_error_are_named():
    with pytest.raises(gb.InputError, match="does not support return_error"):
        gb.vjp(gb.permanent, np.eye(2), return_error=True)
    pullback = gb.vjp(gb.permanent, np.diag([1e-300, 1e200, 1e200]))[1]
    with pytest.warns(UserWarning, match="a derivative of a permanent is too large"):
        pullback(1)
