"""Permanents and minors, on every engine, against exact arithmetic."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpuboson as gb
from gpuboson._base.progress import no_progress
from gpuboson._engines.selector import EngineSelector
from gpuboson._sums.row_signs import Kind, RowSignSum

from ..oracles import (
    assert_close,
    exact_minors,
    exact_permanent,
    gaussian_integers,
    permanent_by_definition,
    terms_summed_directly,
)


@pytest.mark.usefixtures("_each_method")
@pytest.mark.parametrize("k", range(1, 15))
def test_minors_and_permanents_are_exact(backend, k):
    matrix = gaussian_integers((k, k), k)
    minors = exact_minors(matrix[:-1])
    assert_close(gb.permanent_minors(matrix[:-1], backend=backend), minors)
    assert_close(gb.permanent(matrix, backend=backend), minors @ matrix[-1], 1e-11)


@pytest.mark.usefixtures("_each_method")
@given(repeats=st.lists(st.integers(1, 4), min_size=1, max_size=7), seed=st.integers(0, 999))
def test_repeated_rows_and_columns_are_exact(backend, repeats, seed):
    k = min(sum(repeats), 10)
    rows = np.repeat(gaussian_integers((len(repeats), k + 1), seed), repeats, axis=0)[:k]
    np.random.default_rng(seed).shuffle(rows)
    minors = exact_minors(rows)
    scale = 1e-11 * max(1, np.abs(minors).max())
    np.testing.assert_allclose(gb.permanent_minors(rows, backend=backend), minors, atol=scale)
    assert abs(gb.permanent(rows[:, :k].T, backend=backend) - minors[-1]) <= scale


def test_a_sum_of_many_chunks(backend):
    """The permanent of a block-triangular matrix is the product of its blocks' permanents."""
    matrix = gaussian_integers((19, 19), 1)
    matrix[9:, :9] = 0
    expected = exact_permanent(matrix[:9, :9]) * exact_permanent(matrix[9:, 9:])
    assert_close(gb.permanent(matrix, backend=backend), expected, 1e-9)
    assert_close(gb.permanent_minors(matrix[:-1], backend=backend) @ matrix[-1], expected, 1e-9)


@pytest.mark.parametrize("n", [35, 170])
def test_all_ones_give_a_factorial_at_once(backend, n):
    assert_close(gb.permanent(np.ones((n, n)), backend=backend), float(math.factorial(n)))


def test_heavy_repeats_of_unequal_rows(backend):
    """With 40 rows (a, b) and 20 rows (c, d) over 30 + 30 columns, the permanent is a short sum."""
    (a, b), (c, d) = block = [[9, 1], [2, 7]]
    matrix = np.repeat(np.repeat(block, [40, 20], axis=0), 30, axis=1)
    total = sum(
        math.comb(30, j)
        * math.comb(30, 20 - j)
        * c**j
        * d ** (20 - j)
        * a ** (30 - j)
        * b ** (10 + j)
        for j in range(21)
    )
    expected = float(total * math.factorial(40) * math.factorial(20))
    assert_close(gb.permanent(matrix, backend=backend), expected, 1e-10)


def test_rows_and_columns_of_wildly_unequal_size(backend):
    matrix = gaussian_integers((8, 8), 2)
    scales = 2.0 ** np.array([400, -400, 300, -300, 0, 50, -50, 0])
    scaled = matrix * scales[:, None] * scales[::-1]
    assert_close(gb.permanent(scaled, backend=backend), exact_permanent(matrix), 1e-11)


@pytest.mark.usefixtures("_each_method")
def test_stacks_and_empty_matrices(backend):
    stack = gaussian_integers((2, 3, 5, 5), 3)
    stack[0, 1, 2] = stack[0, 1, 0]
    stack[1, 2, :, 3] = 0
    expected = [[exact_permanent(matrix) for matrix in part] for part in stack]
    assert_close(gb.permanent(stack, backend=backend), expected)
    assert gb.permanent(np.empty((0, 0)), backend=backend) == 1
    assert gb.permanent(np.empty((0, 3, 3)), backend=backend).shape == (0,)


@pytest.mark.parametrize("minors", [False, True])
@pytest.mark.parametrize(
    ("orders", "terms"),
    [
        ((1,) + (2,) * 39, range(2**32 + 2**11, 2**32 + 2**11 + 256)),
        ((1,) + (2,) * 39, range(2**37 - 101, 2**37 + 33)),
        ((1,) + (2,) * 62, range(2**62 - 64, 2**62)),
        ((1, 2, 2, 2, 2) + (3,) * 20 + (7,), range(48 * 10**9, 48 * 10**9 + 144)),
        ((1, 3, 4, 5), range(60)),
    ],
    ids=["beyond 2^32", "ragged", "the last", "mixed radix", "no signs"],
)
def test_any_range_equals_its_terms_summed_directly(backend, orders, terms, minors):
    photons = 1 + sum(order - 1 for order in orders)
    rows = gaussian_integers((len(orders), photons + minors), 4) / 20 + 0.01
    wanted = RowSignSum(rows[None], orders, Kind.in_double(minors), terms)
    found = EngineSelector(backend).select().add_up(wanted, no_progress)
    assert_close(found[0, :-2], terms_summed_directly(rows, orders, terms, minors)[:-1], 1e-10)


@pytest.mark.parametrize("columns", [680, 1023])
def test_a_permanent_may_have_a_column_for_each_photon_sent_and_each_detected(backend, columns):
    rows = np.exp(1j * np.arange(3 * columns).reshape(3, -1) ** 2) / [[1], [3], [3]]
    orders, terms = (1, 201, 513), range(1400, 1420)
    wanted = RowSignSum(rows[None], orders, Kind.PERMANENT, terms)
    found = EngineSelector(backend).select().add_up(wanted, no_progress)
    assert_close(found[0, :-2], terms_summed_directly(rows, orders, terms, False)[:-1], 1e-10)


def no_perfect_matching():
    matrix = np.random.default_rng(1).integers(2, size=(26, 26))
    matrix[:14, 13:] = 0
    return matrix


@pytest.mark.parametrize(
    ("matrix", "expected"),
    [
        (np.eye(8) + 1000 * np.eye(8, k=1), 1),
        (np.eye(5) + np.triu(np.full((5, 5), 1e6), 1), 1),
        (np.triu(np.ones((28, 28))), 1),
        (no_perfect_matching(), 0),
        (np.ones((3, 3)), 6),
        (np.eye(64), 1),
        (1 - np.eye(12), 176_214_841),
    ],
    ids=["steep", "steeper", "triangle", "no matching", "ones", "identity", "derangements"],
)
def test_integers_that_glynns_formula_alone_gets_wrong(backend, matrix, expected):
    assert gb.permanent(matrix, backend=backend) == expected


def test_a_vandermonde_matrix(backend):
    matrix = np.arange(1, 14)[:, None] ** np.arange(13)
    value, error = gb.permanent(matrix, backend=backend, return_error=True)
    assert abs(value - exact_permanent(matrix)) <= error < 1e-11 * abs(value)


@pytest.mark.parametrize("scale", [1, 1e-30, 1j])
def test_the_shortcut_for_one_small_array_reads_every_layout(scale):
    entries = gaussian_integers((10, 10), 1).real * scale
    layouts = [
        entries[:5, :5],
        entries[::2, ::-2].T,
        entries[:5, :5].astype(">c16"),
        entries[:1, :1],
    ]
    for matrix in layouts:
        found = gb.permanent(matrix)
        assert type(found) is np.complex128
        assert found == pytest.approx(permanent_by_definition(matrix), rel=1e-13, abs=0)
    for bad in np.nan, np.inf:
        entries[1, 1] = bad
        with pytest.raises(gb.InputError, match="must be finite"):
            gb.permanent(entries[:5, :5])
