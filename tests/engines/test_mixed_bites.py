import numpy as np
import pytest

from gpuboson._engines.cpu import CpuBatch
from gpuboson._engines.numpy_engine import NumpyBatch

from . import test_mixed


@pytest.mark.parametrize(("batch", "stages"), [(CpuBatch, "own stages"), (NumpyBatch, "NumPy's")])
def test_without_the_repeat_in_double_shots_change(batch, stages, monkeypatch):
    monkeypatch.setattr(batch, "doubts", lambda self, k, minors, _: np.zeros(len(minors), bool))
    with pytest.raises(AssertionError, match="not equal"):
        test_mixed.test_uniforms_beside_a_boundary("cpu", stages)
