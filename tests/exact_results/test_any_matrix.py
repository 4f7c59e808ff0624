"""`permanent` and its minors for sparse and ill-scaled matrices, against exact arithmetic."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import gpuboson as gb

from ..exact import by_expansion, by_ryser, error_of
from ..oracles import assert_close, exact_minors, gaussian_integers, unitary


def sparse(rng, n):
    return rng.random((n, n)) * (rng.random((n, n)) < rng.uniform(0.15, 0.6))


def triangular(rng, n):
    """A matrix with large entries above the diagonal, and zeros or tiny entries below it."""
    above = np.triu(rng.random((n, n)), 1) * 10 ** rng.uniform(0, 9)
    return np.eye(n) + above + np.tri(n, k=-1) * rng.choice([0, 1e-12, 1e-100])


def vandermonde(rng, n):
    return rng.uniform(0.01, 20, (n, 1)) ** np.arange(n)


def badly_scaled_entries(rng, n):
    return 10 ** (rng.choice([3, 10, 25]) * rng.uniform(-1, 1, (n, n)))


def badly_scaled_rows_and_columns(rng, n):
    rows = 10 ** rng.uniform(-140, 140, n)
    return rng.random((n, n)) * rows[:, None] / rng.permutation(rows)


def repeated_rows_and_columns(rng, n):
    return badly_scaled_entries(rng, n)[
        np.ix_(rng.integers(1 + n // 2, size=n), rng.integers(n, size=n))
    ]


KINDS = [
    sparse,
    triangular,
    vandermonde,
    badly_scaled_entries,
    badly_scaled_rows_and_columns,
    repeated_rows_and_columns,
]
seeds = st.integers(0, 10**6)


@pytest.fixture(params=[1, pytest.param(4, marks=pytest.mark.slow)], ids=["few", "many"])
def sizes(request):
    """The matrix sizes from 2 to 9, each once or several times."""
    return [*range(2, 10)] * request.param


@pytest.fixture
def rng(request):
    """A generator seeded by the test case's name, so that each case gets different matrices."""
    return np.random.default_rng(list(request.node.name.encode()))


def shuffled(rng, matrix):
    return rng.permutation(rng.permutation(matrix), axis=1)


@pytest.mark.usefixtures("_each_method")
@pytest.mark.parametrize("kind", KINDS)
def test_a_matrix_with_no_negative_entry_keeps_its_digits(host_backend, kind, sizes, rng):
    for n in sizes * 2:
        matrix = shuffled(rng, kind(rng, n))
        exact = by_ryser(matrix)
        assert error_of(gb.permanent(matrix, backend=host_backend), exact) <= 1e-12 * exact[0]
        for l, minor in enumerate(gb.permanent_minors(matrix[1:], backend=host_backend)):
            exact = by_ryser(np.delete(matrix[1:], l, axis=1))
            assert error_of(minor, exact) <= 1e-12 * exact[0]


@pytest.mark.usefixtures("_each_method")
@pytest.mark.parametrize("kind", KINDS)
def test_the_true_error_is_below_the_estimate(host_backend, kind, sizes, rng):
    """The entries have one of 1, 2 or 1,000 phases, and so are positive, real or complex."""
    for n, phases in itertools.product(sizes, [1, 2, 1000]):
        moduli = shuffled(rng, kind(rng, n))
        matrix = moduli * np.exp(2j * np.pi * rng.integers(phases, size=(n, n)) / phases).round(15)
        value, error = gb.permanent(matrix, return_error=True, backend=host_backend)
        assert error_of(value, by_ryser(matrix)) <= error <= 1e-10 * by_ryser(moduli)[0]
        assert abs(value - gb.permanent(matrix, backend=host_backend)) <= error


@pytest.mark.parametrize("fill", [0, 1e-250], ids=["zeros", "no zeros"])
@pytest.mark.parametrize("band", [(0, 30), (1, 30), (1, 1), (2, 1)], ids=str)
@settings(max_examples=5)
@given(n=st.integers(15, 22), seed=seeds, decades=st.sampled_from([0, 2, 6]))
def test_larger_bands_and_triangles(band, fill, n, seed, decades):
    """Without zeros there is no sweep, and only balancing keeps Glynn's formula from cancelling."""
    rng = np.random.default_rng(seed)
    inside = np.tri(n, k=band[0]) - np.tri(n, k=-1 - band[1])
    matrix = inside * 10 ** (decades * rng.uniform(-1, 1, (n, n)))
    exact = by_expansion(matrix)
    value, error = gb.permanent(shuffled(rng, matrix + fill), return_error=True)
    assert error_of(value, exact) <= 1e-11 * exact[0]
    assert fill or error_of(value, exact) <= error


@pytest.mark.parametrize("is_complex", [False, True])
@settings(max_examples=15)
@given(seed=seeds)
def test_heavy_repeats_at_any_scaling(is_complex, seed):
    rng = np.random.default_rng(seed)
    rows, columns = (1 + rng.multinomial(50 - k, rng.dirichlet([1] * k)) for k in (5, 3))
    distinct = 10 ** rng.uniform(-3, 3, (5, 3)) * np.exp(7j * is_complex * rng.random((5, 3)))
    exact = by_expansion(distinct.repeat(rows, axis=0), columns)
    matrix = distinct.repeat(rows, axis=0).repeat(columns, axis=1)
    value, error = gb.permanent(shuffled(rng, matrix), return_error=True)
    assert error_of(value, exact) <= error <= 1e-10 * abs(value)


@given(n=st.integers(1, 12), seed=seeds, least=st.sampled_from([0, -4]))
def test_small_integers_give_the_exact_integer(host_backend, n, seed, least):
    matrix = np.random.default_rng(seed).integers(least, 5, (n, n))
    exact = by_ryser(matrix)[0]
    assert gb.permanent(matrix, backend=host_backend) == exact
    assert gb.permanent(matrix, return_error=True, backend=host_backend)[0] == exact


def test_larger_integers_are_exact_where_the_error_says_so():
    """The derangements of 16, and the seatings of 20 couples in the ménage problem."""
    assert gb.permanent(1 - np.eye(16)) == 7_697_064_251_745
    seatings = 312_400_218_671_253_762
    value, error = gb.permanent(1 - np.eye(20) - np.roll(np.eye(20), 1, 0), return_error=True)
    assert abs(int(value.real) - seatings) <= error < 1e-10 * seatings
    assert gb.permanent(np.tri(40, k=1), return_error=True) == (2**39, 0)


@pytest.mark.parametrize("n", [5, 16, 26, 200])
def test_a_permanent_that_zeros_force_to_vanish(host_backend, n):
    """Some k rows have only k - 1 columns between them."""
    rng = np.random.default_rng(n)
    matrix = unitary(n, 1)
    matrix[: n // 2 + 1, n // 2 :] = 0
    assert gb.permanent(shuffled(rng, matrix), return_error=True, backend=host_backend) == (0, 0)


def test_minors_that_zeros_force_to_vanish(host_backend):
    first, second = gaussian_integers((9, 9), 1), gaussian_integers((8, 9), 2)
    matrix = scipy.linalg.block_diag(first, second) / 3
    matrix[9:, :9] = 1e6  # these entries are in no nonzero product of the permanent
    found = gb.permanent_minors(matrix, backend=host_backend)
    assert not found[:9].any()
    assert_close(found[9:], complex(*by_ryser(first)) * exact_minors(second) / 3**17)


def test_the_largest_size():
    n = 512
    band = np.eye(n) + 2.0**40 * np.eye(n, k=1) + 2.0**-40 * np.eye(n, k=-1)
    fibonacci = [sum(math.comb(size - k, k) for k in range(size // 2 + 1)) for size in (n, n - 1)]
    matrix = shuffled(np.random.default_rng(1), band)
    assert gb.permanent(matrix) == pytest.approx(fibonacci[0], 1e-13)
    assert gb.permanent_minors(band[:-1] != 0)[-1] == pytest.approx(fibonacci[1], 1e-13)
    assert gb.permanent(np.triu(np.full((n, n), 1e9), 1) + np.eye(n)) == 1


@pytest.mark.slow
def test_minors_with_few_distinct_columns_or_rows(host_backend):
    """Both matrices far exceed the limits of row signs, and of a sweep through their rows."""
    rng = np.random.default_rng(1)
    distinct = rng.normal(size=(79, 2)) + 1j * rng.normal(size=(79, 2))
    found = gb.permanent_minors(distinct.repeat(40, axis=1), backend=host_backend)
    for l, repeats in (0, [39, 40]), (79, [40, 39]):
        assert error_of(found[l], by_expansion(distinct, repeats)) < 1e-11 * abs(found[l])

    if host_backend == "cpu":
        columns = np.repeat(np.eye(10), 8, axis=0) * rng.random((80, 10))
        columns = np.vstack(
            [columns + np.roll(columns, 1, axis=1) * np.tri(80, 10, 70), np.ones(10)]
        )
        found = gb.permanent_minors(columns.T.repeat(8, axis=0))
        assert error_of(found[80], by_expansion(columns[:80], [8] * 10)) < 1e-11 * abs(found[80])


def test_each_matrix_of_a_stack_gets_its_own_method(host_backend):
    rng = np.random.default_rng(1)
    x, y = rng.random((2, 16))
    stack = np.array(
        [np.outer(x, y), np.tri(16) * 5, np.tri(16, k=-1), np.tri(16, k=1), 0 * np.eye(16)]
    )
    expected = [float(math.factorial(16) * math.prod(map(Fraction, [*x, *y]))), 5**16, 0, 2**15, 0]
    values, errors = gb.permanent(stack[None], return_error=True, backend=host_backend)
    assert values.shape == errors.shape == (1, 5)
    assert (abs(values - expected) <= errors).all()
    assert (errors <= 1e-11 * np.array(expected)).all()


def test_error_estimates_of_empty_underflowing_and_overflowing_permanents():
    assert gb.permanent(np.empty((0, 0)), return_error=True) == (1, 0)
    assert gb.permanent(np.empty((0, 2, 2)), return_error=True)[1].shape == (0,)
    value, error = gb.permanent(1e-200 * np.ones((2, 2)), return_error=True)
    assert value == 0 < error
    with pytest.warns(UserWarning, match="too large"):
        assert gb.permanent(1e200 * np.eye(3), return_error=True) == (math.inf, math.inf)


def test_a_matrix_that_no_method_can_sum_is_refused():
    rng = np.random.default_rng(1)
    with pytest.raises(gb.InputError, match=r"2\^62.*A sweep.*would need"):
        gb.permanent(rng.random((200, 200)) < 0.1)
