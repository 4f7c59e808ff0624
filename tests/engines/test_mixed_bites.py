import numpy as np
import pytest

from gpuboson._engines.cpu import CpuBatch
from gpuboson._engines.numpy_engine import NumpyBatch

from . import test_mixed


@pytest.mark.usefixtures("_free_passes")
@pytest.mark.parametrize("stages", ["own stages", "NumPy's"])
def test_uniforms_beside_a_boundary_in_a_pass(fast_backend, stages, passes):
    test_mixed.draw_beside_a_boundary(fast_backend, stages, looks_ahead=True)
    assert [one.in_float for one in passes if one.last == 16][:2] == [True, False]


@pytest.mark.parametrize("looks_ahead", [False, True])
@pytest.mark.parametrize(("batch", "stages"), [(CpuBatch, "own stages"), (NumpyBatch, "NumPy's")])
def test_without_the_repeat_in_double_shots_change(batch, stages, looks_ahead, monkeypatch):
    monkeypatch.setattr(batch, "doubts", lambda self, k, minors, _: np.zeros(len(minors), bool))
    with pytest.raises(AssertionError, match="not equal"):
        test_mixed.draw_beside_a_boundary("cpu", stages, looks_ahead)
