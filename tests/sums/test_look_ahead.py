"""Look-ahead: its moments by their definition, its minors in exact arithmetic, and its shots."""

import functools
import itertools
import math

import numpy as np
import pytest
import scipy.linalg

import gpuboson as gb
from gpuboson._base.progress import no_progress
from gpuboson._engines.cpu import CpuEngine
from gpuboson._engines.numpy_engine import NumpyMatrix
from gpuboson._engines.selector import EngineSelector
from gpuboson._sums import look_ahead
from gpuboson._sums.plan import MatrixOutline, plan_shot
from gpuboson._sums.row_signs import Kind, RowSignSum

from ..checker import assert_follows
from ..oracles import (
    SPLITTER,
    assert_close,
    cached,
    distribution_by_definition,
    exact_minors,
    exact_permanent,
    fourier,
    gaussian_integers,
    unitary,
)


def moment_sum(rows, kind=Kind.MOMENTS, terms=None):
    k = rows.shape[1]
    return RowSignSum(rows, (1,) + (2,) * (k - 1), kind, terms or range(2 ** (k - 1)))


@functools.cache
def sets_in_order(columns, size):
    return sorted(itertools.combinations(range(columns), size), key=lambda members: members[::-1])


@cached
def moments_by_definition(rows, terms, places=None):
    """The moments at these indices, or all of them, and the sum of squares of the terms."""
    k, factors = rows.shape
    signs = 1 - 2 * (np.array(terms)[:, None] >> np.arange(k - 1) & 1)
    products = (rows[0] + signs @ rows[1:]).prod(axis=1)
    sets = [one for size in range(k - factors, -1, -1) for one in sets_in_order(k - 1, size)]
    signed = products * signs.prod(axis=1)  # multiplying by a sign again takes it out
    chosen = (list(sets[place]) for place in places or range(len(sets)))
    moments = [(signed * signs[:, members].prod(axis=1)).sum() for members in chosen]
    return moments, (abs(products) ** 2).sum()


@pytest.mark.parametrize(
    ("k", "depth", "terms"),
    [
        (3, 2, range(4)),
        (8, 4, range(128)),
        (11, 1, range(1024)),
        (12, 2, range(2048)),
        (13, 3, range(4096)),
        (14, 4, range(8192)),
        (15, 3, range(5, 9999)),
        (19, 4, range(2**16 - 2**11, 2**17 + 2**15)),
        (43, 4, range(2**41 + 2**30, 2**41 + 2**30 + 2**13)),
        (63, 3, range(2**62 - 2**14, 2**62)),
    ],
)
def test_any_range_gives_the_moments_of_the_definition(backend, k, depth, terms):
    rows = np.array([unitary(k, seed)[:, : k - depth] for seed in (1, 2)])
    engine = EngineSelector(backend).select()
    width = moment_sum(rows).width
    places = sorted({*range(0, width - 1, 1 + width // (40 if k > 14 else 400)), width - 2})
    expected, sum_of_squares = moments_by_definition(rows[1], terms, places)
    for kind, tolerance in (Kind.MOMENTS, 1e-13), (Kind.FLOAT_MOMENTS, 1e-4):
        found = engine.add_up(moment_sum(rows, kind, terms), no_progress)[1]
        assert abs(found[places] - expected).max() < tolerance * math.sqrt(sum_of_squares)
        assert found[-1] == pytest.approx(sum_of_squares, rel=tolerance)


@pytest.mark.parametrize(("k", "depth"), [(4, 2), (9, 4), (11, 2), (12, 3)])
def test_the_table_holds_the_permanents_and_the_other_moments_vanish(backend, k, depth):
    """Small integers leave nothing to round."""
    matrix = gaussian_integers((k - depth, k), k, size=1)
    requested = moment_sum(np.roll(matrix.T, 1, axis=0)[None])
    sums = EngineSelector(backend).select().add_up(requested, no_progress)
    table, vanishing, _ = look_ahead.parts_of(sums, k, depth)
    assert vanishing.size == sum(math.comb(k - 1, size) for size in range(depth - 1))
    assert not vanishing.any()
    for place, lacking in list(enumerate(sets_in_order(k, depth)))[:: 1 + k * k // 20]:
        assert table[0, place] == 2 ** (k - 1) * exact_permanent(np.delete(matrix, lacking, axis=1))


def test_threads_change_no_bit_of_a_sum(fast_backend):
    requested = moment_sum(np.array([unitary(22, seed)[:, :18] for seed in (1, 2)]))
    together = CpuEngine(1).add_up(requested, no_progress)
    for threads in 2, 7:
        np.testing.assert_array_equal(CpuEngine(threads).add_up(requested, no_progress), together)
    alone = CpuEngine(3).add_up(requested.one_by_one()[1], no_progress)
    np.testing.assert_array_equal(alone[0], together[1])


def hard_matrices():
    """13 x 14 matrices of Gaussian integers, and a power of two for each row and column."""
    dense, plain = gaussian_integers((13, 14), 1), np.zeros(14, int)
    band = dense * (abs(np.arange(13)[:, None] - np.arange(14)) < 2)
    return {
        "dense": (dense, plain[1:], plain),
        "repeated rows": (dense[[0, 0, 1, 2, 3, 4, 5, 6, 7, 7, 7, 8, 8]], plain[1:], plain),
        "band": (band, plain[1:], plain),
        "near the identity": (dense + 10**4 * np.eye(13, 14), plain[1:], plain),
        "unequal rows": (dense, 9 * np.arange(13) - 60, plain),
        "unequal columns": (dense, plain[1:], np.arange(14) % 4),
    }


@pytest.mark.parametrize("name", hard_matrices())
@pytest.mark.parametrize("depth", [2, 3, 4])
def test_each_stage_of_a_group_has_the_exact_minors(backend, name, depth):
    whole, row_powers, column_powers = hard_matrices()[name]
    matrix = whole * 2.0 ** (row_powers[:, None] + column_powers)
    distinct, modes = np.unique(matrix, axis=0, return_inverse=True)
    modes = modes.ravel().astype(np.int32)
    loaded = EngineSelector(backend).select().load(distinct)
    plan = plan_shot(MatrixOutline.of(distinct), 14, looks_ahead=False)
    batch = loaded.start(plan, np.arange(14, dtype=np.int32)[None], np.zeros((1, 14, 2)))
    in_order = np.array if isinstance(loaded, NumpyMatrix) else np.sort  # as its draws leave them

    sums = batch.sum_look_ahead(in_order(modes[: 14 - depth])[None], 14, False, no_progress)
    assert not sums.faulty().any()
    for k in range(15 - depth, 15):
        batch._modes[0, : k - 1] = in_order(modes[: k - 1])
        found, _ = batch.look_ahead_minors(k, sums, np.zeros(1), 0)
        powers = row_powers[: k - 1].sum() + column_powers[:k].sum() - column_powers[:k]
        mu = math.prod(map(math.factorial, np.bincount(modes[: k - 1])))
        expected = exact_minors(whole[: k - 1, :k]) * 2.0**powers / math.sqrt(mu)
        assert_close(found[0], expected, 1e-13)


SMALL_SYSTEMS = {
    "haar": (unitary(6, 1), [1, 1, 1, 1, 1, 0]),
    "fourier": (fourier(5), [1] * 5),
    "bunched": (unitary(3, 4), [2, 1, 3]),
    "splitters": (scipy.linalg.block_diag(SPLITTER, SPLITTER, 1), [1] * 5),
}


@pytest.mark.usefixtures("_free_look_ahead")
@pytest.mark.parametrize("name", SMALL_SYSTEMS)
def test_shots_follow_the_definition_if_every_stage_looks_ahead(
    host_backend, name, look_ahead_sums
):
    matrix, state = SMALL_SYSTEMS[name]
    distribution = distribution_by_definition(matrix, state)
    result = gb.sample(matrix, state, shots=4000, rng=1, backend=host_backend)
    assert sum(len(one.modes) for one in look_ahead_sums if one.last == sum(state)) == 4000
    assert_follows(result.counts(), distribution)
    expected = [distribution[tuple(row)] for row in result.occupations.tolist()]
    np.testing.assert_allclose(result.probabilities, expected, rtol=1e-10)


def test_shots_that_look_ahead_share_a_batch_with_those_that_do_not(
    backend, look_ahead_sums, without_look_ahead
):
    job = {"matrix": unitary(70, 1)[:, :17], "shots": 12, "rng": 1}
    found = gb.sample(**job, backend=backend)
    assert 0 < sum(len(one.modes) for one in look_ahead_sums if one.last == 17) < 12
    with without_look_ahead():
        expected = gb.sample(**job)
    np.testing.assert_array_equal(found.modes, expected.modes)
    np.testing.assert_allclose(found.probabilities, expected.probabilities, rtol=1e-11)

    one_by_one = gb.Sampler(job["matrix"], rng=1, backend=backend, threads=1)
    alone = [one_by_one.sample(1).probabilities[0] for _ in range(12)]
    np.testing.assert_allclose(alone, found.probabilities, rtol=0 if backend == "cpu" else 1e-12)
