"""All the derivatives of permanents, on each engine, against the permanents of the submatrices."""

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._base.progress import no_progress
from gpuboson._engines.cpu import CpuEngine
from gpuboson._engines.numpy_engine import NumpyEngine
from gpuboson._engines.permanent_gradients import permanent_gradients, slab_gradients
from gpuboson._engines.selector import EngineSelector

from ..oracles import unitary


def derivatives(stack, backend="cpu", threads=None, on_progress=no_progress):
    stack = np.asarray(stack, complex)
    return permanent_gradients(EngineSelector(backend, threads), stack, on_progress)[1]


def by_definition(stack):
    n = stack.shape[-1]
    others = np.array([np.delete(np.arange(n), i) for i in range(n)])
    return gb.permanent(stack[..., others[:, None, :, None], others[:, None]], backend="cpu")


def assert_close(found, expected, tolerance=1e-12):
    sizes = np.abs(expected).max(axis=(-2, -1), keepdims=True)
    assert (np.abs(found - expected) <= tolerance * sizes).all()


def mixed_stack(n):
    """Dense, real, sparse and singular matrices, and some with repeated rows or columns."""
    rng, a = np.random.default_rng(n), unitary(2 * n, n)[:n, :n]
    some, few = rng.integers(0, n, n), rng.integers(0, 2, n)
    without_row = a * (np.arange(n) > 0)[:, None]
    stack = [a, a.real, np.abs(a), a[some], a[:, some], a[few], a[few][:, some], a[0 * few]]
    return np.array([*stack, np.eye(n), np.triu(a), np.triu(a, -1), without_row, 0 * a], complex)


@pytest.mark.usefixtures("_each_method")
@pytest.mark.parametrize("n", [2, 3, 4, 5, 6, 9])
def test_small_matrices(backend, n):
    stack = mixed_stack(n)
    expected = by_definition(stack)
    assert_close(derivatives(stack, backend), expected, 1e-10)
    assert_close(derivatives(stack[:1], backend), expected[:1])
    factors = np.arange(len(stack)) / 7
    found = slab_gradients(EngineSelector(backend), stack, no_progress, 1, factors)
    assert_close(found, expected * np.exp(factors)[:, None, None], 1e-10)


@pytest.mark.parametrize(
    "repeats", [[1] * 15, [1] * 4 + [2] * 6, [1, 1, 1, 1, 1, 3, 3, 5], [7, 8], [9, 10, 11]]
)
def test_one_sum_with_any_repeats(backend, repeats):
    n = sum(repeats)
    matrix = unitary(30, 1)[: len(repeats), :n].repeat(repeats, axis=0)
    expected = [gb.permanent_minors(np.delete(matrix, i, 0), backend="cpu") for i in range(n)]
    assert_close(derivatives([matrix], backend)[0], np.array(expected))


@pytest.mark.parametrize("n", [3, 7, 15])
def test_badly_scaled_rows_and_columns_keep_every_digit(backend, n):
    rng = np.random.default_rng(n)
    matrix = rng.random((n, n)) + 0.1
    rows, columns = 10 ** rng.uniform(-60, 60, (2, n))
    rows, columns = (x / np.exp(np.log(x).mean()) for x in (rows, columns))
    scales = np.outer(rows, columns)
    found = derivatives([matrix * scales], backend)[0]
    np.testing.assert_allclose(found * scales, derivatives([matrix])[0], rtol=1e-11)


@pytest.mark.parametrize("below", [0, 1e-30])
def test_a_triangular_matrix_which_balancing_would_spoil(fast_backend, below):
    """Without row i and column j < i, any subset of the indices between them forms one cycle."""
    i, j = np.indices((18, 18))
    matrix = np.where(i <= j, 1, below)
    assert_close(derivatives([matrix])[0], np.where(i > j, 2.0 ** (i - j - 1), i == j), 1e-10)


def test_threads_change_no_bit_and_progress_ends_at_1(fast_backend):
    for stack in unitary(20, 1)[None], np.array([unitary(6, seed) for seed in range(300)]):
        np.testing.assert_array_equal(derivatives(stack, threads=1), derivatives(stack, threads=3))
    reports = []
    derivatives(unitary(20, 1)[None], on_progress=reports.append)
    assert reports == sorted(reports)
    assert reports[-1] == pytest.approx(1)


def test_a_progress_callback_can_stop_a_long_sum():
    def interrupt(done):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        derivatives(unitary(40, 1)[None], threads=1, on_progress=interrupt)


@pytest.mark.parametrize("repeats", [[1] * 15, [1, 2, 2, 2, 4, 4]])
def test_lost_terms_fail_the_self_check(backend, monkeypatch, repeats):
    for engine in CpuEngine, NumpyEngine:
        monkeypatch.setattr(
            engine,
            "add_up",
            lambda e, whole, p, real=engine.add_up: real(e, whole.over(whole.terms[8:]), p),
        )
    matrix = unitary(20, 1)[: len(repeats), :15].repeat(repeats, axis=0)
    with pytest.raises(gb.BackendError, match="failed its own check twice"):
        derivatives([matrix], backend)
