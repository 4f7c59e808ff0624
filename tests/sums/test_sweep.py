"""The sweep of each engine, against exact arithmetic and the dense sum; its order and its cost."""

import math

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import gpuboson as gb
from gpuboson._base.progress import no_progress
from gpuboson._engines.cpu import CpuEngine
from gpuboson._engines.selector import EngineSelector
from gpuboson._sums import sweep_cost
from gpuboson._sums.exact_sweep import exact_permanent
from gpuboson._sums.row_signs import Kind, RowSignSum
from gpuboson._sums.sweep import RankedMatrix, Sweeps, Wanted, _Route
from gpuboson._sums.sweep_order import rank_rows, used_entries

from ..exact import by_expansion, by_ryser, error_of
from ..oracles import SPLITTER, assert_close, exact_minors, gaussian_integers, splitter_distribution
from ..released.jobs import dense, mesh


def sweeps_of(matrix, rows, columns, requested, ranks=None):
    matrix = np.asarray(matrix, complex)
    if ranks is None:
        ranks = rank_rows(matrix != 0, np.bincount(columns, minlength=matrix.shape[1]))
    ranked = RankedMatrix(matrix, np.array(ranks, np.int32))
    return Sweeps(ranked, np.array([rows], np.int32), np.array([columns], np.int32), requested)


def swept(backend, *arguments):
    engine = EngineSelector(backend).select()
    return engine.sweep(sweeps_of(*arguments), no_progress).plain()[0]


@st.composite
def choices(draw):
    """A matrix of small integers with zeros, r of its rows, r + 1 of its columns, and any ranks."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    m, c, r = rng.integers(1, 11, 3)
    matrix = gaussian_integers((m, c), rng, size=2) * (rng.random((m, c)) < rng.uniform(0.2, 1.3))
    rows = rng.choice(m, r, replace=r > m or rng.random() < 0.5)
    columns = rng.choice(c, r + 1, replace=r >= c or rng.random() < 0.5)
    return matrix, rows, columns, rng.integers(rng.integers(1, 9), size=m)


@settings(max_examples=300)
@given(choices())
def test_small_integers_come_out_exact_in_any_order(host_backend, choice):
    matrix, rows, columns, ranks = choice
    minors = exact_minors(matrix[np.ix_(rows, columns)])
    found = swept(host_backend, matrix, rows, columns, Wanted.MINORS, ranks)
    assert found.tolist() == minors.tolist()
    found = swept(host_backend, matrix, rows, columns[:-1], Wanted.PERMANENT, ranks)
    assert found.tolist() == [minors[-1]]

    if minors[-1]:  # the ratios give each column of the matrix its share of an amplitude
        ratios = swept(host_backend, matrix, rows, columns, Wanted.RATIOS, ranks)
        found, expected = (np.eye(matrix.shape[1])[:, columns] @ x for x in (ratios, minors))
        assert_close(found / found[columns[-1]], expected / expected[columns[-1]])


@given(choices())
def test_the_sweep_in_integers_rounds_only_its_result(choice):
    matrix, rows, columns, ranks = choice
    matrix = matrix * np.exp(9 * np.sin(np.arange(matrix.size)).reshape(matrix.shape))
    mantissa, exponent = exact_permanent(RankedMatrix(matrix, ranks), rows, columns[:-1])
    expected = by_ryser(matrix[np.ix_(rows, columns[:-1])])
    assert mantissa * 2.0**exponent == complex(*expected)


@pytest.mark.parametrize("depth", [1, 3, 5])
def test_the_minors_are_those_of_the_dense_sum(host_backend, depth):
    matrix, columns = mesh(24, depth), np.arange(2, 20)
    rows = np.delete(columns, 7)
    signs = RowSignSum(
        matrix[np.ix_(rows, columns)][None], (1,) + (2,) * 16, Kind.MINORS, range(2**16)
    )
    expected = CpuEngine(1).add_up(signs, no_progress)[0, :-2] / 2**16
    assert_close(swept(host_backend, matrix, rows, columns, Wanted.MINORS), expected, 1e-10)


def test_a_long_band_against_exact_arithmetic(host_backend):
    matrix = mesh(120, 2)
    minors = swept(host_backend, matrix, range(119), range(120), Wanted.MINORS)
    for l in 0, 61, 118, 119:
        expected = by_expansion(np.delete(matrix[:119], l, axis=1))
        assert error_of(minors[l], expected) <= 1e-11 * abs(minors[l])


def test_states_with_more_digits_than_a_machine_word(host_backend):
    """All columns of a Hessenberg matrix stay open. With entries 1, its permanent is 2^(n - 1)."""
    found = swept(host_backend, np.tri(90, k=1), range(90), range(90), Wanted.PERMANENT)
    assert found.tolist() == [2**89]


def test_equal_rows_are_interleaved_and_nothing_overflows(host_backend):
    rows, columns = np.repeat([0, 1], [240, 272]), np.repeat([0, 1], 256)
    engine = EngineSelector(host_backend).select()
    found = engine.sweep(sweeps_of(SPLITTER, rows, columns, Wanted.PERMANENT), no_progress)
    log_mu = math.log(math.prod(map(math.factorial, [240, 272, 256, 256])))
    expected = splitter_distribution(256, 256)[240, 272]
    assert math.exp(2 * found.log_sizes()[0, 0] - log_mu) == pytest.approx(expected, 1e-10)


@pytest.mark.parametrize("repeats", [[1] * 18, [9, 9, 8, 7, 3], [3, 2, 1] * 4])
def test_layers_that_threads_share(repeats):
    """The permanent of x y^T is n! prod x prod y. One more block makes columns open and close."""
    n = sum(repeats)
    x, y = np.exp(1j * np.arange(n) ** 2), np.exp(1j * np.arange(len(repeats)) ** 3)
    matrix = scipy.linalg.block_diag(np.outer(x, y), [[2, 3]])
    matrix[n // 2, -1] = matrix[0, -2] = 1e-300  # keeps them open, beside the others
    columns = np.repeat(np.arange(len(repeats) + 2), [*repeats, 1, 1])
    ranks = [0] * (n // 2) + [2] * (n - n // 2) + [1]
    requested = sweeps_of(matrix, range(n + 1), columns, Wanted.MINORS, ranks)
    one, three = (CpuEngine(threads).sweep(requested, no_progress).plain() for threads in (1, 3))
    np.testing.assert_array_equal(one, three)
    permanent = math.factorial(n) * x.prod() * y.repeat(repeats).prod()
    assert_close(one[0], np.array([0] * n + [3, 2]) * permanent)


def test_a_long_sweep_reports_its_progress(host_backend):
    n = 25 if host_backend == "cpu" else 9
    requested = sweeps_of(np.ones((n, n)), range(n), range(n), Wanted.PERMANENT)
    reported = []
    found = EngineSelector(host_backend).select().sweep(requested, reported.append)
    assert found.plain()[0, 0] == pytest.approx(math.factorial(n), 1e-13)
    assert len(reported) >= n
    assert reported == sorted(reported)
    assert reported[-1] == pytest.approx(1)


def test_a_sweep_that_exceeds_the_memory_is_an_error(host_backend, monkeypatch):
    monkeypatch.setattr(sweep_cost, "memory_bytes", lambda: 2e8)
    with pytest.raises(gb.InputError, match="a sweep needs more than the 100 MB"):
        swept(host_backend, np.ones((60, 60)), range(60), range(60), Wanted.PERMANENT)


def most_open(used, ranks):
    """The most columns that have a row of rank up to r and one of rank r or more."""
    by_rank = np.array([used[ranks == rank].any(axis=0) for rank in range(ranks.max() + 1)])
    since, until = np.cumsum(by_rank, axis=0) > 0, np.cumsum(by_rank[::-1], axis=0)[::-1] > 0
    return (since & until).sum(axis=1).max()


@pytest.mark.parametrize(
    "matrix",
    [
        mesh(120, 6),
        mesh(120, 5)[:, ::2],
        mesh(120, 4)[:, ::3],
        scipy.linalg.block_diag(mesh(30, 3), dense(9, 5), mesh(50, 3)),
    ],
    ids=["full", "every other", "every third", "blocks"],
)
def test_the_order_is_found_however_the_modes_are_numbered(matrix):
    used = used_entries(matrix)
    width = used.sum(axis=1).max()  # a row needs all its columns open, so no order does better
    for seed in range(5):
        rng = np.random.default_rng(seed)
        shuffled = rng.permutation(rng.permutation(used), axis=1)
        assert most_open(shuffled, rank_rows(shuffled, np.ones(used.shape[1], int))) == width


def test_negligible_entries_are_judged_by_their_own_column():
    matrix = np.array([[1, 1e-30], [2e-15, 1e-44j], [5e-16j, 1e-46]])
    assert used_entries(matrix).tolist() == [[True, True], [True, True], [False, False]]


@pytest.mark.parametrize(
    ("used", "repeats"),
    [
        (mesh(40, 4) != 0, [1] * 40),
        (np.tri(30, k=2, dtype=bool), [1] * 30),
        (np.ones((24, 4), bool), [6] * 4),
    ],
    ids=["band", "hessenberg", "few columns"],
)
def test_the_cost_is_near_the_products_that_are_made(used, repeats, monkeypatch):
    products, multiply = [], _Route._multiply

    def counted(route, layer, row):
        products.append(len(layer.states) * np.count_nonzero(row) / 2)
        return multiply(route, layer, row)

    monkeypatch.setattr(_Route, "_multiply", counted)
    monkeypatch.setattr(sweep_cost, "STEP_WORK", 0)
    columns = np.repeat(np.arange(len(repeats)), repeats)
    swept("numpy", used, range(len(used)), columns, Wanted.PERMANENT)
    ranks, once = rank_rows(used, np.array(repeats)), np.ones(len(used), int)
    cost = sweep_cost.cost_of_matrix(used, ranks, once, np.array(repeats), minors=False)
    assert 0.5 < cost.work / sweep_cost.PRODUCT_WORK / sum(products) < 4
