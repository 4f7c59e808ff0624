"""Mixed precision gives the same shots as double, on every engine that has it."""

import numpy as np
import pytest
import scipy.linalg

import gpuboson as gb
from gpuboson._base.progress import no_progress
from gpuboson._engines import mixed
from gpuboson._engines.numpy_engine import NumpyEngine, NumpyMatrix
from gpuboson._engines.selector import EngineSelector
from gpuboson._model.experiment import scaled_for_bunching
from gpuboson._sampling.algorithm_b import run_stages
from gpuboson._sums import shot_planner
from gpuboson._sums.plan import MatrixOutline, plan_shot
from gpuboson._sums.row_signs import Kind, RowSignSum

from ..oracles import SPLITTER, fourier, unitary

HERMITIAN = unitary(60, 1) + unitary(60, 1).conj().T
KINDS = {
    "haar": (unitary(200, 1)[:, :16], [1] * 16),
    "collisions": (unitary(20, 2), [1] * 20),
    "fourier": (fourier(64)[:, :16], [1] * 16),
    "hadamard": (scipy.linalg.hadamard(128)[:, :16] / np.sqrt(128), [1] * 16),
    "sparse": (np.kron(np.eye(40), SPLITTER)[:, :20], [1] * 20),
    "nearly the identity": (scipy.linalg.expm(0.05j * HERMITIAN)[:, :17], [1] * 17),
    "fanned out": (np.kron(fourier(16), np.ones((16, 1))) / 4, [1] * 16),
    "bunched": (unitary(200, 3)[:, :3], [10, 4, 2]),
}


@pytest.mark.parametrize("kind", KINDS)
def test_mixed_gives_the_shots_of_double(fast_backend, kind, monkeypatch):
    monkeypatch.setattr(shot_planner, "LEAST_PLANNED_WORK", np.inf)  # a sweep is never in float32
    found = gb.sample(*KINDS[kind], shots=17, rng=1, backend=fast_backend, precision="mixed")
    exact = gb.sample(*KINDS[kind], shots=17, rng=1, backend="cpu")
    np.testing.assert_array_equal(found.modes, exact.modes)
    np.testing.assert_allclose(found.probabilities, exact.probabilities, rtol=1e-3)
    if kind == "haar":  # the sums really ran in float32
        assert np.median(abs(found.probabilities / exact.probabilities - 1)) > 1e-9


def plan_for(state, modes, looks_ahead):
    return plan_shot(MatrixOutline.dense(modes), sum(state), looks_ahead)


def start(loaded, state, uniforms, modes, looks_ahead=False):
    """Returns a batch before its first stage, with a shot for each entry of `uniforms`."""
    columns = np.repeat(np.arange(len(state), dtype=np.int32), state)
    plan = plan_for(state, modes, looks_ahead)
    return loaded.start(plan, np.tile(columns, (len(uniforms), 1)), uniforms)


def whole_shots(loaded, state, uniforms, modes, looks_ahead=False):
    """Runs such a batch to its end, and returns its modes and its probabilities."""
    plan = plan_for(state, modes, looks_ahead)
    batch = start(loaded, state, uniforms, modes, looks_ahead)
    return run_stages(NumpyEngine(), batch, plan, np.arange(len(uniforms)))[1:]


def up_to_the_last_stage(loaded, state, uniforms, modes):
    """Returns such a batch after all its stages but the last."""
    batch = start(loaded, state, uniforms, modes)
    batch.permute()
    for k in range(1, sum(state)):
        batch.draw(k, batch.minors(k, no_progress))
    return batch


@pytest.mark.parametrize("kind", KINDS)
def test_the_estimate_has_a_wide_margin(fast_backend, kind):
    matrix, state = KINDS[kind]
    n, matrix = sum(state), scaled_for_bunching(matrix, np.array(state))
    uniforms = np.random.default_rng(1).random((4, n, 3))
    exact = up_to_the_last_stage(
        EngineSelector("cpu").select().load(matrix), state, uniforms, len(matrix)
    )
    engine = EngineSelector(fast_backend, precision="mixed").select()
    in_float32 = start(NumpyMatrix(engine, matrix), state, uniforms, len(matrix))
    in_float32._columns, in_float32._modes = exact._columns, exact._modes
    minors, errors = in_float32.float32_minors(n, mixed.rounding(n, max(state)), no_progress)
    assert (abs(minors - exact.minors(n, no_progress)) ** 2).sum() < errors.sum() / 5**2
    # Most draws are certain. The engine's own check agrees, so its probabilities keep the rounding
    # errors of float32.
    assert in_float32.flag_uncertain_draws(n, minors, errors).sum() <= 1
    if kind == "haar":
        own = whole_shots(engine.load(matrix), state, uniforms, len(matrix))[1]
        exact.draw(n, exact.minors(n, no_progress))
        assert np.median(abs(own / exact.result()[1] - 1)) > 1e-9


@pytest.mark.parametrize("stages", ["own stages", "NumPy's stages"])
def test_uniforms_beside_a_boundary(fast_backend, stages):
    draw_beside_a_boundary(fast_backend, stages, looks_ahead=False)


def draw_beside_a_boundary(fast_backend, stages, looks_ahead):
    """Each shot's last draw has a uniform 1e-10 from a boundary, which float32 moves by 1e-7.

    Without the retry in double, about half of these shots would change.
    """
    matrix, state = KINDS["haar"]
    uniforms = np.random.default_rng(2).random((16, 16, 3))
    exact = EngineSelector("cpu").select().load(matrix)
    batch = up_to_the_last_stage(exact, state, uniforms, len(matrix))
    for shot, (columns, minors) in enumerate(
        zip(batch._columns, batch.minors(16, no_progress), strict=True)
    ):
        weights = np.pad(abs(matrix[:, columns] @ minors) ** 2, (0, 56)).reshape(16, 16)
        top = np.cumsum(weights.sum(axis=1))
        level = shot % 2
        running = (
            np.cumsum(weights[np.searchsorted(top, uniforms[shot, -1, 1] * top[-1])])
            if level
            else top
        )
        uniforms[shot, -1, 1 + level] = (
            running[shot % 7] / running[-1] + (-1) ** (shot // 2) * 1e-10
        )

    engine = EngineSelector(fast_backend, precision="mixed").select()
    loaded = engine.load(matrix) if stages == "own stages" else NumpyMatrix(engine, matrix)
    found, expected = (
        whole_shots(one, state, uniforms, len(matrix), looks_ahead) for one in (loaded, exact)
    )
    np.testing.assert_array_equal(found[0], expected[0])
    np.testing.assert_allclose(found[1], expected[1], rtol=1e-9)


def test_large_terms_that_cancel_within_a_range_count(fast_backend):
    """Twelve equal rows make a few terms huge, and orthogonal ones make them cancel in a range.

    If the estimate used only the ranges' sums, the true error would be as large as it.
    """
    rows = fourier(16)[None, [1, 2, 3] + [0] * 12] * np.sqrt(16 / 15)
    engine = EngineSelector(fast_backend, precision="mixed").select()
    in_float32, exact = (
        engine.add_up(RowSignSum(rows, (1,) + (2,) * 14, kind, range(2**14)), no_progress)[:, :-2]
        for kind in (Kind.FLOAT_MINORS, Kind.MINORS)
    )
    estimate = mixed.rounding(16, 1) ** 2 * mixed.squared_sizes(in_float32, 2**14)
    assert (abs(in_float32[:, :-1] - exact) ** 2).mean() < estimate[0, 0] / 5**2


def test_an_overflow_of_float32_makes_the_draw_uncertain(fast_backend):
    """With 44 equal columns, some terms are 44^22 = 1e36 times the usual size."""
    job = fourier(16)[:, :1], [44]
    rows = np.full((1, 43, 44), 43**-0.5, complex)
    engine = EngineSelector(fast_backend, precision="mixed").select()
    sums = engine.add_up(
        RowSignSum(rows, (1,) + (2,) * 42, Kind.FLOAT_MINORS, range(2**14)), no_progress
    )
    with np.errstate(all="ignore"):
        errors = np.repeat(mixed.squared_sizes(sums[:, :-2], 2**14)[0], 44)
    assert not np.isfinite(errors).any()
    assert mixed.is_uncertain(
        np.tile(job[0].T, (44, 1)), sums[0, :44], errors, np.array([0.3]), False
    )
