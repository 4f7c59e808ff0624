"""The retry in double is what keeps mixed precision's shots, and the host engines agree on it."""

import numpy as np
import pytest

import gpuboson as gb
from gpuboson._base.stream import draw_levels
from gpuboson._engines.cpu import CpuBatch, CpuEngine
from gpuboson._engines.numpy_engine import NumpyBatch, NumpyEngine

from . import test_mixed


@pytest.mark.usefixtures("_free_look_ahead")
@pytest.mark.parametrize("stages", ["own stages", "NumPy's"])
def test_uniforms_beside_a_boundary_with_look_ahead(fast_backend, stages, look_ahead_sums):
    test_mixed.draw_beside_a_boundary(fast_backend, stages, looks_ahead=True)
    assert [one.float32 for one in look_ahead_sums if one.last == 16][:2] == [True, False]


@pytest.mark.parametrize("looks_ahead", [False, True])
@pytest.mark.parametrize(("batch", "stages"), [(CpuBatch, "own stages"), (NumpyBatch, "NumPy's")])
def test_without_the_retry_in_double_shots_change(batch, stages, looks_ahead, monkeypatch):
    monkeypatch.setattr(
        batch, "flag_uncertain_draws", lambda self, k, minors, _: np.zeros(len(minors), bool)
    )
    with pytest.raises(AssertionError, match="not equal"):
        test_mixed.draw_beside_a_boundary("cpu", stages, looks_ahead)


@pytest.mark.parametrize("modes", [10, 200, 4000, 5000, 70_000])
def test_the_vector_engine_flags_the_same_draws_as_numpy(fast_backend, modes):
    matrix, rng = gb.haar_unitary(modes, columns=3, rng=1), np.random.default_rng(1)
    uniforms = rng.random((100, 3, 1 + draw_levels(modes)))
    minors = rng.normal(size=(100, 3)) + 1j * rng.normal(size=(100, 3))
    errors = 10 ** rng.uniform(-8, -3, (100, 1)) * rng.random((100, 3))
    loaded = (engine.load(matrix) for engine in (CpuEngine(1), NumpyEngine()))
    batches = [test_mixed.start(one, [1, 1, 1], uniforms, modes) for one in loaded]
    for k in 2, 3:
        arrays = minors[:, :k].copy(), errors[:, :k].copy()
        found, expected = (batch.flag_uncertain_draws(k, *arrays) for batch in batches)
        np.testing.assert_array_equal(found, expected)
        assert 3 < expected.sum() < 97
